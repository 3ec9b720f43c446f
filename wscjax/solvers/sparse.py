"""Hodge projections of large complexes with SciPy, on the host and in float64."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from wscjax.core.runtime import usable_cores
from wscjax.solvers.cholesky import Solve, sparse_cholesky
from wscjax.solvers.conjugate_gradient import MAX_ITERATIONS, default_tolerance
from wscjax.topology.boundaries import coboundary, count
from wscjax.topology.record import Complex, is_reduced

FEW_HOLES = 32
"""Up to here, one more solve for each hole is cheaper than factoring a second system."""
ACCURACY = 1e-8
"""A factorisation that misses a known answer by more, relatively, is not trusted."""

Flagged = Callable[[np.ndarray], tuple[np.ndarray, bool]]
"""A solve or a projection, which also says whether it converged."""


def weights(cx: Complex, k: int) -> np.ndarray:
    """`w_k` without padding."""
    return np.asarray(cx.weights[k], float)[: count(cx, k)] if count(cx, k) else np.ones(0)


def independent(cx: Complex, k: int) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """The pivot rows and columns of `B_k`, if they are known."""
    if not 1 <= k <= cx.order:
        return np.zeros(0, int), np.zeros(0, int)
    if not is_reduced(cx, k):
        return None, None
    rows, columns, rank = map(np.asarray, cx.pivots[k - 1])
    return rows[:rank], columns[:rank]


def integrate(cx: Complex, gradients: np.ndarray) -> np.ndarray:
    """The potentials of gradients `(M, E)`, with a mean of zero on each component."""
    matrix, (nodes, tree) = coboundary(cx, 1), independent(cx, 1)
    potentials = np.zeros((count(cx, 0), len(gradients)))
    potentials[nodes] = linalg.splu(matrix[tree][:, nodes].tocsc()).solve(gradients[:, tree].T)
    group = csgraph.connected_components(matrix.T @ matrix, directed=False)[1]
    members = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    return (potentials - (members @ potentials / members.sum(1)[:, None])[group]).T


def as_drops(cx: Complex, flows: np.ndarray, currents: bool) -> np.ndarray:
    """The drops in potential that flows without padding stand for."""
    return flows / weights(cx, 1) if currents else flows


def energy_shares(cx: Complex, parts: np.ndarray) -> np.ndarray:
    """The shares of parts `(3, ..., M, E)` in the energy of `M` flows; zeros if they have none."""
    unit = abs(parts).max((0, -2, -1), keepdims=True, initial=0)
    energy = np.sum((parts / np.where(unit > 0, unit, 1)) ** 2 @ weights(cx, 1), -1)
    return energy / np.where(energy.any(0), energy.sum(0), 1)


def each(function: Callable[[Any], bool], items: Any) -> bool:
    """Whether `function` succeeds on all items. In threads, as QDLDL releases the GIL."""
    if len(items) < 2:
        return all(map(function, items))
    with ThreadPoolExecutor(min(usable_cores(), 16)) as pool:
        return all(list(pool.map(function, items)))


def factor(a: sparse.csr_array, w: np.ndarray) -> Solve | None:
    """A direct solver for the definite `A' W A`, or `None` if its factor would fill in."""
    n = a.shape[1]
    if np.sum(np.diff(a.indptr).astype(float) ** 2) > 50 * a.nnz + 1e7:
        return None
    matrix = a.T.tocsr() @ scale_rows(a, w)
    rows, columns = np.arange(n, dtype=np.int32).repeat(np.diff(matrix.indptr)), matrix.indices
    # The bandwidth estimates the largest separator: about sqrt(n) in a mesh, n in an expander.
    narrow = max(1500, 12 * np.sqrt(n))
    if np.max(rows - columns) > narrow:
        place = np.argsort(csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True))
        if np.max(place[rows] - place[columns]) > narrow:
            return None
    half = np.flatnonzero(columns <= rows)
    starts = np.r_[0, np.bincount(rows[half], minlength=n).cumsum()]
    return sparse_cholesky(
        sparse.csc_array((matrix.data[half], columns[half], starts), shape=(n, n))
    )


def scale_rows(a: sparse.csr_array, w: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((a.data * w.repeat(np.diff(a.indptr)), a.indices, a.indptr), a.shape)


class LeastSquares:
    """Solves `A' W A u = b`: directly on independent columns where that is cheap, else by CG."""

    def __init__(self, a: sparse.csr_array, w: np.ndarray, basis: np.ndarray | None) -> None:
        self.a, self.w, self.direct = a, w, None
        if basis is not None and len(basis):
            self.basis, self.direct = basis, factor(a[:, basis], w)
        if self.direct:
            known = a @ np.random.default_rng(0).random(a.shape[1])
            error = self.project(known)[0] - known
            if not np.sum(w * error**2) <= ACCURACY**2 * np.sum(w * known**2):
                self.direct = None
        if not self.direct:
            diagonal = a.power(2).T @ w
            self.scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
            self.scaled = scale_rows(a, np.sqrt(w)) @ sparse.diags_array(self.scale)
            self.transpose = self.scaled.T.tocsr()

    def solve(self, b: np.ndarray, reference: float | None = None) -> tuple[np.ndarray, bool]:
        """One solution, and whether it converged; see `conjugate_gradient` for `reference`."""
        # Rounding takes `b` a little out of a singular system's range, where CG would diverge.
        tolerance, b = default_tolerance(b.dtype), b.astype(float, copy=False)
        if self.direct:
            u = np.zeros(len(b))
            u[self.basis] = self.direct(b[self.basis])
            return u, True
        if not (len(b) and np.isfinite(b).all()):
            return b, not len(b)
        b = b * self.scale
        gram = linalg.LinearOperator(
            (len(b), len(b)), lambda v: self.transpose @ (self.scaled @ v), dtype=float
        )
        goal = tolerance * (np.linalg.norm(b) if reference is None else reference)
        u, failed = linalg.cg(gram, b, rtol=0, atol=goal, maxiter=MAX_ITERATIONS)
        return u * self.scale, not failed

    def project(self, x: np.ndarray) -> tuple[np.ndarray, bool]:
        """The `W`-orthogonal projection of `x` onto the range of `A`."""
        wx = self.w * x
        u, converged = self.solve(self.a.T @ wx, None if self.direct else np.sqrt(np.sum(wx * x)))
        return self.a @ u, converged


def lower_system(cx: Complex, k: int) -> LeastSquares:
    """`B_k W_k B_k'`."""
    return LeastSquares(coboundary(cx, k), weights(cx, k), independent(cx, k)[0])


def cocycles(matrix: sparse.csr_array, cx: Complex, k: int) -> np.ndarray | None:
    """A signal with no circulation for each hole, in rows; or `None` if there are many holes."""
    (_, tree), (rows, _) = independent(cx, k), independent(cx, k + 1)
    if not k or tree is None or rows is None or not len(rows):
        return None
    if count(cx, k) - len(tree) - len(rows) > FEW_HOLES:
        return None
    basis = next(cocycle_blocks(matrix, cx, k), np.zeros((0, count(cx, k))))
    return basis if all(abs(matrix @ z).max() <= 1e-12 for z in basis) else None


def cocycle_blocks(matrix: sparse.csr_array, cx: Complex, k: int) -> Iterator[np.ndarray]:
    """Those signals for any number of holes, a few at a time. `matrix` is `B_(k+1)'`."""
    (_, tree), (rows, columns) = independent(cx, k), independent(cx, k + 1)
    holes = np.delete(np.arange(count(cx, k)), np.r_[tree, rows])
    if not len(holes):
        return
    equations = matrix[columns].tocsc()
    lu = linalg.splu(equations[:, rows], "NATURAL", relax=1, panel_size=1, options={"Equil": False})
    for start in range(0, len(holes), FEW_HOLES):
        some = holes[start : start + FEW_HOLES]
        # 1 at the hole's own simplex, and what the pivots then require
        basis = np.zeros((len(some), count(cx, k)))
        basis[:, rows] = -lu.solve(equations[:, some].toarray()).T
        basis[np.arange(len(some)), some] = 1
        yield basis


def by_holes(
    loops: np.ndarray, w: np.ndarray, gradient_of: Flagged
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The map from `W x` to the harmonic part of `x`; or `None` if it would not be accurate.

    `loops` has a signal with no circulation for each hole. Each loses its gradient part in place.
    """

    def make_harmonic(z: np.ndarray) -> bool:
        gradient, converged = gradient_of(z)
        z -= gradient
        return converged

    if not each(make_harmonic, loops):
        return None
    values, rotation = np.linalg.eigh(np.einsum("ie,je->ij", loops * w, loops))
    if len(loops) and not values[0] > ACCURACY * 100 * values[-1]:
        return None
    inverse = rotation / values @ rotation.T
    # einsum, unlike BLAS, starts no threads that would compete with ours.
    return lambda load: np.einsum("i,ie->e", inverse @ np.einsum("ie,e->i", loops, load), loops)


class Projector:
    """Splits signals of one order into gradient and curl parts.

    Where it can, it finds the curl as a remainder, which saves a factorisation but leaves rounding
    errors outside the range of `G_k B_(k+1)`. `in_range` rules that out.
    """

    def __init__(self, cx: Complex, k: int, in_range: bool = False) -> None:
        self.w, self.matrix = weights(cx, k), coboundary(cx, k + 1)
        with ThreadPoolExecutor(1) as beside:
            closed = beside.submit(cocycles, self.matrix, cx, k)
            self.lower = lower_system(cx, k)
        shortcut = self._by_holes(closed.result()) if k else self._by_components()
        self.curl = (not in_range and shortcut) or self._by_cofaces(independent(cx, k + 1)[1])

    def _by_cofaces(self, basis: np.ndarray | None) -> Flagged:
        w, upper = self.w, LeastSquares(self.matrix.T.tocsr(), 1 / self.w, basis)

        def curl(rest: np.ndarray) -> tuple[np.ndarray, bool]:
            part, converged = upper.project(w * rest)
            return part / w, converged

        return curl

    def _by_components(self) -> Flagged:
        """Harmonic node signals are constant on each component."""
        group = csgraph.connected_components(self.matrix.T @ self.matrix, directed=False)[1]
        w, mass = self.w, np.bincount(group, self.w)
        return lambda x: (x - (np.bincount(group, w * x) / mass)[group], True)

    def _by_holes(self, basis: np.ndarray | None) -> Flagged | None:
        """With a basis of a few harmonic signals, the curl is the remainder."""
        w = self.w
        harmonic = None if basis is None else by_holes(basis, w, self.lower.project)
        return None if harmonic is None else lambda rest: (rest - harmonic(w * rest), True)

    def split(self, x: np.ndarray, gradient: np.ndarray, curl: np.ndarray) -> bool:
        """Write the parts of one signal, and say whether the solves converged."""
        gradient[:], first = self.lower.project(x)
        curl[:], second = self.curl(x - gradient)
        return first and second
