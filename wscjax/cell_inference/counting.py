"""The number of cells, from held-out snapshots.

The cycles alone cannot tell whether circulation that is even over all of them is noise, or an eddy
on each. But white noise on the edges is as strong in each dimension of the gradient, so flows whose
gradient is quiet have no room for it.
"""

import numpy as np
from scipy.special import fdtri

from wscjax.cell_inference.records import Noise, Problem
from wscjax.cell_inference.selection import select
from wscjax.cell_inference.span import amplitudes, span_of

FOLDS = 4
FIRST_TRY = 12
"""So many cells are fitted at first, and twice as many whenever the best number is near that."""
MARGIN = 3
"""The best number is trusted once so many more cells have done no better."""
THOROUGH = 96
"""While more than noise is left, the search goes on to so many. Like eddies show only together."""
SURE = 0.999
"""The confidence with which circulation must exceed the noise."""


def choose_count(problem: Problem, max_count: int | None) -> tuple[int, np.ndarray]:
    """The best number, and the held-out energy that 0, 1, ... cells leave.

    Any cell lowers that energy, as its amplitude is fitted to each snapshot. So, of `D`
    independent cycles, fill the `k` with the least generalised cross-validation score

        energy_k / (D - k)^2

    That asks of a cell about twice the mean energy of the cycles that are left. It cannot
    judge all `D`, which leave nothing; the gradient's noise does.
    """
    rank = problem.graph.cycle_rank
    limit = rank if max_count is None else min(max_count, rank)
    tried = min(FIRST_TRY, limit)
    while True:
        energy = held_out_energy(problem, tried)
        judged = energy[: max(rank, 1)]
        free = np.maximum(rank - np.arange(len(judged)), 1)
        best = int(np.argmin(np.maximum(judged, problem.negligible) / free**2))
        has_more = exceeds_noise(problem, energy[best], best)
        is_settled = best + MARGIN <= tried and not (has_more and tried < THOROUGH)
        if is_settled or tried == limit or len(energy) <= tried:
            break
        tried = min(2 * tried, limit)

    fills_all = has_more and len(energy) > rank and has_an_eddy_on_each_cycle(problem, best)
    return (rank if fills_all else best), energy


def held_out_energy(problem: Problem, count: int) -> np.ndarray:
    """What cells from the other snapshots leave of each run of snapshots, summed over the runs."""
    curves = []
    for held in np.array_split(np.arange(problem.snapshots), min(FOLDS, problem.snapshots)):
        kept = np.delete(problem.flows, held, axis=1)
        span = select(problem._replace(flows=kept, snapshots=kept.shape[1]), count)
        flows = problem.flows[:, held]
        coordinates = span.basis.T @ flows
        left = np.sum((flows - span.basis @ coordinates) ** 2)
        gains = np.append(np.sum(coordinates**2, axis=1), 0)
        curves.append(left + gains[::-1].cumsum()[::-1])  # k cells also leave the later gains
    shortest = min(map(len, curves))
    return np.sum([curve[:shortest] for curve in curves], axis=0)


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
    """Whether an eddy on each is as likely as `count` cells, with white circulation beside them.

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
