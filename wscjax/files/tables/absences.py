"""What a table leaves out: the row of an edge in a snapshot, or a whole step in time."""

import datetime
import re
from itertools import product

import numpy as np

from wscjax.files.tables.calendar import DAY, EPOCH, Timeline, usual_step
from wscjax.files.tables.links import Links
from wscjax.files.tables.netting import Slots
from wscjax.files.tables.snapshots import Snapshots
from wscjax.files.text import count, quote, warn

_JITTER = 0.1  # A gap may miss a whole number of steps by this much.
_REGULAR = 0.8  # The share of such gaps from which times are taken to keep to their steps.
_SPARSEST = 20  # With more absent steps than this for each snapshot, the times are of events.
_SHORTEST = 3  # Fewer snapshots show no habit.
_DAYS = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%Y%m%d", "%Y-%m", "%Y%m", "%G-W%V", "%b %Y", "")
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H%M%S", "%H%M", "%H", "")
_ZONE = re.compile(r"(?:\.0+)?\s*(?:Z|[A-Z]{3,4}|[+-]\d\d:?\d\d)?")
_REMEDY = "set `absent` to unobserved for gaps, or to zero to confirm this"


def absent_steps(snapshots: Snapshots) -> np.ndarray:
    """How many whole steps are absent after each snapshot."""
    absent = np.zeros(len(snapshots.names), np.int64)
    if (times := snapshots.times) is not None and times[-1] < 2**53:
        gaps = np.diff(times)
        whole = (abs(gaps - gaps.round()) <= _JITTER) & (gaps.round() > 0)
        if whole.mean() >= _REGULAR:
            absent[:-1] = np.where(whole, gaps.round() - 1, 0)
    return absent


def with_absent_steps(snapshots: Snapshots, absent: np.ndarray, notes: list[str]) -> Snapshots:
    """The snapshots with one more, which has no rows, for each absent step."""
    timeline = snapshots.timeline
    if timeline is None or snapshots.numbers is None or not absent.any():
        return snapshots
    starts = np.r_[0, np.cumsum(absent + 1)]
    names = []
    for m, name in enumerate(snapshots.names):
        names += [name, *_names_after(snapshots, m, absent[m], absent[m])]
    places = np.interp(np.arange(len(names)), starts[:-1], timeline.places)
    first = names[starts[absent.nonzero()[0][0]] + 1]
    notes.append(f"Added {count(absent.sum(), 'absent step')} as unobserved, from {quote(first)}.")
    return Snapshots(tuple(names), starts[snapshots.numbers], Timeline(places, timeline.unit))


def doubt_steps(links: Links, snapshots: Snapshots, absent: np.ndarray, notes: list[str]) -> None:
    """Warn of steps that a series skips. Working days, trips and a few times only get a note."""
    if snapshots.timeline is None or not 0 < absent.sum() <= _SPARSEST * len(absent):
        return
    m = int(absent.nonzero()[0][0])
    sentence = (
        f"{links.rows.name} has no rows for {count(absent.sum(), 'step')} in time, from "
        f"{quote(*_names_after(snapshots, m, absent[m], 1))}, which the times skip; {_REMEDY}."
    )
    if links.counted or len(absent) <= _SHORTEST or _skips_weekends(snapshots.timeline, absent):
        notes.append(sentence)
    else:
        warn(notes, sentence)


def absent_rows(slots: Slots, one_way: bool) -> np.ndarray:
    """The `(M, E)` mask of flows with no row; if `one_way`, also of those that lack one way."""
    along, against = _listed(slots)
    absent = ~(along | against)
    usually_both = 2 * (along & against).sum(0) > (~absent).sum(0)
    return absent | (one_way & usually_both & (along ^ against))


def doubt_rows(links: Links, snapshots: Snapshots, notes: list[str]) -> None:
    """Warn of the rows that a series lacks, unless it lists few edges at a time by its nature."""
    pairs, edge = np.unique(np.sort(links.ends) @ [len(links.labels), 1], return_inverse=True)
    sign = np.sign(links.ends[:, 1] - links.ends[:, 0])
    slots = Slots(snapshots.of(links.stamp), edge, sign, (len(snapshots.names), len(pairs)))
    absent = absent_rows(slots, one_way=links.imports is None)
    if not absent.any():
        return
    shares = absent.mean(0)
    # A table that lists both ways often leaves out the way that carries next to nothing.
    telling = absent & ~_lacks_a_small_way(links, slots)
    habitual = shares.mean() <= 0.5 or (telling.any(0) & (shares < 0.5)).any()
    doubtful = telling.any() and habitual and len(absent) >= _SHORTEST
    first = _first_place(links, slots, snapshots, telling if doubtful else absent)
    sentence = (
        f"{links.rows.name} lacks {count(absent.sum(), 'row')}, from that of {first}, and zero "
        f"flow was assumed; {_REMEDY}."
    )
    if doubtful:
        warn(notes, sentence)
    else:
        notes.append(sentence)


def unmet_pairs(
    links: Links, slots: Slots, snapshots: Snapshots, confirmed: bool, notes: list[str]
) -> np.ndarray:
    """The `(M, E)` mask of the pairs without a row. The mean of no comparisons is not a draw."""
    unmet = absent_rows(slots, one_way=False)
    listed = unmet & ~unmet.all(0)
    if listed.any():
        sentence = (
            f"{links.rows.name}: in {count(listed.sum(), 'case')} a pair has no row in a snapshot, "
            f"from {_first_place(links, slots, snapshots, listed)}, and is unobserved there"
        )
        if confirmed or links.contest:
            notes.append(f"{sentence}.")
        else:
            warn(notes, f"{sentence}; set `absent` to unobserved to confirm it, or to zero.")
    return unmet if confirmed or links.contest else listed


def _first_place(links: Links, slots: Slots, snapshots: Snapshots, absent: np.ndarray) -> str:
    """The ends and the snapshot of the first absent flow. Its edge must have a row somewhere."""
    m, edge = np.unravel_index(absent.argmax(), absent.shape)
    source, target = (quote(links.labels[v]) for v in links.ends[np.argmax(slots.edge == edge)])
    return f"{source} and {target} in {quote(snapshots.names[m])}"


def _listed(slots: Slots) -> np.ndarray:
    """The `(2, M, E)` mask of the rows along and against each edge."""
    listed = np.zeros((2, *slots.shape), bool)
    listed[(slots.sign < 0).astype(int), slots.snapshot, slots.edge] = True
    return listed


def _lacks_a_small_way(links: Links, slots: Slots) -> np.ndarray:
    """The flows that lack one way, which at other times falls below half of its mean size."""
    listed = _listed(slots)
    lacking = np.zeros(slots.shape, bool)
    for way, sign in enumerate((1, -1)):
        own = (slots.sign == sign) & ~np.isnan(links.values)
        edge = slots.edge[own]
        size = abs(links.values[own])
        mean = np.bincount(edge, size)[edge] / np.bincount(edge)[edge]
        dips = np.bincount(edge, size <= mean / 2, slots.shape[1]) > 0
        lacking |= dips & ~listed[way] & listed[1 - way]
    return lacking


def _skips_weekends(timeline: Timeline, absent: np.ndarray) -> bool:
    if timeline.unit != "second" or usual_step(timeline.places) != DAY:
        return False
    fridays = np.asarray(timeline.local)[absent > 0] // DAY % 7 == 1  # 1970 began on a Thursday.
    return bool((fridays & (absent[absent > 0] == 2)).all())


def _names_after(snapshots: Snapshots, m: int, absent: int, wanted: int) -> list[str]:
    """Names for the first of the steps that are absent after snapshot `m`, spelt like its own."""
    timeline = snapshots.timeline
    if timeline is None or not wanted:
        return []
    ahead = np.arange(1, wanted + 1) * (timeline.places[m + 1] - timeline.places[m]) / (absent + 1)
    if timeline.local is None:
        return [f"{place:.12g}" for place in timeline.places[m] + ahead]
    start = EPOCH + datetime.timedelta(seconds=timeline.local[m])
    if timeline.unit == "month":
        times = [_months_later(start, round(months)) for months in ahead]
    else:
        times = [start + datetime.timedelta(seconds=seconds) for seconds in ahead]
    for day, joint, clock in product(_DAYS, ("", " ", "T", " / "), _CLOCKS):
        begun = start.strftime(form := day + joint + clock)
        zone = snapshots.names[m].removeprefix(begun)
        if begun and zone != snapshots.names[m] and _ZONE.fullmatch(zone):
            return [time.strftime(form) + zone for time in times]
    return [str(time).removesuffix(" 00:00:00") for time in times]


def _months_later(start: datetime.datetime, months: int) -> datetime.datetime:
    """The same day of a later month; after the last day of a month, the last."""
    shift = datetime.timedelta(days=(start + datetime.timedelta(days=1)).day == 1)
    start += shift
    years, month = divmod(start.month - 1 + months, 12)
    first = start.replace(year=start.year + years, month=month + 1, day=1)
    return first + datetime.timedelta(days=start.day - 1) - shift
