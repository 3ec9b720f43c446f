"""TopoNetX simplicial complexes."""

from typing import Any, Unpack

from wscjax.core.optional import require
from wscjax.interop.listing import (
    MARK,
    Listing,
    Signals,
    check_type,
    from_complex,
    in_order,
    to_complex,
)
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
    """The complex of a TopoNetX `SimplicialComplex`, with the same incidence matrices.

    `order` cuts the complex. The other arguments are those of `from_networkx`.
    """
    return to_complex(read(source), order, weight, position, **limits)


def to_toponetx(cx: Complex, signals: Signals | None = None, k: int = 1) -> Any:
    """A TopoNetX `SimplicialComplex`, with the attributes that `to_networkx` writes.

    TopoNetX orients each simplex by ascending labels, and `signals` change sign to match.
    """
    out, listing = require("toponetx").SimplicialComplex(), from_complex(cx, signals, k, in_order)
    if len({isinstance(node, str) for node in listing.nodes}) > 1:
        raise ValueError("TopoNetX cannot sort text among other labels; use labels of one type")
    for names, data in listing.entries():
        out.add_simplex(names)
        out[names].update(data)
    if listing.marked:
        out.complex[MARK] = listing.marked
    return out


def read(source: Any) -> Listing:
    """The listing of a `SimplicialComplex`."""
    check_type(source, require("toponetx").SimplicialComplex)
    cells = [in_order(simplex) for simplex in source.simplices]
    nodes = {v: source[(v,)] for v in in_order(cell[0] for cell in cells if len(cell) == 1)}
    above = [(cell, source[cell]) for cell in cells if len(cell) > 1]
    return Listing(nodes, above, source.complex.get(MARK))
