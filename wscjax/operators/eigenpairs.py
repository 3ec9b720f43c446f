"""All eigenpairs of a small complex, without derivatives.

Each part is diagonalised within its own subspace, so ties between parts cannot mix them. The
vectors are those of `W^(1/2) L W^(-1/2)`, and are rows until the end.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.entry import precise
from wscjax.operators.calculus import betti_number
from wscjax.operators.matrices import columns_of, dense_laplacians, hodge_basis, rows_of
from wscjax.operators.normal_equations import fixed_choice, harmonic_rows
from wscjax.solvers.iteration import in_all_lanes
from wscjax.solvers.numerics import divide, epsilon, generic, magnitude
from wscjax.topology.record import Complex, mask, metric, pivots, size

Pairs = tuple[Array, Array]
"""The descending values of one part, and their vectors. Those past its rank mean nothing."""


@precise
def by_singular_values(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Array, ...]:
    """Ascending values, their vectors in columns, and the masks of gradients and of curls.

    The values are squared singular values. Diagonalising the Laplacian itself would lose twice as
    many digits of the lowest ones, which is all of them beside one thin triangle in float32.
    """
    basis, gradient, curl = hodge_basis(cx, k, dtype)

    def pairs(matrix: Array, part: Array) -> Pairs:
        if not matrix.size:
            return jnp.zeros(0, dtype), matrix.T
        unit, inside = magnitude(matrix), jnp.where(part[None], basis, 0)
        rotation, singular = _svd(inside.T @ (matrix / unit))
        return (unit * singular) ** 2, (inside @ rotation).T

    place = jnp.sum(gradient | curl) + jnp.arange(cx.holes[k])
    harmonic = fixed_choice(cx, k, basis.T[place])
    below, above = _square_roots(cx, k, dtype)
    return _in_order(cx, k, harmonic, pairs(below, gradient), pairs(above, curl))


def by_gram_matrices(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[tuple, Array]:
    """The same from the smaller of `A' A` and `A A'` of each part, and whether it is accurate."""
    goal = epsilon(dtype) ** 0.7

    def pairs(a: Array, laplacian: Array, order: int, width: int) -> tuple[Pairs, Array]:
        if not width:
            return (jnp.zeros(0, dtype), a.T), jnp.array(True)
        is_wide = width > len(a)
        values, vectors = jnp.linalg.eigh(laplacian if is_wide else a.T @ a, symmetrize_input=False)
        values, rows = values[::-1], vectors.T[::-1]
        used = jnp.arange(len(values)) < pivots(cx, order).rank
        lowest = jnp.maximum(values.min(where=used, initial=jnp.inf), 0)
        error = epsilon(dtype) * values[0] / lowest / 10  # the bound is seldom nearer than that
        if is_wide:
            return (values, rows), error <= goal
        rows = rows @ a.T
        values = jnp.sum(rows**2, 1)
        rows *= jnp.where(used, jax.lax.rsqrt(values), 0)[:, None]
        skips = in_all_lanes(error <= goal)
        rows, left = jax.lax.cond(skips, lambda *_: (rows, error), _refine, values, rows)
        return (values, rows), (left <= goal) & (error < 1e-3)

    harmonic, is_accurate = harmonic_rows(cx, k, cx.holes[k], dtype)
    matrices = _square_roots(cx, k, dtype), dense_laplacians(cx, k, dtype)
    below, above = map(pairs, *matrices, (k, k + 1), (size(cx, k - 1), size(cx, k + 1)))
    return _in_order(cx, k, harmonic, below[0], above[0]), is_accurate & below[1] & above[1]


def _in_order(cx: Complex, k: int, harmonic: Array, *parts: Pairs) -> tuple[Array, ...]:
    """With the signs fixed, and without the pairs past each part's rank."""
    probe = generic(0, size(cx, k), harmonic.dtype)
    blocks = harmonic, *(jnp.where((rows @ probe < 0)[:, None], -rows, rows) for _, rows in parts)
    values = jnp.pad(jnp.concatenate([values for values, _ in parts]), (len(harmonic), 0))

    counts = betti_number(cx, k), pivots(cx, k).rank, pivots(cx, k + 1).rank
    used = jnp.concatenate([jnp.arange(len(a)) < n for a, n in zip(blocks, counts, strict=True)])
    order = jnp.lexsort((values, ~used))[: size(cx, k)]
    part = jnp.where(used, np.arange(3).repeat([len(block) for block in blocks]), -1)[order]
    vectors = jnp.where(jnp.outer(mask(cx, k), part >= 0), jnp.concatenate(blocks)[order].T, 0)
    return jnp.where(part > 0, values[order], 0), vectors, part == 1, part == 2


def _refine(values: Array, rows: Array) -> tuple[Array, Array]:
    """Turn each pair of the rows `A u / |A u|` until it is orthogonal; and the error that is left.

    To first order `v_j` gains `<v_i, v_j> l_i / (l_j - l_i) v_i`. Close pairs only move apart.
    """
    overlaps = jnp.where(jnp.eye(len(rows), dtype=bool), 0, rows @ rows.T)
    gaps, roots = values[:, None] - values, jnp.sqrt(values)
    is_close = abs(overlaps) * jnp.outer(roots, roots) >= epsilon(rows.dtype) ** 0.2 * abs(gaps)
    turn = overlaps * jnp.where(is_close, -0.5, divide(values, gaps))
    left = abs(overlaps * jnp.where(is_close, 1, turn)).max()
    return rows + (turn + turn @ turn / 2) @ rows, left  # the square keeps them orthogonal


def _square_roots(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Array, Array]:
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
