"""From a solver's posterior to estimates with error bars, for gaps and for the future."""

from typing import NamedTuple

from jax import Array

from wscjax.core.arrays import set_at, stage, xp
from wscjax.gaps.inference.direct import times
from wscjax.gaps.inference.meters import joined
from wscjax.gaps.inference.solvers import (
    MeansAlone,
    Readings,
    Solver,
    default_solver,
)
from wscjax.gaps.model import (
    FlowModel,
    alone,
    in_dtype,
    is_dense,
    longest_lag,
    with_sign,
)
from wscjax.gaps.precision import snapshot_precision
from wscjax.gaps.steps import Grid, even_grid, on_steps, padded, time_grid
from wscjax.solvers.numerics import divide, root
from wscjax.topology.record import ArrayLike, has_valid_weights, mask

CALMEST = 0.7
"""With supply, usual snapshots lie well within the shrunk covariance, so surprise starts lower."""


class Interpolated(NamedTuple):
    """The posterior of a flow on every edge."""

    flow: Array  # (..., E)
    std: Array  # (..., E) zero where the flow was observed without noise
    converged: Array  # () the model's fit converged, and the dtype resolves the result


class Question(NamedTuple):
    """Checked flows, whose gaps are asked for; or if `ahead`, so many steps after them."""

    flows: Array  # (..., E), or (..., M, E) in time order
    observed: Array  # a mask that broadcasts to them
    times: ArrayLike | None = None
    noise: ArrayLike = 0.0
    ahead: int = 0
    supply: Array | None = None  # (..., N) with NaN in its gaps


def answer(key: Array, model: FlowModel, question: Question, solver: Solver | None) -> Interpolated:
    """By the model, with the means of those that it is averaged with, and then its overrides."""
    y, observed, snapshot_times, noise, ahead, supply = question
    grid = None
    if model.lags or ahead:
        snapshots = y.shape[-2] if y.ndim > 1 else 1
        grid = (even_grid if ahead else time_grid)(snapshot_times, snapshots, model.interval)
    if isinstance(solver, type):
        raise TypeError(f"the solver is a class; call it, as in gaps.{solver.__name__}()")
    own_solver = solver or default_solver(model)
    if model.joint is None or ahead:
        found = _answer(key, alone(model), y, observed, noise, grid, ahead, own_solver)
    elif supply is None:
        raise ValueError("this model rests on the nodes' supply; pass `supply`, with NaN for none")
    else:
        own = model._replace(overrides=(), averaged=())
        is_series = bool(model.lags) or snapshot_times is not None
        found = _answer_with_supply(
            key, own, y, observed, noise, supply, grid, is_series, own_solver
        )

    if model.averaged and not ahead:  # they were chosen for gaps alone
        for_means = solver if isinstance(solver, MeansAlone) else MeansAlone()
        others = [(share, answer(key, m, question, for_means)) for share, m in model.averaged]
        found = _averaged(found, others, observed)

    for edges, other in model.overrides:
        if ahead and longest_lag(other) <= max(model.lags, default=0):
            continue  # it knows no more of the future
        y_part, observed_part = _on_edges(y, observed, edges)
        part = answer(key, other, question._replace(flows=y_part, observed=observed_part), solver)
        found = _overridden(found, edges, part)
    return found


@stage("ahead", "solver")
def _answer(
    key: Array,
    model: FlowModel,
    y: Array,
    observed: Array,
    noise: ArrayLike,
    grid: Grid | None,
    ahead: int,
    solver: Solver,
) -> Interpolated:
    model = in_dtype(model, y.dtype)
    noise = xp.asarray(noise, y.dtype)
    if grid is None:
        return _estimate(key, model, y, observed, noise, None, solver)

    series, seen = on_steps(grid, xp.atleast_2d(y), observed)
    if noise.ndim:
        noise = on_steps(grid, xp.atleast_2d(noise), observed)[0]
    if ahead:
        series = padded(series, 0, ahead)
        seen = padded(seen, 0, ahead)
        found = _estimate(key, _for_forecasts(model), series, seen, noise, None, solver)
        flow, std = (a[..., -ahead:, :] for a in found[:2])
    else:
        found = _estimate(key, model, series, seen, noise, grid.durations, solver)
        flow, std = (a[..., grid.steps, :].reshape(y.shape) for a in found[:2])
    return Interpolated(flow, std, found.converged)


@stage("is_series", "solver")
def _answer_with_supply(
    key: Array,
    model: FlowModel,
    y: Array,
    observed: Array,
    noise: ArrayLike,
    supply: Array,
    grid: Grid | None,
    is_series: bool,
    solver: Solver,
) -> Interpolated:
    """By the joint model, to which each reading of the supply is as noisy as it seems."""
    edges = y.shape[-1]
    joint, row, seen, noise = joined(model, y, observed, noise, supply, is_series)
    flow, std, converged = _answer(key, joint, row, seen, noise, grid, 0, solver)
    return Interpolated(flow[..., :edges], std[..., :edges], converged)


def _estimate(
    key: Array,
    model: FlowModel,
    y: Array,
    observed: Array,
    noise: Array,
    durations: ArrayLike | None,
    solver: Solver,
) -> Interpolated:
    """Of flows at consecutive steps."""
    readings = Readings(y - model.mean, observed, noise, durations)
    found = solver(key, model, readings)
    flow = xp.where(observed & (noise == 0), y, with_sign(model, model.mean + found.mean))
    std = root(found.variance)
    if model.spread is not None:  # it was measured on gaps
        surprise = _surprise(model, readings, found.mean) if is_dense(model) else 1
        std = xp.where(observed, std, model.spread * surprise * std)

    real = mask(model.complex, model.k)
    flow = xp.where(real, flow, 0)
    std = xp.where(real, std, 0)
    converged = model.converged & found.converged & xp.isfinite(flow.sum() + std.sum())
    return Interpolated(flow, std, converged & has_valid_weights(model.complex, model.k))


def _for_forecasts(model: FlowModel) -> FlowModel:
    """Without the pull, which would drag a forecast to the mean."""
    spread = model.spread if model.forecast_spread is None else model.forecast_spread
    return model._replace(pull=None, spread=spread)


def _surprise(model: FlowModel, readings: Readings, mean: Array) -> Array:
    """How much further than expected each snapshot's readings lie from the mean.

    `mean` is the posterior's. Real flows drift, and a snapshot unlike those that the model was
    fitted to needs wider error bars.
    """
    y, observed, noise, _ = readings
    distance = xp.sum(times(mean, snapshot_precision(model)) * mean, -1, keepdims=True)
    count = xp.broadcast_to(observed, mean.shape).sum(-1, keepdims=True, dtype=mean.dtype)
    if noise.ndim:  # that of the meters of a supply
        distance += xp.sum(observed * divide(y - mean, noise) ** 2, -1, keepdims=True)
    return xp.sqrt(xp.maximum(divide(distance, count), CALMEST if noise.ndim else 1))


@stage()
def _averaged(
    found: Interpolated, others: list[tuple[Array, Interpolated]], observed: Array
) -> Interpolated:
    """The error bars stay those of `found`, whose `spread` was measured on the average."""
    flow = found.flow
    converged = found.converged
    for share, other in others:
        flow = flow + xp.asarray(share, flow.dtype) * (other.flow - found.flow)
        converged = converged & other.converged
    return Interpolated(xp.where(observed, found.flow, flow), found.std, converged)


@stage()
def _on_edges(y: Array, observed: Array, edges: Array) -> tuple[Array, Array]:
    """A mask that all snapshots share stays so, as it needs one factor."""
    observed = xp.broadcast_to(observed, (*observed.shape[:-1], y.shape[-1]))
    return y[..., edges], observed[..., edges]


@stage()
def _overridden(found: Interpolated, edges: Array, part: Interpolated) -> Interpolated:
    return Interpolated(
        flow=set_at(found.flow, (..., edges), part.flow),
        std=set_at(found.std, (..., edges), part.std),
        converged=found.converged & part.converged,
    )
