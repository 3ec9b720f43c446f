"""Complexes from simplices and cliques. These run on the host."""

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypedDict, TypeVar, Unpack

import jax
import numpy as np

from wscjax.core.entry import masked_as_nan
from wscjax.core.static import StaticError, needs_a_value, whole_number
from wscjax.topology.boundaries import sides_matrix
from wscjax.topology.closure import MAX_SIMPLICES, cliques, close, unique_rows
from wscjax.topology.labelling import locate, order_of, vertex_rows, with_weights
from wscjax.topology.record import ArrayLike, Complex, Labels, Pivots, Sides, singular
from wscjax.topology.reduction import MAX_CORE, coboundary_matrix, find_pivots

P = ParamSpec("P")
T = TypeVar("T")
Weights = Mapping[Any, float]


class Limits(TypedDict, total=False):
    """The limits of `from_simplices`, which every builder takes."""

    max_simplices: int
    max_core: int


def builder(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that makes a complex, whose sizes depend on its arguments' values."""

    @functools.wraps(function)
    def build(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except (TypeError, ValueError, IndexError) as error:
            cause = error.__cause__ or error  # NumPy, or a builder within, may have reworded it
            if not (isinstance(cause, Exception) and needs_a_value(cause)):
                raise
            raise StaticError(
                f"{function.__name__} builds a complex on the host, and got a traced value. Under "
                "jit, vmap, grad or sweep, build complexes beforehand, `stack` them, and set "
                "traced weights by with_weights; or build in each trial of sweep(traced=False)"
            ) from cause

    return build


@builder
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
    order = None if order is None else whole_number("order", order, 0)
    ids, groups = _renumber(_group(simplices))
    faces = close(groups, len(ids), order, max_simplices)
    cx = assemble(ids, faces, _names(labels, ids), _coordinates(positions, ids), max_core)
    return cx if weights is None else weigh(cx, weights, order)


@builder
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
    pairs, parts = edge_rows(edges), lone_nodes(nodes)
    if pairs.size:
        order = whole_number("order", order, 0)
        ids, groups = _renumber(_group(pairs))
        graph = unique_rows(groups[1], len(ids))[0]
        found = cliques(graph, len(ids), order, limits.get("max_simplices", MAX_SIMPLICES))
        parts += [ids[rows] for rows in (graph, *found)]
    return from_simplices(parts, weights, order, labels=labels, positions=positions, **limits)


def edge_rows(edges: Iterable[ArrayLike]) -> np.ndarray:
    pairs = vertex_rows(edges if hasattr(edges, "shape") else list(edges))
    if pairs.size and pairs.shape[1] != 2:
        raise ValueError(f"edges have {pairs.shape[1]} vertices each; pass pairs of vertices")
    return pairs


def lone_nodes(nodes: Iterable[int] | None) -> list[np.ndarray]:
    return [] if nodes is None else [np.reshape(masked_as_nan(list(nodes)), (-1, 1))]


def assemble(
    ids: np.ndarray,
    faces: list[np.ndarray],
    labels: Labels | None,
    positions: np.ndarray | None,
    max_core: int,
    sides: Sides | None = None,
) -> Complex:
    """The unit-weight record of sorted vertex ids, their face tables, and any polygons' sides."""
    sizes = [len(table) for table in faces]
    coboundaries = (
        coboundary_matrix(table, n, np.int8) if sides is None else sides_matrix(sides, n, np.int8)
        for table, n in zip(faces[2:], sizes[1:], strict=False)
    )
    reduced = find_pivots(faces[1], sizes[0], coboundaries, max_core) if len(faces) > 1 else []
    found = []
    for k, (rows, columns) in enumerate(reduced):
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
        "sides": sides,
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
        if isinstance(item, np.ma.MaskedArray):
            item = masked_as_nan(item)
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
    points = np.asarray(masked_as_nan(points), float)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError(
            f"coordinates of shape {points.shape} are not usable; pass finite numbers, none "
            "masked, with one row for each point"
        )
    return points


def weigh(cx: Complex, weights: Weights, order: int | None) -> Complex:
    """The complex with the weights of a mapping, but for those above `order`."""
    if not isinstance(weights, Mapping):
        raise TypeError("weights must map simplices to numbers; set an array with with_weights")
    by_order = defaultdict(list)
    for simplex, weight in weights.items():
        vertices = tuple(simplex) if isinstance(simplex, Iterable) else (simplex,)
        if order is None or len(vertices) <= order + 1:
            by_order[order_of(cx, len(vertices))].append((vertices, weight))
    for k, entries in by_order.items():
        rows, values = zip(*entries, strict=True)
        index = locate(cx, rows)[0]
        w = np.ones(cx.sizes[k])
        w[index] = masked_as_nan(values)
        cx = with_weights(cx, k, w)
        if (clash := w[index] != values).any():
            raise ValueError(
                f"the {singular(k, cx)} {rows[clash.argmax()]} has two weights; keep one"
            )
    return cx
