"""Complexes of polygons. These run on the host."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Unpack

import jax
import numpy as np

from wscjax.topology.boundaries import count, host_sides, sides_matrix
from wscjax.topology.builders import (
    Limits,
    Weights,
    assemble,
    builder,
    edge_rows,
    from_simplices,
    lone_nodes,
    weigh,
)
from wscjax.topology.closure import MAX_SIMPLICES, check_count
from wscjax.topology.labelling import locate, own_loops, simplices, with_weights
from wscjax.topology.polygons import Loops, as_loops, canonical, name
from wscjax.topology.record import ArrayLike, Complex, Sides, check_order
from wscjax.topology.reduction import MAX_CORE


@builder
def from_cells(
    loops: Iterable[ArrayLike],
    weights: Weights | None = None,
    *,
    edges: Iterable[ArrayLike] | None = None,
    nodes: Iterable[int] | None = None,
    labels: Sequence[Hashable] | None = None,
    positions: ArrayLike | None = None,
    **limits: Unpack[Limits],
) -> Complex:
    """The complex of these polygons, with their sides and corners. See [Polygons](polygons.md).

    `cells` lists them in signal order, and `align` converts a signal from your own order. If all
    are triangles, this is the complex of `from_simplices`.

    Args:
        loops: For each polygon, its vertex ids in order around it, each once.
        weights: Maps a node, an edge or a loop to its positive weight. The others weigh 1.
        edges: Further pairs of vertices, which need be in no polygon.
        nodes: Further vertices.
        labels: As in `from_simplices`, like `positions` and the limits.

    >>> wsc.from_cells([(0, 1, 2, 3), (2, 3, 4)], edges=[(4, 5)])
    Complex(6 nodes, 7 edges, 2 polygons)
    """
    given = as_loops(loops)
    parts = [np.c_[given.vertices, given.stepped(1)], *lone_nodes(nodes)]
    parts += [] if edges is None else [edge_rows(edges)]
    graph = from_simplices(parts, labels=labels, positions=positions, **limits)
    cx = fill(graph, given, **limits)
    return cx if weights is None else weigh(cx, weights, None)


def fill(graph: Complex, given: Loops, **limits: Unpack[Limits]) -> Complex:
    """The nodes and edges of `graph`, with their weights, and these loops as its only cells."""
    check_order(graph, 0)
    ids = simplices(graph, 0)[:, 0]
    faces = [np.asarray(table)[: count(graph, k)] for k, table in enumerate(graph.faces[:2])]
    total = sum(map(len, faces)) + len(given.lengths)
    check_count(total, limits.get("max_simplices", MAX_SIMPLICES), "the complex")

    sides = None
    if len(given.lengths):
        loops = _in_signal_order(given, ids)
        edge, sign = locate(graph, np.c_[loops.vertices, loops.stepped(1)])
        if loops.lengths.max() == 3:
            faces.append(edge.reshape(-1, 3)[:, [1, 2, 0]].astype(np.int32))
        else:
            faces.append(np.zeros((len(loops.lengths), 0), np.int32))
            sides = Sides._make(a.astype(np.int32) for a in (edge, loops.owner, sign))
    positions = None if graph.positions is None else np.asarray(graph.positions)[: len(ids)]
    cx = assemble(ids, faces, graph.labels, positions, limits.get("max_core", MAX_CORE), sides)
    kept = [np.asarray(w)[:n] for w, n in zip(graph.weights[:2], cx.sizes, strict=False)]
    kept += [np.ones(n, kept[0].dtype) for n in cx.sizes[2:]]
    with jax.ensure_compile_time_eval():
        return dataclasses.replace(cx, weights=jax.device_put(tuple(kept)))


def with_cells_of(graph: Complex, cx: Complex, kept_edges: np.ndarray) -> Complex:
    """`graph`, made of the kept edges of `cx`, with the weighted cells that those bound."""
    missing = abs(sides_matrix(host_sides(cx), len(kept_edges))) @ ~kept_edges
    kept = np.flatnonzero(missing == 0)
    part = fill(graph, own_loops(cx).take(kept))
    return with_weights(part, 2, np.asarray(cx.weights[2])[kept]) if len(kept) else part


def _in_signal_order(given: Loops, ids: np.ndarray) -> Loops:
    loops = canonical(given)[0]
    keys = loops._replace(vertices=np.searchsorted(ids, loops.vertices)).as_bytes()
    order = sorted(range(len(keys)), key=keys.__getitem__)
    for first, second in pairwise(order):
        if keys[first] == keys[second]:
            raise ValueError(
                f"{name(given, second)} is the same polygon as {name(given, first)[:-1]}; keep one"
            )
    return loops.take(np.array(order))
