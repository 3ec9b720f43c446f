"""Ready-made weights: by degree, and from a mesh's geometry."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.operators.calculus import down
from wscjax.solvers.numerics import divide, root
from wscjax.topology.labelling import describe, with_weights
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    check_order,
    floating,
    is_concrete,
    mask,
    size,
)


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


def hodge_star_weights(cx: Complex, positions: ArrayLike | None = None) -> Complex:
    """The complex with diagonal Hodge stars as weights, from its nodes' coordinates.

    Each top simplex, of order `K`, shares its volume equally among its faces of one order:
    `w_k = (k + 1) / (K + 1) * (volume of the top simplices around) / (own volume)^2`. On regular
    simplices this is the circumcentric star, with its cotangent weights. Unlike that one it stays
    positive on obtuse triangles, at the price of being less accurate on irregular meshes.

    Args:
        cx: A mesh, in which every simplex is a face of a top one.
        positions: Coordinates of shape `(n_0, d)`, in signal order; by default `cx.positions`.
            In float32, centre coordinates that lie far from the origin before building the mesh.

    >>> cx = wsc.hodge_star_weights(wsc.from_simplices([(0, 1, 2)]), [[0, 0], [3, 0], [0, 2]])
    >>> print(cx.weights[0], cx.weights[2])
    [1. 1. 1.] [0.33333333]
    """
    check_order(cx, 1)
    if positions is None and cx.positions is None:
        raise ValueError(f"{cx} has no coordinates; pass them as `positions`")
    points = floating(cx.positions if positions is None else positions, cx.weights[0].dtype)
    if points.ndim != 2 or len(points) != size(cx, 0):
        raise ValueError(
            f"positions have shape {points.shape}; give each of {size(cx, 0)} nodes a row"
        )
    for k, w in reversed(list(enumerate(_stars(cx, points)))):
        if is_concrete(w) and not (good := (np.asarray(w) > 0) & np.isfinite(w)).all():
            raise ValueError(
                f"the simplex {describe(cx, k, int(good.argmin()))} is flat, or in no simplex "
                f"of order {cx.order}; remove it from the mesh, or use degree_weights"
            )
        cx = with_weights(cx, k, w)
    return cx


@jax.jit
def _stars(cx: Complex, points: Array) -> list[Array]:
    corners, volumes = points[:, None], [jnp.ones_like(points[:, 0])]
    for k, faces in enumerate(cx.faces[1:], 1):
        corners = jnp.concatenate([corners[faces[:, -1]], corners[faces[:, 0], -1:]], 1)
        # Gram-Schmidt heights; a determinant of inner products would lose thin triangles.
        sides, volume = corners[:, 1:] - corners[:, :1], jnp.ones_like(corners[:, 0, 0])
        for j in range(1, k + 1):
            height = root(jnp.sum(sides[:, 0] ** 2, 1))
            direction = divide(sides[:, :1], height[:, None, None])
            sides = sides[:, 1:] - jnp.sum(sides[:, 1:] * direction, 2, keepdims=True) * direction
            volume *= height / j
        volumes.append(jnp.where(mask(cx, k), volume, 1))
    stars, around = [], volumes[-1]
    for k in range(cx.order, -1, -1):
        stars.append(jnp.where(mask(cx, k), (k + 1) / (cx.order + 1) * around / volumes[k] ** 2, 1))
        around = down(cx, around, k, sign=1) / (cx.order - k + 1)
    return stars[::-1]
