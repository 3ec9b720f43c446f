"""TopoNetX simplicial complexes and cell complexes."""

from typing import Any, Unpack

from wscjax.core.optional import require
from wscjax.interop.listing import MARK, Listing, Signals, check_type, in_order
from wscjax.topology.builders import Limits
from wscjax.topology.record import Complex


def from_toponetx(
    source: Any,
    order: int | None = None,
    *,
    weight: str | None = "auto",
    position: str | None = "pos",
    **limits: Unpack[Limits],
) -> Complex:
    """The complex of a TopoNetX `SimplicialComplex`, with the same incidence matrices; or of a
    `CellComplex`, whose polygons are put in signal order.

    `order` cuts the complex. The other arguments are those of `from_networkx`.
    """
    listing = read(source)
    if listing.has_loops and (order is None or order > 1):
        for cell in source.cells:
            if len(cell) < 3:
                raise ValueError(
                    f"the cell {tuple(cell)} has two vertices, and a polygon needs three; remove "
                    "it, add it as an edge, or pass order=1 for the graph alone"
                )
    return listing.to_complex(order, weight, position, **limits)


def to_toponetx(cx: Complex, signals: Signals | None = None, k: int = 1) -> Any:
    """A TopoNetX `SimplicialComplex`, or a `CellComplex` if there are polygons.

    It has the attributes that `to_networkx` writes. TopoNetX orients each simplex by ascending
    labels, and `signals` change sign to match. Polygons keep their orientation.
    """
    listing = Listing.of(cx, signals, k, cx.order, in_order)
    if len({isinstance(node, str) for node in listing.nodes}) > 1:
        raise ValueError("TopoNetX cannot sort text among other labels; use labels of one type")
    out = _cell_complex(listing) if listing.has_loops else require("toponetx").SimplicialComplex()
    for names, data in () if listing.has_loops else listing.entries():
        out.add_simplex(names)
        out[names].update(data)
    if listing.marked:
        out.complex[MARK] = listing.marked
    return out


def read(source: Any) -> Listing:
    """The listing of a `SimplicialComplex` or a `CellComplex`."""
    toponetx = require("toponetx")
    check_type(source, toponetx.SimplicialComplex, toponetx.CellComplex)
    if isinstance(source, toponetx.CellComplex):
        nodes = {v: source.nodes[v] for v in in_order(source.nodes)}
        loops = [cell for cell in source.cells if len(cell) > 2]
        cells = [*map(in_order, source.edges), *map(tuple, loops)]
        # TopoNetX has no public way to list a cell's attributes.
        data = [*source.edges.values(), *(cell._attributes for cell in loops)]
        return Listing(nodes, cells, data, source.complex.get(MARK), has_loops=True)
    cells = [in_order(simplex) for simplex in source.simplices]
    nodes = {v: source[(v,)] for v in in_order(cell[0] for cell in cells if len(cell) == 1)}
    cells = [cell for cell in cells if len(cell) > 1]
    return Listing(nodes, cells, [source[cell] for cell in cells], source.complex.get(MARK))


def _cell_complex(listing: Listing) -> Any:
    """Attributes are set apart from `add_cell` and its like, whose keywords would take some."""
    toponetx = require("toponetx")
    out = toponetx.CellComplex()
    for names, data in listing.entries():
        if len(names) == 1:
            out.add_node(*names)
            out.nodes[names[0]].update(data)
        elif len(names) == 2:
            out.add_edge(*names)
            out.edges[names].update(data)
        else:
            cell = toponetx.Cell(names)
            cell.update(data)
            out.add_cell(cell)
    return out
