"""Cross-validation over blocks of snapshots, of the prior's strength and of shrinkage."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.arrays import stage, stop_gradient, xp
from wscjax.core.loops import for_each, scan, select
from wscjax.gaps.fits import em
from wscjax.gaps.fits.maximum import State
from wscjax.gaps.fits.objective import LBFGS, Family, best_theta, precision_at, with_prior
from wscjax.gaps.inference.direct import solve_in_gaps
from wscjax.solvers.dense import invert
from wscjax.solvers.numerics import epsilon

PRIORS = (np.inf, 1000.0, 100.0, 10.0, 1.0)
"""Candidates for the snapshots that the prior is worth. The first keeps the given weights."""
BLOCKS = 4
TURNS = 5
"""Each fifth of the edges is hidden in turn, so that every observed value is predicted once."""
SCORED = 64
"""Snapshots of each block that are enough to tell shrunk covariances apart."""


class Known(NamedTuple):
    """The values that can be hidden, and when they are."""

    observed: Array  # (M, E)
    turns: Array  # (M, E) from 0 to TURNS - 1


class HeldOut(NamedTuple):
    """A block of `R` snapshots, once for each turn, and what the other snapshots say."""

    covariance: Array  # (E, E) of the others
    y: Array  # (TURNS * R, E) the block's flows, less the mean of the others
    unknown: Array  # (TURNS * R, E) hidden or unobserved
    scored: Array  # (TURNS * R, E) hidden and observed


@stage()
def choose_prior(family: Family, given: State, known: Known) -> tuple[Array, Array]:
    """The candidate that best predicts hidden edges, and its `theta` without each block.

    `given` is the fit with the given weights. The choice is discrete, and has no derivative.
    """
    family, given = stop_gradient((family, given))
    snapshots = len(known.observed)
    priors = xp.array(PRIORS, given.mean.dtype)
    roughly = LBFGS(max(1e-2, epsilon(priors.dtype) ** (1 / 3)), 100)

    def without(block: Array) -> tuple[Array, Array]:
        held = hold_out(given.completed, known, family.real, block)

        def score(start: Array, prior: Array) -> tuple[Array, tuple[Array, Array]]:
            candidate = without_a_block(family, prior)
            theta = best_theta(candidate, held.covariance, start, roughly)[0]
            errors = squared_errors(precision_at(candidate, theta), held)
            # The strongest finite prior ends near its own model, and each other near the last.
            next_start = select(xp.isinf(prior), start, theta)
            return next_start, (errors, theta)

        return scan(score, given.theta, priors)[1]

    errors, thetas = for_each(without, xp.arange(BLOCKS))
    block = _block_of_each(snapshots)
    errors = errors[block, :, np.arange(snapshots) - _first_row(block, snapshots)]  # (M, priors)
    excess = errors - errors[:, :1]  # a candidate must beat the given weights by a standard error
    bound = excess.mean(0) + excess.std(0, ddof=1) / family.snapshots**0.5
    best = xp.argmin(xp.where(xp.isnan(bound), xp.inf, bound))
    return priors[best], thetas[:, best]


def choose_shrinkage(
    candidates: np.ndarray,
    shrink_without: Callable[[Array], Callable[[Array, Array], Array]],
    completed: em.Completed,
    known: Known,
    real: Array,
) -> Array:
    """The row of `candidates` whose covariance best predicts hidden edges of held-out snapshots.

    That covariance is `shrink_without(block)(row, S)`, where `S` is that of the other blocks.
    """
    rows = xp.asarray(candidates, completed.flows.dtype)

    def errors_on(block: Array) -> Array:
        held = hold_out(stop_gradient(completed), known, real, block, SCORED)
        shrink = shrink_without(block)

        def error(row: Array) -> Array:
            q = stop_gradient(invert(shrink(row, held.covariance)))
            return xp.where(xp.isfinite(q).all(), squared_errors(q, held).sum(), xp.inf)

        return for_each(error, rows)

    errors = for_each(errors_on, xp.arange(BLOCKS)).sum(0)
    return rows[xp.argmin(xp.nan_to_num(errors, nan=xp.inf))]


def without_a_block(family: Family, prior: Array) -> Family:
    return with_prior(family, prior, family.snapshots * (BLOCKS - 1) // BLOCKS)


def hold_out(
    completed: em.Completed, known: Known, real: Array, block: Array, most: int | None = None
) -> HeldOut:
    """Block number `block`, of which no more than `most` snapshots are scored."""
    snapshots, edges = known.observed.shape
    others = _block_of_each(snapshots) != block
    mean, covariance = em.moments(completed, known.observed, others)

    longest = -(-snapshots // BLOCKS)
    stride = -(-longest // (most or longest))
    rows = _first_row(block, snapshots) + xp.arange(0, longest, stride)
    is_inside = rows < _first_row(block + 1, snapshots)  # a block may be one snapshot short
    rows = xp.minimum(rows, snapshots - 1)

    seen = known.observed[rows] & is_inside[:, None]
    hidden = known.turns[rows] == xp.arange(TURNS)[:, None, None]
    unknown = (hidden | ~seen) & real & is_inside[:, None]
    y = xp.tile(completed.flows[rows] - mean, (TURNS, 1))
    return HeldOut(covariance, y, unknown.reshape(-1, edges), (hidden & seen).reshape(-1, edges))


def squared_errors(q: Array, held: HeldOut) -> Array:
    """For each snapshot. At the unknown entries `u`, the errors are `inv(Q_uu) (Q y)_u`."""
    errors = solve_in_gaps(q, held.y @ q, held.unknown)
    return xp.sum(held.scored * errors**2, 1).reshape(TURNS, -1).sum(0)


def _block_of_each(snapshots: int) -> np.ndarray:
    return np.arange(snapshots) * BLOCKS // snapshots


def _first_row(block: Array | np.ndarray, snapshots: int) -> Array | np.ndarray:
    return -(-block * snapshots // BLOCKS)
