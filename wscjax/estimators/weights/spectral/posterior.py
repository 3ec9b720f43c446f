"""From a fit of the spectral model to weights, their error bars and the spectrum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.estimators.weights.spectral import fitting, free
from wscjax.estimators.weights.spectral.band import NOISE, Band
from wscjax.estimators.weights.spectral.information import prior_information, whitener
from wscjax.estimators.weights.spectral.invariance import invariance, settle
from wscjax.estimators.weights.spectral.model import Parameters, Problem, laplacian, log_h, loss
from wscjax.operators.calculus import diagonals
from wscjax.solvers.numerics import divide, eigh, epsilon, root
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import Complex, size

EVIDENCE = 10
"""The log-likelihood by which a fit must beat white flows to get half the say. Fitting white flows
gains a few units by chance."""
LEEWAY = 0.2
"""The share by which squared correlations may exceed chance, as the search stops a little short."""
WIDENING = 1.5
"""Of a noiseless band's error bars. All weights share its few free directions through their sum,
so one miss would hit nearly all of them at once. This makes that a three-sigma event."""
NEGLIGIBLE = 0.01
"""A weight whose ratio to the bulk the free directions move by less is determined."""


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


def of_rough_fit(cx: Complex, problem: Problem, state: fitting.State, has_flow: Array) -> Estimate:
    """The fit, averaged with that of white flows, which leave the weights equal."""
    p = state.p
    belief = jax.nn.sigmoid(-loss(problem, p) - EVIDENCE) * has_flow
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

    spectrum = _spectrum(cx, problem, p, weights, lambda h, _: belief * h + 1 - belief)
    converged = (
        state.converged
        & _is_resolved(problem, equal)
        & jnp.isfinite(weights.sum() + variance.sum())
    )
    return Estimate(
        weights, converged, state.steps, root(variance), undetermined, _fits(problem, p), *spectrum
    )


def of_band(cx: Complex, problem: Problem, band: Band, tolerance: Array, limit: Array) -> Estimate:
    """Exact where the band fixes the weights, and fitted in the directions that it leaves free."""
    span = band.basis * band.inside
    fixed = invariance(problem, span)
    setting, start = free.set_up(problem, band, fixed.free)
    state = free.fit(setting, start, tolerance, limit)
    p = state.unknowns.p

    w, rounding = settle(problem, span, fixed, _weights(problem, p))
    w = jnp.where(problem.real, jnp.maximum(w, epsilon(w.dtype) * w.max()), 0)
    weights = w / w.sum()
    spread = free.Spread(*(matrix[:, : len(w)] for matrix in state.spread))
    variance = WIDENING**2 * _variances(weights, spread.posterior)
    variance += _variances(weights, divide(rounding, w)) + _variances(weights, band.doubt)

    whole = problem._replace(may_rise=setting.within.may_rise)
    spectrum = _spectrum(cx, whole, p, weights, lambda h, measured: h * (measured > NOISE))
    converged = (
        state.converged
        & _is_resolved(problem, p._replace(log_w=jnp.zeros_like(w)))
        & jnp.isfinite(weights.sum() + variance.sum())
    )
    undetermined = problem.real & _is_left_open(problem, weights, spread)
    fits = _fits(setting.within, p)
    steps = band.steps + state.steps
    return Estimate(weights, converged, steps, root(variance), undetermined, fits, *spectrum)


def _is_left_open(problem: Problem, weights: Array, spread: free.Spread) -> Array:
    """Where the flows' power does not halve the deviation of a weight's ratio to the bulk."""
    relative = divide(_variances(weights, spread.without_flows), weights**2)
    bulk = jnp.argmin(jnp.where(problem.real, relative, jnp.inf))
    after, before = (
        jnp.sum((matrix - matrix[:, bulk, None]) ** 2, 0)
        for matrix in (spread.without_edge, spread.without_flows)
    )
    return (after > before / 4) & (after > NEGLIGIBLE**2)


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
    cx: Complex, problem: Problem, p: Parameters, weights: Array, power: Callable
) -> list[Array]:
    """The frequencies, and the modelled and measured shares of the energy; zeros come last.

    `power` gives the modelled power from `h` and the measured one.
    """
    log_w = jnp.log(jnp.where(problem.real, weights, 1))
    values, vectors = eigh(laplacian(problem, log_w))
    h = jnp.exp(log_h(problem._replace(floor=0 * problem.floor), p.power, values))
    measured = jnp.sum((problem.root @ vectors) ** 2, 0)
    columns = values, power(h, measured), measured
    shares = [divide(a * problem.used, jnp.sum(a * problem.used)) for a in columns]
    weighted = with_weights(cx, 2, jnp.where(problem.real, weights, 1))
    shares[0] *= diagonals(weighted, 1, weights.dtype)[1].sum()  # the trace of L_up
    room = min(size(cx, 1), size(cx, 2)) - len(values)
    return [jnp.pad(jnp.roll(a, problem.used.sum()), (0, room)) for a in shares]
