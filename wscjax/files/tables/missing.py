"""Marks of missing values: those that the user names, and numbers that look like them."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.numbers import Mark, parse_number
from wscjax.files.tables.options import NONE, listed
from wscjax.files.text import count, quote, warn

# Runs of nines and the like, and the limits of 16-bit and 32-bit integers.
_CODE = re.compile(r"-?(?:9{3,}[0-8]?|8{4,}|7{4,})(?:\.9+|\.25)?|-99(?:\.9+)?|-888|-777|-1|-9")
_LIMITS = (32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
_FEW = 3  # Fewer other values tell nothing of what is usual.
_MANY = 20
_FAR = 3  # A code is this many times the size of the others, or their range away from them.
_ABSURD = 1e4  # So many times all other values, any number is taken for a code.


def with_marks(table: Table, missing: Any, decimal: str | None, notes: list[str]) -> Table:
    """The table with a `Mark` for each cell that has the text, or the value, of a given mark."""
    marks = [str(mark).strip() for mark in listed(missing) if mark != NONE]
    if not marks:
        return table
    texts = {mark.casefold() for mark in marks}
    numbers = {_value(mark, None) for mark in marks} - {None}
    marked = {
        cell: Mark(cell)
        for cell in set(table.cells) - {""}
        if cell.casefold() in texts or (numbers and _value(cell, decimal) in numbers)
    }
    if not marked:
        notes.append(f"No cell has the mark {quote(*marks)} of `missing`.")
    return replace(table, cells=np.array([marked.get(cell, cell) for cell in table.cells], object))


def doubt_codes(rows: Table, values: np.ndarray, edge: np.ndarray, notes: list[str]) -> None:
    """Warn of numbers such as -999 that lie far from the other values, or from their edge's."""
    known = ~np.isnan(values)
    distinct = np.unique(values[known])
    coded = np.isin(values, [value for value in _candidates(distinct) if _is_code(value)])
    suspect = _are_absurd(values, distinct)
    usual = known & ~coded & ~suspect
    if coded.any() and usual.sum() >= _FEW:
        # Among amounts that are never negative, a negative code need not be large.
        enough = np.where(values < -10, _FEW, _MANY) <= usual.sum()
        suspect |= coded & (values < 0) & enough & (values[usual].min() >= 0)
        for group, least in ((np.zeros_like(edge), _FEW), (edge, _FEW + 1)):
            suspect |= coded & (abs(values) > 10) & _are_far(values, usual, group, least)
    if suspect.any():
        codes = ", ".join(f"{value:.15g}" for value in np.unique(values[suspect])[:5])
        cells = count(int(suspect.sum()), "cell")
        warn(
            notes,
            f"{rows.where(int(suspect.argmax()))}: {codes}, in {cells}, "
            "looks like a mark of a missing value, but was read as an amount; set `missing` to "
            f"it, or to {NONE} if it is real.",
        )


def _value(cell: str, decimal: str | None) -> float | None:
    number = parse_number(cell, decimal or ".")
    return parse_number(cell, ",") if number is None and decimal is None else number


def _candidates(distinct: np.ndarray) -> list[float]:
    """A quick sieve: codes begin with a run of sevens, eights or nines, or are listed."""
    size = abs(distinct[abs(distinct) >= 1])
    leading = size / 10 ** np.floor(np.log10(size))
    near = np.isclose(leading[:, None], [7.77, 8.88, 9.95], atol=0.06).any(1)
    return distinct[abs(distinct) >= 1][near | np.isin(size, (1, 9, *_LIMITS))].tolist()


def _is_code(value: float) -> bool:
    return abs(value) in _LIMITS or _CODE.fullmatch(f"{value:.15g}") is not None


def _are_absurd(values: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """Values such as 1e20, which dwarf all others."""
    sizes = np.unique(abs(distinct))
    if len(sizes) <= 2 * _FEW or sizes[-1] / _ABSURD < sizes[-2]:
        return np.zeros(len(values), bool)
    return abs(values) == sizes[-1]


def _are_far(values: np.ndarray, usual: np.ndarray, group: np.ndarray, least: int) -> np.ndarray:
    """Values far from the usual ones of their group, if it has at least so many of those."""
    lowest = np.full(group.max() + 1, np.inf)
    highest = -lowest
    np.minimum.at(lowest, group[usual], values[usual])
    np.maximum.at(highest, group[usual], values[usual])
    others = np.bincount(group, usual)[group]
    low = lowest[group]
    high = highest[group]
    larger = abs(values) / _FAR > np.maximum(abs(low), abs(high))
    with np.errstate(over="ignore"):
        apart = np.maximum(low - values, values - high) / _FAR > high - low
    return (others >= least) & (larger | (apart & (abs(values) > 900) & (others > least)))
