"""The form that every converter goes through: named simplices with attributes."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from wscjax.solvers.sparse import weights
from wscjax.topology.boundaries import count
from wscjax.topology.builders import Limits, as_points, from_simplices, weigh
from wscjax.topology.cell_builders import fill
from wscjax.topology.labelling import locate, node_cells, node_labels, simplices
from wscjax.topology.polygons import as_loops
from wscjax.topology.record import ArrayLike, Complex, check_order, has_polygons, raw_signal

MARK = "wscjax_weight"
"""An exported object names under this key the attribute that holds its weights."""

Entry = tuple[tuple[Hashable, ...], Mapping[str, Any]]
Signals = Mapping[str, ArrayLike]


class Listing(NamedTuple):
    """The contents of another library's object."""

    nodes: Mapping[Hashable, Mapping[str, Any]]  # their attributes, in the order to number them
    cells: list[Entry]  # the other simplices, oriented as the library has them
    marked: str | None = None  # the attribute that is known to hold weights
    has_loops: bool = False  # whether cells of three vertices or more are polygons

    def entries(self) -> list[Entry]:
        """All simplices, nodes first."""
        return [((node,), data) for node, data in self.nodes.items()] + self.cells


def check_type(source: Any, *kinds: type) -> None:
    """Refuse an object of another library or class."""
    if not isinstance(source, kinds):
        wanted = " or ".join(f"{kind.__module__.split('.')[0]}.{kind.__name__}" for kind in kinds)
        raise ValueError(f"got a {type(source).__name__}; convert it to a {wanted}")


def in_order(labels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Labels as TopoNetX and XGI orient a simplex: ascending, with numbers before text."""
    try:
        return tuple(sorted(labels, key=lambda label: (isinstance(label, str), label)))
    except TypeError as error:
        raise ValueError(
            f"this library orients simplices by sorting their labels, but {error}; "
            "use labels of one type"
        ) from None


def to_complex(
    listing: Listing, order: int | None, weight: str | None, position: str | None, **options: Any
) -> Complex:
    """The closure of a listing. Integer nodes are vertex ids, and any others become labels."""
    nodes: Any = listing.nodes
    integers = all(type(v) is int or isinstance(v, np.integer) for v in nodes)
    whole = integers and all(abs(int(v)) < 2**63 for v in nodes)
    options.setdefault("labels", None if whole else list(nodes))
    ids = {node: int(node) if whole else v for v, node in enumerate(nodes)}
    found = _weights(listing, weight, order)
    listed = [[ids[v] for v in names] for names, _ in listing.entries()]
    weights = {tuple(ids[v] for v in names): w for names, w in found.items()}
    if listing.has_loops and (order is None or order > 1):
        graph = from_simplices([cell for cell in listed if len(cell) < 3], **options)
        limits = {name: options[name] for name in options.keys() & Limits.__annotations__}
        loops = as_loops([cell for cell in listed if len(cell) > 2])
        cx = weigh(fill(graph, loops, **limits), weights, None)
    else:
        listed = [cell for cell in listed if len(cell) < 3 or not listing.has_loops]
        cx = from_simplices(listed, weights, order, **options)
    points = _positions([nodes[node] for node in sorted(ids, key=ids.__getitem__)], position)
    return cx if points is None else dataclasses.replace(cx, positions=jnp.asarray(points))


def numbers(values: list[Any], name: str) -> np.ndarray:
    """The values of an attribute as one array."""
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"the attribute {name!r} does not hold numbers of one shape; "
            "convert its values, or name another attribute"
        ) from None


def having(entries: list[Entry], name: str) -> list[tuple[tuple[Hashable, ...], Any]]:
    """The simplices that have an attribute, with its values. There must be some."""
    if found := [(names, data[name]) for names, data in entries if name in data]:
        return found
    known = sorted({str(key) for _, data in entries for key in data})
    raise ValueError(f"nothing has the attribute {name!r}; choose from {known}")


def _weights(listing: Listing, name: str | None, order: int | None) -> dict[tuple, float]:
    entries = listing.entries()
    if name == "auto":
        name = listing.marked
        if name is None and any(np.any(data.get("weight", 1) != 1) for _, data in entries):
            raise ValueError(
                "the attribute 'weight' could be a weight, a length or a flow; pass "
                "weight='weight' if larger means more strongly tied, or weight=None to leave it"
            )
    if name is None:
        return {}
    top = np.inf if order is None or (listing.has_loops and order > 1) else order + 1
    given = [(names, w) for names, w in having(entries, name) if len(names) <= top]
    values = numbers([w for _, w in given], name)
    if values.ndim != 1:
        raise ValueError(f"the attribute {name!r} holds arrays; a weight is one number")
    found: dict[tuple, float] = {}
    for (names, _), w in zip(given, values.tolist(), strict=True):
        if names in found or (names[::-1] in found and found[names[::-1]] != w):
            raise ValueError(
                f"the simplex {names} has more than one {name!r}; "
                "merge them into one weight, or pass weight=None"
            )
        found[names] = w
    return found


def _positions(nodes: list[Mapping[str, Any]], name: str | None) -> np.ndarray | None:
    if name is None or (name == "pos" and not any(name in data for data in nodes)):
        return None
    if missing := sum(name not in data for data in nodes):
        raise ValueError(
            f"{missing} of {len(nodes)} nodes have no attribute {name!r}; "
            "give each its coordinates, or pass position=None"
        )
    return as_points(numbers([data[name] for data in nodes], name).reshape(len(nodes), -1))


def from_complex(
    cx: Complex, signals: Signals | None, k: int, orient: Callable[[Any], tuple] = tuple
) -> Listing:
    """The listing of a complex. `orient` puts a simplex's labels in the other library's order."""
    names = node_labels(cx)
    columns: dict[int, dict[str, list]] = defaultdict(dict)
    marked = "weight" if is_weighted(cx) else None
    if cx.positions is not None:
        columns[0]["pos"] = list(map(tuple, np.asarray(cx.positions).tolist()))
    if not isinstance(signals, Mapping | None) or {"weight", "pos"} & set(signals or ()):
        raise ValueError(
            "signals must map names other than 'weight' and 'pos' to arrays; "
            "pass for example {'flow': x}"
        )
    entries: list[Entry] = []
    if signals:
        check_order(cx, k)
    for j in range(cx.order + 1):
        arrange = tuple if has_polygons(cx, j) else orient
        cells = [arrange(names[v] for v in row.tolist()) for row in node_cells(cx, j)]
        if marked:
            columns[j][marked] = weights(cx, j).tolist()
        if signals and j == k:
            sign = locate(cx, vertex_ids(cx, cells))[1]
            for name, x in signals.items():
                values = np.asarray(raw_signal(cx, x, k))[..., : count(cx, k)] * sign
                columns[k][name] = np.moveaxis(values, -1, 0).tolist()
        own = columns[j].items()
        entries += [(cell, {key: x[i] for key, x in own}) for i, cell in enumerate(cells)]
    nodes = {cell[0]: data for cell, data in entries[: len(names)]}
    return Listing(nodes, entries[len(names) :], marked, has_polygons(cx))


def is_weighted(cx: Complex, start: int = 0) -> bool:
    """Whether any weight from order `start` up is not 1."""
    return any((weights(cx, k) != 1).any() for k in range(start, cx.order + 1))


def vertex_ids(cx: Complex, cells: Iterable[tuple[Hashable, ...]]) -> list[list[int]]:
    """Simplices of labels as simplices of vertex ids."""
    ids = dict(zip(node_labels(cx), simplices(cx, 0)[:, 0].tolist(), strict=True))
    try:
        return [[ids[v] for v in cell] for cell in cells]
    except KeyError as error:
        raise ValueError(
            f"the node {error} is not in {cx}; pass the complex that was made from this object"
        ) from None
