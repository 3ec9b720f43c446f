"""Eigenpairs of the Laplacian, each purely gradient, curl or harmonic."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.operators.matrices import check_dense, dense_laplacians, hodge_basis
from wscjax.solvers.numerics import divide, epsilon, generic, magnitude, precise
from wscjax.topology.record import Complex, check_order, mask, metric, size


class Spectrum(NamedTuple):
    """Eigenpairs in ascending order. Padding comes last, is zero and belongs to no part."""

    values: Array  # (m,)
    vectors: Array  # (n_k, m) columns, orthonormal in `inner`
    gradient: Array  # (m,) true where the eigenvector is a gradient
    curl: Array  # (m,) true where it is a curl
    harmonic: Array  # (m,) true where it is harmonic
    converged: Array  # ()


@precise
def eigenpairs(cx: Complex, k: int, below: Array, above: Array) -> tuple[Array, ...]:
    """Values, vectors, and gradient and curl masks for `dense_laplacians`; no derivatives."""
    basis, gradient, curl = hodge_basis(cx, k, below.dtype)
    values, vectors = jnp.zeros_like(below[0]), basis
    # Each part is diagonalised within its own subspace, so ties between parts cannot mix them.
    for matrix, part in ((below, gradient), (above, curl)):
        unit = magnitude(matrix)
        block = jnp.where(jnp.outer(part, part), basis.T @ (matrix / unit) @ basis, 0)
        found, rotation = jnp.linalg.eigh(block - jnp.diag(~part).astype(block.dtype))
        place = jnp.cumsum(part) - part.sum() - 1  # the part's eigenvalues are the last ones
        values = jnp.where(part, jnp.maximum(found[place], 0) * unit, values)
        vectors = jnp.where(part[None], basis @ rotation[:, place], vectors)
    vectors = jnp.where(jnp.outer(mask(cx, k), mask(cx, k)), vectors, 0)
    order = jnp.lexsort((gradient | curl, values, ~mask(cx, k)))
    vectors = vectors[:, order]
    signs = jnp.sign(generic(0, len(values), values.dtype) @ vectors)
    return (
        values[order],
        vectors * jnp.where(signs == 0, 1, signs)[None],
        gradient[order],
        curl[order],
    )


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _differentiable_eigenpairs(cx: Complex, k: int, below: Array, above: Array) -> tuple:
    return eigenpairs(cx, k, below, above)


@_differentiable_eigenpairs.defjvp
@precise
def _(k: int, primals: tuple, tangents: tuple) -> tuple:
    """First-order perturbation theory, with no rotation inside a repeated eigenspace."""
    values, vectors, gradient, curl = out = _differentiable_eigenpairs(primals[0], k, *primals[1:])
    shift, rotation = jnp.zeros_like(values), jnp.zeros_like(vectors)
    for change, part, other in ((tangents[1], gradient, curl), (tangents[2], curl, gradient)):
        change = vectors.T @ change @ vectors
        own = jnp.where(part, values, 0)
        gaps = own[None] - own[:, None]
        tied = jnp.outer(part, part) & (abs(gaps) < 100 * epsilon(own.dtype) * own.max())
        shift += jnp.where(part, jnp.diag(change), 0)
        rotation += change * divide(1, jnp.where(tied | other[None], 0, gaps))
    constant = np.zeros(gradient.shape, jax.dtypes.float0)
    return out, (shift, vectors @ rotation, constant, constant)


def dense_spectrum(cx: Complex, k: int, dtype: jnp.dtype) -> Spectrum:
    """The whole spectrum in the given dtype."""
    check_dense(size(cx, k), size(cx, k), "the whole spectrum", "pass `count` for the lowest few")
    laplacians = dense_laplacians(cx, k, dtype)
    values, vectors, gradient, curl = _differentiable_eigenpairs(cx, k, *laplacians)
    vectors = vectors / jnp.sqrt(metric(cx, k, dtype))[:, None]
    harmonic = mask(cx, k) & ~gradient & ~curl
    return Spectrum(values, vectors, gradient, curl, harmonic, jnp.isfinite(vectors.sum()))


@partial(jax.jit, static_argnames=("k", "count"))
def spectrum(cx: Complex, k: int = 1, count: int | None = None) -> Spectrum:
    """Eigenpairs of `L_k`: all of them, or the lowest `count`, which also works at large sizes.

    Harmonic eigenvalues are exactly zero, and their number comes from topology, not from a
    tolerance. Single eigenvectors in a repeated eigenspace of one part have no derivative; use
    `spectral_filter` or `harmonic_basis` there.

    >>> found = wsc.spectrum(wsc.from_simplices([(0, 1, 2)], {(0, 1, 2): 2.0}))
    >>> found.values.round(6).tolist(), found.curl.tolist()
    ([3.0, 3.0, 6.0], [False, False, True])
    """
    check_order(cx, k)
    if count is not None and not 1 <= count <= size(cx, k):
        raise ValueError(f"count is {count}; choose from 1 to {size(cx, k)}")
    *fields, converged = dense_spectrum(cx, k, cx.weights[k].dtype)
    return Spectrum._make([*(field[..., :count] for field in fields), converged])
