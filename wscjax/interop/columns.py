"""The columns of a table of results, by simplex or by parallel line. They need no pandas."""

from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from string import ascii_lowercase
from typing import Any

import numpy as np

from wscjax.core.entry import masked_as_nan
from wscjax.files.tables import parallel
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.one_way import OneWayLinks
from wscjax.files.tables.parallel import has_twins, signs
from wscjax.topology.labelling import node_labels, node_rows
from wscjax.topology.polygons import node_polygons, walk_text
from wscjax.topology.record import Complex, has_polygons

UNSIGNED = ("std", "weight", "variance", "sensor")
"""Columns that do not change sign with the direction of an edge."""
PARTS = ("gradient", "curl", "harmonic")


def label_columns(
    cx: Complex, k: int, snapshots: Sequence[Hashable] | None = None
) -> dict[str, np.ndarray]:
    """`node`, or `source` and `target`, or `a`, `b`, `c`, ..., in signal order without padding.

    Polygons get one column `loop`. With `snapshots` the rows repeat for each, after a column
    `snapshot`.
    """
    if has_polygons(cx, k):
        walks = np.array([walk_text(stops) for stops in cell_stops(cx)], object)
        return long_form(snapshots, {"loop": walks})
    labels = _as_column(node_labels(cx))[node_rows(cx, k)]
    headers = (("node",), ("source", "target"), ascii_lowercase[: k + 1])[min(k, 2)]
    return long_form(snapshots, dict(zip(headers, labels.T, strict=True)))


def cell_stops(cx: Complex) -> list[tuple[str, ...]]:
    """The labels around each polygon or triangle."""
    labels = list(map(str, node_labels(cx)))
    return [tuple(labels[v] for v in loop) for loop in node_polygons(cx).listed()]


def edge_columns(table: FlowTable, values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Arrays of shape `(..., E)` beside the ends of each edge, or of each line or one-way link."""
    shown = np.broadcast_arrays(*map(masked_as_nan, values.values()))
    arrays = dict(zip(values, shown, strict=True))
    if (links := table.links) is None:
        return edge_names(table) | arrays
    if has_twins(links):
        arrays = on_lines(table, links, arrays)
    else:
        arrays = {name: array[..., links.edge] for name, array in arrays.items()}
    sign = np.asarray(table.direction)[links.edge] if links.flows is None else signs(links)
    return edge_names(table) | {
        name: a if name in UNSIGNED or a.dtype == bool else a * sign + 0.0
        for name, a in arrays.items()
    }


def edge_names(table: FlowTable) -> dict[str, np.ndarray]:
    """`source` and `target` of each edge, line or one-way link, after `line` if it has an id."""
    if table.links is None:
        return label_columns(table.complex, 1)
    source, target = np.array(table.labels, object)[table.links.ends].T
    ids = {} if table.links.names is None else {"line": np.array(table.links.names, object)}
    return ids | {"source": source, "target": target}


def long_form(
    snapshots: Sequence[Hashable] | None, columns: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """A row for each snapshot and item, from columns of shape `(n,)` or `(M, n)`."""
    if snapshots is None:
        return {name: np.ravel(column) for name, column in columns.items()}
    shape = len(snapshots), np.shape(next(iter(columns.values())))[-1]
    spread = {name: np.broadcast_to(column, shape).ravel() for name, column in columns.items()}
    return {"snapshot": _as_column(snapshots).repeat(shape[1])} | spread


def _as_column(labels: Sequence[Hashable]) -> np.ndarray:
    """Integers as such, which pandas would else find out row by row; anything else as objects."""
    with suppress(OverflowError):
        if set(map(type, labels)) == {int}:
            return np.array(labels, np.int64)
    return np.fromiter(labels, object)


def on_lines(
    table: FlowTable, lines: OneWayLinks, arrays: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Arrays of shape `(..., E)` as `(..., L)`, still in the direction of the edges.

    The parts of a decomposition divide as the conductances do, and other values as the measured
    flows do. Where an array holds the table's own flows, the lines keep their readings.
    """
    divided = parallel.division(lines)
    readings = parallel.along_edges(lines)
    seen = ~np.isnan(readings)
    # Twins with a gap divide among themselves what the others leave of their edge's flow.
    known = parallel.on_edges(lines, np.nan_to_num(readings))[:, lines.edge]
    size = abs(divided.share) + 1e-12
    unseen = parallel.on_edges(lines, ~seen * size)[:, lines.edge]
    portion = np.divide(size, unseen, out=np.zeros(seen.shape), where=~seen)

    found = {}
    for name, array in arrays.items():
        on_edge = array[..., lines.edge]
        if array.dtype.kind not in "iuf" or name == "sensor":
            found[name] = seen if np.array_equal(array, table.observed) else on_edge
        elif name == "weight":
            is_given = np.allclose(array, table.complex.weights[1], atol=0)
            found[name] = on_edge * (lines.share if is_given else abs(divided.share))
        elif name == "variance":
            found[name] = on_edge * divided.share**2 + divided.scatter**2
        elif name == "std":
            found[name] = np.hypot(on_edge * divided.share, divided.scatter)
            if _are_own(table, arrays.get("flow")):
                beside = np.where(on_edge > 0, 1, np.maximum(1 - unseen, 1e-12))
                in_gaps = np.hypot(on_edge * portion, divided.scatter / beside)
                as_read = np.where(unseen > 0, 0, on_edge * abs(divided.share))
                found[name] = np.where(seen, as_read, in_gaps)
        elif _are_own(table, array):
            found[name] = np.where(seen, readings, portion * (on_edge - known))
        else:
            found[name] = on_edge * divided.share
    if arrays.keys() >= set(PARTS):
        found |= {name: arrays[name][..., lines.edge] * lines.share for name in PARTS}
        if _are_own(table, np.sum([arrays[name] for name in PARTS], 0)):
            found["curl"] = found["curl"] + between_twins(table, lines)
    return found


def between_twins(table: FlowTable, lines: OneWayLinks) -> np.ndarray:
    """The `(M, L)` flows that go out by one twin and back by another, which are curl."""
    return parallel.along_edges(lines) - lines.share * table.flows[:, lines.edge]


def _are_own(table: FlowTable, array: np.ndarray | None) -> bool:
    """Whether an array has the table's flows wherever those are known, but for rounding."""
    if array is None or array.shape != table.flows.shape:
        return False
    flows = table.flows[table.observed]
    rounding = 1e-5 * abs(flows).max(initial=0)
    return bool(np.all(abs(array[table.observed] - flows) <= rounding))
