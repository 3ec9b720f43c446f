"""Q1 of Algorithm 1, equation (17): the signals, for fixed triangle weights.

    minimise |B1' x0 + G1 B2 W2 x2 + xh - y|^2 + l1 (|x0|_1 + |x2|_1 + |xh|_1), with L xh = 0

Without the penalty it has the closed forms (19) to (21), which are `potentials`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.paper.problem import Problem, SolvedSignals, objective, with_flow
from wscjax.paper.solvers import lasso
from wscjax.paper.solvers.admm import Lasso
from wscjax.solvers.numerics import divide
from wscjax.topology.record import mask, size


def q1(problem: Problem, w2: Array, start: SolvedSignals) -> SolvedSignals:
    """Minimise problem Q over the signals, from a `start` whose flow is at the weights `w2`.

    In the unknowns `x0`, `w2 * x2` and `xh` this is a lasso on a dictionary that does not depend on
    the weights. They enter only the penalty, which is `l1 / w2` on the curl's coefficients.
    """
    cx = problem.cx
    dictionary, forms, screen, _, factored = problem.factors
    nodes, edges, triangles = (size(cx, k) for k in range(3))
    # From the lasso's unknowns, whose atoms have unit length, to x0, x2 and xh.
    stretch = dictionary.scale * jnp.pad(divide(1, w2), (nodes, edges), constant_values=1)
    penalty = stretch * jnp.repeat(problem.l1, np.array([nodes, triangles, edges]))

    task = Lasso(problem.y, penalty, problem.accuracy, problem.max_steps)
    warm = lasso.Start(*start.warm)
    v, converged, warm = lasso.solve(dictionary, forms, screen, task, warm, problem.active)

    x0, x2, xh = jnp.split(v * stretch[None], [nodes, nodes + triangles], 1)
    found = with_flow(cx, start._replace(x0=x0, x2=x2, harmonic=xh), w2)
    flow, x0, x2, xh = _no_worse(problem, found, start)
    return SolvedSignals(flow, x0, x2, xh, converged & factored, tuple(warm))


def no_signals(problem: Problem) -> SolvedSignals:
    """Zeros, for the first Q1 to start from."""
    y, cx = problem.y, problem.cx
    x0, xh, x2 = (jnp.zeros((len(y), size(cx, k)), y.dtype) for k in range(3))
    sizes = jax.lax.stop_gradient((y, mask(cx, 1).sum(dtype=y.dtype), problem.l1.mean()))
    warm = lasso.cold_start(*sizes, sum(size(cx, k) for k in range(3)))
    return SolvedSignals(xh, x0, x2, xh, jnp.array(True), tuple(warm))


def _no_worse(problem: Problem, found: SolvedSignals, start: SolvedSignals) -> list[Array]:
    """The flow and signals of the better of two solutions, so that the objective never rises.

    A solve that ends within its accuracy may still be above its start. Both stand for the
    minimiser, so the derivatives are those of `found` either way.
    """
    better = (objective(problem, found) <= objective(problem, start))[:, None]
    pairs = [
        (found.flow, start.flow),
        (found.x0, start.x0),
        (found.x2, start.x2),
        (found.harmonic, start.harmonic),
    ]
    return [new + jax.lax.stop_gradient(jnp.where(better, 0, old - new)) for new, old in pairs]
