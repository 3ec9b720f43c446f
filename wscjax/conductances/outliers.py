"""What strays far beyond the noise counts for little: single values, whole edges, and means.

Each is a variance that grows with the residual, renewed after every step.
"""

import numpy as np

from wscjax.conductances import law, noise
from wscjax.conductances.records import Problem, State, Term

FAR = 4.0
"""A value is suspected so many times as far from the median as nine in ten are."""
GROSS = 5.0
"""The residual, in deviations of the noise, beyond which a value loses trust."""
HELD = 0.01
"""The most trust that a suspect has before the weights have settled."""
SHIFT = 10.0
"""As `GROSS`, for an edge's mean, in typical residuals of the means."""
SETTLING = 30
"""The steps after which what strays is mostly known."""
NORMAL_MEDIAN = 0.6745
"""The median size of a standard normal value."""


def plausible(values: np.ndarray) -> np.ndarray:
    """The values that are neither gaps, nor far from all others of their column."""
    distance = np.abs(values - _quantile(values, 0.5))
    usual = _quantile(distance, 0.9)
    return distance <= np.where(usual > 0, FAR * usual, np.inf)


def unsuspected(problem: Problem) -> np.ndarray:
    """The values with which the fit begins. The others join once they agree with its weights.

    Weights that the flows leave open would bend to fit a gross error, and then seem determined. So
    a value is held back if it breaks a pattern that the other snapshots keep.
    """
    flows = np.where(problem.observed, problem.flows, np.nan)
    trusted = plausible(flows)

    # In the inflow of a node.
    ends = problem.network.ends
    inflow = _rounding((ends.max() + 1, len(flows)))
    np.add.at(inflow, ends[:, 0], -flows.T)
    np.add.at(inflow, ends[:, 1], flows.T)
    strays = ~plausible(inflow.T) & ~np.isnan(inflow.T)
    trusted &= ~strays[:, ends].any(axis=2)

    # In what ridge regression on the other edges leaves of each, for penalties of several sizes.
    scaled = np.where(problem.observed, flows, _quantile(flows, 0.5)) / np.sqrt(problem.squares)
    left, values, right = np.linalg.svd(scaled + _rounding(scaled.shape), full_matrices=False)
    for penalty in 10.0 ** np.arange(-4, 3, 2):
        trusted &= plausible((left * (values / (values**2 + penalty))) @ right)
    is_minority = 2 * trusted.sum(axis=0) < problem.observed.sum(axis=0)
    return np.where(is_minority, plausible(flows), trusted)


def _rounding(shape: tuple[int, ...]) -> np.ndarray:
    """Noise at the floor, against which exact flows are judged."""
    return np.sqrt(noise.FLOOR) * np.random.default_rng(0).uniform(-1, 1, shape)


def _quantile(values: np.ndarray, level: float) -> np.ndarray:
    """Of each column without its NaNs: the value at or next above that level."""
    place = np.ceil(level * (np.sum(~np.isnan(values), axis=0) - 1)).astype(int)
    return np.take_along_axis(np.sort(values, axis=0), place[None], axis=0)[0]


def reweigh(problem: Problem, state: State, sums: list[Term], iteration: int, near: bool) -> State:
    """The state with the `trust`, `excess` and `shift` that its residuals support.

    Until the fit is `near` its end, the noise is large enough to hide a mild error. So a suspect
    is held down till then: it shapes its own snapshot, but bends no weight.
    """
    variance = noise.flow_variance(problem, state)
    variance = variance * law.squared_slope(problem.flows, variance, state.exponent)
    residual = law.power(problem.flows, state.exponent) - state.fitted
    size = np.abs(residual) / np.sqrt(variance)

    # An edge with a bad meter or another law has the variance that its residuals show.
    usual = _quantile(np.where(problem.observed, size, np.nan), 0.5) / NORMAL_MEDIAN
    excess = np.maximum(usual**2 * np.minimum(usual / 2, 1) ** 2, 1)

    # A value is judged against its own edge, so that most are always trusted.
    trust = np.maximum(size / (GROSS * np.maximum(usual, 1)), 1) ** -8.0
    trust *= problem.observed * np.where(near | (state.trust > HELD), 1, HELD)

    # A residual on the verge could go in and out for ever, so late changes are damped.
    rate = 0.8 ** max(iteration - SETTLING, 0)
    return state._replace(
        trust=state.trust + rate * (trust - state.trust),
        excess=state.excess * (excess / state.excess) ** rate,
        shift=state.shift + rate * (_shift(problem, state, sums[1]) - state.shift),
    )


def _shift(problem: Problem, state: State, mean: Term) -> np.ndarray:
    """The variance of the offset that a pump or a phase shifter adds on its own edge."""
    residual = (mean.rows - mean.fitted)[0]
    precision = mean.projection.precision[0]
    on_loops = mean.on_loops[0]
    typical = np.median(np.abs(residual) * np.sqrt(precision / on_loops)) / NORMAL_MEDIAN
    # The variance without the last shift.
    variance = (1 / precision - state.shift).clip(noise.offset_variance(problem, state)[0])
    return np.maximum(residual**2 - (SHIFT * max(typical, 0.3)) ** 2 * variance, 0)
