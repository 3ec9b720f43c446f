"""Error bars of the log weights: from the noise, the prior's pull, the exponent and the law.

The law is linear in the resistances, so their relative errors are found first. The prior picks one
of the weights that fit equally well, but narrows no error bar.
"""

import numpy as np
from scipy import linalg

from wscjax.conductances import gauss_newton, law_error, noise, objective
from wscjax.conductances.fitting import Fit
from wscjax.conductances.records import Term

DETERMINED = 0.35
"""The largest relative error of a determined resistance."""
ROOM = 4.0
"""How far a drop that the flows leave open may be off, over the drops around its loop."""
ROUNDING = 1e-10
"""The share of each edge's information that may be rounding error."""
NETWORKS = 0.99
"""In this share of networks, nine in ten of the 95% intervals are to hold."""
SAMPLES = (200, 4000)
"""The fewest and the most samples of the errors. Large networks get few, to save memory."""
DRAWS = 8
"""From the posterior, for what the other patches add to a patch's variance."""


def errors(fit: Fit, from_exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`u` less its mean over each block's determined edges, its deviation, and the undetermined.

    `from_exponent` is how far the log weights move with one standard error of the exponent.
    """
    problem, state = fit.problem, fit.state
    network = problem.network
    inflation = law_error.inflation(problem, state, fit.sums[0]) * _from_few_residuals(fit)
    pull = objective.prior_precision(problem, state)[:-1] * state.log_weights
    bias, widening, ties = np.zeros((3, len(pull)))

    # Columns of errors in u: those within each patch, the shared ones, and the law's.
    rng = np.random.default_rng(0)
    count = np.clip(2**22 // len(pull), *SAMPLES)
    sample = np.empty((len(pull), count))
    for patch, root in zip(network.patches, fit.preconditioner.roots, strict=True):
        covariance, bias[patch] = _covariance(fit.sums, patch, inflation, pull[patch])
        ties[patch] = _ties(covariance, network.block[patch])
        widening[patch] = covariance.diagonal() / np.sum(root**2, axis=1)
        covariance += np.diag(1e-12 * covariance.diagonal())
        sample[patch] = np.linalg.cholesky(covariance) @ rng.standard_normal((len(patch), count))
    # The draws are from H^-1, so they are widened as the patches' own variances were.
    between = [np.sqrt(widening) * draw for draw in _between_patches(fit)]
    shared = np.column_stack([bias, from_exponent, *between])
    sample += shared @ rng.standard_normal((shared.shape[1], count))
    rho = np.sqrt(law_error.rho_squared(problem, state))
    from_law = rng.normal(0, law_error.UNSEEN * rho, sample.shape)

    def about(among: np.ndarray) -> np.ndarray:
        return sample - network.block_mean(sample, among) + from_law

    # A weight is only known against others: those that the flows tie to its block's anchor.
    order = np.argsort(-ties, kind="stable")
    anchors = order[np.unique(network.block[order], return_index=True)[1]]
    determined = about(np.isin(np.arange(len(ties)), anchors)).std(axis=1) < DETERMINED
    determined &= about(determined).std(axis=1) < DETERMINED
    determined &= np.bincount(network.block, determined)[network.block] > 1
    relative = determined * np.minimum(about(determined).std(axis=1), DETERMINED)

    # The interval of the log weight reaches the lower end of the resistance's. What that adds is
    # on one side for all weights, so it does not average out in their scale.
    skew = -np.log1p(-1.96 * relative) / 1.96 - relative
    std = relative + skew + network.block_mean(skew, determined)
    if determined.any():
        std *= _for_the_whole(about(determined)[determined] / relative[determined, None])
    std = np.where(determined, std, state.prior_std)
    return state.log_weights - network.block_mean(state.log_weights, determined), std, ~determined


def _for_the_whole(scores: np.ndarray) -> float:
    """The factor on the intervals with which they hold in a whole network, and not only on average.

    Its errors share a scale and loops, so exact 95% intervals would often miss many at once.
    """
    nine_in_ten = np.quantile(np.abs(scores), 0.9, axis=0, method="inverted_cdf")
    return max(float(np.quantile(nine_in_ten, NETWORKS)) / 1.96, 1)


def _ties(covariance: np.ndarray, block: np.ndarray) -> np.ndarray:
    """To how many others each edge's ratio is known. That with the most anchors its block."""
    of_ratio = covariance.diagonal()[:, None] + covariance.diagonal() - 2 * covariance
    known = np.maximum(1 - of_ratio / DETERMINED**2, 0)
    return np.sum(known, axis=1, where=block[:, None] == block)


def _from_few_residuals(fit: Fit) -> float:
    """The factor on the variances for having estimated the noise."""
    deviations, mean = fit.sums
    values = sum(term.on_loops.sum() * term.independent for term in fit.sums)
    freedom = max(values - fit.preconditioner.parameters.sum(), 0)
    estimated = (deviations if deviations.independent else mean).shares.sum(axis=0).mean()
    return float(1 + estimated * (noise.student(freedom) - 1))


def _covariance(
    sums: list[Term], patch: np.ndarray, inflation: float, pull: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """On a patch, given the rest: the sandwich covariance, and how far the prior's `pull` moves u.

    The score has the variance `A = J' P J`. Its slope is only `A - N`, as noise in the fitted
    flows looks like information and is none. So the flows are worth `(A - N) A^-1 (A - N)`, and
    nothing in a direction where `A` does not exceed `N`.
    """
    total, from_noise, on_loops = information(sums, patch)

    # Where the flows say nothing, an edge may have any drop up to a few times that of its loop.
    bound = inflation * np.clip(on_loops, 1e-6, 1) / ROOM**2
    floor = np.diag(bound + ROUNDING * np.abs(total.diagonal()))
    spurious = gauss_newton.MARGIN * from_noise + floor

    # In this basis N is diag(share), and A is diag(1 - share).
    share, basis = linalg.eigh(spurious, total + spurious, overwrite_a=True, overwrite_b=True)
    worth = np.maximum(1 - 2 * share, 0) ** 2 / np.maximum(1 - share, 0.5)
    scaled = np.sqrt(bound)[:, None] * basis
    root = linalg.cholesky(scaled.T @ scaled + np.diag(worth + 1e-14), lower=True)
    spread = linalg.solve_triangular(root, basis.T, lower=True)
    return inflation * (spread.T @ spread), basis @ (basis.T @ pull)


def information(sums: list[Term], patch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`A = J' P J`; its part `N` that noise and stand-ins make; and `diag(I - K)`.

    In units of the noise, a row `f` adds `(I - K) * (f f')` to A, and `(I - K) * K` to N.
    """
    deviations, mean = sums
    identity = np.eye(len(patch))
    total, from_noise, summed, with_mean = np.zeros((4, *identity.shape))
    shares = np.zeros(len(patch))
    rows_differ = len(deviations.projection.precision) > 1
    for rows, precision, hat in deviations.projection.hat_matrices(patch):
        root = np.sqrt(precision)
        fitted = deviations.fitted[rows][:, patch]
        on_loops = identity - hat
        products = (fitted * root).T @ (fitted * root)
        total += on_loops * products
        from_noise += on_loops * hat * (len(fitted) * deviations.independent)
        shares += on_loops.diagonal() * len(fitted)
        if rows_differ:
            # A loop that only a stand-in closes says nothing.
            stand_ins = on_loops[deviations.counted[rows][0, patch] < 0.5]
            from_noise += (stand_ins.T @ stand_ins) * products
            p = root[:, None] * on_loops * root
            summed += p * len(fitted)
            with_mean += p * fitted.sum(axis=0)

    _, precision, hat = next(mean.projection.hat_matrices(patch))
    root = np.sqrt(precision)
    on_loops = identity - hat
    from_noise += on_loops * hat
    fitted = mean.fitted[0, patch] * root
    if rows_differ:
        # Rows of unlike precision make the mean move with u, by (sum of P)^+ (sum of P diag(f)).
        summed += np.diag(1e-10 * deviations.projection.precision.sum(0)[patch])
        moves = np.linalg.solve(summed, with_mean)
        of_mean = np.diag(fitted) + root[:, None] * moves
        total += of_mean.T @ on_loops @ of_mean - with_mean.T @ moves
    else:
        total += on_loops * np.outer(fitted, fitted)
    return total, from_noise, shares / len(deviations.rows)


def _between_patches(fit: Fit) -> list[np.ndarray]:
    """Draws of each patch's mean given the other patches, over the root of their number.

    With `b ~ N(0, H)`, `H^-1 b` is a draw from the posterior. Less the patch's own solve, it is
    that mean, whose variance completes the patch's by the law of total variance. Once a solve is
    cut short, the next start far off, so that what they leave unresolved counts as unknown.
    """
    preconditioner = fit.preconditioner
    if len(preconditioner.patches) == 1:
        return []
    rng = np.random.default_rng(0)
    prior = preconditioner.prior
    held = [term._replace(by_exponent=0 * term.by_exponent[:1]) for term in fit.sums]
    draws = []
    is_hard = False
    for _ in range(DRAWS):
        b = np.sqrt(prior) * rng.standard_normal(len(prior))
        for term in held:
            white = rng.standard_normal(term.rows.T.shape).T / np.sqrt(term.projection.precision)
            b += gauss_newton.pull_back(term, term.projection.residual(white))
        start = is_hard * rng.standard_normal(len(prior))
        left = b - gauss_newton.product(held, prior, start)
        tolerance = 1e-12 if is_hard else 2e-3
        draw, products = gauss_newton.solve(held, prior, preconditioner, left, tolerance)
        own = preconditioner.times_root(preconditioner.times_root(b[:-1], transpose=True))
        draws.append((start + draw)[:-1] - own)
        is_hard |= products == gauss_newton.MAX_PRODUCTS
    return [draw * np.sqrt(noise.student(DRAWS - 1) / DRAWS) for draw in draws]
