"""Paths as sequences of nodes: a row for each step, or a row or a cell for each path."""

import re
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import Table
from wscjax.files.tables.codes import Coded
from wscjax.files.tables.columns import Search
from wscjax.files.tables.labels import as_label, label_column, number_labels
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number, parse_column
from wscjax.files.tables.options import Options
from wscjax.files.tables.shapes.ends import ARROW
from wscjax.files.tables.snapshots import Snapshots, arrange
from wscjax.files.tables.vocabulary import has_word, is_id, key
from wscjax.files.text import count, quote

_SEPARATORS = (ARROW, *(re.compile(rf"\s*{mark}\s*") for mark in (";", ",", r"\|", r"\s-\s", "-")))
_SPACE = re.compile(r"\s+")
_SAMPLE = 200
_MULTIPLES = vocab.VALUE_NAMES | {"count", "frequency", "weight", "trips", "n"}


def is_row_per_path(table: Table, insist: bool) -> bool:
    """Whether each row is nothing but a path. Unless we `insist`, it must have arrows."""
    sample = _path_rows(table).top(_SAMPLE)
    arrows = all(all(map(ARROW.fullmatch, row[1::2])) and len(row) % 2 for row in sample)
    if arrows and any(len(ARROW.findall(" ".join(row))) > 1 for row in sample):
        return True
    headed = any(has_word(c, vocab.NODE_WORDS | vocab.ROUTE_WORDS) for c in chain(*sample[:1]))
    return insist and bool(sample) and not headed


def read_rows(table: Table, options: Options) -> Links:
    rows = _path_rows(table)
    paths = rows.top(len(rows))
    paths = [ARROW.split(" ".join(p)) if any(map(ARROW.search, p)) else p for p in paths]
    if options.where is not None:
        raise ValueError("these paths have no columns; drop `where`")
    if options.snapshot not in (None, "none"):
        raise ValueError("these paths have no columns; drop `snapshot`, or set it to none")
    return _whole_paths(Search(rows, {}), paths, [], options)


def has_paths(search: Search) -> bool:
    if _sequence_columns(search):
        return True
    nodes, routes = _node_columns(search), _route_columns(search)
    return bool(nodes and set(routes) - set(nodes)) and not search.named(vocab.VALUE_NAMES)


def read_paths(search: Search, options: Options) -> Links:
    options.allow("node route step value snapshot count", "paths")
    search.take_given(options, "node", "route", "step", "value")
    if "node" not in search.roles:
        search.choose("node", _sequence_columns(search) or _node_columns(search))
    if options.step is None and (separator := _separator(search, search["node"])):
        return _from_cells(search, separator, options)
    options.allow("node route step snapshot count", "paths with a row for each step")
    if "route" not in search.roles:
        search.choose("route", _route_columns(search))
    if "step" not in search.roles:
        for j in (search.worded(vocab.STEP_WORDS) or search.times(by_content=True))[:1]:
            search.take("step", j)
    return _from_steps(search, options)


def _from_steps(search: Search, options: Options) -> Links:
    rows, route = search.rows, search["route"]
    routes = label_column(rows, route, "route")
    path, step = routes.each(number_labels(routes.texts).get, int), np.arange(len(rows))
    if "step" in search.roles:
        steps = search.snapshots([search["step"]])
        # Text sorts after numbers, so a stray cell would move its node to the end of the path.
        cells = Coded(steps.names, steps.of)
        odd = ~cells.each(lambda cell: cell.isascii() and cell[-1].isdigit() and is_number(cell))
        if 0 < odd.mean() < 0.5:
            raise ValueError(
                f"{rows.where(odd.argmax())}: the step {quote(cells.at(odd.argmax()))} is no "
                "number, as the others are; correct it, or delete the row"
            )
        step = arrange(steps, options.dates, rows).of
    order = np.lexsort((step, path))
    moves = path[order[1:]] == path[order[:-1]]
    before, after = order[:-1][moves], order[1:][moves]
    columns = _snapshot_columns(search, options)
    snapshots = search.snapshots(columns).take(after)
    rows.notes.append(f"Read {count(len(routes.texts), 'path')} with a row for each step.")
    nodes = rows.coded(search["node"])
    links = _steps(rows.take(after), nodes.take(before), nodes.take(after), snapshots=snapshots)
    return replace(links, timed_steps="step" in search.roles and columns in ([route], []))


def _from_cells(search: Search, separator: re.Pattern, options: Options) -> Links:
    if "value" not in search.roles and not options.count and search.named(_MULTIPLES):
        search.choose("value", search.named(_MULTIPLES))
    if options.snapshot is None and "route" not in search.roles:
        for j in _route_columns(search)[:1]:
            search.take("route", j)
    paths = [_split(separator, cell) for cell in search.rows.cells(search["node"])]
    return _whole_paths(search, paths, _snapshot_columns(search, options), options)


def _whole_paths(search: Search, paths: list, named: list[int], options: Options) -> Links:
    """A path in each row. It is a snapshot of its own, unless columns or the user say otherwise."""
    rows = search.rows
    values = np.ones(len(rows))
    if "value" in search.roles:
        values = parse_column(rows, search["value"], options.decimal)
    snapshots = search.snapshots(named)
    if not named and options.snapshot is None:
        snapshots = Snapshots.called("path", map(str, range(1, len(rows) + 1)))
    tails = Coded.of(node for path in paths for node in path[:-1])
    heads = Coded.of(node for path in paths for node in path[1:])
    row = np.arange(len(rows)).repeat([len(path) - 1 for path in paths])
    rows.notes.append(f"Read {count(len(rows), 'path')}, one from each row.")
    return _steps(rows.take(row), tails, heads, values=values[row], snapshots=snapshots.take(row))


def _steps(rows: Table, tails: Coded, heads: Coded, **fields: Any) -> Links:
    """A link for each step that has both ends."""
    links = Links.between(rows, tails.map(as_label), heads.map(as_label))
    links = replace(links, counted=True, **fields)
    if (lacking := ~(tails.each(bool) & heads.each(bool))).any():
        rows.notes.append(f"Skipped {count(lacking.sum(), 'step')} to or from an empty node.")
        links = links.take(~lacking)
    if not len(links):
        raise ValueError(f"{rows.name}: no path has two nodes; check `route`, or change `shape`")
    return links


def _snapshot_columns(search: Search, options: Options) -> list[int]:
    route = search.having("route")
    search.free += route  # The paths may be named as the snapshots, too.
    columns = search.take_several("snapshot", options.snapshot)
    search.leave(route)
    return route if options.snapshot is None else columns


def _split(separator: re.Pattern, cell: str) -> list[str]:
    """The nodes in a cell, which may be written as a list in Python or JSON."""
    if cell[:1] + cell[-1:] in ("[]", "()"):
        return [node.strip("'\" ") for node in separator.split(cell[1:-1])]
    return separator.split(cell)


def _path_rows(table: Table) -> Table:
    rows = table.without_comments
    titled = len(rows) and len(rows.row(0)) == 1 and key(rows.row(0)[0]) in vocab.ROUTE_WORDS
    return rows.take(slice(int(titled), None))


def _node_columns(search: Search) -> list[int]:
    worded = set(search.worded(vocab.NODE_WORDS)) - set(search.worded(vocab.STEP_WORDS))
    return search.named(vocab.NODE_WORDS) or sorted(worded)


def _route_columns(search: Search) -> list[int]:
    others = {*search.worded(vocab.NODE_WORDS), *search.worded(vocab.STEP_WORDS - {"sequence"})}
    worded = [j for j in search.worded(vocab.ROUTE_WORDS) if j not in others]
    return worded or [j for j in search.where(is_id) if j not in others]


def _sequence_columns(search: Search) -> list[int]:
    """The free columns with a whole path in each cell, some of which have over two nodes."""
    marks = {j: mark for j in search.free if (mark := _separator(search, j))}
    return [j for j in marks if any(len(marks[j].split(cell)) > 2 for cell in search.sample(j))]


def _separator(search: Search, j: int) -> re.Pattern | None:
    cells = search.sample(j)
    named = key(search.names[j]) in vocab.ROUTE_WORDS | {"nodes", "stops"}
    if not cells or search.holds_dates(j) or all(map(is_number, cells)):
        return None
    for separator in (*_SEPARATORS, _SPACE) if named else (ARROW,):
        paths = [_split(separator, cell) for cell in cells]
        nodes = list(chain(*paths))
        # Paths share nodes, which names such as run-1-a and run-2-a do too; but in other places.
        moves = len({(i, node) for path in paths for i, node in enumerate(path)}) > len(set(nodes))
        if 2 * sum(len(path) > 1 for path in paths) > len(paths) and (moves or separator is ARROW):
            return separator
    return None
