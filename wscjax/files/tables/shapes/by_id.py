"""Tables that name their lines by id: beside their ends, or with those in the table `links`."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import Table, table_of
from wscjax.files.tables.codes import Coded, number, occurrence
from wscjax.files.tables.columns import SAMPLE, Search, first_row_as_header
from wscjax.files.tables.labels import as_label, as_seen, label_column, twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number, parse_number
from wscjax.files.tables.options import NONE, Options, Unsettled, listed
from wscjax.files.tables.renaming import Naming
from wscjax.files.tables.shapes import edges, ends, wide
from wscjax.files.tables.vocabulary import has_word, is_total, key, may_name_line, names_line
from wscjax.files.text import count, quote

_AFTER_ID = re.compile(r"(?i)\s*[(\[](?:[kmg]?wh?|k?a|m3/[sh]|l/s)[)\]]$|(?<=\d)\.0$")
_STEP = re.compile(r"(?i)(?:t|h|s|hour|step|period|time|snapshot)?[ _]?\d+(?:\.\d+)?")


def with_index(source: Any) -> Any:
    """A frame with its index as a column and text as its header, since either may hold ids."""
    if not hasattr(source, "reset_index"):
        return source
    frame = source.to_frame(source.name or "value") if source.ndim == 1 else source
    frame = frame.rename_axis(index=[name or "" for name in frame.index.names], columns=None)
    return frame.rename(columns=str).reset_index(allow_duplicates=True)


class _Lines:
    """The table `links`, by its column of ids that is most like one of the `used` sets."""

    def __init__(self, options: Options, used: list[set[str]]) -> None:
        table = options.links
        search = first_row_as_header(table)
        if not (pair := ends.named_ends(search)):
            if len(search.names) != 3:
                raise ValueError(
                    f"{table.name}: cannot tell each line's ends among {search.describe()}; give "
                    "`links` the header line,source,target"
                )
            pair, first = [1, 2], search.names[0]
            if 0 not in _id_columns(search) and any(twin_key(first) in ids for ids in used):
                search = Search(table.without_comments, dict.fromkeys(range(3), ""))
        search.leave(pair)
        rows = search.rows
        columns = [rows.coded(j).map(_as_id) for j in _id_columns(search) + search.free[:1]]
        if not columns:
            raise ValueError(f"{table.name} has no ids; give `links` the header line,source,target")
        ids = max(columns, key=lambda c: max(_likeness(u, map(twin_key, c.texts)) for u in used))
        tails, heads = (label_column(rows, j, "end of a line") for j in pair)
        self.ends: dict[str, tuple[str, str]] = {}
        for i in np.flatnonzero(ids.each(bool)):
            name, own = ids.at(i), (tails.at(i), heads.at(i))
            if self.ends.setdefault(name, own) != own:
                raise ValueError(
                    f"{rows.where(i)}: the line {quote(name)} already joins "
                    f"{quote(*self.ends[name])}; give each line an id of its own"
                )
        self.naming = Naming(self.ends, options.merge)
        self.dropped = set(filter(self._can_drop, map(self.spell, map(str, listed(options.drop)))))

    def spell(self, cell: str) -> str:
        return self.naming.spell(_as_id(cell))

    def kept(self, ids: Iterable[str], name: str) -> dict[str, tuple[str, str]]:
        """The ends of the lines that are not dropped. The other ids must be totals."""
        ids = [id_ for id_ in ids if id_ not in self.dropped]
        if unknown := [id_ for id_ in ids if id_ not in self.ends and not is_total(id_)]:
            cause = f"{name}: `links` has no row for {quote(*unknown)}; add the ends there"
            if len(unknown) < 100 and all(map(self._can_drop, unknown)):
                raise Unsettled(f"{cause}, or set `drop` to what is no line", {"drop": unknown})
            raise ValueError(f"{cause}, or delete those flows")
        return {id_: self.ends[id_] for id_ in ids if id_ in self.ends}

    def _can_drop(self, name: str) -> bool:
        """`drop` names nodes and snapshots too, so it takes no id that could be one of those."""
        return not is_number(name) and not any(name in pair for pair in self.ends.values())


def read_by_id(table: Table, options: Options) -> Links:
    """The flows of a table, between the ends that `links` has for their ids."""
    if unused := options.given() & {"source", "target", "link", "count", "outcome"}:
        raise ValueError(f"`links` gives the ends of each line's flow; drop it, or `{min(unused)}`")
    if options.shape in ("matrix", "paths") or options.line == NONE:
        raise ValueError("`links` is for a table by line id; drop it, or `shape` and `line`")
    search = first_row_as_header(table)
    search.keep(options.where)
    header = {j: name for j, name in search.names.items() if key(name) not in vocab.SNAPSHOT_NAMES}
    texts = [j for j in search.free[:5] if j == 0 or not search.holds_numbers(j)]
    spared = search.named(vocab.SNAPSHOT_NAMES | vocab.VALUE_NAMES)
    columns = search.where(names_line) + search.where(may_name_line) + texts
    columns = [j for j in columns if j not in spared]
    columns = columns if options.line is None else [search.find("line", options.line)]
    enough = SAMPLE + 2 * len(options.links)  # A column of more texts is not like the ids.
    cells = {j: list(filter(None, search.rows.coded(j).texts[:enough])) for j in columns}
    used = [{twin_key(_as_id(c)) for c in side} for side in (header.values(), *cells.values())]
    lines = _Lines(options, used)

    # Numbered times may pass for numbered lines, so the side that is more like the ids has them.
    likeness = {j: _likeness(set(lines.ends), map(lines.spell, cells[j])) for j in cells}
    j = max(likeness, key=likeness.__getitem__, default=-1)
    down = likeness.get(j, 0)
    ids = {j: lines.spell(name) for j, name in header.items()}
    across = _likeness(set(lines.ends), set(ids.values()) - ({ids.get(0, "")} - lines.ends.keys()))
    if max(down, across) == 0:
        raise ValueError(
            f"{table.name} has none of the lines of {options.links.name}, such as "
            f"{quote(*list(lines.ends)[:3])}, in its header or in a column; write the ids alike"
        )
    in_rows = down > across or (down == across and names_line(search.names[j]))
    if options.shape is not None or options.line is not None:
        in_rows = options.shape != "links" and j >= 0
    found = _from_rows(search, j, lines, options) if in_rows else None
    links, line = found or _from_columns(search, lines, options)
    if idle := sorted(lines.ends.keys() - line.texts):
        left = f"{count(len(idle), 'line')} of {options.links.name}"
        table.notes.append(f"Left out {left} with no flows: {quote(*idle)}.")
    table.notes.append(search.note())
    return replace(links, line=line)


def _from_columns(search: Search, lines: _Lines, options: Options) -> tuple[Links, Coded]:
    options.allow("snapshot", "a table with a column for each line")
    search.take_several("snapshot", options.snapshot)
    ids = {j: lines.spell(search.names[j]) for j in search.free}
    ids |= {j: search.names[j] for j in search.named(vocab.SNAPSHOT_NAMES)}  # t is no line T.
    amounts = set(filter(search.holds_numbers, wide.amount_columns(search))) - {0}
    named = (name for j, name in ids.items() if j in amounts or name in lines.ends)
    kept = lines.kept(named, search.rows.name)
    if not (pairs := {j: kept[name] for j, name in ids.items() if name in kept}):
        raise ValueError(f"{search.rows.name} has no column of a line; change `shape` or `drop`")
    line = Coded.of(map(ids.get, pairs)).tile(len(search.rows))
    return wide.from_link_columns(search, pairs, options), line


def _from_rows(search: Search, j: int, lines: _Lines, options: Options) -> tuple[Links, Coded]:
    """Give the rows a source and a target, and read them as any others."""
    rows = search.rows
    if search.names[j] in lines.ends:
        raise ValueError(f"{rows.name} has no header; add one, such as time,line,flow")
    ids = rows.coded(j).map(lines.spell)
    kept = lines.kept(filter(None, ids.texts), rows.name)
    width = len(search.names)
    texts = chain(rows.texts, *(kept.get(name, ("", "")) for name in ids.texts))
    codes = np.c_[rows.places(range(width)), len(rows.texts) + 2 * ids.codes[:, None] + [0, 1]]
    wider = table_of(rows.name, texts, codes.ravel(), np.full(len(rows), width + 2), rows.lines)
    search.rows = replace(wider, unit=rows.unit, delimiter=rows.delimiter, notes=rows.notes)
    search.names |= {width: "source", width + 1: "target"}
    search.free += [width, width + 1]
    search.take("line", j)
    steps = search.where(lambda name: _STEP.fullmatch(name) is not None)
    by_period = wide.has_period_columns(search) or len(steps) > max(1, len(search.free) - 4)
    by_period = options.shape == "periods" or (by_period and not (options.shape or options.value))
    read = wide.read_period_columns if by_period else edges.read_edges
    links = read(search, options.but(source=width, target=width + 1))
    return links, links.rows.coded(j).map(lines.spell)


def _id_columns(search: Search) -> list[int]:
    return search.where(names_line) + search.where(may_name_line) + search.named(vocab.INDEX_NAMES)


def _as_id(cell: str) -> str:
    """An id without a unit after it, and without the .0 that a column of floats gives it."""
    return _AFTER_ID.sub("", as_seen(as_label(cell)))


def _likeness(ids: set[str], cells: Iterable[str]) -> float:
    """1 if the cells are just the ids, and 0 if none is."""
    cells = set(cells)
    return len(ids & cells) / max(len(ids | cells), 1)


def refuse_without_ends(search: Search) -> None:
    """Refuse a table that has times or ids, and no two columns that could hold nodes."""
    times = search.named(vocab.SNAPSHOT_NAMES) or list(filter(search.holds_dates, search.free[:1]))
    ids = search.where(lambda name: names_line(name) or may_name_line(name))
    index = search.named(vocab.INDEX_NAMES)[:1] if search.has_header else []
    spared = {*times, *ids, *index, *search.named(vocab.VALUE_NAMES)}
    others = (j for j in search.free if j not in spared)
    nodes = [j for j in others if not any((parse_number(c) or 0) % 1 for c in search.sample(j))]
    few_nodes = (times or ids or index) and len(nodes) < 2
    # A header of numbered lines is taken for data, though it has no date above the dates.
    numbered = not (search.has_header or times) and search.below_first_row().holds_dates(0)
    numbered = numbered and all(map(is_number, search.rows.row(0)[1:]))
    if (few_nodes or numbered) and not ends.link_columns(search):
        raise without_ends(search)


def without_ends(search: Search) -> ValueError:
    return ValueError(
        f"{search.rows.name} does not say where its flows start and end; if it names lines by "
        "id, set `links` to a table of each id, source and target, and else set `source` and "
        f"`target` among {search.describe()}, or name its columns as A>B"
    )


def identify(links: Links, search: Search, options: Options) -> Links:
    """The links with their lines, if the table names any."""
    if "line" in search.roles:
        if links.counted or links.contest or options.log:
            raise ValueError("lines carry flows, not trips, matches or rates; drop `line`")
        return replace(links, line=links.rows.coded(search["line"]).map(as_label))
    # Only flows add up over parallel lines.
    if options.line == NONE or links.counted or links.contest or links.imports is not None:
        return links
    pooled = options.directed and (options.repeats is not None or options.snapshot == NONE)
    other_amount = has_word(links.header("value"), vocab.TALLY_WORDS | vocab.DROP_WORDS)
    if pooled or options.log or other_amount:
        return links

    # A power flow's results have a row for each line, so that even their index is an id.
    are_results = key(links.header("value")) in vocab.LINE_RESULTS
    named = search.where(names_line)
    others = search.where(may_name_line) + search.named(vocab.INDEX_NAMES) * are_results
    found = links
    for j in dict.fromkeys(named + others):
        ids = links.rows.coded(j)
        if not any(ids.texts) or any(map(is_total, ids.texts)):
            continue
        if found.line:  # As in a column of circuits beside one of lines.
            ids = Coded.of(found.line.each(str, object) + " / " + links.rows.cells(j))
        trial = replace(links, line=ids.map(as_label))
        is_stated = j in named or (are_results and all(ids.texts))
        tells_more = trial.edge.max() > found.edge.max() or (is_stated and found.line is None)
        if tells_more and _are_ids(links, trial, ids.texts, is_stated):
            search.take("line", j)
            found = trial
    if are_results and found.line is None:
        circuit = 1 + occurrence(number(links.snapshot, links.edge))
        trial = replace(links, line=Coded.of(map(str, circuit)))
        if circuit.max() > 1 and (np.bincount(trial.edge) == links.snapshot.max() + 1).all():
            return trial
    return found


def _are_ids(links: Links, lines: Links, ids: list[str], is_stated: bool) -> bool:
    """Whether the names are of lines, and neither numbers of rows nor routes of a timetable."""
    total = lines.edge.max() + 1
    each_on_one_edge = total == len(ids)
    if not each_on_one_edge and (links.are_tallies or not is_stated):
        return False
    if links.snapshot.any():
        recur = 2 * total <= len(links) + links.edge.max() + 1
        return recur and (is_stated or not links.are_tallies)
    numbered = all(map(str.isdecimal, ids))
    is_flow = key(links.header("value")) == "flow" and not numbered
    return is_stated or links.are_readings or is_flow
