"""The Gauss-Newton matrix `H = J' P J + prior`: as a product, and dense on each patch."""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from wscjax.conductances.records import Term

MAX_PRODUCTS = 300
MARGIN = 2.0
"""The factor on the information that noise makes, for chance and for noise unlike its model."""


class Preconditioner(NamedTuple):
    patches: list[np.ndarray]
    roots: list[np.ndarray]  # upper triangular S, where S S' is the inverse of H on a patch
    prior: np.ndarray  # (E + 1,) the diagonal that the prior adds to H
    parameters: np.ndarray  # (2,) tr(H^-1 J' P J): the degrees of freedom that each term gives up

    def times_root(self, vector: np.ndarray, transpose: bool = False) -> np.ndarray:
        result = np.zeros_like(vector)
        for patch, root in zip(self.patches, self.roots, strict=True):
            result[patch] = linalg.blas.dtrmv(root, vector[patch], trans=transpose)
        return result


def push(term: Term, change: np.ndarray) -> np.ndarray:
    """`J change`, for a change of `(u, n)`."""
    return term.fitted * change[:-1] - term.by_exponent * change[-1]


def pull_back(term: Term, residual: np.ndarray) -> np.ndarray:
    """`J' D^-1 residual`."""
    weighted = term.projection.precision * residual
    by_weights = np.einsum("te,te->e", term.fitted, weighted)
    return np.append(by_weights, -np.einsum("te,te->", term.by_exponent, weighted))


def product(sums: list[Term], prior: np.ndarray, change: np.ndarray) -> np.ndarray:
    """`H change`."""
    result = prior * change
    for term in sums:
        result += pull_back(term, term.projection.residual(push(term, change)))
    return result


def solve(
    sums: list[Term],
    prior: np.ndarray,
    preconditioner: Preconditioner,
    vector: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, int]:
    """`H^-1 vector` by conjugate gradients, and how many products that took.

    It solves with `S' H S`, so that the residual is judged in units of the standard errors.
    """
    of_exponent = sum(t.projection.misfit(t.by_exponent) for t in sums if t.by_exponent.any())
    exponent_std = 1 / np.sqrt(of_exponent + prior[-1])

    def times_root(v: np.ndarray, transpose: bool = False) -> np.ndarray:
        return np.append(preconditioner.times_root(v[:-1], transpose), exponent_std * v[-1])

    def whitened(v: np.ndarray) -> np.ndarray:
        return times_root(product(sums, prior, times_root(v)), transpose=True)

    steps: list[np.ndarray] = []
    solution, _ = cg(
        LinearOperator((len(vector), len(vector)), whitened, dtype=float),
        times_root(vector, transpose=True),
        rtol=tolerance,
        maxiter=MAX_PRODUCTS,
        callback=steps.append,
    )
    return times_root(solution), len(steps)


def information(term: Term, patch: np.ndarray) -> np.ndarray:
    """`J' P J` on a patch, roughly: `P * (F' F)` elementwise, at the rows' mean precision."""
    precision = term.projection.precision.mean(axis=0)
    hat = term.projection.hat_matrix(patch, precision, exact=False)
    fitted = term.fitted[:, patch] * np.sqrt(precision[patch])
    return (np.eye(len(patch)) - hat) * (fitted.T @ fitted)


def precondition(sums: list[Term], prior: np.ndarray, patches: list[np.ndarray]) -> Preconditioner:
    """Block Jacobi. It is exact on one patch, if all snapshots have the same precision."""
    roots = []
    parameters = np.zeros(len(sums))
    for patch in patches:
        parts = [information(term, patch) for term in sums]
        roots.append(_inverse_root(sum(parts, np.diag(prior[patch]))))
        upper = linalg.lapack.dlauum(roots[-1])[0]  # triangle of S S'
        parameters += [2 * np.vdot(upper.T, a) - upper.diagonal() @ a.diagonal() for a in parts]
    return Preconditioner(patches, roots, prior, parameters)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The inverse of the upper Cholesky factor. The diagonal is raised if rounding requires it."""
    for jitter in 10.0 ** np.arange(-14, 7, 2):
        shifted = matrix + np.diag(jitter * np.abs(matrix.diagonal()))
        factor, failed = linalg.lapack.dpotrf(shifted.T, overwrite_a=True)
        if not failed:
            return linalg.lapack.dtrtri(factor, overwrite_c=True)[0]
    raise ArithmeticError(
        "the conductances' equations are singular; look for flows or `noise` levels that span "
        "many decades"
    )
