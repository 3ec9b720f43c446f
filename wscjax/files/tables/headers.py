"""Telling a table's header from the titles above it and the data below."""

from collections.abc import Callable, Collection

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.delimiters import COMMENT
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.vocabulary import key
from wscjax.files.text import count, quote

_TOP = 100  # The header is among this many rows, not counting comments.


def without_comments(table: Table) -> np.ndarray:
    """The numbers of the rows that are not comments."""
    content = np.arange(len(table))
    if table.unit != "line":
        return content
    return content[[COMMENT.match(cell) is None for cell in table.column(0)]]


def split_header(
    table: Table,
    notes: list[str],
    names: Collection[str],
    is_data: Callable[[str], bool] = is_number,
) -> tuple[dict[int, str], Table]:
    """Return the names of the columns by position, and the rows of data, checked for width.

    The header is a row with two of the keys in `names`, or else a row that stands above the first
    one with a cell that `is_data`. Without a header every name is empty. Columns with neither name
    nor content are left out.
    """
    content = without_comments(table)
    at = 0 if table.lines[0] < 0 else _find_header(table, content[:_TOP], names, is_data)
    if at is None:
        header = []
        untitled = (n for n, i in enumerate(content.tolist()) if _filled(table.row(i)) > 1)
        body = content[next(untitled, 0) :]
    else:
        header, body = _names(table, at), content[content > at]
    if not len(body):
        raise ValueError(f"{table.name} has no rows of data; export the table again")

    pattern = list(map(is_data, table.row(body[0])))
    for i in content[content < body[0]].tolist():
        if i != at and any(pattern) and list(map(is_data, table.row(i))) == pattern:
            raise ValueError(f"{table.where(i)}: data above the header; move or delete it")
    if at is None and table.row(body[0]) == ["0", "1", "2"]:
        notes.append(f"{table.where(body[0])} was read as data; if 0, 1, 2 is a header, delete it.")
    if at is not None and table.lines[at] > 0 and len(header) == 3 and is_data(header[2]):
        notes.append(f"{table.where(at)} was read as a header; if it is data, add one above it.")
    if skipped := len(table) - len(body) - (at is not None):
        notes.append(f"Skipped {count(skipped, 'title or comment line')} of {table.name}.")

    rows = table.take(body)
    width = len(header) or int(min(rows.widths[0], rows.lengths.max()))
    if table.delimiter is None:
        width = max(width, int(rows.lengths.max()))
    else:
        _require_width(rows, width, "the header" if header else f"line {rows.lines[0]}")
    header += [""] * (width - len(header))
    sample = [rows.row(i) for i in range(min(len(rows), _TOP))]
    used = {j for row in sample for j, cell in enumerate(row) if cell}
    return {j: name for j, name in enumerate(header) if name or j in used}, rows


def first_row_as_header(table: Table) -> tuple[Table, dict[int, str]]:
    """The rows of data and the names above them, for a header of numbers that looks like data."""
    content = without_comments(table)
    usual = np.median(table.lengths[content]) if len(content) else 0
    full = (table.lengths[content] > 1) & (table.lengths[content] >= usual)
    content = content[full.argmax() :] if full.any() else content
    if len(content) < 2:
        raise ValueError(f"{table.name} has no rows of data below a header; export it again")
    header = table.row(content[0])
    rows = table.take(content[1:])
    if table.delimiter is not None:
        _require_width(rows, len(header), "the header")
    return rows, dict(enumerate(header))


def _find_header(
    table: Table, top: np.ndarray, names: Collection[str], is_data: Callable[[str], bool]
) -> int | None:
    def is_named(i: int) -> bool:
        row = _names(table, i)
        known = {cell for cell in row if cell and key(cell) in names}
        if len(known) < 2 or (_filled(row) > 2 and not any(map(is_data, row))):
            return len(known) >= 2
        # "source,sink,5" is data if those labels come again; "from,to,2024" is a header.
        rest = table.cells[table.starts[i] + table.lengths[i] :]
        return i < top[-1] and not any(map(is_data, known)) and known.isdisjoint(rest)

    def fits(i: int, below: int) -> bool:
        return table.lengths[below] <= len(_names(table, i)) <= table.widths[below]

    if not len(top):
        return None
    # A comment just above the first row may be the header, as NumPy and TNTP write it.
    named = [i for i in top if is_named(i)]
    if named:
        return int(next((i for i in named if i + 1 < len(table) and fits(i, i + 1)), named[0]))
    full = [i for i in top if _filled(table.row(i)) > 2]
    first = next((i for i in full if any(map(is_data, table.row(i)))), None)
    above = [i for i in full if first is None or i < first]
    if above:
        return int(next((i for i in above if first is not None and fits(i, first)), above[0]))
    comment = int(top[0]) - 1
    return comment if comment >= 0 and is_named(comment) and fits(comment, top[0]) else None


def _names(table: Table, i: int) -> list[str]:
    """Row `i` without the mark that makes it a comment."""
    first, *rest = table.row(i)
    mark = COMMENT.match(first)
    if mark is None or i + 1 == len(table):
        return [first, *rest]
    first = first[mark.end() :]
    return [first, *rest] if first or len(rest) < table.widths[i + 1] else rest


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _require_width(rows: Table, width: int, model: str) -> None:
    for i in np.flatnonzero((rows.lengths > width) | (rows.widths < width))[:1]:
        remedy = (
            f"put quotation marks around a cell that holds {rows.delimiter!r}"
            if rows.lengths[i] > width
            else "complete or delete the row"
        )
        raise ValueError(
            f"{rows.where(i)}: {count(rows.widths[i], 'cell')} ({quote(*rows.row(i))}) where "
            f"{model} has {width}; {remedy}, or set `delimiter`"
        )
