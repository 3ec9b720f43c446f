"""The projections of `wscjax/fields/projection.py`, by sparse factors on the host in float64."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property, partial

import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from wscjax.solvers.cholesky import sparse_cholesky
from wscjax.solvers.host import Kept, identity, solve_each
from wscjax.solvers.sparse import (
    FEW_HOLES,
    Flagged,
    by_holes,
    cocycle_blocks,
    independent,
    scale_rows,
    weights,
)
from wscjax.topology.boundaries import coboundary, count
from wscjax.topology.record import Complex

RESIDUAL = 1e-6
"""The share of its right-hand side by which a solution may miss."""


def potential(cx: Complex, w: Array, held: Array, b: Array) -> tuple[Array, Array]:
    """One solution of `B1 W B1' u = b` that is zero at the `held` nodes, and if it is accurate."""
    marked = dataclasses.replace(cx, weights=(held.astype(w.dtype), *cx.weights[1:]))
    return _apply(Stiffness.potential, 0, marked, w, b)


def closed_flow(cx: Complex, w: Array, load: Array) -> tuple[Array, Array]:
    """The flow with no circulation that is nearest to `load / w`, and whether it is accurate."""
    return _apply(lambda system, _: system.closed_flow, 1, cx, w, load)


class Stiffness:
    """The factors of one mesh."""

    def __init__(self, cx: Complex) -> None:
        self.w = weights(cx, 1).copy()  # the complex lies in buffers that XLA will reuse
        self.free = np.array(independent(cx, 1)[0])  # all nodes but one of each component
        self.edges = coboundary(cx, 1)
        beside = ThreadPoolExecutor(1)  # QDLDL releases the GIL, so other factors need not wait
        self.solver = beside.submit(_solver, self.edges, self.w, self.free)
        beside.shutdown(wait=False)
        blocks = map(sparse.csr_array, cocycle_blocks(coboundary(cx, 2), cx, 1))
        self.loops = sparse.vstack([sparse.csr_array((0, len(self.w))), *blocks], "csr")
        self.with_held = Kept[Flagged]()

    def potential(self, cx: Complex) -> Flagged:
        """The nodes' weights mark those that are held."""
        held = np.asarray(cx.weights[0])[: count(cx, 0)] != 0
        if not held.any():
            return self.solver.result()
        return self.with_held.find_or_make([held], partial(self._hold, held))

    def _hold(self, held: np.ndarray) -> Flagged:
        piece = connected_components(self.edges.T @ self.edges, directed=False)[1]
        is_free = np.isin(piece, piece[held])  # the other pieces keep their one grounded node
        is_free[self.free] = True
        return _solver(self.edges, self.w, np.flatnonzero(is_free & ~held))

    @cached_property
    def closed_flow(self) -> Flagged:
        """Closed flows are sums of gradients and of one loop for each hole."""
        w, is_few = self.w, self.loops.shape[0] <= FEW_HOLES
        gradient = _nearest(self.edges, self.solver.result())
        harmonic = is_few and by_holes(self.loops.toarray(), w, lambda z: gradient(w * z))
        if not harmonic:
            basis = sparse.hstack([self.edges[:, self.free], self.loops.T], "csr")
            return _nearest(basis, _solver(basis, w, np.arange(basis.shape[1])))

        def closed(load: np.ndarray) -> tuple[np.ndarray, bool]:
            flow, accurate = gradient(load)
            return flow + harmonic(load), accurate

        return closed


def _solver(a: sparse.csr_array, w: np.ndarray, free: np.ndarray) -> Flagged:
    """Of `A' W A u = b` for the `free` unknowns, with zeros at the others. It checks each `u`."""
    columns = a[:, free]
    matrix = columns.T.tocsr() @ scale_rows(columns, w)
    is_usable = len(free) and np.isfinite(matrix.data).all()
    direct = sparse_cholesky(sparse.triu(matrix, format="csc")) if is_usable else None

    def solve(b: np.ndarray) -> tuple[np.ndarray, bool]:
        u, b = np.zeros(len(b)), b[free]
        if direct is None or not b.any():
            return u, not b.any()
        u[free] = found = direct(b)
        return u, bool(abs(matrix @ found - b).max() <= RESIDUAL * abs(b).max())

    return solve


def _nearest(a: sparse.csr_array, solve: Flagged) -> Flagged:
    """From a load `W x` to the flow in the range of `A` that is nearest to `x`."""

    def project(load: np.ndarray) -> tuple[np.ndarray, bool]:
        amounts, accurate = solve(a.T @ load)
        return a @ amounts, accurate

    return project


_latest = Kept[Stiffness]()
"""One decomposition makes up to eight calls for each block, and its derivative more."""


def _apply(
    choose: Callable[[Stiffness, Complex], Flagged], k: int, cx: Complex, w: Array, b: Array
) -> tuple[Array, Array]:
    """Apply one of the solves to each signal of order `k`."""

    def prepare(signed: Complex) -> Flagged:
        factors = _latest.find_or_make(identity(signed, 1), partial(Stiffness, signed))
        solve = choose(factors, signed)
        return lambda b: solve(b.astype(float))

    # The callback takes one complex, so this private one carries weights that no other may have.
    signed = dataclasses.replace(cx, weights=(cx.weights[0], w, *cx.weights[2:]))
    return solve_each(prepare, signed, b, k)
