"""Tables that name their lines by id, in the header or in a column, beside a table of the ends."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search, first_row_as_header, without_comments
from wscjax.files.tables.labels import as_label, as_seen, label_column
from wscjax.files.tables.links import Links, are_readings, are_tallies, occurrence, with_lines
from wscjax.files.tables.numbers import is_number, parse_number
from wscjax.files.tables.options import NONE, Options, Unsettled, listed
from wscjax.files.tables.shapes import edges, ends, wide
from wscjax.files.tables.vocabulary import (
    DROP_WORDS,
    INDEX_NAMES,
    LINE_RESULTS,
    SNAPSHOT_NAMES,
    TALLY_WORDS,
    VALUE_NAMES,
    has_word,
    is_total,
    key,
    may_name_line,
    names_line,
)
from wscjax.files.text import count, quote

Ends = Mapping[str, tuple[str, str]]

_AFTER_ID = re.compile(r"(?i)\s*[(\[](?:[kmg]?wh?|k?a|m3/[sh]|l/s)[)\]]$|(?<=\d)\.0$")
_STEP = re.compile(r"(?i)(?:t|h|s|hour|step|period|time|snapshot)?[ _]?\d+(?:\.\d+)?")


def with_index(source: Any) -> Any:
    """A frame with its index as a column and text as its header, since either may hold ids."""
    if not hasattr(source, "reset_index"):
        return source
    frame = source.to_frame(source.name or "value") if source.ndim == 1 else source
    frame = frame.rename_axis(index=[name or "" for name in frame.index.names], columns=None)
    return frame.rename(columns=str).reset_index(allow_duplicates=True)


def read_by_id(table: Table, lines: Table, options: Options, notes: list[str]) -> Links:
    """The flows of a table, between the ends that `lines` has for their ids."""
    if unused := options.given() & {"source", "target", "link", "count", "outcome"}:
        raise ValueError(f"`links` gives the ends of each line's flow; drop it, or `{min(unused)}`")
    if options.shape in ("matrix", "paths") or options.line == NONE:
        raise ValueError("`links` is for a table by line id; drop it, or `shape` and `line`")
    search = Search(*first_row_as_header(table))
    search.keep(options.where)
    times = search.named(SNAPSHOT_NAMES)
    header = {j: _as_id(name) for j, name in search.names.items() if j not in times}
    columns = _id_columns(search, options)
    cells = {j: set(map(_as_id, set(search.rows.column(j)))) - {""} for j in columns}
    known = _ends_of_lines(lines, [set(header.values()), *cells.values()])

    # Numbered times may pass for numbered lines, so the side that is more like the ids has them.
    j = max(cells, key=lambda j: _likeness(cells[j], known), default=-1)
    down = _likeness(cells.get(j, set()), known)
    across = _likeness(set(header.values()) - ({header.get(0, "")} - known.keys()), known)
    if max(down, across) == 0:
        raise ValueError(
            f"{table.name} has none of the lines of {lines.name}, such as "
            f"{quote(*list(known)[:3])}, in its header or in a column; write the ids alike"
        )
    in_rows = down > across or (down == across and names_line(search.names[j]))
    if options.shape is not None or options.line is not None:
        in_rows = options.shape != "links" and j >= 0
    if in_rows:
        links = _from_rows(search, j, known, options, notes)
    else:
        links = _from_columns(search, known, options, notes)
    if idle := sorted(known.keys() - set(links.line_names)):
        left = count(len(idle), "line")
        notes.append(f"Left out {left} of {lines.name} with no flows: {quote(*idle)}.")
    return links


def refuse_without_ends(search: Search) -> None:
    """Refuse a table that has times or ids, and no two columns that could hold nodes."""
    times = search.named(SNAPSHOT_NAMES) or [j for j in search.free[:1] if search.holds_dates(j)]
    ids = search.where(lambda name: names_line(name) or may_name_line(name))
    index = search.named(INDEX_NAMES)[:1] if search.has_header else []
    spared = {*times, *ids, *index, *search.named(VALUE_NAMES)}
    others = (j for j in search.free if j not in spared)
    nodes = [j for j in others if not any((parse_number(c) or 0) % 1 for c in search.sample(j))]
    few_nodes = (times or ids or index) and len(nodes) < 2
    # A header of numbered lines is taken for data, though it has no date above the dates.
    below = Search(search.rows.take(slice(1, None)), search.names)
    numbered = not (search.has_header or times) and below.holds_dates(0)
    numbered = numbered and all(map(is_number, search.rows.row(0)[1:]))
    if (few_nodes or numbered) and not ends.link_columns(search):
        raise without_ends(search)


def without_ends(search: Search) -> ValueError:
    return ValueError(
        f"{search.rows.name} does not say where its flows start and end; if it names lines by "
        "id, set `links` to a table of each id, source and target, and else set `source` and "
        f"`target` among {search.describe(*search.names)}, or name its columns as A>B"
    )


@lru_cache(maxsize=2**16)
def _as_id(cell: str) -> str:
    """An id without a unit after it, and without the .0 that a column of floats gives it."""
    return _AFTER_ID.sub("", as_seen(as_label(cell)))


def _id_columns(search: Search, options: Options) -> list[int]:
    """Those that may hold ids, the likeliest by its name first."""
    if options.line is not None:
        return [search.find("line", options.line)]
    spared = search.named(SNAPSHOT_NAMES | VALUE_NAMES)
    texts = [j for j in search.free[:5] if j == 0 or not search.holds_numbers(j)]
    columns = search.where(names_line) + search.where(may_name_line) + texts
    return [j for j in dict.fromkeys(columns) if j not in spared]


def _likeness(cells: set[str], ids: Iterable[str]) -> float:
    """1 if the cells are just the ids, and 0 if none is."""
    return len(cells.intersection(ids)) / max(len(cells.union(ids)), 1)


def _ends_of_lines(table: Table, used: list[set[str]]) -> Ends:
    """The ends of each line, by the column of ids that is most like one of the `used` sets."""
    search = Search(*first_row_as_header(table))
    if not (pair := ends.named_ends(search)):
        if len(search.names) != 3:
            raise ValueError(
                f"{table.name}: cannot tell each line's ends among {search.describe(*search.names)}"
                "; give `links` the header line,source,target"
            )
        pair = list(search.names)[1:]
        first = search.names[0]
        is_header = names_line(first) or may_name_line(first) or key(first) in INDEX_NAMES
        if not is_header and any(first in ids for ids in used):
            search = Search(table.take(without_comments(table)), dict.fromkeys(range(3), ""))
    search.free = [j for j in search.free if j not in pair]
    rows = search.rows
    named = search.where(names_line) + search.where(may_name_line) + search.named(INDEX_NAMES)
    columns = [list(map(_as_id, rows.column(j))) for j in named + search.free[:1]]
    if not columns:
        raise ValueError(f"{table.name} has no ids; give `links` the header line,source,target")
    ids = max(columns, key=lambda ids: max(_likeness(cells, ids) for cells in used))
    tails, heads = (label_column(rows, j, "end of a line") for j in pair)
    known: dict[str, tuple[str, str]] = {}
    for i, (name, tail, head) in enumerate(zip(ids, tails, heads, strict=True)):
        if name and known.setdefault(name, (tail, head)) != (tail, head):
            raise ValueError(
                f"{rows.where(i)}: the line {quote(name)} already joins {quote(*known[name])}; "
                "give each line an id of its own"
            )
    return known


def _from_columns(search: Search, known: Ends, options: Options, notes: list[str]) -> Links:
    options.allow("snapshot", "a table with a column for each line")
    search.take_several("snapshot", options.snapshot)
    ids = {j: _as_id(search.names[j]) for j in search.free}
    pairs = {j: known[name] for j, name in ids.items() if name in known}
    others = [j for j in wide.amount_columns(search) if j not in pairs and j > 0]
    _refuse_unknown(search, [ids[j] for j in others if search.holds_numbers(j)], known, options)
    pairs = {j: pair for j, pair in pairs.items() if not _is_dropped(ids[j], known, options)}
    if not pairs:
        raise ValueError(f"{search.rows.name} has no column of a line; change `shape` or `drop`")
    links = wide.from_link_columns(search, pairs, options, notes)
    return with_lines(links, [ids[j] for j in pairs] * len(search.rows))


def _from_rows(search: Search, j: int, known: Ends, options: Options, notes: list[str]) -> Links:
    """Give the rows a source and a target, and read them as any others."""
    if search.names[j] in known:
        raise ValueError(f"{search.rows.name} has no header; add one, such as time,line,flow")
    ids = list(map(_as_id, search.rows.column(j)))
    _refuse_unknown(search, list(filter(None, dict.fromkeys(ids))), known, options)
    known = {name: pair for name, pair in known.items() if not _is_dropped(name, known, options)}
    width = max(search.names) + 1
    pairs = np.array([known.get(name, ("", "")) for name in ids], object)
    grid = np.c_[search.rows.grid(range(width)), pairs]
    lengths = np.full(len(grid), width + 2)
    rows = replace(
        search.rows,
        cells=np.r_[np.array([""], object), grid.ravel()],
        starts=1 + (width + 2) * np.arange(len(grid)),
        lengths=lengths,
        widths=lengths,
    )
    search = Search(rows, search.names | {width: "source", width + 1: "target"})
    search.take("line", j)
    steps = search.where(lambda name: _STEP.fullmatch(name) is not None)
    by_period = wide.has_period_columns(search) or len(steps) > max(1, len(search.free) - 4)
    by_period = options.shape == "periods" or (by_period and not (options.shape or options.value))
    read = wide.read_period_columns if by_period else edges.read_edges
    links = read(search, replace(options, source=width, target=width + 1), notes)
    return with_lines(links, list(map(_as_id, links.rows.column(j))))


def _is_dropped(name: str, known: Ends, options: Options) -> bool:
    return name in listed(options.drop) and _can_drop(name, known)


def _can_drop(name: str, known: Ends) -> bool:
    """`drop` names nodes and snapshots too, so it takes no id that could be one of those."""
    return not is_number(name) and not any(name in pair for pair in known.values())


def _refuse_unknown(search: Search, ids: list[str], known: Ends, options: Options) -> None:
    unknown = [name for name in ids if name not in known and not is_total(name)]
    if not (unknown := [name for name in unknown if not _is_dropped(name, known, options)]):
        return
    cause = f"{search.rows.name}: `links` has no row for {quote(*unknown)}; add the ends there"
    if len(unknown) < 100 and all(_can_drop(name, known) for name in unknown):
        raise Unsettled(f"{cause}, or set `drop` to what is no line", {"drop": unknown})
    raise ValueError(f"{cause}, or delete those flows")


def identify(links: Links, search: Search, options: Options) -> Links:
    """The links with their lines, if the table names any. Each stamp must be listed once."""
    if "line" in search.roles:
        if links.counted or links.contest or options.log:
            raise ValueError("lines carry flows, not trips, matches or rates; drop `line`")
        return with_lines(links, links.rows.column(search.roles["line"][0]))
    if options.line == NONE or not _may_be_lines(links, options):
        return links

    # A power flow's results have a row for each line, so that even their index is an id.
    are_results = key(links.header("value")) in LINE_RESULTS
    named = search.where(names_line)
    others = search.where(may_name_line) + search.named(INDEX_NAMES) * are_results
    found = links
    for j in dict.fromkeys(named + others):
        ids = links.rows.column(j)
        if not any(ids) or any(map(is_total, set(ids))):
            continue
        if found.line is not None:  # As in a column of circuits beside one of lines.
            ids = [
                f"{found.line_names[i]} / {cell}" for i, cell in zip(found.line, ids, strict=True)
            ]
        trial = with_lines(links, ids)
        is_stated = j in named or (are_results and all(ids))
        tells_more = trial.edge.max() > found.edge.max() or (is_stated and found.line is None)
        if tells_more and _are_ids(links, trial, is_stated):
            search.take("line", j)
            found = trial
    if are_results and found.line is None:
        snapshot = links.stamp * bool(links.stamps.columns)
        circuit = 1 + occurrence(snapshot * len(links) + links.edge)
        trial = with_lines(links, list(map(str, circuit)))
        if circuit.max() > 1 and (np.bincount(trial.edge) == snapshot.max() + 1).all():
            return trial
    return found


def _may_be_lines(links: Links, options: Options) -> bool:
    """Whether the values are flows, which add up over parallel lines."""
    if links.counted or links.contest or links.timed_rows or links.imports is not None:
        return False
    pooled = options.repeats is not None or options.snapshot == NONE
    other_amount = has_word(links.header("value"), TALLY_WORDS | DROP_WORDS)
    return not (options.log or other_amount or (options.directed and pooled))


def _are_ids(links: Links, lines: Links, is_stated: bool) -> bool:
    """Whether the names are of lines, and neither numbers of rows nor routes of a timetable."""
    total = lines.edge.max() + 1
    each_on_one_edge = total == len(lines.line_names)
    if not each_on_one_edge and (are_tallies(links) or not is_stated):
        return False
    if links.stamps.columns and links.stamp.max() > 0:
        recur = 2 * total <= len(links) + links.edge.max() + 1
        return recur and (is_stated or not are_tallies(links))
    numbered = all(map(str.isdecimal, lines.line_names))
    return (
        is_stated or are_readings(links) or (key(links.header("value")) == "flow" and not numbered)
    )
