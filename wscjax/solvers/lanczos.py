"""The lowest eigenpairs of a large complex, by ARPACK on each part, on the host."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import linalg

from wscjax.solvers import host, sparse
from wscjax.solvers.numerics import generic
from wscjax.topology.record import Complex, size

TOLERANCE = 1e-9


class _Inverses:
    """The pseudoinverses of `L_down` and `L_up`, which note whether their solves converge."""

    def __init__(self, cx: Complex, k: int) -> None:
        self.converged, self.own = True, host.projector(cx, k)
        self.w, self.below, self.above = (sparse.weights(cx, j) for j in (k, k - 1, k + 1))
        rows, columns = sparse.independent(cx, k + 1)
        self.under = sparse.Projector(cx, k - 1) if k else None
        self.cofaces = sparse.LeastSquares(self.own.matrix.T.tocsr(), 1 / self.w, columns)
        self.over = sparse.LeastSquares(self.own.matrix, self.above, rows)

    def noted(self, result: tuple[np.ndarray, bool]) -> np.ndarray:
        self.converged &= result[1]
        return result[0]

    def parts(self, projector: sparse.Projector, x: np.ndarray) -> np.ndarray:
        parts = np.empty((2, len(x)))
        self.converged &= projector.split(x, *parts)
        return parts

    def lower(self, x: np.ndarray) -> np.ndarray:
        assert self.under
        system = self.own.lower
        u = self.parts(self.under, self.noted(system.solve(system.a.T @ (self.w * x))))[1]
        return system.a @ self.noted(system.solve(self.below * u))

    def upper(self, x: np.ndarray) -> np.ndarray:
        system = self.cofaces
        s = self.noted(self.over.project(self.noted(system.solve(system.a.T @ x)) / self.above))
        return system.a @ self.noted(system.solve(s)) / self.w


def _largest(apply: Callable, n: int, count: int, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenpairs of a semidefinite operator, with their multiplicities."""
    rng = np.random.default_rng(0)
    values, vectors = np.zeros(0), np.zeros((n, 0))

    def deflated(x: np.ndarray) -> np.ndarray:
        x = apply(x - vectors @ (x @ vectors))
        return x - vectors @ (x @ vectors)

    # Lanczos can miss a copy of a repeated eigenvalue, so search the rest until nothing is left.
    operator = linalg.LinearOperator((n, n), deflated, dtype=float)
    while count and len(values) < rank:
        wanted = 1 if len(values) else min(count, rank)
        found, more = linalg.eigsh(
            operator,
            wanted,
            v0=rng.normal(size=n),
            ncv=min(n, 2 * wanted + 20),
            maxiter=1000,
            tol=TOLERANCE,
        )
        if len(values) and found[0] <= np.sort(values)[-count] * (1 + 10 * TOLERANCE):
            break
        values, vectors = np.r_[values, found], np.c_[vectors, more]
    return values, vectors


def _solve(cx: Complex, k: int, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Values, symmetrised vectors, parts (0 harmonic, 1 gradient, 2 curl) and convergence."""
    inverses, n = _Inverses(cx, k), sparse.count(cx, k)
    half = np.sqrt(inverses.w)
    ranks = [np.size(sparse.independent(cx, j)[0]) for j in (k, k + 1)]  # type: ignore[arg-type]
    holes = min(count, n - sum(ranks))
    basis = np.random.default_rng(0).normal(size=(n, holes))
    for _ in range(2):
        for column in basis.T:
            column -= half * inverses.parts(inverses.own, column / half).sum(0)
        basis = np.linalg.qr(basis)[0]
    values, vectors = [np.zeros(holes)], [basis]
    matrix = inverses.own.matrix

    def upper(z: np.ndarray) -> np.ndarray:
        return matrix.T @ (inverses.above * (matrix @ (z / half))) / half

    def reflected(z: np.ndarray) -> np.ndarray:
        """`1 - L_up / bound` on the curls: more steps than the inverse takes, but cheap ones."""
        z = z - half * inverses.noted(inverses.own.lower.project(z / half)) - basis @ (z @ basis)
        return z - upper(z) / bound

    bound = 1.01 * np.max(abs(matrix).T @ (inverses.above * (abs(matrix) @ (1 / half))) / half)
    direct = inverses.cofaces.direct and inverses.over.direct
    operators = (
        (lambda z: half * inverses.lower(z / half), np.reciprocal),
        (lambda z: half * inverses.upper(z / half), np.reciprocal)
        if direct
        else (reflected, lambda found: bound * (1 - found)),
    )
    for (operator, convert), rank in zip(operators, ranks, strict=True):
        try:
            found, more = _largest(operator, n, count - holes, rank)
        except linalg.ArpackError:
            found, more, inverses.converged = np.zeros(0), np.zeros((n, 0)), False
        values.append(convert(found))
        vectors.append(more)
    parts = np.arange(3).repeat([len(v) for v in values])
    order = np.argsort(np.concatenate(values), kind="stable")[:count]
    return (
        np.concatenate(values)[order],
        np.hstack(vectors)[:, order],
        parts[order],
        inverses.converged,
    )


def lowest_eigenpairs(cx: Complex, k: int, count: int, dtype: jnp.dtype) -> tuple[Array, ...]:
    """Values, symmetrised vectors, gradient and curl masks, and whether they converged."""

    def prepare(cx: Complex) -> Callable:
        *found, converged = _solve(cx, k, count)

        def write(*outputs: np.ndarray) -> None:
            outputs[-1][...] = converged
            for output, array in zip(outputs[:-1], found, strict=True):
                output[...] = 0
                corner: tuple = (..., *map(slice, array.shape))
                output[corner] = array

        return write

    kinds = ((count,), dtype), ((size(cx, k), count), dtype), ((count,), jnp.int32), ((), bool)
    out = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)
    values, vectors, parts, converged = host.on_host(prepare, out, cx)
    signs = jnp.sign(jnp.sum(generic(0, size(cx, k), dtype)[:, None] * vectors, 0))
    return values, vectors * signs[None], parts == 1, parts == 2, converged
