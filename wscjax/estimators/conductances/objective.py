"""The objective, in the log weights `u` and the exponent `n`.

    (sum over t of (x[t] - m)' P[t] (x[t] - m)  +  m' P_m m) / inflation  +  |u|^2 / prior_std^2

`m` is the mean of `x`. Each `P` measures the distance to the currents that obey the law, in units
of the noise. It depends on `u`, which keeps the noise in `x` from biasing the weights.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from wscjax.estimators.conductances import law, noise
from wscjax.estimators.conductances.projection import Projection
from wscjax.estimators.conductances.records import Problem, State, Term

GAP = 1e-5
"""The precision of a gap's stand-in over that of a measurement. It keeps the solves definite."""
SHARPEST = 1e-5
"""The least variance of a drop, over that of a typical one in its block."""
CHAIN = 1e4
"""For each snapshot, the precision with which the log weights of a chain are held equal."""
EXPONENT_STD = 1.0
"""Of the exponent's prior, whose mean is 1.5: between laminar and turbulent flow."""
EXPONENT_MEAN = 1.5


def terms(problem: Problem, state: State) -> tuple[State, list[Term]]:
    """The state with its mean and gaps brought up to date, and the two sums of squares there."""
    x = np.where(problem.observed, law.power(problem.flows, state.exponent), state.fitted)
    deviations, mean = _deviations(problem, state, x)
    fitted = mean + deviations.fitted
    of_mean = _mean(problem, state, x, mean, deviations.projection.precision)
    if problem.fits_exponent:
        by_exponent = law.exponent_derivative(fitted, state.exponent)
        of_mean = of_mean._replace(by_exponent=by_exponent.mean(axis=0, keepdims=True))
        deviations = deviations._replace(by_exponent=by_exponent - of_mean.by_exponent)
    return state._replace(mean=mean, fitted=fitted), [deviations, of_mean]


def _deviations(problem: Problem, state: State, x: np.ndarray) -> tuple[Term, np.ndarray]:
    """The first sum, and the mean about which it is taken."""
    weights = np.exp(state.log_weights)

    # D = (dx / dq)^2 (the meters' variance + the two components)
    squares = noise.mean_square(problem.flows, problem.observed)
    unknown = noise.components(state.noise, squares)
    flow_variance = problem.known_variance + unknown.sum(axis=0) + noise.FLOOR * squares
    variance = flow_variance * law.squared_slope(problem.flows, flow_variance, state.exponent)
    precision = 1 / (variance + _least_variance(problem, weights, variance))
    if not problem.observed.all():
        precision = np.where(problem.observed, precision, GAP * precision.min(axis=0))

    projection = Projection(problem.network.incidence, weights, precision)
    mean = x.mean(axis=0) if len(precision) == 1 else _weighted_mean(projection, x, state.mean)
    term = Term(
        rows=x - mean,
        projection=projection,
        fitted=projection.fitted(x - mean),
        by_exponent=np.zeros_like(x),
        counted=problem.observed,
        shares=(unknown / flow_variance)[:, None],
        independent=problem.independent,
    )
    return term, mean


def _mean(
    problem: Problem, state: State, x: np.ndarray, mean: np.ndarray, precision: np.ndarray
) -> Term:
    """The second sum, given the `precision` of the snapshots."""
    weights = np.exp(state.log_weights)

    # D_m = D / M + the offset's variance
    offset = noise.offset_variance(state.offset, noise.mean_square(x, problem.observed))
    variance = 1 / (len(x) * precision.mean(axis=0)) + offset

    projection = Projection(problem.network.incidence, weights, 1 / variance)
    return Term(
        rows=mean[None],
        projection=projection,
        fitted=projection.fitted(mean[None]),
        by_exponent=np.zeros_like(variance),
        counted=np.ones(variance.shape, bool),
        shares=(offset / variance)[:, None],
        independent=1.0,
    )


def _least_variance(problem: Problem, weights: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A floor that keeps any one drop from being known so well that the others round away."""
    block = problem.network.block
    of_drops = np.log(variance.mean(axis=0) / weights**2)
    typical = np.exp(np.bincount(block, of_drops) / np.bincount(block))
    # A floor that kept growing with its weight would chase a weight that tends to infinity.
    return SHARPEST * typical[block] * np.minimum(weights, np.exp(3)) ** 2


def _weighted_mean(projection: Projection, x: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The `m` that minimises the first sum, and about which the fitted deviations sum to zero."""

    def summed(rows: np.ndarray) -> np.ndarray:  # the sum over t of P[t] rows[t]
        rows = np.broadcast_to(rows, x.shape)
        return np.sum(projection.precision * projection.residual(rows), axis=0)

    # In units of each mean's standard error, as the tolerance is.
    unit = 1 / np.sqrt(projection.precision.sum(axis=0))
    matrix = LinearOperator((len(unit),) * 2, lambda v: unit * summed(unit * v), dtype=float)
    change = cg(matrix, unit * summed(x - start), rtol=1e-3, atol=1e-3, maxiter=50)[0]
    mean = start + unit * change
    return mean + projection.fitted(x - mean).mean(axis=0)


def prior_root(problem: Problem, state: State) -> sparse.csr_array:
    """`R`, such that the prior of the parameters `(u, n)` has the precision `R' R / inflation`.

    The code multiplies the prior by the inflation, in place of dividing the sums by it.
    """
    free = sparse.eye_array(len(state.log_weights)) / state.prior_std
    tied = state.chains * np.sqrt(CHAIN * len(problem.flows))
    root = sparse.block_diag([sparse.vstack([free, tied]), [[1 / EXPONENT_STD]]], format="csr")
    return np.sqrt(state.inflation) * root


def from_prior_mean(problem: Problem, state: State) -> np.ndarray:
    """The parameters `(u, n)`, less their prior mean. A given exponent is its own prior mean."""
    return np.append(state.log_weights, problem.fits_exponent * (state.exponent - EXPONENT_MEAN))


def value(problem: Problem, state: State, sums: list[Term], change: np.ndarray) -> float:
    """The objective after a change of `(u, n)`, with the noise held, and `x` linear in `n`."""
    total = np.sum((prior_root(problem, state) @ (from_prior_mean(problem, state) + change)) ** 2)
    weights = np.exp(state.log_weights + change[:-1])
    for term in sums:
        projection = term.projection
        if change.any():
            projection = Projection(projection.incidence, weights, projection.precision)
        total += projection.misfit(term.rows + change[-1] * term.by_exponent)
    return float(total)
