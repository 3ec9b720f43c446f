"""Expectation maximisation for the flow model. With no gap in the flows it takes one round."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.estimators.flow_model.conditioning import condition
from wscjax.estimators.flow_model.objective import Family, Stopping, best_theta, precision_at
from wscjax.solvers.iteration import unroll
from wscjax.solvers.numerics import divide
from wscjax.topology.record import mask, size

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
    completed = expect(problem, state)
    every_flow = jnp.ones(len(completed.flows), state.mean.dtype)
    mean, scatter = moments(completed, problem.observed, every_flow)
    theta, solved = best_theta(problem.family, scatter, state.theta, problem.stop)
    return State(theta, mean, completed, solved)


def init(family: Family, y: Array, observed: Array, mean: Array) -> State:
    """The given weights. An edge that is never observed gets the mean its neighbours suggest."""
    theta = jnp.zeros(3 + sum(size(family.cx, k) for k in family.learn), y.dtype)
    mean = condition(precision_at(family, theta), mean[None], observed.any(0))[0][0]
    return State(theta, mean, Completed(y, jnp.zeros_like(family.anchor)), jnp.array(True))


def run(problem: Problem, state: State) -> State:
    """Repeat `step` until the model has settled."""

    def advance(old: State) -> tuple[State, Array]:
        new = step(problem, old)
        before, after = (jnp.diag(precision_at(problem.family, s.theta)) for s in (old, new))
        change = jnp.sum(jnp.log(after / before) ** 2 + after * (new.mean - old.mean) ** 2)
        return new, ~_has_gaps(problem) | (change < SETTLED**2 * mask(problem.family.cx, 1).sum())

    state, settled = unroll(advance, state, MAX_ROUNDS)
    return state._replace(solved=state.solved & settled)


def expect(problem: Problem, state: State) -> Completed:
    """The E-step: condition each flow's gaps on the rest of it."""
    real = mask(problem.family.cx, 1)

    def fill(completed: Completed) -> Completed:
        q = precision_at(problem.family, state.theta)

        @jax.checkpoint
        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            flow, observed = row
            x, covariance, _ = condition(q, (flow - state.mean)[None], observed)
            return total + covariance, state.mean + x[0]

        total, flows = jax.lax.scan(add, jnp.zeros_like(q), (completed.flows, problem.observed))
        return Completed(flows, jnp.where(jnp.outer(real, real), total / len(flows), 0))

    return jax.lax.cond(_has_gaps(problem), fill, lambda same: same, state.completed)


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


def _has_gaps(problem: Problem) -> Array:
    return jnp.any(~problem.observed & mask(problem.family.cx, 1)[None])
