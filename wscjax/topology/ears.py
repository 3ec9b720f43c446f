"""A cycle basis of any graph, grown an edge at a time.

An edge whose ends are already joined closes a cycle with the shortest path between them. No
earlier cycle holds that edge, so the cycles are independent with no arithmetic at all.
"""

import numpy as np

from wscjax.topology.boundaries import count
from wscjax.topology.labelling import node_rows
from wscjax.topology.record import Complex, pivots

MAX_STEPS = 400_000_000
"""The neighbours that all searches together may look at, which takes a minute or two."""
LEVEL_STEPS = 20
"""What starting a level of a search costs, in those steps."""

Neighbours = list[set[int]]


def ear_cycles(graph: Complex) -> list[list[int]]:
    """A basis of simple cycles, as lists of positions in a node signal."""
    neighbours: Neighbours = [set() for _ in range(count(graph, 0))]
    cycles = []
    steps = 0
    for old, new in _in_growing_order(graph).tolist():
        if neighbours[new]:  # A node's first edge joins it to the graph, and closes nothing.
            path, cost = _shortest_path(neighbours, old, new)
            cycles.append(path)
            steps += cost
        if steps > MAX_STEPS:
            raise ValueError(
                f"a graph of {count(graph, 1):,} edges is too large for a short cycle basis: the "
                f"search stopped after {len(cycles):,} cycles; take a part of the graph, or fill "
                "its triangles with clique_complex"
            )
        neighbours[old].add(new)
        neighbours[new].add(old)
    return cycles


def _in_growing_order(graph: Complex) -> np.ndarray:
    """Edges as (old node, new node), with the nodes in the order of the complex's own forest.

    That forest grows breadth first from the busiest node of each component. As the cycles are
    triangular with respect to it, their rank is later found with no elimination.
    """
    forest = pivots(graph, 1)
    reached = np.asarray(forest.rows)[: int(forest.rank)]
    roots = np.delete(np.arange(count(graph, 0)), reached)
    order = np.r_[roots, reached]
    turns = np.sort(np.argsort(order)[node_rows(graph, 1)], axis=1)
    return order[turns[np.lexsort(turns.T)]]


def _shortest_path(neighbours: Neighbours, start: int, end: int) -> tuple[list[int], int]:
    """A search from both ends, which goes on from the one with less to look at; and its steps."""
    levels = ([set(), {start}], [set(), {end}])
    volumes = [len(neighbours[start]), len(neighbours[end])]
    steps = 0
    while not (met := levels[0][-1] & levels[1][-1]):
        side = int(volumes[1] < volumes[0])
        before, last = levels[side][-2:]
        reached = set().union(*(neighbours[node] for node in last)) - last - before
        levels[side].append(reached)
        steps += volumes[side] + LEVEL_STEPS
        volumes[side] = sum(len(neighbours[node]) for node in reached)
    middle = min(met)
    to_start, to_end = (_way_back(neighbours, side, middle) for side in levels)
    return [*reversed(to_start), middle, *to_end], steps


def _way_back(neighbours: Neighbours, levels: list[set[int]], node: int) -> list[int]:
    """The nodes after `node`, which is in the last level, on a way to the first."""
    way = []
    for level in reversed(levels[1:-1]):
        node = min(neighbours[node] & level)
        way.append(node)
    return way
