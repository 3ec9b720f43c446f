"""A cycle basis of any graph, grown an edge at a time.

An edge whose ends are already joined closes a cycle with the shortest path between them. No
earlier cycle holds that edge, so the cycles are independent with no arithmetic at all.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

MAX_STEPS = 400_000_000
"""The neighbours that all searches together may look at, which takes a minute or two."""
LEVEL_STEPS = 20
"""What starting a level of a search costs, in those steps."""

Neighbours = list[set[int]]


def ear_cycles(ends: np.ndarray, nodes: int) -> list[list[int]]:
    """A basis of simple cycles, as lists of nodes, of the graph with the edges `ends`."""
    neighbours: Neighbours = [set() for _ in range(nodes)]
    cycles = []
    steps = 0
    for old, new in _in_growing_order(ends, nodes).tolist():
        if neighbours[new]:  # A node's first edge joins it to the graph, and closes nothing.
            path, cost = _shortest_path(neighbours, old, new)
            cycles.append(path)
            steps += cost
        if steps > MAX_STEPS:
            raise ValueError(
                f"a graph of {len(ends):,} edges is too large for a short cycle basis: the search "
                f"stopped after {len(cycles):,} cycles; take a part of the graph, or fill its "
                "triangles with clique_complex"
            )
        neighbours[old].add(new)
        neighbours[new].add(old)
    return cycles


def _in_growing_order(ends: np.ndarray, nodes: int) -> np.ndarray:
    """Edges as (old node, new node), as each component grows breadth first from its busiest."""
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(nodes, nodes))
    component = csgraph.connected_components(graph, directed=False)[1]
    by_degree = np.argsort(-np.bincount(ends.ravel(), minlength=nodes), kind="stable")
    roots = by_degree[np.unique(component[by_degree], return_index=True)[1]]

    # One search covers all components, from a further node that is joined to their roots.
    links = np.r_[ends, np.c_[np.full_like(roots, nodes), roots]]
    joined = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(nodes + 1, nodes + 1))
    order = csgraph.breadth_first_order(joined, nodes, directed=False)[0]

    turns = np.sort(np.argsort(order)[ends], axis=1)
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
