"""Theorem 1 of the paper: the weights that minimise the flows' total variation, in problem P.

    minimise sum_i w_i^2 a_i, with sum_i w_i = 1 and w_i > 0

`a_i` is the energy of the flows' circulation around triangle `i`.
"""

import jax.numpy as jnp
from jax import Array

from wscjax.operators.calculus import up
from wscjax.solvers.numerics import divide, epsilon, magnitude
from wscjax.topology.record import Complex, mask, size


def variation(cx: Complex, a: Array) -> Array:
    """Theorem 1: `w_i = (1 / a_i) / sum_j (1 / a_j)`. A zero counts as the least positive `a_i`."""
    least = jnp.min(jnp.where(a > 0, a, magnitude(a)))
    w = jnp.where(mask(cx, 2), least / jnp.where(a > 0, a, least), 0)
    return divide(w, w.sum())


def circulation_energy(cx: Complex, flows: Array) -> Array:
    """`a_i = sum_m (b_i' x_m)^2`, with exact zeros where the circulation is only rounding."""
    flows = flows.reshape(-1, size(cx, 1))
    a = jnp.sum(up(cx, flows, 1) ** 2, 0)
    rounding = (8 * epsilon(a.dtype)) ** 2 * up(cx, jnp.sum(flows**2, 0), 1, sign=1)
    return jnp.where(a <= rounding, 0, a)
