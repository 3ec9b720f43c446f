"""The graph, and its cycles as boundaries: vectors with 1 or -1 on each side."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wscjax.topology.polygons import Loops


class Graph(NamedTuple):
    """Edges in sorted order, each from its lesser node to its greater."""

    tail: np.ndarray  # (E,)
    head: np.ndarray  # (E,)
    nodes: int
    roots: np.ndarray  # a node of each component

    @property
    def cycle_rank(self) -> int:
        return len(self.tail) - self.nodes + len(self.roots)


def graph_of(ends: np.ndarray, nodes: int) -> Graph:
    tail, head = np.ascontiguousarray(ends.T, int)
    adjacency = sparse.csr_array((np.ones(len(ends)), (tail, head)), shape=(nodes, nodes))
    component = csgraph.connected_components(adjacency, directed=False)[1]
    return Graph(tail, head, nodes, roots=np.unique(component, return_index=True)[1])


def boundaries(graph: Graph, cycles: Sequence[Sequence[int]]) -> sparse.csr_array:
    """A row for each loop of nodes."""
    lengths = np.array([len(cycle) for cycle in cycles], int)
    loops = Loops(np.fromiter(chain.from_iterable(cycles), int), lengths)
    start = loops.vertices
    end = loops.stepped(1)
    keys = np.minimum(start, end) * graph.nodes + np.maximum(start, end)
    edge = np.searchsorted(graph.tail * graph.nodes + graph.head, keys)
    sign = np.where(start < end, 1.0, -1.0)
    return sparse.csr_array((sign, (loops.owner, edge)), shape=(len(cycles), len(graph.tail)))


def loop_of(graph: Graph, cell: np.ndarray) -> list[int] | None:
    """The nodes around a sum of boundaries, or `None` unless it is one simple cycle."""
    sides = np.flatnonzero(cell)
    if not len(sides) or abs(cell[sides]).max() > 1:
        return None
    forwards = cell[sides] > 0
    start = np.where(forwards, graph.tail[sides], graph.head[sides]).tolist()
    end = np.where(forwards, graph.head[sides], graph.tail[sides]).tolist()
    following = dict(zip(start, end, strict=True))
    if len(following) < len(sides):
        return None
    loop = [start[0]]
    while following[loop[-1]] != loop[0]:
        loop.append(following[loop[-1]])
    return loop if len(loop) == len(sides) else None
