"""Adding time to a fit of single snapshots, which then models the innovations.

Each edge's memory of its own past comes from stochastic EM. A round regresses each edge on its
lags, and then draws the gaps from the model that results. Unlike a mean, a draw has innovations of
the right size in the gaps.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.loops import running_maximum, scan
from wscjax.core.static import whole_number
from wscjax.gaps.data import Data, grid_of, on_grid
from wscjax.gaps.fits.fit import Fit, as_fit, fitted, standardize, typical_where_unknown
from wscjax.gaps.inference import iterative
from wscjax.gaps.inference.energy import innovations
from wscjax.gaps.inference.solvers import fill_gaps
from wscjax.gaps.model import MAX_EDGES, FlowModel, in_dtype, independent
from wscjax.gaps.steps import checked_lags, usual_interval, usual_lags
from wscjax.solvers.dense import solve
from wscjax.solvers.numerics import divide, root
from wscjax.solvers.randomness import subkey
from wscjax.topology.record import Complex

ROUNDS = 5
POOLED = 400.0
"""The steps that the coefficients common to all edges are worth to each edge."""


class Problem(NamedTuple):
    cx: Complex
    k: int
    lags: tuple[int, ...]
    z: Array  # (M, E) the flows less their means
    observed: Array  # (M, E)
    measured: Array  # (E,) observed at two steps or more
    level: Array  # (E,) the deviation of each edge's flow


class Series(NamedTuple):
    """What is left for a model of single snapshots, and the memory to add to that."""

    innovations: Array  # (M * draws, E) step by step, for each draw of the gaps
    measured: Array  # (E,)
    mean: Array  # (E,)
    memory: Array  # (lags, E)
    level: Array  # (E,)
    converged: Array  # ()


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


def step(key: Array, problem: Problem, completed: Array) -> tuple[Array, Array]:
    """One round: series `(draws, T, E)` with history and gaps drawn anew, and if that converged."""
    memory = regress(problem, completed)
    model = provisional(problem, memory, _pooled_innovations(problem, memory, completed))
    observed = xp.broadcast_to(problem.observed, (len(completed), *problem.observed.shape))
    return iterative.draw(key, iterative.build(model, observed), problem.z)


@as_fit
def _fit(
    key: Array, data: Data, of_snapshots: Fit, lags: Sequence[int] | None, draws: int
) -> FlowModel:
    interval = usual_interval(data.times)
    data = on_grid(data, grid_of(data))
    lags = usual_lags(data.flows, data.observed) if lags is None else lags
    lags = checked_lags(lags, len(data.flows))

    series = _regressed(key, data, lags, draws)
    model = fitted(of_snapshots, key, _innovations(data, series)._replace(draws=draws))
    if not isinstance(model, FlowModel) or model.lags:
        raise ValueError(
            "in_time needs a fit of single snapshots; pass one without lags or other models"
        )
    model = _with_memory(model, series, data.observed)
    return model._replace(lags=lags, interval=interval)


@stage("lags", "draws")
def _regressed(key: Array, data: Data, lags: tuple[int, ...], draws: int) -> Series:
    """The memory of data at consecutive steps."""
    observed = data.observed
    y, _, unit = standardize(data.flows, observed)
    counts = observed.sum(0, dtype=y.dtype)
    mean = divide(y.sum(0), counts)
    z = observed * (y - mean)
    measured = counts > 1
    level = root(typical_where_unknown(divide(xp.sum(z**2, 0), counts), measured))
    problem = Problem(data.complex, data.k, lags, z, observed, measured, level)

    def advance(completed: Array, number: Array) -> tuple[Array, Array]:
        return step(subkey(key, number), problem, completed)

    start = xp.pad(linear_fill(z, observed), ((max(lags), 0), (0, 0)), "edge")
    completed, solved = scan(advance, xp.stack([start] * draws), xp.arange(ROUNDS))
    memory = regress(problem, completed)
    left = _pooled_innovations(problem, memory, completed)
    return Series(unit * left, measured, unit * mean, memory, unit * level, solved.all())


@stage()
def _innovations(data: Data, series: Series) -> Data:
    measured = xp.broadcast_to(series.measured, series.innovations.shape)
    flows = measured * series.innovations
    return data._replace(flows=flows, observed=measured, sign=None, supply=None, noiseless=True)


@stage()
def _with_memory(model: FlowModel, series: Series, observed: Array) -> FlowModel:
    # An edge that is never observed gets the mean that the others suggest.
    about_zero = in_dtype(model, series.mean.dtype)._replace(mean=0 * series.mean)
    mean, solved = fill_gaps(about_zero, series.mean, observed.any(0))
    converged = model.converged & series.converged & solved
    return model._replace(mean=mean, converged=converged, memory=series.memory, level=series.level)


def regress(problem: Problem, completed: Array) -> Array:
    """Least squares for each edge, with a ridge towards the solution for all edges together."""
    history = max(problem.lags)
    z = (completed[:, history:] * problem.measured / problem.level).mT
    present = z[..., history:, None]  # (draws, E, steps, 1)
    past = xp.stack([z[..., history - lag : -lag] for lag in problem.lags], -2)
    steps = present.shape[-2]
    gram = (past @ past.mT).mean(0) / steps  # (E, lags, lags)
    cross = (past @ present).mean(0) / steps

    edges = xp.maximum(problem.measured.sum(dtype=z.dtype), 1)
    common_gram = gram.sum(0) / edges + 1e-5 * xp.eye(len(problem.lags), dtype=z.dtype)
    common_cross = cross.sum(0) / edges
    ridge = POOLED / steps
    return solve(gram + ridge * common_gram, cross + ridge * common_cross)[..., 0].T


def provisional(problem: Problem, memory: Array, left: Array) -> FlowModel:
    """A model without topology: the covariance of the innovations, shrunk to its diagonal."""
    steps, edges = problem.z.shape
    variance = typical_where_unknown(xp.mean(left**2, 0), problem.measured)
    model = independent(problem.cx, problem.k, xp.zeros_like(variance), variance)
    model = model._replace(lags=problem.lags, memory=memory, level=problem.level)
    if edges > MAX_EDGES:
        return model
    known = left * problem.measured
    sample = xp.where(xp.eye(edges, dtype=bool), variance, known.T @ known / len(known))
    share = steps / (steps + problem.measured.sum(dtype=variance.dtype) + 1)
    return model._replace(sample=sample, share=share)


def _pooled_innovations(problem: Problem, memory: Array, completed: Array) -> Array:
    """The draws of one step stay together, so that cross-validation holds them out together."""
    by_step = xp.swapaxes(innovations(problem.lags, memory, completed), 0, 1)
    return by_step.reshape(-1, by_step.shape[-1])


def linear_fill(z: Array, observed: Array) -> Array:
    """Straight lines through the gaps of each column, and its nearest value at the ends."""
    last = len(z) - 1
    step = xp.arange(len(z))[:, None]
    before = running_maximum(xp.where(observed, step, -1))
    after = last - running_maximum(xp.where(observed[::-1], step, -1))[::-1]
    earlier = xp.clip(xp.where(before < 0, after, before), 0, last)
    later = xp.clip(xp.where(after > last, before, after), 0, last)

    old = xp.take_along_axis(z, earlier, 0)
    new = xp.take_along_axis(z, later, 0)
    progress = divide((step - earlier).astype(z.dtype), (later - earlier).astype(z.dtype))
    return old + progress * (new - old)
