"""The number of cells, from held-out snapshots."""

import numpy as np

from wscjax.cell_inference.quiet import exceeds_noise, has_an_eddy_on_each_cycle
from wscjax.cell_inference.records import Problem
from wscjax.cell_inference.selection import select

FOLDS = 4
FIRST_TRY = 12
"""So many cells are fitted at first, and twice as many whenever the best number is near that."""
MARGIN = 3
"""The best number is trusted once so many more cells have done no better."""
THOROUGH = 96
"""While more than noise is left, the search goes on to so many. Like eddies show only together."""


def choose_count(problem: Problem, max_count: int | None) -> tuple[int, np.ndarray]:
    """The best number, and the held-out energy that 0, 1, ... cells leave.

    Any cell lowers that energy, as its amplitude is fitted to each snapshot. So, of `D`
    independent cycles, fill the `k` with the least generalised cross-validation score

        energy_k / (D - k)^2

    That asks of a cell about twice the mean energy of the cycles that are left. It cannot
    judge all `D`, which leave nothing; `quiet.py` does.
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
