"""`validate` and `calibrate`: how one fit does on hidden values, and error bars to match."""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import stdtrit

from wscjax.core.entry import entry
from wscjax.gaps.choosing import trials
from wscjax.gaps.choosing.folds import Folds, like_gaps
from wscjax.gaps.choosing.trials import Hidden, Test, Trial, scaled
from wscjax.gaps.data import Data
from wscjax.gaps.fits.fit import Fit, fitted
from wscjax.gaps.hiding import INTERVAL, ONE_IN, covering_factor
from wscjax.gaps.model import Model

FEWEST_GAPS = 3
"""An edge needs this many hidden gaps for a factor of its own."""


class Validation(NamedTuple):
    """How the models of a fit did on the values that were hidden from it."""

    error: float  # squared, over the energy of those values
    coverage: float  # the share of them within the models' own 95% intervals
    spread: np.ndarray  # () or (E,) the factor on those error bars that would make that 95%
    hidden: int  # how many values that rests on


@entry()
def validate(key: Array, fit: Fit, data: Data, folds: Folds = like_gaps) -> Validation:
    """Fit without each fold, and score the model on it. This runs on the host, outside `jit`."""
    test = trials.prepare(key, data, folds)
    (trial,) = trials.run(test, [("the fit", fit)])
    misses = trials.misses(test, trial)
    return Validation(
        error=trials.relative_error(test, trial),
        coverage=float(np.mean(misses <= INTERVAL)),
        spread=spread_of(misses, test.hidden, test.small),
        hidden=len(misses),
    )


@entry()
def calibrate(key: Array, fit: Fit, data: Data, folds: Folds = like_gaps) -> Model:
    """The fit's model of all the data, with error bars that cover 95% of the values in the folds.

    Folds that hide gaps set the model's `spread`. With `last_steps(n)`, they set its
    `forecast_spread`, for forecasts of `n` steps, and leave its bars on gaps alone. This runs on
    the host, outside `jit`.
    """
    test = trials.prepare(key, data, folds)
    (trial,) = trials.run(test, [("the fit", fit)])
    return refitted(test, trial)


def refitted(test: Test, trial: Trial) -> Model:
    """The trial's fit of all values, calibrated."""
    return calibrated(test, trial, fitted(trial.fit, test.key, test.data))


def calibrated(test: Test, trial: Trial, model: Model) -> Model:
    """The model of all values, with error bars that cover the trial's errors."""
    if test.is_forecast:  # if the series has changed of late, the whole model's bars allow for it
        trial = trial._replace(models=[model] * len(trial.models))
    spread = spread_of(trials.misses(test, trial), test.hidden, test.small)
    if model.overrides:  # they may stand for all edges that were tested; the rest keep their bars
        spread = np.where(test.hidden.gaps_of_each(len(test.small)) > 0, spread, 1)
    return scaled(model, "forecast_spread" if test.is_forecast else "spread", spread)


def spread_of(misses: np.ndarray, hidden: Hidden, small: np.ndarray) -> np.ndarray:
    """One factor for all edges; or one for each, if `small` edges clearly need their own.

    `misses` are absolute errors in standard deviations. A model shares its variances among the
    edges, so its bars on a small one can be far too wide.
    """
    common = _common_factor(misses, hidden.gap)
    values = np.bincount(hidden.edge, minlength=len(small))
    gaps = np.maximum(hidden.gaps_of_each(len(small)), 1)

    typical = np.sqrt(np.bincount(hidden.edge, misses**2, len(small)) / np.maximum(values, 1))
    own = typical * _students_margin(gaps)
    by_chance = np.exp(0.2 + 2 / np.sqrt(2 * gaps))  # a fifth, and two standard errors
    differs = (typical * by_chance < common) | (typical > common * by_chance)
    has_own = small & differs & (gaps >= FEWEST_GAPS) & (typical > 0)
    if not has_own.any():
        return np.array(common)

    rest = ~has_own[hidden.edge]
    if rest.any():
        common = _common_factor(misses[rest], hidden.gap[rest])
    return np.where(has_own, own, common)


def _common_factor(misses: np.ndarray, gap: np.ndarray) -> float:
    """With a margin if the gaps are few."""
    factor = float(covering_factor(misses, np.ones(len(misses), bool)))
    # Where nearly all values are predicted exactly, as zeros may be, that says nothing of the rest.
    return factor * float(_students_margin(len(np.unique(gap)))) if factor > 1e-6 else 1.0


def _students_margin(gaps: np.ndarray | int) -> np.ndarray:
    """How much wider an interval is if its scale rests on so many independent errors."""
    return stdtrit(gaps, 1 - 0.5 / ONE_IN) / INTERVAL
