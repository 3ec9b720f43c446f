"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np

from wscjax.files.tables.cells import Mark, Number, Table
from wscjax.files.tables.codes import Coded
from wscjax.files.tables.options import Unsettled
from wscjax.files.text import quote

_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "n/e", ":", ".."})
_PLAIN = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?")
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
    table: Table, j: int | Sequence[int], decimal: str | None = None, fallback: str | None = None
) -> np.ndarray:
    """A column, or several that have one decimal mark, by `parse_cells`."""
    return parse_cells(table, Coded.among(table.texts, table.places(j)), decimal, fallback)


def parse_cells(
    table: Table, cells: Coded, decimal: str | None = None, fallback: str | None = None
) -> np.ndarray:
    """Cells of each row as finite float64 numbers, with NaN where one is missing.

    Without `decimal`, the decimal mark is the one with which every cell is a number. If both fit
    and disagree, as for 1,234, it is `fallback`, and without one that is an error. Only where
    semicolons separate the cells, as they do in countries that write 1.234,5, is 1.234 in doubt.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}")
    texts = cells.texts
    values = _parse_all(texts, decimal or ".")
    if decimal is None and (values is None or table.delimiter == ";" or "," in "".join(texts)):
        other = _parse_all(texts, ",")
        if values is None or (other is not None and fallback == ","):
            values = other
        elif other is not None and fallback is None:
            for i in np.flatnonzero((values != other) & ~np.isnan(values))[:1]:
                raise Unsettled(
                    f"{table.show(cells, texts[i])} may be {values[i]:g} or {other[i]:g}; "
                    "set `decimal` to '.' or ','",
                    {"decimal": "," if table.delimiter == ";" else "."},
                )
    if values is None:
        raise _refusal(table, cells, decimal or ".,")
    for i in np.flatnonzero(np.isinf(values))[:1]:
        raise ValueError(f"{table.show(cells, texts[i])} is not finite; correct it")
    return values[cells.codes]


def _parse_all(texts: list[str], decimal: str) -> np.ndarray | None:
    unplain = "".join(texts).encode(errors="replace").translate(None, b"0123456789.eE+-")
    if decimal == "." and not unplain and Mark not in map(type, texts):
        with suppress(ValueError):
            return np.fromiter(map(float, [text or "nan" for text in texts]), float, len(texts))
    values = list(takewhile(lambda x: x is not None, (parse_number(t, decimal) for t in texts)))
    return np.array(values, float) if len(values) == len(texts) else None


def _refusal(table: Table, cells: Coded, marks: str) -> ValueError:
    """Name a few marks among numbers; or a cell that no decimal mark fits; or two that differ."""
    odd = [text for text in dict.fromkeys(cells.texts) if text and not is_number(text)]
    if odd and are_marks(odd) and any(map(is_number, cells.texts)):
        return Unsettled(
            f"{table.show(cells, odd[0])} is not a number; correct it, or set `missing` to "
            f"{quote(*odd)} if that marks a missing value",
            {"missing": odd},
        )
    misfits: dict[str, str] = {}
    for text in cells.texts:
        failed = [mark for mark in marks if parse_number(text, mark) is None]
        if len(failed) == len(marks):
            remedy = "change `decimal`" if is_number(text) else "correct it, or leave it empty"
            return ValueError(f"{table.show(cells, text)} is not a number; {remedy}")
        for mark in failed:
            misfits.setdefault(mark, text)
    first, second = misfits.values()
    return ValueError(
        f"{table.show(cells, second)} has another decimal mark than {quote(first)} on "
        f"{table.unit} {table.lines[cells.row_of(first)]}; use one mark throughout"
    )
