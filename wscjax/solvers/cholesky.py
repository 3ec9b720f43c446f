"""Sparse Cholesky factors on the host: by QDLDL, or for the largest by CHOLMOD if it is there."""

from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import qdldl
from scipy import sparse

Solve = Callable[[np.ndarray], np.ndarray]

SUPERNODAL_FROM = 250_000
"""From so many unknowns, CHOLMOD's faster factoring outweighs its slower solves. PARDISO factors
no faster, and installs 0.9 GB."""


def sparse_cholesky(upper: sparse.csc_array) -> Solve | None:
    """A solver for the definite matrix with this upper triangle, or `None` if a pivot cancels."""
    try:
        if upper.shape[0] >= SUPERNODAL_FROM and find_spec("cvxopt"):
            return _supernodal(upper.tocoo())
        return qdldl.Solver(upper, upper=True).solve
    except (RuntimeError, ArithmeticError):
        return None


def _supernodal(upper: sparse.coo_array) -> Solve:
    """CVXOPT's wheels hold CHOLMOD. They are under the GPL, so wscjax does not require them."""
    from cvxopt import cholmod, matrix, spmatrix

    rows, columns = (matrix(index.astype(np.int64)) for index in upper.coords)
    system = spmatrix(matrix(upper.data), rows, columns, upper.shape)
    factors = cholmod.symbolic(system, uplo="U")
    cholmod.numeric(system, factors)

    def solve(b: np.ndarray) -> np.ndarray:
        x = matrix(b)
        cholmod.solve(factors, x)
        return np.asarray(x).ravel()

    return solve
