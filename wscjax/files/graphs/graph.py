"""What each reader of graphs finds."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

Attributes = dict[str, Any]
Edges = list[tuple[Any, Any, Attributes]]

_COORDINATES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))


class Graph(NamedTuple):
    nodes: list[str]
    edges: Edges  # As the file orients them.
    directed: bool
    positions: np.ndarray | None  # (len(nodes), 2)


def with_ends(nodes: dict[str, Attributes], edges: Edges) -> dict[str, Attributes]:
    """The nodes, and after them the ends that are not declared."""
    return nodes | {end: {} for edge in edges for end in edge[:2] if end not in nodes}


def named_graph(nodes: dict[Any, Attributes], edges: Edges, directed: bool) -> Graph:
    """The graph of nodes and edges by id. Nodes are named by their labels if these are distinct."""
    names = {node: str(node) for node in nodes}
    for attribute in ("name", "label"):
        labels = {node: str(given.get(attribute, "")) for node, given in nodes.items()}
        names = labels if len(set(labels.values()) - {""}) == len(nodes) else names
    named_edges = [(names[tail], names[head], given) for tail, head, given in edges]
    return Graph(list(names.values()), named_edges, directed, _positions(nodes))


def _positions(nodes: dict[Hashable, Attributes]) -> np.ndarray | None:
    for x, y in _COORDINATES:
        lowered = ({key.lower(): value for key, value in given.items()} for given in nodes.values())
        with suppress(KeyError, ValueError, TypeError):  # Some node has no such pair of numbers.
            points = np.array([(given[x], given[y]) for given in lowered], float)
            return points if np.isfinite(points).all() and np.ptp(points, axis=0).any() else None
    return None
