"""`backtest`: how well a series is forecast, by a test on its own end."""

from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.gaps.choosing import trials
from wscjax.gaps.choosing.calibration import calibrated, refitted
from wscjax.gaps.choosing.candidates import time_fit
from wscjax.gaps.choosing.folds import first_tested_step, last_steps
from wscjax.gaps.data import Data, as_data, grid_of
from wscjax.gaps.fits.baselines import linear_in_time
from wscjax.gaps.model import Model
from wscjax.gaps.steps import MIN_STEPS


class Backtest(NamedTuple):
    """Models whose error bars for forecasts suit their errors on a series' last fifth."""

    model: Model  # with time
    best: Model  # that, or the model that repeats the last value if it did better
    errors: dict[str, float]  # of "time" and "last value", squared, over the energy


@entry()
def backtest(key: Array, data: Data, steps: int, model: Model | None = None) -> Backtest:
    """Forecast the last fifth of a series, `steps` at a time, from a fit to the rest alone.

    `model` is one of all the data. If there is none, or it remembers no more than straight lines
    do, one with time is fitted. A series that is too short for the test gives no `errors`, and
    keeps the model's own error bars. This runs on the host, outside `jit`.
    """
    data = as_data(data)
    folds = last_steps(steps)
    if model is None or model.lags in ((), (1,)):
        model = time_fit(data, None)(key, data)

    step = grid_of(data).steps
    trained = step[step < first_tested_step(step[-1] + 1, steps)]
    lags = [lag for lag in model.lags if MIN_STEPS * lag <= trained.max(initial=-1) + 1]
    earlier, later = np.split(np.asarray(data.observed), [len(trained)])
    if not (lags and earlier.any() and later.any()):
        return Backtest(model, model, {})

    test = trials.prepare(key, data, folds)
    fits = [("time", time_fit(data, lags)), ("last value", linear_in_time)]
    timed, last_value = trials.run(test, fits)
    errors = {trial.name: trials.relative_error(test, trial) for trial in (timed, last_value)}
    model = calibrated(test, timed, model)
    if errors["time"] <= errors["last value"]:
        return Backtest(model, model, errors)
    return Backtest(model, refitted(test, last_value), errors)
