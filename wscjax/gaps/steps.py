"""Time: which step each snapshot is at, and which lags to use."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.arrays import xp
from wscjax.core.entry import masked_as_nan
from wscjax.topology.record import ArrayLike, is_concrete

MIN_STEPS = 4
"""Steps for each unit of the longest lag."""
SPARSEST = 20
"""Missing steps are filled in, up to this many for each snapshot."""
LONGEST_PERIOD = 400
NOTICEABLE = 0.1
"""A smaller autocorrelation is not worth a lag."""


class Grid(NamedTuple):
    """Consecutive steps, of which some hold a snapshot."""

    steps: np.ndarray  # (M,) each snapshot's, from 0
    snapshots: np.ndarray  # (T,) each step's, or -1 if it is missing
    durations: np.ndarray | None  # (T,) in usual intervals; None if all are 1

    @property
    def is_regular(self) -> bool:
        """Whether the snapshots follow each other at one interval."""
        return self.durations is None and len(self.snapshots) == len(self.steps)


def time_grid(times: ArrayLike | None, snapshots: int, interval: float | None) -> Grid:
    """The times as whole steps; or with an `interval`, cut into steps of about that length."""
    if interval is None or times is None:
        return _grid(step_numbers(times, snapshots), None)
    intervals = np.diff(checked_times(times, snapshots)) / interval
    pieces = np.clip(np.round(intervals), 1, SPARSEST).astype(int)
    durations = np.r_[1.0, np.repeat(intervals / pieces, pieces)]
    return _grid(np.r_[0, np.cumsum(pieces)], None if np.allclose(durations, 1) else durations)


def even_grid(times: ArrayLike | None, snapshots: int, interval: float | None) -> Grid:
    """The same for a forecast, which refuses times that are not whole intervals apart."""
    if interval is not None and times is not None:
        times = checked_times(times, snapshots) / interval
    return time_grid(times, snapshots, None)


def usual_interval(times: ArrayLike | None, snapshots: int) -> float | None:
    """The length of a step, unless the times count steps already."""
    if times is None or snapshots == 1:
        return None
    if not are_even(times, snapshots):
        return float(np.median(np.diff(checked_times(times, snapshots))))
    common = np.gcd.reduce(step_numbers(times, snapshots))
    return None if common == 1 else float(common)


def _grid(steps: np.ndarray, durations: np.ndarray | None) -> Grid:
    snapshots = np.full(steps[-1] + 1, -1)
    snapshots[steps] = np.arange(len(steps))
    return Grid(steps, snapshots, durations)


def are_even(times: ArrayLike | None, snapshots: int) -> bool:
    """Whether `step_numbers` takes these times."""
    try:
        step_numbers(times, snapshots)
    except ValueError:
        return False
    return True


def checked_times(times: ArrayLike, snapshots: int) -> np.ndarray:
    if not is_concrete(times):
        raise TypeError("`times` sets the shapes of arrays; close over it, do not trace it")
    times = np.asarray(masked_as_nan(times), float)
    if times.shape != (snapshots,) or not np.isfinite(times).all() or np.any(np.diff(times) <= 0):
        raise ValueError(f"`times` must be {snapshots} increasing numbers, one for each snapshot")
    return times


def step_numbers(times: ArrayLike | None, snapshots: int) -> np.ndarray:
    """Each snapshot's step, from 0. The default is one after the other."""
    if times is None:
        return np.arange(snapshots)
    times = checked_times(times, snapshots)
    steps = np.round(times - times[0])
    if (uneven := np.flatnonzero(~(abs(times - times[0] - steps) <= 0.01))).size:
        raise ValueError(
            f"the times are uneven: snapshot {uneven[0]} is {times[uneven[0]] - times[0]:g} steps "
            "after the first; resample the flows to whole steps, of which some may be missing"
        )
    if steps[-1] >= SPARSEST * snapshots or not np.all(np.diff(steps) > 0):
        raise ValueError(
            f"{snapshots} snapshots span {steps[-1] + 1:,.0f} steps; "
            "count the times in units of their usual interval"
        )
    return steps.astype(int)


def on_steps(grid: Grid, y: Array, observed: Array) -> tuple[Array, Array]:
    """Flows `(..., M, E)` and their mask, with an unobserved row at each missing step."""
    observed = xp.broadcast_to(observed, y.shape)
    if len(grid.snapshots) == len(grid.steps):
        return y, observed
    observed = observed[..., grid.snapshots, :] & (grid.snapshots >= 0)[:, None]
    return observed * y[..., grid.snapshots, :], observed


def padded(x: Array, before: int, after: int) -> Array:
    """A series `(..., T, E)` with so many steps of zeros at its ends."""
    *batch, _, edges = x.shape
    first, last = (xp.zeros((*batch, count, edges), x.dtype) for count in (before, after))
    return xp.concatenate([first, x, last], -2)


def nearby_sums(x: Array, reach: int) -> Array:
    """Two series: sums over each step and the `reach` before it, and over it and those after it."""
    length = x.shape[-2] + reach
    wider = padded(x, reach, reach)
    sums = wider[..., :length, :]
    for shift in range(1, reach + 1):
        sums = sums + wider[..., shift : shift + length, :]
    return xp.stack([sums[..., :-reach, :], sums[..., reach:, :]])


def checked_lags(lags: Sequence[int], steps: int) -> tuple[int, ...]:
    whole = hasattr(lags, "__iter__") and all(isinstance(n, int | np.integer) for n in lags)
    if not whole or min(lags, default=1) < 1:
        raise ValueError(f"lags is {lags}; pass positive whole numbers of steps, as in (1, 2, 24)")
    if (needed := MIN_STEPS * max(lags, default=0)) > steps:
        raise ValueError(
            f"a lag of {max(lags)} needs {needed} steps, but there are {steps}; "
            "pass more snapshots or shorter lags"
        )
    return tuple(sorted(set(map(int, lags))))


def usual_lags(y: Array, observed: Array) -> tuple[int, ...]:
    """Up to three steps, and the three around the flows' period if they have one."""
    if not is_concrete(y, observed):
        raise TypeError("the lags cannot be chosen from traced flows; pass `lags`")
    longest = min(len(y) // MIN_STEPS, LONGEST_PERIOD)
    lags = tuple(range(1, max(1, min(3, longest // 2)) + 1))
    if longest <= 4:
        return lags
    changes = np.diff(np.where(observed, y, np.nan), axis=0)
    # Changes, unlike levels, have a sharp peak at the period. Its multiples come close to it.
    peaks = autocorrelation(changes)[: longest + 1]
    periods = [n for n in range(4, longest) if peaks[n - 1] < peaks[n] >= peaks[n + 1]]
    highest = max(peaks[periods], default=0)
    if highest < max(NOTICEABLE, 4 / np.sqrt(1 + np.isfinite(changes).sum())):
        return lags
    period = next(n for n in periods if peaks[n] > 0.6 * highest)
    return tuple(sorted({*lags, period - 1, period, period + 1}))


def autocorrelation(x: np.ndarray) -> np.ndarray:
    """At each lag, pooled over the columns of `x`, which has NaN in its gaps."""
    known = np.isfinite(x)
    x = np.where(known, x, 0).astype(float)
    x = known * (x - x.sum(0) / np.maximum(known.sum(0), 1))
    x /= np.maximum(np.sqrt(np.mean(x**2, 0)), np.finfo(float).tiny)
    products, pairs = (
        np.fft.irfft(np.sum(abs(np.fft.rfft(a, 2 * len(a), 0)) ** 2, 1))[: len(a)]
        for a in (x, known)
    )
    covariance = products / np.maximum(pairs, 1)
    return covariance / covariance[0] if covariance[0] > 0 else np.zeros(len(x))
