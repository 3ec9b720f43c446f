"""Eigenpairs of the Laplacian, each purely gradient, curl or harmonic."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry, precise
from wscjax.operators.calculus import diagonals, lower, upper
from wscjax.operators.matrices import check_dense, columns_of, hodge_basis, rows_of
from wscjax.operators.projection import SMALL
from wscjax.solvers.conjugate_gradient import solve_definite
from wscjax.solvers.lanczos import TOLERANCE, lowest_eigenpairs
from wscjax.solvers.numerics import divide, epsilon, generic, magnitude
from wscjax.topology.record import (
    Complex,
    check_order,
    has_valid_weights,
    mask,
    metric,
    pivots,
    size,
)

ACCURACY = 0.01
"""The relative error that rounding may leave in an eigenvalue that counts as converged."""
TIED = 100
"""Eigenvalues within this many uncertainties count as one. Rounding then leaves an error of a
hundredth at most, both in the derivative of a single eigenvector and in that of their span."""
BLOCK_ENTRIES = 2**24


class Spectrum(NamedTuple):
    """Eigenpairs in ascending order. Padding comes last, is zero and belongs to no part."""

    values: Array  # (m,)
    vectors: Array  # (n_k, m) columns, orthonormal in `inner`
    gradient: Array  # (m,) true where the eigenvector is a gradient
    curl: Array  # (m,) true where it is a curl
    harmonic: Array  # (m,) true where it is harmonic
    converged: Array  # () false also if the dtype does not resolve each eigenvalue to 1%


def square_roots(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Matrices `A` of `n_k` rows whose `A A'` are the symmetrised lower and upper Laplacians."""
    below, half, above = (jnp.sqrt(metric(cx, j, dtype)) for j in (k - 1, k, k + 1))

    def gradients(index: Array) -> Array:
        return rows_of(cx, k, index, dtype) * half[:, None] / below[index][None]

    def curls(index: Array) -> Array:
        return columns_of(cx, k + 1, index, dtype) * above[index][None] / half[:, None]

    def compressed(columns: Callable[[Array], Array], count: int) -> Array:
        n = len(half)
        if count <= n:
            return columns(jnp.arange(count)) if count else jnp.zeros((n, 0), dtype)

        def absorb(r: Array, index: Array) -> tuple[Array, None]:  # n more columns at a time
            block = jnp.where(index[None] < count, columns(index), 0)
            return jnp.linalg.qr(jnp.concatenate([r, block.T]), "r"), None

        blocks = jnp.arange(count + -count % n).reshape(-1, n)
        return jax.lax.scan(absorb, columns(blocks[0]).T, blocks[1:])[0].T

    return compressed(gradients, len(below)), compressed(curls, len(above))


@jax.custom_batching.sequential_vmap
def _svd(matrix: Array) -> tuple[Array, Array]:
    """One matrix at a time: jaxlib 0.9's batched SVD waits on XLA's thread pool from inside it."""
    rotation, singular, _ = jnp.linalg.svd(matrix, full_matrices=False)
    return rotation, singular


def uncertainty(values: Array, part: Array) -> Array:
    """How far rounding may have moved the eigenvalues of one part, as `eigenpairs` finds them."""
    own = jnp.sqrt(jnp.where(part, jax.lax.stop_gradient(values), 0))
    slack = epsilon(values.dtype) * own.max()  # of each singular value
    return jnp.where(part, slack * (2 * own + slack), 0)


@precise
def eigenpairs(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Array, ...]:
    """Values, symmetrised vectors, and gradient and curl masks; no derivatives.

    The values are squared singular values. Diagonalising the Laplacian itself would lose twice as
    many digits of the lowest ones, which is all of them beside one thin triangle in float32.
    """
    basis, gradient, curl = hodge_basis(cx, k, dtype)
    values, vectors = jnp.zeros(len(basis), dtype), basis
    # Each part is diagonalised within its own subspace, so ties between parts cannot mix them.
    for matrix, part in zip(square_roots(cx, k, dtype), (gradient, curl), strict=True):
        if not matrix.size:
            continue
        unit, inside = magnitude(matrix), jnp.where(part[None], basis, 0)
        rotation, singular = _svd(inside.T @ (matrix / unit))
        place = jnp.cumsum(part) - 1  # the part's singular values are the first ones
        values = jnp.where(part, (unit * singular[place]) ** 2, values)
        vectors = jnp.where(part[None], (inside @ rotation)[:, place], vectors)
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
    return *eigenpairs(cx, k, dtype), jnp.array(True)


def symmetrised(cx: Complex, rows: Array, k: int) -> tuple[Array, Array]:
    """`W^(1/2) L W^(-1/2)` applied to each row, for the lower and the upper Laplacian."""
    half = jnp.sqrt(metric(cx, k, rows.dtype))

    def apply(x: Array) -> tuple[Array, Array]:
        return half * lower(cx, x / half, k), half * upper(cx, x / half, k)

    if len(rows) * size(cx, k + 1) <= BLOCK_ENTRIES:
        return apply(rows)
    return jax.lax.map(apply, rows, batch_size=max(1, BLOCK_ENTRIES // size(cx, k + 1)))


@_differentiable_eigenpairs.defjvp
@precise
def _(k: int, count: int | None, dtype: jnp.dtype, primals: tuple, tangents: tuple) -> tuple:
    """First-order perturbation theory, with no rotation inside a repeated eigenspace."""
    (cx,) = primals
    values, vectors, gradient, curl, _ = out = _differentiable_eigenpairs(cx, k, count, dtype)
    changes = jax.jvp(lambda cx: symmetrised(cx, vectors.T, k), primals, tangents)[1]
    shift, rotation = jnp.zeros_like(values), jnp.zeros((len(values),) * 2, dtype)
    for change, part, other in zip(changes, (gradient, curl), (curl, gradient), strict=True):
        change = (change @ vectors).T
        own = jnp.where(part, values, 0)
        gaps = own[None] - own[:, None]
        resolution = TIED * uncertainty(values, part) + (0 if count is None else TOLERANCE * own)
        tied = jnp.outer(part, part) & (abs(gaps) < jnp.maximum(resolution, resolution[:, None]))
        change = jnp.where(jnp.outer(part, part), (change + change.T) / 2, change)
        shift += jnp.where(part, jnp.diag(change), 0)
        rotation += change * divide(1, jnp.where(tied | other[None], 0, gaps))
    turn = vectors @ rotation
    if count is not None:  # the turn towards the eigenvectors that were not computed

        def outside(rows: Array) -> Array:
            return rows - rows @ vectors @ vectors.T

        def shifted(rows: Array) -> Array:
            rest = outside(rows)
            return (
                outside(jnp.add(*symmetrised(cx, rest, k)) - values[:, None] * rest) + rows - rest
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
    if not few:  # the host works in float64
        error = uncertainty(values, gradient) + uncertainty(values, curl)
        converged &= jnp.all((error <= ACCURACY * values)[:count])
    values = jnp.where(has_valid_weights(cx, k), values, jnp.nan)  # filters read no flag
    fields = [field[..., :count] for field in (values, vectors, gradient, curl, harmonic)]
    return Spectrum._make([*fields, converged & jnp.isfinite(vectors.sum() + values.max())])


@entry()
@jit_quickly("k", "count")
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
