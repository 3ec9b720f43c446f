"""Eigenpairs of the Laplacian, each purely gradient, curl or harmonic."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.operators.calculus import diagonals, lower, upper
from wscjax.operators.matrices import check_dense, dense_laplacians, hodge_basis
from wscjax.operators.projection import SMALL
from wscjax.solvers.conjugate_gradient import solve_definite
from wscjax.solvers.lanczos import lowest_eigenpairs
from wscjax.solvers.numerics import divide, epsilon, generic, magnitude, precise
from wscjax.topology.record import Complex, check_order, mask, metric, pivots, size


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


@partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def _differentiable_eigenpairs(cx: Complex, k: int, count: int | None, dtype: jnp.dtype) -> tuple:
    """`eigenpairs` and a convergence flag: all of them, or the lowest `count` from the host."""
    if count is not None:
        return lowest_eigenpairs(cx, k, count, dtype)
    return *eigenpairs(cx, k, *dense_laplacians(cx, k, dtype)), jnp.array(True)


def _symmetrised(cx: Complex, rows: Array, k: int) -> tuple[Array, Array]:
    half = jnp.sqrt(metric(cx, k, rows.dtype))
    return half * lower(cx, rows / half, k), half * upper(cx, rows / half, k)


@_differentiable_eigenpairs.defjvp
@precise
def _(k: int, count: int | None, dtype: jnp.dtype, primals: tuple, tangents: tuple) -> tuple:
    """First-order perturbation theory, with no rotation inside a repeated eigenspace."""
    (cx,) = primals
    values, vectors, gradient, curl, _ = out = _differentiable_eigenpairs(cx, k, count, dtype)
    changes = jax.jvp(lambda cx: _symmetrised(cx, vectors.T, k), primals, tangents)[1]
    shift, rotation = jnp.zeros_like(values), jnp.zeros((len(values),) * 2, dtype)
    for change, part, other in zip(changes, (gradient, curl), (curl, gradient), strict=True):
        change = (change @ vectors).T
        own = jnp.where(part, values, 0)
        gaps = own[None] - own[:, None]
        tied = jnp.outer(part, part) & (abs(gaps) < 1000 * epsilon(dtype) * own.max())
        shift += jnp.where(part, jnp.diag(change), 0)
        rotation += change * divide(1, jnp.where(tied | other[None], 0, gaps))
    turn = vectors @ rotation
    if count is not None:  # the turn towards the eigenvectors that were not computed

        def outside(rows: Array) -> Array:
            return rows - rows @ vectors @ vectors.T

        def shifted(rows: Array) -> Array:
            rest = outside(rows)
            return (
                outside(jnp.add(*_symmetrised(cx, rest, k)) - values[:, None] * rest) + rows - rest
            )

        diagonal = jnp.add(*diagonals(cx, k, dtype))
        turn -= outside(solve_definite(shifted, outside(jnp.add(*changes)), diagonal)[0]).T
    return out, (shift, turn, *(np.zeros(a.shape, jax.dtypes.float0) for a in out[2:]))


def spectrum_in(cx: Complex, k: int, dtype: jnp.dtype, count: int | None = None) -> Spectrum:
    """`spectrum` in the given dtype."""
    n = size(cx, k)
    if count is not None and not 1 <= count <= n:
        raise ValueError(f"count is {count}; choose from 1 to {n}")
    few = count is not None and n > 2 * SMALL and 10 * count <= n
    check_dense(n, count if count and few else n, "this spectrum", "ask for a small `count`")
    pivots(cx, k + 1)  # refuses a complex whose ranks are unknown
    values, vectors, gradient, curl, converged = _differentiable_eigenpairs(
        cx, k, count if few else None, dtype
    )
    vectors = vectors / jnp.sqrt(metric(cx, k, dtype))[:, None]
    harmonic = mask(cx, k)[: len(values)] & ~gradient & ~curl
    fields = [field[..., :count] for field in (values, vectors, gradient, curl, harmonic)]
    return Spectrum._make([*fields, converged & jnp.isfinite(vectors.sum())])


@partial(jax.jit, static_argnames=("k", "count"))
def spectrum(cx: Complex, k: int = 1, count: int | None = None) -> Spectrum:
    """Eigenpairs of `L_k`: all of them, or the lowest `count`, which also works at large sizes.

    `count` is static, so pass a Python integer. Harmonic eigenvalues are exactly zero, and their
    number comes from topology, not from a tolerance. Single eigenvectors in a repeated eigenspace
    of one part have no derivative; use `spectral_filter` or `harmonic_basis` there.

    >>> found = wsc.spectrum(wsc.from_simplices([(0, 1, 2)], {(0, 1, 2): 2.0}))
    >>> found.values.round(6).tolist(), found.curl.tolist()
    ([3.0, 3.0, 6.0], [False, False, True])
    """
    check_order(cx, k)
    return spectrum_in(cx, k, cx.weights[k].dtype, count)
