"""XGI simplicial complexes and hypergraphs."""

from contextlib import suppress
from typing import Any, Unpack

from wscjax.core.optional import require
from wscjax.files.complexes.hif import WEIGHT_MARK
from wscjax.interop.listing import MARK, Listing, Signals, check_type, in_order
from wscjax.topology.builders import Limits
from wscjax.topology.record import Complex, refuse_polygons


def from_xgi(
    source: Any,
    order: int | None = None,
    *,
    weight: str | None = "auto",
    position: str | None = "pos",
    **limits: Unpack[Limits],
) -> Complex:
    """The complex of an XGI `SimplicialComplex`, or the closure of a `Hypergraph`.

    Nodes are sorted, which gives XGI's default orientation. `order` cuts the closure. The other
    arguments are those of `from_networkx`.
    """
    return read(source).to_complex(order, weight, position, **limits)


def to_xgi(cx: Complex, signals: Signals | None = None, k: int = 1) -> Any:
    """An XGI `SimplicialComplex`, with the attributes that `to_networkx` writes.

    Edge ids count the simplices in signal order, from the edges up. XGI orients each simplex by
    ascending labels, and `signals` change sign to match.
    """
    refuse_polygons(cx, "to_xgi")
    out = require("xgi").SimplicialComplex()
    listing = Listing.of(cx, signals, k, cx.order, in_order)
    for node in listing.nodes:
        out.add_node(node)
    out.set_node_attributes(listing.nodes)
    out.add_simplices_from(dict(enumerate(listing.cells)))
    out.set_edge_attributes(dict(enumerate(listing.data)))
    if listing.marked:
        out[MARK] = listing.marked
    return out


def read(source: Any) -> Listing:
    """The listing of a `SimplicialComplex` or `Hypergraph`, without its empty edges."""
    xgi, marked = require("xgi"), None
    check_type(source, xgi.SimplicialComplex, xgi.Hypergraph)
    with suppress(xgi.exception.XGIError):
        marked = source[MARK]
    nodes, edges = source.nodes, source.edges
    if marked is None and len(marks := {nodes[node].get(WEIGHT_MARK) for node in nodes}) == 1:
        (marked,) = marks  # it was read from a file of `write_hif`
    cells = {i: in_order(names) for i, names in edges.members(dtype=dict).items() if names}
    data = [edges[i] for i in cells]
    return Listing({v: nodes[v] for v in in_order(nodes)}, list(cells.values()), data, marked)
