"""Time on the host: which step each snapshot is at, and which lags to use."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.topology.record import ArrayLike, is_concrete

MIN_STEPS = 4
"""Steps for each unit of the longest lag."""
SPARSEST = 20
"""Missing steps are filled in, up to this many for each snapshot."""
LONGEST_PERIOD = 400
NOTICEABLE = 0.1
"""A smaller autocorrelation is not worth a lag."""


def step_numbers(times: ArrayLike | None, snapshots: int) -> np.ndarray:
    """Each snapshot's step, from 0. The default is one after the other."""
    if times is None:
        return np.arange(snapshots)
    if not is_concrete(times):
        raise TypeError("`times` sets the shapes of arrays; close over it, do not trace it")
    times = np.asarray(times, float)
    if times.shape != (snapshots,) or not np.all(np.diff(times) > 0):
        raise ValueError(f"`times` must be {snapshots} increasing numbers, one for each snapshot")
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


def on_steps(steps: np.ndarray, y: Array, observed: Array) -> tuple[Array, Array]:
    """Flows `(..., M, E)` and their mask, with an unobserved row at each missing step."""
    observed = jnp.broadcast_to(observed, y.shape)
    if steps[-1] + 1 == len(steps):
        return y, observed
    shape = (*y.shape[:-2], steps[-1] + 1, y.shape[-1])
    y, observed = (jnp.zeros(shape, a.dtype).at[..., steps, :].set(a) for a in (y, observed))
    return y, observed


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
