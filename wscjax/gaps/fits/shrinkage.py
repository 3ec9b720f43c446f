"""Shrinking the sample covariance `S` towards the topological model, and towards its diagonal.

    C = w_model inv(Q) + w_sample S + w_diagonal diag(S)

`Q` has a few parameters for each edge, whatever the data shows. `S` takes over as snapshots grow.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.arrays import stage, stop_gradient, xp
from wscjax.core.loops import for_each, scan
from wscjax.gaps.fits import em
from wscjax.gaps.fits.cross_validation import (
    BLOCKS,
    Known,
    hold_out,
    squared_errors,
    without_a_block,
)
from wscjax.gaps.fits.maximum import State
from wscjax.gaps.fits.objective import Family, precision_at
from wscjax.solvers.dense import invert

BLENDS = np.array(
    [(1.0, 0.0, 0.0)]
    + [
        ((1 - sample) * model, sample, (1 - sample) * (1 - model))
        for sample in (0.15, 0.35, 0.6, 0.8, 0.93, 0.985)
        for model in (1.0, 0.5, 0.05)
    ]
)
"""Candidates for the three weights. The model keeps a part, for edges that no flow has crossed."""
ROUNDS = 6
"""Of EM, which fills the gaps anew: what `Q` alone put there would hide the sample's structure."""
SCORED = 64
"""Snapshots of each block that are enough to tell the candidates apart."""


class Blend(NamedTuple):
    """The fields of the model that it sets."""

    mean: Array
    sample: Array
    share: Array


@stage("complete")
def blend(
    family: Family, state: State, known: Known, prior: Array, thetas: Array, complete: bool
) -> Blend:
    """The blend that cross-validation prefers. `thetas` were fitted without each block."""
    completed = state.completed if complete else _refilled(family, state, known.observed)
    weights = _choose(*stop_gradient((without_a_block(family, prior), completed, thetas)), known)
    mean, covariance = em.moments(completed, known.observed)
    share = weights[1] + weights[2]
    return Blend(mean, _mix(weights, 0, covariance) / xp.where(share > 0, share, 1), share)


def _refilled(family: Family, state: State, observed: Array) -> em.Completed:
    topological = invert(precision_at(family, state.theta))
    share = len(observed) / (len(observed) + family.real.sum(dtype=topological.dtype))

    def refill(completed: em.Completed, _: Array) -> tuple[em.Completed, None]:
        mean, covariance = em.moments(completed, observed)
        q = invert((1 - share) * topological + share * covariance)
        return em.expect(q, mean, completed.flows, observed, family.real), None

    return scan(refill, state.completed, xp.arange(ROUNDS))[0]


def _choose(family: Family, completed: em.Completed, thetas: Array, known: Known) -> Array:
    """The row of `BLENDS` that best predicts hidden edges of held-out snapshots."""
    blends = xp.asarray(BLENDS, thetas.dtype)

    def errors_on(block: Array) -> Array:
        held = hold_out(completed, known, family.real, block, SCORED)
        topological = invert(precision_at(family, thetas[block]))

        def error(weights: Array) -> Array:
            q = invert(_mix(weights, topological, held.covariance))
            return xp.where(xp.isfinite(q).all(), squared_errors(q, held).sum(), xp.inf)

        return for_each(error, blends)

    return blends[xp.argmin(for_each(errors_on, xp.arange(BLOCKS)).sum(0))]


def _mix(weights: Array, topological: Array | float, covariance: Array) -> Array:
    diagonal = xp.diag(covariance.diagonal())
    return weights[0] * topological + weights[1] * covariance + weights[2] * diagonal
