"""Linear finite elements: from vectors at the nodes to loads on the edges, and from flows back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wscjax.core.arrays import take
from wscjax.fields.conversions import around_triangles, combine, sum_on_edges, whitney_at_centres
from wscjax.fields.orientation import SIGNS
from wscjax.fields.surface import NEXT, PREVIOUS, Surface, dot3, mean_at_nodes, tangent
from wscjax.topology.record import Complex

SLIVER = 3.0
"""A triangle is a sliver if an angle's cotangent is below minus this, at 162 degrees."""


class Elements(NamedTuple):
    """What all fields on a mesh share."""

    cx: Complex
    surface: Surface
    w: Array  # (E,) the cotangent weights
    whitney: Array  # (T, 3, 3) at the centre, the field of a unit flow along each side
    volume: Array  # (T, 1) the area, but less on slivers at the boundary
    trust: Array  # (T, 1) in the mean of the corners' vectors


def finite_elements(cx: Complex, surface: Surface) -> Elements:
    obtuseness = -surface.cotangents.min(1, keepdims=True)  # from the widest angle
    # The hull of scattered points is lined with slivers that stay long as points are added. At full
    # weight they would hold the potential straight along them, and the parts would not converge.
    at_boundary = surface.on_boundary[surface.corners].any(1, keepdims=True)
    relief = jnp.where(at_boundary, jnp.maximum(1, obtuseness / SLIVER) ** -3, 1)
    w = sum_on_edges(cx, relief * surface.cotangents / 2)
    volume, trust = relief * surface.area[:, None], jnp.maximum(1, obtuseness) ** -2
    return Elements(cx, surface, w, whitney_at_centres(surface), volume, trust)


def load_of(elements: Elements, vectors: Array) -> Array:
    """The integral of the field against that of a unit flow on each edge.

    On a triangle the field is the mean of the corners' vectors. That is the more accurate, but only
    the Whitney field of a gradient is again a gradient, so on obtuse triangles that takes over.
    """
    cx, surface, _, whitney, volume, trust = elements
    at_corners = _at_corners(surface, vectors)
    total = at_corners[..., 0, :] + at_corners[..., 1, :] + at_corners[..., 2, :]
    along = (dot3(total[..., None, :], surface.sides) - dot3(at_corners, surface.sides)) / 2
    field = trust * total / 3 + (1 - trust) * combine(along, whitney)
    return sum_on_edges(
        cx, volume * dot3(field[..., None, :], whitney) * SIGNS.astype(volume.dtype)
    )


def at_nodes(elements: Elements, flow: Array) -> Array:
    """The mean of a closed flow's field around each node."""
    surface = elements.surface
    constant = combine(around_triangles(elements.cx, flow), elements.whitney)
    return tangent(mean_at_nodes(surface, constant[..., None, :]), surface.node_normal)


def derivatives(elements: Elements, vectors: Array) -> tuple[Array, Array]:
    """The divergence and the vorticity of the vectors' linear interpolation."""
    surface = elements.surface
    at_corners = _at_corners(surface, vectors)
    d = [combine(surface.slopes[..., i], at_corners) for i in range(3)]  # along each axis
    divergence = sum(d[i][..., i] for i in range(3))
    rotation = [d[j][..., k] - d[k][..., j] for j, k in zip(NEXT, PREVIOUS, strict=True)]
    means = mean_at_nodes(surface, jnp.stack([divergence, *rotation], -1)[..., None, :])
    return means[..., 0], dot3(means[..., 1:], surface.node_normal)


def _at_corners(surface: Surface, vectors: Array) -> Array:
    return take(vectors, (..., surface.corners, slice(None)))
