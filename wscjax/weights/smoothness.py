"""Whether flows are smooth, as the likelihood assumes: `x ~ N(0, pinv(L))`, with `L = B2 W B2'`.

Such flows give each frequency of `L` the same share of their total variation `x' L x`. The checks
need no eigenvectors, and so work at any size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.operators.calculus import down, up
from wscjax.operators.matrices import DENSE_LIMIT
from wscjax.solvers.numerics import divide, magnitude, root
from wscjax.topology.boundaries import lengths, polygon_matrix
from wscjax.topology.record import ArrayLike, Complex, has_polygons, mask, pivots

CLEARLY = 4
"""The standard errors from which a departure is no chance."""
LEEWAY = 0.05
"""The share by which the spectrum may be off beyond chance, before it matters."""
COMPARED = 512
"""The most snapshots that are compared in pairs."""


class Smoothness(NamedTuple):
    possible: Array  # () smooth flows could look like these, however uneven their weights
    typical: Array  # () smooth flows usually look like these, so no other model is worth a fit


def smoothness(cx: Complex, flows: Array, m: Array, w: Array, nu: ArrayLike) -> Smoothness:
    """Of `m` flows, at the weights `w` that were fitted to them under a prior worth `nu`."""
    flows, w = jax.lax.stop_gradient((flows, w / magnitude(w)))
    circulations, m = up(cx, flows, 1), jnp.asarray(m, w.dtype)
    circulations /= magnitude(circulations)

    # Fitted weights can hide high frequencies in a few snapshots. Equal ones cannot.
    excess, chance = _excess_frequency(cx, circulations, m, mask(cx, 2).astype(w.dtype))
    above_at_equal = excess - chance

    def passes(w: Array, leeway: float) -> Array:
        excess, chance = _excess_frequency(cx, circulations, m, w)
        above = jnp.maximum(excess - chance, above_at_equal)
        # The prior keeps light triangles too heavy, which lowers the excess by about its share.
        below = -excess - chance - nu / (m + nu)
        return (jnp.maximum(above, below) <= leeway) & ~_is_uneven(cx, circulations, w)

    typical = passes(w, LEEWAY / 10)
    return Smoothness(typical | passes(_without_prior(cx, circulations, m, w, nu), LEEWAY), typical)


def _without_prior(cx: Complex, circulations: Array, m: Array, w: Array, nu: ArrayLike) -> Array:
    """`w` less the prior's pull: `M leverage / a`, from `M leverage + nu = (a + nu) w`."""
    real, rank = mask(cx, 2), pivots(cx, 2).rank.astype(w.dtype)
    a = jnp.sum(circulations**2, 0)
    a = m * rank * divide(a, a.sum())  # in the likelihood's unit, in which the prior expects 1
    pull = (a + nu) * w
    pull *= (m * rank + nu * real.sum(dtype=w.dtype)) / pull.sum()
    free = divide(jnp.maximum(pull - nu, 0), a)
    return free / magnitude(free)


def _excess_frequency(cx: Complex, circulations: Array, m: Array, w: Array) -> tuple[Array, Array]:
    """The logarithm of `|L x|^2 / x' L x` over the mean frequency, and how far chance moves it."""
    rank = pivots(cx, 2).rank.astype(w.dtype)
    measured = divide(jnp.sum(down(cx, w * circulations, 2) ** 2), jnp.sum(w * circulations**2))
    mean = jnp.sum(lengths(cx, w.dtype) * w) / rank
    mean_square = _sum_of_squared_frequencies(cx, w) / rank
    error = root(2 * (mean_square / mean**2 - 1) / (m * rank))
    return jnp.log(measured / mean), CLEARLY * error


def _sum_of_squared_frequencies(cx: Complex, w: Array) -> Array:
    """`tr(L^2)`. The short form holds if cells share one side at most, and else falls short."""
    if has_polygons(cx) and max(cx.sizes) <= DENSE_LIMIT // 2:
        return jnp.sum(down(cx, w * polygon_matrix(cx, w.dtype), 2) ** 2)
    sides = lengths(cx, w.dtype)
    return jnp.sum(down(cx, w, 2, sign=1) ** 2) + jnp.sum(sides * (sides - 1) * w**2)


def _is_uneven(cx: Complex, circulations: Array, w: Array) -> Array:
    """John's test that `L^(1/2) x` is white, from the products `G_mn = x_m' L x_n`.

    For white flows of rank `r`, `M (r |G|^2 / tr(G)^2 - 1)` is `r + 1`, give or take 2.
    """
    is_empty = ~circulations.any(1)
    rows = circulations[jnp.argsort(is_empty, stable=True)[:COMPARED]]
    m, rank = rows.any(1).sum(dtype=w.dtype), pivots(cx, 2).rank.astype(w.dtype)
    products = rows * w @ rows.T
    unevenness = rank * jnp.sum(divide(products, jnp.trace(products)) ** 2) - 1
    return m * unevenness > rank + 1 + 2 * CLEARLY + m * LEEWAY**2
