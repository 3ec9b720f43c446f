"""Instants, and the steps of the clock or the calendar that lie between them."""

import datetime
from typing import NamedTuple

import numpy as np

HOUR = 3_600
DAY = 86_400
EPOCH = datetime.datetime(1970, 1, 1)
_SEASON = 120 * DAY  # Clocks do not change more often than this.


class Instants(NamedTuple):
    local: np.ndarray  # (M,) seconds since 1970, on the clock that each is written in.
    offset: np.ndarray  # (M,) that clock's seconds east of UTC; NaN if unknown.
    remark: np.ndarray  # (M,) text that tells labels of one instant apart.

    @property
    def utc(self) -> np.ndarray:
        return self.local - np.nan_to_num(self.offset)

    def take(self, chosen: np.ndarray) -> "Instants":
        return Instants._make(field[chosen] for field in self)


class Timeline(NamedTuple):
    """Times in a unit in which regular ones are evenly spaced."""

    places: np.ndarray  # (M,)
    unit: str  # "second", "month" or "number".
    local: np.ndarray | None = None  # (M,) as in `Instants`, unless they are plain numbers.

    @property
    def unevenness(self) -> int:
        """How many sizes of step there are."""
        return len(np.unique(np.diff(np.sort(self.places))))

    @property
    def evenness(self) -> float:
        """The share of the steps that have the commonest size; 0 if there is only one step."""
        steps = np.diff(np.unique(self.places))
        return np.unique_counts(steps).counts.max() / len(steps) if len(steps) > 1 else 0


def on_calendar(times: Instants) -> Timeline:
    """Whole months or days where the times keep to those, although their lengths differ."""
    elapsed = Timeline(times.utc, "second", times.local)
    if len(times.local) < 2:
        return elapsed
    wall = _as_whole_days(times.local)
    if (np.diff(wall[np.argsort(times.utc)]) <= 0).any():
        return elapsed
    stamps = wall.astype("int64").astype("datetime64[s]")
    for shift in np.array([0, 1], "timedelta64[D]"):  # The same day of each month, or the last.
        months = (stamps + shift).astype("datetime64[M]")
        if len(np.unique(stamps + shift - months)) == 1:
            return Timeline(months.astype(float), "month", times.local)
    by_wall = Timeline(wall, "second", times.local)
    daily = len(np.unique(wall % DAY)) == 1
    return by_wall if daily or by_wall.unevenness < elapsed.unevenness else elapsed


def usual_step(places: np.ndarray) -> float | None:
    """The commonest step between rising times, or None unless there are such steps."""
    gaps = np.diff(places)
    if not len(gaps) or gaps.min() <= 0:
        return None
    _, first, counts = np.unique(
        np.round(gaps / gaps.min(), 6), return_index=True, return_counts=True
    )
    return float(gaps[first[counts.argmax()]])


def in_steps(places: np.ndarray) -> np.ndarray | None:
    """Rising times from 0, in multiples of their usual step."""
    if (step := usual_step(places)) is None:
        return None
    times = (places - places[0]) / step
    rounded = np.round(times, 4)
    return rounded if (np.diff(rounded) > 0).all() else times


def _as_whole_days(seconds: np.ndarray) -> np.ndarray:
    """Local midnights that are written in UTC move by an hour twice a year. This undoes that."""
    rising = np.sort(seconds)
    days = rising[0] + DAY * np.round((seconds - rising[0]) / DAY)
    shifts = set((seconds - days).tolist())
    changes = np.count_nonzero(np.diff(rising) % DAY)
    seasonal = changes <= 1 + (rising[-1] - rising[0]) / _SEASON
    daily = np.diff(rising).min() >= DAY - HOUR
    return days if daily and seasonal and shifts in ({0, HOUR}, {0, -HOUR}) else seconds
