"""Error bars of the log weights: from the noise, the prior's pull, the exponent and the law.

The law is linear in the resistances, so their relative errors are found first. The prior picks one
of the weights that fit equally well, but narrows no error bar.
"""

import numpy as np
from scipy import linalg

from wscjax.conductances import gauss_newton, law_error, noise, objective
from wscjax.conductances.fitting import Fit
from wscjax.conductances.graph import Network
from wscjax.conductances.information import information
from wscjax.conductances.records import Term

DETERMINED = 0.35
"""The largest relative error of a determined resistance. Its log weight then has a `std` of 0.6."""
ROOM = 4.0
"""How far a drop that the flows leave open may be off, over the drops around its loop."""
ROUNDING = 1e-10
"""The share of each edge's information that may be rounding error."""
NETWORKS = 0.99
"""In this share of networks, nine in ten of the 95% intervals are to hold."""
DRAWS = 6
"""From the posterior, for what the other patches add to a patch's variance."""


def errors(fit: Fit, from_exponent: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`u` less its mean over each block's determined edges, its deviation, and the undetermined.

    `from_exponent` is how far the log weights move with one standard error of the exponent.
    """
    problem, state = fit.problem, fit.state
    network = problem.network
    inflation = law_error.inflation(problem, state, fit.sums[0]) * _from_few_residuals(fit)
    from_law = law_error.UNSEEN**2 * law_error.rho_squared(problem, state)
    pull = objective.prior_precision(problem, state)[:-1] * state.log_weights
    # The covariance of u is the patches' blocks, plus factors @ factors.T.
    covariances = []
    bias, widening = np.zeros((2, len(pull)))
    for patch, root in zip(network.patches, fit.preconditioner.roots, strict=True):
        covariance, bias[patch] = _covariance(fit.sums, patch, inflation, pull[patch])
        covariances.append(covariance)
        widening[patch] = covariance.diagonal() / np.sum(root**2, axis=1)
    # The draws are from H^-1, so they are widened as the patches' own variances were.
    between = [np.sqrt(widening) * draw for draw in _between_patches(fit)]
    factors = np.column_stack([bias, from_exponent, *between])

    def variance_about(among: np.ndarray) -> np.ndarray:
        # var(u[e] - a' u) = C[e, e] - 2 (C a)[e] + a' C a. Blocks are independent given n.
        share = among / np.maximum(np.bincount(network.block, among), 1)[network.block]
        own, with_mean = np.zeros((2, len(share)))
        for patch, covariance in zip(network.patches, covariances, strict=True):
            own[patch] = covariance.diagonal()
            with_mean[patch] = covariance @ share[patch]
        variance = np.maximum(own - 2 * with_mean + network.block_mean(with_mean, among), 0)
        variance += np.sum((factors - network.block_mean(factors, among)) ** 2, axis=1)
        return variance + from_law

    # A weight is only known against others: those that the flows tie to its block's anchor.
    determined = variance_about(_anchors(network, covariances)) < DETERMINED**2
    determined &= variance_about(determined) < DETERMINED**2
    determined &= np.bincount(network.block, determined)[network.block] > 1
    relative = determined * np.sqrt(np.minimum(variance_about(determined), DETERMINED**2))

    # The interval of the log weight reaches the lower end of the resistance's. What that adds is
    # on one side for all weights, so it does not average out in their scale.
    skew = -np.log1p(-1.96 * relative) / 1.96 - relative
    std = relative + skew + network.block_mean(skew, determined)
    if determined.any():
        draws = _draws(network, covariances, factors, from_law)
        scores = (draws - network.block_mean(draws, determined))[determined]
        std *= _for_the_whole(scores / scores.std(axis=1, keepdims=True))
    std = np.where(determined, std, state.prior_std)
    return state.log_weights - network.block_mean(state.log_weights, determined), std, ~determined


def _draws(
    network: Network, covariances: list[np.ndarray], factors: np.ndarray, own: float
) -> np.ndarray:
    """Columns of errors in `u`. Many edges need fewer, as more of their errors average out."""
    rng = np.random.default_rng(0)
    count = max(2**20 // max(len(factors), 500), 100)
    draws = factors @ rng.standard_normal((factors.shape[1], count))
    for patch, covariance in zip(network.patches, covariances, strict=True):
        root = np.linalg.cholesky(covariance + np.diag(own + 1e-12 * covariance.diagonal()))
        draws[patch] += root @ rng.standard_normal((len(patch), count))
    return draws


def _for_the_whole(scores: np.ndarray) -> float:
    """The factor on the intervals with which they hold in a whole network, and not only on average.

    Its errors share a scale and loops, so exact 95% intervals would often miss many at once.
    """
    nine_in_ten = np.quantile(np.abs(scores), 0.9, axis=0, method="inverted_cdf")
    return max(float(np.quantile(nine_in_ten, NETWORKS)) / 1.96, 1)


def _anchors(network: Network, covariances: list[np.ndarray]) -> np.ndarray:
    """Marks the edge of each block whose ratios to the most others are known."""
    ties = np.zeros(len(network.edges))
    for patch, covariance in zip(network.patches, covariances, strict=True):
        own = covariance.diagonal()
        of_ratio = own[:, None] + own - 2 * covariance
        together = network.block[patch, None] == network.block[patch]
        ties[patch] = np.sum(np.maximum(1 - of_ratio / DETERMINED**2, 0), axis=1, where=together)
    order = np.argsort(-ties, kind="stable")
    first = np.unique(network.block[order], return_index=True)[1]
    return np.isin(np.arange(len(ties)), order[first])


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
    spurious = gauss_newton.MARGIN * from_noise
    spurious[np.diag_indices_from(spurious)] += bound + ROUNDING * np.abs(total.diagonal())

    # In this basis N is diag(share), and A is diag(1 - share).
    share, basis = linalg.eigh(spurious, total + spurious, overwrite_a=True, overwrite_b=True)
    worth = np.maximum(1 - 2 * share, 0) ** 2 / np.maximum(1 - share, 0.5)
    scaled = np.sqrt(bound)[:, None] * basis
    root = linalg.cholesky(scaled.T @ scaled + np.diag(worth + 1e-14), lower=True)
    spread = linalg.solve_triangular(root, basis.T, lower=True)
    return inflation * (spread.T @ spread), basis @ (basis.T @ pull)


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
        draws.append((start + draw)[:-1] - preconditioner.apply(b[:-1]))
        is_hard |= products == gauss_newton.MAX_PRODUCTS
    return [draw * np.sqrt(noise.student(DRAWS - 1) / DRAWS) for draw in draws]
