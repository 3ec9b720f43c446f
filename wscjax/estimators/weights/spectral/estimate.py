"""From a fit of the spectral model to weights, their error bars and the spectrum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import precise
from wscjax.estimators.weights.likelihood import PRIOR
from wscjax.estimators.weights.spectral.fitting import fit, set_up
from wscjax.estimators.weights.spectral.information import prior_information, whitener
from wscjax.estimators.weights.spectral.model import Parameters, Problem, laplacian, log_h, loss
from wscjax.operators.calculus import diagonals
from wscjax.solvers.numerics import divide, eigh, epsilon, root
from wscjax.topology.checks import scalar
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import ArrayLike, Complex, size

MAX_TRIANGLES = 1200
"""The information takes `(triangles * rank)^2` operations in each round."""
TOLERANCE = 0.5
"""In standard errors, for the worst of all directions."""
MAX_ITERATIONS = 1000
EVIDENCE = 10
"""The log-likelihood by which a fit must beat white flows to get half the say. Fitting white flows
gains a few units by chance."""
LEEWAY = 0.2
"""The share by which squared correlations may exceed chance, as the search stops a little short."""


class Estimate(NamedTuple):
    """The fields of `SpectralWeights`, but for `zero_circulation`."""

    weights: Array
    converged: Array
    iterations: Array
    std: Array
    undetermined: Array
    fits: Array
    frequencies: Array
    power: Array
    measured: Array


def check_size(cx: Complex) -> None:
    """Refuse a complex on which a fit would take too long."""
    if size(cx, 2) > MAX_TRIANGLES:
        raise ValueError(
            f"the spectral method is dense and takes up to {MAX_TRIANGLES:,} triangles, not "
            f"{size(cx, 2):,}; fit a part of the complex, or set `method` to 'likelihood'"
        )


@precise
def estimate(
    cx: Complex,
    circulations: Array,
    snapshots: ArrayLike,
    width: int,
    prior: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
) -> Estimate:
    """Fit the model, and average it with that of white flows, which leave the weights equal."""
    dtype = circulations.dtype
    nu = scalar("prior", PRIOR if prior is None else prior, dtype)
    problem = set_up(cx, circulations, jnp.asarray(snapshots, dtype), nu, width)
    tolerance = scalar("tolerance", TOLERANCE if tolerance is None else tolerance, dtype)
    limit = jnp.asarray(MAX_ITERATIONS if max_iterations is None else max_iterations, jnp.int32)
    state = fit(problem, tolerance, limit)
    p = state.p

    belief = jax.nn.sigmoid(-loss(problem, p) - EVIDENCE) * circulations.any()
    equal = p._replace(log_w=jnp.zeros_like(p.log_w))
    fitted, flat = _weights(problem, p), _weights(problem, equal)
    weights = belief * fitted + (1 - belief) * flat

    posterior = _variances(fitted, whitener(problem, p)[:, : len(flat)])
    unseen = _variances(fitted, _prior_root(problem, p))  # the prior's, had there been no data
    white = _variances(flat, _prior_root(problem, equal))
    # The band's edge bounds a silent triangle from one side only, which the curvature cannot tell.
    posterior = jnp.where(_is_silent(problem, p), jnp.maximum(posterior, unseen), posterior)
    variance = belief * posterior + (1 - belief) * white
    variance += belief * (1 - belief) * (fitted - flat) ** 2
    undetermined = variance > (belief * unseen + (1 - belief) * white) / 4

    spectrum = _spectrum(cx, problem, p, weights, belief)
    converged = (
        state.converged
        & _is_resolved(problem, equal)
        & jnp.isfinite(weights.sum() + variance.sum())
    )
    return Estimate(
        weights, converged, state.steps, root(variance), undetermined, _fits(problem, p), *spectrum
    )


def _is_silent(problem: Problem, p: Parameters) -> Array:
    """The triangles whose frequencies carry less signal than noise, on average."""
    problem, p = jax.lax.stop_gradient((problem, p))
    values, vectors = eigh(laplacian(problem, p.log_w))
    shares, h = (problem.b.T @ vectors) ** 2, jnp.exp(log_h(problem, p.power, values))
    return shares @ h < 2 * (jnp.exp(p.power.log_noise) + problem.floor) * shares.sum(1)


def _is_resolved(problem: Problem, equal: Parameters) -> Array:
    """Whether the dtype holds the frequencies, which uneven edge weights spread, to about 1%."""
    values = jnp.linalg.eigvalsh(jax.lax.stop_gradient(laplacian(problem, equal.log_w)))
    return jnp.all(~problem.used | (values > 100 * epsilon(values.dtype) * values.max()))


def _fits(problem: Problem, p: Parameters) -> Array:
    """Whether the flows' coordinates in the fitted eigenbasis are uncorrelated, but for chance."""
    problem, p = jax.lax.stop_gradient((problem, p))
    rotated = problem.root @ eigh(laplacian(problem, p.log_w))[1]
    rotated *= jax.lax.rsqrt(jnp.sum(rotated**2, 0) + problem.floor)
    squares = jnp.triu(rotated.T @ rotated, 1) ** 2  # each has the mean 1 / m by chance
    rank = problem.used.sum(dtype=squares.dtype)
    pairs = rank * (rank - 1) / 2
    return problem.m * squares.sum() <= (1 + LEEWAY) * pairs + 5 * jnp.sqrt(2 * pairs)


def _weights(problem: Problem, p: Parameters) -> Array:
    w = jnp.where(problem.real, jnp.exp(p.log_w), 0)
    return divide(w, w.sum())


def _variances(w: Array, factor: Array) -> Array:
    """Of weights scaled to a sum of 1, if `log w` has the covariance `factor' factor`."""
    return w**2 * jnp.sum((factor - (factor @ w)[:, None]) ** 2, 0)


def _prior_root(problem: Problem, p: Parameters) -> Array:
    return jnp.diag(jax.lax.rsqrt(prior_information(problem, p)))


def _spectrum(
    cx: Complex, problem: Problem, p: Parameters, weights: Array, belief: Array
) -> list[Array]:
    """The frequencies, and the modelled and measured shares of the energy; zeros come last."""
    log_w = jnp.log(jnp.where(problem.real, weights, 1))
    values, vectors = eigh(laplacian(problem, log_w))
    h = jnp.exp(log_h(problem._replace(floor=0 * problem.floor), p.power, values))
    columns = values, belief * h + 1 - belief, jnp.sum((problem.root @ vectors) ** 2, 0)
    shares = [divide(a * problem.used, jnp.sum(a * problem.used)) for a in columns]
    weighted = with_weights(cx, 2, jnp.where(problem.real, weights, 1))
    shares[0] *= diagonals(weighted, 1, weights.dtype)[1].sum()  # the trace of L_up
    room = min(size(cx, 1), size(cx, 2)) - len(values)
    return [jnp.pad(jnp.roll(a, problem.used.sum()), (0, room)) for a in shares]
