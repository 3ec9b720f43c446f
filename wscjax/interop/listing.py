"""The form that every converter goes through: named simplices with attributes."""

import dataclasses
import sys
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping
from itertools import chain, compress
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from wscjax.files.complexes.contents import by_size
from wscjax.solvers.sparse import weights
from wscjax.topology.boundaries import count
from wscjax.topology.builders import Limits, as_points, clique_complex, from_simplices, weigh
from wscjax.topology.cell_builders import fill
from wscjax.topology.labelling import node_cells, node_labels
from wscjax.topology.polygons import as_loops
from wscjax.topology.record import ArrayLike, Complex, check_order, has_polygons, raw_signal

MARK = "wscjax_weight"
"""An exported object names under this key the attribute that holds its weights."""

Signals = Mapping[str, ArrayLike]


class Listing(NamedTuple):
    """The contents of another library's object."""

    nodes: Mapping[Hashable, Mapping[str, Any]]  # their attributes, in the order to number them
    cells: list[tuple]  # the other simplices, oriented as the library has them
    data: list[Mapping[str, Any]]  # their attributes
    marked: str | None = None  # the attribute that is known to hold weights
    has_loops: bool = False  # whether cells of three vertices or more are polygons
    has_cliques: bool = False  # whether the cliques of its edges are simplices too

    def entries(self) -> Iterator[tuple[tuple, Mapping]]:
        """All simplices with their attributes, nodes first."""
        data = chain(self.nodes.values(), self.data)
        return zip(chain(zip(self.nodes), self.cells), data, strict=True)

    def having(self, name: str, sizes: Container[int]) -> tuple[list[tuple], list]:
        """The simplices of these sizes that have an attribute, and its values. Some must."""
        cells, values = [], []
        for cell, data in self.entries():
            if name in data and len(cell) in sizes:
                cells.append(cell)
                values.append(data[name])
        if not cells:
            known = {str(key) for c, data in self.entries() if len(c) in sizes for key in data}
            raise ValueError(f"nothing has the attribute {name!r}; choose from {sorted(known)}")
        return cells, values

    @classmethod
    def of(cls, cx: Complex, signals: Any, k: int, top: int, orient: Callable = list) -> "Listing":
        """That of a complex up to order `top`. `orient` sorts labels as the other library does."""
        if not isinstance(signals, Mapping | None) or {"weight", "pos"} & set(signals or ()):
            raise ValueError(
                "signals must map names other than 'weight' and 'pos' to arrays; "
                "pass for example {'flow': x}"
            )
        if signals:
            check_order(cx, k)
        names = np.fromiter(node_labels(cx), object)
        place = {name: i for i, name in enumerate(orient(names))}
        rank = np.array([place[name] for name in names])
        marked = "weight" if is_weighted(cx) else None
        cells: list[tuple] = []
        data: list = []
        for j in range(min(top, cx.order) + 1):
            rows = node_cells(cx, j)
            sign: Any = 1
            if has_polygons(cx, j):
                cells += [tuple(names[loop]) for loop in rows]
            else:
                rows = np.take_along_axis(rows, rank[rows].argsort(1), 1)
                sign = (-1) ** np.triu(rows[:, :, None] > rows[:, None, :]).sum((1, 2))
                cells += zip(*names[rows.T].tolist(), strict=True)
            columns = {marked: weights(cx, j).tolist()} if marked else {}
            if j == 0 and cx.positions is not None:
                columns["pos"] = list(map(tuple, np.asarray(cx.positions).tolist()))
            for name, x in signals.items() if signals and j == k else ():
                values = np.asarray(raw_signal(cx, x, k))[..., : count(cx, k)] * sign
                columns[name] = np.moveaxis(values, -1, 0).tolist()
            own: list[dict] = [{} for _ in range(len(rows))]
            for name, column in columns.items():
                for attributes, value in zip(own, column, strict=False):
                    attributes[name] = value
            data += own
        nodes = dict(zip(names, data, strict=False))
        return cls(nodes, cells[len(names) :], data[len(names) :], marked, has_polygons(cx))

    def to_complex(
        self, order: int | None, weight: str | None, position: str | None, **options: Any
    ) -> Complex:
        """The closure. Integer nodes are vertex ids, and any others become labels."""
        nodes: Any = self.nodes
        integers = all(type(v) is int or isinstance(v, np.integer) for v in nodes)
        whole = integers and all(abs(int(v)) < 2**63 for v in nodes)
        options.setdefault("labels", None if whole else list(nodes))
        ids = {node: int(node) if whole else v for v, node in enumerate(nodes)}
        found = _weights(self, weight, order)
        weights = {tuple(map(ids.__getitem__, names)): w for names, w in found.items()}
        vertices = np.fromiter(map(ids.__getitem__, chain(nodes, *self.cells)), np.int64)
        sizes = np.array([1] * len(nodes) + list(map(len, self.cells)), int)
        groups = [rows for rows, _ in by_size(vertices, sizes)]
        graph = [rows for rows in groups if rows.shape[1] < 3]
        if self.has_cliques and len(groups) > 1:
            cx = clique_complex(
                groups[1], order or 0, nodes=ids.values(), weights=weights, **options
            )
        elif self.has_loops and (order is None or order > 1):
            limits = {name: options[name] for name in options.keys() & Limits.__annotations__}
            loops = as_loops([loop for rows in groups[len(graph) :] for loop in rows])
            cx = weigh(fill(from_simplices(graph, **options), loops, **limits), weights, None)
        else:
            cx = from_simplices(graph if self.has_loops else groups, weights, order, **options)
        points = _positions([nodes[node] for node in sorted(ids, key=ids.__getitem__)], position)
        return cx if points is None else dataclasses.replace(cx, positions=jnp.asarray(points))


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


def numbers(values: list[Any], name: str) -> np.ndarray:
    """The values of an attribute as one array."""
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"the attribute {name!r} does not hold numbers of one shape; "
            "convert its values, or name another attribute"
        ) from None


def _weights(listing: Listing, name: str | None, order: int | None) -> dict[tuple, float]:
    if name == "auto":
        name = listing.marked
        stated = (data["weight"] for _, data in listing.entries() if "weight" in data)
        if name is None and any(np.any(w != 1) for w in stated):
            raise ValueError(
                "the attribute 'weight' could be a weight, a length or a flow; pass "
                "weight='weight' if larger means more strongly tied, or weight=None to leave it"
            )
    if name is None:
        return {}
    top = np.inf if order is None or (listing.has_loops and order > 1) else order + 1
    cells, given = listing.having(name, range(sys.maxsize))
    kept = [len(cell) <= top for cell in cells]
    values = numbers(list(compress(given, kept)), name)
    if values.ndim != 1:
        raise ValueError(f"the attribute {name!r} holds arrays; a weight is one number")
    found: dict[tuple, float] = {}
    for names, w in zip(compress(cells, kept), values.tolist(), strict=True):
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


def is_weighted(cx: Complex, start: int = 0) -> bool:
    """Whether any weight from order `start` up is not 1."""
    return any((weights(cx, k) != 1).any() for k in range(start, cx.order + 1))
