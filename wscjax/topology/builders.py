"""Complexes from simplices, cliques and incidence matrices. These run on the host."""

import operator
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import jax
import numpy as np
from scipy import sparse

from wscjax.topology.closure import MAX_SIMPLICES, cliques, close, unique_rows
from wscjax.topology.labelling import locate, vertex_rows, with_weights
from wscjax.topology.record import ArrayLike, Complex, Labels, Pivots, plural
from wscjax.topology.reduction import MAX_CORE, find_pivots

Weights = Mapping[Any, float]


class Limits(TypedDict, total=False):
    """The limits of `from_simplices`, which every builder takes."""

    max_simplices: int
    max_core: int


def from_simplices(
    simplices: Iterable[ArrayLike],
    weights: Weights | None = None,
    order: int | None = None,
    *,
    labels: Sequence[Hashable] | None = None,
    positions: ArrayLike | None = None,
    max_simplices: int = MAX_SIMPLICES,
    max_core: int = MAX_CORE,
) -> Complex:
    """The smallest complex that holds the given simplices.

    Args:
        simplices: Tuples of integer vertex ids in any order, `(n, k + 1)` arrays, or a list of
            both. Only vertices that appear exist.
        weights: Maps a simplex to its positive weight. The others weigh 1.
        order: Leaves out the simplices above this order, and their weights.
        labels: `labels[v]` names vertex `v` in tables and pictures.
        positions: `positions[v]` holds the coordinates of vertex `v`.
        max_simplices: A larger closure is refused.
        max_core: Ranks that need a dense elimination of more entries are left unknown. Functions
            that need them say so.

    >>> cx = wsc.from_simplices([(2, 0, 1), (2, 5)], weights={(0, 1): 4.0})
    >>> cx.sizes, cx.weights[1].tolist()
    ((4, 4, 1), [4.0, 1.0, 1.0, 1.0])
    """
    if order is not None and operator.index(order) < 0:
        raise ValueError(f"order is {order}; it must be 0 or more")
    ids, groups = _renumber(_group(simplices))
    faces = close(groups, len(ids), order, max_simplices)
    cx = assemble(ids, faces, _names(labels, ids), _coordinates(positions, ids), max_core)
    return cx if weights is None else _weigh(cx, weights, order)


def clique_complex(
    edges: Iterable[ArrayLike],
    order: int = 2,
    *,
    nodes: Iterable[int] | None = None,
    weights: Weights | None = None,
    labels: Sequence[Hashable] | None = None,
    positions: ArrayLike | None = None,
    **limits: Unpack[Limits],
) -> Complex:
    """The complex whose simplices are the cliques of a graph, up to `order`.

    `nodes` adds vertices that may have no edge. The other arguments are those of `from_simplices`.

    >>> wsc.clique_complex([(0, 1), (1, 2), (0, 2), (2, 3)]).sizes
    (4, 4, 1)
    """
    pairs = vertex_rows(edges if hasattr(edges, "shape") else list(edges))
    parts = [] if nodes is None else [np.reshape(list(nodes), (-1, 1))]
    if pairs.size:
        if pairs.shape[1] != 2:
            raise ValueError(f"edges have {pairs.shape[1]} vertices each; pass pairs of vertices")
        ids, groups = _renumber(_group(pairs))
        graph = unique_rows(groups[1], len(ids))[0]
        found = cliques(graph, len(ids), order, limits.get("max_simplices", MAX_SIMPLICES))
        parts += [ids[rows] for rows in (graph, *found)]
    return from_simplices(parts, weights, order, labels=labels, positions=positions, **limits)


def from_incidence(
    *matrices: Any, weights: Sequence[ArrayLike] | None = None, **limits: Unpack[Limits]
) -> tuple[Complex, list[np.ndarray]]:
    """The complex of the dense or SciPy sparse matrices `B_1, B_2, ...`; node `i` is row `i`.

    The complex has its own order and orientation of simplices, so this also returns, for each
    order `k`, the oriented simplices that the matrices meant: `align(cx, given[k], x)` converts a
    signal. `weights[k]` follows the order of the matrices.

    >>> cx, given = wsc.from_incidence([[1, 0], [-1, -1], [0, 1]])
    >>> given[1].tolist(), wsc.align(cx, given[1], [5.0, 7.0]).tolist()
    ([[1, 0], [1, 2]], [-5.0, 7.0])
    """
    if not matrices:
        raise ValueError("no incidence matrix was given; pass B_1, then B_2 and so on")
    given = [np.arange(np.shape(matrices[0])[0])[:, None]]
    for k, matrix in enumerate(matrices, 1):
        given.append(_cofaces(given[-1], matrix, k))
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
                    f"pass one weight for each of the {len(rows)} {plural(k)}"
                )
            cx = with_weights(cx, k, np.asarray(weights[k])[np.argsort(locate(cx, rows)[0])])
    return cx, given


def _cofaces(lower: np.ndarray, matrix: Any, k: int) -> np.ndarray:
    """The oriented simplices whose boundaries are the columns of `matrix`."""
    columns = sparse.csc_array(matrix, dtype=float, copy=True)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    if columns.shape[0] != len(lower):
        raise ValueError(
            f"B_{k} has {columns.shape[0]} rows but there are {len(lower)} {plural(k - 1)}; "
            "give it one row for each, transposing it if need be"
        )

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


def assemble(
    ids: np.ndarray,
    faces: list[np.ndarray],
    labels: Labels | None,
    positions: np.ndarray | None,
    max_core: int,
) -> Complex:
    """The unit-weight record of sorted vertex ids and their face tables."""
    sizes = [len(table) for table in faces]
    found = []
    for k, (rows, columns) in enumerate(find_pivots(faces, max_core)):
        padded = np.zeros((2, min(sizes[k : k + 2])), np.int32)
        padded[:, : len(rows)] = rows, columns
        found.append(Pivots(*padded, np.int32(len(rows))))  # type: ignore[call-arg, arg-type]
    ranks = [0, *(int(p.rank) for p in found), *[0] * len(sizes)]
    fields = {
        "weights": tuple(np.ones(n) for n in sizes),
        "counts": np.array(sizes, np.int32),
        "positions": positions,
        "faces": tuple(faces),
        "ids": ids.astype("<i8").view("<u4").reshape(-1, 2),
        "pivots": tuple(found),
        "ticket": np.int32(0),
    }
    holes = tuple(_round_up(n - ranks[k] - ranks[k + 1], n) for k, n in enumerate(sizes))
    with jax.ensure_compile_time_eval():
        return Complex(**jax.device_put(fields), holes=holes, padded=False, labels=labels)


def _round_up(betti: int, n: int) -> int:
    """A coarse bound on a Betti number, so that like complexes share one compilation."""
    return min(n, max(32, 1 << (betti - 1).bit_length()))


def _group(simplices: Iterable[ArrayLike]) -> dict[int, np.ndarray]:
    """The simplices as one array for each order."""
    arrays, tuples = defaultdict(list), defaultdict(list)
    for item in [simplices] if getattr(simplices, "ndim", 0) == 2 else simplices:
        if getattr(item, "ndim", 0) == 2:
            if item.size:  # type: ignore[union-attr]
                arrays[item.shape[1] - 1].append(vertex_rows(item))  # type: ignore[union-attr]
        elif not isinstance(item, Iterable) or not (vertices := tuple(item)):
            raise ValueError(f"{item!r} is not a simplex; pass tuples of vertices, such as (3,)")
        else:
            tuples[len(vertices) - 1].append(vertices)
    for k, rows in tuples.items():
        arrays[k].append(vertex_rows(rows))
    if not arrays:
        raise ValueError("there are no simplices; pass at least one vertex, such as [(0,)]")
    return {k: np.concatenate(parts) for k, parts in arrays.items()}


def _renumber(groups: dict[int, np.ndarray]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """The vertex ids in order, and the simplices as sorted rows of positions among them."""
    flat = np.concatenate([rows.ravel() for rows in groups.values()])
    if flat.min() >= 0 and flat.max() < 4 * len(flat):
        seen = np.zeros(flat.max() + 1, bool)
        seen[flat] = True
        ids, local = np.flatnonzero(seen), (seen.cumsum(dtype=np.int32) - 1)[flat]
    else:
        ids, local = np.unique(flat, return_inverse=True)
    parts = np.split(local.astype(np.int32), np.cumsum([rows.size for rows in groups.values()]))
    renumbered = {}
    for k, part in zip(groups, parts, strict=False):
        rows = renumbered[k] = np.sort(part.reshape(-1, k + 1), axis=1)
        if (repeats := rows[:, 1:] == rows[:, :-1]).any():
            simplex = tuple(groups[k][repeats.any(1).argmax()].tolist())
            raise ValueError(f"the simplex {simplex} repeats a vertex; list each vertex once")
    return ids, renumbered


def _check_covers(name: str, length: int, ids: np.ndarray) -> None:
    if ids[0] < 0 or ids[-1] >= length:
        raise ValueError(
            f"{name} has {length} entries but vertex ids run from {ids[0]} to {ids[-1]}; "
            f"{name}[v] must exist for each vertex v"
        )


def _names(labels: Sequence[Hashable] | None, ids: np.ndarray) -> Labels | None:
    if labels is None:
        return None
    names = Labels(labels.tolist() if isinstance(labels, np.ndarray) else labels)
    _check_covers("labels", len(names), ids)
    if len(set(names)) < len(names):
        raise ValueError("two vertices have the same label; give each its own")
    return names


def _coordinates(positions: ArrayLike | None, ids: np.ndarray) -> np.ndarray | None:
    if positions is None:
        return None
    points = as_points(positions)
    _check_covers("positions", len(points), ids)
    return points[ids]


def as_points(points: ArrayLike) -> np.ndarray:
    """Checked coordinates."""
    points = np.asarray(points, float)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"coordinates of shape {points.shape} are not usable; pass finite numbers, with one "
            "row for each point"
        )
    return points


def _weigh(cx: Complex, weights: Weights, order: int | None) -> Complex:
    if not isinstance(weights, Mapping):
        raise TypeError("weights must map simplices to numbers; set an array with with_weights")
    by_order = defaultdict(list)
    for simplex, weight in weights.items():
        vertices = tuple(simplex) if isinstance(simplex, Iterable) else (simplex,)
        if order is None or len(vertices) <= order + 1:
            by_order[len(vertices) - 1].append((vertices, weight))
    for k, entries in by_order.items():
        rows, values = zip(*entries, strict=True)
        index = locate(cx, rows)[0]
        w = np.ones(cx.sizes[k])
        w[index] = values
        cx = with_weights(cx, k, w)
        if (clash := w[index] != values).any():
            raise ValueError(f"the simplex {rows[clash.argmax()]} has two weights; keep one")
    return cx
