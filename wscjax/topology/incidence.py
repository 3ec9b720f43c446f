"""Complexes from incidence matrices. These run on the host."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
from scipy import sparse

from wscjax.core.entry import masked_as_nan
from wscjax.topology.builders import Limits, builder, from_simplices
from wscjax.topology.cell_builders import fill
from wscjax.topology.labelling import locate, with_weights
from wscjax.topology.polygons import as_loops
from wscjax.topology.record import ArrayLike, Complex, plural


@builder
def from_incidence(
    *matrices: Any, weights: Sequence[ArrayLike] | None = None, **limits: Unpack[Limits]
) -> tuple[Complex, list[Any]]:
    """The complex of the dense or SciPy sparse matrices `B_1, B_2, ...`; node `i` is row `i`.

    The complex has its own order and orientation of simplices, so this also returns, for each
    order `k`, the oriented simplices that the matrices meant: `align(cx, given[k], x)` converts a
    signal. `weights[k]` follows the order of the matrices. If `B_2` is the last, its columns may be
    polygons, and `given[2]` is then a list of loops.

    >>> cx, given = wsc.from_incidence([[1, 0], [-1, -1], [0, 1]])
    >>> given[1].tolist(), wsc.align(cx, given[1], [5.0, 7.0]).tolist()
    ([[1, 0], [1, 2]], [-5.0, 7.0])
    """
    if not matrices:
        raise ValueError("no incidence matrix was given; pass B_1, then B_2 and so on")
    given: list[Any] = [np.arange(np.shape(matrices[0])[0])[:, None]]
    for k, matrix in enumerate(matrices, 1):
        columns = _columns(matrix, len(given[-1]), k)
        if k == len(matrices) == 2 and np.diff(columns.indptr).max(initial=0) > 3:
            given.append(_loops(given[1], columns))
        else:
            given.append(_cofaces(given[-1], columns, k))
    if isinstance(given[-1], list):
        cx = fill(from_simplices(given[:2], **limits), as_loops(given[2]), **limits)
    else:
        cx = from_simplices(given, **limits)
    if weights is not None and len(weights) != len(given):
        raise ValueError(f"got {len(weights)} weight arrays; pass one for each of {len(given)}")
    for k, rows in enumerate(given[: cx.order + 1]):
        if len(rows) != cx.sizes[k]:
            raise ValueError(f"two columns of B_{k} are the same simplex; drop one of them")
        if weights is not None:
            if np.shape(weights[k]) != (len(rows),):
                raise ValueError(
                    f"weights[{k}] has shape {np.shape(weights[k])}; "
                    f"pass one weight for each of the {len(rows)} {plural(k, cx)}"
                )
            w = np.asarray(masked_as_nan(weights[k]))
            cx = with_weights(cx, k, w[np.argsort(locate(cx, rows)[0])])
    return cx, given


def _columns(matrix: Any, rows: int, k: int) -> sparse.csc_array:
    columns = sparse.csc_array(masked_as_nan(matrix), dtype=float, copy=True)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    if columns.shape[0] != rows:
        raise ValueError(
            f"B_{k} has {columns.shape[0]} rows but there are {rows} {plural(k - 1)}; "
            "give it one row for each, transposing it if need be"
        )
    return columns


def _cofaces(lower: np.ndarray, columns: sparse.csc_array, k: int) -> np.ndarray:
    """The oriented simplices whose boundaries are the columns of `B_k`."""

    def require(good: np.ndarray) -> None:
        if not good.all():
            raise ValueError(
                f"column {good.argmin()} of B_{k} is not the boundary of a simplex; it needs "
                f"{k + 1} entries of 1 or -1, at the faces of one simplex, with coherent signs"
            )

    require(np.diff(columns.indptr) == k + 1)
    faces = lower[columns.indices].reshape(-1, k + 1, k)
    vertices = np.sort(faces.reshape(-1, (k + 1) * k), axis=1).reshape(-1, k + 1, k)
    rows = vertices[:, :, 0].copy()
    require((vertices == rows[:, :, None]).all((1, 2)) & (np.diff(rows) > 0).all(1))
    omitted = rows.sum(1, keepdims=True) - faces.sum(2)
    swaps = (rows[:, None, :] < omitted[:, :, None]).sum(2)
    swaps += np.triu(faces[..., :, None] > faces[..., None, :]).sum((2, 3))
    signs = columns.data.reshape(-1, k + 1) * (-1) ** swaps
    require((signs == signs[:, :1]).all(1) & (abs(signs[:, 0]) == 1))
    rows[signs[:, 0] < 0, :2] = rows[signs[:, 0] < 0, 1::-1]
    return rows


def _loops(edges: np.ndarray, columns: sparse.csc_array) -> list[np.ndarray]:
    """The loops of vertices whose sides are the columns of `B_2`."""
    steps = np.where(
        columns.data[:, None] > 0, edges[columns.indices], edges[columns.indices, ::-1]
    )
    loops = []
    for j, (start, stop) in enumerate(pairwise(columns.indptr)):
        following = dict(steps[start:stop].tolist())
        loop = list(following)[:1]
        while loop and (vertex := following.pop(loop[-1], None)) is not None:
            loop.append(vertex)
        is_closed = len(loop) == stop - start + 1 > 3 and loop[0] == loop[-1]
        if not (is_closed and np.all(abs(columns.data[start:stop]) == 1)):
            raise ValueError(
                f"column {j} of B_2 is not the boundary of a simplex or a polygon; it needs "
                "entries of 1 or -1 that lead once around a loop of three edges or more"
            )
        loops.append(np.array(loop[:-1]))
    return loops
