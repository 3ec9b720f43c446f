"""Whether circulation that is even over all cycles is noise, or an eddy on each.

The cycles alone cannot tell. But white noise on the edges is as strong in each dimension of the
gradient, so flows whose gradient is quiet have no room for it.
"""

import numpy as np
from scipy.special import fdtri

from wscjax.cell_inference.records import Noise, Problem
from wscjax.cell_inference.selection import select
from wscjax.cell_inference.span import amplitudes, span_of

SURE = 0.999
"""The confidence with which circulation must exceed the noise."""


def noise_in(gradients: np.ndarray, rank: int) -> Noise:
    """What half of the gradients `(E, M)` have outside the leading patterns of the others."""
    found, measured = gradients[:, ::2], gradients[:, 1::2]
    patterns = np.linalg.svd(found, full_matrices=False)[0][:, : rank // 2]
    left = measured - patterns @ (patterns.T @ measured)
    dimensions = measured.shape[1] * (rank - patterns.shape[1])
    return Noise(np.sum(left**2) / max(dimensions, 1), dimensions)


def exceeds_noise(problem: Problem, energy: float, cells: int) -> bool:
    """Whether the `energy` that so many cells leave is clearly over twice that of the noise."""
    dimensions = problem.snapshots * (problem.graph.cycle_rank - cells)
    if energy <= problem.negligible or not dimensions:
        return False
    noise = problem.of_gradient
    ratio = max(2, fdtri(dimensions, noise.dimensions, SURE))
    return bool(energy / dimensions > ratio * noise.variance)


def has_an_eddy_on_each_cycle(problem: Problem, count: int) -> bool:
    """Whether that is as likely as `count` cells, with white circulation beside them.

    The latter is what noise looks like once its gradient was taken out.
    """
    return _log_volume(problem, problem.graph.cycle_rank) <= _log_volume(problem, count) + 1e-6


def _log_volume(problem: Problem, count: int) -> float:
    """`log det` of the covariance, if so many cells have independent amplitudes and the rest is
    white. The likelier model has the smaller."""
    span = span_of(problem, select(problem, count).cells)
    if len(span.cells) < count:
        return np.inf
    rest = problem.graph.cycle_rank - count
    energies = np.full(rest, np.sum(span.residual**2) / max(rest, 1))
    if count:
        of_cells = np.sum(amplitudes(problem, span) ** 2, axis=1) * span.triangle.diagonal() ** 2
        energies = np.append(energies, of_cells)
    return float(np.log(np.maximum(energies, problem.negligible)).sum())
