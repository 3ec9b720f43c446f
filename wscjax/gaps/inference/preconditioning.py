"""A preconditioner for series on the host: each edge's own system in time, solved exactly.

That system is banded, as an edge remembers no more than its longest lag. Conjugate gradients are
then left with the correlations between edges, and need a fraction of the steps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

MOST_ENTRIES = 2 * 10**7
"""A larger factor is not worth its memory, and the diagonal serves."""


def along_each_edge(
    band: Callable[[int], Any], lags: tuple[int, ...], scale: Any, diagonal: Any
) -> Callable[[Any], Any] | None:
    """The inverse of the system of `iterative.py`, without its entries between different edges.

    `scale` and `diagonal` have the shape `(..., T, E)`. The inverse takes vectors `(..., T * E)`
    that are zero wherever `scale` is.
    """
    is_free = scale != 0
    places = _by_edge(np.arange(scale.size).reshape(scale.shape))[_by_edge(is_free)]
    if not 0 < len(places) * (max(lags) + 1) <= MOST_ENTRIES:
        return None
    rank = np.zeros(scale.size, int)  # of each free entry, in that order
    rank[places] = np.arange(len(places))
    rank = rank.reshape(scale.shape)

    packed = np.zeros((max(lags) + 1, len(places)))  # row i is the i-th diagonal below the main one
    packed[0] = diagonal.ravel()[places]
    for distance in {a - b for a in lags for b in (0, *lags) if a > b}:
        early = np.s_[..., :-distance, :]
        late = np.s_[..., distance:, :]
        both = is_free[early] & is_free[late]
        entries = scale[early] * band(distance)[early] * scale[late]
        column = rank[early][both]
        packed[rank[late][both] - column, column] = entries[both]
    try:
        factor = cholesky_banded(packed, lower=True, check_finite=False)
    except LinAlgError:
        return None

    def precondition(residual: Any) -> Any:
        solved = np.zeros(residual.size, residual.dtype)
        free = residual.ravel()[places]
        solved[places] = cho_solve_banded((factor, True), free, check_finite=False)
        return solved.reshape(residual.shape)

    return precondition


def _by_edge(x: np.ndarray) -> np.ndarray:
    """With time as the last axis."""
    return np.swapaxes(x, -1, -2)
