"""Marks of missing values: those that the user names, and numbers that are plainly such."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from wscjax.files.tables.cells import Mark, Table
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.options import NONE, Unsettled, listed
from wscjax.files.text import count, quote

# Runs of nines and the like, and the limits of 16-bit and 32-bit integers.
_CODE = re.compile(r"-?(?:9{3,}[0-8]?|8{4,}|7{4,})(?:\.9+|\.25)?|-99(?:\.9+)?|-888|-777|-1|-9")
_LIMITS = (32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1)
_FILL = 1e20  # Floating-point fills, such as NetCDF's 9.97e36, are at least this large.
_FEW = 3  # Fewer other values tell little of what is usual.
_MANY = 20
_FAR = 3  # A code stands out at this many times the size of the others,
_DWARFS = 10  # and is beyond doubt at this many.


def with_marks(table: Table, missing: Any, decimal: str | None, notes: list[str]) -> Table:
    """The table with a `Mark` for each cell that has the text, or the value, of a given mark."""
    if not (marks := [str(mark).strip() for mark in listed(missing) if mark != NONE]):
        return table
    folded = {mark.casefold() for mark in marks}
    numbers = {_value(mark, None) for mark in marks} - {None}
    texts = table.texts.copy()
    for i, text in enumerate(texts):
        if text and (text.casefold() in folded or (numbers and _value(text, decimal) in numbers)):
            texts[i] = Mark(text)
    if Mark not in map(type, texts):
        notes.append(f"No cell has the mark {quote(*marks)} of `missing`.")
    return replace(table, texts=texts)


def _value(cell: str, decimal: str | None) -> float | None:
    value = parse_number(cell, decimal or ".")
    return parse_number(cell, ",") if value is None and decimal is None else value


def without_codes(
    rows: Table, values: np.ndarray, series: np.ndarray | None, missing: Any
) -> np.ndarray:
    """The values, one of each row, with NaN for codes such as -9999. One in doubt is refused."""
    if NONE in listed(missing):
        return values
    sure, doubtful = find_codes(values, series)
    codes = [f"{code:.15g}" for code in np.unique(values[doubtful if doubtful.any() else sure])[:5]]
    if doubtful.any():
        raise Unsettled(
            f"{rows.where(doubtful.argmax())}: {', '.join(codes)} may be an amount or the "
            f"mark of a missing value; set `missing` to it, or to {NONE} if it is real",
            {"missing": codes},
        )
    if sure.any():
        rows.notes.append(
            f"Took {', '.join(codes)}, in {count(sure.sum(), 'cell')}, as the mark of a missing "
            f"value; set `missing` to {NONE} if it is real."
        )
    return np.where(sure, np.nan, values)


def find_codes(values: np.ndarray, series: np.ndarray | None = None) -> np.ndarray:
    """Masks of the usual codes for a missing value that stand out: surely, and perhaps.

    Each is compared with all other values, and with those of its own numbered series.

    >>> find_codes(np.array([3.0, -9999, 5, 250_000]))[0].tolist()
    [False, True, False, False]
    """
    size = abs(values)
    coded = np.isin(values, _codes_among(values)) | (size >= _FILL)
    usual = ~np.isnan(values) & ~coded
    if not (coded.any() and usual.any()):
        return np.zeros((2, len(values)), bool)
    largest = size[usual].max()
    enough = usual.sum() >= _FEW
    long = (values <= -999) & (size < _FILL)  # Chance seldom gives these.
    dwarfs = (size / _DWARFS > largest) & (enough | long)
    far = (size / _FAR > largest) & enough
    if series is not None and (size[coded] > 10).any():
        own_largest, apart = _own_series(values, usual, series)
        telling = long | (not _has_spikes(size[usual], series[usual]))
        dwarfs |= telling & (size / _DWARFS > own_largest)
        far |= telling & ((size / _FAR > own_largest) | (apart & (size > 900)))
    # Among amounts that are never negative, a negative code need not be large.
    signed = (values < 0) & (values[usual].min() >= 0) & (largest > _FAR)
    signed &= usual.sum() >= np.where(size > 10, _FEW, _MANY)

    sure = coded & (size > 10) & dwarfs & ((size < _FILL) | (size / 1e4 > largest))
    if (coded & long).any():  # Some codes come several times as often as any measured value does.
        commonest = np.unique_counts(values[usual & (values != 0)]).counts.max(initial=1)
        codes, counts = np.unique_counts(values[coded])
        sure |= coded & long & (far | signed | np.isin(values, codes[counts >= _FAR * commonest]))
    beyond = long & (size / 1.1 > largest)
    doubtful = coded & (size < _FILL) & (((size > 10) & far) | signed | beyond)
    sure = np.isin(values, values[sure])  # A table has its code throughout.
    return np.array([sure, doubtful & ~sure])


def _codes_among(values: np.ndarray) -> list[float]:
    """After a quick sieve: codes begin with a run of sevens, eights or nines, or are listed."""
    values = values[(abs(values) >= 1) & np.isfinite(values)]
    size = abs(values)
    leading = size / 10 ** np.floor(np.log10(size))
    near = (leading > 9.89) | (abs(leading - 8.885) < 0.01) | (abs(leading - 7.775) < 0.01)
    sieved = np.unique(values[near | np.isin(size, (1, 9, *_LIMITS))]).tolist()
    # Seven digits undo the rounding of -999.9 to float32.
    digits = {x: f"{x:.0f}" if x.is_integer() else f"{x:.7g}" for x in sieved}
    return [x for x in sieved if abs(x) in _LIMITS or _CODE.fullmatch(digits[x])]


def _own_series(
    values: np.ndarray, usual: np.ndarray, series: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The largest size in each value's series, and whether it lies far outside their range."""
    lowest = np.full(series.max() + 1, np.inf)
    highest = -lowest
    np.minimum.at(lowest, series[usual], values[usual])
    np.maximum.at(highest, series[usual], values[usual])
    others = np.bincount(series, usual)[series]
    low = lowest[series]
    high = highest[series]
    with np.errstate(over="ignore"):
        apart = np.maximum(low - values, values - high) / _FAR > high - low
    largest = np.where(others > _FEW, np.maximum(abs(low), abs(high)), np.inf)
    return largest, apart & (others > _FEW + 1)


def _has_spikes(size: np.ndarray, series: np.ndarray) -> bool:
    """Whether ordinary values stand out from their series too, as large orders do in trade."""
    order = np.lexsort((size, series))
    lengths = np.bincount(series)
    last = (np.cumsum(lengths) - 1)[lengths > _FEW]
    spikes = size[order[last]] / _FAR > size[order[last - 1]]
    return bool(_MANY * spikes.sum() > len(last))
