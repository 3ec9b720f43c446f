"""Ready-made weights: by degree, and from a mesh's geometry."""

from contextlib import nullcontext
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.compiling import jit_quickly, known_now
from wscjax.core.entry import entry
from wscjax.operators.calculus import down
from wscjax.operators.stars import Stars, mesh_stars
from wscjax.topology.boundaries import lengths
from wscjax.topology.checks import check_number, scalar
from wscjax.topology.coordinates import COARSE, KEEP_DIGITS, node_positions
from wscjax.topology.labelling import describe, with_weights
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


@entry()
@jit_quickly()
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
    nodes = jnp.maximum(2 * down(cx, edges, 1, sign=1), 1)
    for k, w in enumerate([nodes, edges, 1 / lengths(cx, edges.dtype)]):
        cx = with_weights(cx, k, w)
    return cx


@entry("positions", "floor")
def hodge_star_weights(
    cx: Complex,
    positions: ArrayLike | None = None,
    *,
    method: Literal["cotangent", "barycentric"] = "cotangent",
    floor: ArrayLike | None = None,
) -> Complex:
    """The complex with diagonal Hodge stars as weights, from its nodes' coordinates.

    "cotangent" is the circumcentric star, `w_k = (volume of the dual cell) / (own volume)`, in any
    dimension. On triangles, a node weighs its Voronoi area, and an edge `(cot a + cot b) / 2` of
    the angles that face it. Energies and spectra converge as the mesh is refined. A weight of
    zero, as on the diagonal of a square, is raised to 1e-4 of the barycentric one, and has that
    one's derivative. A negative weight is refused. It arises where the mesh is not Delaunay, or
    where an obtuse angle faces the boundary. `decompose_field` splits vector fields on any mesh.

    "barycentric" shares the volume of each top simplex, of order `K`, equally among its faces:
    `w_k = (k + 1) / (K + 1) * (volume of the top simplices around) / (own volume)^2`. It is
    positive on any mesh, but exact only on regular simplices. On a square grid the Dirichlet
    energy is a third off, however fine the grid.

    Coordinates whose rounding may leave a volume uncertain by 1% are refused too. If the mesh or
    its coordinates are traced, what would be refused gives NaN weights.

    Args:
        cx: A mesh, in which every simplex is a face of a top one.
        positions: Coordinates of shape `(n_0, d)`, in signal order; by default `cx.positions`.
            In float32 those have lost the digits of map coordinates, so pass the float64 NumPy
            array, which is centred before it is rounded.
        method: "cotangent" or "barycentric".
        floor: Accepts negative cotangent weights, and raises every weight to at least this
            fraction of the barycentric one. Energies are then too high around those simplices.
            Nodes keep their barycentric weights, since Voronoi cells overlap on such a mesh.

    >>> cx = wsc.from_simplices([(0, 1, 2)], positions=[[0, 0], [4, 0], [2, 4]])
    >>> print(wsc.hodge_star_weights(cx).weights[1])
    [0.375 0.25  0.25 ]
    >>> print(wsc.hodge_star_weights(cx, method="barycentric").weights[1].round(3))
    [0.333 0.267 0.267]
    """
    check_order(cx, 1)
    refuse_polygons(cx, "hodge_star_weights")
    if method not in ("barycentric", "cotangent"):
        raise ValueError(f"method is {method!r}; choose 'barycentric' or 'cotangent'")
    if floor is not None and method != "cotangent":
        raise ValueError("`floor` bounds cotangent weights; drop it, or pass method='cotangent'")
    check_number("floor", floor, positive=True)
    # A mesh that `jit` closes over can be read, and so refused.
    with known_now() if is_concrete(cx, positions) else nullcontext():
        points = node_positions(cx, positions)
        stars = mesh_stars(cx, points)
    if is_concrete(stars):
        on_host = jax.device_get(stars)
        _refuse_uncertain(cx, on_host)
        if method == "cotangent" and floor is None:
            _refuse_negative(cx, on_host)
    least = None if floor is None else scalar("floor", floor, points.dtype)
    weights = _star_weights(stars, least, cotangent=method == "cotangent")
    for k, w in reversed(list(enumerate(weights))):
        cx = with_weights(cx, k, w)
    return cx


@stage("cotangent")
def _star_weights(stars: Stars, floor: Array | None, cotangent: bool) -> list[Array]:
    """The weights of each order. Those that a plain call would refuse are NaN."""
    weights = []
    for k, w in enumerate(stars.barycentric):
        if cotangent and floor is None:
            signed = _nan_unless(_is_not_negative(stars, k), stars.circumcentric[k])
            w = xp.maximum(signed, FLOOR * w)
        elif floor is not None and k:
            w = xp.maximum(stars.circumcentric[k], floor * w)
        weights.append(_nan_unless(xp.all(stars.uncertainty <= COARSE), w))
    return weights


def _refuse_uncertain(cx: Complex, stars: Stars) -> None:
    """Raise at a simplex whose volume the coordinates do not fix, or that no top one holds."""
    worst, dtype = int(np.argmax(stars.uncertainty)), stars.uncertainty.dtype
    remove = "remove it from the mesh (clean_mesh removes unused and duplicate vertices)"
    if not stars.uncertainty[worst] <= COARSE:
        name = f"the simplex {describe(cx, cx.order, worst)}"
        if stars.far:
            raise ValueError(
                f"{name} is flat, or too small for {dtype} so far from the origin; "
                f"as `positions`, {KEEP_DIGITS}; or else {remove}"
            )
        raise ValueError(
            f"{name} is flat in {dtype}, or so thin that its weight is uncertain; {remove}, "
            f"or use {'float64 or ' * (dtype == np.float32)}degree_weights"
        )
    for k, w in reversed(list(enumerate(stars.barycentric))):
        if not (good := (w > 0) & np.isfinite(w)).all():
            raise ValueError(
                f"the simplex {describe(cx, k, int(good.argmin()))} is flat in {dtype}, or in no "
                f"simplex of order {cx.order}; {remove}, or use degree_weights"
            )


def _is_not_negative(stars: Stars, k: int) -> Array:
    return stars.circumcentric[k] >= NEGATIVE * stars.barycentric[k]


def _refuse_negative(cx: Complex, stars: Stars) -> None:
    for k in range(cx.order, -1, -1):
        if not (good := _is_not_negative(stars, k)).all():
            raise ValueError(
                f"the simplex {describe(cx, k, int(np.argmin(good)))} has a negative cotangent "
                "weight, as the mesh is not Delaunay there or an obtuse angle faces its boundary; "
                "use decompose_field to split a vector field, or remesh. floor=1e-4 and "
                "method='barycentric' give positive weights, which do not converge on such a mesh"
            )


def _nan_unless(good: Array, w: Array) -> Array:
    """A product, so that derivatives are NaN as well, rather than zero."""
    return w * xp.where(good, xp.ones((), w.dtype), xp.nan)
