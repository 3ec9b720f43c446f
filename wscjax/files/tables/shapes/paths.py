"""Paths as sequences of nodes: a row for each step, or a row or a cell for each path."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search, without_comments
from wscjax.files.tables.labels import as_label, encode, label_column, number_labels
from wscjax.files.tables.links import Links, code_ends, stamps_of
from wscjax.files.tables.numbers import is_number, parse_column
from wscjax.files.tables.options import Options
from wscjax.files.tables.shapes.edges import is_id
from wscjax.files.tables.shapes.ends import ARROW
from wscjax.files.tables.snapshots import Stamps, arrange
from wscjax.files.tables.vocabulary import (
    NODE_WORDS,
    ROUTE_WORDS,
    STEP_WORDS,
    VALUE_NAMES,
    has_word,
    key,
)
from wscjax.files.text import count, quote

_SEPARATORS = (ARROW, *(re.compile(rf"\s*{mark}\s*") for mark in (";", ",", r"\|", r"\s-\s", "-")))
_SPACE = re.compile(r"\s+")
_SAMPLE = 200
_MULTIPLES = VALUE_NAMES | {"count", "frequency", "weight", "trips", "n"}


def is_row_per_path(table: Table, insist: bool) -> bool:
    """Whether each row is nothing but a path. Unless we `insist`, it must have arrows."""
    rows = _path_rows(table)
    sample = [rows.row(i) for i in range(min(len(rows), _SAMPLE))]
    arrows = all(all(map(ARROW.fullmatch, row[1::2])) and len(row) % 2 for row in sample)
    if arrows and any(len(ARROW.findall(" ".join(row))) > 1 for row in sample):
        return True
    headed = any(has_word(cell, NODE_WORDS | ROUTE_WORDS) for cell in chain(*sample[:1]))
    return insist and bool(sample) and not headed


def read_rows(table: Table, options: Options, notes: list[str]) -> Links:
    rows = _path_rows(table)
    paths = [rows.row(i) for i in range(len(rows))]
    paths = [ARROW.split(" ".join(p)) if any(map(ARROW.search, p)) else p for p in paths]
    if options.where is not None:
        raise ValueError("these paths have no columns; drop `where`")
    if options.snapshot not in (None, "none"):
        raise ValueError("these paths have no columns; drop `snapshot`, or set it to none")
    return _whole_paths(rows, paths, np.ones(len(rows)), _numbered(rows, options), notes)


def has_paths(search: Search) -> bool:
    if _sequence_columns(search):
        return True
    nodes, routes = _node_columns(search), _route_columns(search)
    return bool(nodes and set(routes) - set(nodes)) and not search.named(VALUE_NAMES)


def read_paths(search: Search, options: Options, notes: list[str]) -> Links:
    options.allow("node route step value snapshot count", "paths")
    for role in ("node", "route", "step", "value"):
        if (column := getattr(options, role)) is not None:
            search.take(role, column)
    if "node" not in search.roles:
        search.choose("node", _sequence_columns(search) or _node_columns(search))
    (node,) = search.roles["node"]
    if options.step is None and (separator := _separator(search, node)):
        return _from_cells(search, separator, options, notes)
    options.allow("node route step snapshot count", "paths with a row for each step")
    if "route" not in search.roles:
        search.choose("route", _route_columns(search))
    if "step" not in search.roles:
        for j in (search.worded(STEP_WORDS) or search.times(by_content=True))[:1]:
            search.take("step", j)
    return _from_steps(search, options, notes)


def _from_steps(search: Search, options: Options, notes: list[str]) -> Links:
    rows, (route,) = search.rows, search.roles["route"]
    names = label_column(rows, route, "route")
    path, step = encode(names, number_labels(names)), np.arange(len(rows))
    if "step" in search.roles:
        stamps = stamps_of(rows, search.names, search.roles["step"])
        _require_alike(rows, stamps.columns[0])
        step = arrange(stamps, options.dates, notes, rows.name).of(step)
    order = np.lexsort((step, path))
    nodes = np.array(rows.column(search.roles["node"][0]), object)
    moves = path[order[1:]] == path[order[:-1]]
    before, after = order[:-1][moves], order[1:][moves]
    columns = [route] if options.snapshot is None else _snapshot_columns(search, options)
    stamps = stamps_of(rows, search.names, columns)
    notes.append(f"Read {count(len(set(names)), 'path')} with a row for each step.")
    links = _steps(rows, nodes[before], nodes[after], np.ones(len(rows)), stamps, after, notes)
    return replace(links, timed_steps="step" in search.roles and columns in ([route], []))


def _require_alike(rows: Table, steps: Sequence[str]) -> None:
    """Text sorts after numbers, so a stray cell would move its node to the end of the path."""
    odd = {
        cell
        for cell in set(steps)
        if not (cell.isascii() and cell[-1].isdigit() and is_number(cell))
    }
    if odd and 2 * sum(map(odd.__contains__, steps)) < len(steps):
        row = next(i for i, cell in enumerate(steps) if cell in odd)
        raise ValueError(
            f"{rows.where(row)}: the step {quote(steps[row])} is no number, as the others are; "
            "correct it, or delete the row"
        )


def _from_cells(search: Search, separator: re.Pattern, options: Options, notes: list[str]) -> Links:
    rows = search.rows
    if "value" not in search.roles and not options.count and search.named(_MULTIPLES):
        search.choose("value", search.named(_MULTIPLES))
    values = np.ones(len(rows))
    if "value" in search.roles:
        values = parse_column(rows, search.roles["value"][0], options.decimal)
    if options.snapshot is not None:
        stamps = stamps_of(rows, search.names, _snapshot_columns(search, options))
    elif routes := search.roles.get("route") or _route_columns(search)[:1]:
        stamps = stamps_of(rows, search.names, routes)
        search.free = [j for j in search.free if j not in routes]
        search.roles["route"] = routes
    else:
        stamps = _numbered(rows, options)
    paths = [_split(separator, cell) for cell in rows.column(search.roles["node"][0])]
    return _whole_paths(rows, paths, values, stamps, notes)


def _split(separator: re.Pattern, cell: str) -> list[str]:
    """The nodes in a cell, which may be written as a list in Python or JSON."""
    if cell[:1] + cell[-1:] in ("[]", "()"):
        return [node.strip("'\" ") for node in separator.split(cell[1:-1])]
    return separator.split(cell)


def _whole_paths(
    rows: Table, paths: list[list[str]], values: np.ndarray, stamps: Stamps, notes: list[str]
) -> Links:
    tails, heads = (
        list(chain(*(path[part] for path in paths))) for part in (slice(-1), slice(1, None))
    )
    row = np.arange(len(rows)).repeat([len(path) - 1 for path in paths])
    notes.append(f"Read {count(len(rows), 'path')}, one from each row.")
    return _steps(rows, tails, heads, values, stamps, row, notes)


def _steps(
    rows: Table,
    tails: list[str] | np.ndarray,
    heads: list[str] | np.ndarray,
    values: np.ndarray,
    stamps: Stamps,
    row: np.ndarray,
    notes: list[str],
) -> Links:
    """A link for each step that has both ends. `row` says where each step is written."""
    cells, ends = code_ends(list(tails), list(heads))
    links = Links(
        rows.take(row), list(map(as_label, cells)), ends, values[row], stamps, row, counted=True
    )
    if "" in cells:
        lacking = (ends == cells.index("")).any(1)
        notes.append(f"Skipped {count(int(lacking.sum()), 'step')} to or from an empty node.")
        links = links.take(~lacking)
    if not len(links):
        raise ValueError(f"{rows.name}: no path has two nodes; check `route`, or change `shape`")
    return links


def _snapshot_columns(search: Search, options: Options) -> list[int]:
    route = search.roles.get("route", [])
    search.free += route  # The paths may be named as the snapshots, too.
    columns = search.take_several("snapshot", options.snapshot)
    search.free = [j for j in search.free if j not in route]
    return columns


def _numbered(rows: Table, options: Options) -> Stamps:
    if options.snapshot is not None:
        return Stamps([], [])
    return Stamps(["path"], [[str(i + 1) for i in range(len(rows))]])


def _path_rows(table: Table) -> Table:
    rows = table.take(without_comments(table))
    titled = len(rows) and len(rows.row(0)) == 1 and key(rows.row(0)[0]) in ROUTE_WORDS
    return rows.take(slice(int(titled), None))


def _node_columns(search: Search) -> list[int]:
    worded = [j for j in search.worded(NODE_WORDS) if j not in search.worded(STEP_WORDS)]
    return search.named(NODE_WORDS) or worded


def _route_columns(search: Search) -> list[int]:
    others = {*search.worded(NODE_WORDS), *search.worded(STEP_WORDS - {"sequence"})}
    worded = [j for j in search.worded(ROUTE_WORDS) if j not in others]
    return worded or [j for j in search.where(is_id) if j not in others]


def _sequence_columns(search: Search) -> list[int]:
    """The free columns with a whole path in each cell, some of which have over two nodes."""
    found = []
    for j in search.free:
        separator = _separator(search, j)
        if separator and any(len(separator.split(cell)) > 2 for cell in search.sample(j)):
            found.append(j)
    return found


def _separator(search: Search, j: int) -> re.Pattern | None:
    cells = search.sample(j)
    named = key(search.names[j]) in ROUTE_WORDS | {"nodes", "stops"}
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
