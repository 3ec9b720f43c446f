"""What a table leaves out: the row of an edge in a snapshot, or a whole step in time."""

import re
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import product

import numpy as np

from wscjax.files.limits import require_size
from wscjax.files.tables.codes import distinct
from wscjax.files.tables.dates import DAY, EPOCH, Timeline
from wscjax.files.tables.links import Links
from wscjax.files.tables.netting import Slots
from wscjax.files.tables.options import Options, Unsettled
from wscjax.files.tables.snapshots import Snapshots
from wscjax.files.tables.totals import MOST
from wscjax.files.tables.vocabulary import has_word
from wscjax.files.text import count, quote

_JITTER = 0.1  # A gap may miss a whole number of steps by this much.
_REGULAR = 0.8  # The share of such gaps from which times are taken to keep to their steps.
_FULL = 0.9  # A table that has this share of its rows means to have them all.
_NAME = 200  # Bytes for the name of a snapshot, while it is made.
_SHORTEST = 3  # Fewer snapshots show no habit.
_DAYS = "%Y-%m-%d|%Y/%m/%d|%d.%m.%Y|%d/%m/%Y|%m/%d/%Y|%Y%m%d|%Y-%m|%Y%m|%G-W%V|%b %Y|"
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H%M%S", "%H%M", "%H", "")
_ZONE = re.compile(r"(?:\.0+)?\s*(?:Z|[A-Z]{3,4}|[+-]\d\d:?\d\d)?")
_PERIODS = frozenset({"year", "quarter", "month"})


def with_absent_steps(links: Links, edges: int, may_be_gaps: bool, options: Options) -> Links:
    """The links with a snapshot of no rows for each step that the times skip, if those are gaps.

    The array of their flows on so many `edges` must fit.
    """
    headers, stamps, of, timeline = snapshots = links.snapshots
    absent = np.zeros(len(stamps), np.int64)  # After each snapshot.
    if timeline and (times := timeline.in_steps) is not None and times[-1] < 2**53:
        gaps = np.diff(times)
        whole = (abs(gaps - gaps.round()) <= _JITTER) & (gaps.round() > 0)
        absent[:-1] = np.where(whole & (whole.mean() >= _REGULAR), gaps.round() - 1, 0)
        if options.absent != "unobserved":
            absent *= may_be_gaps and _steps_are_gaps(links, timeline, absent)
    added = int(absent.sum())
    name, total = links.rows.name, len(stamps) + added
    array = f"an array of {total:,} snapshots (check `snapshot`) by {edges:,} edges"
    require_size(f"{name}: {array}", 8 * total * edges, options.max_bytes)
    require_size(f"{name}: naming {added:,} steps", _NAME * added, options.max_bytes)
    if links.guessed_snapshots and len(stamps) > max(len(links) / 2, 10) and edges > 2:
        links.rows.notes.append(
            f"{quote(*headers)} gives most rows a snapshot of their own; set `snapshot` to none "
            "to add them up."
        )
    if not (timeline and added):
        return links

    names = []
    for m, name in enumerate(snapshots.names):
        names += [name, *_names_after(name, timeline, m, absent[m])] if absent[m] else [name]
    starts = np.r_[0, np.cumsum(absent + 1)[:-1]]
    first = quote(names[starts[absent > 0][0] + 1])
    links.rows.notes.append(f"Added {count(added, 'absent step')} as unobserved, from {first}.")
    timeline = Timeline(np.interp(np.arange(total), starts, timeline.places), timeline.unit)
    return replace(links, snapshots=Snapshots(headers, list(zip(names)), starts[of], timeline))


def rows_are_gaps(links: Links) -> bool | None:
    """Whether a series means to list each link at each time; None if it does list them all."""
    sign = np.sign(links.ends[:, 1] - links.ends[:, 0])
    shape = len(links.snapshots.stamps), links.edge.max() + 1
    slots = Slots(links.snapshot, links.edge, sign, shape)
    if not (absent := _unreported(links, slots)).any():
        return None
    first = _first_place(links, slots, absent)
    lack = f"{links.rows.name} lacks {count(absent.sum(), 'row')}, from that of {first}"
    if (gaps := _are_gaps(links, slots, absent)) is None:
        raise Unsettled(
            f"{lack}; set `absent` to zero if nothing flowed, or to unobserved if those are gaps",
            {"absent": "zero"},
        )
    taken, other = ("gaps", "zero for no flow") if gaps else ("no flow", "unobserved for gaps")
    links.rows.notes.append(f"{lack}, taken as {taken}; set `absent` to {other}.")
    return gaps


def unobserved(links: Links, slots: Slots, mean: bool, gaps: bool, said: str | None) -> np.ndarray:
    """The `(M, E)` mask of the flows with no row that are gaps. `said` is the user's `absent`."""
    absent = np.zeros(slots.shape, bool)
    if said == "zero":
        return absent
    if mean or links.contest:  # The mean of no comparisons is not a draw.
        unmet = slots.add() == 0
        if (at_times := unmet & ~unmet.all(0)).any():
            links.rows.notes.append(
                f"{links.rows.name}: in {count(at_times.sum(), 'case')} a pair has no row in a "
                f"snapshot, from {_first_place(links, slots, at_times)}, and is unobserved there."
            )
        absent = unmet if said or links.contest else at_times
    elif said or gaps:
        absent = _unreported(links, slots, strictly=bool(said))
    # A matrix has a cell for every pair, if only a zero; and no meter is on a triangle's own edge.
    if links.sides is not None or gaps:
        absent[:, slots.on_edges() == 0] = False
    if said:
        flows = count(absent.sum(), "flow")
        links.rows.notes.append(f"Took {flows} with an absent row as unobserved.")
    return absent


def _unreported(links: Links, slots: Slots, strictly: bool = False) -> np.ndarray:
    """The `(M, E)` mask of the flows with no row, or without one way where both are usual.

    Unless `strictly`, no row is missed of a way that at other times carries next to nothing.
    """
    along, against = listed = np.zeros((2, *slots.shape), bool)
    listed[(slots.sign < 0).astype(int), slots.snapshot, slots.edge] = True
    absent = ~(along | against)
    usually_both = 2 * (along & against).sum(0) > (~absent).sum(0)
    if links.imports is None and usually_both.any():
        for sign, lacks in ((1, against & ~along), (-1, along & ~against)):
            absent |= lacks & usually_both & (strictly | ~_dips(links, slots, slots.sign == sign))
    return absent


def _are_gaps(links: Links, slots: Slots, absent: np.ndarray) -> bool | None:
    """By what the header says, how full the table is, and how far its links stay from zero."""
    if links.are_readings:
        return True
    full = 1 - absent.mean()
    if links.are_tallies or len(absent) < _SHORTEST or full < 0.5:
        return False
    if distinct(links.pair, np.bincount(links.kind)[links.kind]) > links.pair.max() + 1:
        return False  # A link with now more rows and now fewer has one for each event.
    if full >= _FULL or (links.values == 0).any():  # It writes its zeros.
        return True
    steady = absent[:, ~_dips(links, slots, slots.sign != 0)].sum() >= MOST * absent.sum()
    headers, _, _, timeline = links.snapshots
    if (timeline and timeline.unit == "month") or all(has_word(h, _PERIODS) for h in headers):
        return bool(steady and full >= MOST)  # Sums over long periods are mostly of trade.
    if full >= MOST or (links.values < 0).any():
        return True
    return False if links.are_small_counts else steady or None


def _first_place(links: Links, slots: Slots, absent: np.ndarray) -> str:
    """The ends and the snapshot of the first absent flow. Its edge must have a row somewhere."""
    m, edge = np.unravel_index(absent.argmax(), absent.shape)
    source, target = (quote(links.labels[v]) for v in links.ends[np.argmax(slots.edge == edge)])
    return f"{source} and {target} in {quote(links.snapshots.names[m])}"


def _dips(links: Links, slots: Slots, chosen: np.ndarray) -> np.ndarray:
    """For each edge, whether one of its chosen rows falls below half of their mean size."""
    own = chosen & ~np.isnan(links.values)
    edge = slots.edge[own]
    size = abs(links.values[own])
    mean = np.bincount(edge, size)[edge] / np.bincount(edge)[edge]
    return np.bincount(edge, size <= mean / 2, slots.shape[1]) > 0


def _steps_are_gaps(links: Links, timeline: Timeline, absent: np.ndarray) -> bool:
    """Whether a series skips a few of its steps, and not its nights or weekends."""
    # A header of periods lists those that were wanted.
    if not links.header("snapshot") or (links.header("value") and links.are_tallies):
        return False
    few = len(absent) > _SHORTEST and absent.sum() <= len(absent)
    return bool(few and not _keeps_hours(timeline, absent))


def _names_after(name: str, timeline: Timeline, m: int, absent: int) -> list[str]:
    """Names for the steps that are absent after snapshot `m`, spelt like its own."""
    ahead = np.arange(1, absent + 1) * (timeline.places[m + 1] - timeline.places[m]) / (absent + 1)
    if timeline.local is None:
        return [f"{place:.12g}" for place in timeline.places[m] + ahead]
    start = EPOCH + timedelta(seconds=timeline.local[m])
    if timeline.unit == "month":
        times = [_months_later(start, round(months)) for months in ahead]
    else:
        times = [start + timedelta(seconds=seconds) for seconds in ahead]
    for day, joint, clock in product(_DAYS.split("|"), ("", " ", "T", " / "), _CLOCKS):
        begun = start.strftime(form := day + joint + clock)
        if begun and name.startswith(begun) and _ZONE.fullmatch(zone := name[len(begun) :]):
            return [time.strftime(form) + zone for time in times]
    return [str(time).removesuffix(" 00:00:00") for time in times]


def _keeps_hours(timeline: Timeline, absent: np.ndarray) -> bool:
    """Whether the series always skips some time of the day, the week or the year."""
    if timeline.local is None or (step := timeline.step) is None:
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


def _months_later(start: datetime, months: int) -> datetime:
    """The same day of a later month; after the last day of a month, the last."""
    shift = timedelta(days=(start + timedelta(days=1)).day == 1)
    start += shift
    years, month = divmod(start.month - 1 + months, 12)
    first = start.replace(year=start.year + years, month=month + 1, day=1)
    return first + timedelta(days=start.day - 1) - shift
