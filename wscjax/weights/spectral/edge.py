"""The edge of a noiseless band, which bounds the weights that the band leaves free.

With the edge at the frequency `e`, the frequencies `f` on both sides pay

    barrier = -sum log(1 - min(f / e, e / f))

At its minimum, a weight that is only known to pass a bound gets its posterior mean, not the bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.solvers.numerics import divide, eigh, epsilon

SOFTNESS = 0.002
"""In log frequency. The barrier is finite, so that a frequency on the wrong side can cross."""
ORDERED = 0.9
"""A band has an edge if this share of the pairs of frequencies, one inside, lie the same way."""


class Sides(NamedTuple):
    """`b` in a basis of the band's inside and of its outside, in that order."""

    blocks: Array  # (2, r, T) with zero rows for the other's dimensions
    counted: Array  # (2, r) true at the last eigenvalues, one for each dimension
    signs: Array  # (2, 1) 1 for a block above the edge, -1 below, and 0 if there is no edge


def set_up(b: Array, inside: Array, outside: Array, w: Array) -> tuple[Sides, Array]:
    """The two sides, and the logarithm of a first edge between them. `w` has a mean of 1."""
    members = jnp.stack([inside, outside])
    sides = Sides(b * members[:, :, None], jnp.sort(members), jnp.zeros((2, 1), b.dtype))
    logs, _ = _log_frequencies(sides, w)

    pairs = jnp.outer(*sides.counted)
    share_below = jnp.mean(logs[0][:, None] < logs[1], where=pairs, dtype=b.dtype)
    is_low_band = share_below > ORDERED
    is_high_band = share_below < 1 - ORDERED
    sign = is_low_band.astype(b.dtype) - is_high_band.astype(b.dtype)

    ordered = jnp.sort(jnp.where(sides.counted, logs, jnp.inf).ravel())
    below = jnp.where(is_high_band, outside.sum(), inside.sum())
    log_edge = (ordered[below - 1] + ordered[below]) / 2
    return sides._replace(signs=jnp.stack([-sign, sign])[:, None]), log_edge


def barrier(sides: Sides, w: Array, log_edge: Array) -> Array:
    logs, _ = _log_frequencies(sides, w)
    return _total(sides, logs - log_edge)


def curvature(sides: Sides, w: Array, log_edge: Array) -> Array:
    """`C` with `C' C` the barrier's Gauss-Newton matrix, in `log w` and then the edge."""
    logs, vectors = _log_frequencies(sides, w)
    push = abs(jax.grad(_total, 1)(sides, logs - log_edge))
    second_derivative = push * (push + 1)

    shifts = (vectors.mT @ sides.blocks) ** 2 * w  # of each frequency, by each log w
    by_weights = divide(shifts, jnp.exp(logs)[..., None]) - w / w.sum()  # less the change of scale
    slopes = jnp.pad(by_weights, ((0, 0), (0, 0), (0, 1)), constant_values=-1)
    rows = jnp.sqrt(second_derivative + epsilon(w.dtype) ** 2)[..., None] * slopes
    return (rows * sides.counted[..., None]).reshape(-1, len(w) + 1)


def _log_frequencies(sides: Sides, w: Array) -> tuple[Array, Array]:
    # Inside `lax.map`, a second derivative would lose `eigh`'s own rule, and be NaN at the zeros.
    values, vectors = map(jnp.stack, zip(*(eigh(b * w @ b.T) for b in sides.blocks), strict=True))
    return jnp.log(jnp.maximum(values, epsilon(values.dtype))), vectors


def _total(sides: Sides, above_edge: Array) -> Array:
    distances = sides.signs * above_edge
    # A hyperbola that follows the distance where it is positive, and else stays just above zero.
    distances = SOFTNESS * jnp.exp(jnp.arcsinh(distances / (2 * SOFTNESS)))
    costs = -jnp.log(-jnp.expm1(-distances))
    return jnp.sum(jnp.where(sides.counted & (sides.signs != 0), costs, 0))
