"""`read_flows`: its arguments, and what they mean."""

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from wscjax.files.limits import MAX_BYTES
from wscjax.files.tables.assembly import assemble
from wscjax.files.tables.cells import Table, typed_table
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.formats import read_table
from wscjax.files.tables.options import Column, Columns, Options, Unsettled, listed
from wscjax.files.tables.shapes.by_id import with_index
from wscjax.files.tables.simplex_tables import read_beside
from wscjax.topology.closure import MAX_SIMPLICES

_TRIES = 10
_CHOICES = {
    "shape": ("edges", "matrix", "links", "periods", "paths"),
    "rows": ("sources", "targets"),
    "repeats": ("sum", "mean"),
    "empty": ("unobserved", "zero"),
    "absent": ("unobserved", "zero"),
    "dates": ("day-first", "month-first", "year-first", "text"),
}


def read_flows(
    path: str | os.PathLike[str] | Any,
    source: Column | None = None,
    target: Column | None = None,
    value: Column | None = None,
    snapshot: Columns | None = None,
    *,
    shape: str | None = None,
    rows: str | None = None,
    link: Column | None = None,
    line: Column | None = None,
    links: Any = None,
    node: Column | None = None,
    route: Column | None = None,
    step: Column | None = None,
    count: bool = False,
    minus: Column | None = None,
    outcome: Column | None = None,
    direction: Column | None = None,
    log: bool = False,
    repeats: str | None = None,
    empty: str = "unobserved",
    absent: str | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    dates: str | None = None,
    merge: Mapping[str, str] | str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    directed: bool = False,
    features: Columns | None = None,
    positions: Any = None,
    triangles: Any = None,
    cells: Any = None,
    edge_weights: Any = None,
    triangle_weights: Any = None,
    supply: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int = MAX_BYTES,
    max_simplices: int = MAX_SIMPLICES,
) -> FlowTable:
    """Read flows from a list of edges or trips, a matrix, a wide table, or paths.

    A row against an edge's direction is subtracted, repeated rows are added and self-loops are
    dropped. Totals, subtotals, copies and a second report of one flow are left out. An absent row
    is zero flow among trips and in trade, and unobserved in a meter's series and in a ranking, as
    an empty value is. Labels are text. Vertices are numbered in natural order and dates in time
    order, so the order of the rows does not matter. `notes` says what was done. Where the table
    does not settle its meaning, it is refused.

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
        rows: What the rows of a matrix are: "sources" or "targets". By default sources, unless
            its corner or its margins say otherwise.
        link: A column that holds both ends, as in "A -> B".
        line: The column of line ids, or "none". Parallel lines share an edge, on which their flows
            and weights add up, and results are listed by line. See [Lines](currents.md#lines).
        links: For a table that names its lines by id alone: a file or frame of id, source and
            target, or a mapping from ids to pairs of labels.
        node: For paths, the column of the node at each step, or of whole sequences.
        route: The column that names each path.
        step: The column that orders a path's nodes. By default, the order of the rows.
        count: Each row is one unit of flow.
        minus: A column to subtract from the value, as for the margin of a match.
        outcome: A column that says who won each match: a score such as "2-0", in the order of the
            sides' columns; or the winner's name or side, or "draw". Margins flow to the winner.
        direction: A column that says import or export; imports run from target to source.
            "none" ignores such a column.
        log: Takes the logarithm of each value, as for exchange rates.
        repeats: "sum" or "mean", for the rows of one pair. With means, an edge's weight is by
            default its number of rows. Rates and matches default to means.
        empty: What an empty value is: "unobserved" or "zero".
        absent: What it means that an edge has no row in a snapshot. "unobserved" makes it a gap,
            and adds a snapshot of gaps for each step that the times skip. "zero" is no flow. By
            default the kind of table decides.
        missing: A mark, or several, that stand for an empty value, such as -999 or "<5". "none"
            says that numbers which look like such marks are real.
        dates: "day-first", "month-first" or "year-first"; or "text" for natural order.
        merge: A mapping from old labels to new ones, or texts "OLD=NEW"; or "twins", for all
            labels that differ only in letter case, accents, punctuation or a number's spelling; or
            "none", if such labels are different nodes.
        drop: A node, a snapshot or a wide table's column to leave out, or several; "" for the rows
            that lack an end; or "none", if no node or snapshot is a total.
        where: Keeps the rows that have a text in a column: a mapping, or texts "COLUMN=TEXT".
        directed: Each row is a one-way link, and opposite rows are not netted.
        features: Columns that describe each edge; "*" in a name matches any text.
        positions: A file or frame of node, x and y, or a mapping from labels to coordinates.
        triangles: A file, frame or list of triples of labels. By default, all 3-cliques.
        cells: Polygons to fill instead: "cycles" for those of `cycle_complex`, or a file, frame or
            list with a loop of labels in each row. See [Polygons](polygons.md#files-of-loops).
        edge_weights: A file or frame of source, target and weight, or a mapping from pairs of
            labels to weights. Lines may be named by id. What is not listed has weight 1.
        triangle_weights: The same for triples of labels.
        supply: A file or frame of each node's outflow less its inflow: a row for each time and a
            column for each node, or rows of time, node and supply.
        encoding: That of a text file which is not UTF-8, such as "cp1250" or "utf-16".
        delimiter: One character, "tab" or "space". Detected by default.
        decimal: The decimal mark, "." or ",". Detected by default.
        sheet: The title or 0-based position of a workbook's sheet, or of a zip archive's file.
        max_bytes: The limit on each file, unpacked; on its cells, at 25 bytes each; and on the
            array of flows.
        max_simplices: The limit on the size of the complex.

    Raises:
        ValueError: If the input is malformed, ambiguous or over a limit. Where options would
            settle it, the message ends with an example of all that are needed.
        OSError: If a file cannot be opened.
    """
    options = Options(**locals())
    for name, choices in _CHOICES.items():
        if (chosen := getattr(options, name)) not in (None, *choices):
            raise ValueError(f"`{name}` is {chosen!r}; choose from {', '.join(choices)}")
    if cells is not None and not (triangles is None and triangle_weights is None):
        raise ValueError(
            "`cells` takes the place of `triangles` and `triangle_weights`; list triangles among "
            "its loops, and their weights in a column named weight"
        )
    notes: list[str] = []
    if isinstance(links, Mapping):
        ends_of = [(name, *ends) for name, ends in links.items()]
        options.links = typed_table("`links`", [("line", "source", "target"), *ends_of])
    elif links is not None:
        options.links = read_beside(with_index(links), options, notes)
    path = path if links is None else with_index(path)
    return _settle(read_table(path, notes, max_bytes, encoding, delimiter, sheet), options)


def _settle(table: Table, options: Options) -> FlowTable:
    """The flows. If they are refused, follow the suggestions to find all that the table needs."""
    causes: list[str] = []
    suggested: dict[str, Any] = {}
    for _ in range(_TRIES + 1):
        try:
            with warnings.catch_warnings(action="ignore") if causes else nullcontext():
                found = assemble(replace(table, notes=list(table.notes)), options.but(**suggested))
        except Unsettled as refusal:
            more = _added(options, suggested, refusal.suggested)
            if more != suggested or not causes:
                causes.append(refusal.cause)
            if more == suggested:
                break
            suggested = more
        except ValueError as error:
            if not causes:
                raise
            causes.append(str(error))
            break
        else:
            if not causes:
                return found
            raise Unsettled(_joined(causes), suggested, found.first_gap is not None)
    raise Unsettled(_joined(causes), {})


def _added(options: Options, before: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """The suggestions so far, and new ones. A list adds to what its option already holds."""
    suggested = dict(before)
    for name, value in new.items():
        held = listed(before.get(name, getattr(options, name)))
        suggested[name] = list(dict.fromkeys(held + value)) if isinstance(value, list) else value
    return suggested


def _joined(causes: list[str]) -> str:
    """The causes on one line, without repeating the file's name or the list of its columns."""
    first, *others = causes
    name = first.partition(": ")[0] + ": "
    brief = [cause.removeprefix(name).partition(" to one of its columns")[0] for cause in others]
    return ". Also, ".join([first, *brief])
