"""The Hodge decomposition, its potentials, and the harmonic basis."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from wscjax.operators.calculus import betti_number, down, up
from wscjax.operators.matrices import check_dense, hodge_basis, rows_of
from wscjax.solvers import host
from wscjax.solvers.conjugate_gradient import MAX_ITERATIONS, conjugate_gradient
from wscjax.solvers.numerics import generic, precise, qr
from wscjax.topology.checks import check_number, only_if
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    check_order,
    is_concrete,
    is_reduced,
    mask,
    metric,
    pivots,
    signal,
    size,
)

Solver = Literal["auto", "dense", "sparse", "iterative"]

SMALL = 512
"""Up to this many simplices, "auto" picks dense linear algebra."""


class Decomposition(NamedTuple):
    """Three parts that add up to the signal and are orthogonal in `inner`."""

    gradient: Array  # (..., n_k) in the image of the coboundary; irrotational
    curl: Array  # (..., n_k) in the image of the adjoint coboundary; solenoidal
    harmonic: Array  # (..., n_k) in the kernel of the Laplacian
    converged: Array  # () the solves converged, and the parts are finite


class Potentials(NamedTuple):
    """`x = B_k' lower + G_k B_(k+1) W_(k+1) upper + harmonic`."""

    lower: Array  # (..., n_(k-1)) the paper's x0
    upper: Array  # (..., n_(k+1)) the paper's x2
    harmonic: Array  # (..., n_k)
    converged: Array  # ()


@dataclasses.dataclass(frozen=True)
class _Method:
    """How to solve; the arguments are those of `decompose`."""

    solver: Solver
    tolerance: float | None
    max_iterations: int | None
    in_range: bool = False  # the curl is to be the right-hand side of a singular system

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance)
        check_number("max_iterations", self.max_iterations, positive=True)
        if self.solver not in ("auto", "dense", "sparse", "iterative"):
            raise ValueError(
                f"solver is {self.solver!r}; choose 'auto', 'dense', 'sparse' or 'iterative'"
            )
        if self.stopping and self.solver in ("dense", "sparse"):
            raise ValueError(
                f"the {self.solver} solver takes no tolerance or max_iterations; "
                "drop them, or pass solver='iterative'"
            )

    @property
    def stopping(self) -> bool:
        return self.tolerance is not None or self.max_iterations is not None

    def cg(self, *args: Any, **kwargs: Any) -> tuple[Array, Array]:
        limit = MAX_ITERATIONS if self.max_iterations is None else self.max_iterations
        return conjugate_gradient(*args, **kwargs, tolerance=self.tolerance, max_iterations=limit)

    def run(
        self, dense: Callable, sparse: Callable, iterative: Callable, cx: Complex, x: Array, k: int
    ) -> Any:
        """Call the one that the solver names on `(cx, x, k)`."""
        n = size(cx, k)
        if self.solver == "iterative" or self.stopping:
            return iterative(cx, x, k, self)
        if self.solver == "sparse":
            return sparse(cx, x, k)
        if self.solver == "dense" or (n <= SMALL and is_reduced(cx, k + 1)):
            check_dense(n, n, "the dense solver", "pass solver='auto'")
            return dense(cx, x, k)
        return jax.lax.platform_dependent(
            cx, x, cpu=partial(sparse, k=k), default=partial(iterative, k=k, method=self)
        )


@precise
def _split_dense(cx: Complex, x: Array, k: int) -> tuple[Array, Array, Array]:
    basis, *parts = hodge_basis(cx, k, x.dtype)
    half = jnp.sqrt(metric(cx, k, x.dtype))
    amounts = (half * x) @ basis
    gradient, curl = (jnp.where(part, amounts, 0) @ basis.T / half for part in parts)
    return gradient, curl, jnp.array(True)


def _split_iterative(cx: Complex, x: Array, k: int, method: _Method) -> tuple[Array, Array, Array]:
    w = metric(cx, k, x.dtype)
    x = jnp.where(mask(cx, k), x, 0)
    reference = jnp.sqrt(w) * x
    below, first = _solve_iterative(cx, down(cx, w * x, k), k, method, reference)
    above, second = method.cg(
        lambda v: up(cx, down(cx, v, k + 1) / w, k),
        up(cx, x, k),
        up(cx, 1 / w, k, sign=1),
        reference=reference,
    )
    return up(cx, below, k - 1), down(cx, above, k + 1) / w, first & second


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _split(cx: Complex, x: Array, k: int, method: _Method) -> tuple[Array, Array, Array]:
    sparse = partial(host.split, in_range=method.in_range)
    return method.run(_split_dense, sparse, _split_iterative, cx, x, k)


@_split.defjvp
def _split_jvp(k: int, method: _Method, primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(partial(_split_as_solve, k=k, method=method), primals, tangents)


def _split_as_solve(cx: Complex, x: Array, k: int, method: _Method) -> tuple[Array, Array, Array]:
    """`_split` in a form that JAX can differentiate to any order, whatever the solver.

    The gradient part solves `W g = W x` within a subspace that does not move with the weights, and
    `u = W curl` solves `u / W = x` within another. A solve within a fixed subspace has the same
    derivative rule as a plain one. Only the ratio to the current weights, which is 1, enters.
    """
    fixed = jax.lax.stop_gradient(cx)
    w = metric(fixed, k, x.dtype)
    ratio = metric(cx, k, x.dtype) / w

    def solve(_: Callable, b: Array) -> tuple[Array, Array]:
        gradient, curl, converged = _split.fun(fixed, b, k, method)
        return jnp.stack([gradient[0], curl[1]]), converged

    def transpose_solve(matvec: Callable, b: Array) -> tuple[Array, Array]:
        parts, converged = solve(matvec, b / w)
        return w * parts, converged

    (gradient, u), converged = jax.lax.custom_linear_solve(
        lambda v: jnp.stack([v[0] * ratio, v[1] / ratio]),
        jnp.stack([x * ratio, x]),
        solve,
        transpose_solve,
        has_aux=True,
    )
    return gradient, u / ratio, converged


@partial(jax.jit, static_argnames=("k", "solver", "tolerance", "max_iterations"))
def decompose(
    cx: Complex,
    x: ArrayLike,
    k: int = 1,
    *,
    solver: Solver = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Decomposition:
    """The weighted Hodge decomposition of signals of order `k`. It depends on `w_k` alone.

    Args:
        cx: The complex.
        x: Signals of shape `(..., n_k)`.
        k: Their order.
        solver: "dense" is QR on the device, "sparse" a factorisation on the host, and "iterative"
            conjugate gradients on the device. "auto" is dense up to 512 simplices; above that it
            is sparse on a CPU and iterative on an accelerator.
        tolerance: The relative residual at which the iterative solver stops. Selects that solver.
        max_iterations: Its limit, 50,000 by default. Selects that solver too.

    >>> parts = wsc.decompose(wsc.from_simplices([(0, 1, 2)]), [3.0, 0.0, 0.0])
    >>> parts.gradient.round(6).tolist(), parts.curl.round(6).tolist()
    ([2.0, 1.0, -1.0], [1.0, -1.0, 1.0])
    """
    return _decompose(cx, signal(cx, x, k), k, _Method(solver, tolerance, max_iterations))


def _decompose(cx: Complex, x: Array, k: int, method: _Method) -> Decomposition:
    gradient, curl, converged = _split(cx, x, k, method)
    harmonic = x - gradient - curl
    return Decomposition(gradient, curl, harmonic, converged & jnp.isfinite(harmonic.sum()))


@precise
def _solve_dense(cx: Complex, b: Array, k: int) -> tuple[Array, Array]:
    rows, _, rank = pivots(cx, k)
    used = jnp.arange(len(rows)) < rank
    r = jnp.linalg.qr(
        rows_of(cx, k, rows, b.dtype) * jnp.sqrt(metric(cx, k, b.dtype))[:, None], "r"
    )
    r = jnp.where(jnp.outer(used, used), r, jnp.eye(len(rows), dtype=b.dtype))
    picked = jnp.where(used, b[..., rows], 0)
    u = cho_solve((r, False), picked.reshape(-1, len(rows)).T).T.reshape(picked.shape)
    return jnp.zeros_like(b).at[..., rows].add(u), jnp.array(True)


def _solve_iterative(
    cx: Complex, b: Array, k: int, method: _Method, reference: Array | None = None
) -> tuple[Array, Array]:
    diagonal = down(cx, metric(cx, k, b.dtype), k, sign=1)
    return method.cg(partial(_gram, cx, k), b, diagonal, reference=reference)


def _gram(cx: Complex, k: int, u: Array) -> Array:
    return down(cx, metric(cx, k, u.dtype) * up(cx, u, k - 1), k)


def _solve_gram(cx: Complex, b: Array, k: int, method: _Method) -> tuple[Array, Array]:
    """Some `u` with `B_k W_k B_k' u = b`. Only `B_k' u` is defined, and has derivatives."""
    if not (k and size(cx, k)):
        return jnp.zeros_like(b), jnp.array(True)
    fixed = jax.lax.stop_gradient(cx)
    return jax.lax.custom_linear_solve(
        partial(_gram, cx, k),
        b,
        lambda _, b: method.run(_solve_dense, host.solve_lower, _solve_iterative, fixed, b, k),
        symmetric=True,
        has_aux=True,
    )


@partial(jax.jit, static_argnames=("k", "solver", "tolerance", "max_iterations"))
def potentials(
    cx: Complex,
    x: ArrayLike,
    k: int = 1,
    *,
    solver: Solver = "auto",
    tolerance: float | None = None,
    max_iterations: int | None = None,
) -> Potentials:
    """The shortest potentials of the gradient and curl parts: the paper's closed forms, corrected.

    For flows, `lower = pinv(B1 W1 B1') B1 W1 x` and `upper = pinv(W2 B2' G1 B2 W2) W2 B2' x`.
    The arguments are those of `decompose`.

    >>> found = wsc.potentials(wsc.from_simplices([(0, 1, 2)]), [4.0, 2.0, 1.0])
    >>> found.lower.round(6).tolist(), found.upper.round(6).tolist()
    ([-2.0, 1.0, 1.0], [1.0])
    """
    method = _Method(solver, tolerance, max_iterations)
    parts = _decompose(cx, signal(cx, x, k), k, dataclasses.replace(method, in_range=True))
    w, above = (metric(cx, j, parts.curl.dtype) for j in (k, k + 1))
    below, first = _solve_gram(cx, down(cx, w * parts.gradient, k), k, method)
    if k:  # remove what the coboundary cannot see
        flat = with_weights(cx, k - 1, jnp.ones_like(cx.weights[k - 1]))
        _, below, second = _split(flat, below, k - 1, method)
        first &= second
    unit = jax.lax.stop_gradient(above.max(initial=0))
    squared = with_weights(cx, k + 1, (above / unit) ** 2)
    u, second = _solve_gram(squared, w * parts.curl, k + 1, method)
    above = above / unit * up(cx, u, k) / unit
    finite = jnp.isfinite(below.sum() + above.sum())
    return Potentials(below, above, parts.harmonic, parts.converged & first & second & finite)


@partial(jax.jit, static_argnames=("k", "width", "dtype"))
@precise
def padded_harmonic_basis(cx: Complex, k: int, width: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """`harmonic_basis` with zero columns up to `width`, and whether the solves converged."""
    check_dense(size(cx, k), width, "a basis of the harmonic signals", "use decompose")
    half = jnp.sqrt(metric(cx, k, dtype))
    used = (jnp.arange(width) < betti_number(cx, k))[:, None]
    start = jax.vmap(lambda j: generic(j, size(cx, k), dtype))(jnp.arange(width))
    basis, converged = start, jnp.array(True)
    for _ in range(2):  # the second pass removes what a poorly conditioned start amplified
        parts = decompose(cx, jnp.where(used, basis / half, 0), k)
        q, r = qr(jnp.where(used, parts.harmonic * half, start).T)
        basis, converged = (q * jnp.sign(jnp.diag(r))[None]).T, converged & parts.converged
    return jnp.where(used & mask(cx, k)[None], basis / half, 0).T, converged


def harmonic_basis(cx: Complex, k: int = 1) -> Array:
    """A basis of the kernel of `L_k`, in columns, orthonormal in `inner`.

    It is one fixed choice, smooth in the weights. There is a column for each hole. When the
    complex itself is an argument of `jit` or `vmap`, that number is not known while tracing, and
    zero columns follow the basis.

    >>> hollow = wsc.from_simplices([(0, 1), (1, 2), (2, 3), (0, 3)])
    >>> abs(wsc.harmonic_basis(hollow)).round(6).T.tolist()
    [[0.5, 0.5, 0.5, 0.5]]
    """
    check_order(cx, k)
    width = cx.holes[k]
    if is_concrete(cx.counts, cx.pivots):
        with jax.ensure_compile_time_eval():
            width = int(betti_number(cx, k))
    if not width:
        return jnp.zeros((size(cx, k), 0), cx.weights[k].dtype)
    basis, converged = padded_harmonic_basis(cx, k, width, cx.weights[k].dtype)
    return only_if(converged, basis, "the harmonic basis")
