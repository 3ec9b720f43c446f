"""Means and confidence intervals of a sweep's results."""

import math
from typing import Any

import jax
import numpy as np
from scipy.special import stdtrit

from wscjax.core.optional import require
from wscjax.core.runtime import warn_caller
from wscjax.sweeps.grids import Grid, points_of
from wscjax.sweeps.layout import is_key, leading_axes
from wscjax.sweeps.trials import stack_shape

STATISTICS = ("mean", "low", "high", "trials", "converged")
ENTRY = "entry"
"""The column that numbers the entries of a curve."""


def summarize(
    results: Any, grid: Any = None, complexes: Any = None, *, confidence: float = 0.95
) -> Any:
    """A pandas frame with the mean of each result at each grid point, and its interval.

    Draws on one complex are not independent evidence about other complexes. So on a stack each
    complex counts once, by its mean, in Student's t interval. On one complex, the draws count.

    Args:
        results: What `sweep` returned, with a number or a curve for each trial in each leaf.
            Trials that a masked array hides are left out, and so is a record's `complex`.
        grid: As given to `sweep`.
        complexes: As given to `sweep`.
        confidence: The intervals' level.

    Returns:
        The columns `result`, the grid's axes, `mean`, `low`, `high` and `trials`. A flag called
        `converged` becomes a column too, with the share of trials in which it is true. A
        curve has a row for each of its entries, which the column `entry` numbers from 0.

    >>> grid = wsc.Grid(scale=[1, 10])
    >>> results = {"error": np.array([[1.0, 2.0, 3.0], [10.0, 20.0, 30.0]])}
    >>> wsc.summarize(results, grid).round(1)
      result  scale  mean   low  high  trials
    0  error      1   2.0  -0.5   4.5       3
    1  error     10  20.0  -4.8  44.8       3
    """
    frame = require("pandas", "a summary").DataFrame
    if not 0 < confidence < 1:
        raise ValueError(f"confidence is {confidence}; pass a share such as 0.95")
    if hasattr(results, "assemble"):
        raise TypeError("these are a folder's trials in rows; pass their assemble() instead")
    shape = stack_shape(complexes), points_of(grid).shape
    leaves = {
        path: _as_scores(_name(path), leaf, *shape)
        for path, leaf in jax.tree.leaves_with_path(results)
        if jax.tree_util.GetAttrKey("complex") not in path
    }
    flags = {path[:-1]: leaves[path] for path in leaves if _is_flag(path, leaves)}
    leaves = {path: scores for path, scores in leaves.items() if not _is_flag(path, leaves)}
    has_curves = any(scores.ndim == 4 for scores in leaves.values())
    coordinates = _coordinates(grid, {"result", *STATISTICS, *[ENTRY] * has_curves})

    rows = []
    for path, scores in leaves.items():
        _warn_if_unsound(_name(path), scores)
        flag = next(
            (flags[path[:n]] for n in reversed(range(len(path))) if path[:n] in flags), None
        )
        for i, *entry in np.ndindex(scores.shape[1], *scores.shape[3:]):
            row = {"result": _name(path)} | {name: a[i] for name, a in coordinates.items()}
            if has_curves:
                row[ENTRY] = entry[0] if entry else math.nan
            row |= interval(scores[:, i, :, *entry], confidence)
            if flag is not None:
                own = entry if flag.shape == scores.shape else []
                row["converged"] = _share(flag[:, i, :, *own])
            rows.append(row)
    return frame(rows)


def interval(scores: np.ndarray, confidence: float = 0.95) -> dict[str, Any]:
    """Columns for scores of shape `(complexes, draws)`. Draws on one complex count as one."""
    shown = ~np.ma.getmaskarray(scores)
    values = np.ma.filled(scores, 0)
    if len(scores) > 1:
        draws = shown.sum(1)
        samples = values.sum(1, dtype=float)[draws > 0] / draws[draws > 0]
    else:
        samples = values[shown]
    mean = half = math.nan
    if len(samples) and np.isfinite(samples).all():
        mean = float(samples.mean())
    if len(samples) > 1 and math.isfinite(mean):
        quantile = stdtrit(len(samples) - 1, (1 + confidence) / 2)  # of Student's t
        half = quantile * samples.std(ddof=1) / math.sqrt(len(samples))

    low, high = mean - half, mean + half
    if scores.dtype == bool:
        low, high = np.clip([low, high], 0, 1)
    return {"mean": mean, "low": low, "high": high, "trials": int(shown.sum())}


def _share(flags: np.ndarray) -> float:
    shown = np.ma.compressed(flags)
    return shown.mean() if shown.size else math.nan


def _coordinates(grid: Any, taken: set[str]) -> dict[str, np.ndarray]:
    """A column for each of the grid's lists of numbers, or else one that numbers its points."""
    points = points_of(grid)
    if isinstance(grid, Grid):
        columns = points.values
    else:
        leaves = jax.tree.leaves_with_path(points.values)
        columns = {_name(path, "grid"): a for path, a in leaves if a.ndim == 1}
    if clash := columns.keys() & taken:
        raise ValueError(f"the summary has its own column `{clash.pop()}`; rename that axis")
    return columns if columns or grid is None else {"grid": np.arange(points.total)}


def _as_scores(name: str, leaf: Any, stacked: tuple, points: tuple) -> np.ndarray:
    """The leaf in the shape `(complexes, points, draws)`, and for a curve with its entries last."""
    if not hasattr(leaf, "dtype") or is_key(leaf) or leaf.dtype.kind == "c":
        raise TypeError(f"`{name}` is no array of real numbers; pass the results without it")
    draws = len(stacked) + len(points)  # the place of that axis
    fits = leaf.shape[:draws] == (*stacked, *points) and leaf.ndim - draws in (1, 2)
    if not fits or leading_axes(leaf) not in (None, draws + 1):
        expected = ", ".join(map(str, (*stacked, *points, "draws")))
        raise ValueError(
            f"`{name}` has shape {leaf.shape}, not ({expected}); pass the `grid` and `complexes` "
            "of the sweep, and reduce each result to a number or a curve for each trial"
        )
    scores: np.ndarray = np.ma.asarray(leaf, bool if leaf.dtype == bool else float)
    return scores.reshape(math.prod(stacked), math.prod(points), *leaf.shape[draws:])


def _is_flag(path: tuple, leaves: dict[tuple, np.ndarray]) -> bool:
    """Whether this is a `converged` that stands beside other results."""
    has_company = any(other != path and other[: len(path) - 1] == path[:-1] for other in leaves)
    return _name(path[-1:]) == "converged" and leaves[path].dtype == bool and has_company


def _warn_if_unsound(name: str, scores: np.ndarray) -> None:
    if failed := np.sum(~np.isfinite(np.ma.filled(scores, 0))):
        warn_caller(
            f"`{name}` is not finite in {failed} of {scores.size} values, so their points have no "
            "mean; np.argwhere(~np.isfinite(...)) finds them, and np.ma.masked_invalid leaves "
            "them out"
        )
    if scores.shape[0] * scores.shape[2] == 1:
        warn_caller(f"`{name}` has one trial at each point, and so no interval; raise `draws`")


def _name(path: tuple, default: str = "value") -> str:
    return jax.tree_util.keystr(path, simple=True, separator=" ") or default
