"""The fit: Gauss-Newton steps on the objective, in turn with estimates of the noise."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from wscjax.estimators.conductances import gauss_newton, law, law_error, noise, objective
from wscjax.estimators.conductances.chains import tie_chains
from wscjax.estimators.conductances.gauss_newton import Preconditioner
from wscjax.estimators.conductances.records import Problem, State, Term

FIRST_NOISE = 0.1**2
LONGEST_STEP = 1.5
"""The most that one step changes a log weight."""
EXPONENTS = (0.25, 4.0)
"""The range of the exponent."""
TOLERANCE = 0.02
"""Of a step in standard errors, and of the change in each log variance."""
NEAR = 0.1
APPROACH = 20
"""The fit counts as near its optimum once it moves by less than `NEAR`, or after so many steps."""
DRIFT = 0.3
"""The change in the noise's log variance within which chains and degrees of freedom still hold."""
SMALL = 500
"""Up to so many edges, a new preconditioner costs little, and each step gets one."""
STALE = 12
"""Products of a solve, beyond twice those of the first, at which the preconditioner is renewed."""


class Fit(NamedTuple):
    state: State
    sums: list[Term]
    preconditioner: Preconditioner
    converged: bool
    iterations: int


def init(problem: Problem, exponent: float) -> State:
    """Equal weights, and much noise, so that the first steps are short."""
    edges = problem.flows.shape[1]
    mean = np.mean(law.power(problem.flows, exponent), axis=0, where=problem.observed)
    return State(
        log_weights=np.zeros(edges),
        exponent=exponent,
        mean=mean,
        fitted=np.broadcast_to(mean, problem.flows.shape),
        noise=np.array([FIRST_NOISE, FIRST_NOISE / 10]) * (problem.independent > 0),
        offset=FIRST_NOISE * np.ones(1),
        prior_std=law_error.PRIOR_STD,
        inflation=1.0,
        chains=sparse.csr_array((0, edges)),
    )


def step(
    problem: Problem, state: State, sums: list[Term], preconditioner: Preconditioner
) -> tuple[State, float, int]:
    """The state after a Gauss-Newton step, its length in standard errors, and the solve's cost."""
    # descent = J' P x - R' R (u, n)
    prior_root = objective.prior_root(problem, state)
    descent = -prior_root.T @ (prior_root @ objective.from_prior_mean(problem, state))
    for term in sums:
        descent += gauss_newton.pull_back(term, term.rows - term.fitted)

    # change = H^-1 descent
    change, products = gauss_newton.solve(sums, prior_root, preconditioner, descent, 0.1)
    change, gain = _backtrack(problem, state, sums, change)
    length = np.sqrt(gain / len(change))  # a full step gains change' H change

    state = state._replace(
        log_weights=state.log_weights + change[:-1],
        exponent=float(np.clip(state.exponent + change[-1], *EXPONENTS)),
    )
    return state, length, products


def reestimate_noise(
    state: State, sums: list[Term], preconditioner: Preconditioner, at_count: list[Term]
) -> State:
    """`at_count` are the sums at which the preconditioner counted the degrees of freedom."""
    deviations, mean = sums
    of_deviations, of_mean = preconditioner.parameters
    # The mean gives up more of them as it grows more precise against the deviations.
    gains = [change.mean() for change in _precision_changes(at_count, sums)]
    sharper = np.exp(gains[1] - gains[0])
    state = state._replace(offset=noise.update(state.offset, mean, of_mean, sharper))
    if not deviations.independent:
        return state
    return state._replace(noise=noise.update(state.noise, deviations, of_deviations))


def fit(problem: Problem, exponent: float, max_iterations: int) -> Fit:
    """Iterate until nothing moves.

    The chains and the preconditioner depend on the noise, and are renewed when that has drifted.
    """
    network = problem.network
    state, sums = objective.terms(problem, init(problem, exponent))
    renew = True
    near_optimum = False
    for iteration in range(1, max_iterations + 1):
        if renew:
            state, sums = objective.terms(problem, tie_chains(network, state, sums))
            at_renewal = sums
        if renew or len(network.edges) <= SMALL:
            prior_root = objective.prior_root(problem, state)
            preconditioner = gauss_newton.precondition(sums, prior_root, network.patches)
            at_count = sums
        state, length, products = step(problem, state, sums, preconditioner)
        if renew:
            first_products = products
        state, before = objective.terms(problem, state)
        inflation = state.inflation
        state = law_error.reweigh(problem, state, before, near_optimum)
        state = reestimate_noise(state, before, preconditioner, at_count)
        state, sums = objective.terms(problem, state)

        reweighed = abs(np.log(state.inflation / inflation))
        moved = max(length, _noise_change(before, sums), reweighed)
        drift = _noise_change(at_renewal, sums)
        if near_optimum and moved < TOLERANCE and drift < DRIFT:
            return Fit(state, sums, preconditioner, True, iteration)
        near_optimum |= moved < NEAR or iteration >= APPROACH
        renew = products > 2 * first_products + STALE or moved < DRIFT <= drift
    return Fit(state, sums, preconditioner, False, max_iterations)


def _backtrack(
    problem: Problem, state: State, sums: list[Term], change: np.ndarray
) -> tuple[np.ndarray, float]:
    """The change, halved until it lowers the objective, and by how much it does."""
    start = objective.value(problem, state, sums, np.zeros_like(change))
    for halvings in range(30):
        shorter = np.clip(change / 2**halvings, -LONGEST_STEP, LONGEST_STEP)
        gain = start - objective.value(problem, state, sums, shorter)
        if gain >= 0:
            return shorter, gain
    return np.zeros_like(change), 0.0


def _precision_changes(before: list[Term], after: list[Term]) -> list[np.ndarray]:
    """Of each term, in logarithms."""
    return [
        np.log(new.projection.precision / old.projection.precision)
        for old, new in zip(before, after, strict=True)
    ]


def _noise_change(before: list[Term], after: list[Term]) -> float:
    return max(float(np.sqrt(np.mean(change**2))) for change in _precision_changes(before, after))
