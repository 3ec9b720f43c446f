"""Time: which step each snapshot is at, and which lags to use.

`times` are numbers in any unit, or dates. A fit takes their usual interval as its step, and its
model keeps that `interval` for later times.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.arrays import xp
from wscjax.core.entry import masked_as_nan
from wscjax.core.static import whole_number
from wscjax.topology.record import ArrayLike, is_concrete

MIN_STEPS = 4
"""Steps for each unit of the longest lag."""
SPARSEST = 20
"""Missing steps are filled in, up to this many for each snapshot."""
JITTER = 0.01
"""An interval counts as whole steps if it is within this part of one."""
LONGEST_PERIOD = 400
NOTICEABLE = 0.1
"""A smaller autocorrelation is not worth a lag."""


class Steps(NamedTuple):
    """Consecutive steps, of which some hold a snapshot."""

    steps: np.ndarray  # (M,) each snapshot's, from 0
    snapshots: np.ndarray  # (T,) each step's, or -1 if it is missing
    durations: np.ndarray | None  # (T,) in usual intervals; None if all are 1


def steps_of(times: ArrayLike | None, snapshots: int, interval: float | None) -> Steps:
    """The times cut into steps of about `interval`. The default is one after the other."""
    if times is None:
        return _steps(np.ones(snapshots - 1, int), None)
    times = checked_times(times, snapshots)
    if interval is None and times.dtype.kind in "Mm":  # a model that counts steps meets dates
        interval = usual_interval(times)
    lengths = _intervals(times) / (interval or 1)
    if _are_whole(lengths):
        return _steps(np.round(lengths).astype(int), None)
    if lengths.min() >= SPARSEST or lengths.max() <= 1 / SPARSEST:
        raise ValueError(
            f"the times are {np.median(lengths):.3g} of the model's steps apart; pass them in the "
            f"unit that it was fitted with, in which a step is {interval or 1:g}"
        )
    pieces = np.clip(np.round(lengths), 1, SPARSEST).astype(int)
    return _steps(pieces, np.r_[1.0, np.repeat(lengths / pieces, pieces)])


def usual_interval(times: ArrayLike | None) -> float | None:
    """The length of a step, or None if it is 1."""
    if times is None or len(times) == 1:
        return None
    intervals = _intervals(np.asarray(times))
    short = np.quantile(intervals, 0.1, method="lower")  # the others may span missing steps
    step = short if _are_whole(intervals / short) else np.median(intervals)
    return None if step == 1 else float(step)


def checked_times(times: ArrayLike, snapshots: int) -> np.ndarray:
    """As floats, `datetime64` or `timedelta64`."""
    if not is_concrete(times):
        raise TypeError("`times` sets the shapes of arrays; close over it, do not trace it")
    times = np.asarray(masked_as_nan(times))
    if times.dtype.kind == "U" or any(hasattr(time, "year") for time in times.flat[:1]):
        with warnings.catch_warnings(action="ignore"):  # NumPy remarks that it converts to UTC
            times = times.astype("datetime64[us]")
    elif any(hasattr(time, "total_seconds") for time in times.flat[:1]):
        times = times.astype("timedelta64[us]")
    elif times.dtype.kind not in "Mm":
        times = times.astype(float)
    if times.shape != (snapshots,) or not np.isfinite(times).all() or any(times[1:] <= times[:-1]):
        raise ValueError(
            f"`times` must be {snapshots} increasing numbers or dates, one for each snapshot"
        )
    return times


def _intervals(times: np.ndarray) -> np.ndarray:
    """Dates give seconds. Those that keep to a day of the month count all months as equal."""
    intervals = np.diff(times)
    if times.dtype.kind == "M":
        months = times.astype("datetime64[M]")
        days = times.astype("datetime64[D]") - months
        if all(months[1:] > months[:-1]) and np.ptp(days).astype(int) <= 31 - 28:
            intervals = np.diff(months).astype("timedelta64[s]")
    return intervals / np.timedelta64(1, "s") if times.dtype.kind in "Mm" else intervals


def _are_whole(lengths: np.ndarray) -> bool:
    """Whether these intervals are whole steps, and few enough to fill in."""
    is_near = abs(lengths - np.maximum(np.round(lengths), 1)) <= JITTER
    return bool(is_near.all() and lengths.sum() < SPARSEST * (len(lengths) + 1))


def _steps(pieces: np.ndarray, durations: np.ndarray | None) -> Steps:
    steps = np.r_[0, np.cumsum(pieces)]
    snapshots = np.full(steps[-1] + 1, -1)
    snapshots[steps] = np.arange(len(steps))
    return Steps(steps, snapshots, durations)


def on_steps(grid: Steps, y: Array, observed: Array) -> tuple[Array, Array]:
    """Flows `(..., M, E)` and their mask, with an unobserved row at each missing step."""
    observed = xp.broadcast_to(observed, y.shape)
    if len(grid.snapshots) == len(grid.steps):
        return y, observed
    observed = observed[..., grid.snapshots, :] & (grid.snapshots >= 0)[:, None]
    return observed * y[..., grid.snapshots, :], observed


def padded(x: Array, before: int, after: int) -> Array:
    """A series `(..., T, E)` with so many steps of zeros at its ends."""
    if not before + after:
        return x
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
    if not np.iterable(lags):
        raise ValueError(f"lags is {lags}; pass positive whole numbers of steps, as in (1, 2, 24)")
    lags = tuple(sorted({whole_number("lags", lag) for lag in lags}))
    if (needed := MIN_STEPS * max(lags, default=0)) > steps:
        raise ValueError(
            f"a lag of {max(lags)} needs {needed} steps, but there are {steps}; "
            "pass more snapshots or shorter lags"
        )
    return lags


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
