"""Dates and times in their usual spellings. One spelling must fit a whole column."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from wscjax.files.text import quote, warn

DATE_ORDERS = ("day-first", "month-first", "year-first", "text")
# Forms of a date whose fields are separated by spaces. A form is tried if `dates` is not set, or is
# its key. Forms under no key cannot be mistaken for others.
_FORMS = {
    None: "%Y %m %d|%Y %m|%m %Y|%d %b %Y|%b %d %Y|%Y %b %d|%b %Y|%Y %b|%d %b %y|%d %b|%b %d|%b"
    "|%a|%G W%V %u|%Y%m%d|",
    "day-first": "%d %m %Y|%d %m %y",
    "month-first": "%m %d %Y|%m %d %y",
    "year-first": "%y %m %d",
}
_MONTH = r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_ENDING = r"uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
_WEEKDAY = r"(mon|tue|wed|thu|fri|sat|sun)(?:day|s|sday|nesday|rs|rsday|urday)?"
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|\s)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?=\s*[ap]m))\s*([ap]m)?"
    r"\s*(z|utc|gmt|[a-z]{1,2}s?t)?\s*(?:([+-])(\d\d):?(\d\d)?)?$"
)
_SUMMER_ZONES = frozenset({"cest", "eest", "west", "bst", "edt", "cdt", "mdt", "pdt"})
_EPOCH = datetime.datetime(1970, 1, 1)
DAY = 86_400


def read_dates(
    labels: Sequence[str], dates: str | None, notes: list[str], name: str
) -> np.ndarray | None:
    """Seconds since 1970 for distinct labels, or None unless they are dates of one clear form.

    >>> (read_dates(["15/01/1970", "03/02/1970"], None, [], "") / DAY).tolist()
    [14.0, 33.0]
    """
    if dates == "text" or not labels or not (found := readings(labels, dates)):
        if dates not in (None, "text"):
            raise ValueError(
                f"{name}: snapshots such as {quote(*labels[:1])} are not all {dates} dates; "
                "correct them, or change `dates`"
            )
        if dates is None and len(labels) > 1 and _look_like_dates(labels):
            warn(
                notes,
                f"{name}: the dates, such as {quote(labels[0], labels[-1])}, fit no one spelling, "
                "so they are in the order of their text; spell them alike, as 2024-01-31.",
            )
        return None
    orders = {np.argsort(seconds, kind="stable").tobytes() for seconds in found.values()}
    if len(orders) > 1:
        warn(
            notes,
            f"{name}: day and month are ambiguous in dates such as {quote(labels[0], labels[-1])}, "
            f"so they are in the order of their text; set `dates` to {' or '.join(found)}.",
        )
        return None
    # The readings agree on the order. That with the most even steps is the likelier.
    return min(found.values(), key=lambda seconds: len(set(np.diff(np.sort(steps(seconds))))))


def readings(labels: Sequence[str], dates: str | None = None) -> dict[str, np.ndarray]:
    """The seconds of the labels, for each order of day, month and year that fits them all."""
    if _split(labels[0]) is None or None in (parts := list(map(_split, labels))):
        return {}
    days, clocks = zip(*parts, strict=True)  # type: ignore[misc]
    distinct, found = dict.fromkeys(days), {}
    for order in _orders(labels[0], dates):
        for form in _FORMS[order].split("|"):
            try:
                starts = {day: _start(day, form) for day in distinct}
            except ValueError:
                continue
            found[order or "plain"] = np.array([starts[day] for day in days]) + clocks
            break
        if "plain" in found:
            break
    if re.match(r"\d+\.\d+\.", labels[0]) and "day-first" in found:
        return {"day-first": found["day-first"]}  # No country writes month.day.year.
    return found


def steps(seconds: np.ndarray) -> np.ndarray:
    """Times in a unit in which regular ones are evenly spaced: months if they all are whole."""
    instants = seconds.astype("int64").astype("datetime64[s]")
    for shift in np.array([0, 1], "timedelta64[D]"):  # The same day of each month, or the last.
        months = (instants + shift).astype("datetime64[M]")
        if len(set((instants + shift - months).tolist())) == 1 < len(set(months.tolist())):
            return months.astype(float)
    return seconds


def _orders(label: str, dates: str | None) -> list[str | None]:
    if dates is not None:
        return [None, dates]
    return [order for order in _FORMS if order != "year-first" or "/" not in label]


def _start(day: str, form: str) -> float:
    """A date without a year lies in 2024, a leap year that begins on a Monday."""
    if form == "%a":
        return DAY * ["mon", "tue", "wed", "thu", "fri", "sat", "sun"].index(day)
    if not re.search("%[YyG]", form):
        day, form = f"{day} 2024".strip(), f"{form} %Y".strip()
    if form == "%Y%m%d" and len(day) != 8:
        raise ValueError(day)
    return (datetime.datetime.strptime(day, form) - _EPOCH).total_seconds()


def _split(label: str) -> tuple[str, float] | None:
    """The date with spaces between its fields, and the seconds that its clock time adds."""
    text = re.split(r"\s+(?:-|\u2013|to)\s+|\s*[(\[]", label.lower())[0]  # An interval's start.
    seconds = 0.0
    if clock := _CLOCK.search(text):
        hour, minute, second, half, zone, sign, hours, minutes = clock.groups("")
        if int(hour) > 24 or int(minute or 0) > 59:
            return None
        local = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
        east = int(f"{sign}1") * (60 * int(hours or 0) + int(minutes or 0))
        east += 60 * (zone in _SUMMER_ZONES or "(cest)" in label.lower())
        seconds = 60 * (60 * local + int(minute or 0) - east) + float(second.replace(",", ".") or 0)
        text = text[: clock.start()]
    elif not text or re.fullmatch(r"(?!\d{8}$)-?[\d]+(\.\d+)?", text):
        return None  # A plain number.
    text = re.sub(rf"^{_WEEKDAY}\b[,. ]+(?=\S)|(?<=\d)(?:st|nd|rd|th)\b", "", text)
    text = re.sub(rf"^{_WEEKDAY}$", r"\1", text)
    text = re.sub(rf"({_MONTH})(?:{_ENDING})?(?![a-z])", r" \1 ", text)
    text = re.sub(r"^ ([a-z]{3}) \s*[-'](\d\d)$", _with_century, text)  # Excel's Jan-24.
    text = re.sub(r"q([1-4])\b", lambda quarter: f" {3 * int(quarter[1]) - 2} ", text)
    text = re.sub(r"^(\d{4})-?w(\d\d?)$", r"\1 W\2 1", text)
    text = re.sub(r"^(\d{4})m(\d\d)$", r"\1 \2", text)
    return " ".join(re.sub(r"[-./,_]", " ", text).split()), seconds


def _with_century(match: re.Match) -> str:
    return f"{match[1]} {datetime.datetime.strptime(match[2], '%y').year}"


def _look_like_dates(labels: Sequence[str]) -> bool:
    form = re.compile(r"\d{1,2}[-./ ]\w{1,9}[-./ ]+\d{4}\b")
    return 2 * sum(form.match(label) is not None for label in labels) >= len(labels)
