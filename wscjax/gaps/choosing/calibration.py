"""`validate` and `calibrate`: how one fit does on hidden values, and error bars to match."""

from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.gaps.choosing import trials
from wscjax.gaps.choosing.folds import Folds
from wscjax.gaps.choosing.like_gaps import like_gaps
from wscjax.gaps.choosing.spread import scaled, spread_of
from wscjax.gaps.choosing.trials import Trial
from wscjax.gaps.data import Data
from wscjax.gaps.fits.fit import Fit, fitted
from wscjax.gaps.hiding import INTERVAL
from wscjax.gaps.model import Model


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
    return calibrated(test, trial, fitted(fit, key, test.data))


def calibrated(test: trials.Test, trial: Trial, model: Model) -> Model:
    """The model of all values, with error bars that cover the trial's errors."""
    is_forecast = bool(test.folds[0].ahead)
    if is_forecast:  # if the series has changed of late, the whole model's bars allow for that
        trial = trial._replace(models=[model] * len(trial.models))
    spread = spread_of(trials.misses(test, trial), test.hidden, test.small)
    if model.overrides:  # they may stand for all edges that were tested; the rest keep their bars
        spread = np.where(test.hidden.gaps_of_each(len(test.small)) > 0, spread, 1)
    return scaled(model, "forecast_spread" if is_forecast else "spread", spread)
