"""Flow tables: rows of source, target and value become a complex and its edge signals."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, compress
from typing import Any

import numpy as np

from wscjax.files.tables.cells import Table, read_table
from wscjax.files.tables.columns import Column, Layout, describe, find_layout
from wscjax.files.tables.headers import count
from wscjax.files.tables.labels import encode, label_column, lookalikes, number_labels
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.simplex_tables import SimplexReader
from wscjax.files.text import MAX_BYTES, quote, require_size, warn
from wscjax.topology.builders import clique_complex, from_simplices
from wscjax.topology.closure import MAX_SIMPLICES
from wscjax.topology.labelling import locate
from wscjax.topology.record import Complex


@dataclass(frozen=True, eq=False)
class FlowTable:
    """The flows of a table, on the complex that its rows span."""

    complex: Complex
    flows: np.ndarray = field(repr=False)  # (M, E) float64, NaN where unobserved.
    labels: tuple[str, ...] = field(repr=False)  # labels[v] names vertex v.
    snapshots: tuple[str, ...] = field(repr=False)  # snapshots[m] names flows[m].
    notes: tuple[str, ...]  # What was guessed, merged or left out.
    first_gap: str | None = field(default=None, repr=False)  # Where the first empty value is.

    @property
    def observed(self) -> np.ndarray:
        """The (M, E) mask of the flows that have a value."""
        return ~np.isnan(self.flows)

    def require_complete(self) -> None:
        """Raise a ValueError that names the first empty value, if there is one."""
        if missing := int(np.isnan(self.flows).sum()):
            raise ValueError(
                f"{self.first_gap}: the value is empty ({count(missing, 'unobserved flow')} in "
                "all); write 0 for no flow, or estimate the gaps with interpolate"
            )


def read_flows(
    path: str | os.PathLike[str] | Any,
    source: Column | None = None,
    target: Column | None = None,
    value: Column | None = None,
    snapshot: Column | Sequence[Column] | None = None,
    *,
    triangles: Any = None,
    edge_weights: Any = None,
    triangle_weights: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int = MAX_BYTES,
    max_simplices: int = MAX_SIMPLICES,
) -> FlowTable:
    """Read rows of source, target, value and, optionally, snapshot.

    A row against an edge's direction is subtracted, repeated rows are added and self-loops are
    dropped. An absent row is zero flow; an empty value is unobserved. Labels are text. Vertices
    and snapshots are numbered in natural order, so the order of the rows does not matter.

    Args:
        path: A file of delimited text, TNTP or xlsx, or a pandas frame.
        source: The column where flows start, by name or 0-based position. Like the next three,
            it is found by its usual names if not given.
        target: The column where flows end.
        value: The column of amounts.
        snapshot: The column that names snapshots; several, as a list or joined by commas; or
            "none" to add all rows into one snapshot.
        triangles: A file, frame or list of triples of labels. By default, all 3-cliques.
        edge_weights: A file or frame of source, target and weight, or a mapping from pairs of
            labels to weights. Edges that are not listed have weight 1.
        triangle_weights: The same for triples of labels.
        encoding: The encoding of a text file without a byte-order mark. By default UTF-8, and
            failing that a guess, with a warning.
        delimiter: One character, "tab" or "space". Detected by default.
        decimal: The decimal mark, "." or ",". Detected by default.
        sheet: The title or 0-based position of a workbook's sheet.
        max_bytes: The limit on each file, unpacked, and on the array of flows.
        max_simplices: The limit on the size of the complex.

    Raises:
        ValueError: If the input is malformed, ambiguous or over a limit.
        OSError: If a file cannot be opened.
    """
    notes: list[str] = []
    read = partial(read_table, notes=notes, max_bytes=max_bytes)
    table = read(path, encoding=encoding, delimiter=delimiter, sheet=sheet)
    layout = find_layout(table, notes, source, target, value, snapshot)
    rows = layout.rows
    tails = label_column(rows, layout.source, "source")
    heads = label_column(rows, layout.target, "target")
    snapshots, times = _snapshots(layout)
    values = parse_column(rows, layout.value, decimal)

    proper = np.fromiter(map(str.__ne__, tails, heads), bool, len(rows))
    if not proper.any():
        raise ValueError(f"{rows.name} has only self-loops; check `source` and `target`")
    if loops := int((~proper).sum()):
        notes.append(f"Dropped {count(loops, 'self-loop')}.")
        tails, heads = list(compress(tails, proper)), list(compress(heads, proper))
        rows, times, values = rows.take(proper), times[proper], values[proper]

    beside = SimplexReader(partial(read, fallback_encoding=encoding), decimal, notes)
    known = {*tails, *heads}
    corners = [] if triangles is None else beside.triangles(triangles, known)
    numbers = number_labels(chain(known, *corners))
    labels = tuple(numbers)
    _note_labels(labels, known, notes)
    edges = np.stack([encode(tails, numbers), encode(heads, numbers)], axis=1)
    if triangles is None:
        cx = clique_complex(edges, labels=labels, max_simplices=max_simplices)
    else:
        faces = np.stack([encode(corner, numbers) for corner in corners], axis=1)
        cx = from_simplices([edges, faces], labels=labels, max_simplices=max_simplices)
    for k, weights in ((1, edge_weights), (2, triangle_weights)):
        if weights is not None:
            cx = beside.weigh(cx, k, weights, numbers)

    shape = (len(snapshots), cx.sizes[1])
    array = f"an array of {shape[0]:,} snapshots (check `snapshot`) by {shape[1]:,} edges"
    require_size(f"{rows.name}: {array}", 8 * shape[0] * shape[1], max_bytes)
    if snapshot is None and shape[0] > max(len(rows) / 2, 10):
        warn(
            notes,
            f"{rows.name}: {describe(layout.names, *layout.snapshot)} gives most rows a snapshot "
            "of their own; set `snapshot` to confirm it, or to none to add them up.",
        )
    index, sign = locate(cx, edges)
    slots = times * shape[1] + index
    _note_merges(layout, rows, slots, sign, notes)
    if idle := shape[1] - len(np.unique(index)):
        notes.append(f"The triangles add {count(idle, 'edge')} with zero flow.")
    flows = _add_up(rows, slots, sign * values, shape)

    gaps = np.flatnonzero(np.isnan(values))
    first_gap = rows.where(gaps[0]) if len(gaps) else None
    if first_gap:
        notes.append(f"Took {count(len(gaps), 'empty value')} as unobserved, from {first_gap}.")
    return FlowTable(cx, flows, labels, snapshots, tuple(notes), first_gap)


def _snapshots(layout: Layout) -> tuple[tuple[str, ...], np.ndarray]:
    """The names of the snapshots, and the number of each row's."""
    parts = [label_column(layout.rows, j, "snapshot") for j in layout.snapshot]
    if not parts:
        return ("0",), np.zeros(len(layout.rows), np.int64)
    names = parts[0] if len(parts) == 1 else list(map(" / ".join, zip(*parts, strict=True)))
    numbers = number_labels(names)
    return tuple(numbers), encode(names, numbers)


def _add_up(
    rows: Table, slots: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    order = np.argsort(values)  # So that rounding does not depend on the order of the rows.
    flows = np.bincount(slots[order], values[order], shape[0] * shape[1])
    for i in np.flatnonzero(np.isinf(flows[slots]))[:1]:
        raise ValueError(f"{rows.where(i)}: the sum for this edge overflows; use a larger unit")
    return flows.reshape(shape)


def _note_labels(labels: Sequence[str], known: set[str], notes: list[str]) -> None:
    if new := [label for label in labels if label not in known]:
        notes.append(f"Vertices of the triangles that no flow touches: {quote(*new)}.")
    if alike := lookalikes(labels):
        notes.append(f"Labels are text, so these are two vertices: {quote(*alike)}.")
    if marked := [label for label in labels if label.startswith("#")]:
        notes.append(f"Read {quote(marked[0])} as a label; a comment has a space after its #.")


def _note_merges(
    layout: Layout, rows: Table, slots: np.ndarray, sign: np.ndarray, notes: list[str]
) -> None:
    """Count the rows that are subtracted or added, and doubt the sums that a column splits."""
    if backward := int((sign < 0).sum()):
        notes.append(f"Subtracted {count(backward, 'row')} in the reverse direction of an edge.")
    _, first, group = np.unique(2 * slots + (sign < 0), return_index=True, return_inverse=True)
    if len(first) == len(rows):
        return
    notes.append(f"Added {count(len(rows) - len(first), 'repeated row')} to an earlier one.")

    # A column with a new cell in most rows is an identifier or a measurement, not a grouping.
    columns = ((j, np.array(rows.column(j), object)) for j in layout.unused)
    splitting = [
        j
        for j, cells in columns
        if (cells != cells[first[group]]).any() and 2 * len(set(cells)) <= len(rows) + 2
    ]
    if not splitting:
        return
    doubt = f"{rows.name}: rows for the same edge differ in {describe(layout.names, *splitting)}"
    if layout.may_have_snapshots:
        raise ValueError(f"{doubt}; set `snapshot` to such a column, or to none to add them up")
    if layout.snapshot:
        warn(notes, f"{doubt} and were added up; filter the table if that is not meant.")
