"""The names of the snapshots, their order, and their places in time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wscjax.files.tables.dates import DAY, read_dates, steps
from wscjax.files.tables.labels import encode, number_labels
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.vocabulary import TOTAL_WORDS, key
from wscjax.files.text import quote, warn

# Columns that together make one time, so that no one has to list them.
CALENDARS = (
    ("year", "month", "day", "hour"),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "week"),
    ("date", "time"),
    ("date", "hour"),
    ("day", "hour"),
)


class Stamps(NamedTuple):
    """The cells that name the snapshots, before they are put in order."""

    headers: Sequence[str]  # Of each column.
    columns: Sequence[Sequence[str]]  # No columns mean one snapshot.


class Snapshots(NamedTuple):
    names: tuple[str, ...]
    numbers: np.ndarray | None  # The snapshot of each cell of the stamps; None if there is one.
    times: np.ndarray | None  # (M,) from 0, in multiples of the commonest step.

    def of(self, places: np.ndarray) -> np.ndarray:
        """The snapshots at these places in the columns of the stamps."""
        return np.zeros(len(places), np.int64) if self.numbers is None else self.numbers[places]


def arrange(stamps: Stamps, dates: str | None, notes: list[str], name: str) -> Snapshots:
    """Dates go in time order, and anything else in natural order."""
    if not stamps.columns:
        if dates is not None:
            raise ValueError(f"{name} has no snapshots; drop `dates`, or set `snapshot`")
        return Snapshots(("0",), None, None)
    cells = dict.fromkeys(zip(*stamps.columns, strict=True))
    by_name = {" / ".join(parts): parts for parts in cells}
    names = list(number_labels(by_name))
    if len(names) > 1 and (totals := [n for n in names if key(n) in TOTAL_WORDS]):
        warn(
            notes,
            f"{name}: {quote(*totals)} is read as a snapshot; if it adds up the others, delete it.",
        )
    parts = list(zip(*(by_name[name] for name in names), strict=True))
    # `dates` concerns the first column: the others hold months or times of day.
    fields = [_field(part, None if j else dates, notes, name) for j, part in enumerate(parts)]
    order = np.arange(len(names))
    if any(field.dated for field in fields):
        order = np.lexsort([field.values for field in reversed(fields)])
    times = _times(tuple(map(key, stamps.headers)), fields)
    numbers = {names[i]: place for place, i in enumerate(order)}
    of_row = encode(list(map(" / ".join, zip(*stamps.columns, strict=True))), numbers)
    return Snapshots(tuple(numbers), of_row, None if times is None else _in_steps(times[order]))


class _Field(NamedTuple):
    values: np.ndarray  # Seconds, numbers, or else ranks in natural order.
    dated: bool
    numeric: bool


def _field(cells: Sequence[str], dates: str | None, notes: list[str], name: str) -> _Field:
    ranks = number_labels(cells)
    index = encode(cells, ranks)
    if (seconds := read_dates(list(ranks), dates, notes, name)) is not None:
        return _Field(seconds[index], True, False)
    numbers = np.array([parse_number(cell) for cell in ranks], float)  # None becomes NaN.
    numeric = bool(np.isfinite(numbers).all())
    return _Field(numbers[index] if numeric else index, False, numeric)


def _times(headers: tuple[str, ...], fields: list[_Field]) -> np.ndarray | None:
    if not all(field.dated or field.numeric for field in fields):
        return None
    first, last = fields[0], fields[-1]
    if len(fields) == 1:
        return steps(first.values) if first.dated else first.values
    if headers not in CALENDARS or headers[1] == "week":
        return None
    clock = last.values % DAY if last.dated else 3600 * last.values
    if headers[0] != "year":
        return first.values * (1 if first.dated else DAY) + clock
    within = fields[1].values
    if fields[1].dated:
        month = within.astype("int64").astype("datetime64[s]").astype("datetime64[M]")
        within = month.astype(int) % 12 + 1
    months = 12 * (first.values - 1970) + (3 if headers[1] == "quarter" else 1) * (within - 1)
    if len(fields) == 2:
        return months
    starts = months.astype("int64").astype("datetime64[M]").astype("datetime64[s]").astype(float)
    return starts + DAY * fields[2].values + (clock if len(fields) == 4 else 0)


def _in_steps(times: np.ndarray) -> np.ndarray | None:
    gaps = np.diff(times)
    if not len(gaps) or gaps.min() <= 0:
        return None
    sizes, counts = np.unique(np.round(gaps / gaps.min(), 6), return_counts=True)
    return np.round((times - times[0]) / (gaps.min() * sizes[counts.argmax()]), 4)
