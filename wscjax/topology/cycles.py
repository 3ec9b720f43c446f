"""A short basis of a graph's cycles, and the complex that fills it. These run on the host."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from typing import Unpack

import numpy as np

from wscjax.topology.boundaries import count
from wscjax.topology.builders import Limits, Weights, builder, clique_complex, weigh
from wscjax.topology.cell_builders import fill
from wscjax.topology.closure import MAX_SIMPLICES, check_count
from wscjax.topology.ears import ear_cycles
from wscjax.topology.labelling import simplices
from wscjax.topology.polygons import Loops
from wscjax.topology.record import ArrayLike, Complex, check_order


@builder
def cycle_complex(
    edges: Iterable[ArrayLike] | Complex,
    *,
    nodes: Iterable[int] | None = None,
    weights: Weights | None = None,
    labels: Sequence[Hashable] | None = None,
    positions: ArrayLike | None = None,
    **limits: Unpack[Limits],
) -> Complex:
    """The graph with a short basis of its cycles filled ([guide](polygons.md#finding-cells)).

    No hole is left, and no cell is a combination of others: every flow is a gradient plus a curl.
    A cycle's length is its number of edges, whatever their weights. The total is near the least
    possible, but may exceed it.

    Args:
        edges: Pairs of vertex ids. Or a `Complex`, which keeps its nodes and edges with their
            weights, labels and positions, and loses its own cells.
        nodes: As in `clique_complex`, like the other arguments. A `Complex` takes only the limits.

    >>> cx = wsc.cycle_complex([(0, 1), (1, 2), (2, 3), (3, 0), (2, 4), (3, 4)])
    >>> [loop.tolist() for loop in wsc.cells(cx)]
    [[0, 1, 2, 3], [2, 3, 4]]
    """
    if isinstance(edges, Complex):
        own = {"nodes": nodes, "weights": weights, "labels": labels, "positions": positions}
        for name in (name for name, value in own.items() if value is not None):
            raise ValueError(
                f"a Complex has its own {name}; leave `{name}` out, or pass the edges as pairs"
            )
        graph = edges
    else:
        graph = clique_complex(edges, 1, nodes=nodes, labels=labels, positions=positions, **limits)
    cx = fill(graph, cycle_basis(graph, **limits), **limits)
    return cx if weights is None else weigh(cx, weights, None)


def cycle_basis(graph: Complex, **limits: Unpack[Limits]) -> Loops:
    """Simple loops of vertex ids that are a basis of the cycles. The graph's cells play no part."""
    check_order(graph, 0)
    ids = simplices(graph, 0)[:, 0]
    check_count(len(ids) + count(graph, 1), limits.get("max_simplices", MAX_SIMPLICES), "the graph")
    cycles = ear_cycles(graph) if graph.order else []
    nodes = np.fromiter(chain.from_iterable(cycles), int)
    return Loops(ids[nodes], np.array([len(cycle) for cycle in cycles], int))
