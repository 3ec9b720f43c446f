"""The fit: Gauss-Newton steps on the objective, in turn with estimates of the noise."""

from typing import NamedTuple

import numpy as np

from wscjax.conductances import gauss_newton, law, law_error, noise, objective, outliers
from wscjax.conductances.gauss_newton import Preconditioner
from wscjax.conductances.records import Problem, State, Term

FIRST_NOISE = 0.1**2
FIRST_PRIOR_STD = 3.0
APPROACH = 6
"""For so many steps the prior stays that wide, lest the noise grow to explain what it forbids.

That is a risk with few loops. A large network skips it, as it would double the time.
"""
EXPONENTS = (0.25, 4.0)
"""The range of the exponent."""
TOLERANCE = 0.02
"""Of a full step in standard errors, and of the change in each log variance."""
PATIENCE = 30
LATE_TOLERANCE = 0.15
"""It holds after so many steps, by when only what the flows hardly fix is still creeping."""
DRIFT = 0.3
"""The change in the noise's log variance within which the degrees of freedom still hold."""
SMALL = 500
"""Up to so many edges, a new preconditioner costs little, and each step gets one."""
STALE = 12
"""Products of a solve, beyond twice those of the first, at which the preconditioner is renewed."""


class Fit(NamedTuple):
    problem: Problem
    state: State
    sums: list[Term]
    preconditioner: Preconditioner
    converged: bool
    iterations: int


def init(problem: Problem, exponent: float) -> State:
    """Equal drops on all edges, and much noise, so that the first steps are short."""
    log_size = exponent * np.log(problem.squares) / 2
    trusted = outliers.unsuspected(problem)
    mean = np.mean(law.power(problem.flows, exponent), axis=0, where=trusted)
    return State(
        log_weights=log_size - problem.network.block_mean(log_size),
        exponent=exponent,
        mean=mean,
        fitted=np.broadcast_to(mean, problem.flows.shape),
        noise=np.array([FIRST_NOISE, FIRST_NOISE / 10]) * (problem.independent > 0),
        offset=FIRST_NOISE * np.ones(1),
        trust=trusted.astype(float),
        excess=np.ones_like(mean),
        shift=np.zeros_like(mean),
        prior_std=FIRST_PRIOR_STD if len(log_size) <= SMALL else law_error.PRIOR_STD,
        stiffness=1.0,
    )


def curvature(problem: Problem, state: State) -> np.ndarray:
    """The prior's, along a step that is straight in the resistances; at least its precision."""
    bend = np.append(np.maximum(state.log_weights, 0), 0)
    return objective.prior_precision(problem, state) * (1 + bend)


def step(
    problem: Problem, state: State, sums: list[Term], preconditioner: Preconditioner
) -> tuple[State, float, int]:
    """The state after a step, the distance to the optimum in standard errors, and the cost."""
    # descent = J' P x - prior precision (u, n)
    descent = -objective.prior_precision(problem, state) * objective.from_prior_mean(problem, state)
    for term in sums:
        descent += gauss_newton.pull_back(term, term.rows - term.fitted)

    # change = H^-1 descent
    prior = curvature(problem, state)
    change, products = gauss_newton.solve(sums, prior, preconditioner, descent, 0.1)
    # This is the length of the full step, so that a search which stalls has not converged.
    distance = np.sqrt(abs(descent @ change) / len(change))
    change = _backtrack(problem, state, sums, change)

    exponent = float(np.clip(state.exponent + change[-1], *EXPONENTS))
    log_weights = state.log_weights + change[:-1]
    state = state._replace(
        # Only the prior sets a block's scale, which conjugate gradients are slow to find.
        log_weights=log_weights - problem.network.block_mean(log_weights),
        exponent=exponent,
        fitted=law.power(state.fitted, exponent / state.exponent),
    )
    return state, distance, products


def reestimate_noise(
    state: State, sums: list[Term], preconditioner: Preconditioner, at_count: list[Term]
) -> State:
    """`at_count` are the sums at which the preconditioner counted the degrees of freedom."""
    deviations, mean = sums
    of_deviations, of_mean = preconditioner.parameters
    # The mean gives up more of them as it grows more precise against the deviations.
    gains = _changes(at_count, sums).mean(axis=1)
    sharper = np.exp(gains[1] - gains[0])
    state = state._replace(offset=noise.update(state.offset, mean, of_mean, sharper))
    if not deviations.independent:
        return state
    return state._replace(noise=noise.update(state.noise, deviations, of_deviations))


def fit(problem: Problem, exponent: float, max_iterations: int) -> Fit:
    """Iterate until nothing moves. The preconditioner is renewed when the noise has drifted."""
    is_small = len(problem.squares) <= SMALL
    state, sums = objective.terms(problem, init(problem, exponent))
    renew = True
    near = False
    for iteration in range(1, max_iterations + 1):
        if renew:
            prior = curvature(problem, state)
            preconditioner = gauss_newton.precondition(sums, prior, problem.network.patches)
            at_count = sums
        state, distance, products = step(problem, state, sums, preconditioner)
        if renew:
            first_products = products
        state, before = objective.terms(problem, state)
        if iteration >= APPROACH or not is_small:
            state = law_error.reweigh(problem, state, before)
        state = reestimate_noise(state, before, preconditioner, at_count)
        state = outliers.reweigh(problem, state, before, iteration, near)
        state, sums = objective.terms(problem, state)

        moved = max(distance, _noise_change(before, sums))
        drift = _noise_change(at_count, sums)
        tolerance = TOLERANCE if iteration <= PATIENCE else LATE_TOLERANCE
        if near and moved < tolerance and drift < DRIFT:
            return Fit(problem, state, sums, preconditioner, True, iteration)
        near |= iteration >= APPROACH and (moved < DRIFT or iteration >= PATIENCE // 2)
        is_stale = products > 2 * first_products + STALE or moved < DRIFT <= drift
        renew = is_stale or is_small
    return Fit(problem, state, sums, preconditioner, False, max_iterations)


def _backtrack(problem: Problem, state: State, sums: list[Term], change: np.ndarray) -> np.ndarray:
    """The change of `(u, n)` after halving the step until it lowers the objective."""
    start = objective.move(problem, state, sums, np.zeros_like(change))[1]
    change = change / max(1, 4 * abs(change[-1]))  # x is taken as linear in n, which holds nearby
    for halvings in range(20):
        moved, value = objective.move(problem, state, sums, change / 2**halvings)
        if value <= start:
            return moved
    return np.zeros_like(change)


def _changes(before: list[Term], after: list[Term]) -> np.ndarray:
    """Of each term's log precision on each edge."""
    old, new = ([np.log(t.projection.precision).mean(0) for t in sums] for sums in (before, after))
    return np.subtract(new, old)


def _noise_change(before: list[Term], after: list[Term]) -> float:
    return float(np.sqrt(np.mean(_changes(before, after) ** 2, axis=1)).max())
