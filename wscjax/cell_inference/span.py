"""Least squares on the cells so far, and what one more would gain.

With a = W^(-1/2) c for a boundary c, the norm in `W1` becomes the plain one, and

    gain(c) = |R' a|^2 / (|a|^2 - |Q' a|^2)

is the energy that leaves the residual `R` when `c` joins the cells whose span has the basis `Q`.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from wscjax.cell_inference.records import Problem

INDEPENDENT = 1e-10
"""A cell with a smaller share of its energy outside the span is taken to lie in it."""


class Span(NamedTuple):
    """Cells, the factors A = Q T of their vectors, and what they leave of the flows."""

    cells: list[np.ndarray]  # (E,) each: boundaries
    basis: np.ndarray  # (E, K) Q, orthonormal
    triangle: np.ndarray  # (K, K) T
    residual: np.ndarray  # (E, M) R = X - Q Q' X


def span_of(problem: Problem, cells: list[np.ndarray]) -> Span:
    vectors = np.reshape(cells, (len(cells), len(problem.scale))) * problem.scale
    basis, triangle = np.linalg.qr(vectors.T)
    return Span(cells, basis, triangle, problem.flows - basis @ (basis.T @ problem.flows))


def with_cell(problem: Problem, span: Span, cell: np.ndarray) -> Span:
    """q = unit(a - Q Q' a), and R <- R - q q' R."""
    vector = problem.scale * cell
    outside = vector
    for _ in range(2):  # The second pass removes the rounding errors of the first.
        outside = outside - span.basis @ (span.basis.T @ outside)
    direction = outside / np.linalg.norm(outside)
    basis = np.column_stack([span.basis, direction])
    count = len(span.cells)
    triangle = np.zeros((count + 1, count + 1))
    triangle[:count, :count] = span.triangle
    triangle[:, count] = basis.T @ vector
    residual = span.residual - np.outer(direction, direction @ span.residual)
    return Span([*span.cells, cell], basis, triangle, residual)


def without_first(problem: Problem, span: Span) -> Span:
    """The span of all cells but the first. The direction that it loses returns to the residual."""
    rotation, triangle = np.linalg.qr(span.triangle[:, 1:], mode="complete")
    basis = span.basis @ rotation[:, :-1]
    lost = span.basis @ rotation[:, -1]
    residual = span.residual + np.outer(lost, lost @ problem.flows)
    return Span(span.cells[1:], basis, triangle[:-1], residual)


def amplitudes(problem: Problem, span: Span) -> np.ndarray:
    """`Y`, of shape `(K, M)`, with the least |X - A Y|."""
    return linalg.solve_triangular(span.triangle, span.basis.T @ problem.flows)


def scores(problem: Problem, products: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Gains less the cost of the sides, from each cell's rows [a' R, a' Q] and [|a|^2, length].

    A cell that is not allowed scores -inf. Where gains are mere rounding errors, the shorter cell
    scores more.
    """
    columns = problem.flows.shape[1]
    on_residual, on_basis = products[:, :columns], products[:, columns:]
    energy, length = sizes.T
    outside = energy - np.einsum("ck,ck->c", on_basis, on_basis)
    allowed = (outside > INDEPENDENT * energy) & (length <= problem.max_length) & (length >= 3)
    gain = np.einsum("cm,cm->c", on_residual, on_residual) / np.where(allowed, outside, 1)
    cost = problem.side_cost * problem.noise * length
    tie_break = problem.negligible / np.maximum(length, 3)
    return np.where(allowed, gain - cost + tie_break, -np.inf)


def score(problem: Problem, span: Span, cell: np.ndarray) -> float:
    """That of one cell."""
    sides = np.flatnonzero(cell)
    vector = (problem.scale[sides] * cell[sides])[None]
    products = np.hstack([vector @ span.residual[sides], vector @ span.basis[sides]])
    sizes = np.array([[np.sum(vector**2), len(sides)]])
    return float(scores(problem, products, sizes)[0])
