"""The ways to `exp(-time L) x`. Each gives whether it converged, and the result."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import eye_array, vstack

from wscjax.core.compiling import jit_quickly
from wscjax.filters import chebyshev
from wscjax.filters.regularizing import smooth
from wscjax.filters.spectral import filter_exactly
from wscjax.operators.batches import try_first
from wscjax.operators.calculus import lower, spectral_bounds, upper
from wscjax.operators.projection import is_dense
from wscjax.solvers import host, sparse
from wscjax.solvers.callbacks import host_or_device
from wscjax.solvers.derivatives import with_derivatives
from wscjax.solvers.iteration import in_all_lanes
from wscjax.solvers.numerics import divide, epsilon
from wscjax.topology.boundaries import coboundary
from wscjax.topology.checks import scalar
from wscjax.topology.record import ArrayLike, Complex, has_valid_weights, size

PRODUCTS = 400
"""So many products with the Laplacian cost about as much as its spectrum, or a sparse factor."""


@jit_quickly("k")
def diffuse(cx: Complex, x: Array, time: ArrayLike, k: int) -> tuple[Array, Array]:
    """By a polynomial if a short one will do, and else by the spectrum or by solves."""
    given = cx, x, scalar("time", time, x.dtype)
    if is_dense(cx, k):
        converged, out = try_first(_by_polynomial, _by_spectrum, *given, k=k)
    else:
        fixed = jax.lax.stop_gradient(given)
        short, is_accurate = _by_polynomial(*fixed, k)
        solvers = (partial(solver, k=k) for solver in (_by_one_factor, _by_solves))
        solved = partial(host_or_device, *solvers, *fixed)
        found = jax.lax.cond(in_all_lanes(is_accurate), lambda: short, solved)
        converged, out = with_derivatives(found, lambda _, *given: _by_solves(*given, k), *given)
    return converged & has_valid_weights(cx, k), out


def _by_spectrum(cx: Complex, x: Array, time: Array, k: int) -> tuple[Array, Array]:
    return filter_exactly(cx, x, k, *[lambda v: jnp.exp(-time * v)] * 3)


def _by_polynomial(cx: Complex, x: Array, time: Array, k: int) -> tuple[tuple, Array]:
    """Also gives whether that was short enough, and accurate."""
    eps, reach = epsilon(x.dtype), jnp.maximum(*spectral_bounds(cx, k, x.dtype))
    nodes = chebyshev.nodes(PRODUCTS).astype(x.dtype)
    series = chebyshev.coefficients(jnp.exp(-time * reach * nodes))
    terms = jnp.sqrt(time * reach * -float(np.log(eps))) + 8  # the rest are below rounding
    signals = x.size // size(cx, k) if is_dense(cx, k) else 1  # one spectrum would serve them all
    is_short = signals * terms <= PRODUCTS

    def apply(v: Array) -> Array:
        return (lower(cx, v, k) + upper(cx, v, k)) * divide(1, reach)

    out = chebyshev.clenshaw(apply, series, x, jnp.where(is_short, terms, 0).astype(int))
    # Rounding is relative to `x`, of which little may be left.
    is_resolved = eps * terms * abs(x).max(-1) <= eps**0.55 * abs(out).max(-1)
    return (jnp.array(True), out), is_short & is_resolved.all()


def _rational(dtype: jnp.dtype) -> tuple[float, np.ndarray]:
    """A series in `(I + time L / pole)^-1`, accurate whatever the time and the spectrum."""
    degree = 32 if dtype == np.float64 else 16
    pole = 0.7 * degree
    return pole, chebyshev.coefficients(np.exp(pole - pole / chebyshev.nodes(degree + 1)))


@partial(jax.jit, static_argnames="k")
def _by_solves(cx: Complex, x: Array, time: Array, k: int) -> tuple[Array, Array]:
    pole, series = _rational(x.dtype)

    def solve(v: Array) -> Array:
        found = smooth(cx, v, time / pole, time / pole, k)
        return jnp.where(found.converged, found.flow, jnp.nan)

    out = chebyshev.clenshaw(solve, series.astype(x.dtype), x)
    return jnp.isfinite(out).all(), out


def _by_one_factor(cx: Complex, x: Array, time: Array, k: int) -> tuple[Array, Array]:
    """The same on the host. The time goes into the weights, so that a `vmap` factors for each."""
    pole, series = _rational(x.dtype)
    scales = {k - 1: pole / time, k + 1: time / pole}
    weights = tuple(w * scales.get(j, 1) for j, w in enumerate(cx.weights))

    def prepare(cx: Complex) -> sparse.Flagged:
        below, w, above = (sparse.weights(cx, j) for j in (k - 1, k, k + 1))
        # W (I + L) = W + (B W)' G (B W) + B W B'
        rows = vstack([eye_array(len(w)), coboundary(cx, k).T * w, coboundary(cx, k + 1)], "csr")
        system = sparse.LeastSquares(rows, np.r_[w, 1 / below, above], np.arange(len(w)))

        def solve(v: np.ndarray) -> np.ndarray:
            u, converged = system.solve(w * v)
            return u if converged else u * np.nan

        return lambda x: (chebyshev.clenshaw(solve, series, x.astype(float)), True)

    out, _ = host.solve_each(prepare, replace(cx, weights=weights), x, k)
    return jnp.isfinite(out).all(), out  # a solve that fails leaves NaN
