"""The objective, in the log weights `u` and the exponent `n`.

    sum over t of (x[t] - m)' P[t] (x[t] - m)  +  m' P_m m  +  stiffness |u|^2 / prior_std^2

`m` is the mean of `x`. Each `P` measures the distance to the currents that obey the law, in units
of the noise. It depends on `u`, which keeps the noise in `x` from biasing the weights.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from wscjax.conductances import law, noise
from wscjax.conductances.projection import Projection
from wscjax.conductances.records import Problem, State, Term

GAP = 1e-5
"""The precision of a gap's stand-in over that of a measurement. It keeps the solves definite."""
SHARPEST = 1e-5
"""The least variance of a drop, over that of a typical one in its block."""
LONGEST_STEP = 1.5
"""The most that one step changes the logarithm of an edge's typical drop."""
EXPONENT_STD = 1.0
"""Of the exponent's prior, whose mean is 1.5: between laminar and turbulent flow."""
EXPONENT_MEAN = 1.5


def terms(problem: Problem, state: State) -> tuple[State, list[Term]]:
    """The state with its mean and gaps brought up to date, and the two sums of squares there."""
    # Fitted values stand in for gaps, and for values that are trusted less than a gap.
    measured = np.minimum(state.trust / GAP, 1)
    x = measured * law.power(problem.flows, state.exponent) + (1 - measured) * state.fitted
    deviations, mean = _deviations(problem, state, x)
    of_mean = _mean(problem, state, mean, deviations.projection.precision)
    state = state._replace(mean=mean, fitted=mean + deviations.fitted)
    sums = [deviations, of_mean]
    return state, with_free_exponent(state, sums) if problem.fits_exponent else sums


def with_free_exponent(state: State, sums: list[Term]) -> list[Term]:
    """The sums with their derivatives by the exponent."""
    x = state.fitted
    by_exponent = x * np.log(np.where(x == 0, 1, np.abs(x))) / state.exponent  # x log |q|
    mean = by_exponent.mean(axis=0, keepdims=True)
    return [sums[0]._replace(by_exponent=by_exponent - mean), sums[1]._replace(by_exponent=mean)]


def _deviations(problem: Problem, state: State, x: np.ndarray) -> tuple[Term, np.ndarray]:
    """The first sum, and the mean about which it is taken."""
    weights = np.exp(state.log_weights)

    # D = (dx / dq)^2 excess (the meters' variance + the two components) / trust
    flow_variance = state.excess * noise.flow_variance(problem, state)
    variance = flow_variance * law.squared_slope(problem.flows, flow_variance, state.exponent)
    precision = 1 / (variance + _least_variance(problem, weights, variance))
    if (state.trust < 1).any():
        precision = np.maximum(state.trust * precision, GAP * precision.min(axis=0))

    projection = Projection(problem.network.gradient, weights, precision)
    mean = x.mean(axis=0) if len(precision) == 1 else _weighted_mean(projection, x, state.mean)
    term = Term(
        rows=x - mean,
        projection=projection,
        fitted=projection.fitted(x - mean),
        by_exponent=np.zeros_like(x[:1]),
        counted=state.trust,
        shares=noise.variances(problem, state) / flow_variance,
        independent=problem.independent,
    )
    return term, mean


def _mean(problem: Problem, state: State, mean: np.ndarray, precision: np.ndarray) -> Term:
    """The second sum, given the `precision` of the snapshots."""
    weights = np.exp(state.log_weights)

    # D_m = D / M + the offset's variance
    offset = noise.offset_variance(problem, state)
    variance = 1 / (len(problem.flows) * precision.mean(axis=0)) + offset + state.shift

    projection = Projection(problem.network.gradient, weights, 1 / variance)
    return Term(
        rows=mean[None],
        projection=projection,
        fitted=projection.fitted(mean[None]),
        by_exponent=np.zeros_like(variance),
        counted=np.ones(variance.shape),
        shares=offset / variance,
        independent=1.0,
    )


def _least_variance(problem: Problem, weights: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A floor that keeps any one drop from being known so well that the others round away."""
    of_drops = np.log(variance.mean(axis=0) / weights**2)
    typical = np.exp(problem.network.block_mean(of_drops))
    # A floor that kept growing with its weight would chase a weight that tends to infinity.
    return SHARPEST * typical * np.minimum(weights, np.exp(3)) ** 2


def _weighted_mean(projection: Projection, x: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The `m` that minimises the first sum, and about which the fitted deviations sum to zero."""

    def summed(rows: np.ndarray) -> np.ndarray:  # the sum over t of P[t] rows[t]
        rows = np.broadcast_to(rows, x.shape)
        return np.sum(projection.precision * projection.residual(rows), axis=0)

    # In units of each mean's standard error, as the tolerance is.
    unit = 1 / np.sqrt(projection.precision.sum(axis=0))
    start = start + np.average(x - start, axis=0, weights=projection.precision)
    matrix = LinearOperator((len(unit),) * 2, lambda v: unit * summed(unit * v), dtype=float)
    change = cg(matrix, unit * summed(x - start), rtol=1e-3, atol=1e-3, maxiter=50)[0]
    mean = start + unit * change
    return mean + projection.fitted(x - mean).mean(axis=0)


def prior_precision(problem: Problem, state: State) -> np.ndarray:
    """Of the parameters `(u, n)`."""
    std = np.append(np.full_like(state.log_weights, state.prior_std), EXPONENT_STD)
    return state.stiffness / std**2


def from_prior_mean(problem: Problem, state: State) -> np.ndarray:
    """The parameters `(u, n)`, less their prior mean. A given exponent is its own prior mean."""
    return np.append(state.log_weights, problem.fits_exponent * (state.exponent - EXPONENT_MEAN))


def move(
    problem: Problem, state: State, sums: list[Term], change: np.ndarray
) -> tuple[np.ndarray, float]:
    """Where a step that sets out along `change` takes `(u, n)`, and the objective there.

    The law is linear in the resistances, so the step is straight in each edge's typical drop
    `size^n / w`. In `u` it would leave the narrow valley that exact flows make. The noise is held.
    """
    log_size = np.log(problem.squares) / 2
    by_exponent = change[-1] * log_size
    drop = np.clip(1 - change[:-1] + by_exponent, np.exp(-LONGEST_STEP), np.exp(LONGEST_STEP))
    moved = np.append(by_exponent - np.log(drop), change[-1])

    gradient = problem.network.gradient
    total = prior_precision(problem, state) @ (from_prior_mean(problem, state) + moved) ** 2
    for term in sums:
        projection = term.projection
        if change.any():
            projection = Projection(gradient, projection.weights / drop, projection.precision)
        rows = term.rows + change[-1] * term.by_exponent - by_exponent * term.fitted
        total += projection.misfit(rows)
    return moved, float(total)
