"""What the graph alone settles: biconnected blocks, edges in series, and patches."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wscjax.topology.components import parts

ONE_PATCH = 2500
"""Up to this many edges, the Gauss-Newton matrix is held whole."""
PATCH = 400
"""The most edges in a patch of a large mesh, where those in series count as one."""


class Network(NamedTuple):
    """The edges that lie on a loop. Each block has its own copy of the nodes that it shares."""

    edges: np.ndarray  # (E,) their indices among all edges
    block: np.ndarray  # (E,) from 0
    ends: np.ndarray  # (E, 2) among those copies
    gradient: sparse.csr_array  # (E, N) B1', without one grounded node of each block
    patches: list[np.ndarray]  # a partition of the edges into neighbourhoods

    @property
    def loops(self) -> int:
        """The number of independent loops."""
        return len(self.edges) - self.gradient.shape[1]

    def block_mean(self, values: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """For each edge, the mean over the marked edges of its block, or all if it has none."""
        block = self.block
        counted = among | (np.bincount(block, np.broadcast_to(among, block.shape)) == 0)[block]
        share = counted / np.bincount(block, counted)[block]
        return (sparse.csc_array((share, block, np.arange(len(block) + 1))) @ values)[block]


def adjacency(ends: np.ndarray, nodes: int) -> sparse.csr_array:
    one_way = sparse.coo_array((np.ones(len(ends)), ends.T.astype(np.int32)), (nodes, nodes))
    return (one_way + one_way.T).tocsr()


def blocks(ends: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's biconnected block, or -1 for a bridge, and a random circulation.

    Edges are in series if every loop through one passes through the other, so that any circulation
    has the same size on both. It is zero on bridges. Blocks are by Hopcroft and Tarjan's rule.
    """
    tail, head = ends.T
    # One more node joins the components, so that one search reaches them all.
    roots = np.unique(parts(ends, nodes), return_index=True)[1]
    joined = np.vstack([ends, np.column_stack([roots, np.full_like(roots, nodes)])])
    order, parent = csgraph.depth_first_order(adjacency(joined, nodes + 1), nodes)
    visit = np.argsort(order)
    later = np.where(visit[tail] > visit[head], tail, head)
    earlier = tail + head - later
    to_parent = np.flatnonzero(parent[later] == earlier)
    first = np.unique(later[to_parent], return_index=True)[1]  # of parallel lines
    in_tree = np.isin(np.arange(len(ends)), to_parent[first])

    circulation = np.random.default_rng(0).integers(1, 2**46, len(ends)) * ~in_tree
    surplus = np.zeros(nodes + 1, np.int64)  # what the other edges bring to a node's subtree
    np.add.at(surplus, head, circulation)
    np.subtract.at(surplus, tail, circulation)
    low = visit.copy()  # the earliest visit that an edge from the subtree leads to
    np.minimum.at(low, later, visit[earlier])
    for node in order[:0:-1]:
        surplus[parent[node]] += surplus[node]
        low[parent[node]] = min(low[parent[node]], low[node])
    circulation[in_tree] = np.where(later == tail, surplus[later], -surplus[later])[in_tree]

    first_node = np.arange(nodes + 1)  # names the block of the edge from a node to its parent
    for node in order[1:]:
        if low[node] < visit[parent[node]]:
            first_node[node] = first_node[parent[node]]
    on_loop = circulation != 0
    block = np.full(len(ends), -1)
    block[on_loop] = np.unique(first_node[later[on_loop]], return_inverse=True)[1]
    return block, circulation


def loops_of(ends: np.ndarray, nodes: int, usable: np.ndarray) -> Network:
    """The network of those `usable` edges that lie on a loop of such edges."""
    block, circulation = blocks(ends[usable], nodes)
    on_loop = block >= 0
    edges = np.flatnonzero(usable)[on_loop]
    block = block[on_loop]

    copies, new_ends = np.unique(block[:, None] * nodes + ends[edges], return_inverse=True)
    new_ends = new_ends.reshape(-1, 2)
    signs = np.tile([-1.0, 1.0], len(edges))
    starts = 2 * np.arange(len(edges) + 1)
    gradient = sparse.csr_array((signs, new_ends.ravel(), starts), (len(edges), len(copies)))
    is_ground = np.diff(copies // nodes, prepend=-1) > 0
    grounded = gradient[:, np.flatnonzero(~is_ground)]
    return Network(edges, block, new_ends, grounded, _patches(new_ends, circulation[on_loop]))


def _patches(ends: np.ndarray, series: np.ndarray) -> list[np.ndarray]:
    """Edges in series are the most strongly coupled, so they join the patch of their first."""
    if len(ends) <= ONE_PATCH:
        return [np.arange(len(ends))]
    _, first, which = np.unique(np.abs(series), return_index=True, return_inverse=True)
    size = PATCH if len(ends) > 2 * ends.max() else 2 * PATCH  # few edges make long loops
    return [np.flatnonzero(np.isin(first[which], patch)) for patch in _bisect(ends, first, size)]


def _bisect(ends: np.ndarray, edges: np.ndarray, size: int) -> list[np.ndarray]:
    """Halve the edges along a breadth-first order, until each part is a patch."""
    if len(edges) <= size:
        return [edges]
    nodes, local = np.unique(ends[edges], return_inverse=True)
    local = local.reshape(-1, 2)
    order = csgraph.reverse_cuthill_mckee(adjacency(local, len(nodes)), symmetric_mode=True)
    place = np.argsort(order)[local].min(axis=1)
    halves = np.array_split(edges[np.argsort(place, kind="stable")], 2)
    return [patch for half in halves for patch in _bisect(ends, half, size)]


def loop_counts(network: Network, observed: np.ndarray) -> np.ndarray:
    """How many independent loops each snapshot's observed edges close: `E - N + components`."""
    nodes = network.ends.max() + 1
    patterns, which = np.unique(observed, axis=0, return_inverse=True)
    counts = [parts(network.ends[seen], nodes).max() + 1 for seen in patterns]
    return (patterns.sum(axis=1) - nodes + counts)[which.ravel()]
