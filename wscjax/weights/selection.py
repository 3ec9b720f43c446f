"""Which 3-cliques to fill, after Barbarossa and Sardellitti (2020)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr

from wscjax.core.entry import entry
from wscjax.operators.calculus import up
from wscjax.paper.theorem_1 import circulation_energy
from wscjax.solvers.numerics import divide, epsilon, magnitude
from wscjax.topology.boundaries import lengths
from wscjax.topology.checks import check_number
from wscjax.topology.record import ArrayLike, Complex, is_concrete, mask, size
from wscjax.weights.snapshots import counted_flows


class TriangleSelection(NamedTuple):
    """A ranking of the candidate triangles, and a cut in it."""

    keep: Array  # (T,) true for the triangles to fill
    ranking: Array  # (T,) positions of the triangles, from the least circulation up
    circulation: Array  # (T,) the mean squared circulation
    converged: Array  # () the circulations are finite


@entry("flows", "used")
def select_triangles(
    cx: Complex, flows: ArrayLike, count: ArrayLike | None = None, *, used: ArrayLike | None = None
) -> TriangleSelection:
    """Choose the triangles to fill: those around which the flows circulate least.

    Without a `count`, the ranking is cut where two groups of Gaussian circulations, each with its
    own variance, are likeliest. If one group explains them better, all triangles are kept when
    they circulate less than half as much as unrelated edge values would, and otherwise none.
    Polygons are ranked by their squared circulation over their number of sides.

    Args:
        cx: A complex whose triangles are the candidates, such as a `clique_complex`.
        flows: Snapshots of shape `(..., E)`.
        count: How many to keep.
        used: Which snapshots count, as in `learn_weights`.

    >>> cx = wsc.clique_complex([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)])
    >>> wsc.select_triangles(cx, [1.0, 2.0, 1.0, 4.0, 0.0]).keep.tolist()
    [True, False]
    """
    flows, snapshots = counted_flows(cx, flows, used)
    if not size(cx, 2):
        raise ValueError(f"{cx} has no candidate triangles; build it with clique_complex")
    check_number("count", count)
    if count is not None and is_concrete(count) and float(count) not in range(size(cx, 2) + 1):
        raise ValueError(f"count is {count}; choose a whole number up to {size(cx, 2)}")
    return _select(cx, flows, snapshots, count)


@jax.jit
def _select(
    cx: Complex, flows: Array, snapshots: Array, count: ArrayLike | None
) -> TriangleSelection:
    unit, real = magnitude(flows), mask(cx, 2)
    y, m = flows / unit, jnp.asarray(snapshots, flows.dtype)
    energy = circulation_energy(cx, y)
    to_three_sides = 3 / lengths(cx, y.dtype)  # chance circulates more around a longer polygon
    a = to_three_sides * energy
    ranking = jnp.argsort(jnp.where(real, a, jnp.inf), stable=True).astype(jnp.int32)
    if count is None:
        unrelated = jnp.sum(to_three_sides * up(cx, jnp.sum(y**2, 0), 1, sign=1))
        total, n = a.sum(), real.sum(dtype=a.dtype)
        low, t = jnp.cumsum(a[ranking]), jnp.arange(1, len(a) + 1, dtype=a.dtype)

        def cost(energy: Array, members: Array) -> Array:
            level = divide(energy, members) + epsilon(a.dtype) ** 2 * (1 + total)
            return m / 2 * members * jnp.log(level) + n * entr(members / n)

        split = jnp.where(t < n, cost(low, t) + cost(total - low, n - t), jnp.inf)
        whole = jnp.where(2 * total <= unrelated, n, 0)
        count = jnp.where(split.min() + jnp.log(n) < cost(total, n), split.argmin() + 1, whole)
    keep = real & (jnp.argsort(ranking) < count)
    circulation = unit**2 * energy / m
    return TriangleSelection(keep, ranking, circulation, jnp.isfinite(a.sum()) & (m > 0))
