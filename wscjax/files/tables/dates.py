"""Dates and times in their usual spellings, and the steps of the calendar between them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wscjax.files.tables.options import Unsettled
from wscjax.files.text import quote

HOUR = 3_600
DAY = 86_400
EPOCH = datetime(1970, 1, 1)
_SEASON = 120 * DAY  # Clocks do not change more often than this.
# The order of day and month is clear if one reading has the first share of equal steps or more,
# and the other the second or less.
_EVEN = 0.75
_UNEVEN = 0.5
# Forms of a date whose fields are separated by spaces. A form is tried if `dates` is not set, or is
# its key. Forms under no key cannot be mistaken for others.
_FORMS = {
    None: "%Y %m %d|%Y %m|%m %Y|%d %b %Y|%b %d %Y|%Y %b %d|%b %Y|%Y %b|%d %b %y|%d %b|%b %d|%b"
    "|%a|%G W%V %u|",
    "day-first": "%d %m %Y|%d %m %y",
    "month-first": "%m %d %Y|%m %d %y",
    "year-first": "%y %m %d",
}
_MONTH = r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_ENDING = r"uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
_FOREIGN_MONTHS = {
    name: month
    for names in (
        "januar februar märz april mai juni juli august september oktober november dezember",
        "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    )
    for name, month in zip(names.split(), _MONTH.split("|"), strict=True)
}
_WORD = re.compile(r"[^\W\d_]+")
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)(?:day|s|sday|nesday|rs|rsday|urday)?"
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|\s)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]m))\s*([ap]m)?"
    r"\s*(z|utc|gmt|[a-z]{1,2}s?t)?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONES |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_YEAR = r"(1[89]\d\d|20\d\d)"
# Dates that are written as numbers, each with its usual spelling. The first that fits all is taken.
_NUMBERS = {
    rf"{_YEAR}\.?(0[1-9]|1[0-2])": r"\1-\2",
    rf"{_YEAR}(0[1-9]|[1-4]\d|5[0-3])": r"\1-W\2",
    rf"{_YEAR}([1-4])": r"\1-Q\2",
    r"(\d{4})(\d\d)(\d\d)": r"\1-\2-\3",
    rf"{_YEAR}(\d\d)(\d\d)(\d\d)": r"\1-\2-\3 \4:00",
    rf"{_YEAR}(\d\d)(\d\d)(\d\d)(\d\d)": r"\1-\2-\3 \4:\5",
    rf"{_YEAR}(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)": r"\1-\2-\3 \4:\5:\6",
}
_BASIC_DAY = re.compile(r"^(\d{4})(\d\d)(\d\d)(?=[t _:-]\d)")
# A whole date, and then a time of day without colons.
_BASIC_CLOCK = re.compile(
    r"^(\d{4}[-/.]\d\d[-/.]\d\d|\d\d[-/.]\d\d[-/.]\d{4})"
    r"[t _:-](\d\d)h?(\d\d)?(\d\d)?(?![\d:]|\s*[ap]m)"
)


class Instants(NamedTuple):
    local: np.ndarray  # (M,) seconds since 1970, on the clock that each is written in.
    offset: np.ndarray  # (M,) that clock's seconds east of UTC; NaN if unknown.
    remark: np.ndarray  # (M,) text that tells labels of one instant apart.

    @property
    def utc(self) -> np.ndarray:
        return self.local - np.nan_to_num(self.offset)

    def take(self, chosen: np.ndarray) -> "Instants":
        return Instants._make(field[chosen] for field in self)

    def on_calendar(self) -> "Timeline":
        """Whole months or days where they keep to those, although their lengths differ."""
        elapsed = Timeline(self.utc, "second", self.local)
        if len(self.local) < 2:
            return elapsed
        wall = _as_whole_days(self.local)
        if (np.diff(wall[np.argsort(self.utc)]) <= 0).any():
            return elapsed
        stamps = wall.astype("int64").astype("datetime64[s]")
        for shift in np.array([0, 1], "timedelta64[D]"):  # The same day of each month, or the last.
            months = (stamps + shift).astype("datetime64[M]")
            if len(np.unique(stamps + shift - months)) == 1:
                return Timeline(months.astype(float), "month", self.local)
        # Otherwise the clock is taken that gives fewer sizes of step.
        by_wall, by_utc = (len(np.unique(np.diff(np.sort(t)))) for t in (wall, self.utc))
        daily = len(np.unique(wall % DAY)) == 1
        return elapsed._replace(places=wall) if daily or by_wall < by_utc else elapsed


class Timeline(NamedTuple):
    """Times in a unit in which regular ones are evenly spaced."""

    places: np.ndarray  # (M,)
    unit: str  # "second", "month" or "number".
    local: np.ndarray | None = None  # (M,) as in `Instants`, unless they are plain numbers.

    @property
    def evenness(self) -> float:
        """The share of the steps that have the commonest size; 0 if there is only one step."""
        steps = np.diff(np.unique(self.places))
        return np.unique_counts(steps).counts.max() / len(steps) if len(steps) > 1 else 0

    @property
    def step(self) -> float | None:
        """The commonest step, or None unless the times rise."""
        gaps = np.diff(self.places)
        if not len(gaps) or gaps.min() <= 0:
            return None
        sizes = np.unique_all(np.round(gaps / gaps.min(), 6))
        return float(gaps[sizes.indices[sizes.counts.argmax()]])

    @property
    def in_steps(self) -> np.ndarray | None:
        """Rising times from 0, in multiples of that step."""
        if (step := self.step) is None:
            return None
        times = (self.places - self.places[0]) / step
        return times.round(4) if (np.diff(times.round(4)) > 0).all() else times


def _as_whole_days(seconds: np.ndarray) -> np.ndarray:
    """Local midnights that are written in UTC move by an hour twice a year. This undoes that."""
    rising = np.sort(seconds)
    days = rising[0] + DAY * np.round((seconds - rising[0]) / DAY)
    shifts = set((seconds - days).tolist())
    changes = np.count_nonzero(np.diff(rising) % DAY)
    seasonal = changes <= 1 + (rising[-1] - rising[0]) / _SEASON
    daily = np.diff(rising).min() >= DAY - HOUR
    return days if daily and seasonal and shifts in ({0, HOUR}, {0, -HOUR}) else seconds


class _Parts(NamedTuple):
    day: str  # With spaces between its fields.
    clock: float  # Seconds since midnight.
    offset: float  # Seconds east of UTC; NaN if the label does not say.
    remark: str  # What follows, if it may set two labels of one instant apart.


def read_dates(
    labels: Sequence[str], dates: str | None, notes: list[str], name: str
) -> Instants | None:
    """The instants of distinct labels, or None unless they are dates of one clear form.

    >>> (read_dates(["15/01/1970", "03/02/1970"], None, [], "").utc / DAY).tolist()
    [14.0, 33.0]
    """
    if dates == "text" or not labels:
        return None
    if not (found := readings(labels, dates) or _in_several_spellings(labels, dates)):
        if dates is not None:
            raise ValueError(
                f"{name}: snapshots such as {quote(*labels[:1])} are not all {dates} dates; "
                "correct them, or change `dates`"
            )
        return None
    evenness = {order: times.on_calendar().evenness for order, times in found.items()}
    best = max(found, key=evenness.__getitem__)
    ranks = {order: times.utc.argsort(kind="stable").tobytes() for order, times in found.items()}
    if rivals := [order for order in found if ranks[order] != ranks[best]]:
        if evenness[best] < _EVEN or any(evenness[order] > _UNEVEN for order in rivals):
            raise Unsettled(
                f"{name}: day and month are ambiguous in dates such as "
                f"{quote(labels[0], labels[-1])}; set `dates` to {' or '.join(found)}",
                {"dates": best},
            )
        notes.append(f"Read the dates {best}, as only then are their steps even.")
    return _with_offsets(found[best], labels, notes, name)


def _with_offsets(times: Instants, labels: Sequence[str], notes: list[str], name: str) -> Instants:
    """Times without an offset from UTC take that of the others, if they then fall in step."""
    zoned = ~np.isnan(times.offset)
    if zoned.all() or not zoned.any():
        return times
    stated = quote(labels[zoned.argmax()])
    bare = quote(labels[zoned.argmin()])
    offsets = np.unique(times.offset[zoned])
    alike = times._replace(offset=np.full(len(labels), offsets[0]))
    in_step = len(labels) > 2 and alike.on_calendar().evenness == 1
    if len(offsets) > 1 or not (in_step or offsets[0] == 0) or any(times.remark):
        raise Unsettled(
            f"{name}: {stated} has an offset from UTC, but {bare} has none; spell them alike, or "
            "set `dates` to text for the order of the text",
            {"dates": "text"},
        )
    notes.append(f"Gave times such as {bare} the offset from UTC of {stated}.")
    return alike


def _in_several_spellings(labels: Sequence[str], dates: str | None) -> dict[str, Instants]:
    """The readings of labels that all give a year, and all a day or all a month, in any way."""
    places = defaultdict(list)
    for i, label in enumerate(labels):
        if not re.search(_YEAR, label) or re.search(r"(?i)\d-?[qw]\d|\bq\d", label):
            return {}
        spelling = re.sub(r"\d{1,2}", "0", re.sub(r"(?i)[a-z]+", "a", label))
        places[spelling].append(i)
    groups = [_spelt_out([labels[i] for i in group]) for group in places.values()]
    grains = {len(parts.day.split()) if (parts := _split(group[0])) else 0 for group in groups}
    if len(groups) < 2 or grains not in ({2}, {3}):
        return {}
    each = [readings(group, dates) for group in groups]
    back = np.argsort(np.concatenate(list(places.values())))
    found = {}
    for order in ("day-first", "month-first"):
        read = [group.get("plain") or group.get(order) for group in each]
        if all(read):
            found[order] = Instants._make(map(np.concatenate, zip(*read, strict=True))).take(back)
    return found


def readings(labels: Sequence[str], dates: str | None = None) -> dict[str, Instants]:
    """The instants of the labels, for each order of day, month and year that fits them all."""
    labels = _spelt_out(labels)
    if len({"q" in label.lower() for label in labels}) > 1:
        return {}  # A quarter is not its first month.
    if _split(labels[0]) is None or None in (parts := list(map(_split, labels))):
        return {}
    days, clocks, offsets, remarks = zip(*parts, strict=True)  # type: ignore[misc]
    found = {}
    usual = [order for order in _FORMS if order != "year-first" or "/" not in labels[0]]
    for order in usual if dates is None else [None, dates]:
        for form in _FORMS[order].split("|"):
            try:
                starts = {day: _start(day, form) for day in dict.fromkeys(days)}
            except ValueError:
                continue
            local = np.array([starts[day] for day in days]) + clocks
            found[order or "plain"] = Instants(local, np.array(offsets), np.array(remarks, object))
            break
        if "plain" in found:
            break
    if re.match(r"\d+\.\d+\.", labels[0]) and "day-first" in found:
        return {"day-first": found["day-first"]}  # No country writes month.day.year.
    return found


def _spelt_out(labels: Sequence[str]) -> Sequence[str]:
    """Dates such as 202401 or 2024013123 with marks between their fields.

    >>> _spelt_out(["202312", "202401"]), _spelt_out(["202352", "202401"])
    (['2023-12', '2024-01'], ['2023-W52', '2024-W01'])
    """
    for form, spelling in _NUMBERS.items():
        if all(re.fullmatch(form, label) for label in labels):
            return [re.sub(form, spelling, label) for label in labels]
    return labels


def _start(day: str, form: str) -> float:
    """A date without a year lies in 2024, a leap year that begins on a Monday."""
    if form == "%a":
        return DAY * ["mon", "tue", "wed", "thu", "fri", "sat", "sun"].index(day)
    if not re.search("%[YyG]", form):
        day, form = f"{day} 2024".strip(), f"{form} %Y".strip()
    return (datetime.strptime(day, form) - EPOCH).total_seconds()


def _split(label: str) -> _Parts | None:
    """The date, the time of day and the zone of a label; of an interval, those of its start."""
    text, *rest = re.split(r"\s+(?:-|\u2013|to)\s+|\s*[(\[]", label.lower())
    text = _BASIC_DAY.sub(r"\1-\2-\3", text)
    text = _BASIC_CLOCK.sub(lambda basic: "{} {}:{}:{}".format(*basic.groups("00")), text)
    seconds = 0.0
    offset = np.nan
    remark = " ".join(rest)
    if clock := _CLOCK.search(text):
        hour, minute, second, half, zone, sign, hours, minutes = clock.groups("")
        if int(hour) > 24 or int(minute or 0) > 59:
            return None
        local = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        seconds = HOUR * local + 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
        zone = zone or (rest[-1].rstrip(")]") if rest else "")
        if sign:
            offset = int(f"{sign}1") * (HOUR * int(hours) + 60 * int(minutes or 0))
        elif zone in _ZONES:
            offset = HOUR * _ZONES[zone]
        remark = f"{remark} {zone}".strip() if np.isnan(offset) else ""
        text = text[: clock.start()]
    elif not text or re.fullmatch(r"-?\d+(\.\d+)?", text):
        return None  # A plain number.
    return _Parts(_day(text), seconds, offset, remark)


@lru_cache(maxsize=64)  # The hours of one day follow each other.
def _day(text: str) -> str:
    """A date in English, with spaces between its fields."""
    text = re.sub(rf"^{_WEEKDAY}\b[,. ]+(?=\S)|(?<=\d)(?:st|nd|rd|th)\b", "", text)
    text = re.sub(rf"^{_WEEKDAY}$", r"\1", text)
    text = _WORD.sub(lambda word: _FOREIGN_MONTHS.get(word[0], word[0]), text)
    text = re.sub(rf"({_MONTH})(?:{_ENDING})?(?![a-z])", r" \1 ", text)
    if short := re.fullmatch(r" ([a-z]{3}) \s*[-'](\d\d)", text):  # Excel's Jan-24.
        text = f"{short[1]} {datetime.strptime(short[2], '%y').year}"
    text = re.sub(r"q([1-4])\b", lambda quarter: f" {3 * int(quarter[1]) - 2} ", text)
    text = re.sub(r"^(\d{4})-?w(\d\d?)$", r"\1 W\2 1", text)
    text = re.sub(r"^(\d{4})[- ]?m(\d\d?)$", r"\1 \2", text)
    return " ".join(re.sub(r"[-./,_]", " ", text).split())
