"""The projections of `wscjax/fields/projection.py`, by sparse factors on the host in float64."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from wscjax.solvers.cholesky import cholesky
from wscjax.solvers.host import by_signal, call_host, identity
from wscjax.solvers.sparse import (
    FEW_HOLES,
    cocycle_blocks,
    independent,
    scale_rows,
    weights,
)
from wscjax.topology.boundaries import coboundary, count
from wscjax.topology.record import Complex

RESIDUAL = 1e-6
"""The share of its right-hand side by which a solution may miss."""

Solve = Callable[[np.ndarray], tuple[np.ndarray, bool]]


def potential(cx: Complex, w: Array, held: Array, b: Array) -> tuple[Array, Array]:
    """One solution of `B1 W B1' u = b` that is zero at the `held` nodes, and if it is accurate."""
    marked = dataclasses.replace(cx, weights=(held.astype(w.dtype), *cx.weights[1:]))
    return _apply(lambda system, signed: system.potential(signed), 0, marked, w, b)


def closed_flow(cx: Complex, w: Array, load: Array) -> tuple[Array, Array]:
    """The flow with no circulation that is nearest to `load / w`, and whether it is accurate."""
    return _apply(lambda system, _: system.closed_flow, 1, cx, w, load)


class Stiffness:
    """The factors of one mesh."""

    def __init__(self, cx: Complex) -> None:
        self.w = weights(cx, 1).copy()  # the complex lies in buffers that XLA will reuse
        self.free = np.array(independent(cx, 1)[0])  # all nodes but one of each component
        beside = ThreadPoolExecutor(1)  # QDLDL releases the GIL
        self.factoring = beside.submit(_factor, _upper_stiffness(cx, self.free, self.w))
        beside.shutdown(wait=False)
        self.gradients, self.loops = _closed_bases(cx, self.free)
        self.latest: tuple[np.ndarray, Solve] = np.zeros(0, bool), _fail

    @cached_property
    def solve(self) -> Solve:
        """On the `free` nodes. The factors for open edges are made while these are awaited."""
        return _checked(self.factoring.result(), self.gradients, self.w)

    def potential(self, cx: Complex) -> Solve:
        """The nodes' weights mark those that are held. The factors for the latest such are kept."""
        held = np.asarray(cx.weights[0])[: count(cx, 0)] != 0
        if not held.any():
            return _on_nodes(self.free, self.solve)
        latest = self.latest
        if not np.array_equal(latest[0], held):
            latest = self.latest = held, self._held(cx, held)
        return latest[1]

    def _held(self, cx: Complex, held: np.ndarray) -> Solve:
        head, tail = np.asarray(cx.faces[1])[: len(self.w)].T
        links = sparse.coo_array((np.ones(len(head), bool), (head, tail)), (len(held), len(held)))
        piece = connected_components(links, directed=False)[1]
        is_free = np.isin(piece, piece[held])  # the other pieces keep their one grounded node
        is_free[self.free] = True
        free = np.flatnonzero(is_free & ~held)
        if not free.size:
            return lambda b: (np.zeros(len(b)), True)
        direct = _factor(_upper_stiffness(cx, free, self.w))
        return _on_nodes(free, _checked(direct, coboundary(cx, 1)[:, free], self.w))

    def gradient(self, load: np.ndarray) -> tuple[np.ndarray, bool]:
        u, accurate = self.solve(self.gradients.T @ load)
        return self.gradients @ u, accurate

    @cached_property
    def closed_flow(self) -> Solve:
        """Closed flows are sums of gradients and of one loop for each hole."""
        return self._by_holes() if self.loops.shape[0] <= FEW_HOLES else self._all_at_once()

    def _by_holes(self) -> Solve:
        harmonic = self.loops.toarray()
        is_basis = True
        for flow in harmonic:
            gradient, accurate = self.gradient(self.w * flow)
            flow -= gradient
            is_basis &= accurate
        gram = np.einsum("ie,e,je->ij", harmonic, self.w, harmonic)

        def solve(load: np.ndarray) -> tuple[np.ndarray, bool]:
            gradient, accurate = self.gradient(load)
            # einsum, unlike BLAS, starts no threads that would compete with ours.
            amounts = np.linalg.solve(gram, np.einsum("ie,e->i", harmonic, load))
            return gradient + np.einsum("i,ie->e", amounts, harmonic), accurate and is_basis

        return solve if is_basis else _fail

    def _all_at_once(self) -> Solve:
        basis = sparse.hstack([self.gradients, self.loops.T], "csr")
        gram = basis.T.tocsr() @ scale_rows(basis, self.w)
        solve_gram = _checked(_factor(sparse.triu(gram, format="csc")), basis, self.w)

        def solve(load: np.ndarray) -> tuple[np.ndarray, bool]:
            amounts, accurate = solve_gram(basis.T @ load)
            return basis @ amounts, accurate

        return solve


def _on_nodes(free: np.ndarray, solve: Solve) -> Solve:
    """A solve on the `free` nodes, with zeros at the others."""

    def padded(b: np.ndarray) -> tuple[np.ndarray, bool]:
        u = np.zeros(len(b))
        u[free], accurate = solve(b[free])
        return u, accurate

    return padded


def _upper_stiffness(cx: Complex, free: np.ndarray, w: np.ndarray) -> sparse.csc_array:
    """The upper triangle of `B1 W B1'` on the free nodes, quicker than by a sparse product."""
    ends = np.asarray(cx.faces[1])[: len(w)]
    diagonal = np.bincount(ends.ravel(), w.repeat(2))[free]
    place = np.full(count(cx, 0), -1, np.int32)
    place[free] = own = np.arange(len(free), dtype=np.int32)
    head, tail = place[ends].T
    kept = (head >= 0) & (tail >= 0) & (w != 0)
    rows = np.r_[own, np.minimum(head, tail)[kept]]
    columns = np.r_[own, np.maximum(head, tail)[kept]]
    return sparse.csc_array((np.r_[diagonal, -w[kept]], (rows, columns)))


def _closed_bases(cx: Complex, free: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The gradients of the free nodes in columns, and a loop for each hole in rows."""
    blocks = [sparse.csr_array(block) for block in cocycle_blocks(coboundary(cx, 2), cx, 1)]
    none = sparse.csr_array((0, count(cx, 1)))
    return coboundary(cx, 1)[:, free], sparse.vstack([none, *blocks], "csr")


def _factor(upper: sparse.csc_array) -> Callable | None:
    return cholesky(upper) if np.isfinite(upper.data).all() else None


def _checked(direct: Callable | None, a: sparse.csr_array, w: np.ndarray) -> Solve:
    """The `direct` solver of `A' W A u = b`, with a check of each solution."""
    if direct is None:
        return _fail

    def solve(b: np.ndarray) -> tuple[np.ndarray, bool]:
        if not b.any():
            return b, True
        u = direct(b.astype(float))
        return u, bool(abs(a.T @ (w * (a @ u)) - b).max() <= RESIDUAL * abs(b).max())

    return solve


def _fail(b: np.ndarray) -> tuple[np.ndarray, bool]:
    return np.zeros(len(b)), False


_latest: list[tuple[list[np.ndarray], Stiffness]] = []
_lock = threading.Lock()


def _stiffness(cx: Complex) -> Stiffness:
    """One decomposition makes eight calls, its derivative more, so the last factors are kept."""
    key = identity(cx, 1)
    with _lock:
        if not (_latest and all(map(np.array_equal, _latest[0][0], key))):
            _latest.clear()
            _latest.append(([np.array(a) for a in key], Stiffness(cx)))
        return _latest[0][1]


def _apply(
    choose: Callable[[Stiffness, Complex], Solve], k: int, cx: Complex, w: Array, b: Array
) -> tuple[Array, Array]:
    """Apply one of the solves to each signal of order `k`."""

    def prepare(signed: Complex) -> Callable:
        solve = choose(_stiffness(signed), signed)

        def write(b: np.ndarray, out: np.ndarray) -> bool:
            out[:], accurate = solve(b.astype(float))
            return accurate

        return by_signal(write, count(signed, k))

    # The callback takes one complex, so this private one carries weights that no other may have.
    signed = dataclasses.replace(cx, weights=(cx.weights[0], w, *cx.weights[2:]))
    out, accurate = call_host(prepare, (b, jnp.zeros(b.shape[:-1], bool)), signed, b)
    return out, accurate.all()
