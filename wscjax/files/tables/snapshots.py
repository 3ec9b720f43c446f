"""The names of the snapshots, their order, and their places in time."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import Table
from wscjax.files.tables.codes import number
from wscjax.files.tables.dates import DAY, EPOCH, HOUR, Instants, Timeline, read_dates, readings
from wscjax.files.tables.labels import number_labels
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.vocabulary import has_word, is_total, key
from wscjax.files.text import count, quote

_MANY = 100  # So many labels tell whether a column is one of dates.
_DAY = re.compile(r"\d[-/.]\d+[-/.]\d")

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


class Snapshots(NamedTuple):
    """The snapshot of each value. They stand as they first come, until they are arranged."""

    headers: Sequence[str]  # Of the columns that name them. No columns mean one snapshot.
    stamps: list[tuple[str, ...]]  # (M,) the cells of each in those columns.
    of: np.ndarray  # (R,) places in `stamps`.
    timeline: Timeline | None = None  # Once they are arranged.

    @classmethod
    def called(cls, header: str, names: Iterable[str]) -> "Snapshots":
        """One for each of these names."""
        stamps: list[tuple[str, ...]] = list(zip(names))
        return cls([header], stamps, np.arange(len(stamps)))

    @property
    def names(self) -> list[str]:
        return [" / ".join(stamp) or "0" for stamp in self.stamps]

    @property
    def is_series(self) -> bool:
        """Whether they follow each other in time, as samples and scenarios do not."""
        dated = self.timeline is not None and self.timeline.unit != "number"
        return dated or any(map(_names_time, self.headers))

    def take(self, chosen: np.ndarray) -> "Snapshots":
        return self._replace(of=self.of[chosen])


def arrange(snapshots: Snapshots, dates: str | None, rows: Table) -> Snapshots:
    """Dates go in time order, and anything else in natural order. One instant is one snapshot."""
    if not (headers := snapshots.headers):
        if dates is not None:
            raise ValueError(f"{rows.name} has no snapshots; drop `dates`, or set `snapshot`")
        return snapshots
    by_name = dict(zip(snapshots.names, snapshots.stamps, strict=True))
    natural = number_labels(by_name)
    stamps = [by_name[name] for name in natural]
    columns = list(zip(*stamps, strict=True))
    # `dates` concerns the column of days: the others hold scenarios, months or times of day.
    days = next((j for j, cells in enumerate(columns) if dates and any(map(_DAY.search, cells))), 0)
    fields = []
    for j, cells in enumerate(columns):
        ranks = natural if len(columns) == 1 else number_labels(cells)
        fields.append(_field(cells, ranks, dates if j == days or dates == "text" else None, rows))
    times = _times(tuple(map(key, headers)), fields)
    for header, cells, field in zip(headers, columns, fields, strict=True):
        if dates is None and field.instants is None and field.numbers is None:
            _refuse_strays(list(dict.fromkeys(cells)), _names_time(header), rows.name)

    keys = [np.arange(len(stamps))]  # Stamps are sorted by these, and equal ones are joined.
    if isinstance(times, Instants):
        keys = [times.utc, times.remark]
    elif any(field.instants for field in fields):
        keys = [field.instants.utc if field.instants else field.ranks for field in fields] + keys
    places = number(*(np.unique_inverse(column)[1] for column in keys))
    first = np.unique(places, return_index=True)[1]
    if merged := len(stamps) - len(first):
        joined = count(merged, "time")
        rows.notes.append(f"Joined {joined} to another spelling of the same instant.")
    timeline = None
    if isinstance(times, Instants):
        timeline = times.take(first).on_calendar()
    elif times is not None:
        timeline = Timeline(times[first], "number")
    new = places[[natural[name] for name in snapshots.names]]
    return Snapshots(headers, [stamps[m] for m in first], new[snapshots.of], timeline)


def _names_time(header: str) -> bool:
    return has_word(header, (vocab.SNAPSHOT_NAMES - vocab.UNTIMED_NAMES) | vocab.TIME_WORDS)


class _Field(NamedTuple):
    """One column of the stamps."""

    ranks: np.ndarray  # In natural order.
    instants: Instants | None
    numbers: np.ndarray | None  # If they are no dates.


def _field(cells: Sequence[str], ranks: dict[str, int], dates: str | None, rows: Table) -> _Field:
    index = np.array([ranks[cell] for cell in cells])
    if (instants := read_dates(list(ranks), dates, rows.notes, rows.name)) is not None:
        return _Field(index, instants.take(index), None)
    plain = (cell.lower().removeprefix("q") for cell in ranks)  # Q1 is the quarter 1.
    numbers = np.array(list(map(parse_number, plain)), float)  # None becomes NaN.
    if not np.isfinite(numbers).all():
        return _Field(index, None, None)
    # A spreadsheet may have written the date 202401 as 202,401 or 202401.0.
    if dates is None and (found := readings([f"{x:.15g}" for x in numbers])):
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
    start: Callable = datetime.fromisocalendar if headers[1] == "week" else datetime
    try:
        starts = [(start(*map(int, triple)) - EPOCH).total_seconds() for triple in triples]
    except (ValueError, OverflowError):
        return None
    return None if (triples % 1).any() else np.array(starts)
