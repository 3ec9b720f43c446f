"""How a model's forecasts of a series' last fifth compare with repeating the last value."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from wscjax.estimators.flow_model import autoregression
from wscjax.estimators.flow_model.choice import covering_factor
from wscjax.estimators.flow_model.model import FlowModel
from wscjax.estimators.flow_model.prediction import forecast
from wscjax.estimators.flow_model.steps import MIN_STEPS
from wscjax.topology.record import Complex

ORIGINS = 20


class Backtest(NamedTuple):
    """Squared errors over the energy of the values that were forecast."""

    model: float
    last_value: float
    spread: float  # the factor with which the error bars cover 95% of those values


def backtest(cx: Complex, y: np.ndarray, like: FlowModel, steps: int) -> Backtest | None:
    """For the lags and signs of `like`, on flows `(M, E)` at consecutive steps with NaN in gaps.

    The forecasts rest on the first four fifths alone. With too few steps, the result is `None`.
    """
    split = min(len(y) * 4 // 5, len(y) - steps)
    lags = tuple(lag for lag in like.lags if MIN_STEPS * lag <= split)
    if not lags or np.isnan(y[:split]).all():
        return None
    # A forecast from a full past needs no correlations between edges, so none are fitted.
    past = jnp.asarray(y[:split])
    series = autoregression.fit(cx, jnp.nan_to_num(past), ~jnp.isnan(past), like.k, lags)
    variance = jnp.mean(series.innovations**2, 0)
    variance = autoregression.typical_where_unknown(variance, series.measured)
    model = autoregression.independent(cx, like.k, series.mean, variance)._replace(
        lags=lags, memory=series.memory, level=series.level, sign=like.sign
    )
    origins = np.unique(np.linspace(split, len(y) - steps, ORIGINS).astype(int))
    past = jnp.asarray(np.stack([y[origin - 2 * max(lags) - 2 : origin] for origin in origins]))
    truth = np.stack([y[origin : origin + steps] for origin in origins])
    found, known = forecast(model, past, steps), ~np.isnan(truth)
    if not known.any():
        return None
    latest = np.maximum.accumulate(~np.isnan(y) * np.arange(len(y))[:, None])[origins - 1]
    last = np.nan_to_num(np.take_along_axis(y, latest, 0))[:, None]
    misses, energy = np.asarray(found.flow - truth)[known], np.sum(truth[known] ** 2) or 1.0
    return Backtest(
        float(np.sum(misses**2) / energy),
        float(np.sum((last - truth)[known] ** 2) / energy),
        covering_factor(abs(misses) / np.asarray(found.std)[known]),
    )
