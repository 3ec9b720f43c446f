"""NetworkX graphs."""

import warnings
from collections.abc import Hashable
from contextlib import suppress
from itertools import chain, combinations, islice
from typing import Any, Unpack

from wscjax.core.optional import require
from wscjax.interop.listing import MARK, Listing, Signals, check_type, is_weighted
from wscjax.topology.boundaries import count
from wscjax.topology.builders import Limits
from wscjax.topology.closure import cliques
from wscjax.topology.labelling import node_rows
from wscjax.topology.record import Complex, refuse_polygons

FILLED = "wscjax_simplices"
"""The graph attribute that lists the simplices above the edges, with their attributes."""
NUMBER, CORNERS = "wscjax_node", "wscjax_nodes"
"""Attributes of a node and of a listed simplex: its number, and the numbers of its nodes.

Renaming nodes keeps their attributes, but leaves the names in the graph's list as they were."""


def from_networkx(
    graph: Any,
    order: int | None = None,
    *,
    weight: str | None = "auto",
    position: str | None = "pos",
    **limits: Unpack[Limits],
) -> Complex:
    """The clique complex of a NetworkX graph of any class. `extract_signal` reads its flows.

    Integer nodes are the vertex ids; other nodes become `labels`, in the graph's order. Parallel
    and opposite edges become one edge, and self-loops are left out with a warning.

    Args:
        graph: The graph. One made by `to_networkx` brings its own triangles instead of cliques,
            also after its nodes are renamed. Those that have lost a node or an edge, as in a
            subgraph, are left out with a warning.
        order: The highest order to keep. Cliques go up to 2 by default.
        weight: The attribute that holds weights, or `None` for unit weights. A simplex without
            it weighs 1. "auto" restores the weights of an exported complex, and refuses to guess
            what any other attribute called "weight" means.
        position: The node attribute that holds coordinates, or `None`.
        limits: Those of `from_simplices`.

    >>> import networkx as nx
    >>> wsc.from_networkx(nx.complete_graph("abcd"))
    Complex(4 nodes, 6 edges, 4 triangles)
    """
    listing = read(graph)
    if loops := require("networkx").number_of_selfloops(graph):
        warnings.warn(f"left out {loops} self-loops, as they are not simplices", stacklevel=2)
    if FILLED not in graph.graph:
        listing, order = listing._replace(has_cliques=True), 2 if order is None else order
    return listing.to_complex(order, weight, position, **limits)


def to_networkx(cx: Complex, signals: Signals | None = None, k: int = 1) -> Any:
    """The nodes and edges as a `Graph`, or as a `DiGraph` if `signals` are flows.

    Weights, unless all are 1, go to the attribute "weight", and positions to "pos". `signals` maps
    attribute names to signals of order `k`. Triangles and above are listed in `graph.graph`,
    unless they are just the 3-cliques with unit weights.

    >>> graph = wsc.to_networkx(wsc.from_simplices([(0, 1)], labels="ab"), {"flow": [-2.0]})
    >>> list(graph.edges(data=True))
    [('a', 'b', {'flow': -2.0})]
    """
    refuse_polygons(cx, "to_networkx")
    nx = require("networkx")
    is_listed = count(cx, 3) or is_weighted(cx, 2) or (k > 1 and signals) or _has_empty_cliques(cx)
    listing = Listing.of(cx, signals, k, cx.order if is_listed else 1)
    for name in {NUMBER, CORNERS} & set(signals or ()):
        raise ValueError(f"the attribute {name!r} holds the graph's triangles; rename that signal")
    graph = nx.DiGraph() if signals and k == 1 else nx.Graph()
    graph.add_nodes_from(listing.nodes.items())
    entries = zip(listing.cells, listing.data, strict=True)
    graph.add_edges_from((u, v, data) for (u, v), data in islice(entries, count(cx, 1)))
    if is_listed:
        place = {node: i for i, node in enumerate(graph)}
        graph.graph[FILLED] = [(c, {**d, CORNERS: tuple(map(place.get, c))}) for c, d in entries]
        nx.set_node_attributes(graph, place if count(cx, 2) else {}, NUMBER)
    if listing.marked:
        graph.graph[MARK] = listing.marked
    return graph


def read(graph: Any) -> Listing:
    """The listing of a graph, without its self-loops."""
    check_type(graph, require("networkx").Graph)
    listing = Listing(dict(graph.nodes(data=True)), [], [], graph.graph.get(MARK))
    edges = (((u, v), data) for u, v, data in graph.edges(data=True) if u != v)
    for cell, data in chain(edges, _listed(graph)):
        listing.cells.append(cell)
        listing.data.append(data)
    return listing


def _has_empty_cliques(cx: Complex) -> bool:
    """Listing the 3-cliques stops at a limit, so it takes no longer than the triangles do."""
    with suppress(ValueError):
        if cx.order:
            cliques(node_rows(cx, 1), count(cx, 0), 2, sum(count(cx, k) for k in range(3)))
        return False
    return True


def _listed(graph: Any) -> list[tuple[tuple, dict]]:
    """The listed simplices that the graph still holds, under the present names of their nodes."""
    if not (listed := graph.graph.get(FILLED)):
        return []
    nodes, cells = _nodes_by_number(graph), []
    for names, data in listed:
        numbered = bool(nodes) and CORNERS in data
        # None is never a node, so it has no edges.
        present = tuple(map(nodes.get, data[CORNERS]) if numbered else names)
        if all(graph.has_edge(u, v) or graph.has_edge(v, u) for u, v in combinations(present, 2)):
            cells.append((present, {key: data[key] for key in data if key != CORNERS}))
        elif not numbered:  # Its nodes may have been renamed, and not removed.
            raise ValueError(
                f"the graph lists the simplex {names} but has lost one of its edges; "
                f"delete graph.graph[{FILLED!r}] to fill the cliques instead"
            )
    if lost := len(listed) - len(cells):
        warnings.warn(
            f"left out {lost} of the graph's {len(listed)} listed simplices, as a node or an edge "
            "of each was removed or merged",
            stacklevel=4,
        )
    return cells


def _nodes_by_number(graph: Any) -> dict[int, Hashable]:
    nodes: dict[int, Hashable] = {}
    for node, number in graph.nodes(data=NUMBER):
        if number is not None and nodes.setdefault(number, node) is not node:
            raise ValueError(
                f"the nodes {nodes[number]!r} and {node!r} have the same {NUMBER!r}, as when "
                "exported graphs are joined, so their triangles are unknown; "
                f"delete graph.graph[{FILLED!r}] to fill the cliques instead"
            )
    return nodes
