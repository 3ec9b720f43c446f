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
    rest = linalg.LinearOperator((n, n), deflated, dtype=float)
    while count and len(values) < rank:
        wanted = 1 if len(values) else min(count, rank)
        start, width = rng.normal(size=n), min(n, 2 * wanted + 20)
        found, more = linalg.eigsh(rest, wanted, v0=start, ncv=width, maxiter=1000, tol=TOLERANCE)
        if len(values) and found[0] <= np.sort(values)[-count] * (1 + 10 * TOLERANCE):
            break
        values, vectors = np.r_[values, found], np.c_[vectors, more]
    return values, vectors


def _curls_below(
    inverses: _Inverses, known: np.ndarray, cut: float, count: int, rank: int
) -> tuple[np.ndarray, np.ndarray]:
    """Curl eigenpairs with no solve at all, given every other eigenvector below `cut`."""
    half = np.sqrt(inverses.w)[:, None]
    factors = (
        inverses.own.lower.a.T.multiply(half.T).multiply(inverses.below[:, None] ** -0.5).tocsr(),
        inverses.own.matrix.multiply(1 / half.T).multiply(inverses.above[:, None] ** 0.5).tocsr(),
    )
    bound = 1.01 * max(np.max(abs(a).T @ abs(a).sum(1)) for a in factors)

    def reflected(z: np.ndarray) -> np.ndarray:
        z = z - known @ (z @ known)
        return z - sum(a.T @ (a @ z) for a in factors) / bound

    found, vectors = _largest(reflected, len(half), count, rank)
    values = bound * (1 - found)
    below = values < cut - 10 * TOLERANCE * bound
    return values[below], vectors[:, below]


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
    try:
        for inverse, rank in zip((inverses.lower, inverses.upper), ranks, strict=True):
            if inverse == inverses.upper and not (inverses.cofaces.direct and inverses.over.direct):
                cut = values[1].max(initial=0) if len(values[1]) < ranks[0] else np.inf
                found, more = _curls_below(inverses, np.hstack(vectors), cut, count - holes, rank)
            else:
                found, more = _largest(
                    lambda z, f=inverse: half * f(z / half), n, count - holes, rank
                )
                found = 1 / found
            values.append(found)
            vectors.append(more)
    except linalg.ArpackError:
        inverses.converged = False
    parts = np.arange(len(values)).repeat([len(v) for v in values])
    merged = np.concatenate(values)
    order = np.argsort(merged, kind="stable")[:count]
    return merged[order], np.hstack(vectors)[:, order], parts[order], inverses.converged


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
    values, vectors, parts, converged = host.call_host(prepare, out, cx)
    signs = jnp.sign(jnp.sum(generic(0, size(cx, k), dtype)[:, None] * vectors, 0))
    return values, vectors * signs[None], parts == 1, parts == 2, converged
