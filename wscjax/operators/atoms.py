"""The curls and the harmonic flows, which Algorithm 1 and `denoise` both build flows from."""

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.operators.calculus import betti_number, down, up
from wscjax.operators.decomposition import decompose, padded_harmonic_basis
from wscjax.operators.matrices import hodge_basis
from wscjax.operators.projection import SMALL
from wscjax.solvers.numerics import qr
from wscjax.topology.record import Complex, is_reduced, metric, pivots, size


def curl_of(cx: Complex, s: Array) -> Array:
    """`G1 B2 s`."""
    return down(cx, s, 2) / metric(cx, 1, s.dtype)


def curl_transpose(cx: Complex, r: Array) -> Array:
    """`B2' G1 r`."""
    return up(cx, r / metric(cx, 1, r.dtype), 1)


def is_small(cx: Complex) -> bool:
    """Whether dense products with all atoms beat sparse ones."""
    return size(cx, 1) <= SMALL and size(cx, 0) + size(cx, 2) <= 4 * SMALL


def harmonic_span(cx: Complex, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Harmonic columns that are orthonormal in the plain inner product, then zero ones.

    The second result says whether the solves converged.
    """
    basis, converged = _harmonic_flows(cx, dtype)
    stand_ins = jnp.diag(jnp.all(basis == 0, 0)).astype(dtype)  # keep the triangular factor regular
    return qr(jnp.concatenate([basis, stand_ins]))[0][: len(basis)], converged


def _harmonic_flows(cx: Complex, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Any basis of them, then zero columns."""
    if not (is_small(cx) and is_reduced(cx, 2)):
        return padded_harmonic_basis(cx, 1, cx.holes[1], dtype)
    # The dense decomposition has one already. Projecting it anew gives it derivatives.
    fixed, hole = jax.lax.stop_gradient(cx), jnp.arange(cx.holes[1])
    columns = hodge_basis(fixed, 1, dtype)[0].T[pivots(cx, 1).rank + pivots(cx, 2).rank + hole]
    flows = jnp.where(hole[:, None] < betti_number(cx, 1), columns, 0)
    parts = decompose(cx, flows * jax.lax.rsqrt(metric(fixed, 1, dtype)), solver="dense")
    return parts.harmonic.T, parts.converged
