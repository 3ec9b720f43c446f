"""The values on one sheet of an xlsx workbook."""

import io
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import islice
from typing import Any

from wscjax.files.text import parsing, quote, require_size, warn

_SHEET_ROWS = 1_048_576


def read_sheet(
    data: bytes, name: str, notes: list[str], sheet: str | int | None, max_bytes: int
) -> tuple[str, list[tuple[object, ...]]]:
    """Return a sheet's name for messages, and its rows from the first on.

    `sheet` is a title or a 0-based position. By default, the first visible sheet with a table.
    """
    import openpyxl

    with _parsing(name):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
    require_size(f"{name}, unpacked,", size, max_bytes)
    with _parsing(name):
        formulas, results = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
            for cached in (False, True)
        )
        pages = formulas.worksheets
        for page in (*pages, *results.worksheets):
            page.reset_dimensions()  # Some programs declare fewer rows than they write.
        visible = [page for page in pages if page.sheet_state == "visible"]
        filled = [page.title for page in visible if _has_table(page)]

    titles = [page.title for page in pages]
    if sheet is None and filled[1:]:
        warn(notes, f"Read sheet {filled[0]!r} of {name}; set `sheet` for {quote(*filled[1:])}.")
    wanted = next(iter(filled), 0) if sheet is None else sheet
    title = (
        wanted if wanted in titles else {str(i): t for i, t in enumerate(titles)}.get(f"{wanted}")
    )
    if title is None:
        raise ValueError(f"{name} has no sheet {wanted!r}; set `sheet` to one of {quote(*titles)}")

    rows, size = [], 0
    with _parsing(name):
        for row in _values(formulas[title], results[title]):
            rows.append(row)
            size += 8 * len(row)  # One far cell costs few bytes in the file, and a long row here.
            if size > max_bytes:
                break
    require_size(f"{name}, with its empty cells,", size, max_bytes)
    return f"{name}, sheet {title!r}" if titles[1:] else name, rows


def _has_table(page: Any) -> bool:
    return any(len(row) - row.count(None) > 2 for row in islice(page.values, 1000))


def _values(formulas: Any, results: Any) -> Iterator[tuple[object, ...]]:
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
        yield tuple(cell.value for cell in row)


def _parsing(name: str) -> AbstractContextManager[None]:
    return parsing(name, "an xlsx workbook", "save it again as xlsx or CSV")
