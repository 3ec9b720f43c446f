"""Error bars of the log weights: from the noise, from chains, and from the error of the law."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from wscjax.estimators.conductances import gauss_newton, law_error, noise, objective
from wscjax.estimators.conductances.chains import chain_lengths
from wscjax.estimators.conductances.fitting import Fit
from wscjax.estimators.conductances.graph import block_mean
from wscjax.estimators.conductances.records import Problem, Term

DRAWS = 8
"""From the posterior, for what the other patches add to a patch's variance."""


class Errors(NamedTuple):
    log_scale: np.ndarray  # (E,) the mean of u over the determined edges of each edge's block
    variance: np.ndarray  # (E,) of u less that mean
    undetermined: np.ndarray  # (E,)
    exponent_std: float


def errors(problem: Problem, fit: Fit) -> Errors:
    network = problem.network
    state = fit.state
    prior_root = objective.prior_root(problem, state)
    covariances = [_covariance(fit.sums, prior_root, patch) for patch in network.patches]
    exponent_std, with_exponent = _from_exponent(problem, fit, prior_root)
    # The covariance of u is the patches' blocks, plus factors @ factors.T.
    factors = np.column_stack([with_exponent, *_between_patches(fit, prior_root)])

    law_variance = law_error.weight_variance(problem, state)
    inflation = state.inflation * _from_few_residuals(problem, fit)

    # How a chain's resistance is shared among its edges is left to the prior.
    lengths = chain_lengths(state.chains)
    within_chain = state.prior_std**2 * (1 - 1 / lengths)

    def variance_about(mean: sparse.csr_array) -> np.ndarray:
        # var(u[e] - a' u) = C[e, e] - 2 (C a)[e] + a' C a. Blocks are independent given n.
        share = mean.sum(axis=0)
        own = np.zeros(len(share))
        with_mean = np.zeros(len(share))
        for patch, covariance in zip(network.patches, covariances, strict=True):
            own[patch] = covariance.diagonal()
            with_mean[patch] = covariance @ share[patch]
        variance = np.maximum(own - 2 * with_mean + (mean @ with_mean)[network.block], 0)
        variance += np.sum((factors - (mean @ factors)[network.block]) ** 2, axis=1)
        return np.minimum(inflation * variance + law_variance + within_chain, state.prior_std**2)

    limit = (state.prior_std / 2) ** 2
    determined = (variance_about(block_mean(network, lengths == 1)) < limit) & (lengths == 1)
    # A weight is only known against another.
    determined &= np.bincount(network.block, determined)[network.block] > 1
    mean = block_mean(network, determined)
    variance = variance_about(mean)
    log_scale = (mean @ state.log_weights)[network.block]
    undetermined = ~determined | (variance >= limit)
    # A block with nothing determined has no scale on which a smaller variance would hold.
    variance[(np.bincount(network.block, determined) == 0)[network.block]] = state.prior_std**2
    return Errors(log_scale, variance, undetermined, exponent_std * np.sqrt(inflation))


def _from_few_residuals(problem: Problem, fit: Fit) -> float:
    """The factor on the variances for having estimated the noise, and the mean across gaps."""
    deviations, mean = fit.sums
    values = sum(noise.loop_shares(term).sum() * term.independent for term in fit.sums)
    freedom = max(values - fit.preconditioner.parameters.sum(), 0)
    estimated = (deviations if problem.independent else mean).shares.sum(axis=0).mean()
    factor = 1 + estimated * (noise.student(freedom) - 1)
    if problem.independent:  # with gaps, the mean takes more than one snapshot's worth
        factor *= (1 - 1 / len(problem.flows)) / problem.independent
    return float(factor)


def _covariance(sums: list[Term], prior_root: sparse.csr_array, patch: np.ndarray) -> np.ndarray:
    """The sandwich covariance on a patch, given the other patches and the exponent.

    The score has the variance `A = J' P J`. Its slope is only `A - N`, as noise in the fitted
    flows looks like information and is none. So the flows are worth `(A - N) A^-1 (A - N)`.
    """
    score_variance = np.zeros((len(patch), len(patch)))
    from_noise = np.zeros_like(score_variance)
    for term in sums:
        total, spurious = gauss_newton.information(term, patch, pooled=False)
        score_variance += total
        from_noise += spurious
    prior = gauss_newton.prior_precision(prior_root, patch)
    inverse = gauss_newton.invert(score_variance, 1e-2 * prior)
    worth = score_variance - 2 * from_noise + from_noise @ inverse @ from_noise
    return gauss_newton.invert(worth, prior)


def _from_exponent(
    problem: Problem, fit: Fit, prior_root: sparse.csr_array
) -> tuple[float, np.ndarray]:
    """The exponent's standard error, and how far the log weights move with one such error."""
    edges = len(fit.state.log_weights)
    if not problem.fits_exponent:
        return 0.0, np.zeros(edges)
    last = np.append(np.zeros(edges), 1)
    column = gauss_newton.solve(fit.sums, prior_root, fit.preconditioner, last, 1e-6)[0]
    std = float(np.sqrt(column[-1]))
    return std, column[:-1] / std


def _between_patches(fit: Fit, prior_root: sparse.csr_array) -> list[np.ndarray]:
    """Draws of each patch's mean given the other patches, over the root of their number.

    With `b ~ N(0, H)`, `H^-1 b` is a draw from the posterior. Less the patch's own solve, it is
    that mean, whose variance completes the patch's by the law of total variance.
    """
    if len(fit.preconditioner.patches) == 1:
        return []
    rng = np.random.default_rng(0)
    held = [term._replace(by_exponent=np.zeros_like(term.rows)) for term in fit.sums]
    draws = []
    for _ in range(DRAWS):
        b = prior_root.T @ rng.standard_normal(prior_root.shape[0])
        for term in held:
            white = rng.standard_normal(term.rows.shape) / np.sqrt(term.projection.precision)
            b += gauss_newton.pull_back(term, term.projection.residual(white))
        draw = gauss_newton.solve(held, prior_root, fit.preconditioner, b, 0.03)[0]
        draws.append((draw[:-1] - fit.preconditioner.apply(b[:-1])) / np.sqrt(DRAWS))
    return draws
