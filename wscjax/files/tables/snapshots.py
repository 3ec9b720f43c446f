"""The names of the snapshots, their order, and their places in time."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wscjax.files.tables.dates import (
    DAY,
    EPOCH,
    HOUR,
    Instants,
    Timeline,
    in_steps,
    on_calendar,
    read_dates,
    readings,
)
from wscjax.files.tables.labels import encode, number_labels
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.vocabulary import (
    SNAPSHOT_NAMES,
    TIME_WORDS,
    UNTIMED_NAMES,
    has_word,
    is_total,
    key,
)
from wscjax.files.text import count, quote

_MANY = 100  # So many labels tell whether a column is one of dates.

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
    timeline: Timeline | None  # In the order of `names`.

    @property
    def times(self) -> np.ndarray | None:
        """From 0, in multiples of the commonest step."""
        return None if self.timeline is None else in_steps(self.timeline.places)

    def of(self, places: np.ndarray) -> np.ndarray:
        """The snapshots at these places in the columns of the stamps."""
        return np.zeros(len(places), np.int64) if self.numbers is None else self.numbers[places]


def arrange(stamps: Stamps, dates: str | None, notes: list[str], name: str) -> Snapshots:
    """Dates go in time order, and anything else in natural order. One instant is one snapshot."""
    if not stamps.columns:
        if dates is not None:
            raise ValueError(f"{name} has no snapshots; drop `dates`, or set `snapshot`")
        return Snapshots(("0",), None, None)
    cells = dict.fromkeys(zip(*stamps.columns, strict=True))
    by_name = {" / ".join(parts): parts for parts in cells}
    names = list(number_labels(by_name))
    parts = list(zip(*(by_name[name] for name in names), strict=True))
    # `dates` concerns the column of days: the others hold scenarios, months or times of day.
    days = next((j for j, part in enumerate(parts) if dates and _has_days(part)), 0)
    fields = [
        _field(part, dates if j == days or dates == "text" else None, notes, name)
        for j, part in enumerate(parts)
    ]
    times = _times(tuple(map(key, stamps.headers)), fields)
    if times is None and dates is None:
        for header, part, field in zip(stamps.headers, parts, fields, strict=True):
            if field.instants is None and field.numbers is None:
                _refuse_strays(list(dict.fromkeys(part)), _names_time([header]), name)
    ranks = _ranks(fields, times)
    _, firsts, places = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
    if merged := len(names) - len(firsts):
        notes.append(f"Joined {count(merged, 'time')} to another spelling of the same instant.")
    numbers = dict(zip(names, places.ravel().tolist(), strict=True))
    of_row = encode(list(map(" / ".join, zip(*stamps.columns, strict=True))), numbers)
    timeline = None
    if isinstance(times, Instants):
        timeline = on_calendar(times.take(firsts))
    elif times is not None:
        timeline = Timeline(times[firsts], "number")
    return Snapshots(tuple(names[i] for i in firsts), of_row, timeline)


def is_series(stamps: Stamps, snapshots: Snapshots) -> bool:
    """Whether the snapshots follow each other in time, as samples and scenarios do not."""
    dated = snapshots.timeline is not None and snapshots.timeline.unit != "number"
    return dated or _names_time(stamps.headers)


def _has_days(cells: Sequence[str]) -> bool:
    return any(re.search(r"\d[-/.]\d+[-/.]\d", cell) for cell in cells)


def _names_time(headers: Sequence[str]) -> bool:
    usual = (SNAPSHOT_NAMES - UNTIMED_NAMES) | TIME_WORDS
    return any(has_word(header, usual) for header in headers)


class _Field(NamedTuple):
    """One column of the stamps."""

    ranks: np.ndarray  # In natural order.
    instants: Instants | None
    numbers: np.ndarray | None  # If they are no dates.


def _field(cells: Sequence[str], dates: str | None, notes: list[str], name: str) -> _Field:
    ranks = number_labels(cells)
    index = encode(cells, ranks)
    if (instants := read_dates(list(ranks), dates, notes, name)) is not None:
        return _Field(index, instants.take(index), None)
    plain = (cell.lower().removeprefix("q") for cell in ranks)  # Q1 is the quarter 1.
    numbers = np.array(list(map(parse_number, plain)), float)  # None becomes NaN.
    if not np.isfinite(numbers).all():
        return _Field(index, None, None)
    # A spreadsheet may have written the date 202401 as 202,401 or 202401.0.
    if dates is None and (found := readings([f"{number:.15g}" for number in numbers])):
        return _Field(index, found["plain"].take(index), None)
    return _Field(index, None, numbers[index])


def _refuse_strays(labels: list[str], named_as_time: bool, name: str) -> None:
    """Refuse a few cells that keep a column of times from being read as such."""
    forms = [re.sub(r"[0-9]+", "0", label) for label in labels]
    usual = Counter(forms).most_common(1)[0][0]
    strays = [label for label, form in zip(labels, forms, strict=True) if form != usual]
    if not (named_as_time and usual == "0"):  # Then they are no numbered times, but may be dates.
        undated = [label for label in labels[:_MANY] if not readings([label])]
        if 2 * len(undated) >= len(labels[:_MANY]):
            return
        strays = [label for label in strays if not readings([label])] or strays or labels[-1:]
    elif 3 * len(strays) > len(labels) - len(strays):
        return
    raise Unsettled(
        f"{name}: {quote(*strays[:3])} is not spelt like the other times, so their order is "
        "unknown; correct it, set `drop` to it, or set `dates` to text for the order of the text",
        {"drop": strays} if all(map(is_total, strays)) else {"dates": "text"},
    )


def _ranks(fields: list[_Field], times: Instants | np.ndarray | None) -> np.ndarray:
    """A row of keys to sort each name by. Names with equal rows are one snapshot."""
    natural = np.arange(len(fields[0].ranks))
    if isinstance(times, Instants):
        return np.c_[times.utc, np.unique(times.remark, return_inverse=True)[1]]
    if all(field.instants is None for field in fields):
        return natural[:, None]
    keys = [field.ranks if field.instants is None else field.instants.utc for field in fields]
    return np.column_stack([*keys, natural])


def _times(headers: tuple[str, ...], fields: list[_Field]) -> Instants | np.ndarray | None:
    """The instant that the columns make together, or else a plain number, if they make one."""
    first = fields[0]
    last = fields[-1]
    if any(field.instants is None and field.numbers is None for field in fields):
        return None
    if len(fields) == 1:
        return first.instants or first.numbers
    if headers not in CALENDARS:
        return None
    timed = headers[-1] in ("time", "hour")
    clock = _clock(last) if timed else np.zeros(len(first.ranks))
    if headers[0] != "year" and first.numbers is not None:
        return None if clock is None else DAY * first.numbers + clock
    days = _days(headers, fields)
    if days is None or clock is None:
        return None
    if timed and last.instants:
        return last.instants._replace(local=days + clock)
    return Instants(days + clock, np.full(len(days), np.nan), np.full(len(days), "", object))


def _clock(field: _Field) -> np.ndarray | None:
    """Seconds since midnight, from times of day, hours, or numbers such as 1330."""
    if field.instants:
        since = field.instants.local - DAY * (field.instants.local.min() // DAY)
        return since if since.max() <= DAY else since % DAY
    numbers = np.asarray(field.numbers)
    if numbers.min() >= 0 and numbers.max() <= 24:
        return HOUR * numbers
    hours, minutes = np.divmod(numbers, 100)
    if numbers.min() >= 0 and 1 <= hours.max() <= 24 and minutes.max() < 60:
        return HOUR * hours + 60 * minutes
    return None  # Such as the 25th hour of the day when clocks go back, or numbered half hours.


def _days(headers: tuple[str, ...], fields: list[_Field]) -> np.ndarray | None:
    """The start of each day, week, month or quarter, in seconds; None if there is no such one."""
    if headers[0] != "year":
        return fields[0].instants.local if fields[0].instants else None
    years = fields[0].numbers
    within = fields[1].numbers
    if fields[1].instants:
        stamps = fields[1].instants.local.astype("int64").astype("datetime64[s]")
        within = stamps.astype("datetime64[M]").astype(int) % 12 + 1
    elif within is not None and headers[1] == "quarter":
        within = 3 * within - 2
    days = fields[2].numbers if len(fields) > 2 else np.ones(len(fields[0].ranks))
    if years is None or within is None or days is None:
        return None
    triples = np.c_[years, within, days]
    start: Callable = (
        datetime.datetime.fromisocalendar if headers[1] == "week" else datetime.datetime
    )
    try:
        starts = [(start(*map(int, triple)) - EPOCH).total_seconds() for triple in triples]
    except (ValueError, OverflowError):
        return None
    return None if (triples % 1).any() else np.array(starts)
