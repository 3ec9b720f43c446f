"""Ready-made weights: by degree, and from a mesh's geometry."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.entry import entry
from wscjax.operators.calculus import down, up
from wscjax.operators.stars import Stars, mesh_stars
from wscjax.solvers.callbacks import warn_if
from wscjax.solvers.numerics import dot, magnitude
from wscjax.topology.boundaries import lengths
from wscjax.topology.checks import check_number, scalar
from wscjax.topology.coordinates import COARSE, KEEP_DIGITS
from wscjax.topology.labelling import describe, with_weights
from wscjax.topology.positions import node_positions
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    check_order,
    is_concrete,
    refuse_polygons,
    size,
)

FLOOR = 1e-4
"""The least cotangent weight, as a fraction of the barycentric one. A smaller one would bias
energies less, but `L_1` has eigenvalues in proportion to its inverse, which float32 must bear."""
NEGATIVE = -1e-3
"""A cotangent weight below this fraction of the barycentric one is no rounded zero."""
MISFIT = 0.1
"""If barycentric weights put a larger share of a field's energy on the wrong edges, its parts are
off by 3% or more."""
MISJUDGES = (
    "on this mesh the default barycentric weights misjudge vector fields, however fine it is; use "
    "decompose_field or method='cotangent', or pass method='barycentric' to keep them"
)


class _Unnamed(str):
    """A default that can be told from the same word, passed by the caller."""


DEFAULT_METHOD: Any = _Unnamed("barycentric")


@entry()
@jax.jit
def degree_weights(cx: Complex) -> Complex:
    """The complex with the degree normalisation of Schaub et al., so that `L_1` lies in [0, 1].

    An edge weighs its number of triangles, or 1 if it has none; a node twice the sum of its edges'
    weights, or 1; and a triangle 1/3, or a polygon 1 over its number of sides. Weights above
    order 2 are kept.

    >>> cx = wsc.degree_weights(wsc.from_simplices([(0, 1, 2), (1, 2, 3)]))
    >>> print(cx.weights[0], cx.weights[1])
    [4. 8. 8. 4.] [1. 1. 2. 1. 1.]
    """
    check_order(cx, 1)
    triangles = jnp.ones(size(cx, 2), cx.weights[1].dtype)
    edges = jnp.maximum(down(cx, triangles, 2, sign=1), 1)
    for k, w in enumerate(
        [jnp.maximum(2 * down(cx, edges, 1, sign=1), 1), edges, 1 / lengths(cx, edges.dtype)]
    ):
        cx = with_weights(cx, k, w)
    return cx


@entry("positions", "floor")
def hodge_star_weights(
    cx: Complex,
    positions: ArrayLike | None = None,
    *,
    method: Literal["barycentric", "cotangent"] = DEFAULT_METHOD,
    floor: ArrayLike | None = None,
) -> Complex:
    """The complex with diagonal Hodge stars as weights, from its nodes' coordinates.

    "barycentric" shares the volume of each top simplex, of order `K`, equally among its faces:
    `w_k = (k + 1) / (K + 1) * (volume of the top simplices around) / (own volume)^2`. It is
    positive on any mesh, but exact only on regular simplices. On a square grid the Dirichlet
    energy is a third off, however fine the grid. If no method is named, such a mesh gives a
    warning. `decompose_field` splits vector fields on any mesh, and needs no weights.

    "cotangent" is the circumcentric star, `w_k = (volume of the dual cell) / (own volume)`, in any
    dimension. On triangles, a node weighs its Voronoi area, and an edge `(cot a + cot b) / 2` of
    the angles that face it. Energies and spectra converge as the mesh is refined. A weight of
    zero, as on the diagonal of a square, is raised to 1e-4 of the barycentric one, and has that
    one's derivative. A negative weight is an error, or NaN when traced. It arises where the mesh
    is not Delaunay, or where an obtuse angle faces the boundary.

    Coordinates whose rounding may leave a volume uncertain by 1% give a warning. Near the origin, a
    volume that has no digit left is an error, or NaN when traced.

    Args:
        cx: A mesh, in which every simplex is a face of a top one.
        positions: Coordinates of shape `(n_0, d)`, in signal order; by default `cx.positions`.
            In float32 those have lost the digits of map coordinates, so pass the float64 NumPy
            array, which is centred before it is rounded.
        method: "barycentric" or "cotangent".
        floor: Accepts negative cotangent weights, and raises every weight to at least this
            fraction of the barycentric one. Energies are then too high around those simplices.
            Nodes keep their barycentric weights, since Voronoi cells overlap on such a mesh.

    >>> cx = wsc.from_simplices([(0, 1, 2)], positions=[[0, 0], [4, 0], [2, 4]])
    >>> print(wsc.hodge_star_weights(cx, method="barycentric").weights[1].round(3))
    [0.333 0.267 0.267]
    >>> print(wsc.hodge_star_weights(cx, method="cotangent").weights[1])
    [0.375 0.25  0.25 ]
    """
    check_order(cx, 1)
    refuse_polygons(cx, "hodge_star_weights")
    if method not in ("barycentric", "cotangent"):
        raise ValueError(f"method is {method!r}; choose 'barycentric' or 'cotangent'")
    if floor is not None and method != "cotangent":
        raise ValueError("`floor` bounds cotangent weights; pass method='cotangent', or no floor")
    check_number("floor", floor, positive=True)
    points = node_positions(cx, positions)
    stars = mesh_stars(cx, points)
    factor = _check_geometry(cx, stars)
    if method is DEFAULT_METHOD:
        factor = warn_if(_misfit(cx, points, stars) > MISFIT, factor, MISJUDGES)
    if method == "cotangent" and floor is None:
        _refuse_negative(cx, stars)
    least = None if floor is None else scalar("floor", floor, points.dtype)
    weights = _star_weights(stars, factor, least, cotangent=method == "cotangent")
    for k, w in reversed(list(enumerate(weights))):
        cx = with_weights(cx, k, w)
    return cx


@stage("cotangent")
def _star_weights(stars: Stars, factor: Array, floor: Array | None, cotangent: bool) -> list[Array]:
    """The weights of each order, times `factor`. One that is negative with no floor is NaN."""
    weights = []
    for k, w in enumerate(stars.barycentric):
        if cotangent and floor is None:
            signed = _nan_unless(_is_not_negative(stars, k), stars.circumcentric[k])
            w = xp.maximum(signed, FLOOR * w)
        elif floor is not None and k:
            w = xp.maximum(stars.circumcentric[k], floor * w)
        weights.append(factor * w)
    return weights


@jax.jit
def _misfit(cx: Complex, points: Array, stars: Stars) -> Array:
    """The share of a uniform field's energy by which barycentric weights miss the exact ones."""
    edges = up(cx, points.T, 0)
    squared_lengths = jnp.sum((edges / magnitude(edges)) ** 2, 0)
    miss = abs(stars.barycentric[1] - stars.circumcentric[1])
    return dot(miss, squared_lengths) / dot(stars.barycentric[1], squared_lengths)


def _check_geometry(cx: Complex, stars: Stars) -> Array:
    """1, or NaN if a traced simplex is flat. Warns of weights that rounding leaves uncertain."""
    usable, factor, is_far, is_thin = _judge_geometry(stars)
    dtype = factor.dtype
    name = "a simplex"
    if is_concrete(stars):
        name = f"the simplex {describe(cx, cx.order, int(np.argmax(stars.uncertainty)))}"
        for k, w in reversed(list(enumerate(stars.barycentric))):
            good = (
                (np.asarray(w) > 0) & np.isfinite(w) & np.asarray(usable if k == cx.order else True)
            )
            if not good.all():
                remedy = (
                    "remove it from the mesh (clean_mesh removes unused and duplicate vertices), "
                    "or use degree_weights"
                )
                raise ValueError(
                    f"the simplex {describe(cx, k, int(good.argmin()))} is flat in {dtype}, or in "
                    f"no simplex of order {cx.order}; "
                    + (f"as `positions`, {KEEP_DIGITS}; or else {remedy}" if stars.far else remedy)
                )
    far = f"{name} is too small for {dtype} so far from the origin; as `positions`, {KEEP_DIGITS}"
    thin = f"{name} is so thin that {dtype} leaves its weight uncertain; remove it, or use float64"
    return warn_if(is_thin, warn_if(is_far, factor, far), thin)


@stage()
def _judge_geometry(stars: Stars) -> tuple[Array, Array, Array, Array]:
    """The usable simplices; 1 if all are, or NaN; and whether distance or shape costs digits."""
    # Far from the origin, exact coordinates such as a grid's cannot be told from rounded ones.
    usable = (stars.uncertainty <= 1) | stars.far
    factor = _nan_unless(usable.all(), xp.ones((), stars.uncertainty.dtype))
    coarse = xp.any(stars.uncertainty > COARSE) & usable.all()
    return usable, factor, coarse & stars.far, coarse & ~stars.far


def _is_not_negative(stars: Stars, k: int) -> Array:
    return stars.circumcentric[k] >= NEGATIVE * stars.barycentric[k]


def _refuse_negative(cx: Complex, stars: Stars) -> None:
    """Raise at a negative cotangent weight, if the values can be read."""
    if not is_concrete(stars):
        return
    stars = jax.device_get(stars)
    for k in range(cx.order, -1, -1):
        if not (good := _is_not_negative(stars, k)).all():
            raise ValueError(
                f"the simplex {describe(cx, k, int(np.argmin(good)))} has a negative cotangent "
                "weight, as the mesh is not Delaunay there or an obtuse angle faces its boundary; "
                "remesh, or pass floor=1e-4 to raise such weights and lose accuracy"
            )


def _nan_unless(good: Array, w: Array) -> Array:
    """A product, so that derivatives are NaN as well, rather than zero."""
    return w * xp.where(good, xp.ones((), w.dtype), xp.nan)
