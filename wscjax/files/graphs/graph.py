"""What each reader of graphs finds."""

from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

Attributes = dict[str, Any]

_COORDINATES = (("x", "y"), ("lon", "lat"), ("longitude", "latitude"))


class Graph(NamedTuple):
    nodes: list[str]
    edges: list[tuple[str, str, Attributes]]  # As the file orients them.
    directed: bool
    positions: np.ndarray | None  # (len(nodes), 2)


def named_graph(
    nodes: dict[Any, Attributes], edges: list[tuple[Any, Any, Attributes]], directed: bool
) -> Graph:
    """The graph of nodes and edges by id. Nodes are named by their labels if these are distinct."""
    names = _names(nodes)
    named_edges = [(names[tail], names[head], given) for tail, head, given in edges]
    return Graph(list(names.values()), named_edges, directed, _positions(nodes))


def _names(nodes: dict[Hashable, Attributes]) -> dict[Hashable, str]:
    for attribute in ("label", "name"):
        labels = [str(given[attribute]) for given in nodes.values() if attribute in given]
        if len(set(labels) - {""}) == len(nodes):
            return dict(zip(nodes, labels, strict=True))
    return {node: str(node) for node in nodes}


def _positions(nodes: dict[Hashable, Attributes]) -> np.ndarray | None:
    for x, y in _COORDINATES:
        lowered = ({key.lower(): value for key, value in given.items()} for given in nodes.values())
        with suppress(KeyError, ValueError, TypeError):  # Some node has no such pair of numbers.
            points = np.array([(given[x], given[y]) for given in lowered], float)
            return points if np.isfinite(points).all() and np.ptp(points, axis=0).any() else None
    return None
