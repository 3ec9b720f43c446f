"""A small simplicial network that denoises flows, and learns the triangle weights as it trains."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import wscjax as wsc

CHANNELS = (1, 8, 1)
DEGREE = 3
NOISE = 0.5  # its deviation, over that of the flows


def init(key, cx):
    """Random layers, and equal weights."""
    layers = []
    for n, m in pairwise(CHANNELS):
        key, draw = jax.random.split(key)
        taps = 0.3 * jax.random.normal(draw, (1 + 2 * DEGREE, m, n)) / np.sqrt(n)
        layers.append(wsc.Polynomial(taps[0], taps[1 : 1 + DEGREE], taps[1 + DEGREE :]))
    return {"layers": layers, "log_w2": jnp.zeros(cx.sizes[2])}


def network(parameters, cx, flows):
    """`tanh` is odd, so the result does not depend on how the edges are oriented."""
    w2 = jnp.exp(parameters["log_w2"])
    # These scales bring the frequencies of both Laplacians to about 1 or less.
    cx = wsc.with_weights(cx, 2, w2 / w2.mean() / 8)
    cx = wsc.with_weights(cx, 0, jnp.full(cx.sizes[0], 8.0))
    x = flows[:, None, :]
    for layer in parameters["layers"][:-1]:
        x = jnp.tanh(wsc.polynomial_filter(cx, x, layer))
    return wsc.polynomial_filter(cx, x, parameters["layers"][-1])[:, 0]


def error(found, clean):
    return jnp.sum((found - clean) ** 2) / jnp.sum(clean**2)


def train(key, cx, clean, start, weights_rate, steps):
    """Adam on the clean flows, with new noise at each step. A rate of 0 keeps the weights."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def step(carry, key):
        parameters, state = carry
        noisy = clean + NOISE * jax.random.normal(key, clean.shape)
        gradient = jax.grad(lambda p: error(network(p, cx, noisy), clean))(parameters)
        change, state = optimizer.update(gradient, state)
        change["log_w2"] *= weights_rate
        return (optax.apply_updates(parameters, change), state), None

    first = start, optimizer.init(start)
    return jax.lax.scan(step, first, jax.random.split(key, steps))[0][0]


def wiener(clean, noisy):
    """Without topology: the best linear filter for the sample covariance, at several shrinkages."""
    sample, eye = clean.T @ clean / len(clean), jnp.eye(clean.shape[1])
    for shrinkage in (0.0, 0.1, 0.2, 0.4, 0.6, 0.8):
        covariance = (1 - shrinkage) * sample + shrinkage * eye
        yield noisy @ jnp.linalg.solve(covariance + NOISE**2 * eye, covariance)


def main(nodes=40, edges=137, examples=20, steps=1000):
    shape, draws, noise, layers, training = jax.random.split(jax.random.key(0), 5)
    (cx,) = wsc.study_complexes(shape, wsc.MetricStudy(nodes=nodes, edges=edges, complexes=1))
    flows = wsc.smooth_flows(draws, cx, examples + 500, band=0.3)
    seen, unseen = jnp.split(flows / flows[:examples].std(), [examples])
    noisy = unseen + NOISE * jax.random.normal(noise, unseen.shape)

    equal = init(layers, cx)
    true = equal | {"log_w2": jnp.log(cx.weights[2])}
    starts = {"equal weights": (equal, 0), "learned weights": (equal, 1), "true weights": (true, 0)}
    errors = {"noisy input": error(noisy, unseen)}
    # The baseline's shrinkage is chosen on the test flows, which favours it.
    errors["Wiener filter"] = min(error(found, unseen) for found in wiener(seen, noisy))
    for name, (start, rate) in starts.items():
        found = jax.jit(train, static_argnums=5)(training, cx, seen, start, rate, steps)
        errors[name] = error(network(found, cx, noisy), unseen)

    for name, value in errors.items():
        print(f"{name:16} {value:.3f}")
    return errors


if __name__ == "__main__":
    main()
