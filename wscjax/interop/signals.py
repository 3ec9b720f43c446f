"""Signals from the attributes of other libraries' objects."""

import dataclasses
import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.interop import gudhi, networkx, toponetx, xgi
from wscjax.interop.listing import having, numbers, vertex_ids
from wscjax.topology.boundaries import count
from wscjax.topology.labelling import align, describe, locate
from wscjax.topology.record import Complex, check_order, plural

READERS = {
    "networkx": networkx.read,
    "toponetx": toponetx.read,
    "xgi": xgi.read,
    "gudhi": gudhi.read,
}


def extract_signal(
    cx: Complex, source: Any, name: str, k: int = 1, *, default: float | None = None
) -> Array:
    """The attribute `name` of a NetworkX, TopoNetX, XGI or GUDHI object as a signal on `cx`.

    A value counts along its directed edge in NetworkX, and along ascending labels elsewhere,
    or around a polygon as that is listed. Values on one simplex are added with their signs.
    Lists of values become snapshots.

    Args:
        cx: The complex made from `source`, or another with the same labels.
        source: The graph, complex, hypergraph or simplex tree.
        name: The attribute.
        k: The order of the simplices that carry it.
        default: The value of a simplex that has none: 0 for no flow, or NaN for unobserved.
            Without it, such a simplex is an error.

    >>> import networkx as nx
    >>> graph = nx.DiGraph([("a", "b", {"cars": 5}), ("b", "a", {"cars": 2})])
    >>> wsc.extract_signal(wsc.from_networkx(graph), graph, "cars").tolist()
    [3.0]
    """
    check_order(cx, k)
    homes = (kind.__module__.split(".")[0] for kind in type(source).__mro__)
    if (library := next((home for home in homes if home in READERS), None)) is None:
        raise ValueError(f"got a {type(source).__name__}; pass an object of one of {list(READERS)}")
    if library == "networkx" and k == 1 and not source.is_directed():
        raise ValueError(
            "an undirected graph does not keep the direction of its flows; "
            "put them on a DiGraph, each on the edge that it runs along"
        )
    if library == "gudhi":  # a tree holds vertex ids
        cx = dataclasses.replace(cx, labels=None)
    listing = READERS[library](source)
    corners = range(k + 1, sys.maxsize if listing.has_loops and k == 2 else k + 2)
    entries = [entry for entry in listing.entries() if len(entry[0]) in corners]
    cells, values = zip(*having(entries, name), strict=True)
    rows = vertex_ids(cx, cells)
    found = align(cx, rows, np.moveaxis(numbers(list(values), name), 0, -1))
    missing = np.setdiff1d(np.arange(count(cx, k)), locate(cx, rows)[0])
    if default is None and len(missing):
        raise ValueError(
            f"{len(missing)} {plural(k, cx)} have no {name!r}, such as "
            f"{describe(cx, k, missing[0])}; "
            "pass default=0 for no flow, or default=float('nan') for unobserved"
        )
    return (
        found if default is None else found.at[..., missing].set(jnp.asarray(default, found.dtype))
    )
