"""The Gauss-Newton matrix `H = J' P J + R' R`: as a product, and as a dense block on each patch."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg

from wscjax.estimators.conductances.records import Term

MAX_PRODUCTS = 300


class Preconditioner(NamedTuple):
    patches: list[np.ndarray]
    roots: list[np.ndarray]  # S, where S S' is the inverse of H on a patch
    parameters: np.ndarray  # (2,) tr(H^-1 J' P J): the degrees of freedom that each term gives up

    def times_root(self, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        result = np.zeros_like(vector)
        for patch, root in zip(self.patches, self.roots, strict=True):
            result[patch] = (root.T if transpose else root) @ vector[patch]
        return result

    def apply(self, vector: np.ndarray) -> np.ndarray:
        return self.times_root(self.times_root(vector, transpose=True))


def pull_back(term: Term, residual: np.ndarray) -> np.ndarray:
    """`J' D^-1 residual`, where `J (du, dn) = fitted * du - by_exponent * dn`."""
    weighted = term.projection.precision * residual
    by_weights = np.einsum("te,te->e", term.fitted, weighted)
    return np.append(by_weights, -np.einsum("te,te->", term.by_exponent, weighted))


def product(sums: list[Term], prior_root: sparse.csr_array, change: np.ndarray) -> np.ndarray:
    """`H change`."""
    result = prior_root.T @ (prior_root @ change)
    for term in sums:
        moved = term.fitted * change[:-1] - term.by_exponent * change[-1]
        result += pull_back(term, term.projection.residual(moved))
    return result


def solve(
    sums: list[Term],
    prior_root: sparse.csr_array,
    preconditioner: Preconditioner,
    vector: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, int]:
    """`H^-1 vector` by conjugate gradients, and how many products that took.

    It solves with `S' H S`, so that the residual is judged in units of the standard errors.
    """
    exponent_alone = np.append(np.zeros(len(vector) - 1), 1)
    exponent_std = 1 / np.sqrt(product(sums, prior_root, exponent_alone)[-1])

    def times_root(v: np.ndarray, transpose: bool = False) -> np.ndarray:
        return np.append(preconditioner.times_root(v[:-1], transpose), exponent_std * v[-1])

    def whitened(v: np.ndarray) -> np.ndarray:
        return times_root(product(sums, prior_root, times_root(v)), transpose=True)

    steps: list[np.ndarray] = []
    solution, _ = cg(
        LinearOperator((len(vector), len(vector)), whitened, dtype=float),
        times_root(vector, transpose=True),
        rtol=tolerance,
        maxiter=MAX_PRODUCTS,
        callback=steps.append,
    )
    return times_root(solution), len(steps)


def information(term: Term, patch: np.ndarray, pooled: bool) -> tuple[np.ndarray, np.ndarray]:
    """`J' P J` on a patch, and the part of it that is only the noise in the fitted flows.

    In units of the noise these are `(I - K) * (F' F)` and `(I - K) * K` for each row, elementwise.
    """
    total = np.zeros((len(patch), len(patch)))
    from_noise = np.zeros_like(total)
    for rows, precision, hat in term.projection.hat_matrices(patch, pooled):
        fitted = term.fitted[rows, patch] * np.sqrt(precision)
        on_loops = -hat
        on_loops[np.diag_indices_from(hat)] += 1
        total += on_loops * (fitted.T @ fitted)
        if not pooled:
            from_noise += on_loops * hat * (len(fitted) * term.independent)
    return total, from_noise


def prior_precision(prior_root: sparse.csr_array, patch: np.ndarray) -> np.ndarray:
    return (prior_root[:, patch].T @ prior_root[:, patch]).toarray()


def precondition(
    sums: list[Term], prior_root: sparse.csr_array, patches: list[np.ndarray]
) -> Preconditioner:
    """Block Jacobi. It is exact on one patch, if all snapshots have the same precision."""
    roots = []
    parameters = np.zeros(len(sums))
    for patch in patches:
        parts = [information(term, patch, pooled=True)[0] for term in sums]
        roots.append(_inverse_root(sum(parts, prior_precision(prior_root, patch))))
        inverse = _square(roots[-1])
        parameters += [np.vdot(inverse, part) for part in parts]
    return Preconditioner(patches, roots, parameters)


def invert(data: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """`(data + prior)^-1`, where `data` is semidefinite but for rounding.

    Raising the diagonal would pass for information, so negative eigenvalues are dropped instead.
    """
    factor, failed = linalg.lapack.dpotrf(data + prior)
    if not failed:
        return _square(linalg.lapack.dtrtri(factor, overwrite_c=True)[0])
    values, vectors = linalg.eigh(data, prior)
    return (vectors / (1 + np.maximum(values, 0))) @ vectors.T


def _square(root: np.ndarray) -> np.ndarray:
    """`S S'` for an upper triangular `S`."""
    upper = linalg.lapack.dlauum(root)[0]
    return upper.T + np.triu(upper, 1)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the upper Cholesky factor. The diagonal is raised if rounding requires it."""
    diagonal = np.abs(matrix.diagonal())
    for jitter in 10.0 ** np.arange(-14, 7, 2):
        shifted = matrix.copy()
        shifted[np.diag_indices_from(matrix)] += jitter * diagonal
        factor, failed = linalg.lapack.dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            return linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
    raise ArithmeticError(
        "the conductances' equations are singular; look for flows or `noise` levels that span "
        "many decades"
    )
