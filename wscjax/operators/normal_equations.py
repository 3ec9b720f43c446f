"""The dense operators by Cholesky factors, which a batch of weights tries before QR.

They take a tenth of the time, but square the condition number. So each gives its result and whether
that is accurate, as `try_first` expects. None has derivatives. `B` is dense here: one product
then serves all lanes, while a gather would transpose the whole batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from wscjax.operators.calculus import betti_number, up
from wscjax.operators.matrices import add_upper_gram, columns_of, rows_of
from wscjax.solvers.iteration import in_all_lanes
from wscjax.solvers.numerics import epsilon, generic, leading_block, magnitude
from wscjax.topology.record import Complex, mask, metric, pivots, size

UNREFINED = 1e-12
"""Where rounding times the spread of the weights is below this, one solve is enough."""


class _Gradients(NamedTuple):
    """The least-squares problem of the gradient part, on the independent rows of `B_k`."""

    w: Array  # (n,)
    b: Array  # (m, n) those rows, then zero ones
    factor: Array  # (m, m) of B W B'
    rounding: Array  # () the precision times the spread of `w`: about the error of one solve

    @classmethod
    def of(cls, cx: Complex, k: int, dtype: jnp.dtype) -> "_Gradients":
        (rows, _, rank), w, is_real = pivots(cx, k), metric(cx, k, dtype), mask(cx, k)
        b = (rows_of(cx, k, rows, dtype) * (jnp.arange(len(rows)) < rank)).T
        gram = jnp.zeros((size(cx, k - 1),) * 2, dtype)
        gram = add_upper_gram(gram, cx, k - 1, w)[rows[:, None], rows] if k else gram
        lightest = jnp.maximum(w.min(where=is_real, initial=jnp.inf), 0)
        spread = w.max(where=is_real, initial=0) / lightest
        return cls(w, b, _cholesky(gram, rank), epsilon(dtype) * spread)

    def part(self, x: Array) -> Array:
        """`B' inv(B W B') B W x`."""
        return solve_rows(self.factor, (self.w * x) @ self.b.T) @ self.b

    def harmonic(self, closed: Array, holes: Array) -> tuple[Array, Array]:
        """The potentials of closed rows, and the factor of their harmonic parts' Gram matrix."""
        loads = (self.w * closed) @ self.b.T
        potentials = solve_rows(self.factor, loads)
        gram = (self.w * closed) @ closed.T - potentials @ loads.T
        return potentials, _cholesky(gram, holes)

    def needs_one_pass(self) -> Array:
        return in_all_lanes(self.rounding <= UNREFINED)

    def can_be_refined(self) -> Array:
        """A second pass squares the error."""
        return self.rounding**2 <= epsilon(self.w.dtype)


def solve(cx: Complex, b: Array, k: int) -> tuple[tuple[Array, Array], Array]:
    """Some `u` with `B_k W_k B_k' u = b`."""
    system, (rows, _, rank) = _Gradients.of(cx, k, b.dtype), pivots(cx, k)
    pick = (rows[:, None] == jnp.arange(b.shape[-1])) & (jnp.arange(len(rows)) < rank)[:, None]
    b = b @ pick.T.astype(b.dtype)

    def refine(u: Array) -> tuple[Array, Array]:
        change = solve_rows(system.factor, b - (system.w * (u @ system.b)) @ system.b.T)
        return u + change, _is_small(change, u)

    first = solve_rows(system.factor, b)
    u, is_accurate = jax.lax.cond(system.needs_one_pass(), lambda u: (u, True), refine, first)
    return (u @ pick.astype(u.dtype), jnp.array(True)), is_accurate & system.can_be_refined()


def split(cx: Complex, x: Array, k: int) -> tuple[tuple[Array, Array, Array], Array]:
    """The gradient part, and the curl: what the nearest signal with no circulation leaves."""
    gradients = _Gradients.of(cx, k, x.dtype)
    loops, are_closed = _loops(cx, k, cx.holes[k], x.dtype)
    rough = gradients.part(x)
    change = gradients.part(x - rough)

    def curl(width: int) -> Array:
        closed, rest = loops[:width], x - rough - change
        potentials, factor = gradients.harmonic(closed, betti_number(cx, k))
        for _ in range(2):  # block elimination, and then the same for what rounding left
            loads, around = ((gradients.w * rest) @ rows.T for rows in (gradients.b, closed))
            amounts = solve_rows(factor, around - loads @ potentials.T)
            potential = solve_rows(gradients.factor, loads) - amounts @ potentials
            rest -= amounts @ closed + potential @ gradients.b
        return rest

    parts = rough + change, _narrowed(curl, cx, k, len(loops)) if size(cx, k + 1) else 0 * x
    return (*parts, jnp.array(True)), are_closed & _is_small(change, x) & gradients.can_be_refined()


def harmonic_rows(cx: Complex, k: int, width: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """`W^(1/2)` times the signals of `harmonic_basis`, and zero rows up to `width`."""
    gradients, (loops, are_closed) = _Gradients.of(cx, k, dtype), _loops(cx, k, width, dtype)

    def orthonormal(closed: Array) -> Array:
        potentials, factor = gradients.harmonic(closed, betti_number(cx, k))
        rows = closed - potentials @ gradients.b
        return solve_triangular(factor, jnp.eye(len(rows), dtype=dtype), lower=True) @ rows

    def basis(used: int) -> tuple[Array, Array]:
        rows = orthonormal(loops[:used])
        rows = jax.lax.cond(gradients.needs_one_pass(), lambda rows: rows, orthonormal, rows)
        chosen = fixed_choice(cx, k, rows * jnp.sqrt(gradients.w))
        return jnp.pad(chosen, ((0, width - used), (0, 0))), rows.sum(0)

    rows, probe = _narrowed(basis, cx, k, width)
    is_harmonic = abs(gradients.part(probe)).max() <= epsilon(dtype) ** 0.7 * magnitude(probe)
    return rows, are_closed & is_harmonic & gradients.can_be_refined()


def fixed_choice(cx: Complex, k: int, rows: Array) -> Array:
    """For any orthonormal harmonic rows, those that Gram-Schmidt makes of fixed generic signals."""
    start = generic(range(len(rows)), size(cx, k), rows.dtype)
    q, r = jnp.linalg.qr(leading_block(rows @ start.T, betti_number(cx, k)))
    return (q * jnp.sign(jnp.diag(r))).T @ rows


def _loops(cx: Complex, k: int, width: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """For each hole, a row of whole numbers with no circulation; torsion can rule that out.

    It is 1 at the hole's own simplex, which is no pivot, and what the pivots then require.
    """
    (_, tree, rank), (rows, columns, above) = pivots(cx, k), pivots(cx, k + 1)
    used = jnp.arange(len(rows)) < above
    is_hole = mask(cx, k).at[tree].min(jnp.arange(len(tree)) >= rank).at[rows].min(~used)
    loops = (is_hole & (is_hole.cumsum() == jnp.arange(1, width + 1)[:, None])).astype("float32")
    if len(rows):
        equations = leading_block(columns_of(cx, k + 1, columns, loops.dtype)[rows].T, above)
        # Eliminating on both sides at once spares the permutation, which is a slow loop.
        sides = jnp.c_[equations, (used * up(cx, loops, k)[:, columns]).T]
        triangle, right = jnp.split(jax.lax.linalg.lu(sides)[0], [len(rows)], 1)
        loops = loops.at[:, rows].subtract(solve_triangular(triangle, right).T.round())
    return loops.astype(dtype), ~up(cx, loops, k).any()


def _narrowed(function: Callable[[int], Any], cx: Complex, k: int, width: int) -> Any:
    """`function` of the fewest rows that hold all holes. Their static bound is 32 at the least."""
    if not 16 <= width <= 32:
        return function(width)
    fewer = partial(_narrowed, function, cx, k, width // 2)
    fits = in_all_lanes(betti_number(cx, k) <= width // 2)
    return jax.lax.cond(fits, fewer, partial(function, width))


def _cholesky(gram: Array, rank: Array) -> Array:
    # LAPACK reads by columns, so the transpose needs no copy.
    return jax.lax.linalg.cholesky(leading_block(gram, rank).T, symmetrize_input=False)


def solve_rows(factor: Array, b: Array) -> Array:
    """`inv(factor factor') b`, along the last axis."""
    if not b.size:
        return b
    return cho_solve((factor, True), b.reshape(-1, len(factor)).T).T.reshape(b.shape)


def _is_small(change: Array, x: Array) -> Array:
    """Whether a second pass changed so little that it leaves only rounding."""
    return jnp.all(abs(change) <= epsilon(x.dtype) ** 0.5 * magnitude(x, -1))
