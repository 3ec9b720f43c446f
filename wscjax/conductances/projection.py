"""The nearest flows that obey Kirchhoff's voltage law, by a sparse solve on the nodes."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu

from wscjax.solvers.sparse import scale_rows

Rows = slice | np.ndarray

ROUNDING = 1e-3
"""A solve is refined if its rounding adds more to a flow's information, in units of the noise."""
PROBES = 64
"""The most rows of random signs from which leverages are estimated. Many edges need fewer."""


class Projection:
    """Weighted least squares of rows `x` on the currents `W B' potential`.

    `precision` is `1 / variance`: one row for all snapshots, or a row for each. Rows in Fortran's
    order go through without a copy.
    """

    def __init__(self, gradient: sparse.csr_array, weights: np.ndarray, precision: np.ndarray):
        self.weights = weights
        self.precision = precision
        self._currents = scale_rows(gradient, weights)
        self._sources = self._currents.T
        # Under Ohm's law, the rows without a gap or an outlier share one factorisation.
        self._common = precision.max(axis=0)
        self._has_own = np.any(precision != self._common, axis=1)
        if not self._has_own.all():
            self._factor = _factor(scale_rows(self._currents, np.sqrt(self._common)))
        if self._has_own.any():
            own = precision[self._has_own]
            every_row = sparse.kron(sparse.eye_array(len(own)), self._currents, format="csr")
            self._own_factor = _factor(scale_rows(every_row, np.sqrt(own).ravel()))

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """`W B' (B W D^-1 W B')^-1 B W D^-1 x`, for each row."""
        fitted = self._solved(x)
        return fitted + self._solved(x - fitted) if self._refines else fitted

    def _solved(self, x: np.ndarray) -> np.ndarray:
        sources = self._sources @ (self.precision * x).T
        own = self._has_own
        potentials = np.empty_like(sources) if own.all() else _solve(self._factor, sources)
        if own.any():
            solved = self._own_factor.solve(sources[:, own].T.ravel())
            potentials[:, own] = solved.reshape(own.sum(), -1).T
        return (self._currents @ potentials).T

    @cached_property
    def _refines(self) -> bool:
        """A current is its own projection, so projecting one again shows the rounding."""
        current = self._solved(1 / np.sqrt(self.precision))
        error = np.sqrt(self.precision) * np.abs(current - self._solved(current))
        return error.max() * np.median(self._common) > ROUNDING

    def residual(self, x: np.ndarray) -> np.ndarray:
        return x - self.fitted(x)

    def misfit(self, x: np.ndarray) -> float:
        """The sum of `x' P x` over the rows."""
        return float(np.sum(self.precision * self.residual(x) ** 2))

    @cached_property
    def on_loops(self) -> np.ndarray:
        """`diag(I - K)`, each value's share of noise that stays in the residual (Hutchinson)."""
        rows, edges = self.precision.shape
        probes = np.clip(PROBES * 1000 // edges, 8, PROBES)
        shape = (1, edges, probes) if rows == 1 else (-(-probes // rows), edges, rows)
        signs = np.where(np.random.default_rng(0).random(shape) < 0.5, -1.0, 1.0)
        squares = [self.residual(some.T / np.sqrt(self.precision)) ** 2 for some in signs]
        return self.precision * np.mean(squares, axis=(0, 1) if rows == 1 else 0)

    def hat_matrices(self, patch: np.ndarray) -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
        """Rows, their precision on a patch, and there the orthogonal projector `K` on currents.

        In units of the noise `fitted(x) = K x`.
        """
        groups: list[tuple[Rows, np.ndarray]] = [(slice(None), self._common)]
        if self._has_own.any():
            groups = [(row, self.precision[row[0]]) for row in np.argwhere(self._has_own)]
            groups += [] if self._has_own.all() else [(~self._has_own, self._common)]
        for rows, precision in groups:
            yield rows, precision[patch], self.hat_matrix(patch, precision, exact=True)

    def hat_matrix(self, patch: np.ndarray, precision: np.ndarray, exact: bool) -> np.ndarray:
        """`K = G (G' G)^-1 G'` on a patch, where `G = D^-1/2 W B'`."""
        g = scale_rows(self._currents, np.sqrt(precision))
        if len(patch) < len(precision):
            known = self._factor if precision is self._common else None
            g = _reduced(g, patch, (known or _factor(g)) if exact else None)
        # Differences of the inverse's entries would lose too many digits.
        factor = _factor(g)
        inside = g[: len(patch)]
        sources = inside.toarray().T
        potentials = _solve(factor, sources)
        if self._refines:
            potentials += _solve(factor, sources - g.T @ (g @ potentials))
        hat = inside @ potentials
        return (hat + hat.T) / 2


def _reduced(g: sparse.csr_array, patch: np.ndarray, whole: SuperLU | None) -> sparse.csr_array:
    """The patch's rows of `G` on its own nodes, and a few rows that stand for all the others.

    Those have the least energy that the rest can have, given the potentials on the patch's rim:
    Kron's reduction. Without the factor of the `whole`, the rest is grounded beyond the rim.
    """
    inside = g[patch]
    nodes = np.unique(inside.indices)
    outside = scale_rows(g, ~np.isin(np.arange(g.shape[0]), patch))
    degree = np.bincount(outside.indices, outside.data**2)[nodes]
    rim = np.flatnonzero(degree)
    root = np.diag(np.sqrt(degree[rim]))
    if whole and len(rim):
        potentials = _solve(whole, np.equal.outer(np.arange(g.shape[1]), nodes[rim]))
        triangle = lapack.dgeqrt(min(len(rim), 16), outside @ potentials)[0][: len(rim)]  # of a QR
        root = np.triu(triangle) @ np.linalg.inv(potentials[nodes[rim]])
    rest = np.zeros((len(rim), len(nodes)))
    rest[:, rim] = root
    return sparse.vstack([inside[:, nodes], sparse.csr_array(rest)], format="csr")


def _factor(g: sparse.csr_array) -> SuperLU:
    """Of the Laplacian `G' G`."""
    laplacian = (g.T @ g).tocsc()
    columns = np.arange(g.shape[1]).repeat(np.diff(laplacian.indptr))
    laplacian.data[laplacian.indices == columns] *= 1 + 1e-15  # no pivot may round to zero
    return splu(laplacian, "MMD_AT_PLUS_A", 0, panel_size=1, options={"SymmetricMode": True})


def _solve(factor: SuperLU, sources: np.ndarray) -> np.ndarray:
    width = max(32, 2**16 // len(sources))  # more columns at once leave the processor's cache
    potentials = np.empty(sources.shape)
    for start in range(0, sources.shape[1], width):
        potentials[:, start : start + width] = factor.solve(sources[:, start : start + width])
    return potentials
