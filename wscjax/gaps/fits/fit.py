"""What all fits share. A fit is any function from a key and `Data` to a model."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.entry import entry
from wscjax.gaps.data import Data, as_data
from wscjax.gaps.model import MAX_EDGES, FlowModel, Model, at_base, is_model, with_covariance
from wscjax.solvers.dense import cholesky
from wscjax.solvers.numerics import divide, magnitude, unit_of
from wscjax.solvers.randomness import check_key
from wscjax.topology.record import ArrayLike, is_concrete, mask, plural

Fit = Callable[[Array, Data], Model]

QUIETEST = 1e-6
"""The least variance of an edge, as a part of the average."""


def as_fit(function: Callable[..., Model]) -> Callable[..., Model]:
    """Make `function(key, data, **settings)` public. It may take flows to lie about zero."""

    @entry()
    @functools.wraps(function)
    def fit(key: Array, data: Data, **settings: Any) -> Model:
        check_key(key)
        data = as_data(data)
        if data.k:
            return at_base(function(key, data, **settings), sign=data.sign)
        # Values on nodes have no orientation, so they may share an offset.
        centred, offset = _without_offset(data)
        model = function(key, centred, **settings)
        return model._replace(mean=_add(model.mean, offset), sign=data.sign)

    return fit


def fitted(fit: Fit, key: Array, data: Data) -> Model:
    """The model of a fit that may be the caller's own, held to the signs of the data."""
    try:
        inspect.signature(fit).bind(key, data)
    except TypeError:
        raise TypeError(
            "a fit is a function of a key and data; one such as gaps.by_likelihood must be called "
            "to give that, as in gaps.by_likelihood()"
        ) from None
    model = fit(key, data)
    if not is_model(model):
        raise TypeError(
            f"the fit gave a {type(model).__name__}; return a FlowModel, as gaps.from_covariance "
            "does"
        )
    if np.shape(model.mean) != data.flows.shape[1:]:
        raise ValueError(
            f"the fit gave a mean of shape {np.shape(model.mean)} for {data}; "
            "make the model from the data that the fit is given"
        )
    return model if data.sign is None else at_base(model, sign=data.sign)


@entry("mean", "covariance")
def from_covariance(data: Data, mean: ArrayLike, covariance: ArrayLike) -> FlowModel:
    """The model of independent snapshots with this mean `(E,)` and covariance `(E, E)`.

    It is what a fit of your own returns. Under `jit`, a covariance that is not positive definite
    gives a model that has not `converged`.

    >>> data = wsc.gaps.Data(wsc.from_simplices([(0, 1), (1, 2)]), [2.0, np.nan])
    >>> model = wsc.gaps.from_covariance(data, [0, 0], [[1, 0.5], [0.5, 1]])
    >>> print(wsc.gaps.fill(model, data))
    [[2. 1.]]
    """
    data = as_data(data)
    edges = data.flows.shape[1]
    if (np.shape(mean), np.shape(covariance)) != ((edges,), (edges, edges)):
        raise ValueError(
            f"the mean has shape {np.shape(mean)} and the covariance {np.shape(covariance)}; "
            f"pass {(edges,)} and {(edges, edges)}, for the edges of the data that the fit is given"
        )
    dtype = data.flows.dtype
    model = _from_covariance(data, jnp.asarray(mean, dtype), jnp.asarray(covariance, dtype))
    if is_concrete(model.converged) and not model.converged:
        raise ValueError(
            "the mean is not finite, or the covariance is not symmetric and positive definite; "
            "if it is singular, add a little to its diagonal"
        )
    return model


def require_dense(data: Data, name: str) -> None:
    if data.flows.shape[1] > MAX_EDGES:
        raise ValueError(
            f"{name} needs dense matrices, and takes up to {MAX_EDGES:,} {plural(data.k)}; "
            "use gaps.by_features"
        )


def standardize(y: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The flows and their means, in a unit in which they deviate by 1; and that unit."""
    largest = magnitude(y)
    counts = observed.sum(0, dtype=y.dtype)
    mean = largest * divide((y / largest).sum(0), counts) * has_mean(counts)
    unit = unit_of(y - mean, observed, largest)
    return y / unit, mean / unit, unit


def has_mean(counts: Array) -> Array:
    """Whether edges were observed often enough to tell a mean from the spread about it."""
    return counts.sum() > 1.5 * xp.sum(counts > 0)


def typical_where_unknown(variance: Array, known: Array) -> Array:
    """Positive variances: the average one on edges that are not `known`."""
    average = divide(xp.sum(known * variance), known.sum(dtype=variance.dtype))
    average = xp.where(average > 0, average, 1)
    return xp.where(known, variance + QUIETEST * average, average)


@stage()
def _from_covariance(data: Data, mean: Array, covariance: Array) -> FlowModel:
    real = mask(data.complex, data.k)
    covariance = xp.where(xp.outer(real, real), covariance, xp.eye(len(mean), dtype=mean.dtype))
    asymmetry = abs(covariance - covariance.T).max() / magnitude(covariance)
    is_valid = xp.isfinite(cholesky(covariance)).all() & xp.isfinite(mean).all()
    model = with_covariance(data.complex, data.k, mean, covariance)
    return model._replace(converged=is_valid & (asymmetry < 1e-4), sign=data.sign)


@stage()
def _without_offset(data: Data) -> tuple[Data, Array]:
    average = divide(data.flows.sum(), data.observed.sum(dtype=data.flows.dtype))
    offset = average * mask(data.complex, data.k)
    return data._replace(flows=data.observed * (data.flows - offset)), offset


@stage()
def _add(mean: Array, offset: Array) -> Array:
    return mean + offset
