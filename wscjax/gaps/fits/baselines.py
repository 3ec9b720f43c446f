"""The plain ways to fill gaps, each as a fit, so that any of them can be chosen."""

from functools import partial

from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.static import whole_number
from wscjax.gaps.data import Data, grid_of, on_grid
from wscjax.gaps.fits import em
from wscjax.gaps.fits.fit import Fit, as_fit, require_dense, standardize, typical_where_unknown
from wscjax.gaps.model import FlowModel, independent, with_covariance
from wscjax.gaps.steps import usual_interval
from wscjax.solvers.numerics import divide, epsilon, root
from wscjax.topology.checks import check_number
from wscjax.topology.record import mask

VAGUE = 30.0
"""A random walk starts this many of the flows' deviations wide, so that its mean has no say."""


@as_fit
@stage()
def per_edge_mean(key: Array, data: Data) -> FlowModel:
    """The fit that gives each edge its average, or zero if it has no value."""
    return independent(data.complex, data.k, *_mean_and_variance(data))


@as_fit
def linear_in_time(key: Array, data: Data) -> FlowModel:
    """The fit of independent random walks: straight lines in gaps, and then the last value."""
    walks = _random_walks(on_grid(data, grid_of(data)))
    return walks._replace(interval=usual_interval(data.times))


def least_divergence(ridge: float) -> Fit:
    """The fit that minimises `|divergence|^2 + ridge^2 |x|^2`, after Jia and others (2019).

    On nodes, the gradient takes the place of the divergence, and the average that of zero.
    """
    check_number("ridge", ridge, positive=True)
    return partial(_least_divergence, ridge=ridge)


def ledoit_wolf(rounds: int = 6) -> Fit:
    """The fit by the sample covariance, shrunk as Ledoit and Wolf (2004) do.

    So many `rounds` of EM fill the gaps, which start at each edge's mean.
    """
    return partial(_ledoit_wolf, rounds=whole_number("rounds", rounds, least=0))


def _mean_and_variance(data: Data) -> tuple[Array, Array]:
    y = data.flows
    counts = data.observed.sum(0, dtype=y.dtype)
    mean = divide(y.sum(0), counts)
    own = divide(xp.sum(data.observed * (y - mean) ** 2, 0), counts - 1)
    variance = xp.where(counts > 1, own, divide(xp.sum(y**2), counts.sum()))
    return mean, typical_where_unknown(variance, mask(data.complex, data.k))


@stage()
def _random_walks(data: Data) -> FlowModel:
    y = data.flows
    mean, variance = _mean_and_variance(data)
    pairs = data.observed[1:] & data.observed[:-1]
    counts = pairs.sum(0, dtype=y.dtype)
    of_steps = divide(xp.sum(pairs * xp.diff(y, axis=0) ** 2, 0), counts)
    of_steps = typical_where_unknown(of_steps, counts > 0)

    level = root(xp.maximum(variance, of_steps))
    measured = data.observed.any(0)
    return independent(data.complex, data.k, mean, of_steps)._replace(
        lags=(1,),
        memory=measured[None].astype(y.dtype),
        level=xp.where(measured, VAGUE * level, level),
    )


@as_fit
@stage()
def _least_divergence(key: Array, data: Data, ridge: float) -> FlowModel:
    y = data.flows
    square = xp.sum(y**2) / data.observed.sum(dtype=y.dtype)
    coefficients = xp.array([data.k > 0, data.k == 0, ridge**2], y.dtype)
    return FlowModel(
        data.complex,
        mean=xp.zeros_like(y[0]),
        coefficients=coefficients / xp.where(square > 0, square, 1),
        prior=xp.array(xp.inf, y.dtype),
        converged=xp.array(True),
        k=data.k,
    )


@as_fit
@stage("rounds")
def _ledoit_wolf(key: Array, data: Data, rounds: int) -> FlowModel:
    require_dense(data, "Ledoit-Wolf")
    observed = data.observed
    real = mask(data.complex, data.k)
    y, mean, unit = standardize(data.flows, observed)
    variance = divide(xp.sum(observed * (y - mean) ** 2, 0), observed.sum(0, dtype=y.dtype))
    gap_variance = variance * (~observed).mean(0, dtype=y.dtype)
    completed = em.Completed(xp.where(observed, y, mean), xp.diag(gap_variance))

    shrink = partial(_to_identity, real, len(y) // data.draws)
    completed = em.refill(completed, observed, real, shrink, rounds)
    mean, covariance = em.moments(completed, observed)
    covariance = shrink(covariance, completed.flows - mean)
    return with_covariance(data.complex, data.k, unit * mean, unit**2 * covariance)


def _to_identity(real: Array, snapshots: int, covariance: Array, x: Array) -> Array:
    """The covariance of the deviations `x`, shrunk to a multiple of the identity."""
    target = xp.diag(real * xp.trace(covariance) / real.sum(dtype=x.dtype))

    # The shrinkage is the sample covariance's squared error, over its distance from the target.
    error = (xp.mean(xp.sum(x**2, 1) ** 2) - xp.sum((x.T @ x / len(x)) ** 2)) / snapshots
    shrinkage = xp.clip(divide(error, xp.sum((covariance - target) ** 2)), 0, 1)
    floor = epsilon(x.dtype) ** 0.5 * xp.eye(len(real), dtype=x.dtype)
    return covariance + shrinkage * (target - covariance) + floor
