"""Spanning trees, and sums around all of their fundamental cycles at once.

Each edge outside a tree, a chord, closes one cycle with the tree's path between its ends. A sum
around it is a difference of sums from the root, so no cycle need be listed to be scored.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wscjax.cell_inference.graph import Graph


class Tree(NamedTuple):
    """A spanning forest, hung from one further node, the top."""

    ancestors: list[np.ndarray]  # (N + 1,) each; entry j is 2^j steps up, or the top
    edge: np.ndarray  # (N + 1,) from the parent to each node
    sign: np.ndarray  # (N + 1,) 1 if that edge points down, -1 if up, and 0 if there is none
    chords: np.ndarray  # (C,)
    tail: np.ndarray  # (C,) of each chord
    head: np.ndarray  # (C,)
    fork: np.ndarray  # (C,) where the ways up from those two meet


def strongest_tree(graph: Graph, strength: np.ndarray) -> Tree:
    """The spanning forest with the greatest total strength."""
    top = graph.nodes
    cost = np.concatenate(
        [1 + (strength.max() - strength) / (np.ptp(strength) or 1), np.ones(len(graph.roots))]
    )
    columns = np.concatenate([graph.head, graph.roots]).astype(np.int32)
    starts = np.append(np.searchsorted(graph.tail, np.arange(top + 1)), len(cost)).astype(np.int32)
    links = sparse.csr_array((cost, columns, starts), shape=(top + 1, top + 1))
    spanning = csgraph.minimum_spanning_tree(links, overwrite=True)
    parent = csgraph.breadth_first_order(spanning, top, directed=False)[1].astype(int)
    parent[top] = top

    points_down = parent[graph.head] == graph.tail
    points_up = parent[graph.tail] == graph.head
    edge = np.zeros(top + 1, int)
    sign = np.zeros(top + 1)
    edge[graph.head[points_down]] = np.flatnonzero(points_down)
    edge[graph.tail[points_up]] = np.flatnonzero(points_up)
    sign[graph.head[points_down]] = 1
    sign[graph.tail[points_up]] = -1

    ancestors = [parent]
    while (higher := ancestors[-1][ancestors[-1]]).min() < top:
        ancestors.append(higher)
    chords = np.flatnonzero(~(points_down | points_up))
    tail = graph.tail[chords]
    head = graph.head[chords]
    return Tree(ancestors, edge, sign, chords, tail, head, _forks(ancestors, tail, head))


def circulations(tree: Tree, values: np.ndarray) -> np.ndarray:
    """`c' values` for each fundamental cycle `c`, from values `(E, n)`. It runs along its chord."""
    potential = _from_top(tree.ancestors, tree.sign[:, None] * values.take(tree.edge, axis=0))
    return values[tree.chords] + potential[tree.tail] - potential[tree.head]


def totals(tree: Tree, values: np.ndarray) -> np.ndarray:
    """`|c|' values` likewise."""
    depth = _from_top(tree.ancestors, abs(tree.sign)[:, None] * values.take(tree.edge, axis=0))
    return values[tree.chords] + depth[tree.tail] + depth[tree.head] - 2 * depth[tree.fork]


def fundamental_cycle(tree: Tree, i: int, edges: int) -> np.ndarray:
    """The boundary that chord `i` closes."""
    cell = np.zeros(edges)
    cell[tree.chords[i]] = 1
    parent = tree.ancestors[0]
    for node, direction in ((tree.tail[i], 1), (tree.head[i], -1)):
        way = []
        while node != tree.fork[i]:
            way.append(node)
            node = parent[node]
        cell[tree.edge[way]] = direction * tree.sign[way]
    return cell


def _from_top(ancestors: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """Sums over each node and all above it. Each round doubles the stretch that a sum covers."""
    for above in ancestors:
        values += values.take(above, axis=0)
    return values


def _forks(ancestors: list[np.ndarray], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Lowest common ancestors: climb to one depth, then together while the nodes differ."""
    is_below_top = np.arange(len(ancestors[0])) < len(ancestors[0]) - 1
    depth = _from_top(ancestors, is_below_top.astype(int))
    gap = depth[first] - depth[second]
    low = np.where(gap > 0, first, second)
    high = np.where(gap > 0, second, first)
    for j, above in enumerate(ancestors):
        low = np.where(abs(gap) >> j & 1, above[low], low)
    for above in reversed(ancestors):
        differ = above[low] != above[high]
        low = np.where(differ, above[low], low)
        high = np.where(differ, above[high], high)
    return np.where(low == high, low, ancestors[0][low])
