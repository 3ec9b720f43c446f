"""The search for the one cell that gains most: candidates from trees, and then detours."""

from typing import NamedTuple

import numpy as np

from wscjax.cell_inference.records import Problem
from wscjax.cell_inference.span import Span, score, scores
from wscjax.cell_inference.trees import circulations, fundamental_cycle, strongest_tree, totals

PATTERNS = 2
"""How many leading singular vectors of the residual get a tree of their own."""
POLISHED = 2
"""How many of the best candidates are polished."""
MAX_DETOURS = 8
"""The limit on the detours that polish one candidate."""
PROGRESS = 1e-3
"""Polishing ends with a detour that raises the gain by less than this share."""


class Candidate(NamedTuple):
    score: float
    cell: np.ndarray  # (E,)


def best_cell(problem: Problem, span: Span) -> np.ndarray | None:
    """The best cell that is found, or `None` if none is both independent and short enough."""
    found = [_best_of_tree(problem, span, strength) for strength in _strengths(span.residual)]
    if problem.short_cycles.shape[0]:
        found.append(_best_short(problem, span))
    found = [candidate for candidate in found if candidate.score > -np.inf]
    found.sort(key=lambda candidate: -candidate.score)
    polished = [polish(problem, span, candidate.cell) for candidate in found[:POLISHED]]
    return max(polished, key=lambda candidate: candidate.score).cell if polished else None


def polish(problem: Problem, span: Span, cell: np.ndarray) -> Candidate:
    """Take the best detour while the gain rises."""
    current = Candidate(score(problem, span, cell), cell)
    for _ in range(MAX_DETOURS):
        changed = _best_detour(problem, span, current.cell)
        rise = changed.score - current.score
        if rise > 1e-9 * abs(current.score):
            current = changed
        if rise <= PROGRESS * abs(current.score):
            break
    return current


def _strengths(residual: np.ndarray) -> list[np.ndarray]:
    """How strong the residual is on each edge: in all, and in each of its leading patterns."""
    overall = np.linalg.norm(residual, axis=1)
    if residual.shape[1] == 1:
        return [overall]
    leading = np.linalg.eigh(residual.T @ residual)[1][:, ::-1][:, :PATTERNS]
    return [overall, *abs(residual @ leading).T]


def _summands(problem: Problem, span: Span) -> tuple[np.ndarray, np.ndarray]:
    """Edge values whose signed and unsigned sums around a cell are what `scores` takes."""
    scale = problem.scale
    columns = scale[:, None] * np.hstack([span.residual, span.basis])
    return columns, np.column_stack([scale**2, np.ones_like(scale)])


def _best_short(problem: Problem, span: Span) -> Candidate:
    cycles = problem.short_cycles
    columns, sizes = _summands(problem, span)
    all_scores = scores(problem, cycles @ columns, abs(cycles) @ sizes)
    best = all_scores.argmax()
    return Candidate(all_scores[best], cycles[[best]].toarray()[0])


def _best_of_tree(problem: Problem, span: Span, strength: np.ndarray) -> Candidate:
    """The best fundamental cycle of the tree of strongest edges."""
    tree = strongest_tree(problem.graph, strength / problem.scale)
    columns, sizes = _summands(problem, span)
    best = scores(problem, circulations(tree, columns), totals(tree, sizes)).argmax()
    cell = fundamental_cycle(tree, int(best), len(strength))
    return Candidate(score(problem, span, cell), cell)


def _best_detour(problem: Problem, span: Span, cell: np.ndarray) -> Candidate:
    """The best cell that keeps one stretch of `cell`, and goes back by another way.

    Take a tree that holds all sides of the cell but one. A fundamental cycle `z` that shares a
    stretch with the cell is one such, and the cell less `z` is another.
    """
    is_side = abs(cell)
    strength = _own_flow(problem, span, cell)
    tree = strongest_tree(problem.graph, np.where(is_side, 2 * strength.max() + 1e-300, strength))

    columns, sizes = _summands(problem, span)
    both = circulations(tree, np.hstack([columns, cell[:, None] * sizes]))
    products, shared = both[:, :-2], both[:, -2:]
    own_sizes = totals(tree, sizes)

    # Subtracting `z`, in the direction in which it runs with the cell, cancels the shared stretch.
    direction = np.sign(shared[:, 1])
    rest_products = cell @ columns - direction[:, None] * products
    rest_sizes = is_side @ sizes + own_sizes - 2 * abs(shared)
    rest_sizes[direction == 0] = 0  # With nothing shared, the two make no single cycle.

    products, sizes = np.vstack([products, rest_products]), np.vstack([own_sizes, rest_sizes])
    best = scores(problem, products, sizes).argmax()
    is_rest, chord = divmod(int(best), len(tree.chords))
    changed = fundamental_cycle(tree, chord, len(cell))
    if is_rest:
        changed = cell - direction[chord] * changed
    return Candidate(score(problem, span, changed), changed)


def _own_flow(problem: Problem, span: Span, cell: np.ndarray) -> np.ndarray:
    """The size on each edge of what the other cells leave, in the pattern of this cell's flow."""
    vector = problem.scale * cell
    inside = span.basis @ (span.basis.T @ vector)
    amplitude = vector @ span.residual / np.sum((vector - inside) ** 2)  # y = R' a / |a - Q Q' a|^2
    # Fitted together with this cell, the others leave R + Q Q' a y'.
    return abs(span.residual @ amplitude + inside * (amplitude @ amplitude)) / problem.scale
