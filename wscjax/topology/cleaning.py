"""Dropping the unused vertices of a mesh, and merging its duplicates."""

from typing import Unpack

import numpy as np
from scipy import spatial

from wscjax.core.entry import masked_as_nan
from wscjax.topology.builders import Limits, as_points, builder, from_simplices
from wscjax.topology.checks import check_number
from wscjax.topology.closure import MAX_SIMPLICES
from wscjax.topology.components import parts
from wscjax.topology.coordinates import COARSE, KEEP_DIGITS, centre, rounding
from wscjax.topology.labelling import describe, locate, node_labels, node_rows, with_weights
from wscjax.topology.record import ArrayLike, Complex, check_order, refuse_polygons


@builder
def clean_mesh(
    cx: Complex,
    positions: ArrayLike | None = None,
    *,
    tolerance: float | None = 0.0,
    **limits: Unpack[Limits],
) -> tuple[Complex, np.ndarray]:
    """The complex without the vertices that are in no edge, and with those at one place merged.

    Also returns `kept`, where each remaining node was in a node signal: `x[..., kept]` carries a
    signal over. Nodes are renumbered from 0, in their old order. Of nodes or simplices that merge,
    the first keeps its label and position; if their weights differ, that is an error. A
    simplex whose corners merge collapses to a face. Compute weights from geometry afterwards.

    Args:
        cx: The mesh. Without coordinates, only its unused vertices are dropped.
        positions: Coordinates of shape `(n_0, d)`, in signal order; by default `cx.positions`.
            In float32, pass map coordinates here as a float64 NumPy array.
        tolerance: Vertices merge if steps of at most this length lead from one to the other.
            `None` merges none, which keeps the two sides of a cut apart.
        limits: Those of `from_simplices`.

    >>> points = [[9, 9], [0, 0], [1, 0], [0, 1], [1, 0], [0, 1], [1, 1]]
    >>> mesh, kept = wsc.clean_mesh(wsc.from_simplices([(0,), (1, 2, 3), (4, 5, 6)]), points)
    >>> mesh.sizes, kept.tolist()
    ((4, 5, 2), [1, 2, 3, 6])
    """
    check_order(cx, 1)
    refuse_polygons(cx, "clean_mesh")
    check_number("tolerance", tolerance)
    rows = [node_rows(cx, k) for k in range(cx.order + 1)]
    given = cx.positions if positions is None else positions
    target, points = rows[0][:, 0].copy(), None
    if given is not None:
        if np.shape(given)[:1] != cx.sizes[:1]:
            raise ValueError(
                f"positions have shape {np.shape(given)}; give each of {cx.sizes[0]} nodes a row"
            )
        given = np.asarray(masked_as_nan(given))[: len(target)]
        points = as_points(given)
        if tolerance is not None:
            used, limit = np.unique(rows[1]), limits.get("max_simplices", MAX_SIMPLICES)
            _check_digits(points[used], points[rows[1]], rounding(given[used]))
            target[used] = used[_first_nearby(points[used], tolerance, limit)]
    elif tolerance:
        raise ValueError(f"{cx} has no coordinates to merge by; pass them as `positions`")

    edges = target[rows[1]]
    kept = np.unique(edges[edges[:, 0] != edges[:, 1]])
    if not len(kept):
        raise ValueError(f"a tolerance of {tolerance} leaves no edge of {cx}; pass a smaller one")
    number = np.full(len(target), -1)
    number[kept] = np.arange(len(kept))
    moved = [np.sort(number[target[old]], axis=1) for old in rows]
    alive = [np.flatnonzero((new[:, 0] >= 0) & (np.diff(new) > 0).all(1)) for new in moved]
    names = node_labels(cx)
    mesh = from_simplices(
        [new[index] for new, index in zip(moved, alive, strict=True)],
        labels=None if cx.labels is None else [names[v] for v in kept],
        positions=None if points is None else points[kept],
        **limits,
    )
    for k in range(mesh.order + 1):
        place = locate(mesh, moved[k][alive[k]])[0]
        mesh = with_weights(mesh, k, _first_weights(cx, k, alive[k], place))
    return mesh, kept


def _check_digits(points: np.ndarray, edges: np.ndarray, noise: float) -> None:
    """Refuse float32 coordinates so far out that distinct vertices may have become equal."""
    typical = np.median(np.linalg.norm(edges[:, 0] - edges[:, 1], axis=1))
    if noise > max(COARSE * typical, rounding(points)) and centre(points).any():
        raise ValueError(
            f"so far from the origin, the coordinates are rounded by {noise:.2g}, and distinct "
            f"vertices could merge; as `positions`, {KEEP_DIGITS}"
        )


def _first_nearby(points: np.ndarray, tolerance: float, limit: int) -> np.ndarray:
    """For each point, the first of those that it merges with."""
    distinct, place = np.unique(points, axis=0, return_inverse=True)
    tree, n = spatial.KDTree(distinct), len(distinct)
    if (count := (int(tree.count_neighbors(tree, tolerance)) - n) // 2) > limit:
        raise ValueError(
            f"{count:,} pairs of vertices are within {tolerance}, past the limit of {limit:,}; "
            "pass a smaller `tolerance`, or raise `max_simplices`"
        )
    group = parts(tree.query_pairs(tolerance, output_type="ndarray"), n)[place.ravel()]
    return np.unique(group, return_index=True)[1][group]


def _first_weights(cx: Complex, k: int, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The weights of the new simplices, given that simplex `old[i]` has become `new[i]`."""
    weights = np.asarray(cx.weights[k])[old]
    first = weights[np.unique(new, return_index=True)[1]]
    if (lost := first[new] != weights).any():
        raise ValueError(
            f"{lost.sum()} simplices, such as {describe(cx, k, old[lost.argmax()])}, would merge "
            "into one of another weight; clean the mesh first, and then set its weights"
        )
    return first
