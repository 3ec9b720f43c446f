"""The nearest flows that obey Kirchhoff's voltage law, by a sparse solve on the nodes."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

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
        every_row = sparse.kron(sparse.eye_array(len(precision)), incidence, format="csc")
        self._factor = _factor_laplacian(every_row, np.ravel(weights**2 * precision))

    def fitted(self, x: np.ndarray) -> np.ndarray:
        """`W B' (B W D^-1 W B')^-1 B W D^-1 x`, for each row."""
        sources = self.incidence @ (self.weights * self.precision * x).T
        if len(self.precision) == 1:
            potentials = _solve(self._factor, sources)
        else:
            potentials = self._factor.solve(sources.T.ravel()).reshape(len(x), -1).T
        return self.weights * (self.incidence.T @ potentials).T

    def residual(self, x: np.ndarray) -> np.ndarray:
        return x - self.fitted(x)

    def misfit(self, x: np.ndarray) -> float:
        """The sum of `x' P x` over the rows."""
        return float(np.sum(self.precision * self.residual(x) ** 2))

    def hat_matrices(
        self, patch: np.ndarray, pooled: bool
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Rows, their precision on a patch, and there the orthogonal projector `K` on currents.

        In units of the noise `fitted(x) = K x`. If `pooled`, all rows take their mean precision.
        """
        precisions = self.precision.mean(axis=0, keepdims=True) if pooled else self.precision
        for row, precision in enumerate(precisions):
            factor = self._factor
            if len(self.precision) > 1:
                factor = _factor_laplacian(self.incidence, self.weights**2 * precision)
            # K = G' (G G')^-1 G. Differences of the inverse's entries would lose too many digits.
            g = (self.incidence[:, patch] * (self.weights * np.sqrt(precision))[patch]).tocsc()
            hat = np.empty((len(patch), len(patch)))
            for start in range(0, len(patch), COLUMNS):
                some = slice(start, start + COLUMNS)
                hat[some] = (g.T @ factor.solve(g[:, some].toarray())).T
            rows = slice(None) if len(precisions) == 1 else slice(row, row + 1)
            yield rows, precision[patch], (hat + hat.T) / 2


def _factor_laplacian(incidence: sparse.csc_array, weights: np.ndarray) -> SuperLU:
    laplacian = ((incidence * weights) @ incidence.T).tocsc()
    laplacian.setdiag(laplacian.diagonal() * (1 + 1e-15))  # no pivot may round to zero
    return splu(laplacian, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _solve(factor: SuperLU, sources: np.ndarray) -> np.ndarray:
    width = max(COLUMNS, 2**16 // len(sources))
    starts = range(0, sources.shape[1], width)
    return np.hstack([factor.solve(sources[:, start : start + width]) for start in starts])
