"""The parts of the flow model, as values that compose.

data = gaps.Data(cx, flows, times=times)
fit = gaps.in_time(gaps.by_likelihood(), lags=(1, 24))  # any (key, data) -> model is a fit
model = gaps.calibrate(key, fit, data, folds=gaps.last_steps(24))
best = gaps.choose(key, data, gaps.candidates(data) | {"mine": my_fit})
"""

from wscjax.estimators.flow_model.choosing.calibration import Validation, calibrate, validate
from wscjax.estimators.flow_model.choosing.candidates import candidates
from wscjax.estimators.flow_model.choosing.choose import choose
from wscjax.estimators.flow_model.choosing.folds import Fold, last_steps
from wscjax.estimators.flow_model.choosing.like_gaps import like_gaps
from wscjax.estimators.flow_model.data import Data
from wscjax.estimators.flow_model.fits.baselines import (
    least_divergence,
    ledoit_wolf,
    linear_in_time,
    per_edge_mean,
)
from wscjax.estimators.flow_model.fits.features import by_features
from wscjax.estimators.flow_model.fits.fit import from_covariance
from wscjax.estimators.flow_model.fits.likelihood import by_likelihood
from wscjax.estimators.flow_model.fits.objective import LBFGS
from wscjax.estimators.flow_model.fits.polygons import on_cycles
from wscjax.estimators.flow_model.fits.priors import Prior
from wscjax.estimators.flow_model.fits.supply import by_balance, with_supply
from wscjax.estimators.flow_model.fits.time import in_time
from wscjax.estimators.flow_model.inference.solvers import Direct, Iterative, Posterior, Readings
from wscjax.estimators.flow_model.prediction import fill

__all__ = [
    "LBFGS",
    "Data",
    "Direct",
    "Fold",
    "Iterative",
    "Posterior",
    "Prior",
    "Readings",
    "Validation",
    "by_balance",
    "by_features",
    "by_likelihood",
    "calibrate",
    "candidates",
    "choose",
    "fill",
    "from_covariance",
    "in_time",
    "last_steps",
    "least_divergence",
    "ledoit_wolf",
    "like_gaps",
    "linear_in_time",
    "on_cycles",
    "per_edge_mean",
    "validate",
    "with_supply",
]
