"""Q2 of Algorithm 1, equation (18): the triangle weights, for fixed signals.

    minimise |B1' x0 + G1 B2 W2 x2 + xh - y|^2, with w2 > 0

The paper also asks that `L xh = 0`. That holds at any weights, as `B2' xh = 0`.
"""

from jax import Array

from wscjax.paper.problem import Problem, SolvedSignals, SolvedWeights, objective
from wscjax.paper.solvers import projected_gradient

LAST_GAIN = 0.01
"""Q2 stops when a step gains this share of what Q1's accuracy leaves open, as many such add up."""


def q2(problem: Problem, signals: SolvedSignals, start: Array) -> SolvedWeights:
    """Minimise problem Q over the feasible weights, for signals whose flow is at `start`.

    The penalty does not depend on them, so this is least squares: the change of the weights that
    best absorbs the residual, `|G1 B2 ((w2 - start) * x2) - residual|^2`.
    """
    assert problem.feasible is not None
    quadratic = projected_gradient.quadratic(
        problem.cx,
        start,
        signals.x2,
        problem.y - signals.flow,
        problem.feasible,
        goal=LAST_GAIN * problem.accuracy * objective(problem, signals).sum(),
        max_steps=problem.max_steps,
    )
    grams = problem.factors.grams
    return SolvedWeights(*projected_gradient.solve(problem.cx, grams, quadratic, problem.active))
