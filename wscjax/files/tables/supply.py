"""The table of each node's supply that accompanies a flow table: wide or long."""

import difflib
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search, without_comments
from wscjax.files.tables.dates import read_dates
from wscjax.files.tables.labels import as_label, label_column
from wscjax.files.tables.links import parse_grid, stamps_of
from wscjax.files.tables.missing import with_marks, without_codes
from wscjax.files.tables.numbers import parse_column, parse_number
from wscjax.files.tables.options import Options, Unsettled, listed
from wscjax.files.tables.renaming import Naming
from wscjax.files.tables.vocabulary import INDEX_NAMES, NODE_WORDS, has_word, is_side, is_total, key
from wscjax.files.text import count, quote

LAYOUTS = "use the header time,A,B,... with a column for each node, or time,node,supply"


class Readings(NamedTuple):
    """One entry for each cell of supply."""

    rows: Table  # the row that each is in
    times: np.ndarray  # text
    nodes: np.ndarray  # text
    values: np.ndarray  # NaN where empty


def read_supply(
    table: Table,
    labels: Sequence[str],
    snapshots: Sequence[str],
    naming: Naming,
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """The supply `(M, N)` at these snapshots and nodes, with NaN where the table has none."""
    table = with_marks(table, options.missing, options.decimal, [])
    readings = _readings(table, naming.knows, snapshots, options.decimal)
    node = _places_of_nodes(readings.nodes, labels, naming, options, table.name, notes)
    snapshot = _places_of_times(readings.times, snapshots, options.dates, table.name, notes)
    meter = np.unique_inverse(readings.nodes)[1]
    values = without_codes(readings.rows, readings.values, meter, options.missing, notes)
    readings = readings._replace(values=values)

    used = np.flatnonzero((node >= 0) & (snapshot >= 0) & ~np.isnan(readings.values))
    _refuse_repeats(readings, used, snapshot)
    supply = np.zeros((len(snapshots), len(labels)))
    meters = np.zeros(supply.shape, int)
    np.add.at(supply, (snapshot[used], node[used]), readings.values[used])
    np.add.at(meters, (snapshot[used], node[used]), 1)

    # Merged nodes add up, if each of them has a value.
    one_of_each = used[np.unique(readings.nodes[used], return_index=True)[1]]
    needed = np.bincount(node[one_of_each], minlength=len(labels))
    if unmetered := [label for label, n in zip(labels, needed, strict=True) if not n]:
        notes.append(f"{table.name} has no supply for {quote(*unmetered)}; taken as unknown.")
    return np.where((meters == needed) & (meters > 0), supply, np.nan)


def _readings(
    table: Table, is_node: Callable[[str], bool], snapshots: Sequence[str], decimal: str | None
) -> Readings:
    # A header of numbered nodes looks like data, so it is the first row that is no title.
    content = without_comments(table)
    content = content[np.argmax(table.lengths[content] > 1) :] if len(content) else content
    if len(content) < 2:
        raise ValueError(f"{table.name} has no rows of data; {LAYOUTS}")
    header = table.row(content[0])
    rows = table.take(content[1:])
    for i in np.flatnonzero(rows.lengths > len(header))[:1]:
        raise ValueError(f"{rows.where(i)} has more cells than the header has names; {LAYOUTS}")
    names = dict(enumerate(header))
    search = Search(rows, names)
    of_nodes = [j for j in names if is_node(as_label(names[j]))]
    read = _wide if of_nodes else _long
    readings = read(search, of_nodes or _columns_of_labels(search, is_node), decimal)
    if readings.times.size:
        return readings
    if len(snapshots) > 1:
        raise ValueError(f"{table.name} has no column of times; {LAYOUTS}")
    return readings._replace(times=np.full(len(readings.values), snapshots[0], object))


def _wide(search: Search, of_nodes: list[int], decimal: str | None) -> Readings:
    search.free = [j for j in search.free if j not in of_nodes]
    leading = [j for j in search.free if j < min(of_nodes)]
    times = _times(search, search.times(by_content=True) or leading[:1])
    strangers = [j for j in search.free if key(search.names[j]) not in INDEX_NAMES]
    columns = of_nodes + [j for j in strangers if search.holds_numbers(j)]
    origins, values = parse_grid(search.rows, search.rows.grid(columns), decimal)
    nodes = np.array([as_label(search.names[j]) for j in columns], object)
    return Readings(origins, times.repeat(len(columns)), np.tile(nodes, len(search.rows)), values)


def _long(search: Search, of_labels: list[int], decimal: str | None) -> Readings:
    rows = search.rows
    if not of_labels:
        raise ValueError(
            f"{rows.name}: none of the columns {search.describe(*search.names)} is or holds a "
            f"node of the flows; {LAYOUTS}"
        )
    search.free.remove(of_labels[0])
    times = _times(search, search.times(by_content=True))
    others = [j for j in search.free if key(search.names[j]) not in INDEX_NAMES - {""}]
    amounts = [j for j in others if search.holds_numbers(j)]
    amounts = [j for j in amounts if search.names[j]] or amounts
    if len(amounts) != 1:
        raise ValueError(
            f"{rows.name}: cannot tell the supply among {search.describe(*search.names)}; {LAYOUTS}"
        )
    nodes = np.array(label_column(rows, of_labels[0], "node"), object)
    return Readings(rows, times, nodes, parse_column(rows, amounts[0], decimal))


def _columns_of_labels(search: Search, is_node: Callable[[str], bool]) -> list[int]:
    """Those that hold nodes, the likeliest first. Numbered times may look like numbered nodes."""
    times = search.times(by_content=False)
    matches = {
        j: (
            has_word(name, NODE_WORDS),
            sum(map(is_node, map(as_label, set(search.rows.column(j))))),
        )
        for j, name in search.names.items()
        if j not in times
    }
    return sorted((j for j in matches if matches[j][1]), key=matches.__getitem__, reverse=True)


def _times(search: Search, candidates: list[int]) -> np.ndarray:
    """Each row's snapshot, named as a flow table names it; or nothing, if no column does."""
    stamps = stamps_of(search.rows, search.names, search.choose_snapshots(candidates))
    return np.array(list(map(" / ".join, zip(*stamps.columns, strict=True))), object)


def _places_of_nodes(
    nodes: np.ndarray,
    labels: Sequence[str],
    naming: Naming,
    options: Options,
    name: str,
    notes: list[str],
) -> np.ndarray:
    """Among the labels, or -1. A stranger may be a slip only if some node has no supply."""
    distinct, inverse = np.unique_inverse(nodes)
    place = {label: number for number, label in enumerate(labels)}
    places = [place.get(naming(node) or "", -1) for node in distinct]
    unknown = [node for node in distinct if node not in place and not naming.knows(node)]
    dropped = set(map(str, listed(options.drop)))
    strangers = [n for n in unknown if not (n in dropped or is_total(n) or is_side(n))]
    unmetered = [labels[v] for v in np.setdiff1d(np.arange(len(labels)), places)]
    if strangers and (unmetered := [label for label in unmetered if naming.knows(label)]):
        node = (difflib.get_close_matches(strangers[0], unmetered) or unmetered)[0]
        raise Unsettled(
            f"{name}: the flows have no node {quote(*strangers)}, and {quote(*unmetered)} has no "
            f"supply; set `merge` to {quote(f'{node}={strangers[0]}')} if those are one, or "
            "`drop` to what the flows lack",
            {"drop": strangers},
        )
    if unknown:
        notes.append(f"{name}: left out {quote(*unknown)}, as the flows have no such node.")
    return np.array(places)[inverse]


def _places_of_times(
    times: np.ndarray, snapshots: Sequence[str], dates: str | None, name: str, notes: list[str]
) -> np.ndarray:
    """Among the snapshots, or -1. Two spellings of one instant or number match."""
    distinct, inverse = np.unique_inverse(times)
    by_text = {snapshot: number for number, snapshot in enumerate(snapshots)}
    places = [by_text.get(time, -1) for time in distinct]
    if -1 in places:
        ours, zoned = _meanings(snapshots, dates, name)
        meanings, also_zoned = _meanings(list(distinct), dates, name)
        if {zoned, also_zoned} == {"none", "other"}:
            raise ValueError(
                f"{name}: of its times, such as {quote(distinct[0])}, and the flows', such as "
                f"{quote(snapshots[0])}, only one has an offset from UTC; write them alike"
            )
        by_meaning = {time: number for number, time in enumerate(ours)}
        places = [by_meaning.get(time, old) for time, old in zip(meanings, places, strict=True)]

    extra = [time for time, place in zip(distinct, places, strict=True) if place < 0]
    lacking = [snapshots[m] for m in np.setdiff1d(np.arange(len(snapshots)), places)]
    if len(extra) == len(distinct):
        raise ValueError(
            f"{name}: none of its times, such as {quote(extra[0])}, is among the flows', such as "
            f"{quote(snapshots[0])}; write them alike, and in one time zone"
        )
    if extra:
        times_left = count(len(extra), "time")
        notes.append(f"{name}: left out {times_left} that the flows lack: {quote(*extra)}.")
    if lacking:
        unknown = count(len(lacking), "snapshot")
        notes.append(f"{name} lacks {unknown} of the flows, taken as unknown: {quote(*lacking)}.")
    return np.array(places)[inverse]


def _meanings(times: Sequence[str], dates: str | None, name: str) -> tuple[list[Hashable], str]:
    """The instant or number of each time, and their offsets: "none", "UTC" or "other"."""
    if dates == "text" or (instants := read_dates(times, dates, [], name)) is None:
        return [time if parse_number(time) is None else parse_number(time) for time in times], ""
    zone = (
        "none" if np.isnan(instants.offset).all() else "other" if instants.offset.any() else "UTC"
    )
    return list(zip(instants.utc.tolist(), instants.remark.tolist(), strict=True)), zone


def _refuse_repeats(readings: Readings, used: np.ndarray, snapshot: np.ndarray) -> None:
    meter = np.unique_inverse(readings.nodes[used])[1]
    firsts = np.unique(np.c_[snapshot[used], meter], axis=0, return_index=True)[1]
    if (repeated := np.delete(used, firsts)).size:
        raise ValueError(
            f"{readings.rows.where(repeated[0])}: the node {quote(readings.nodes[repeated[0]])} "
            "already has a supply at this time; keep one of the two"
        )
