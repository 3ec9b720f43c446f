"""Matrix-free operators. In each, `k` is the order of the signal that goes in."""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.arrays import add_at, take, xp
from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry
from wscjax.topology.boundaries import along_sides, around_polygons
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    check_order,
    has_polygons,
    has_valid_weights,
    mask,
    metric,
    pivots,
    raw_signal,
    signal,
    size,
)

Part = Literal["full", "lower", "upper"]

BLOCK = 4
"""Signals that share one pass over the face tables on a CPU. More would fall out of the cache.
Unrolling their loop takes six times the scratch memory, and is slower on large complexes."""


def sides(part: Part) -> tuple[bool, bool]:
    """Whether a part of the Laplacian has the lower term, and the upper term."""
    if part not in ("full", "lower", "upper"):
        raise ValueError(f"part is {part!r}; choose 'full', 'lower' or 'upper'")
    return part != "upper", part != "lower"


def _gather(x: Array, faces: Array, sign: int, axis: int = -1) -> Array:
    terms = [take(x, (..., face) if axis else face) for face in faces.T]
    return sum(terms[2::2], terms[0]) + sign * sum(terms[3::2], terms[1])


def _scatter(x: Array, faces: Array, out: Array, sign: int, axis: int = -1) -> Array:
    """One scatter for each face of a simplex, as one for all is no faster.

    XLA runs each on one core, so a Laplacian made of them is only about level with a CSR product.
    """
    for j, face in enumerate(faces.T):
        out = add_at(out, (..., face) if axis else face, x, sign**j)
    return out


def up(cx: Complex, x: Array, k: int, sign: int = -1) -> Array:
    """`B_(k+1)' x`, unchecked. `sign=1` takes the absolute values of the matrix."""
    if k < 0 or not size(cx, k + 1):
        return xp.zeros((*x.shape[:-1], size(cx, k + 1)), x.dtype)
    if has_polygons(cx, k + 1):
        return around_polygons(cx, x, sign)
    return xp.where(mask(cx, k + 1), _gather(x, cx.faces[k + 1], sign), 0)


def down(cx: Complex, x: Array, k: int, sign: int = -1) -> Array:
    """`B_k x`, unchecked. `sign=1` takes the absolute values of the matrix."""
    if has_polygons(cx, k):
        return along_sides(cx, x, sign)
    out = xp.zeros((*x.shape[:-1], size(cx, k - 1)), x.dtype)
    return _scatter(xp.where(mask(cx, k), x, 0), cx.faces[k], out, sign) if k and x.size else out


def adjoint(cx: Complex, x: Array, k: int, sign: int = -1) -> Array:
    """`G_(k-1) B_k W_k x`, unchecked."""
    return down(cx, metric(cx, k, x.dtype) * x, k, sign) / metric(cx, k - 1, x.dtype)


def lower(cx: Complex, x: Array, k: int, sign: int = -1) -> Array:
    """`L_down x`, unchecked."""
    return up(cx, adjoint(cx, x, k, sign), k - 1, sign)


def upper(cx: Complex, x: Array, k: int, sign: int = -1) -> Array:
    """`L_up x`, unchecked."""
    return adjoint(cx, up(cx, x, k, sign), k + 1, sign)


def diagonals(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """The diagonals of `L_down` and `L_up`."""
    below, w, above = (metric(cx, j, dtype) for j in (k - 1, k, k + 1))
    return w * up(cx, 1 / below, k - 1, sign=1), down(cx, above, k + 1, sign=1) / w


def spectral_bounds(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Upper bounds on the eigenvalues of `L_down` and `L_up`: their largest absolute row sums."""
    ones = mask(cx, k).astype(dtype)
    return jnp.max(lower(cx, ones, k, sign=1)), jnp.max(upper(cx, ones, k, sign=1))


@entry("x")
@jit_quickly("k")
def boundary(cx: Complex, x: ArrayLike, k: int) -> Array:
    """`B_k x`, from order `k` to `k - 1`. It does not depend on the weights.

    >>> wsc.boundary(wsc.from_simplices([(0, 1, 2)]), [1.0], 2).tolist()
    [1.0, -1.0, 1.0]
    """
    return down(cx, signal(cx, x, k), k)


@entry("x")
@jit_quickly("k")
def coboundary(cx: Complex, x: ArrayLike, k: int) -> Array:
    """`B_(k+1)' x`, from order `k` to `k + 1`. At `k = 0` it is the gradient.

    >>> wsc.coboundary(wsc.from_simplices([(0, 1, 2)]), [0.0, 1.0, 5.0], 0).tolist()
    [1.0, 5.0, 4.0]
    """
    return up(cx, signal(cx, x, k), k)


@entry("x")
@jit_quickly("k")
def coboundary_adjoint(cx: Complex, x: ArrayLike, k: int) -> Array:
    """`G_(k-1) B_k W_k x`, from order `k` to `k - 1`: the adjoint of `coboundary` in `inner`.

    >>> cx = wsc.from_simplices([(0, 1)], {(0, 1): 6.0, (1,): 2.0})
    >>> wsc.coboundary_adjoint(cx, [1.0], 1).tolist()
    [-6.0, 3.0]
    """
    return adjoint(cx, signal(cx, x, k), k)


@entry("flow")
@jit_quickly()
def divergence(cx: Complex, flow: ArrayLike) -> Array:
    """`G_0 B_1 W_1 x`: the weighted net flow into each node.

    >>> wsc.divergence(wsc.from_simplices([(0, 1), (1, 2)]), [3.0, 1.0]).tolist()
    [-3.0, 2.0, 1.0]
    """
    return coboundary_adjoint(cx, flow, 1)


@entry("flow")
@jit_quickly()
def circulation(cx: Complex, flow: ArrayLike) -> Array:
    """`B_2' x`: the flow around each triangle `[a, b, c]`, from `a` to `b` to `c`, or each polygon.

    >>> wsc.circulation(wsc.from_simplices([(0, 1, 2)]), [1.0, -1.0, 1.0]).tolist()
    [3.0]
    """
    return coboundary(cx, flow, 1)


@entry("x", "y")
@jit_quickly("k")
def inner(cx: Complex, x: ArrayLike, y: ArrayLike, k: int = 1) -> Array:
    """`x' W_k y`, along the last axis.

    >>> float(wsc.inner(wsc.from_simplices([(0, 1)], {(0, 1): 2.0}), [3.0], [4.0]))
    24.0
    """
    product = signal(cx, x, k) * signal(cx, y, k)
    return jnp.sum(metric(cx, k, product.dtype) * product, -1)


@entry("x")
@jit_quickly("k", "part")
def apply_laplacian(cx: Complex, x: ArrayLike, k: int = 1, part: Part = "full") -> Array:
    """`L_k x`, forming no matrix. `part` is "full", "lower" or "upper".

    `L_down = B_k' G_(k-1) B_k W_k` and `L_up = G_k B_(k+1) W_(k+1) B_(k+1)'` add up to `L_k`.

    >>> wsc.apply_laplacian(wsc.from_simplices([(0, 1, 2)]), [1.0, 2.0, 3.0]).tolist()
    [3.0, 6.0, 9.0]
    """
    x = raw_signal(cx, x, k)
    has_lower, has_upper = sides(part)
    if has_polygons(cx, k) or has_polygons(cx, k + 1):
        x = signal(cx, x, k)
        return (lower(cx, x, k) if has_lower else 0 * x) + (upper(cx, x, k) if has_upper else 0)
    below, w, above = (metric(cx, j, x.dtype)[:, None] for j in (k - 1, k, k + 1))
    above, below, inverse = jnp.where(mask(cx, k + 1)[:, None], above, 0), 1 / below, 1 / w

    def at_once(rows: Array) -> Array:
        # With the signals side by side, one index moves a whole vector.
        x = jnp.where(mask(cx, k), rows, 0).T
        out = jnp.zeros_like(x)
        if has_lower and k:
            sums = _scatter(w * x, cx.faces[k], jnp.zeros((len(below), len(rows)), x.dtype), -1, 0)
            out = w * _gather(below * sums, cx.faces[k], -1, 0)
        if has_upper and len(above):
            out = _scatter(above * _gather(x, cx.faces[k + 1], -1, 0), cx.faces[k + 1], out, -1, 0)
        return jnp.where(mask(cx, k), (inverse * out).T, 0)

    def in_blocks(rows: Array) -> Array:
        blocks = jnp.pad(rows, ((0, -len(rows) % BLOCK), (0, 0))).reshape(-1, BLOCK, len(w))
        return jax.lax.map(at_once, blocks).reshape(-1, len(w))[: len(rows)]

    rows = x.reshape(-1, len(w))
    if len(rows) <= BLOCK or rows.size < 2**18:
        return at_once(rows).reshape(x.shape)
    return jax.lax.platform_dependent(rows, cpu=in_blocks, default=at_once).reshape(x.shape)


@entry("x")
@jit_quickly("k", "part")
def total_variation(cx: Complex, x: ArrayLike, k: int = 1, part: Part = "upper") -> Array:
    """`<x, L x>` for a part of the Laplacian. The default is the paper's `sum w_2 (B_2' x)^2`.

    >>> float(wsc.total_variation(wsc.from_simplices([(0, 1, 2)]), [1.0, -1.0, 1.0]))
    9.0
    """
    x = signal(cx, x, k)
    total = jnp.zeros(x.shape[:-1], x.dtype)
    for used, j, y in zip(
        sides(part), (k - 1, k + 1), (adjoint(cx, x, k), up(cx, x, k)), strict=True
    ):
        total += jnp.sum(metric(cx, j, x.dtype) * y**2, -1) if used else 0
    return total


def betti_number(cx: Complex, k: int) -> Array:
    """The dimension of the harmonic space at order `k`."""
    return cx.counts[k] - pivots(cx, k).rank - pivots(cx, k + 1).rank


@entry()
@jit_quickly()
def betti(cx: Complex) -> Array:
    """The Betti numbers over the reals, for orders 0 to `cx.order`. They are exact.

    A weight of 0 removes no simplex. If a traced weight is not positive, they are all -1.

    >>> wsc.betti(wsc.from_simplices([(0, 1), (1, 2), (0, 2), (3,)])).tolist()
    [2, 1]
    """
    check_order(cx, 0)
    orders = range(cx.order + 1)
    is_valid = jnp.stack([has_valid_weights(cx, k) for k in orders]).all()
    return jnp.where(is_valid, jnp.stack([betti_number(cx, k) for k in orders]), -1)
