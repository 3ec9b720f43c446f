"""What a flow model says: of gaps, of the future, and of how likely flows are."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from wscjax.entry import entry, precise
from wscjax.estimators.flow_model import conditioning, iterative
from wscjax.estimators.flow_model.model import (
    MAX_EDGES,
    FlowModel,
    complex_of,
    in_dtype,
    invert,
    is_dense,
    is_faithful,
)
from wscjax.estimators.flow_model.steps import on_steps, step_numbers
from wscjax.solvers.callbacks import warn_if
from wscjax.solvers.numerics import root
from wscjax.topology.checks import check_number, partial_flows, scalar
from wscjax.topology.record import ArrayLike, mask, size

DISTORTED = (
    "the model's variances span too many decades for this dtype, so the largest were cut; "
    'call jax.config.update("jax_enable_x64", True) first, and use float64'
)


class Interpolated(NamedTuple):
    """The posterior of a flow on every edge."""

    flow: Array  # (..., E)
    std: Array  # (..., E) zero where the flow was observed without noise
    converged: Array  # () the model's fit converged, and the dtype resolves the result


@entry("model", "y", "observed", "noise")
def interpolate(
    model: FlowModel,
    y: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    noise: ArrayLike = 0.0,
    times: ArrayLike | None = None,
) -> Interpolated:
    """Fill in the unobserved edges of flows, with error bars. With `noise`, denoise the rest too.

    With time, or past 2,000 edges, the error bars come from 24 draws, and are good to about 10%.

    Args:
        model: From `fit_flow_model` or `choose_flow_model`.
        y: Flows of shape `(..., E)`, or `(..., M, E)` in time order if the model has lags.
            Unobserved entries are ignored.
        observed: A boolean mask that broadcasts to `y`. By default, where `y` is not NaN.
        noise: The standard deviation of white noise on the observed values.
        times: Each snapshot's step, if steps are missing. To a model without lags, the snapshots
            are independent whatever their times.

    >>> path = wsc.from_simplices([(0, 1), (1, 2), (2, 3)])
    >>> model = wsc.fit_flow_model(path, [[1, 1, 1], [2, 2, 2], [6, 6, 6]])
    >>> print(wsc.interpolate(model, [3, np.nan, 3]).flow)
    [3. 3. 3.]
    """
    check_number("noise", noise)
    y, observed = partial_flows(complex_of(model), y, observed, model.k)
    if not model.lags:
        return _interpolate(model, y, observed, noise)
    series = jnp.atleast_2d(y)
    steps = step_numbers(times, series.shape[-2])
    flow, std, converged = _interpolate(model, *on_steps(steps, series, observed), noise)
    flow, std = (a[..., steps, :].reshape(y.shape) for a in (flow, std))
    return Interpolated(flow, std, converged)


@entry("model", "y", "observed", "noise")
def forecast(
    model: FlowModel,
    y: ArrayLike,
    steps: int,
    observed: ArrayLike | None = None,
    *,
    noise: ArrayLike = 0.0,
    times: ArrayLike | None = None,
) -> Interpolated:
    """The `steps` snapshots that follow `y`, by a model with lags, with error bars.

    `y` has the shape `(..., M, E)` and may have gaps. The other arguments are those of
    `interpolate`.

    >>> edge = wsc.from_simplices([(0, 1)])
    >>> swing = np.tile([[1.0], [-1.0]], (20, 1))
    >>> model = wsc.fit_flow_model(edge, swing, (), lags=[1])
    >>> print(wsc.forecast(model, swing, 3).flow.round(1).ravel())
    [ 1. -1.  1.]
    """
    check_number("noise", noise)
    y, observed = partial_flows(complex_of(model), y, observed, model.k)
    if not model.lags:
        raise ValueError("this model has no time, so it cannot forecast; fit one with `lags`")
    if not hasattr(steps, "__index__") or steps < 1:
        raise ValueError(f"steps is {steps}; pass a positive whole number")
    y = jnp.atleast_2d(y)
    y, observed = on_steps(step_numbers(times, y.shape[-2]), y, observed)
    future = [*[(0, 0)] * (y.ndim - 2), (0, steps), (0, 0)]
    model = model._replace(pull=None)  # it would drag the forecast to the mean
    flow, std, converged = _interpolate(model, jnp.pad(y, future), jnp.pad(observed, future), noise)
    return Interpolated(flow[..., -steps:, :], std[..., -steps:, :], converged)


@entry("model", "y", "observed", "noise")
def log_likelihood(
    model: FlowModel, y: ArrayLike, observed: ArrayLike | None = None, *, noise: ArrayLike = 0.0
) -> Array:
    """The log-density of each flow's observed entries. The arguments are those of `interpolate`.

    It takes a model without lags, of at most 2,000 edges.
    """
    check_number("noise", noise)
    y, observed = partial_flows(complex_of(model), y, observed, model.k)
    if not is_dense(model):
        raise ValueError(
            f"the likelihood needs a model without lags and of at most {MAX_EDGES:,} edges; "
            "compare other models by their errors on hidden values, as choose_flow_model does"
        )
    density, faithful = _log_likelihood(model, y, observed, noise)
    return warn_if(~faithful, density, DISTORTED)


@entry("model")
@partial(jax.jit, static_argnames="count")
def sample_flows(key: Array, model: FlowModel, count: int) -> Array:
    """`count` flows drawn from the model, of shape `(count, E)`. With lags, they are a series."""
    cx, k = complex_of(model), model.k
    model = in_dtype(model, dtype := model.coefficients.dtype)
    if is_dense(model):
        lower = jnp.linalg.cholesky(conditioning.flow_precision(model))
        z = jax.random.normal(key, (size(cx, k), count), dtype)
        z = solve_triangular(lower, z, trans=1, lower=True).T
        faithful = _is_faithful_unobserved(model)
    else:
        shared, own = jax.random.split(key)
        z = jnp.zeros((count, size(cx, k)), dtype)
        z, faithful = iterative.draw(shared, iterative.build(model, z, jnp.array(False)), z)
        z = z[len(z) - count :]
        if model.sensor is not None:
            z += root(model.sensor) * jax.random.normal(own, z.shape, dtype)
    flows = with_sign(model, jnp.where(mask(cx, k), model.mean + z, 0))
    return warn_if(~faithful, flows, DISTORTED)


def with_sign(model: FlowModel, flow: Array) -> Array:
    """`flow`, with zeros where it would run against a one-way edge."""
    return flow if model.sign is None else jnp.where(model.sign * flow < 0, 0, flow)


@jax.jit
@precise
def _interpolate(model: FlowModel, y: Array, observed: Array, noise: ArrayLike) -> Interpolated:
    model, noise = in_dtype(model, y.dtype), scalar("noise", noise, y.dtype)
    if is_dense(model):
        found = conditioning.posterior(model, y - model.mean, observed, noise)[0]
    else:
        found = iterative.posterior(model, y - model.mean, observed, noise)
    flow = jnp.where(observed & (noise == 0), y, with_sign(model, model.mean + found.mean))
    std = root(found.variance)
    if model.spread is not None:  # it was measured on gaps
        surprise = conditioning.surprise(model, found.mean, observed) if is_dense(model) else 1
        std = jnp.where(observed, std, model.spread * surprise * std)
    flow, std = (jnp.where(mask(model.complex, model.k), a, 0) for a in (flow, std))
    converged = model.converged & found.converged & jnp.isfinite(flow.sum() + std.sum())
    return Interpolated(flow, std, converged)


@jax.jit
@precise
def _log_likelihood(
    model: FlowModel, y: Array, observed: Array, noise: ArrayLike
) -> tuple[Array, Array]:
    model, noise = in_dtype(model, y.dtype), scalar("noise", noise, y.dtype)
    density = conditioning.posterior(model, y - model.mean, observed, noise)[1]
    return density, _is_faithful_unobserved(model)


def _is_faithful_unobserved(model: FlowModel) -> Array:
    """Whether the dtype resolves the variances of the model with nothing observed."""
    matrix = conditioning.flow_precision(jax.lax.stop_gradient(model))
    return is_faithful(jnp.diag(matrix), jnp.diag(invert(matrix)))
