"""The last step of the sparse fit, for flows that obey a law almost exactly.

The best `a` or `b` is then decades away, and the error so small that its gradient no longer moves
the optimiser. So long strides are tried, and taken for as long as they clearly pay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.gaps.inference import iterative
from wscjax.gaps.model import FlowModel
from wscjax.gaps.precision import is_faithful
from wscjax.topology.record import metric

STRIDES = np.array([(1, 1, 1), (1, 1, 0.2), (5, 1, 0.2), (1, 5, 0.2), (5, 5, 0.2)])
"""Factors on `a`, `b` and the variance of the measurement noise. The first stays put."""
CLEARLY = 0.7
"""A stride is taken if it leaves less than this share of the typical miss."""
MOST_STRIDES = 6
TOLERANCE = 1e-6


class Held(NamedTuple):
    """Snapshots, each with some of its values hidden."""

    flows: Array  # (..., E)
    seen: Array
    hidden: Array


def sharpened(model: FlowModel, force: Array, held: Held) -> FlowModel:
    """The model after those strides. Their choice is discrete, and has no derivative."""
    fixed, force, held = jax.lax.stop_gradient((model, force, held))
    strides = jnp.asarray(STRIDES, force.dtype)
    own = fixed.coefficients[2] * metric(fixed.complex, fixed.k, force.dtype)
    widest = jnp.asarray(fixed.variance) / own  # a bound on each variance, whatever `a` and `b`

    def typical_miss(factors: Array) -> Array:
        """By roots, so that a few values that nothing predicts do not decide."""
        system = iterative.build(_scaled(fixed, factors), held.seen)
        x = iterative.conditional_mean(system, held.flows, force, TOLERANCE)[0]
        miss = jnp.sum(held.hidden * jnp.sqrt(abs(x - held.flows))) ** 2
        return jnp.where(is_faithful(system.energy.band(0), widest), miss, jnp.inf)

    def stride(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        factors, count, _ = state
        misses = jax.lax.map(typical_miss, factors * strides)
        pays = misses.min() < CLEARLY * misses[0]
        return factors * strides[pays * misses.argmin()], count + 1, pays

    first = strides[0], jnp.zeros((), jnp.int32), jnp.array(True)
    factors = jax.lax.while_loop(lambda s: s[2] & (s[1] < MOST_STRIDES), stride, first)[0]
    return _scaled(model, factors)


def _scaled(model: FlowModel, factors: Array) -> FlowModel:
    sensor = None if model.sensor is None else factors[2] * model.sensor
    return model._replace(coefficients=model.coefficients * factors.at[2].set(1), sensor=sensor)
