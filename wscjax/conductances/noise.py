"""The noise model, and the estimate of its levels from the residuals.

    x[t] = current[t] + offset + noise[t]

Beyond the meters' known variance, the noise has two components: one in proportion to each edge's
mean square, and one that is equal on all edges. The offset holds what the law misses on average:
losses, phase shifters and pumps. It is seen once for each loop, which supports only one level.
"""

import numpy as np
from scipy import special

from wscjax.conductances.records import Problem, State, Term

FLOOR = 1e-8
"""The least variance over the mean square. Less would drown the prior in rounding."""
FASTEST_FALL = 0.1
"""Of a level in one step. Weights that the flows leave open settle while there is still noise."""
ROUNDS = 10
"""Of Fellner and Schall's step on the same residuals. It is slow to tell two levels apart."""


def independent_share(loops: np.ndarray, all_loops: int) -> float:
    """Of the `loops` that the snapshots measure, the share that is left once their mean is fitted.

    It is `1 - 1 / M` without gaps. With gaps it is an estimate.
    """
    repeated = loops.sum() - loops.max()
    return float(repeated / (repeated + all_loops))


def mean_square(x: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Of each edge, kept off zero."""
    squares = np.mean(x**2, axis=0, where=observed)
    return squares + 1e-6 * np.median(squares)


def variances(problem: Problem, state: State) -> np.ndarray:
    """The (2, E) variances: `a mean_square[e]`, and `b median(mean_square)`."""
    squares = problem.squares
    return state.noise[:, None] * np.stack([squares, np.full_like(squares, np.median(squares))])


def flow_variance(problem: Problem, state: State) -> np.ndarray:
    """Of the noise on each edge's flow: the meters', and the two components."""
    return problem.known_variance + variances(problem, state).sum(axis=0) + FLOOR * problem.squares


def offset_variance(problem: Problem, state: State) -> np.ndarray:
    """The (1, E) variances `c (mean_square[e] + median(mean_square))`, in units of `x`."""
    squares = problem.squares**state.exponent
    return state.offset[:, None] * (squares + np.median(squares))


def update(levels: np.ndarray, term: Term, parameters: float, sharper: float = 1.0) -> np.ndarray:
    """Fellner and Schall's steps towards the restricted maximum likelihood.

    Each level grows by the ratio of the squared residuals to their expectation, both weighted by
    its share of the variance. `parameters` is how many degrees of freedom the weights had taken
    when the term was less precise by the factor `sharper`, which multiplies their odds.
    """
    squares = term.projection.precision * (term.rows - term.fitted) ** 2 * term.counted
    expected = term.on_loops * term.independent
    free = max(expected.sum() - parameters, 0)
    expected *= free / max(free + sharper * parameters, 1e-12)
    squares, expected, shares = squares.sum(axis=0), expected.sum(axis=0), term.shares

    # One more observation, at its expectation, holds a level that the flows say nothing about.
    one_more = shares.mean(axis=1)
    factors = np.ones_like(levels)
    for _ in range(ROUNDS):
        growth = 1 + (factors - 1) @ shares  # of each edge's variance
        found = shares @ (squares / growth**2) + one_more / factors**2
        wanted = shares @ (expected / growth) + one_more / factors
        factors = np.maximum(factors * found / wanted, FASTEST_FALL)
    return np.maximum(levels * factors, 1e-4 * FLOOR)


def student(freedom: float) -> float:
    """The factor on an estimated variance with which a normal 95% interval is Student's.

    As in `update`, there is one more degree of freedom than the residuals have.
    """
    return float((special.stdtrit(freedom + 1, 0.975) / special.ndtri(0.975)) ** 2)


def misfit(problem: Problem, state: State, sums: list[Term]) -> float:
    """The variance around loops that neither the law nor the meters explain, over the flows' own.

    It is that of the deviations, as a pump or a phase shifter may move the mean. One snapshot has
    only a mean.
    """
    deviations, mean = sums
    if not problem.independent:
        on_loops = mean.on_loops * mean.projection.precision
        unexplained = offset_variance(problem, state) + state.shift
        total = np.maximum(mean.rows**2, unexplained)
        return float(np.sum(on_loops * unexplained) / np.sum(on_loops * total))
    usual = flow_variance(problem, state)
    unexplained = state.excess * usual - problem.known_variance - FLOOR * problem.squares
    centre = np.average(problem.flows, axis=0, weights=state.trust)
    total = np.average((problem.flows - centre) ** 2, axis=0, weights=state.trust)
    total = np.maximum(total / problem.independent, usual)
    unexplained = np.minimum(unexplained, total)
    on_loops = deviations.on_loops.mean(axis=0) / usual
    return float(max(on_loops @ unexplained, 0) / (on_loops @ total))
