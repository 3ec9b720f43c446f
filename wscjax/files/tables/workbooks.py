"""The values on one sheet of an xlsx workbook."""

import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from wscjax.files.limits import count_elements, require_few, require_size
from wscjax.files.tables.cells import Table, Unusable, typed_table
from wscjax.files.text import parsing, quote
from wscjax.files.unpacking import File, open_zip, read_member

_KIND = "an xlsx workbook", "save it again as xlsx or CSV"
_SHEET_ROWS = 1_048_576
_NO_VALUE = {
    "e": "an error, not a label; correct the cell",
    "f": "a formula that was never calculated; open the workbook in a spreadsheet, and save it",
}
_SETTINGS = re.compile(r"(?:styles\.xml|workbook\.xml|Types\]\.xml|\.rels)$")
_RANGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")


def read_sheet(file: File, notes: list[str], max_bytes: int) -> Table:
    """The sheet of a title or 0-based position; by default, the first visible one with a table."""
    import openpyxl

    name, data, sheet = file
    with parsing(name, *_KIND):
        merges = _survey(data, name, max_bytes)
        formulas, results = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
            for cached in (False, True)
        )
        pages = formulas.worksheets
        for page in (*pages, *results.worksheets):
            page.reset_dimensions()  # Some programs declare fewer rows than they write.
        visible = [page for page in pages if page.sheet_state == "visible"]
        heads = {page.title: head for page in visible if (head := _first_row(page))}

    titles = [page.title for page in pages]
    filled = list(heads)
    if sheet is None and filled[1:]:
        if alike := [title for title in filled[1:] if _are_alike(heads[filled[0]], heads[title])]:
            raise ValueError(
                f"{name} has tables of one kind on the sheets {quote(filled[0], *alike)}; set "
                "`sheet` to one of them"
            )
        notes.append(f"Read sheet {filled[0]!r} of {name}; set `sheet` for {quote(*filled[1:])}.")
    wanted = next(iter(filled), 0) if sheet is None else sheet
    by_position = {str(i): title for i, title in enumerate(titles)}
    if (title := wanted if wanted in titles else by_position.get(f"{wanted}")) is None:
        raise ValueError(f"{name} has no sheet {wanted!r}; set `sheet` to one of {quote(*titles)}")

    place = f"{name}, sheet {title!r}" if titles[1:] else name
    rows = []
    cells = 0
    with parsing(name, *_KIND):
        for row in _values(formulas[title], results[title], place):
            rows.append(row)
            cells += len(row)  # One far cell costs few bytes in the file, and a long row here.
            require_size(f"{name}, with its empty cells,", 8 * cells, max_bytes)
            require_few(name, cells, "cells", max_bytes)
        # A sheet that is read row by row does not tell its merged cells.
        _fill_merged(rows, merges[formulas[title]._worksheet_path])
    return typed_table(place, rows, first=1)


def _survey(data: bytes, name: str, max_bytes: int) -> dict[str, list[str]]:
    """Refuse a workbook that is too large to parse. Return the merged ranges in each part."""
    archive = open_zip(data, name, max_bytes)
    size = sum(member.file_size for member in archive.infolist())
    require_size(f"{name}, unpacked,", size, max_bytes)
    merges = {}
    for member in archive.infolist():
        xml = read_member(archive, member)
        # Settings become large objects, while cells are read a row at a time.
        things = "styles and names" if _SETTINGS.search(member.filename) else "elements"
        if "pivotCache" not in member.filename:
            require_few(name, count_elements(xml), things, max_bytes)
        if xml.count(b"<row ") + xml.count(b"<row>") > _SHEET_ROWS:
            raise ValueError(f"a sheet has at most {_SHEET_ROWS:,} rows")
        merges[member.filename] = list(map(bytes.decode, _RANGE.findall(xml)))
    return merges


def _first_row(page: Any) -> list:
    """The filled cells of the first row that is wide enough for a table, if there is one."""
    rows = ([cell for cell in row if cell is not None] for row in islice(page.values, 1000))
    return next((row for row in rows if len(row) > 2), [])


def _are_alike(one: list, other: list) -> bool:
    """Whether two first rows share names, or are both data."""
    numeric = all(isinstance(row[-1], int | float) for row in (one, other))
    shared = {str(cell).lower() for cell in one} & {str(cell).lower() for cell in other}
    return numeric or len(shared) > 1


def _values(formulas: Any, results: Any, place: str) -> Iterator[list[object]]:
    """A formula gives its saved result, or its own text if it was never calculated."""
    saved = enumerate(results.iter_rows())
    for number, row in enumerate(formulas.iter_rows()):
        if number >= _SHEET_ROWS:
            raise ValueError(f"a sheet has at most {_SHEET_ROWS:,} rows")
        if any(cell.data_type == "f" for cell in row):
            calculated = next(cells for n, cells in saved if n == number)
            row = [
                formula if result.value is None and result.data_type == "n" else result
                for formula, result in zip(row, calculated, strict=True)
            ]
        yield [_unusable(c, place) if c.data_type in _NO_VALUE else c.value for c in row]


def _unusable(cell: Any, place: str) -> Unusable:
    text = str(getattr(cell.value, "text", cell.value) or "")  # An array's formula is an object.
    return Unusable(text, f"{place}, row {cell.row}: {quote(text)} is {_NO_VALUE[cell.data_type]}")


def _fill_merged(rows: list[list[object]], ranges: list[str]) -> None:
    """Copy each merged label, as pandas writes a grouped frame, into the rows below it.

    An amount is not copied, as it would count twice, and a row that shares one is left as it is.
    So is a row with nothing of its own, which only makes the row above it taller.
    """
    from openpyxl.utils import range_boundaries

    if not ranges:
        return
    firsts = [next((j for j, value in enumerate(row) if value is not None), -1) for row in rows]
    first_column = min((j for j in firsts if j >= 0), default=0)
    numbers = {j for row in rows for j, value in enumerate(row) if type(value) in (int, float)}
    last_numbers = max(numbers, default=0)
    labels = {}
    shares_amount = set()
    for left, top, _, bottom in map(range_boundaries, ranges):
        j = left - 1
        if top > len(rows) or j >= len(rows[top - 1]) or (value := rows[top - 1][j]) is None:
            continue
        for i in range(top, min(bottom, len(rows))):
            if (i, j) in labels:
                raise ValueError("merged cells overlap")
            labels[i, j] = value
            # A number is a label, such as a year, only among the groups at the left of the table.
            if type(value) in (int, float) and (firsts[i] < j or first_column < j == last_numbers):
                shares_amount.add(i)
    for (i, j), value in labels.items():
        if firsts[i] >= 0 and i not in shares_amount:
            rows[i] += [None] * (j + 1 - len(rows[i]))
            rows[i][j] = value
