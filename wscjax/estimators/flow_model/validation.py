"""The strength of the flow model's prior, by cross-validation over blocks of snapshots."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.estimators.flow_model import em
from wscjax.estimators.flow_model.objective import Family, Stopping, best_theta, precision_at
from wscjax.solvers.conjugate_gradient import conjugate_gradient
from wscjax.solvers.numerics import epsilon, generic
from wscjax.topology.record import mask

PRIORS = (np.inf, 1000.0, 100.0, 10.0, 1.0)
"""Candidates for the snapshots that the prior is worth. The first keeps the given weights."""
FOLDS = 4
TURNS = 5
"""Each fifth of the edges is hidden in turn, so that every observed value is predicted once."""


def choose_prior(family: Family, flat: em.State, observed: Array) -> Array:
    """The candidate that best predicts hidden edges. `flat` is the fit with the given weights."""
    m, dtype = len(observed), flat.mean.dtype
    validate = partial(_add_fold, family, flat, observed)
    errors = jax.lax.scan(validate, jnp.zeros((len(PRIORS), m), dtype), jnp.arange(FOLDS))[0]
    excess = errors - errors[:1]  # a candidate must beat the given weights by a standard error
    cost = excess.mean(1) + excess.std(1, ddof=1) / m**0.5
    return jnp.array(PRIORS, dtype)[jnp.nanargmin(cost)]


def _add_fold(
    family: Family, flat: em.State, observed: Array, errors: Array, held: Array
) -> tuple[Array, None]:
    """Fit each candidate without the fold `held`, and enter its errors on that fold's flows."""
    (m, edges), dtype = observed.shape, flat.mean.dtype
    fold, length = np.arange(m) * FOLDS // m, -(-m // FOLDS)
    mean, scatter = em.moments(flat.completed, observed, (fold != held).astype(dtype))
    rows = jnp.nonzero(fold == held, size=length, fill_value=m)[0]
    y, seen = flat.completed.flows[rows] - mean[None], observed[rows]

    chance = jax.vmap(lambda row: generic(row, edges, dtype))(jnp.minimum(rows, m - 1))
    hidden = jnp.floor((chance + 1) / (2 / TURNS))[None] == jnp.arange(TURNS)[:, None, None]
    unknown = (hidden | ~seen[None]) & mask(family.cx, 1)[None, None]
    rough = Stopping(max(1e-2, epsilon(dtype) ** (1 / 3)), 100)

    def score(theta: Array, prior: Array) -> tuple[Array, Array]:
        candidate = family._replace(freedom=1 / (1 + prior / (m - length)))
        theta = best_theta(candidate, scatter, theta, rough)[0]
        miss = _prediction_errors(precision_at(candidate, theta), y, unknown)
        return theta, jnp.sum((hidden & seen[None]) * miss**2, (0, 2))

    scores = jax.lax.scan(score, flat.theta, jnp.array(PRIORS, dtype))[1]
    return errors.at[:, rows].set(scores, mode="drop"), None


def _prediction_errors(q: Array, y: Array, unknown: Array) -> Array:
    """`y` less its conditional mean at the `unknown` entries `u`: `inv(Q_uu) (Q y)_u`."""
    return conjugate_gradient(
        lambda x: unknown * (x @ q),
        unknown * (y @ q)[None],
        jnp.diag(q),
        tolerance=1e-3,
        max_iterations=200,
    )[0]
