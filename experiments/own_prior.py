"""A prior of your own on the learned weights: edges that share a node have like weights."""

import jax
import jax.numpy as jnp
import numpy as np

import wscjax as wsc
from wscjax import gaps


def like_their_neighbours(cx, changes):
    """Each edge's change is near the average of those at its two ends."""
    touches = abs(wsc.incidence(cx, 1))
    at_nodes = touches @ changes[1] / touches.sum(1)
    roughness = changes[1] - at_nodes @ touches / 2
    return 20 * jnp.sum(roughness**2) + 0.05 * jnp.sum(changes[1] ** 2)


def main():
    key = jax.random.key(0)
    cx = wsc.random_complex(key, 30, edges=90)
    west_to_east = cx.positions[wsc.simplices(cx, 1), 0].mean(1)
    true = wsc.with_weights(cx, 1, jnp.exp(2 * west_to_east))
    model = wsc.FlowModel(true, np.zeros(90), np.ones(3), np.inf, True)
    data = gaps.Data(cx, wsc.sample_flows(key, model, 8))

    errors = {}
    for name, penalty in {"default": None, "like their neighbours": like_their_neighbours}.items():
        fit = gaps.by_likelihood(learn=(1,), prior=gaps.Prior(snapshots=1, penalty=penalty))
        errors[name] = float(jnp.log(fit(key, data).complex.weights[1] / true.weights[1]).std())
    return errors


if __name__ == "__main__":
    print(main())
