"""Short cycles, which a spanning tree of strong flows seldom closes."""

from collections.abc import Iterator

import numpy as np

from wscjax.cell_inference.graph import Graph

MAX_STEPS = 2_000_000
"""The neighbours that the searches may look at."""
MAX_SIDES = 300_000
"""The total length of the cycles that they may give, as each is scored at every step."""


def horton_cycles(graph: Graph, strength: np.ndarray, max_length: int) -> list[list[int]]:
    """Loops of at most `max_length` sides: an edge, with shortest paths from its ends to one root.

    They include all triangles, and span all cycles of that length. Roots are taken by the
    `strength` of their edges, so a search that reaches its limits has been where the flows are.
    """
    ends = np.c_[graph.tail, graph.head]
    neighbours: list[set[int]] = [set() for _ in range(graph.nodes)]
    for tail, head in ends.tolist():
        neighbours[tail].add(head)
        neighbours[head].add(tail)
    node_strength = np.bincount(ends.ravel(), strength.repeat(2), graph.nodes)

    cycles = []
    steps = sides = 0
    for root in np.argsort(-node_strength, kind="stable").tolist():
        for cycle in _through(neighbours, root, max_length):
            steps += 1
            if cycle:
                cycles.append(cycle)
                sides += len(cycle)
            if steps > MAX_STEPS or sides > MAX_SIDES:
                return cycles
        for node in neighbours[root]:  # Later cycles need not pass this root.
            neighbours[node].remove(root)
    return cycles


def _through(neighbours: list[set[int]], root: int, max_length: int) -> Iterator[list[int]]:
    """For each step of a breadth-first search, the cycle through `root` that it closes, or []."""
    ways = {node: [node] for node in sorted(neighbours[root])}  # from the root, which is left out
    queue = list(ways)
    finished = {root}
    for node in queue:
        way = ways[node]
        if 2 * len(way) + 1 > max_length:
            return
        finished.add(node)
        for other in sorted(neighbours[node]):
            if other not in finished and other not in ways:
                ways[other] = [*way, other]
                queue.append(other)
            closes = other not in finished and ways[other][0] != way[0]
            fits = closes and len(way) + len(ways[other]) + 1 <= max_length
            yield [root, *way, *reversed(ways[other])] if fits else []
