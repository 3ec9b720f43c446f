"""Ready-made weights: by degree, and from a mesh's geometry."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.operators.calculus import down
from wscjax.operators.stars import Stars, mesh_stars
from wscjax.solvers.callbacks import warn_if
from wscjax.topology.checks import check_number, scalar
from wscjax.topology.coordinates import COARSE, KEEP_DIGITS, centre
from wscjax.topology.labelling import describe, with_weights
from wscjax.topology.record import ArrayLike, Complex, check_order, floating, is_concrete, size

FLOOR = 1e-4
"""The least cotangent weight, as a fraction of the barycentric one. A smaller one would bias
energies less, but `L_1` has eigenvalues in proportion to its inverse, which float32 must bear."""
NEGATIVE = -1e-3
"""A cotangent weight below this fraction of the barycentric one is no rounded zero."""


@entry()
@jax.jit
def degree_weights(cx: Complex) -> Complex:
    """The complex with the degree normalisation of Schaub et al., so that `L_1` lies in [0, 1].

    An edge weighs its number of triangles, or 1 if it has none; a node twice the sum of its edges'
    weights, or 1; and a triangle 1/3. Weights above order 2 are kept.

    >>> cx = wsc.degree_weights(wsc.from_simplices([(0, 1, 2), (1, 2, 3)]))
    >>> print(cx.weights[0], cx.weights[1])
    [4. 8. 8. 4.] [1. 1. 2. 1. 1.]
    """
    check_order(cx, 1)
    triangles = jnp.ones(size(cx, 2), cx.weights[1].dtype)
    edges = jnp.maximum(down(cx, triangles, 2, sign=1), 1)
    for k, w in enumerate([jnp.maximum(2 * down(cx, edges, 1, sign=1), 1), edges, triangles / 3]):
        cx = with_weights(cx, k, w)
    return cx


@entry("positions", "floor")
def hodge_star_weights(
    cx: Complex,
    positions: ArrayLike | None = None,
    *,
    method: Literal["barycentric", "cotangent"] = "barycentric",
    floor: ArrayLike | None = None,
) -> Complex:
    """The complex with diagonal Hodge stars as weights, from its nodes' coordinates.

    "barycentric" shares the volume of each top simplex, of order `K`, equally among its faces:
    `w_k = (k + 1) / (K + 1) * (volume of the top simplices around) / (own volume)^2`. It is
    positive on any mesh, but exact only on regular simplices. On a square grid the Dirichlet
    energy is a third off, however fine the grid.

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
    >>> print(wsc.hodge_star_weights(cx).weights[1].round(3))
    [0.333 0.267 0.267]
    >>> print(wsc.hodge_star_weights(cx, method="cotangent").weights[1])
    [0.375 0.25  0.25 ]
    """
    check_order(cx, 1)
    if method not in ("barycentric", "cotangent"):
        raise ValueError(f"method is {method!r}; choose 'barycentric' or 'cotangent'")
    if floor is not None and method != "cotangent":
        raise ValueError("`floor` bounds cotangent weights; pass method='cotangent', or no floor")
    check_number("floor", floor, positive=True)
    stars = mesh_stars(cx, _points(cx, positions))
    factor = _check_geometry(cx, stars)
    for k, w in reversed(list(enumerate(stars.barycentric))):
        if method == "cotangent" and floor is None:
            w = jnp.maximum(_not_negative(cx, k, stars), FLOOR * w)
        elif method == "cotangent" and k:
            w = jnp.maximum(stars.circumcentric[k], scalar("floor", floor, w.dtype) * w)
        cx = with_weights(cx, k, factor * w)
    return cx


def _points(cx: Complex, positions: ArrayLike | None) -> Array:
    """Checked coordinates, moved near the origin if they are about to be rounded."""
    if positions is None and cx.positions is None:
        raise ValueError(f"{cx} has no coordinates; pass them as `positions`")
    given = cx.positions if positions is None else positions
    points = floating(given, cx.weights[0].dtype)
    if points.ndim != 2 or len(points) != size(cx, 0) or not points.size:
        raise ValueError(
            f"positions have shape {points.shape}; give each of {size(cx, 0)} nodes a row"
        )
    if not is_concrete(given):
        return points
    exact = np.asarray(given)
    # Padding may hold anything, and only the first node is sure to be none.
    nodes = exact[: int(cx.counts[0]) if is_concrete(cx.counts) else 1 if cx.padded else None]
    if not np.isfinite(nodes := nodes.astype(float)).all():
        raise ValueError("some positions are not finite; give each node its coordinates")
    if exact.dtype == points.dtype:
        return points
    return jnp.asarray(exact.astype(float) - centre(nodes), points.dtype)


def _check_geometry(cx: Complex, stars: Stars) -> Array:
    """1, or NaN if a traced simplex is flat. Warns of weights that rounding leaves uncertain."""
    # Far from the origin, exact coordinates such as a grid's cannot be told from rounded ones.
    usable, dtype = (stars.uncertainty <= 1) | stars.far, stars.uncertainty.dtype
    name = "a simplex"
    if is_concrete(stars):
        name = f"the simplex {describe(cx, cx.order, int(np.argmax(stars.uncertainty)))}"
        for k, w in reversed(list(enumerate(stars.barycentric))):
            good = (np.asarray(w) > 0) & np.isfinite(w) & (usable if k == cx.order else True)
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
    coarse = jnp.any(stars.uncertainty > COARSE) & usable.all()
    factor = _nan_unless(usable.all(), jnp.ones((), dtype))
    far = f"{name} is too small for {dtype} so far from the origin; as `positions`, {KEEP_DIGITS}"
    thin = f"{name} is so thin that {dtype} leaves its weight uncertain; remove it, or use float64"
    return warn_if(coarse & ~stars.far, warn_if(coarse & stars.far, factor, far), thin)


def _not_negative(cx: Complex, k: int, stars: Stars) -> Array:
    """The circumcentric star of order `k`. A negative entry raises, or is NaN when traced."""
    w = stars.circumcentric[k]
    good = w >= NEGATIVE * stars.barycentric[k]
    if is_concrete(good) and not good.all():
        raise ValueError(
            f"the simplex {describe(cx, k, int(np.argmin(good)))} has a negative cotangent weight, "
            "as the mesh is not Delaunay there or an obtuse angle faces its boundary; "
            "remesh, or pass floor=1e-4 to raise such weights and lose accuracy"
        )
    return _nan_unless(good, w)


def _nan_unless(good: Array, w: Array) -> Array:
    """A product, so that derivatives are NaN as well, rather than zero."""
    return w * jnp.where(good, jnp.ones((), w.dtype), jnp.nan)
