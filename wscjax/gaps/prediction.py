"""What a flow model says: of gaps, of the future, and of how likely flows are."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from wscjax.core.arrays import stage
from wscjax.core.entry import entry, precise
from wscjax.gaps.balance import checked_supply
from wscjax.gaps.data import Data, check_data
from wscjax.gaps.inference import direct, iterative
from wscjax.gaps.inference.posterior import Interpolated, Question, answer
from wscjax.gaps.inference.solvers import MeansAlone, Solver, by_mask
from wscjax.gaps.model import (
    MAX_EDGES,
    FlowModel,
    complex_of,
    in_dtype,
    is_dense,
    longest_lag,
    throughout,
    with_sign,
)
from wscjax.gaps.precision import is_resolved, snapshot_precision
from wscjax.gaps.widening import in_float64, may_widen
from wscjax.solvers.callbacks import refuse_if
from wscjax.solvers.numerics import root
from wscjax.solvers.randomness import key_or_default
from wscjax.topology.checks import check_number, only_if, partial_flows, scalar
from wscjax.topology.record import ArrayLike, mask, size

UNRESOLVED = (
    "the model's variances span too many decades for this dtype; use float64, and there raise the "
    "least of its coefficients"
)


@entry("model", "y", "observed", "noise", "supply")
def interpolate(
    model: FlowModel,
    y: ArrayLike,
    observed: ArrayLike | None = None,
    *,
    noise: ArrayLike = 0.0,
    times: ArrayLike | None = None,
    supply: ArrayLike | None = None,
    solver: Solver | None = None,
    key: Array | None = None,
) -> Interpolated:
    """Fill in the unobserved edges of flows, with error bars. With `noise`, denoise the rest too.

    With time, or past 2,000 edges, the error bars come from 24 draws, and are good to about 10%.

    Args:
        model: From `fit_flow_model` or `choose_flow_model`.
        y: Flows of shape `(..., E)`, or `(..., M, E)` in time order if the model has lags.
            Unobserved entries are ignored.
        observed: A boolean mask that broadcasts to `y`. By default, where `y` is not NaN.
        noise: The standard deviation of white noise on the observed values.
        times: Each snapshot's step, if steps are missing; or its time, for a model that
            `choose_flow_model` made from uneven ones. Without lags, in the model or in its
            `overrides` and `averaged`, the snapshots are independent whatever their times.
        supply: `(..., N)` each node's outflow less its inflow, with NaN in its gaps. A model that
            was fitted with supply needs it. One that the choice found better without has no use
            for it.
        solver: `gaps.Direct()`, `gaps.Iterative(draws)` or your own. By default, the first of those
            that takes the model. Those in `averaged` add only means, and do not use it.
        key: For the solver's draws. The default is `jax.random.key(0)`.

    >>> path = wsc.from_simplices([(0, 1), (1, 2), (2, 3)])
    >>> model = wsc.fit_flow_model(path, [[1, 1, 1], [2, 2, 2], [6, 6, 6]])
    >>> print(wsc.interpolate(model, [3, np.nan, 3]).flow)
    [3. 3. 3.]
    """
    y, observed, noise = _checked(model, y, observed, noise)
    supply = None if supply is None else checked_supply(model.complex, supply, y)
    question = Question(y, observed, times, noise, supply=supply)
    return _answer(key_or_default(key), model, question, solver)


@entry("model", "y", "observed", "noise")
def forecast(
    model: FlowModel,
    y: ArrayLike,
    steps: int,
    observed: ArrayLike | None = None,
    *,
    noise: ArrayLike = 0.0,
    times: ArrayLike | None = None,
    solver: Solver | None = None,
    key: Array | None = None,
) -> Interpolated:
    """The `steps` snapshots that follow `y`, by a model with lags, with error bars.

    `y` has the shape `(..., M, E)` and may have gaps. The other arguments are those of
    `interpolate`. `gaps.calibrate` scales the error bars by a test on the series' own end.

    >>> edge = wsc.from_simplices([(0, 1)])
    >>> swing = np.tile([[1.0], [-1.0]], (20, 1))
    >>> model = wsc.fit_flow_model(edge, swing, (), lags=[1])
    >>> print(wsc.forecast(model, swing, 3).flow.round(1).ravel())
    [ 1. -1.  1.]
    """
    y, observed, noise = _checked(model, y, observed, noise)
    if not longest_lag(model) and model.forecast_spread is None:
        raise ValueError("this model has no time, so it cannot forecast; fit one with `lags`")
    if not hasattr(steps, "__index__") or steps < 1:
        raise ValueError(f"steps is {steps}; pass a positive whole number")
    question = Question(y, observed, times, noise, ahead=int(steps))
    return _answer(key_or_default(key), model, question, solver)


@entry("model")
def fill(model: FlowModel, data: Data) -> Array:
    """The flows of `data` with the model's means in their gaps: `interpolate` without error bars.

    A solve that fails raises an error, or under `jit` gives NaN.
    """
    check_data(data)
    y, observed, _ = _checked(model, data.flows, data.observed, 0.0)
    question = Question(y, observed, data.times, supply=data.supply)
    unflagged = throughout(model, converged=True)  # so that the result speaks of the solves alone
    found = _answer(key_or_default(None), unflagged, question, MeansAlone())
    return only_if(found.converged, found.flow, "filling the gaps")


@entry("model", "y", "observed", "noise")
def log_likelihood(
    model: FlowModel, y: ArrayLike, observed: ArrayLike | None = None, *, noise: ArrayLike = 0.0
) -> Array:
    """The log-density of each flow's observed entries. The arguments are those of `interpolate`.

    It takes a model without lags, of at most 2,000 edges. Its `overrides` and `averaged` models
    are for predictions, and play no part here or in `sample_flows`.
    """
    y, observed, noise = _checked(model, y, observed, noise)
    if not is_dense(model):
        raise ValueError(
            f"the likelihood needs a model without lags and of at most {MAX_EDGES:,} edges; "
            "compare other models by their errors on hidden values, as choose_flow_model does"
        )
    return _if_resolved(_log_likelihood, model, y, observed, noise)


@entry("model")
def sample_flows(key: Array, model: FlowModel, count: int) -> Array:
    """`count` flows drawn from the model, of shape `(count, E)`. With lags, they are a series."""
    return _if_resolved(_sample, key, model, count)


def _answer(
    key: Array, model: FlowModel, question: Question, solver: Solver | None
) -> Interpolated:
    def ask(model: FlowModel, question: Question) -> Interpolated:
        return answer(key, model, question, solver)

    found = ask(model, question)
    if may_widen(found.converged, found.flow) and model.converged:
        return in_float64(ask, model, question)
    return found


def _if_resolved(function: Callable[..., tuple[Array, Array]], *args: Any) -> Array:
    """The first result of `function`. The second says whether the dtype resolves it."""
    result, resolved = function(*args)
    if may_widen(resolved, result):
        result, resolved = in_float64(function, *args)
    return refuse_if(~resolved, result, UNRESOLVED)


@partial(jax.jit, static_argnames="count")
@precise
def _sample(key: Array, model: FlowModel, count: int) -> tuple[Array, Array]:
    cx = complex_of(model)
    edges = size(cx, model.k)
    dtype = model.coefficients.dtype
    model = in_dtype(model, dtype)
    if is_dense(model):
        lower = jnp.linalg.cholesky(snapshot_precision(model))
        white = jax.random.normal(key, (edges, count), dtype)
        z = solve_triangular(lower, white, trans=1, lower=True).T
        faithful = is_resolved(model)
    else:
        for_flows, for_noise = jax.random.split(key)
        system = iterative.build(model, observed=jnp.zeros((count, edges), bool))
        z, faithful = iterative.draw(for_flows, system, jnp.zeros((count, edges), dtype))
        z = iterative.without_history(system, z)
        if model.sensor is not None:
            z += root(model.sensor) * jax.random.normal(for_noise, z.shape, dtype)
    flows = with_sign(model, jnp.where(mask(cx, model.k), model.mean + z, 0))
    return flows, faithful


def _checked(
    model: FlowModel, y: ArrayLike, observed: ArrayLike | None, noise: ArrayLike
) -> tuple[Array, Array, Array]:
    check_number("noise", noise)
    y, observed = partial_flows(complex_of(model), y, observed, model.k)
    return y, observed, scalar("noise", noise, y.dtype)


@stage()
def _log_likelihood(
    model: FlowModel, y: Array, observed: Array, noise: Array
) -> tuple[Array, Array]:
    model = in_dtype(model, y.dtype)
    q = snapshot_precision(model)
    density = direct.log_density(q, *by_mask(y - model.mean, observed), noise)
    return density.reshape(y.shape[:-1]), is_resolved(model)
