"""How far to distrust a fit, where the law holds only roughly.

The weights absorb most of the law's error, so the residuals of the deviations hide it. It shows in
the offset: the weights that explain the deviations miss the mean by a relative `rho`. Where the
law is exact and the noise white, `rho` is about zero, and the error bars are those of the noise.
"""

import numpy as np

from wscjax.conductances import noise
from wscjax.conductances.records import Problem, State, Term

PRIOR_STD = 1.2
"""Of the log weights, unless they turn out to spread more widely."""
# These two are empirical: they were chosen for coverage on simulated AC flows of IEEE grids.
UNSEEN = 2.5
"""The error that the law leaves in a weight, over `rho`."""
PATTERNS = 20
"""The law's error does not average out over snapshots, but over at most so many patterns."""


def rho_squared(problem: Problem, state: State) -> float:
    """The offset's variance over the mean square, on the edge of median flow.

    It comes from one value for each loop, so it is widened as Student's 95% interval is.
    """
    return float(2 * state.offset[0] * noise.student(problem.network.loops))


def reweigh(problem: Problem, state: State, sums: list[Term]) -> State:
    """The state with the prior that the weights and the residuals support."""
    reliability = max(1 - noise.misfit(problem, state, sums), 0.05)
    prior_std = max(PRIOR_STD, reliability * float(np.std(state.log_weights)))
    # Where the flows fix nothing, noise makes bumps in the sums that grow as sqrt(M). And errors in
    # the variables cost the square of the share that the law explains.
    stiffness = max(np.sqrt(len(problem.flows)) / 2, 1) / reliability**2
    return state._replace(prior_std=prior_std, stiffness=stiffness)


def inflation(problem: Problem, state: State, deviations: Term) -> float:
    """The factor by which the snapshots say less than as many with independent errors would."""
    precision = deviations.projection.precision * deviations.counted
    signal_to_noise = np.median(np.sum(precision * deviations.fitted**2, axis=0))
    # Loads that share a profile make few patterns. A hundred snapshots suffice to count them.
    some = (np.sqrt(precision) * deviations.fitted)[:: -(-len(precision) // 100)]
    power = np.linalg.eigvalsh(some @ some.T)
    patterns = np.clip(np.sum(power > 1e-2 * power[-1]), 1, PATTERNS)
    from_law = rho_squared(problem, state) * signal_to_noise / patterns

    # Residuals with the correlation a between successive snapshots: (1 + a) / (1 - a).
    residual = np.sqrt(precision) * (deviations.rows - deviations.fitted)
    a = np.sum(residual[1:] * residual[:-1]) / max(np.sum(residual**2), residual.shape[1])
    from_time = np.clip((1 + a) / (1 - a), 1, len(residual))
    return float(from_time + from_law)
