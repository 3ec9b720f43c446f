"""Expectation maximisation for the flow model. With no gap in the flows it takes one round."""

from typing import NamedTuple

from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.estimators.flow_model.fits.fit import has_mean
from wscjax.estimators.flow_model.fits.objective import (
    Family,
    Minimizer,
    best_theta,
    first_theta,
    precision_at,
)
from wscjax.estimators.flow_model.inference.direct import condition
from wscjax.solvers.iteration import unroll
from wscjax.solvers.numerics import divide

MAX_ROUNDS = 60
SETTLED = 0.02
"""EM stops when precisions move by this share, and means by this share of a deviation."""


class Problem(NamedTuple):
    family: Family
    observed: Array  # (M, E)
    minimizer: Minimizer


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
    q = precision_at(problem.family, state.theta)
    completed = expect(q, state.mean, state.completed.flows, problem.observed, problem.family.real)
    return maximize(problem, state.theta, completed)


def expect(q: Array, mean: Array, flows: Array, observed: Array, real: Array) -> Completed:
    """The E-step: condition each flow's gaps on the rest of it, under the precision `q`."""
    known = observed | ~real
    found = condition(q, (flows - mean)[:, None], known[:, None])
    filled = xp.where(known, flows, mean + found.mean[:, 0])
    return Completed(filled, found.covariance / len(flows))


def maximize(problem: Problem, theta: Array, completed: Completed) -> State:
    """The M-step, from `theta`."""
    mean, covariance = moments(completed, problem.observed)
    theta, solved = best_theta(problem.family, covariance, theta, problem.minimizer)
    return State(theta, mean, completed, solved)


def init(family: Family, y: Array, observed: Array, mean: Array, complete: bool) -> State:
    """The given weights. An edge that is never observed gets the mean its neighbours suggest."""
    theta = first_theta(family)
    if not complete:
        q = precision_at(family, theta)
        mean = expect(q, 0 * mean, mean[None], observed.any(0)[None], family.real).flows[0]
    return State(theta, mean, Completed(y, 0 * family.prior_covariance), xp.array(True))


@stage("complete")
def run(problem: Problem, state: State, complete: bool) -> State:
    """Repeat `step` until the model has settled. Flows known to be `complete` need no E-step."""
    if complete:
        return maximize(problem, state.theta, state.completed)
    real = problem.family.real
    has_gaps = xp.any(~problem.observed & real)

    def advance(old: State) -> tuple[State, Array]:
        new = step(problem, old)
        before = precision_at(problem.family, old.theta).diagonal()
        after = precision_at(problem.family, new.theta).diagonal()
        change = xp.sum(xp.log(after / before) ** 2 + after * (new.mean - old.mean) ** 2)
        return new, ~has_gaps | (change < SETTLED**2 * real.sum())

    state, settled = unroll(advance, state, MAX_ROUNDS)
    return state._replace(solved=state.solved & settled)


def moments(
    completed: Completed, observed: Array, chosen: Array | None = None
) -> tuple[Array, Array]:
    """The mean and the expected covariance `S` of all flows, or of the `chosen` ones."""
    dtype = completed.flows.dtype
    chosen = xp.ones(len(observed), dtype) if chosen is None else chosen.astype(dtype)
    counts = chosen @ observed.astype(dtype)
    mean = chosen @ completed.flows / chosen.sum() * has_mean(counts)
    centred = (completed.flows - mean) * chosen[:, None]
    # Each edge's mean uses up one of its values.
    spent = divide(xp.sum(counts > 0, dtype=dtype), counts.sum()) * has_mean(counts)
    return mean, centred.T @ centred / (chosen.sum() * (1 - spent)) + completed.gap_covariance
