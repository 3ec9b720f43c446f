"""Shrinking the sample covariance `S` towards the topological model, and towards its diagonal.

    C = w_model inv(Q) + w_sample S + w_diagonal diag(S)

`Q` has a few parameters for each edge, whatever the data shows. `S` takes over as snapshots grow.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.compiling import jit_quickly
from wscjax.entry import precise
from wscjax.estimators.flow_model import em
from wscjax.estimators.flow_model.model import invert
from wscjax.estimators.flow_model.objective import Family, precision_at
from wscjax.estimators.flow_model.validation import FOLDS, hold_out, squared_errors, without_a_fold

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
"""Snapshots of each fold that are enough to tell the candidates apart."""


@jit_quickly()
@precise
def blend(
    family: Family, state: em.State, observed: Array, prior: Array, thetas: Array
) -> tuple[Array, Array, Array]:
    """The model's `mean`, `sample` and `share`. `thetas` were fitted without each fold."""
    target, every_flow = (
        invert(precision_at(family, state.theta)),
        jnp.ones_like(state.mean, shape=len(observed)),
    )
    share = len(observed) / (len(observed) + family.real.sum(dtype=target.dtype))

    def refill(completed: em.Completed, _: None) -> tuple[em.Completed, None]:
        mean, scatter = em.moments(completed, observed, every_flow)
        q = invert((1 - share) * target + share * scatter)
        return em.expect(q, mean, completed, observed, family.real), None

    completed = state.completed
    if not family.complete:
        completed = jax.lax.scan(jax.checkpoint(refill), completed, length=ROUNDS)[0]
    fixed = jax.lax.stop_gradient((without_a_fold(family, prior), completed, thetas))
    weights = _choose(*fixed, observed)
    mean, scatter = em.moments(completed, observed, every_flow)
    chosen = weights[1] + weights[2]
    return mean, _mix(weights, 0, scatter) / jnp.where(chosen > 0, chosen, 1), chosen


def _choose(family: Family, completed: em.Completed, thetas: Array, observed: Array) -> Array:
    """The row of `BLENDS` that best predicts hidden edges of held-out snapshots."""
    blends = jnp.asarray(BLENDS, thetas.dtype)

    def errors(held: Array) -> Array:
        fold = hold_out(completed, observed, family.real, held, SCORED)
        target = invert(precision_at(family, thetas[held]))

        def error(weights: Array) -> Array:
            q = invert(_mix(weights, target, fold.scatter))
            return jnp.where(jnp.isfinite(q).all(), squared_errors(q, fold).sum(), jnp.inf)

        return jax.lax.map(error, blends)

    return blends[jnp.argmin(jax.lax.map(errors, jnp.arange(FOLDS)).sum(0))]


def _mix(weights: Array, target: Array | float, scatter: Array) -> Array:
    return weights[0] * target + weights[1] * scatter + weights[2] * jnp.diag(jnp.diag(scatter))
