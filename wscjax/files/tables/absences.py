"""What a table leaves out: the row of an edge in a snapshot, or a whole step in time."""

import datetime
import re
from itertools import product

import numpy as np

from wscjax.files.tables.dates import DAY, EPOCH, Timeline, usual_step
from wscjax.files.tables.links import Links, are_readings, are_small_counts, are_tallies
from wscjax.files.tables.netting import Slots
from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.snapshots import Snapshots
from wscjax.files.tables.totals import MOST
from wscjax.files.tables.vocabulary import has_word
from wscjax.files.text import count, quote

_JITTER = 0.1  # A gap may miss a whole number of steps by this much.
_REGULAR = 0.8  # The share of such gaps from which times are taken to keep to their steps.
_FULL = 0.9  # A table that has this share of its rows means to have them all.
_SHORTEST = 3  # Fewer snapshots show no habit.
_DAYS = "%Y-%m-%d|%Y/%m/%d|%d.%m.%Y|%d/%m/%Y|%m/%d/%Y|%Y%m%d|%Y-%m|%Y%m|%G-W%V|%b %Y|"
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H%M%S", "%H%M", "%H", "")
_ZONE = re.compile(r"(?:\.0+)?\s*(?:Z|[A-Z]{3,4}|[+-]\d\d:?\d\d)?")
_PERIODS = frozenset({"year", "quarter", "month"})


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


def steps_are_gaps(links: Links, snapshots: Snapshots, absent: np.ndarray) -> bool:
    """Whether a series skips a few of its steps, and not its nights or weekends."""
    if snapshots.timeline is None or not links.header("snapshot"):
        return False  # A header of periods lists those that were wanted.
    if links.header("value") and are_tallies(links):
        return False
    few = len(absent) > _SHORTEST and absent.sum() <= len(absent)
    return few and not _keeps_hours(snapshots.timeline, absent)


def absent_rows(slots: Slots, one_way: bool) -> np.ndarray:
    """The `(M, E)` mask of flows with no row; if `one_way`, also of those that lack one way."""
    along, against = _listed(slots)
    absent = ~(along | against)
    usually_both = 2 * (along & against).sum(0) > (~absent).sum(0)
    return absent | (one_way & usually_both & (along ^ against))


def rows_are_gaps(links: Links, snapshots: Snapshots, notes: list[str]) -> bool | None:
    """Whether a series means to list each link at each time; None if it does list them all."""
    sign = np.sign(links.ends[:, 1] - links.ends[:, 0])
    shape = len(snapshots.names), links.edge.max() + 1
    slots = Slots(snapshots.of(links.stamp), links.edge, sign, shape)
    absent = unreported(links, slots)
    if not absent.any():
        return None
    lack = (
        f"{links.rows.name} lacks {count(absent.sum(), 'row')}, from that of "
        f"{_first_place(links, slots, snapshots, absent)}"
    )
    gaps = _are_gaps(links, slots, snapshots, absent)
    if gaps is None:
        raise Unsettled(
            f"{lack}; set `absent` to zero if nothing flowed, or to unobserved if those are gaps",
            {"absent": "zero"},
        )
    taken, other = ("gaps", "zero for no flow") if gaps else ("no flow", "unobserved for gaps")
    notes.append(f"{lack}, taken as {taken}; set `absent` to {other}.")
    return gaps


def unreported(links: Links, slots: Slots) -> np.ndarray:
    """The absent rows, but for one way of an edge that at other times carries next to nothing."""
    absent = absent_rows(slots, one_way=links.imports is None)
    if not absent.any():
        return absent
    listed = _listed(slots)
    for way, sign in enumerate((1, -1)):
        absent &= ~(_dips(links, slots, slots.sign == sign) & ~listed[way] & listed[1 - way])
    return absent


def unmet_pairs(
    links: Links, slots: Slots, snapshots: Snapshots, confirmed: bool, notes: list[str]
) -> np.ndarray:
    """The `(M, E)` mask of the pairs without a row. The mean of no comparisons is not a draw."""
    unmet = absent_rows(slots, one_way=False)
    listed = unmet & ~unmet.all(0)
    if listed.any():
        notes.append(
            f"{links.rows.name}: in {count(listed.sum(), 'case')} a pair has no row in a snapshot, "
            f"from {_first_place(links, slots, snapshots, listed)}, and is unobserved there."
        )
    return unmet if confirmed or links.contest else listed


def _are_gaps(links: Links, slots: Slots, snapshots: Snapshots, absent: np.ndarray) -> bool | None:
    """By what the header says, how full the table is, and how far its links stay from zero."""
    if are_readings(links):
        return True
    full = 1 - absent.mean()
    if are_tallies(links) or len(absent) < _SHORTEST or full < 0.5:
        return False
    rows = np.bincount(kind := links.kinds(slots.snapshot))[kind]
    if len(np.unique(links.pair * len(links) + rows)) > links.pair.max() + 1:
        return False  # A link with now more rows and now fewer has one for each event.
    if full >= _FULL or (links.values == 0).any():  # It writes its zeros.
        return True
    steady = absent[:, ~_dips(links, slots, slots.sign != 0)].sum() >= MOST * absent.sum()
    monthly = snapshots.timeline is not None and snapshots.timeline.unit == "month"
    if monthly or all(has_word(header, _PERIODS) for header in links.stamps.headers):
        return bool(steady and full >= MOST)  # Sums over long periods are mostly of trade.
    if full >= MOST or (links.values < 0).any():
        return True
    return False if are_small_counts(links) else steady or None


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


def _dips(links: Links, slots: Slots, chosen: np.ndarray) -> np.ndarray:
    """For each edge, whether one of its chosen rows falls below half of their mean size."""
    own = chosen & ~np.isnan(links.values)
    edge = slots.edge[own]
    size = abs(links.values[own])
    mean = np.bincount(edge, size)[edge] / np.bincount(edge)[edge]
    return np.bincount(edge, size <= mean / 2, slots.shape[1]) > 0


def _keeps_hours(timeline: Timeline, absent: np.ndarray) -> bool:
    """Whether the series always skips some time of the day, the week or the year."""
    if timeline.local is None or (step := usual_step(timeline.places)) is None:
        return False
    monthly = timeline.unit == "month"
    times = timeline.places if monthly else timeline.local
    for cycle in (12,) if monthly else (DAY, 7 * DAY):
        skipped = (times[absent > 0] + step) % cycle
        never = ~np.isin(skipped, times % cycle)
        saturday = skipped // DAY == 2  # 1970 began on a Thursday.
        weekend = never & saturday & (absent[absent > 0] * step >= 2 * DAY)
        if weekend.any() or len(np.unique(skipped[never])) < never.sum():
            return True
    return False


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
    for day, joint, clock in product(_DAYS.split("|"), ("", " ", "T", " / "), _CLOCKS):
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
