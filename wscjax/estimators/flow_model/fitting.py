"""Fitting the flow model: node, edge and triangle weights by penalised likelihood."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from wscjax.entry import entry, precise
from wscjax.estimators.flow_model.conditioning import FlowModel, check_size, condition, precision
from wscjax.operators.calculus import diagonals
from wscjax.solvers.conjugate_gradient import conjugate_gradient
from wscjax.solvers.iteration import unroll
from wscjax.solvers.minimize import minimize
from wscjax.solvers.numerics import divide, epsilon, generic, magnitude, root
from wscjax.topology.checks import check_number, learned_orders, partial_flows, scalar
from wscjax.topology.labelling import rescale_weights
from wscjax.topology.record import ArrayLike, Complex, is_concrete, mask, size

PRIORS = (np.inf, 1000.0, 100.0, 10.0, 1.0)
"""Candidates for the snapshots that the prior is worth. The first keeps the given weights."""
FOLDS = 4
HIDDEN = 0.2
"""The share of edges that cross-validation hides and predicts."""
REACH = 6.0
"""A weight stays within a factor of e^6 of the given one, also on edges that no flow crosses."""
EM_ROUNDS = 60


class _Fit(NamedTuple):
    theta: Array  # three coefficients, then the weights, in scaled logarithms
    mean: Array  # (E,)
    filled: Array  # (M, E) the flows, with gaps at their conditional means
    doubt: Array  # (E, E) the mean covariance of those gaps
    solved: Array


@entry("flows", "observed", "prior")
def fit_flow_model(
    cx: Complex,
    flows: ArrayLike,
    learn: Sequence[int] = (0, 1, 2),
    *,
    observed: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int = 1000,
) -> FlowModel:
    """Fit Gaussian flows with precision `W1 (a L_down + b L_up + c I)` about a per-edge mean.

    Args:
        cx: The complex, of at most 2,000 edges. Learned weights are pulled towards its own.
        flows: Snapshots of shape `(..., E)`. With about one value an edge, the mean is zero.
        learn: The orders whose weights are fitted. `()` fits only `a`, `b` and `c`.
        observed: A boolean mask that broadcasts to `flows`. By default, where they are not NaN.
        prior: How many snapshots the pull to the given weights is worth. By default it is chosen by
            how well hidden edges of held-out snapshots are predicted. The given weights are kept
            unless others are clearly better, and always with fewer than four snapshots.
        tolerance: The gradient at which L-BFGS stops.
        max_iterations: Its limit.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> model = wsc.fit_flow_model(cx, [[1, 2, 1, 0, 0], [3, 4, 1, 2, 2]])
    >>> print(model.mean, model.prior)
    [2. 3. 1. 1. 1.] inf
    """
    flows, observed = partial_flows(cx, flows, observed, required=True)
    check_size(cx)
    learn = learned_orders(learn, range(3))
    if prior is not None and is_concrete(prior) and np.all(np.isposinf(prior)):
        learn, prior = (), None
    for name, value in {
        "prior": prior,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
    }.items():
        check_number(name, value, positive=True)
    if prior is not None and not learn:
        raise ValueError("`prior` concerns learned weights; drop it, or list orders in `learn`")
    return _fit(cx, flows, observed, prior, tolerance, max_iterations, learn)


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(matrix))))


@_log_determinant.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Several times cheaper than differentiating through the Cholesky factor."""
    lower = jnp.linalg.cholesky(primals[0])
    inverse = cho_solve((lower, True), jnp.eye(len(lower), dtype=lower.dtype))
    return 2 * jnp.sum(jnp.log(jnp.diag(lower))), jnp.sum(inverse * tangents[0])


class _Family(NamedTuple):
    """The models that a prior allows, in coordinates where the loss is well conditioned."""

    cx: Complex
    learn: tuple[int, ...]
    freedom: Array  # 1 / (1 + prior / snapshots), from 0 for fixed weights to 1 for free ones
    anchor: Array  # (E, E) the covariance of the model that keeps the given weights

    def model(self, theta: Array) -> tuple[Complex, Array]:
        edges = mask(self.cx, 1).sum(dtype=theta.dtype)
        typical = [d.sum() / edges for d in diagonals(self.cx, 1, theta.dtype)]
        start = divide(1, jnp.stack([*typical, jnp.ones_like(edges)]))
        start *= edges / (3 * jnp.sum(jnp.where(mask(self.cx, 1), self.cx.weights[1], 0)))
        coefficients = start * jnp.exp(3 * REACH * jnp.tanh(theta[:3] / jnp.sqrt(edges) / REACH))
        factors = jnp.exp(REACH * jnp.tanh(root(self.freedom) * theta[3:] / REACH))
        return rescale_weights(self.cx, self.learn, factors), coefficients.astype(theta.dtype)

    def fit(self, theta: Array, scatter: Array, m: int, *stop: ArrayLike) -> tuple[Array, Array]:
        # The prior counts as snapshots of the anchor, so an edge that no flow has crossed yet is
        # not taken to be impassable.
        share = jnp.where(self.freedom > 0, self.freedom, 1)
        scatter = share * scatter + (1 - share) * self.anchor

        def loss(theta: Array) -> Array:
            matrix = precision(*self.model(theta))
            # The coefficients' own faint prior matters only when a part of the flows is zero.
            penalty = (1 - self.freedom) * jnp.sum(theta[3:] ** 2) / 2
            penalty += jnp.sum(theta[:3] ** 2) / (2 * m * mask(self.cx, 1).sum(dtype=theta.dtype))
            return (jnp.sum(matrix * scatter) - _log_determinant(matrix)) / 2 + penalty

        return minimize(loss, theta, *stop)


def _has_mean(counts: Array) -> Array:
    """Whether edges were observed often enough to tell a mean from the spread about it."""
    return counts.sum() > 1.5 * jnp.sum(counts > 0)


def _scatter(fit: _Fit, observed: Array, share: Array) -> tuple[Array, Array]:
    """The mean and the covariance of the snapshots in `share`."""
    counts = share @ observed.astype(share.dtype)
    mean = share @ fit.filled / share.sum() * _has_mean(counts)
    centred = (fit.filled - mean[None]) * share[:, None]
    free = 1 - divide(jnp.sum(counts > 0, dtype=share.dtype), counts.sum()) * _has_mean(counts)
    return mean, centred.T @ centred / (share.sum() * free) + fit.doubt


def _maximize(family: _Family, fit: _Fit, observed: Array, *stop: ArrayLike) -> _Fit:
    """Expectation maximisation, which takes one round if nothing is missing."""
    m, gaps = len(observed), jnp.any(~observed & mask(family.cx, 1)[None])
    real = jnp.outer(mask(family.cx, 1), mask(family.cx, 1))

    def expect(fit: _Fit) -> _Fit:
        matrix = precision(*family.model(fit.theta))

        @jax.checkpoint
        def add(doubt: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            x, covariance, _ = condition(matrix, (row[0] - fit.mean)[None], row[1])
            return doubt + covariance, fit.mean + x[0]

        doubt, filled = jax.lax.scan(add, jnp.zeros_like(matrix), (fit.filled, observed))
        return fit._replace(filled=filled, doubt=jnp.where(real, doubt / m, 0))

    def step(fit: _Fit) -> tuple[_Fit, Array]:
        fit = jax.lax.cond(gaps, expect, lambda fit: fit, fit)
        mean, scatter = _scatter(fit, observed, jnp.ones(m, fit.mean.dtype))
        theta, solved = family.fit(fit.theta, scatter, m, *stop)
        old, new = (jnp.diag(precision(*family.model(t))) for t in (fit.theta, theta))
        change = jnp.sum(jnp.log(new / old) ** 2 + new * (mean - fit.mean) ** 2)
        settled = ~gaps | (change < 0.02**2 * mask(family.cx, 1).sum())
        return fit._replace(theta=theta, mean=mean, solved=solved), settled

    fit, settled = unroll(step, fit, EM_ROUNDS)
    return fit._replace(solved=fit.solved & settled)


def _choose_prior(kept: _Family, flat: _Fit, observed: Array) -> Array:
    """The candidate that best predicts hidden edges, over contiguous folds of snapshots."""
    (m, edges), dtype, cx = observed.shape, flat.mean.dtype, kept.cx
    fold, length = np.arange(m) * FOLDS // m, -(-m // FOLDS)
    chance = jax.vmap(lambda i: generic(i, edges, dtype))(jnp.arange(m))
    # Hide each fifth of the edges in turn, so that every observed value is predicted once.
    turns = (
        jnp.floor((chance + 1) / (2 * HIDDEN))[None] == jnp.arange(round(1 / HIDDEN))[:, None, None]
    )
    tolerance = max(1e-2, epsilon(dtype) ** (1 / 3))

    def validate(errors: Array, held: Array) -> tuple[Array, None]:
        mean, scatter = _scatter(flat, observed, (fold != held).astype(dtype))
        rows = jnp.nonzero(fold == held, size=length, fill_value=m)[0]
        y, seen, hidden = flat.filled[rows] - mean[None], observed[rows], turns[:, rows]
        unknown = (hidden | ~seen[None]) & mask(cx, 1)[None, None]

        def score(theta: Array, prior: Array) -> tuple[Array, Array]:
            family = kept._replace(freedom=1 / (1 + prior / (m - length)))
            theta = family.fit(theta, scatter, m, tolerance, 100)[0]
            matrix = precision(*family.model(theta))
            miss = conjugate_gradient(
                lambda x: unknown * (x @ matrix),
                unknown * (y @ matrix)[None],
                jnp.diag(matrix),
                tolerance=1e-3,
                max_iterations=200,
            )[0]
            return theta, jnp.sum((hidden & seen[None]) * miss**2, (0, 2))

        scores = jax.lax.scan(score, flat.theta, jnp.array(PRIORS, dtype))[1]
        return errors.at[:, rows].set(scores, mode="drop"), None

    errors = jax.lax.scan(validate, jnp.zeros((len(PRIORS), m), dtype), jnp.arange(FOLDS))[0]
    excess = errors - errors[:1]  # a candidate must beat the given weights by a standard error
    cost = excess.mean(1) + excess.std(1, ddof=1) / m**0.5
    return jnp.array(PRIORS, dtype)[jnp.nanargmin(cost)]


@partial(jax.jit, static_argnames="learn")
@precise
def _fit(
    cx: Complex,
    flows: Array,
    observed: Array,
    prior: ArrayLike | None,
    tolerance: ArrayLike | None,
    max_iterations: int,
    learn: tuple[int, ...],
) -> FlowModel:
    dtype, edges = flows.dtype, size(cx, 1)
    y, observed = (
        flows.reshape(-1, edges),
        jnp.broadcast_to(observed, flows.shape).reshape(-1, edges),
    )
    m, counts, largest = len(y), observed.sum(0, dtype=dtype), magnitude(y)
    y = y / largest
    mean = divide(y.sum(0), counts) * _has_mean(counts)
    unit = root(divide(jnp.sum(observed * (y - mean[None]) ** 2), counts.sum()))
    unit = jnp.where(unit > 10 * epsilon(dtype), unit, 1)
    y, mean, unit = y / unit, mean / unit, unit * largest

    stop = epsilon(dtype) ** 0.3 if tolerance is None else tolerance, max_iterations
    family = _Family(cx, learn, jnp.zeros((), dtype), jnp.zeros((edges, edges), dtype))
    theta = jnp.zeros(3 + sum(size(cx, k) for k in learn), dtype)
    # An edge that is never observed gets the mean that its neighbours suggest.
    mean = condition(precision(*family.model(theta)), mean[None], counts > 0)[0][0]
    fit = _Fit(theta, mean, y, jnp.zeros((edges, edges), dtype), jnp.array(True))
    fit = _maximize(family, fit, observed, *stop)
    if learn and (prior is not None or m >= FOLDS):
        anchor = jnp.linalg.inv(precision(*family.model(fit.theta)))
        family = family._replace(anchor=anchor * mask(cx, 1)[None])
        if prior is None:
            fixed, anchor, flat = jax.lax.stop_gradient((cx, family.anchor, fit))
            prior = _choose_prior(family._replace(cx=fixed, anchor=anchor), flat, observed)
        family = family._replace(freedom=1 / (1 + scalar("prior", prior, dtype) / m))
        fit = _maximize(family, fit, observed, *stop)
    prior = jnp.inf if prior is None else prior
    learned, coefficients = family.model(fit.theta)
    coefficients = coefficients / unit**2
    converged = fit.solved & jnp.isfinite(coefficients.sum()) & (coefficients[2] > 0)
    return FlowModel(learned, unit * fit.mean, coefficients, jnp.asarray(prior, dtype), converged)
