"""From a table of any shape to flows on a complex."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from wscjax.files.tables import doubts, netting, one_way
from wscjax.files.tables.cells import read_table
from wscjax.files.tables.dates import DATE_ORDERS
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.labels import encode, number_labels
from wscjax.files.tables.links import Links
from wscjax.files.tables.options import Column, Columns, Options, check_choice
from wscjax.files.tables.renaming import doubt_twins, find_renaming, rename
from wscjax.files.tables.shapes.recognition import SHAPES, find_links
from wscjax.files.tables.simplex_tables import SimplexReader
from wscjax.files.tables.snapshots import arrange
from wscjax.files.text import MAX_BYTES, count, quote, require_size
from wscjax.topology.builders import clique_complex, from_simplices
from wscjax.topology.closure import MAX_SIMPLICES
from wscjax.topology.labelling import locate, with_weights
from wscjax.topology.record import Complex


def read_flows(
    path: str | os.PathLike[str] | Any,
    source: Column | None = None,
    target: Column | None = None,
    value: Column | None = None,
    snapshot: Columns | None = None,
    *,
    shape: str | None = None,
    link: Column | None = None,
    node: Column | None = None,
    route: Column | None = None,
    step: Column | None = None,
    count: bool = False,
    minus: Column | None = None,
    direction: Column | None = None,
    log: bool = False,
    repeats: str | None = None,
    empty: str = "unobserved",
    dates: str | None = None,
    merge: Mapping[str, str] | str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    directed: bool = False,
    features: Columns | None = None,
    positions: Any = None,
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
    """Read flows from a list of edges or trips, a matrix, a wide table, or paths.

    A row against an edge's direction is subtracted, repeated rows are added and self-loops are
    dropped. An absent row is zero flow; an empty value is unobserved. Labels are text. Vertices
    are numbered in natural order and dates in time order, so the order of the rows does not matter.
    What looks like a misreading gives a warning, which `notes` repeats.

    Args:
        path: A pandas frame, or a file of delimited text, TNTP, xlsx, Parquet, JSON, GraphML, GML,
            Pajek or Matrix Market. It may be compressed.
        source: The column where flows start, by name or 0-based position. Like the other columns,
            it is found by its usual names if not given.
        target: The column where flows end.
        value: The column of amounts.
        snapshot: The column that names snapshots; several, as a list or joined by commas; or
            "none" to add all rows into one snapshot.
        shape: "edges", "matrix", "links" (a column for each), "periods" (a column for each) or
            "paths". Detected by default.
        link: A column that holds both ends, as in "A -> B".
        node: For paths, the column of the node at each step, or of whole sequences.
        route: The column that names each path.
        step: The column that orders a path's nodes. By default, the order of the rows.
        count: Each row is one unit of flow.
        minus: A column to subtract from the value, as for the margin of a match.
        direction: A column that says import or export; imports run from target to source.
            "none" ignores such a column.
        log: Takes the logarithm of each value, as for exchange rates.
        repeats: "sum" or "mean", for the rows of one pair. With means, an edge's weight is by
            default its number of rows. Rates and recognised match results default to means.
        empty: What an empty value is: "unobserved" or "zero".
        dates: "day-first", "month-first" or "year-first"; or "text" for natural order.
        merge: A mapping from old labels to new ones, or texts "OLD=NEW"; or "twins", for all
            labels that differ only in letter case and punctuation.
        drop: A label, or several, whose rows are left out.
        directed: Each row is a one-way link, and opposite rows are not netted. See `links`.
        features: Columns that describe each edge; "*" in a name matches any text.
        positions: A file or frame of node, x and y, or a mapping from labels to coordinates.
        triangles: A file, frame or list of triples of labels. By default, all 3-cliques.
        edge_weights: A file or frame of source, target and weight, or a mapping from pairs of
            labels to weights. Edges that are not listed have weight 1.
        triangle_weights: The same for triples of labels.
        encoding: The encoding of a text file without a byte-order mark. By default UTF-8, and
            failing that a guess, with a warning.
        delimiter: One character, "tab" or "space". Detected by default.
        decimal: The decimal mark, "." or ",". Detected by default.
        sheet: The title or 0-based position of a workbook's sheet, or of a zip archive's file.
        max_bytes: The limit on each file, unpacked, and on the array of flows.
        max_simplices: The limit on the size of the complex.

    Raises:
        ValueError: If the input is malformed, ambiguous or over a limit.
        OSError: If a file cannot be opened.
    """
    check_choice("shape", shape, SHAPES)
    check_choice("repeats", repeats, ("sum", "mean"))
    check_choice("empty", empty, ("unobserved", "zero"))
    check_choice("dates", dates, DATE_ORDERS)
    notes: list[str] = []
    read = partial(read_table, notes=notes, max_bytes=max_bytes)
    table = read(path, encoding=encoding, delimiter=delimiter, sheet=sheet)
    options = Options(
        source=source,
        target=target,
        value=value,
        snapshot=snapshot,
        link=link,
        count=count,
        minus=minus,
        direction=direction,
        features=features,
        node=node,
        route=route,
        step=step,
        decimal=decimal,
    )
    links = find_links(table, shape, options, notes)
    renaming = find_renaming(links, merge, drop, notes)
    links = _amounts(rename(links, renaming, notes), log, empty)
    mean = repeats == "mean" or (repeats is None and (log or links.matches))

    snapshots = arrange(links.stamps, dates, notes, table.name)
    doubts.doubt_totals(links, snapshots.of(links.stamp), notes)
    routed = None
    if directed:
        parallel = repeats is None and not (mean or links.counted or links.imports is not None)
        parallel &= snapshot is None or bool(links.stamps.columns)
        routed = one_way.route(links, snapshots.of(links.stamp), parallel, notes)
        links = routed.links

    beside = SimplexReader(partial(read, fallback_encoding=encoding), decimal, notes, renaming)
    cx, vertices = _build(links, routed, beside, triangles, max_simplices)
    size = (len(snapshots.names), cx.sizes[1])
    array = f"an array of {size[0]:,} snapshots (check `snapshot`) by {size[1]:,} edges"
    require_size(f"{table.name}: {array}", 8 * size[0] * size[1], max_bytes)
    doubts.doubt_snapshots(links, snapshots.names, notes)
    slots = netting.Slots(snapshots.of(links.stamp), *locate(cx, vertices[links.ends]), size)
    netting.note_repeats(slots, mean, routed is not None, notes)
    flows = _net(links, slots, mean, notes)

    if mean and edge_weights is None:
        rows = np.bincount(slots.edge, ~np.isnan(links.values), size[1])
        cx = with_weights(cx, 1, np.maximum(rows, 1))
        notes.append("Each edge has its number of rows as its weight.")
    for k, weights in ((1, edge_weights), (2, triangle_weights)):
        if weights is not None:
            cx = beside.weigh(cx, k, weights)
    if positions is not None or table.positions:
        cx = beside.place(cx, table.positions if positions is None else positions, routed)
    return FlowTable(
        complex=cx,
        flows=flows,
        labels=tuple(cx.labels or ()),
        snapshots=snapshots.names,
        first_gap=_first_gap(links, flows.ravel()[slots.slot], notes),
        times=snapshots.times,
        direction=netting.directions(slots),
        features=netting.edge_features(links, slots, notes),
        feature_names=tuple(links.features),
        links=routed and one_way.on_edges(routed, vertices, slots),
        notes=tuple(notes),
    )


def _amounts(links: Links, log: bool, empty: str) -> Links:
    if log:
        links = netting.logarithms(links)
    if empty == "zero":
        links = replace(links, values=np.where(np.isnan(links.values), 0, links.values))
    return links


def _build(
    links: Links, routed: one_way.Routed | None, beside: SimplexReader, triangles: Any, limit: int
) -> tuple[Complex, np.ndarray]:
    """The complex, and the vertex of each of the links' labels."""
    midpoints = sorted(routed.midpoints) if routed else []
    known = {links.labels[i] for i in np.unique(links.ends)}.difference(midpoints)
    corners = [] if triangles is None else beside.triangles(triangles, known)
    numbers = number_labels(chain(known, *corners))
    _note_labels(links.rows.name, tuple(numbers), known, beside.notes)
    numbers |= {label: len(numbers) + i for i, label in enumerate(midpoints)}
    vertices = np.array([numbers.get(label, -1) for label in links.labels])
    edges, labels = vertices[links.ends], tuple(numbers)
    if triangles is None:
        return clique_complex(edges, labels=labels, max_simplices=limit), vertices
    faces = np.stack([encode(corner, numbers) for corner in corners], axis=1)
    return from_simplices([edges, faces], labels=labels, max_simplices=limit), vertices


def _net(links: Links, slots: netting.Slots, mean: bool, notes: list[str]) -> np.ndarray:
    if idle := slots.shape[1] - len(np.unique(slots.edge)):
        notes.append(f"The triangles add {count(idle, 'edge')} with zero flow.")
    if mean:
        doubts.doubt_absent(links, slots, notes)
    else:
        doubts.doubt_groups(links, slots, notes)
    flows = netting.combine(links, slots, mean, notes)
    doubts.doubt_pairs(links, slots, not mean and links.imports is None, notes)
    doubts.doubt_cancelling(links, slots, flows, notes)
    return flows


def _first_gap(links: Links, flows: np.ndarray, notes: list[str]) -> str | None:
    gaps = np.flatnonzero(np.isnan(links.values) & np.isnan(flows))
    if not len(gaps):
        return None
    place = links.rows.where(gaps[0])
    notes.append(f"Took {count(len(gaps), 'empty value')} as unobserved, from {place}.")
    return place


def _note_labels(name: str, labels: Sequence[str], known: set[str], notes: list[str]) -> None:
    if new := [label for label in labels if label not in known]:
        notes.append(f"Vertices of the triangles that no flow touches: {quote(*new)}.")
    doubt_twins(name, labels, notes)
    if marked := [label for label in labels if label.startswith("#")]:
        notes.append(f"Read {quote(marked[0])} as a label; a comment has a space after its #.")
