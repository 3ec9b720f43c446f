"""Cross-validation over blocks of snapshots, and the strength of the prior by it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.compiling import jit_quickly
from wscjax.entry import precise
from wscjax.estimators.flow_model import em
from wscjax.estimators.flow_model.objective import Family, Stopping, best_theta, precision_at
from wscjax.solvers.conjugate_gradient import conjugate_gradient
from wscjax.solvers.numerics import epsilon, generic

PRIORS = (np.inf, 1000.0, 100.0, 10.0, 1.0)
"""Candidates for the snapshots that the prior is worth. The first keeps the given weights."""
FOLDS = 4
TURNS = 5
"""Each fifth of the edges is hidden in turn, so that every observed value is predicted once."""


class Fold(NamedTuple):
    """A block of `R` snapshots that is held out, and what the others say."""

    scatter: Array  # (E, E) the covariance of the others
    rows: Array  # (R,) which snapshots; M where the block is short of R
    y: Array  # (R, E) their flows, less the mean of the others
    unknown: Array  # (TURNS, R, E) hidden or unobserved
    scored: Array  # (TURNS, R, E) hidden and observed


@jit_quickly()
@precise
def choose_prior(family: Family, flat: em.State, observed: Array) -> tuple[Array, Array]:
    """The candidate that best predicts hidden edges, and its `theta` without each fold.

    `flat` is the fit with the given weights.
    """
    m, dtype = len(observed), flat.mean.dtype
    priors, rough = jnp.array(PRIORS, dtype), Stopping(max(1e-2, epsilon(dtype) ** (1 / 3)), 100)

    def add_fold(errors: Array, held: Array) -> tuple[Array, Array]:
        fold = hold_out(flat.completed, observed, family.real, held)

        def score(theta: Array, prior: Array) -> tuple[Array, tuple[Array, Array]]:
            candidate = without_a_fold(family, prior)
            theta = best_theta(candidate, fold.scatter, theta, rough)[0]
            return theta, (squared_errors(precision_at(candidate, theta), fold), theta)

        scores, thetas = jax.lax.scan(score, flat.theta, priors)[1]
        return errors.at[:, fold.rows].set(scores, mode="drop"), thetas

    errors, thetas = jax.lax.scan(add_fold, jnp.zeros((len(PRIORS), m), dtype), jnp.arange(FOLDS))
    excess = errors - errors[:1]  # a candidate must beat the given weights by a standard error
    best = jnp.nanargmin(excess.mean(1) + excess.std(1, ddof=1) / m**0.5)
    return priors[best], thetas[:, best]


def without_a_fold(family: Family, prior: Array) -> Family:
    return replace(family, freedom=1 / (1 + prior / (family.snapshots * (FOLDS - 1) // FOLDS)))


def hold_out(
    completed: em.Completed, observed: Array, real: Array, held: Array, most: int | None = None
) -> Fold:
    """Block number `held`, of which no more than `most` snapshots are scored."""
    (m, edges), dtype = observed.shape, completed.flows.dtype
    fold, length = np.arange(m) * FOLDS // m, -(-m // FOLDS)
    mean, scatter = em.moments(completed, observed, (fold != held).astype(dtype))
    rows = jnp.nonzero(fold == held, size=length, fill_value=m)[0][:: -(-length // (most or m))]
    seen = observed[rows] & (rows < m)[:, None]
    chance = jax.vmap(lambda row: generic(row, edges, dtype))(jnp.minimum(rows, m - 1))
    hidden = jnp.floor((chance + 1) / (2 / TURNS))[None] == jnp.arange(TURNS)[:, None, None]
    return Fold(scatter, rows, completed.flows[rows] - mean, (hidden | ~seen) & real, hidden & seen)


def squared_errors(q: Array, fold: Fold) -> Array:
    """For each snapshot. At the unknown entries `u`, the errors are `inv(Q_uu) (Q y)_u`."""
    errors = conjugate_gradient(
        lambda x: fold.unknown * (x @ q),
        fold.unknown * (fold.y @ q),
        jnp.diag(q),
        tolerance=1e-3,
        max_iterations=200,
    )[0]
    return jnp.sum(fold.scored * errors**2, (0, 2))
