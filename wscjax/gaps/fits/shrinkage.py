"""Shrinking the sample covariance `S` towards the topological model, and towards its diagonal.

    C = w_model inv(Q) + w_sample S + w_diagonal diag(S)

`Q` has a few parameters for each edge, whatever the data shows. `S` takes over as snapshots grow.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.core.arrays import stage, stop_gradient, xp
from wscjax.gaps.fits import em
from wscjax.gaps.fits.cross_validation import Known, choose_shrinkage, without_a_block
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
    of_blocks, thetas = stop_gradient((without_a_block(family, prior), thetas))

    def mix_without(block: Array) -> Callable[[Array, Array], Array]:
        return partial(_mix, invert(precision_at(of_blocks, thetas[block])))

    completed = state.completed if complete else _refilled(family, state, known.observed)
    weights = choose_shrinkage(BLENDS, mix_without, completed, known, family.real)
    mean, covariance = em.moments(completed, known.observed)
    share = weights[1] + weights[2]
    return Blend(mean, _mix(0, weights, covariance) / xp.where(share > 0, share, 1), share)


def _refilled(family: Family, state: State, observed: Array) -> em.Completed:
    """What `Q` alone put in the gaps would hide the sample's structure."""
    topological = invert(precision_at(family, state.theta))
    share = len(observed) / (len(observed) + family.real.sum(dtype=topological.dtype))

    def shrink(covariance: Array, _: Array) -> Array:
        return (1 - share) * topological + share * covariance

    return em.refill(state.completed, observed, family.real, shrink)


def _mix(topological: Array | float, weights: Array, covariance: Array) -> Array:
    diagonal = xp.diag(covariance.diagonal())
    return weights[0] * topological + weights[1] * covariance + weights[2] * diagonal
