"""A posterior over a network's conductances, by NumPyro's NUTS through `route`.

Known supplies drive currents, which noisy meters read. Currents settle only the ratios of the
weights, so the first edge has the weight 1. It needs `pip install numpyro`.
"""

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS

import wscjax as wsc

NETWORK = wsc.from_simplices([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)])
TRUTH = jnp.log(jnp.array([2.0, 0.5, 1.5, 0.7]))
NOISE = 0.05


def currents(log_w, inflows):
    weights = jnp.exp(jnp.append(0, log_w))
    return wsc.route(wsc.with_weights(NETWORK, 1, weights), inflows).flow


def model(inflows, readings=None):
    log_w = numpyro.sample("log_w", Normal(0, 1).expand([4]))
    numpyro.sample("readings", Normal(currents(log_w, inflows), NOISE), obs=readings)


def measurements(key, snapshots=10):
    supplies, errors = jax.random.split(key)
    inflows = wsc.boundary(NETWORK, jax.random.normal(supplies, (snapshots, 5)), 1)  # they balance
    return inflows, currents(TRUTH, inflows) + NOISE * jax.random.normal(errors, (snapshots, 5))


def posterior(key, inflows, readings):
    chain = MCMC(NUTS(model, dense_mass=True), num_warmup=300, num_samples=1000, progress_bar=False)
    chain.run(key, inflows, readings)
    return chain.get_samples()["log_w"]


if __name__ == "__main__":
    draws = jnp.exp(posterior(jax.random.key(1), *measurements(jax.random.key(0))))
    for true, mean, std in zip(jnp.exp(TRUTH), draws.mean(0), draws.std(0), strict=True):
        print(f"{mean:.2f} +- {std:.2f}, where the truth is {true:.2f}")
