"""Signals from the attributes of other libraries' objects."""

import dataclasses
import sys
from itertools import chain
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.interop import gudhi, networkx, toponetx, xgi
from wscjax.interop.listing import numbers
from wscjax.topology.boundaries import count
from wscjax.topology.labelling import describe, locate, node_labels, simplices
from wscjax.topology.record import Complex, check_order, plural

READERS = {"networkx": networkx, "toponetx": toponetx, "xgi": xgi, "gudhi": gudhi}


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
    listing = READERS[library].read(source)
    corners = range(k + 1, sys.maxsize if listing.has_loops and k == 2 else k + 2)
    cells, values = listing.having(name, corners)
    ids = dict(zip(node_labels(cx), simplices(cx, 0)[:, 0].tolist(), strict=True))
    try:
        vertices = np.fromiter(map(ids.__getitem__, chain(*cells)), np.int64)
    except KeyError as error:
        raise ValueError(
            f"the node {error} is not in {cx}; pass the complex that was made from this object"
        ) from None
    ends = np.cumsum(list(map(len, cells)))
    rows = np.split(vertices, ends[:-1]) if len(corners) > 1 else vertices.reshape(-1, k + 1)
    place, sign = locate(cx, rows)
    signed = np.moveaxis(numbers(values, name), 0, -1) * sign
    found = np.zeros((*signed.shape[:-1], cx.sizes[k]))
    np.add.at(found.T, place, signed.T)
    missing = np.flatnonzero(np.bincount(place, None, count(cx, k)) == 0)
    if default is None and len(missing):
        raise ValueError(
            f"{len(missing)} {plural(k, cx)} have no {name!r}, such as "
            f"{describe(cx, k, missing[0])}; "
            "pass default=0 for no flow, or default=float('nan') for unobserved"
        )
    found[..., missing] = default
    return jnp.asarray(found)
