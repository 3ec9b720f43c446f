"""The table of each node's supply that accompanies a flow table: wide or long."""

import difflib
from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.codes import Coded, in_turn
from wscjax.files.tables.columns import Search
from wscjax.files.tables.dates import read_dates
from wscjax.files.tables.labels import as_label, label_column
from wscjax.files.tables.missing import with_marks, without_codes
from wscjax.files.tables.netting import Slots
from wscjax.files.tables.numbers import parse_column, parse_number
from wscjax.files.tables.options import Unsettled, listed
from wscjax.files.tables.simplex_tables import Beside
from wscjax.files.tables.snapshots import Snapshots
from wscjax.files.tables.vocabulary import INDEX_NAMES, NODE_WORDS, has_word, is_side, is_total, key
from wscjax.files.text import count, quote

_LAYOUTS = "use the header time,A,B,... with a column for each node, or time,node,supply"


def read_supply(
    table: Table, labels: Sequence[str], snapshots: Sequence[str], beside: Beside
) -> np.ndarray:
    """The supply `(M, N)` at these snapshots and nodes, with NaN where the table has none."""
    options = beside.options
    search = _search(with_marks(table, options.missing, options.decimal, []))
    columns, meters, times = _layout(search, beside.naming.knows)
    values = parse_column(search.rows, columns, options.decimal).ravel()
    row = np.arange(len(search.rows)).repeat(len(columns))
    if not times.headers and len(snapshots) > 1:
        raise ValueError(f"{table.name} has no column of times; {_LAYOUTS}")
    node = meters.each(_places_of_nodes(sorted(meters.texts), labels, beside, table.name).get, int)
    snapshot = np.zeros(len(row), int)
    if times.headers:
        places = _places_of_times(sorted(set(times.names)), snapshots, options.dates, table)
        snapshot = np.array([places[name] for name in times.names])[times.of[row]]
    values = without_codes(search.rows.take(row), values, meters.codes, options.missing)

    used = np.flatnonzero((node >= 0) & (snapshot >= 0) & ~np.isnan(values))
    for i in np.delete(used, in_turn(snapshot[used], meters.codes[used])[0])[:1]:
        raise ValueError(
            f"{search.rows.where(row[i])}: the node {quote(meters.at(i))} already has a supply at "
            "this time; keep one of the two"
        )
    slots = Slots(snapshot[used], node[used], np.ones(len(used)), (len(snapshots), len(labels)))
    # Merged nodes add up, if each of them has a value.
    needed = np.bincount(slots.edge[in_turn(meters.codes[used])[0]], None, len(labels))
    if unmetered := list(compress(labels, needed == 0)):
        table.notes.append(f"{table.name} has no supply for {quote(*unmetered)}; taken as unknown.")
    return np.where((slots.add() == needed) & (needed > 0), slots.add(values[used]), np.nan)


def _search(table: Table) -> Search:
    """A header of numbered nodes looks like data, so it is the first row that is no title."""
    rows = table.without_comments
    at = int(np.argmax(rows.lengths > 1)) if len(rows) else 0
    if len(rows) < at + 2:
        raise ValueError(f"{table.name} has no rows of data; {_LAYOUTS}")
    header, rows = rows.row(at), rows.take(slice(at + 1, None))
    for i in np.flatnonzero(rows.lengths > len(header))[:1]:
        raise ValueError(f"{rows.where(i)} has more cells than the header has names; {_LAYOUTS}")
    return Search(rows, dict(enumerate(header)))


def _layout(search: Search, is_node: Callable[[str], bool]) -> tuple[list[int], Coded, Snapshots]:
    """The columns of supply, the node of each of their cells, and each row's time."""
    rows, names = search.rows, search.names
    if columns := search.where(lambda name: is_node(as_label(name))):
        search.leave(set(columns))
        leading = [j for j in search.free[:1] if j < columns[0]]
        times = search.snapshots(search.choose_snapshots(search.times(by_content=True) or leading))
        columns += filter(search.holds_numbers, search.where(lambda n: key(n) not in INDEX_NAMES))
        return columns, Coded.of(as_label(names[j]) for j in columns).tile(len(rows)), times

    # Numbered times may look like numbered nodes.
    others = sorted(names.keys() - search.times(by_content=False))
    nodes = {j: n for j in others if (n := sum(map(is_node, map(as_label, rows.coded(j).texts))))}
    if not nodes:
        raise ValueError(
            f"{rows.name}: none of the columns {search.describe()} is or holds a node of the "
            f"flows; {_LAYOUTS}"
        )
    search.take("node", max(nodes, key=lambda j: (has_word(names[j], NODE_WORDS), nodes[j])))
    times = search.snapshots(search.choose_snapshots(search.times(by_content=True)))
    others = search.where(lambda name: key(name) not in INDEX_NAMES - {""})
    columns = list(filter(search.holds_numbers, others))
    if len(columns := [j for j in columns if names[j]] or columns) != 1:
        among = search.describe()
        raise ValueError(f"{rows.name}: cannot tell the supply among {among}; {_LAYOUTS}")
    return columns, label_column(rows, search["node"], "node"), times


def _places_of_nodes(nodes: list[str], labels: Sequence[str], beside: Beside, name: str) -> dict:
    """Among the labels, or -1. A stranger may be a slip only if some node has no supply."""
    naming = beside.naming
    place = {label: v for v, label in enumerate(labels)}
    places = {node: place.get(naming(node), -1) for node in nodes}
    unknown = [node for node in nodes if node not in place and not naming.knows(node)]
    dropped = set(map(str, listed(beside.options.drop)))
    strangers = [n for n in unknown if not (n in dropped or is_total(n) or is_side(n))]
    unmetered = [labels[v] for v in np.setdiff1d(range(len(labels)), list(places.values()))]
    if strangers and (unmetered := list(filter(naming.knows, unmetered))):
        node = (difflib.get_close_matches(strangers[0], unmetered) or unmetered)[0]
        raise Unsettled(
            f"{name}: the flows have no node {quote(*strangers)}, and {quote(*unmetered)} has no "
            f"supply; set `merge` to {quote(f'{node}={strangers[0]}')} if those are one, or "
            "`drop` to what the flows lack",
            {"drop": strangers},
        )
    if unknown:
        beside.notes.append(f"{name}: left out {quote(*unknown)}, as the flows have no such node.")
    return places


def _places_of_times(times: list[str], snapshots: Sequence[str], dates: Any, table: Table) -> dict:
    """Among the snapshots, or -1. Two spellings of one instant or number match."""
    name, notes = table.name, table.notes
    by_text = {snapshot: m for m, snapshot in enumerate(snapshots)}
    places = [by_text.get(time, -1) for time in times]
    if -1 in places:
        ours, zoned = _meanings(snapshots, dates, name)
        meanings, also_zoned = _meanings(times, dates, name)
        if {zoned, also_zoned} == {"none", "other"}:
            raise ValueError(
                f"{name}: of its times, such as {quote(times[0])}, and the flows', such as "
                f"{quote(snapshots[0])}, only one has an offset from UTC; write them alike"
            )
        by_meaning = {time: m for m, time in enumerate(ours)}
        places = list(map(by_meaning.get, meanings, places))
    if max(places) < 0:
        raise ValueError(
            f"{name}: none of its times, such as {quote(times[0])}, is among the flows', such as "
            f"{quote(snapshots[0])}; write them alike, and in one time zone"
        )
    if extra := [time for time, place in zip(times, places, strict=True) if place < 0]:
        times_left = count(len(extra), "time")
        notes.append(f"{name}: left out {times_left} that the flows lack: {quote(*extra)}.")
    if lacking := [snapshots[m] for m in np.setdiff1d(range(len(snapshots)), places)]:
        unknown = count(len(lacking), "snapshot")
        notes.append(f"{name} lacks {unknown} of the flows, taken as unknown: {quote(*lacking)}.")
    return dict(zip(times, places, strict=True))


def _meanings(times: Sequence[str], dates: str | None, name: str) -> tuple[list[Hashable], str]:
    """The instant or number of each time, and their offsets: "none", "UTC" or "other"."""
    if (found := read_dates(times, dates, [], name)) is None:
        return [time if parse_number(time) is None else parse_number(time) for time in times], ""
    zone = "none" if np.isnan(found.offset).all() else "other" if found.offset.any() else "UTC"
    return list(zip(found.utc.tolist(), found.remark.tolist(), strict=True)), zone
