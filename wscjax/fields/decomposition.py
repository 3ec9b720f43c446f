"""The Helmholtz-Hodge decomposition of vectors at the nodes. docs/equations.md has its steps."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.core.runtime import warn_caller
from wscjax.fields.checks import checked_coast, checked_surface, checked_vectors
from wscjax.fields.conversions import around_triangles, combine, sum_on_edges, whitney_at_centres
from wscjax.fields.orientation import SIGNS
from wscjax.fields.projection import floats, harmonic_flow_of, potential_of
from wscjax.fields.surface import NEXT, PREVIOUS, Surface, in_space, mean_at_nodes, tangent
from wscjax.operators.calculus import up
from wscjax.solvers.numerics import divide, dot, magnitude
from wscjax.topology.components import less_mean
from wscjax.topology.record import ArrayLike, Complex, floating, is_concrete, size

SLIVER = 3.0
"""A triangle is a sliver if an angle's cotangent is below minus this, at 162 degrees."""
OFF_SURFACE = 0.05
"""A warning comes if a larger share of the energy points out of the surface."""
LEAK = 0.01
"""A field has no total stream function if that would miss a larger share of its energy."""


class FieldParts(NamedTuple):
    """What `decompose_field` gives, at the nodes. `n` is the unit normal, or `z` in the plane."""

    gradient: Array  # (..., N, d) the divergent part, grad(potential)
    curl: Array  # (..., N, d) the rotational part, n x grad(stream_function)
    harmonic: Array  # (..., N, d) what passes through or circles holes: no divergence or vorticity
    potential: Array  # (..., N) zero on open edges; on a piece with none, its mean is zero
    stream_function: Array | None  # (..., N) with a mean of zero on the boundary, or else overall
    divergence: Array  # (..., N) positive at a source
    vorticity: Array | None  # (..., N) positive where the field turns anticlockwise about n
    shares: Array  # (..., 3) of the three parts in the energy, weighted by area
    normal: Array  # (..., N) the vectors' component along n, which is in no part
    area: Array  # (N,) that each node stands for
    orientable: Array  # () if not, stream_function and vorticity are None, or zero when traced
    converged: Array  # () the mesh is usable, the solves converged, and the parts are finite
    total_stream_function: Array | None = None  # (..., N) of curl + harmonic, with a mean of zero
    has_stream_function: Array | None = None  # (...) if not, the total one is None, or else zero
    coast: Array | None = None  # (N,) the nodes of the boundary that were walls


@entry("vectors", "positions", "normals", "coast")
def decompose_field(
    cx: Complex,
    vectors: ArrayLike,
    positions: ArrayLike | None = None,
    *,
    normals: ArrayLike | None = None,
    coast: ArrayLike = False,
) -> FieldParts:
    """The divergent, rotational and harmonic parts of a vector field on a mesh of triangles.

    The parts add up to the field, and converge as the mesh is refined, on obtuse and uneven meshes
    too. The boundary is open, like the edge of a map, so flow that only passes through is harmonic.
    The metric is that of the positions, not the weights of `cx`. See [the guide](fields.md).

    Args:
        cx: The mesh, in the plane or in space. It may have boundaries, holes and several pieces.
        vectors: `(..., N, d)` at the nodes.
        positions: `(N, d)` in signal order; by default `cx.positions`. In float32, pass map
            coordinates here as a float64 NumPy array, which is centred before it is rounded.
        normals: `(N, 3)` for a surface in space, if they are known. By default they come from the
            triangles, and point out of a closed surface, or up from a fairly flat one.
        coast: Where the boundary is a wall: everywhere, nowhere, or at the nodes that a mask `(N,)`
            marks. The harmonic part runs along a wall, and the divergent part takes any flux.

    Raises:
        ValueError: Triangles are flat or folded, points are repeated, or vectors are not finite.
            Under `jit`, `converged` is false instead.

    >>> square = wsc.delaunay_complex([[-1, -1], [1, -1], [1, 1], [-1, 1], [0, 0]])
    >>> parts = wsc.decompose_field(square, square.positions)  # away from the centre
    >>> parts.divergence.round(6).tolist()
    [2.0, 2.0, 2.0, 2.0, 2.0]
    """
    vectors = floating(vectors, cx.weights[0].dtype if isinstance(cx, Complex) else float)
    surface, dimension = checked_surface(cx, positions, normals, vectors.dtype)
    on_triangles = vectors.shape[-2:-1] == (size(cx, 2),)
    hint = ". field_to_flow and flow_to_field take vectors from triangles to nodes" * on_triangles
    vectors = checked_vectors(cx, vectors, 0, dimension, hint)
    parts = _decompose(cx, surface, vectors, checked_coast(cx, coast))
    if dimension == 3 and is_concrete(parts.normal, vectors):
        _warn_if_off_surface(parts)
    if is_concrete(parts.orientable) and not parts.orientable:
        parts = parts._replace(stream_function=None, vorticity=None)
    if is_concrete(parts.has_stream_function) and not np.asarray(parts.has_stream_function).any():
        parts = parts._replace(total_stream_function=None)
    return parts


class Closed(NamedTuple):
    """The parts of a field that have no vorticity."""

    potential: Array
    gradient: Array
    harmonic: Array


@jax.jit
def _decompose(cx: Complex, surface: Surface, given: Array, coast: Array) -> FieldParts:
    normal = surface.node_normal
    vectors = tangent(in_space(given), normal)
    is_open = surface.on_boundary & ~coast
    closed, first = _corrected(partial(_project, cx, surface, is_open), vectors)
    curl = vectors - closed.gradient - closed.harmonic
    # A quarter turn takes n x grad(stream function) to its gradient.
    turned, second = _corrected(partial(_project, cx, surface, None), jnp.cross(curl, normal))
    passing, exists, third = _harmonic_stream(cx, surface, closed.harmonic, vectors)

    piece, is_floating = floats(cx, is_open)
    potential = less_mean(closed.potential, piece, is_floating * surface.node_area)
    is_closed = floats(cx, surface.on_boundary)[1]
    reference = (is_closed | surface.on_boundary) * surface.node_area
    stream_function = less_mean(turned.potential, piece, reference)
    total = less_mean(turned.potential + passing, piece, surface.node_area)
    divergence, vorticity = _derivatives(surface, vectors)

    parts = jnp.stack([closed.gradient, curl, closed.harmonic])
    is_finite = jnp.isfinite(parts).all() & jnp.isfinite(total).all()
    has_total = surface.orientable & exists
    return FieldParts(
        *parts[..., : given.shape[-1]],
        potential=surface.unit * potential,
        stream_function=jnp.where(surface.orientable, surface.unit * stream_function, 0),
        divergence=divergence / surface.unit,
        vorticity=jnp.where(surface.orientable, vorticity / surface.unit, 0),
        shares=_shares(surface, parts),
        normal=dot(in_space(given), normal),
        area=surface.unit**2 * surface.node_area,
        orientable=surface.orientable,
        converged=surface.is_usable & first & second & third & is_finite,
        total_stream_function=jnp.where(has_total[..., None], surface.unit * total, 0),
        has_stream_function=has_total,
        coast=surface.on_boundary & coast,
    )  # type: ignore[misc]


def _corrected(
    project: Callable[[Array], tuple[Closed, Array]], vectors: Array
) -> tuple[Closed, Array]:
    """One step of defect correction, `2 P - P P`. An exact projection `P` would not need it.

    The way from nodes to triangles and back blurs a field, and obtuse triangles are too stiff. What
    a second projection takes from the result is about what the first took, so it is put back.
    """
    once, first = project(vectors)
    twice, second = project(once.gradient + once.harmonic)
    return jax.tree.map(lambda a, b: 2 * a - b, once, twice), first & second


@jax.jit
def _project(
    cx: Complex, surface: Surface, is_open: Array | None, vectors: Array
) -> tuple[Closed, Array]:
    """The nearest gradient of a potential that is zero on open edges, and the harmonic field.

    Both are by linear finite elements. Without `is_open`, it is the nearest of all gradients alone.
    """
    w, load = _weak_form(cx, surface, vectors)

    def at_nodes(flow: Array) -> Array:
        constant = combine(around_triangles(cx, flow), whitney_at_centres(surface))
        return tangent(mean_at_nodes(surface, constant[..., None, :]), surface.node_normal)

    held = jnp.zeros_like(surface.on_boundary) if is_open is None else is_open
    potential, first = potential_of(cx, w, load, held)
    gradient = up(cx, potential, 0)
    if is_open is None:
        return Closed(potential, at_nodes(gradient), jnp.zeros_like(vectors)), first
    harmonic, second = harmonic_flow_of(cx, w, load - w * gradient, held)
    return Closed(potential, at_nodes(gradient), at_nodes(harmonic)), first & second


def _harmonic_stream(
    cx: Complex, surface: Surface, harmonic: Array, vectors: Array
) -> tuple[Array, Array, Array]:
    """The harmonic part's stream function, whether it has one, and whether the solves converged.

    No stream function gives a net flow out of a hole, or around a torus. After a quarter turn,
    that flow is what circles the holes.
    """
    w, load = _weak_form(cx, surface, jnp.cross(harmonic, surface.node_normal))
    none = jnp.zeros_like(surface.on_boundary)
    stream_function, first = potential_of(cx, w, load, none)
    leak, second = harmonic_flow_of(cx, w, load - w * up(cx, stream_function, 0), none)

    speed = magnitude(vectors, (-2, -1))  # keeps the squares within range
    missed = dot(leak / speed[..., 0], w * leak / speed[..., 0])
    energy = dot(dot(vectors / speed, vectors / speed), surface.node_area)
    return stream_function, missed <= LEAK * energy, first & second


def _weak_form(cx: Complex, surface: Surface, vectors: Array) -> tuple[Array, Array]:
    """The edges' weights, and the integral of the field against that of a unit flow on each."""
    relief = _relief(surface)[:, None]
    w = sum_on_edges(cx, relief * surface.cotangents / 2)
    products = dot(_on_triangles(surface, vectors)[..., None, :], whitney_at_centres(surface))
    return w, sum_on_edges(cx, relief * surface.area[:, None] * products * SIGNS.astype(w.dtype))


def _obtuseness(surface: Surface) -> Array:
    """Minus the cotangent of each triangle's widest angle."""
    return -surface.cotangents.min(1)


def _relief(surface: Surface) -> Array:
    """A factor on each triangle's energy: 1, but small on slivers at the boundary.

    The hull of scattered points is lined with slivers that stay long as points are added. At full
    weight they would hold the potential straight along them, and the parts would not converge.
    """
    at_boundary = surface.on_boundary[surface.corners].any(1)
    excess = jnp.maximum(1, _obtuseness(surface) / SLIVER)
    return jnp.where(at_boundary, excess**-3, 1)


def _on_triangles(surface: Surface, vectors: Array) -> Array:
    """The mean of the corners' vectors. On obtuse triangles it gives way to the Whitney field.

    The mean is the more accurate, but only the Whitney field of a gradient is again a gradient.
    """
    at_corners = vectors[..., surface.corners, :]
    along = dot(at_corners[..., NEXT, :] + at_corners[..., PREVIOUS, :], surface.sides) / 2
    whitney = combine(along, whitney_at_centres(surface))
    trust = jnp.maximum(1, _obtuseness(surface))[:, None] ** -2
    return trust * at_corners.mean(-2) + (1 - trust) * whitney


def _derivatives(surface: Surface, vectors: Array) -> tuple[Array, Array]:
    """The divergence and the vorticity of the vectors' linear interpolation."""
    at_corners = vectors[..., surface.corners, :]
    divergence = dot(surface.slopes, at_corners).sum(-1, keepdims=True)
    rotation = jnp.cross(surface.slopes, at_corners).sum(-2)
    means = mean_at_nodes(surface, jnp.concatenate([divergence, rotation], -1)[..., None, :])
    return means[..., 0], dot(means[..., 1:], surface.node_normal)


def _shares(surface: Surface, parts: Array) -> Array:
    """Of each part in the sum of their energies; zeros if they have none."""
    parts = jnp.moveaxis(parts, 0, -3)
    parts /= magnitude(parts, (-3, -2, -1))
    energy = dot(dot(parts, parts), surface.node_area)
    return divide(energy, energy.sum(-1, keepdims=True))


def _warn_if_off_surface(parts: FieldParts) -> None:
    area = np.asarray(parts.area, float)
    tangential = sum(np.asarray(part, float) for part in parts[:3])
    outside = np.sum(area * np.asarray(parts.normal, float) ** 2)
    total = outside + np.sum(area[:, None] * tangential**2)
    if outside > OFF_SURFACE * total:
        warn_caller(
            f"{outside / total:.0%} of the field's energy points out of the surface, and is in no "
            "part; see `normal`, and check that the vectors are in the axes of the positions"
        )
