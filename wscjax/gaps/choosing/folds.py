"""Folds: which known values to hide from a fit. Any function from a key and data may list them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.static import whole_number
from wscjax.gaps.choosing.subsets import RARE
from wscjax.gaps.data import Data, as_data, grid_of
from wscjax.sharding.placement import is_transforming
from wscjax.solvers.randomness import check_key
from wscjax.topology.record import ArrayLike, is_concrete


class Fold(NamedTuple):
    """Values that a fit does not see, and on which its model is scored. A bare mask will do too.

    With `ahead`, the fit sees only the snapshots before the first hidden value. Its model then
    forecasts so many steps from each of up to 20 later origins, given the steps before each.
    """

    hidden: ArrayLike  # (M, E) a boolean mask
    ahead: int = 0


Folds = Callable[[Array, Data], Iterable[Fold | ArrayLike]]


def last_steps(ahead: int) -> Folds:
    """The folds of a backtest: the series' last fifth is forecast, `ahead` steps at a time."""
    return partial(_last_steps, ahead=whole_number("ahead", ahead))


def first_tested_step(steps: int, ahead: int) -> int:
    """Where `last_steps` cuts a series of so many steps."""
    return min(steps * 4 // 5, steps - ahead)


def checked_folds(key: Array, data: Data, folds: Folds) -> list[Fold]:
    """The folds for this data, each of which hides some known values and leaves others."""
    observed = known_values(key, data)[1]
    if not callable(folds):
        raise TypeError("`folds` is a function of a key and data; pass lambda key, data: masks")
    found = []
    for fold in folds(key, data):
        hidden, ahead = fold if isinstance(fold, Fold) else Fold(fold)
        hidden = np.asarray(hidden)
        if hidden.dtype != bool or hidden.shape != observed.shape:
            raise ValueError(
                f"a fold is {hidden.dtype} of shape {hidden.shape}; "
                f"give a list of boolean masks of shape {observed.shape}, like the data passed to "
                "`folds`, which may lack the edges that are hardly measured"
            )
        if not np.any(observed & hidden) or not np.any(observed & ~hidden):
            raise ValueError("a fold hides no known value, or all of them; leave that fold out")
        found.append(Fold(observed & hidden, ahead))
    if not found:
        raise ValueError("there are too few values to hide any; pass at least two")
    if len({bool(fold.ahead) for fold in found}) > 1:
        raise ValueError("some folds test forecasts, and others gaps; test each kind on its own")
    return found


def known_values(key: Array, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The flows and their mask in NumPy, for code whose shapes depend on their values."""
    check_key(key)
    data = as_data(data)
    cx = data.complex
    if (
        is_transforming()
        or not is_concrete(key, data)
        or np.asarray(cx.counts)[data.k] < cx.sizes[data.k]
    ):
        raise TypeError(
            "validation takes one unpadded complex, outside jit and vmap; "
            "under those, use fit_flow_model or another fit alone"
        )
    return np.asarray(data.flows), np.asarray(data.observed)


def gap_numbers(hidden: np.ndarray, observed: np.ndarray, in_time: bool) -> np.ndarray:
    """A number for each hidden value, which those that err together share.

    They are the values of one run in time, or of an edge that has few others left.
    """
    steps, edges = hidden.shape
    begins = starts(hidden) if in_time else hidden
    is_whole = np.sum(observed & ~hidden, 0) < RARE * observed.sum(0)
    within_edge = np.where(is_whole, 0, np.cumsum(begins, 0))
    return (np.arange(edges) * (steps + 1) + within_edge)[hidden]


def starts(hidden: np.ndarray) -> np.ndarray:
    """The first value of each run of hidden ones."""
    return np.diff(hidden, axis=0, prepend=False) & hidden


def _last_steps(key: Array, data: Data, ahead: int) -> list[Fold]:
    observed = known_values(key, data)[1]
    steps = grid_of(data).steps
    is_tested = steps >= first_tested_step(steps[-1] + 1, ahead)
    if not observed[~is_tested].any() or not observed[is_tested].any():
        raise ValueError(
            f"a series of {steps[-1] + 1} steps with these gaps cannot test a forecast of {ahead}; "
            "pass a longer series, or fewer steps ahead"
        )
    return [Fold(observed & is_tested[:, None], ahead)]
