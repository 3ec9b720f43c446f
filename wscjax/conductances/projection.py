"""The nearest flows that obey Kirchhoff's voltage law, by a sparse solve on the nodes."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

Rows = slice | np.ndarray

EXACT = 1e5
"""The precision from which a solve's rounding would pass for a signal, so that it is refined."""
COLUMNS = 32
"""Right-hand sides to solve for at once. More leave the processor's cache."""


class Projection:
    """Weighted least squares of rows `x` on the currents `W B' potential`.

    `precision` is `1 / variance`: one row for all snapshots, or a row for each.
    """

    def __init__(self, incidence: sparse.csc_array, weights: np.ndarray, precision: np.ndarray):
        self.incidence = incidence
        self.weights = weights
        self.precision = precision
        self._refines = np.median(precision[0]) > EXACT
        # Under Ohm's law, the rows without a gap or an outlier share one factorisation.
        self._common = precision.max(axis=0)
        self._has_own = np.any(precision != self._common, axis=1)
        if not self._has_own.all():
            self._factor = _factor_laplacian(incidence, weights**2 * self._common)
        if self._has_own.any():
            own = precision[self._has_own]
            every_row = sparse.kron(sparse.eye_array(len(own)), incidence, format="csc")
            self._own_factor = _factor_laplacian(every_row, np.ravel(weights**2 * own))

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """`W B' (B W D^-1 W B')^-1 B W D^-1 x`, for each row."""
        fitted = self._solved(x)
        return fitted + self._solved(x - fitted) if self._refines else fitted

    def _solved(self, x: np.ndarray) -> np.ndarray:
        sources = self.incidence @ (self.weights * self.precision * x).T
        own = self._has_own
        potentials = np.empty_like(sources) if own.all() else _solve(self._factor, sources)
        if own.any():
            solved = self._own_factor.solve(sources[:, own].T.ravel())
            potentials[:, own] = solved.reshape(own.sum(), -1).T
        return self.weights * (self.incidence.T @ potentials).T

    def residual(self, x: np.ndarray) -> np.ndarray:
        return x - self.fitted(x)

    def misfit(self, x: np.ndarray) -> float:
        """The sum of `x' P x` over the rows."""
        return float(np.sum(self.precision * self.residual(x) ** 2))

    def hat_matrices(
        self, patch: np.ndarray, pooled: bool
    ) -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
        """Rows, their precision on a patch, and there the orthogonal projector `K` on currents.

        In units of the noise `fitted(x) = K x`. If `pooled`, all rows take their mean precision.
        """
        groups: list[tuple[Rows, np.ndarray]] = [(slice(None), self.precision.mean(axis=0))]
        if self._has_own.any() and not pooled:
            groups = [(row, self.precision[row[0]]) for row in np.argwhere(self._has_own)]
            groups += [] if self._has_own.all() else [(~self._has_own, self._common)]
        for rows, precision in groups:
            if self._has_own.any():
                factor = _factor_laplacian(self.incidence, self.weights**2 * precision)
            else:
                factor = self._factor
            # K = G' (G G')^-1 G. Differences of the inverse's entries would lose too many digits.
            whole = (self.incidence * (self.weights * np.sqrt(precision))).tocsc()
            g = whole[:, patch]
            hat = np.empty((len(patch), len(patch)))
            for start in range(0, len(patch), COLUMNS):
                some = slice(start, start + COLUMNS)
                sources = g[:, some].toarray()
                potentials = factor.solve(sources)
                if self._refines:
                    potentials += factor.solve(sources - whole @ (whole.T @ potentials))
                hat[some] = (g.T @ potentials).T
            yield rows, precision[patch], (hat + hat.T) / 2


def _factor_laplacian(incidence: sparse.csc_array, weights: np.ndarray) -> SuperLU:
    laplacian = ((incidence * weights) @ incidence.T).tocsc()
    laplacian.setdiag(laplacian.diagonal() * (1 + 1e-15))  # no pivot may round to zero
    return splu(laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _solve(factor: SuperLU, sources: np.ndarray) -> np.ndarray:
    width = max(COLUMNS, 2**16 // len(sources))
    starts = range(0, sources.shape[1], width)
    return np.hstack([factor.solve(sources[:, start : start + width]) for start in starts])
