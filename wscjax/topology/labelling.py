"""Between the caller's vertex ids and positions in a signal."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import add_at, stage, xp
from wscjax.core.entry import entry, masked_as_nan
from wscjax.core.static import StaticError
from wscjax.topology.boundaries import count
from wscjax.topology.closure import row_keys
from wscjax.topology.polygons import Loops, as_loops, canonical, name, node_polygons
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    check_order,
    floating,
    has_polygons,
    is_concrete,
    metric,
    plural,
    singular,
    size,
)


def vertex_rows(simplices: ArrayLike) -> np.ndarray:
    """Simplices of one order as an `(n, k + 1)` array of int64."""
    try:
        rows = np.asarray(masked_as_nan(simplices))
    except ValueError:
        raise ValueError("the simplices differ in length; pass those of one order") from None
    if not rows.size:
        return np.zeros((0, rows.shape[-1]), np.int64)
    if rows.dtype.kind == "f" and np.isnan(rows).any():
        raise ValueError("a vertex id is masked or NaN; leave out the simplices that lack one")
    whole = rows.dtype.kind in "iu" and rows.max() < 2**63
    if rows.dtype.kind == "f":
        whole = (rows == rows.round()).all() and abs(rows).max() < 2**53
    if not whole or rows.ndim != 2:
        raise ValueError(
            f"simplices must be rows of 64-bit integer vertex ids, got {rows[:1].tolist()}; "
            "number the vertices, and pass their names as `labels`"
        )
    return rows.astype(np.int64, copy=False)


def node_rows(cx: Complex, k: int) -> np.ndarray:
    """The simplices of order `k` as positions in a node signal, without padding."""
    check_order(cx, k)
    if not is_concrete(cx.faces, cx.counts):
        raise StaticError(
            "this reads the complex on the host; call it outside jit and vmap, or in "
            "sweep(traced=False)"
        )
    counts = np.asarray(cx.counts)
    if not counts[k]:
        return np.zeros((0, k + 1), int)
    rows = np.arange(counts[0])[:, None]
    for j in range(1, k + 1):
        if has_polygons(cx, j):
            rows = _as_triangles(cx)
            continue
        faces = np.asarray(cx.faces[j])[: counts[j]]
        rows = np.c_[rows[faces[:, -1]], rows[faces[:, 0], -1]]
    return rows


def _as_triangles(cx: Complex) -> np.ndarray:
    """Those of a simplicial member of a stack that also holds polygons."""
    loops = node_polygons(cx)
    if (loops.lengths > 3).any():
        raise ValueError(f"the polygons of {cx} are no simplices; list them with cells")
    return loops.vertices.reshape(-1, 3)


def node_cells(cx: Complex, k: int) -> Any:
    """`node_rows`, or for polygons a list of their loops."""
    return node_polygons(cx).listed() if has_polygons(cx, k) else node_rows(cx, k)


def own_loops(cx: Complex) -> Loops:
    """The cells of order 2, as vertex ids."""
    loops = node_polygons(cx)
    return loops._replace(vertices=simplices(cx, 0)[loops.vertices, 0])


def cells(cx: Complex) -> list[np.ndarray]:
    """The polygons or triangles in signal order, each as the loop of vertex ids that orients it.

    A loop starts at its least vertex, towards the lesser of that one's two neighbours.

    >>> [loop.tolist() for loop in wsc.cells(wsc.from_cells([(5, 3, 2), (3, 2, 1, 0)]))]
    [[0, 1, 2, 3], [2, 3, 5]]
    """
    return own_loops(cx).listed()


def simplices(cx: Complex, k: int) -> np.ndarray:
    """The simplices of order `k` as an `(n_k, k + 1)` array of vertex ids, in signal order.

    >>> wsc.simplices(wsc.from_simplices([(30, 10, 20)]), 1).tolist()
    [[10, 20], [10, 30], [20, 30]]
    """
    if isinstance(cx, Complex) and k > cx.order:
        return np.zeros((0, k + 1), np.int64)
    rows = node_rows(cx, k)
    return np.ascontiguousarray(cx.ids, "<u4").view("<i8")[:, 0][rows]


def node_labels(cx: Complex) -> list[Hashable]:
    """The label of each node in signal order, or its id if the complex has no labels."""
    ids = simplices(cx, 0)[:, 0].tolist()
    return ids if cx.labels is None else [cx.labels[v] for v in ids]


def describe(cx: Complex, k: int, index: int) -> str:
    """A simplex, for a message."""
    if not is_concrete(cx.faces, cx.counts):
        return f"number {index}"
    names = node_labels(cx)
    return str(tuple(names[v] for v in node_cells(cx, k)[index]))


def order_of(cx: Complex, vertices: int) -> int:
    """The order of a cell with so many vertices."""
    return min(vertices - 1, 2) if has_polygons(cx) and not count(cx, 3) else vertices - 1


def _are_loops(cx: Complex, given: ArrayLike) -> bool:
    first = next(iter(given), None) if has_polygons(cx) else None
    return np.iterable(first) and order_of(cx, len(first)) == 2  # type: ignore[arg-type]


def _locate_loops(cx: Complex, given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    places = {key: place for place, key in enumerate(own_loops(cx).as_bytes())}
    loops = as_loops(given)
    wanted, sign = canonical(loops)
    index = np.array([places.get(key, -1) for key in wanted.as_bytes()])
    for i in np.flatnonzero(index < 0)[:1]:
        raise ValueError(f"{name(loops, i)} is not in {cx}; add it to the complex, or leave it out")
    return index, sign


def locate(cx: Complex, given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The position of each given simplex or loop in a signal, and the sign of its orientation."""
    if _are_loops(cx, given):
        return _locate_loops(cx, given)
    rows = vertex_rows(given)
    if not len(rows):
        return np.zeros(0, int), np.zeros(0, int)
    own = simplices(cx, rows.shape[1] - 1)
    ids, local = np.unique(np.r_[own, np.sort(rows, axis=1)], return_inverse=True)
    known, wanted = np.split(row_keys(local.reshape(-1, rows.shape[1]), len(ids)), [len(own)])
    index = np.searchsorted(known, wanted)
    if (absent := np.r_[known, -1][index] != wanted).any():
        raise ValueError(
            f"the simplex {tuple(rows[absent.argmax()].tolist())} is not in {cx}; "
            "add it to the complex, or leave it out"
        )
    swaps = np.triu(rows[:, :, None] > rows[:, None, :]).sum((1, 2))
    return index, 1 - 2 * (swaps % 2)


@entry("values")
def align(cx: Complex, simplices: ArrayLike, values: ArrayLike) -> Array:
    """A signal from values given in the caller's own order and orientation.

    `values[..., i]` belongs to `simplices[i]`. Values for one simplex are added, each with the
    sign of its orientation, and a simplex that is not listed gets zero. `values` may be traced.
    Polygons are given as loops, from any start and in either direction.

    >>> edges = [(2, 1), (0, 2), (1, 0)]
    >>> wsc.align(wsc.from_simplices(edges), edges, [1.0, 2.0, 3.0]).tolist()
    [-3.0, 2.0, -1.0]
    """
    check_order(cx, 0)
    if _are_loops(cx, simplices):
        k = 2
    else:
        simplices = vertex_rows(simplices)
        k = simplices.shape[1] - 1
    if k < 0:
        raise ValueError("there are no simplices to align; pass at least one")
    check_order(cx, k)
    index, sign = locate(cx, simplices)
    values = floating(values, cx.weights[0].dtype)
    if values.shape[-1:] != index.shape:
        raise ValueError(
            f"values have shape {values.shape} for {len(index)} simplices; "
            "pass one value for each, on the last axis"
        )
    return _add_up(values, index, sign, cx.sizes[k])


@stage("length")
def _add_up(values: Array, index: np.ndarray, sign: np.ndarray, length: int) -> Array:
    out = xp.zeros((*values.shape[:-1], length), values.dtype)
    return add_at(out, (..., index), values * sign.astype(values.dtype))


@entry("w")
def with_weights(cx: Complex, k: int, w: ArrayLike) -> Complex:
    """A copy of the complex with the weights `w` at order `k`. `w` may be traced.

    Weights must be positive and finite. That is checked unless they are traced.

    >>> cx = wsc.with_weights(wsc.from_simplices([(0, 1, 2)]), 2, [2.0])
    >>> cx.weights[2].tolist()
    [2.0]
    """
    if isinstance(cx, Complex) and k == cx.order + 1 and np.shape(w) == (0,):
        return cx  # an estimator's weights for a graph without triangles
    if not 0 <= k <= cx.order:
        check_order(cx, k)
    w = floating(w, cx.weights[k].dtype)
    if w.shape != cx.weights[k].shape:
        raise ValueError(
            f"the weights have shape {w.shape} but the complex needs {cx.weights[k].shape}; "
            f"pass one weight for each of its {plural(k, cx)}"
        )
    if is_concrete(w, cx.counts):
        values = np.asarray(w)
        bad = ~((values > 0) & np.isfinite(values))
        bad &= np.arange(cx.sizes[k]) < np.asarray(cx.counts)[..., k, None]
        if bad.any():
            where = np.argwhere(bad)[0]
            which = describe(cx, k, where[0]) if w.ndim == 1 else f"at {where.tolist()}"
            raise ValueError(
                f"the {singular(k, cx)} {which} has weight {values[bad][0]}; "
                f"weights must be positive and finite in {w.dtype}"
            )
    return dataclasses.replace(cx, weights=(*cx.weights[:k], w, *cx.weights[k + 1 :]))


def rescale_weights(cx: Complex, orders: tuple[int, ...], factors: Array) -> Complex:
    """The complex with its weights at `orders` multiplied by `factors`, given in one row."""
    for k in orders:
        own, factors = jnp.split(factors, [size(cx, k)])
        cx = with_weights(cx, k, metric(cx, k, factors.dtype) * own) if size(cx, k) else cx
    return cx
