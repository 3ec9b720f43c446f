"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np

from wscjax.files.tables.cells import Number, Table
from wscjax.files.tables.options import Unsettled
from wscjax.files.text import quote

_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "n/e", ":", ".."})
_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
_UNPLAIN = re.compile(r"[^0-9.eE+-]")
_TYPOGRAPHY = str.maketrans(
    "\u2212\u2013\uff0d\uff0b\uff0e\uff0c\u00a0\u202f\u2009\u2019", "---+.,   '"
)
_MARK = re.compile(
    r"(?i)\D{1,20}|#\S+|(?:[<>\u2264\u2265]=?|under|less than|fewer than) ?[\d.,]+"
    r"|[01] ?(?:-|\u2013|to) ?\d\d?|\d\d? or (?:less|fewer)"
)
_NEGATIVE = re.compile(r"\((.+)\)|(.+)-")
_THOUSANDS = {
    decimal: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d*)?"
    )
    for decimal, other in (".,", ",.")
}


_MOST_MARKS = 8


class Mark(str):
    """A cell that the user says stands for an empty value. As a label it keeps its text."""

    __slots__ = ()


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a cell: NaN if it is marked as missing, and None if it holds something else.

    >>> parse_number("1,234.5"), parse_number("(1 234,5)", ","), parse_number("12 kg")
    (1234.5, -1234.5, None)
    """
    if isinstance(cell, Mark):
        return math.nan
    if isinstance(cell, Number) or (decimal == "." and _PLAIN.fullmatch(cell)):
        return float(cell)
    if cell.lower() in _MISSING:
        return math.nan
    cell = cell.translate(_TYPOGRAPHY)
    if negative := _NEGATIVE.fullmatch(cell):
        cell = "-" + (negative[1] or negative[2])
    if grouped := _THOUSANDS[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, with either decimal mark, or a word such as NaN."""
    return bool(cell) and any(parse_number(cell, decimal) is not None for decimal in ".,")


def are_marks(texts: Collection[str]) -> bool:
    """Whether cells that are no numbers may all stand for missing ones, as 12 kg does not.

    >>> are_marks({"<5", "*", "n.a.", "#DIV/0!"}), are_marks({"12 kg"})
    (True, False)
    """
    return len(texts) <= _MOST_MARKS and all(map(_MARK.fullmatch, texts))


def parse_column(
    table: Table, j: int, decimal: str | None = None, fallback: str | None = None
) -> np.ndarray:
    """Column `j`, by `parse_cells`."""
    return parse_cells(table, table.column(j), decimal, fallback)


def parse_cells(
    table: Table, cells: list[str], decimal: str | None = None, fallback: str | None = None
) -> np.ndarray:
    """A cell of each row as finite float64 numbers, with NaN where one is missing.

    Without `decimal`, the decimal mark is the one with which every cell is a number. If both fit
    and disagree, as for 1,234, it is `fallback`, and without one that is an error. Only where
    semicolons separate the cells, as they do in countries that write 1.234,5, is 1.234 in doubt.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}")
    values = _parse_all(cells, decimal or ".")
    if decimal is None and (values is None or table.delimiter == ";" or "," in "".join(cells)):
        other = _parse_all(cells, ",")
        if values is None or (other is not None and fallback == ","):
            values = other
        elif other is not None and fallback is None:
            for i in np.flatnonzero((values != other) & ~np.isnan(values))[:1]:
                raise Unsettled(
                    f"{table.where(i)}: {quote(cells[i])} may be {values[i]:g} or {other[i]:g}; "
                    "set `decimal` to '.' or ','",
                    {"decimal": "," if table.delimiter == ";" else "."},
                )
    if values is None:
        _refuse_marks(table, cells)
        raise ValueError(_explain(table, cells, decimal or ".,"))
    for i in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"{table.where(i)}: {quote(cells[i])} is not finite; correct it")
    return values


def _parse_all(cells: list[str], decimal: str) -> np.ndarray | None:
    if decimal == "." and not _UNPLAIN.search("".join(cells)) and Mark not in map(type, cells):
        with suppress(ValueError):
            return np.array([float(cell or "nan") for cell in cells])
    values = np.empty(len(cells))
    for i, cell in enumerate(cells):
        if (value := parse_number(cell, decimal)) is None:
            return None
        values[i] = value
    return values


def _refuse_marks(table: Table, cells: list[str]) -> None:
    """Name all the cells that are no numbers, if they are a few marks among numbers."""
    distinct = dict.fromkeys(cells)
    texts = [cell for cell in distinct if cell and not is_number(cell)]
    if texts and are_marks(texts) and any(map(is_number, distinct)):
        raise Unsettled(
            f"{table.where(cells.index(texts[0]))}: {quote(texts[0])} is not a number; correct it, "
            f"or set `missing` to {quote(*texts)} if that marks a missing value",
            {"missing": texts},
        )


def _explain(table: Table, cells: list[str], marks: str) -> str:
    """Name the cell that no decimal mark fits, or else the two cells that need different ones."""
    misfits: dict[str, int] = {}
    for i, cell in enumerate(cells):
        failed = [mark for mark in marks if parse_number(cell, mark) is None]
        if len(failed) == len(marks):
            remedy = "change `decimal`" if is_number(cell) else "correct it, or leave it empty"
            return f"{table.where(i)}: {quote(cell)} is not a number; {remedy}"
        for mark in failed:
            misfits.setdefault(mark, i)
    first, second = sorted(misfits.values())
    return (
        f"{table.where(second)}: {quote(cells[second])} has another decimal mark than "
        f"{quote(cells[first])} on {table.unit} {table.lines[first]}; use one mark throughout"
    )
