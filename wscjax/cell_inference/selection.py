"""Choosing a set of cells: add them one by one, untangle them, revise each, and sort them."""

import numpy as np

from wscjax.cell_inference.graph import loop_of
from wscjax.cell_inference.records import Problem
from wscjax.cell_inference.search import best_cell, polish
from wscjax.cell_inference.span import Span, amplitudes, span_of, with_cell, without_first

SWEEPS = 2
"""The limit on how often each cell may be revised."""
MAX_COLUMNS = 128
"""The search sees only so many principal components of the snapshots."""
SIDE_COST = 0.5
"""How much less probable a cell is held to be for each further side, as a logarithm."""


def select(problem: Problem, count: int) -> Span:
    """`count` cells in order of gain, or fewer if no more are found."""
    flows = _condensed(problem.flows)
    problem = problem._replace(flows=flows, noise=noise_variance(problem, flows, count))
    if 0 < count == problem.graph.cycle_rank == problem.short_basis.shape[0]:
        # All bases leave nothing, so gains cannot guide the search.
        shortest = span_of(problem, list(problem.short_basis.toarray()))
        return by_gain(problem, untangle(problem, shortest))
    span = grow(problem, count)
    if not span.cells:
        return span
    for _ in range(SWEEPS):
        before = untangle(problem, span)
        span = revise(problem, before)
        if all(map(np.array_equal, span.cells, before.cells)):
            break
    return by_gain(problem, untangle(problem, span))


def noise_variance(problem: Problem, condensed: np.ndarray, count: int) -> float:
    """Of white noise, from the energy that no `count` patterns at all could explain.

    sigma^2 = sum_(i > K) s_i^2 / ((M - K) (D - K)), for the singular values `s` of the flows and
    `D` independent cycles. With no more snapshots than cells, nothing tells noise apart: it is 0.
    """
    spare_snapshots = problem.snapshots - count
    spare_cycles = problem.graph.cycle_rank - count
    if spare_snapshots <= 0 or spare_cycles <= 0:
        return 0.0
    leading = np.linalg.eigvalsh(condensed.T @ condensed)[::-1][:count]
    left = np.sum(problem.flows**2) - leading.sum()
    return left / (spare_snapshots * spare_cycles) if left > 1e-12 * leading.sum() else 0.0


def grow(problem: Problem, count: int) -> Span:
    """Add the cell of greatest gain, again and again."""
    span = span_of(problem, [])
    while len(span.cells) < count and (cell := best_cell(problem, span)) is not None:
        span = with_cell(problem, span, cell)
    return span


def revise(problem: Problem, span: Span) -> Span:
    """Take each cell out in turn, and polish it against all the others. The score cannot fall."""
    for cell in span.cells:
        others = without_first(problem, span)
        span = with_cell(problem, others, polish(problem, others, cell).cell)
    return span


def untangle(problem: Problem, span: Span) -> Span:
    """Among cells of the same span, prefer short ones with independent amplitudes.

    Two cells that share a stretch explain just what one of them and their sum do:

        c_i y_i + c_j y_j = (c_i + s c_j) y_i + c_j (y_j - s y_i)       for s = 1 or -1

    If each amplitude is Gaussian with a variance of its own, the most probable cells have the least
    sum of  M / 2 log |y|^2 + SIDE_COST length.  Such steps are taken while they lower it.
    """
    cells = np.array(span.cells)
    y = amplitudes(problem, span)
    while (step := _untangling_step(problem, cells, y)) is not None:
        i, j, sign = step
        cells[i] += sign * cells[j]
        y[j] -= sign * y[i]
    return span_of(problem, list(cells))


def by_gain(problem: Problem, span: Span) -> Span:
    """The same cells, so that each gains most after those before it."""
    vectors = span.triangle  # in the coordinates of Q, like the flows
    flows = span.basis.T @ problem.flows
    waiting = list(span.cells)
    ordered = []
    while waiting:
        directions = vectors / np.linalg.norm(vectors, axis=0)
        best = int(np.sum((directions.T @ flows) ** 2, axis=1).argmax())
        ordered.append(waiting.pop(best))
        vectors = np.delete(vectors, best, axis=1)
        vectors = vectors - np.outer(directions[:, best], directions[:, best] @ vectors)
    return span_of(problem, ordered)


def _condensed(flows: np.ndarray) -> np.ndarray:
    """At most `MAX_COLUMNS` columns with the same X X', or as near to it as they can be."""
    edges, snapshots = flows.shape
    if snapshots <= min(edges, MAX_COLUMNS):
        return flows
    if edges < snapshots:
        flows = np.asarray(np.linalg.qr(flows.T, mode="r")).T
    return flows @ np.linalg.eigh(flows.T @ flows)[1][:, -MAX_COLUMNS:]


def _untangling_step(
    problem: Problem, cells: np.ndarray, y: np.ndarray
) -> tuple[int, int, float] | None:
    """The `i`, `j` and `s` that lower the cost most, and leave a simple cycle."""
    overlap = cells @ cells.T
    length = np.diag(overlap)
    sign = -np.sign(overlap)  # The shared sides must cancel.
    new_length = length[:, None] + length - 2 * abs(overlap)

    products = y @ y.T
    power = np.diag(products)
    new_power = np.maximum(power[:, None] + power - 2 * sign * products, 0)  # |y_j - s y_i|^2
    floor = problem.negligible / np.mean(problem.scale**2) + 1e-12 * power.max()
    change = problem.snapshots / 2 * np.log((new_power + floor) / (power + floor))
    change += SIDE_COST * (new_length - length[:, None])

    helps = (sign != 0) & (new_length > 0) & (new_length <= problem.max_length) & (change < -0.01)
    for i, j in np.argwhere(helps)[np.argsort(change[helps], kind="stable")]:
        if loop_of(problem.graph, cells[i] + sign[i, j] * cells[j]):
            return i, j, sign[i, j]
    return None
