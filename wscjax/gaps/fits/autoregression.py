"""Each edge's memory of its own past, by stochastic EM.

A round regresses each edge on its lags, and then draws the gaps from the model that results.
Unlike a mean, a draw has innovations of the right size in the gaps.
"""

from typing import NamedTuple

from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.loops import running_maximum, scan
from wscjax.gaps.fits.fit import standardize, typical_where_unknown
from wscjax.gaps.inference import iterative
from wscjax.gaps.inference.energy import innovations
from wscjax.gaps.model import MAX_EDGES, FlowModel, independent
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


def step(key: Array, problem: Problem, completed: Array) -> tuple[Array, Array]:
    """One round: series `(draws, T, E)` with history and gaps drawn anew, and if that converged."""
    memory = regress(problem, completed)
    model = provisional(problem, memory, _pooled_innovations(problem, memory, completed))
    observed = xp.broadcast_to(problem.observed, (len(completed), *problem.observed.shape))
    return iterative.draw(key, iterative.build(model, observed), problem.z)


@stage("k", "lags", "draws")
def fit(
    key: Array,
    cx: Complex,
    flows: Array,
    observed: Array,
    k: int,
    lags: tuple[int, ...],
    draws: int,
) -> Series:
    """The memory of flows `(M, E)` at consecutive steps."""
    y, _, unit = standardize(flows, observed)
    counts = observed.sum(0, dtype=y.dtype)
    mean = divide(y.sum(0), counts)
    z = observed * (y - mean)
    measured = counts > 1
    level = root(typical_where_unknown(divide(xp.sum(z**2, 0), counts), measured))
    problem = Problem(cx, k, lags, z, observed, measured, level)

    def advance(completed: Array, number: Array) -> tuple[Array, Array]:
        return step(subkey(key, number), problem, completed)

    start = xp.pad(linear_fill(z, observed), ((max(lags), 0), (0, 0)), "edge")
    completed, solved = scan(advance, xp.stack([start] * draws), xp.arange(ROUNDS))
    memory = regress(problem, completed)
    left = _pooled_innovations(problem, memory, completed)
    return Series(unit * left, measured, unit * mean, memory, unit * level, solved.all())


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


def provisional(problem: Problem, memory: Array, innovations: Array) -> FlowModel:
    """A model without topology: the innovations' covariance, shrunk to its diagonal."""
    steps, edges = problem.z.shape
    variance = typical_where_unknown(xp.mean(innovations**2, 0), problem.measured)
    model = independent(problem.cx, problem.k, xp.zeros_like(variance), variance)
    model = model._replace(lags=problem.lags, memory=memory, level=problem.level)
    if edges > MAX_EDGES:
        return model
    known = innovations * problem.measured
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
