"""Which exponent the flows support: one that is assumed, unless they clearly show another."""

from typing import NamedTuple

import numpy as np

from wscjax.conductances import gauss_newton, law_error, objective
from wscjax.conductances.fitting import Fit, fit
from wscjax.conductances.records import Problem

SAME_LAW = 0.1
"""Exponents closer than this count as one law. Losses alone move that of an AC grid."""
WRONG_LAW = 0.25
"""A given exponent that is off by more does not fit. Less only widens the error bars."""
PIPES = 1.852
"""Hazen and Williams's exponent."""
CLEAR = 3.0
"""The standard errors by which an exponent must differ, to count as shown."""


class Evidence(NamedTuple):
    """What the flows say of the exponent, near a fit."""

    change: float  # the Gauss-Newton step in it
    score: float  # that step over its deviation, if the fit's exponent is right
    std: float  # of the exponent, once noise that looks like information is discounted
    slope: np.ndarray  # (E,) du / dn


def evidence(found: Fit) -> Evidence:
    problem, state = found.problem, found.state
    sums = objective.with_free_exponent(state, found.sums)
    prior = objective.prior_precision(problem, state)
    alone = np.append(np.zeros_like(state.log_weights), 1)
    column = gauss_newton.solve(sums, prior, found.preconditioner, alone, 1e-4)[0]
    direction = column / column[-1]
    by_exponent = sum(gauss_newton.pull_back(term, term.rows - term.fitted)[-1] for term in sums)
    information = sum(t.projection.misfit(gauss_newton.push(t, direction)) for t in sums) + 1e-12

    # One draw of the noise in the fitted flows shows how much of that information it makes.
    projection = sums[0].projection
    white = np.random.default_rng(0).standard_normal(state.fitted.shape)
    drawn = projection.fitted(white / np.sqrt(projection.precision))
    size = np.sqrt(state.fitted**2 + 1 / projection.precision)
    moved = drawn * (direction[:-1] - (np.log(size) + 1) / state.exponent)
    spurious = problem.independent * projection.misfit(moved)
    worth = max(information - gauss_newton.MARGIN * spurious, 0) ** 2 / information

    inflation = law_error.inflation(problem, state, sums[0])
    variance = 1 / (worth / inflation + objective.EXPONENT_STD**-2)
    return Evidence(
        change=by_exponent * column[-1],
        score=abs(by_exponent) * np.sqrt(column[-1]),
        std=np.sqrt(variance + law_error.rho_squared(problem, state)),
        slope=direction[:-1],
    )


class Choice(NamedTuple):
    fit: Fit
    std: float  # of its exponent
    from_exponent: np.ndarray  # (E,) the error that the exponent leaves in the log weights
    is_refuted: bool  # the flows clearly show another exponent than the given one


def choose(problem: Problem, exponent: float | str | None, max_iterations: int) -> Choice:
    """The fit for an exponent that is a number, "fit", or None: 1 unless the flows show another."""

    def freely() -> Choice:
        free = fit(problem._replace(fits_exponent=True), objective.EXPONENT_MEAN, max_iterations)
        near = evidence(free)
        return Choice(free, near.std, near.std * near.slope, False)

    if isinstance(exponent, str):
        return freely()
    assumed = 1.0 if exponent is None else float(exponent)
    held = fit(problem, assumed, max_iterations)
    near = evidence(held)

    # A free exponent costs a factorisation for each snapshot, so a score test comes first.
    is_refuted = False
    explains_much = near.score**2 > len(problem.flows) * problem.network.loops / 10
    is_measured = near.std < objective.EXPONENT_STD / 2
    is_off = near.score > CLEAR and (is_measured or explains_much)
    limit = SAME_LAW if exponent is None else WRONG_LAW
    if is_off and abs(near.change) > limit / 2:
        free = freely()
        is_refuted = abs(free.fit.state.exponent - assumed) > max(limit, CLEAR * free.std)
        if is_refuted and exponent is None:
            return free

    # Where the flows cannot tell wires from pipes, the error bars hold for both.
    may_be_pipes = exponent is None and 1 + near.change + CLEAR * near.std > PIPES
    std = (PIPES - 1) / 1.96 if may_be_pipes else 0.0
    error = max(std, abs(near.change) * is_off)
    return Choice(held, std, error * near.slope, is_refuted)
