"""Adding time to a fit of single snapshots, which then models the innovations."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.static import whole_number
from wscjax.gaps.data import Data, grid_of, on_grid
from wscjax.gaps.fits import autoregression
from wscjax.gaps.fits.fit import Fit, as_fit, fitted
from wscjax.gaps.inference.solvers import fill_gaps
from wscjax.gaps.model import FlowModel, in_dtype
from wscjax.gaps.steps import checked_lags, usual_interval, usual_lags


def in_time(fit: Fit, lags: Sequence[int] | None = None, *, draws: int = 1) -> Fit:
    """The fit in which each edge remembers its past, and `fit` models what that leaves unexplained.

    `lags` are the earlier steps that an edge remembers. The default is 1, 2, 3 and the three around
    the flows' period if they have one; under `jit` they must be given. Without `times` in the data,
    the snapshots follow each other. The gaps are filled at random, and `fit` gets the innovations
    of so many `draws`. With several, the model of a short series depends less on the key. Our
    fits count them as one snapshot, and yours finds their number in `data.draws`.

    >>> swing = wsc.gaps.Data(wsc.from_simplices([(0, 1)]), np.tile([[1.0], [-1.0]], (20, 1)))
    >>> model = wsc.gaps.in_time(wsc.gaps.per_edge_mean, lags=[1])(jax.random.key(0), swing)
    >>> print(model.memory.round(2))
    [[-1.]]
    """
    if lags is not None and not np.size(lags):
        raise ValueError("there are no lags; pass at least one, or use the fit without in_time")
    return partial(_fit, of_snapshots=fit, lags=lags, draws=whole_number("draws", draws))


@as_fit
def _fit(
    key: Array, data: Data, of_snapshots: Fit, lags: Sequence[int] | None, draws: int
) -> FlowModel:
    interval = usual_interval(data.times)
    data = on_grid(data, grid_of(data))
    lags = usual_lags(data.flows, data.observed) if lags is None else lags
    lags = checked_lags(lags, len(data.flows))

    series = autoregression.fit(key, data.complex, data.flows, data.observed, data.k, lags, draws)
    model = fitted(of_snapshots, key, _innovations(data, series)._replace(draws=draws))
    if not isinstance(model, FlowModel) or model.lags:
        raise ValueError(
            "in_time needs a fit of single snapshots; pass one without lags or other models"
        )
    model = _with_memory(model, series, data.observed)
    return model._replace(lags=lags, interval=interval)


@stage()
def _innovations(data: Data, series: autoregression.Series) -> Data:
    measured = xp.broadcast_to(series.measured, series.innovations.shape)
    flows = measured * series.innovations
    return data._replace(flows=flows, observed=measured, sign=None, supply=None, noiseless=True)


@stage()
def _with_memory(model: FlowModel, series: autoregression.Series, observed: Array) -> FlowModel:
    # An edge that is never observed gets the mean that the others suggest.
    about_zero = in_dtype(model, series.mean.dtype)._replace(mean=0 * series.mean)
    mean, solved = fill_gaps(about_zero, series.mean, observed.any(0))
    converged = model.converged & series.converged & solved
    return model._replace(mean=mean, converged=converged, memory=series.memory, level=series.level)
