"""How boundary matrices are stored: as tables of faces, or for polygons as one list of sides.

The rest of the library asks here, or uses `up` and `down`, and need not know which it has.
"""

import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy import sparse

from wscjax.core.arrays import add_at, take, xp
from wscjax.topology.record import Complex, Sides, has_polygons, mask, size
from wscjax.topology.reduction import coboundary_matrix


def count(cx: Complex, k: int) -> int:
    """The number of cells of order `k`, without padding."""
    return int(np.asarray(cx.counts)[k]) if 0 <= k <= cx.order else 0


def coboundary(cx: Complex, k: int) -> sparse.csr_array:
    """`B_k'` on the host, without padding."""
    if not (k and count(cx, k)):
        return sparse.csr_array((count(cx, k), count(cx, k - 1)))
    if has_polygons(cx, k):
        return sides_matrix(host_sides(cx), count(cx, 1))
    return coboundary_matrix(np.asarray(cx.faces[k])[: count(cx, k)], count(cx, k - 1))


def sides_matrix(sides: Sides, edges: int, dtype: type = float) -> sparse.csr_array:
    """`B_2'` from sides without padding."""
    starts = np.r_[0, np.bincount(sides.cell).cumsum()].astype(np.int32)
    entries: tuple = np.array(sides.sign, dtype), np.array(sides.edge), starts
    return sparse.csr_array(entries, shape=(len(starts) - 1, edges))


def host_sides(cx: Complex) -> Sides:
    """The sides of the polygons or triangles in NumPy, without padding, in order around each."""
    if cx.sides is not None:
        is_side = np.asarray(cx.sides.sign) != 0
        return Sides._make(np.asarray(column)[is_side] for column in cx.sides)
    triangles = count(cx, 2)
    faces = np.asarray(cx.faces[2])[:triangles] if triangles else np.zeros((0, 3), np.int32)
    cell = np.arange(triangles, dtype=np.int32).repeat(3)
    sign = np.tile(np.array([1, 1, -1], np.int32), triangles)
    return Sides._make((faces[:, [2, 0, 1]].ravel(), cell, sign))


def links(cx: Complex) -> tuple[Array, Array, Array]:
    """For each entry of `B_2`: its edge, its cell, and whether it is there or is padding."""
    if cx.sides is not None:
        return cx.sides.edge, cx.sides.cell, cx.sides.sign != 0
    triangle = xp.arange(size(cx, 2)).repeat(3)
    return cx.faces[2].ravel(), triangle, mask(cx, 2)[triangle]


def lengths(cx: Complex, dtype: DTypeLike) -> Array:
    """The number of sides of each cell of order 2, with 3 at padding."""
    if cx.sides is None:
        return xp.full(size(cx, 2), 3, dtype)
    counted = add_at(xp.zeros(size(cx, 2), dtype), cx.sides.cell, abs(cx.sides.sign).astype(dtype))
    return xp.maximum(counted, 3)


def around_polygons(cx: Complex, x: Array, sign: int = -1) -> Array:
    """`B_2' x`. `sign=1` takes the absolute values of the matrix."""
    assert cx.sides is not None
    return _transfer(x, cx.sides.edge, cx.sides.cell, size(cx, 2), cx.sides.sign, sign)


def along_sides(cx: Complex, x: Array, sign: int = -1) -> Array:
    """`B_2 x`, likewise."""
    assert cx.sides is not None
    return _transfer(x, cx.sides.cell, cx.sides.edge, size(cx, 1), cx.sides.sign, sign)


def polygon_matrix(cx: Complex, dtype: DTypeLike) -> Array:
    """The dense `B_2` of polygons."""
    assert cx.sides is not None
    edge, cell, sign = cx.sides
    return add_at(xp.zeros((size(cx, 1), size(cx, 2)), dtype), (edge, cell), sign.astype(dtype))


def _transfer(x: Array, source: Array, target: Array, n: int, signs: Array, sign: int) -> Array:
    factors = (abs(signs) if sign > 0 else signs).astype(x.dtype)
    terms = xp.where(signs != 0, take(x, (..., source)), 0) * factors
    return add_at(xp.zeros((*x.shape[:-1], n), x.dtype), (..., target), terms)
