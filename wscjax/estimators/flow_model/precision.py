"""The flow model's dense matrices, and the derivatives of `Q` in the weights.

Q = a W B_k' inv(W_below) B_k W  +  b B_(k+1) W_above B_(k+1)'  +  c W / variance
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import add_at, xp
from wscjax.estimators.flow_model.model import FlowModel
from wscjax.operators.matrices import rows_of
from wscjax.solvers.dense import invert
from wscjax.solvers.numerics import epsilon
from wscjax.topology.record import Complex, mask, metric, size

RIDGE = 20
"""Units of rounding added to the diagonal, which keep the Cholesky factor finite if `c` is tiny."""


class Weights(NamedTuple):
    """A number for each simplex of three orders: for flows, each node, edge and triangle."""

    below: Array
    own: Array
    above: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pattern:
    """The part of `Q` that topology alone fixes. A fit works it out once."""

    cx: Complex
    k: int = field(metadata={"static": True})
    ends: Array  # (k + 1, E) the faces of each edge
    meetings: Array  # (k + 1, E, E) B[node, f] B[node, e] at [j, f, e], where node is end j of e
    pairs: Array  # (T, (k + 2)^2) where two sides of a triangle meet, in a flat E by E matrix
    turns: Array  # the same shape: B[side, triangle] B[other side, triangle]
    real: Array  # (E,) false at padding


def pattern_of(cx: Complex, k: int, dtype: jnp.dtype) -> Pattern:
    edges = size(cx, k)
    real = mask(cx, k)
    ends = cx.faces[k].T if k else xp.zeros((0, edges), int)
    meetings = [(-1) ** j * rows_of(cx, k, end, dtype) * real for j, end in enumerate(ends)]

    sides = cx.faces[k + 1] if size(cx, k + 1) else xp.zeros((0, k + 2), int)
    pairs = (sides[:, :, None] * edges + sides[:, None, :]).reshape(-1, (k + 2) ** 2)
    signs = ((-1) ** np.arange(k + 2)).astype(dtype)
    turns = mask(cx, k + 1)[:, None] * np.outer(signs, signs).ravel()
    return Pattern(
        cx, k, ends, xp.array(meetings, dtype).reshape(-1, edges, edges), pairs, turns, real
    )


def weights_of(cx: Complex, k: int, dtype: jnp.dtype) -> Weights:
    return Weights(*(metric(cx, order, dtype) for order in (k - 1, k, k + 1)))


def precision(
    pattern: Pattern, weights: Weights, coefficients: Array, variance: Array | None = None
) -> Array:
    """`Q`, with the identity at padding."""
    a, b, c = coefficients
    w = weights.own
    through_ends = a * w / weights.below[pattern.ends]
    of_nodes = w[:, None] * xp.einsum("jfe,je->fe", pattern.meetings, through_ends)
    of_triangles = b * weights.above[:, None] * pattern.turns
    entries = add_at(of_nodes.ravel(), pattern.pairs, of_triangles)

    diagonal = xp.arange(len(w)) * (len(w) + 1)
    of_edges = c * w if variance is None else c * w / variance
    ridge = RIDGE * epsilon(w.dtype) * entries[diagonal]
    entries = add_at(entries, diagonal, xp.where(pattern.real, of_edges + ridge, 1))
    return entries.reshape(of_nodes.shape)


def pull_back(
    pattern: Pattern, weights: Weights, coefficients: Array, slope: Array
) -> tuple[Weights, Array]:
    """From a loss's gradient in `Q`, those in the logarithms of the weights and the coefficients.

    `Q` is a sum of terms, each a product of such numbers. A term `T` adds `tr(slope T)` to the
    gradient of each, times the power with which it holds that number.
    """
    a, b, c = coefficients
    w = weights.own
    by_edge = c * w * slope.diagonal() * pattern.real
    slope = slope + xp.diag(RIDGE * epsilon(w.dtype) * slope.diagonal())

    through_ends = a * w / weights.below[pattern.ends]
    by_end = through_ends * (w @ (pattern.meetings * slope))
    by_node = add_at(xp.zeros_like(weights.below), pattern.ends, by_end)
    by_triangle = b * weights.above * (pattern.turns * slope.ravel()[pattern.pairs]).sum(1)

    in_weights = Weights(below=-by_node, own=2 * by_end.sum(0) + by_edge, above=by_triangle)
    return in_weights, xp.array([by_node.sum(), by_triangle.sum(), by_edge.sum()])


def topological_precision(model: FlowModel) -> Array:
    """The model's `Q`."""
    dtype = model.coefficients.dtype
    pattern = pattern_of(model.complex, model.k, dtype)
    weights = weights_of(model.complex, model.k, dtype)
    return precision(pattern, weights, model.coefficients, model.variance)


def innovation_precision(model: FlowModel) -> Array:
    """The inverse of `C`."""
    q = topological_precision(model)
    if model.sample is None or model.share is None:
        return q
    real = mask(model.complex, model.k)
    blend = (1 - model.share) * invert(q) + model.share * model.sample
    is_used = xp.outer(real, real) & (model.share > 0)
    blend = xp.where(is_used, blend, xp.eye(len(q), dtype=q.dtype))
    return xp.where(model.share > 0, invert(blend), q)


def snapshot_precision(model: FlowModel) -> Array:
    """The precision of one snapshot of a model without time, with its measurement noise."""
    matrix = innovation_precision(model)
    return matrix if model.sensor is None else invert(invert(matrix) + xp.diag(model.sensor))


def is_faithful(diagonal: Array, variances: Array) -> Array:
    """Whether the ridge on a precision's diagonal, and rounding, took under 1% from variances."""
    lost = RIDGE * epsilon(diagonal.dtype) * diagonal * variances
    return xp.all((lost < 0.01) & (variances >= 0))
