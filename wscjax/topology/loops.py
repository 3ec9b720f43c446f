"""A short loop around each hole, by de Pina's algorithm for a minimum cycle basis.

A witness is a flow with no circulation around any triangle or any loop found so far. The shortest
loop around which one does circulate is independent of those. Arithmetic is exact, modulo a prime.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice, pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from wscjax.topology.boundaries import coboundary
from wscjax.topology.labelling import node_rows, simplices
from wscjax.topology.polygons import as_loops, canonical
from wscjax.topology.record import Complex, check_order, is_reduced, pivots, plural

PRIME = 2**31 - 1
REACH = 30_000
"""The nodes that the searches for one loop may hold at once. Past it, fewer searches go on."""
EFFORT = 5_000_000
"""Steps, besides a share for each edge, after which loops are closed through a spanning tree."""
TRIES = 50
"""The loops that are tried for a witness before a search, and that each level of one compares."""

Cycle = list[tuple[int, int]]
"""Edges in the order of a walk, each with 1 if it is walked forwards and -1 if backwards."""


def hole_loops(cx: Complex) -> list[np.ndarray]:
    """A loop of vertex ids around each hole, shortest first. There are `betti(cx)[1]` of them.

    A flow whose curl is zero has a gradient part alone if it circulates around none of them. Their
    total number of edges is the least possible, unless the complex is so large that the search is
    cut short. Each starts at its least vertex, towards the lesser of its two neighbours.

    >>> cx = wsc.from_simplices([(0, 1, 2), (2, 3), (3, 4), (4, 1)])
    >>> [loop.tolist() for loop in wsc.hole_loops(cx)]
    [[1, 2, 3, 4]]
    """
    check_order(cx, 0)
    ids = simplices(cx, 0)[:, 0]
    return [ids[loop] for loop in node_loops(cx)]


def node_loops(cx: Complex) -> list[np.ndarray]:
    """The same loops, as positions in a node signal."""
    if not cx.order or _has_no_hole(cx):
        return []
    graph = _graph(cx)
    cells = coboundary(cx, 2)
    unsigned = abs(cells.copy())  # `abs` sorts in place, and the sides' order settles ties
    open_edges = _open_edges(unsigned, graph)
    witnesses = _Witnesses(np.flatnonzero(open_edges).tolist())
    limit = EFFORT + 20 * len(open_edges)
    cells = cells[unsigned @ open_edges > 0]
    sides = list(zip(cells.indices.tolist(), cells.data.astype(int).tolist(), strict=True))
    for start, stop in pairwise(cells.indptr.tolist()):
        witnesses.close(sides[start:stop])
        if witnesses.effort > limit:
            raise ValueError(
                f"the {plural(2, cx)} of {cx} are too entangled to find its holes' loops; "
                "use harmonic_basis, or take a part of the complex"
            )

    cycles, witnesses.effort = [], 0
    for witness in witnesses.smallest_first(graph.depth[graph.ends].sum(1).tolist()):
        if witnesses.effort > limit:  # No other witness is on a witness's own edge.
            cycles.append(_through_tree(graph, witness))
            continue
        cycles.append(_shortest(graph, witnesses, witness))
        witnesses.close(cycles[-1], witness)
    loops = canonical(as_loops(_nodes(graph, cycle) for cycle in cycles))[0]
    return sorted(loops.listed(), key=lambda loop: (len(loop), loop.tolist()))


class _Graph(NamedTuple):
    ends: np.ndarray  # (E, 2)
    around: Callable[[int], dict[int, int]]  # the neighbours of a node, and the edge to each
    depth: np.ndarray  # (N,) in a breadth-first forest
    parent: np.ndarray  # (N,) negative at a root
    parent_edge: np.ndarray  # (N,)


class _Witnesses:
    """Witness `j` starts as the unit flow on edge `j`, and always has 1 there."""

    def __init__(self, edges: list[int]) -> None:
        self.flows = {j: {j: 1} for j in edges}
        self.on_edge = defaultdict(dict, {j: {j: 1} for j in edges})
        self.effort = 0

    def smallest_first(self, depths: list[float]) -> Iterator[int]:
        """Among equals, from the roots outwards, so that the loops found so far lie beside each."""
        queue = sorted((len(flow), depths[j], j) for j, flow in self.flows.items())
        while queue:
            size, depth, j = heapq.heappop(queue)
            if len(self.flows[j]) > size:
                heapq.heappush(queue, (len(self.flows[j]), depth, j))
            else:
                yield j

    def close(self, cycle: Cycle, spent: int | None = None) -> None:
        """Spend one witness to cancel the circulation of all others around a cycle."""
        sums: dict[int, int] = defaultdict(int)
        for edge, sign in cycle:
            for j, value in self.on_edge.get(edge, {}).items():
                sums[j] += sign * value
        if not (sums := {j: total % PRIME for j, total in sums.items() if total % PRIME}):
            return
        spent = min(sums, key=lambda j: len(self.flows[j])) if spent is None else spent
        flow, inverse = self.flows.pop(spent), pow(sums.pop(spent), -1, PRIME)
        self.effort += len(flow) * (len(sums) + 1)
        for edge, value in flow.items():
            here = self.on_edge[edge]
            del here[spent]
            for j, total in sums.items():
                if new := (here.get(j, 0) - total * inverse * value) % PRIME:
                    here[j] = self.flows[j][edge] = new
                else:
                    del here[j], self.flows[j][edge]


def _shortest(graph: _Graph, witnesses: _Witnesses, j: int) -> Cycle:
    """Such a loop passes an edge of the witness, so search from each of those."""
    flow = witnesses.flows[j]
    if cycle := _at_hand(graph, witnesses, flow):
        return cycle
    cycle, exact = _search(graph, witnesses, flow, sorted(set(graph.ends[list(flow), 0].tolist())))
    while not exact:  # A search that starts on the loop finds one that hugs the hole more closely.
        nodes = _nodes(graph, cycle)
        roots = nodes[len(nodes) // 2 :] + nodes[: len(nodes) // 2]
        shorter = _search(graph, witnesses, flow, roots)[0]
        cycle, exact = min(cycle, shorter, key=len), len(shorter) >= len(cycle)
    return cycle


def _at_hand(graph: _Graph, witnesses: _Witnesses, flow: dict[int, int]) -> Cycle:
    """A shortest loop if it is among the first few tried, as in a dense graph; or else none.

    It passes as few other witnesses as may be, since each of those grows when it is closed.
    """
    best: Cycle = []
    fewest = np.inf
    for cycle in islice(_triangles_then_squares(graph, flow), TRIES):
        if best and (fewest == 1 or len(cycle) > len(best)):
            break
        passed = sum(len(witnesses.on_edge.get(edge, ())) for edge, _ in cycle)
        if passed < fewest and sum(sign * flow.get(edge, 0) for edge, sign in cycle) % PRIME:
            best, fewest = cycle, passed
    return best


def _triangles_then_squares(graph: _Graph, flow: dict[int, int]) -> Iterator[Cycle]:
    """All that pass an edge of the flow."""
    around = graph.around
    for is_square, edge in product((False, True), flow):
        u, v = sorted(graph.ends[edge].tolist(), key=lambda end: len(around(end)))
        for way in ([v, u, w] for w in around(u) if w != v) if is_square else [[v, u]]:
            near, far = sorted((around(way[-1]), around(v)), key=len)
            for x in filter(far.__contains__, near):
                if x != u:
                    yield [(around(a)[b], 1 if a < b else -1) for a, b in pairwise([*way, x, v])]


def _search(
    graph: _Graph, witnesses: _Witnesses, flow: dict[int, int], roots: list[int]
) -> tuple[Cycle, bool]:
    """Grow trees from the roots in step. Also says whether all of them were grown to the end."""
    trees = [_grow(graph, flow, root) for root in roots]
    while True:
        sizes, cycles = zip(*map(next, trees), strict=True)
        if any(cycles):
            witnesses.effort += sum(sizes)
            return min(filter(None, cycles), key=len), len(trees) == len(roots)
        if sum(sizes) > REACH and len(trees) > 1:
            witnesses.effort += sum(sizes[1::2])
            trees = trees[::2]


def _grow(graph: _Graph, flow: dict[int, int], root: int) -> Iterator[tuple[int, Cycle]]:
    """After each level, the size of the tree, and a cycle if two ways to a node differ in flow."""
    tree = {root: (0, -1, -1)}  # the flow on the way to a node, its parent, and the edge
    level = [root]
    while level:
        following, found = [], []
        for u in level:
            for v, edge in graph.around(u).items():
                total = tree[u][0]
                if edge in flow:
                    total = (total + (flow[edge] if u < v else -flow[edge])) % PRIME
                if v not in tree:
                    tree[v] = total, u, edge
                    following.append(v)
                elif tree[v][0] != total:
                    found.append((u, v, edge))
        cycles = (
            _join(_way_up(tree, u), _way_up(tree, v), (e, 1 if u < v else -1))
            for u, v, e in found[:TRIES]
        )
        yield len(tree), min(cycles, key=len, default=[])
        level = following


def _way_up(tree: dict[int, tuple[int, int, int]], v: int) -> Cycle:
    way = []
    while (parent := tree[v][1]) >= 0:
        way.append((tree[v][2], 1 if v < parent else -1))
        v = parent
    return way


def _join(first: Cycle, second: Cycle, across: tuple[int, int]) -> Cycle:
    """Down the first way, across an edge and up the second, without the stretch that they share."""
    while first and second and first[-1] == second[-1]:
        first.pop()
        second.pop()
    return [*((edge, -sign) for edge, sign in reversed(first)), across, *second]


def _through_tree(graph: _Graph, edge: int) -> Cycle:
    ways: list[Cycle] = [[], []]
    for way, v in zip(ways, graph.ends[edge].tolist(), strict=True):
        while (parent := int(graph.parent[v])) >= 0:
            way.append((int(graph.parent_edge[v]), 1 if v < parent else -1))
            v = parent
    return _join(ways[0], ways[1], (edge, 1))


def _nodes(graph: _Graph, cycle: Cycle) -> list[int]:
    return [int(graph.ends[edge, int(sign < 0)]) for edge, sign in cycle]


def _has_no_hole(cx: Complex) -> bool:
    return is_reduced(cx, 2) and int(cx.counts[1]) == sum(int(pivots(cx, k).rank) for k in (1, 2))


def _graph(cx: Complex) -> _Graph:
    ends, n = node_rows(cx, 1), int(cx.counts[0])
    numbers = np.tile(np.arange(1, len(ends) + 1), 2)
    table = sparse.csr_array((numbers, np.r_[ends, ends[:, ::-1]].T), shape=(n, n))
    roots = np.unique(csgraph.connected_components(table)[1], return_index=True)[1]
    depth, parent, _ = csgraph.dijkstra(
        table, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )
    parent_edge = np.asarray(table[np.arange(n), parent.clip(0)]).ravel() - 1

    @cache
    def around(v: int) -> dict[int, int]:
        row = slice(*table.indptr[v : v + 2].tolist())
        return dict(zip(table.indices[row].tolist(), (table.data[row] - 1).tolist(), strict=True))

    return _Graph(ends, around, depth, parent, parent_edge)


def _open_edges(cells: sparse.csr_array, graph: _Graph) -> np.ndarray:
    """The edges on which a witness can flow, if it is zero on the forest.

    A cell with no flow on its other sides has none on its last, which clears all but thin seams.
    """
    is_open = np.ones(len(graph.ends), bool)
    is_open[graph.parent_edge[graph.parent >= 0]] = False
    cofaces = cells.T.tocsr()
    touched = cells
    while touched.nnz:
        on_open = is_open[touched.indices]
        open_sides = np.add.reduceat(on_open, touched.indptr[:-1], dtype=int)
        is_last = on_open & (open_sides == 1).repeat(np.diff(touched.indptr))
        cleared = np.unique(touched.indices[is_last])
        is_open[cleared] = False
        touched = cells[cofaces[cleared].indices]
    return is_open
