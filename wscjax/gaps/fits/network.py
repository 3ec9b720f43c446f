"""The default map from what is known of an edge to its weight, and the degrees that it sees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.operators.calculus import down, up
from wscjax.solvers.numerics import divide, magnitude, root
from wscjax.topology.record import Complex, mask

UNITS = 16
REACH = 4.0
"""The logarithm of a weight or of a measurement noise's variance moves by no more than this."""
FIRST_NOISE = 0.03
"""The measurement noise's variance before training, as a part of the flows' mean square."""


def init(key: Array, inputs: int, dtype: jnp.dtype) -> dict[str, Array]:
    """Parameters at which all edges are alike."""
    for_weights, for_biases = jax.random.split(key)
    weights = jax.random.uniform(for_weights, (inputs, UNITS), jnp.float32, -1, 1).astype(dtype)
    biases = jax.random.uniform(for_biases, (UNITS,), jnp.float32, -1, 1).astype(dtype)
    return {
        "hidden": weights * (3 / max(inputs, 1)) ** 0.5,
        "hidden_bias": biases / 2,
        "output": jnp.zeros((UNITS, 3), dtype),
        "output_bias": jnp.zeros(3, dtype),
    }


def apply(parameters: dict[str, Array], inputs: Array) -> dict[str, Array]:
    """One layer of tanh units."""
    hidden = jnp.tanh(inputs @ parameters["hidden"] + parameters["hidden_bias"])
    weight, noise, mean = (hidden @ parameters["output"] + parameters["output_bias"]).T
    return {"weight": factor(weight), "sensor": FIRST_NOISE * factor(noise), "mean": mean}


def factor(logarithm: Array, reach: float = REACH) -> Array:
    """Its exponential, squashed to stay within `e^reach` of 1."""
    return jnp.exp(reach * jnp.tanh(logarithm / reach))


def outputs(found: Any, real: Array, dtype: jnp.dtype) -> dict[str, Array]:
    """What a map gave, checked and completed, and harmless at padding."""
    found = found if isinstance(found, dict) else {"weight": found}
    defaults = {"weight": 1.0, "sensor": FIRST_NOISE, "mean": 0.0}
    shapes = {name: jnp.shape(a) for name, a in found.items()}
    if not found.keys() <= defaults.keys() or not set(shapes.values()) <= {real.shape, ()}:
        raise ValueError(
            f"the weight map gave {shapes}; return an array of shape {real.shape}, "
            "or a dict of such arrays under 'weight', 'mean' and 'sensor'"
        )
    return {
        name: jnp.where(real, found.get(name, default), default).astype(dtype)
        for name, default in defaults.items()
    }


def edge_inputs(cx: Complex, k: int, features: Array, direction: Array) -> Array:
    """The features and the degrees at each edge's start and end, standardised; 0 where unknown."""
    if k:
        degrees = jnp.log1p(_degrees(cx, k, direction))
        both = up(cx, degrees, k - 1, sign=1)
        towards = up(cx, degrees, k - 1) * direction
        features = jnp.hstack([features, (both - towards).T, (both + towards).T])
    known = jnp.isfinite(features) & mask(cx, k)[:, None]
    count = known.sum(0, dtype=features.dtype)
    features = jnp.where(known, features, 0)
    features /= magnitude(features, 0)
    centred = known * (features - divide(features.sum(0), count))
    deviation = root(divide(jnp.sum(centred**2, 0), count))
    # A constant column is left with rounding errors, and a rare category with huge values.
    return jnp.clip(divide(centred, jnp.where(deviation > 1e-5, deviation, 0)), -5, 5)


def node_inputs(cx: Complex, k: int, direction: Array) -> Array:
    """What a node's leak may depend on: its degrees, and whether flow must start or end there."""
    inward, outward = _degrees(cx, k, direction)
    dead_end = (inward == 0) | (outward == 0) | (inward + outward == 1)
    passage = (inward == 1) & (outward == 1)
    return jnp.stack([jnp.log1p(inward), jnp.log1p(outward), dead_end, passage], 1)


def _degrees(cx: Complex, k: int, direction: Array) -> Array:
    """Each node's edges in and out, in two rows. One without a direction is half of each."""
    total = down(cx, jnp.ones_like(direction), k, sign=1)
    net = down(cx, direction, k)
    return jax.lax.stop_gradient(jnp.stack([total + net, total - net]) / 2)
