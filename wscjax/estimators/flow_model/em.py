"""Expectation maximisation for the flow model. With no gap in the flows it takes one round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.compiling import jit_quickly
from wscjax.entry import precise
from wscjax.estimators.flow_model.conditioning import condition
from wscjax.estimators.flow_model.objective import Family, Stopping, best_theta, precision_at
from wscjax.solvers.iteration import unroll
from wscjax.solvers.numerics import divide
from wscjax.topology.record import size

MAX_ROUNDS = 60
SETTLED = 0.02
"""EM stops when precisions move by this share, and means by this share of a deviation."""


class Problem(NamedTuple):
    family: Family
    observed: Array  # (M, E)
    stop: Stopping


class Completed(NamedTuple):
    """The flows with their gaps filled in."""

    flows: Array  # (M, E) with the conditional means in the gaps
    gap_covariance: Array  # (E, E) the conditional covariance of the gaps, averaged over flows


class State(NamedTuple):
    theta: Array
    mean: Array  # (E,)
    completed: Completed
    solved: Array  # () the last M-step converged


def step(problem: Problem, state: State) -> State:
    """One round of EM."""
    q, completed = precision_at(problem.family, state.theta), state.completed
    if not problem.family.complete:
        completed = expect(q, state.mean, completed, problem.observed, problem.family.real)
    every_flow = jnp.ones(len(completed.flows), state.mean.dtype)
    mean, scatter = moments(completed, problem.observed, every_flow)
    theta, solved = best_theta(problem.family, scatter, state.theta, problem.stop)
    return State(theta, mean, completed, solved)


def init(family: Family, y: Array, observed: Array, mean: Array) -> State:
    """The given weights. An edge that is never observed gets the mean its neighbours suggest."""
    theta = jnp.zeros(3 + sum(size(family.cx, k) for k in family.learn), y.dtype)
    if not family.complete:
        mean = condition(precision_at(family, theta), mean[None], observed.any(0))[0][0]
    return State(theta, mean, Completed(y, jnp.zeros_like(family.anchor)), jnp.array(True))


@jit_quickly()
@precise
def run(problem: Problem, state: State) -> State:
    """Repeat `step` until the model has settled."""
    if problem.family.complete:
        return step(problem, state)

    def advance(old: State) -> tuple[State, Array]:
        new = step(problem, old)
        before, after = (jnp.diag(precision_at(problem.family, s.theta)) for s in (old, new))
        change = jnp.sum(jnp.log(after / before) ** 2 + after * (new.mean - old.mean) ** 2)
        real = problem.family.real
        return new, ~has_gaps(problem.observed, real) | (change < SETTLED**2 * real.sum())

    state, settled = unroll(advance, state, MAX_ROUNDS)
    return state._replace(solved=state.solved & settled)


def expect(q: Array, mean: Array, completed: Completed, observed: Array, real: Array) -> Completed:
    """The E-step: condition each flow's gaps on the rest of it, under the precision `q`."""

    def fill(total: Array, flow: Array, observed: Array) -> tuple[Array, Array]:
        x, covariance, _ = condition(q, (flow - mean)[None], observed)
        return total + covariance, mean + x[0]

    @jax.checkpoint
    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.lax.cond(has_gaps(row[1], real), fill, lambda *same: same[:2], total, *row)

    total, flows = jax.lax.scan(add, jnp.zeros_like(q), (completed.flows, observed))
    return Completed(flows, jnp.where(jnp.outer(real, real), total / len(flows), 0))


def moments(completed: Completed, observed: Array, chosen: Array) -> tuple[Array, Array]:
    """The mean and the expected covariance `S` of the flows at which `chosen` is 1."""
    counts = chosen @ observed.astype(chosen.dtype)
    mean = chosen @ completed.flows / chosen.sum() * has_mean(counts)
    centred = (completed.flows - mean[None]) * chosen[:, None]
    # Each edge's mean uses up one of its values.
    spent = divide(jnp.sum(counts > 0, dtype=chosen.dtype), counts.sum()) * has_mean(counts)
    return mean, centred.T @ centred / (chosen.sum() * (1 - spent)) + completed.gap_covariance


def has_mean(counts: Array) -> Array:
    """Whether edges were observed often enough to tell a mean from the spread about it."""
    return counts.sum() > 1.5 * jnp.sum(counts > 0)


def has_gaps(observed: Array, real: Array) -> Array:
    return jnp.any(~observed & real)
