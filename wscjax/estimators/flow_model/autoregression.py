"""Each edge's memory of its own past, by stochastic EM.

A round regresses each edge on its lags, and then draws the gaps from the model that results.
Unlike a mean, a draw has innovations of the right size in the gaps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from wscjax.entry import precise
from wscjax.estimators.flow_model import iterative
from wscjax.estimators.flow_model.model import MAX_EDGES, FlowModel
from wscjax.estimators.flow_model.snapshots import standardize
from wscjax.solvers.numerics import divide, root
from wscjax.topology.record import Complex, metric

ROUNDS = 5
POOLED = 400.0
"""The steps that the coefficients common to all edges are worth to each edge."""
QUIETEST = 1e-6
"""The least variance of an edge, as a part of the average."""


class Problem(NamedTuple):
    cx: Complex
    k: int
    lags: tuple[int, ...]
    z: Array  # (M, E) the flows less their means
    observed: Array  # (M, E)
    measured: Array  # (E,) observed at two steps or more


class Series(NamedTuple):
    """What is left for a model of single snapshots, and the memory to add to that."""

    innovations: Array  # (M, E)
    measured: Array  # (E,)
    mean: Array  # (E,)
    memory: Array  # (lags, E)
    level: Array  # (E,)
    converged: Array  # ()


def step(problem: Problem, completed: Array, key: Array) -> tuple[Array, Array]:
    """One round: the series with its history and gaps drawn anew, and whether that converged."""
    memory = regress(problem, completed)
    model = provisional(problem, memory, iterative.innovations(problem.lags, memory, completed))
    system = iterative.build(model, problem.z, problem.observed)
    return iterative.draw(key, system, problem.z)


@partial(jax.jit, static_argnames=("k", "lags"))
@precise
def fit(cx: Complex, flows: Array, observed: Array, k: int, lags: tuple[int, ...]) -> Series:
    """The memory of flows `(M, E)` at consecutive steps."""
    y, _, unit = standardize(flows, observed)
    counts = observed.sum(0, dtype=y.dtype)
    mean = divide(y.sum(0), counts)
    problem = Problem(cx, k, lags, observed * (y - mean), observed, counts > 1)
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), ROUNDS)
    start = jnp.pad(linear_fill(problem.z, observed), ((max(lags), 0), (0, 0)), "edge")
    completed, solved = jax.lax.scan(partial(step, problem), start, keys)
    memory = regress(problem, completed)
    innovations = unit * iterative.innovations(lags, memory, completed)
    level = unit * _level(problem)
    return Series(innovations, problem.measured, unit * mean, memory, level, solved.all())


def regress(problem: Problem, completed: Array) -> Array:
    """Least squares for each edge, with a ridge towards the solution for all edges together."""
    z = completed[max(problem.lags) :] * problem.measured / _level(problem)
    past, present = jnp.stack(iterative.lagged(problem.lags, z), -1), z[max(problem.lags) :]
    gram = jnp.einsum("tei,tej->eij", past, past) / len(present)
    cross = jnp.einsum("tei,te->ei", past, present) / len(present)
    edges = jnp.maximum(problem.measured.sum(dtype=z.dtype), 1)
    common_gram = gram.sum(0) / edges + 1e-5 * jnp.eye(len(problem.lags), dtype=z.dtype)
    weight = POOLED / len(present)
    gram, cross = gram + weight * common_gram, cross + weight * cross.sum(0) / edges
    return cho_solve((jnp.linalg.cholesky(gram), True), cross[..., None])[..., 0].T


def provisional(problem: Problem, memory: Array, innovations: Array) -> FlowModel:
    """A model without topology: the innovations' covariance, shrunk to its diagonal."""
    (m, edges), dtype = innovations.shape, innovations.dtype
    variance = typical_where_unknown(jnp.mean(innovations**2, 0), problem.measured)
    model = independent(problem.cx, problem.k, jnp.zeros(edges, dtype), variance)
    model = model._replace(lags=problem.lags, memory=memory, level=_level(problem))
    if edges > MAX_EDGES:
        return model
    known, count = innovations * problem.measured, problem.measured.sum(dtype=dtype)
    sample = jnp.fill_diagonal(known.T @ known / m, variance, inplace=False)
    return model._replace(sample=sample, share=m / (m + count + 1))


def independent(cx: Complex, k: int, mean: Array, variance: Array) -> FlowModel:
    """The model in which edges know nothing of each other."""
    coefficients, prior = jnp.array([0, 0, 1], mean.dtype), jnp.array(jnp.inf, mean.dtype)
    relative = variance * metric(cx, k, mean.dtype)
    return FlowModel(cx, mean, coefficients, prior, jnp.array(True), variance=relative, k=k)


def typical_where_unknown(variance: Array, known: Array) -> Array:
    """Positive variances: the average one on edges that are not `known`."""
    average = divide(jnp.sum(known * variance), known.sum(dtype=variance.dtype))
    average = jnp.where(average > 0, average, 1)
    return jnp.where(known, variance + QUIETEST * average, average)


def linear_fill(z: Array, observed: Array) -> Array:
    """Straight lines through the gaps of each column, and its nearest value at the ends."""
    m = len(z)
    step = jnp.arange(m)[:, None]
    before = jax.lax.cummax(jnp.where(observed, step, -1))
    after = jax.lax.cummin(jnp.where(observed, step, m), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == m, before, after)
    old, new = (jnp.take_along_axis(z, rows, 0, mode="clip") for rows in (before, after))
    return old + (new - old) * divide(
        (step - before).astype(z.dtype), (after - before).astype(z.dtype)
    )


def _level(problem: Problem) -> Array:
    variance = divide(jnp.sum(problem.z**2, 0), problem.observed.sum(0, dtype=problem.z.dtype))
    return root(typical_where_unknown(variance, problem.measured))
