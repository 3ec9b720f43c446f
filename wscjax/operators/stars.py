"""The volumes of a mesh's simplices and of their dual cells, as diagonal Hodge stars."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.compiling import jit_quickly
from wscjax.operators.calculus import down
from wscjax.solvers.numerics import divide, dot, epsilon, root
from wscjax.topology.record import Complex, mask, size

FAR = 4
"""A mesh is far from the origin if its coordinates are this many times its own size."""


class Stars(NamedTuple):
    """Two Hodge stars of a mesh of order `K`, with ones at padding, and how well they are known."""

    barycentric: list[Array]  # (n_k,) for each order
    circumcentric: list[Array]  # (n_k,) for each order, of either sign
    uncertainty: Array  # (n_K,) how far rounded coordinates can change a volume, as a fraction
    far: Array  # () whether moving the mesh to the origin would have kept more digits


class Shapes(NamedTuple):
    """The geometry of the simplices of order `k`. Face `j` is opposite corner `j`."""

    volume: Array  # (n_k,)
    height: Array  # (n_k, k + 1) of each corner above its face
    normal: Array  # (n_k, k + 1, d) of unit length, from each face towards its corner
    rise: Array  # (n_k, k + 1) along that normal, from the face's circumcentre to the simplex's


@jit_quickly()
def mesh_stars(cx: Complex, points: Array) -> Stars:
    """The stars of the mesh whose nodes lie at `points`."""
    corners, shapes = points[:, None], {}
    volumes = [jnp.ones_like(points[:, 0])]
    for k, faces in enumerate(cx.faces[1:], 1):
        corners = jnp.concatenate([corners[faces[:, -1]], corners[faces[:, 0], -1:]], 1)
        shapes[k] = _shapes(jnp.where(mask(cx, k)[:, None, None], corners, 0))
        volumes.append(jnp.where(mask(cx, k), shapes[k].volume, 1))

    barycentric, circumcentric = [], []
    around, dual = volumes[-1], jnp.ones_like(volumes[-1])
    for k in range(cx.order, -1, -1):
        share = (k + 1) / (cx.order + 1) * around / volumes[k]
        barycentric.append(jnp.where(mask(cx, k), share / volumes[k], 1))
        circumcentric.append(jnp.where(mask(cx, k), dual / volumes[k], 1))
        if k:
            around = down(cx, around, k, sign=1) / (cx.order - k + 1)
            # A face's dual cell is made of cones from its circumcentre over its cofaces' cells.
            cones = shapes[k].rise * dual[:, None] / (cx.order - k + 1)
            cones = jnp.where(mask(cx, k)[:, None], cones, 0)
            dual = jnp.zeros(size(cx, k - 1), points.dtype).at[cx.faces[k]].add(cones)

    top = shapes[cx.order]
    drift = epsilon(points.dtype) / 2 * dot(abs(corners), abs(top.normal))
    uncertainty = jnp.where(top.height > 0, divide(drift, top.height), jnp.inf).sum(1)
    uncertainty = jnp.where(mask(cx, cx.order), uncertainty, 0)
    nodes = jnp.where(mask(cx, 0)[:, None], points, points[:1])
    far = abs(nodes).max() > FAR * jnp.ptp(nodes, axis=0).max()
    return Stars(barycentric[::-1], circumcentric[::-1], jax.lax.stop_gradient(uncertainty), far)


def _shapes(corners: Array) -> Shapes:
    """Gram-Schmidt on the sides, once with each corner last.

    A determinant of inner products would lose thin triangles.
    """
    k = corners.shape[1] - 1
    corners = corners[:, np.array([[*range(j), *range(j + 1, k + 1), j] for j in range(k + 1)])]
    sides = corners[:, :, 1:] - corners[:, :, :1]
    rest, circumcentre = sides, jnp.zeros_like(sides[:, :, 0])
    volume = jnp.ones_like(sides[:, 0, 0, 0])
    for j in range(k):
        height = root(dot(rest[:, :, 0], rest[:, :, 0]))
        normal = divide(rest[:, :, 0], height[..., None])
        rest, along = rest[:, :, 1:], normal[:, :, None]
        rest -= dot(rest, along)[..., None] * along
        volume *= height[:, -1] / (j + 1)
        # The centre moves along the normal until it is as far from this corner as from the others.
        rise = divide(dot(sides[:, :, j], sides[:, :, j] - 2 * circumcentre), 2 * height)
        circumcentre += rise[..., None] * normal
    return Shapes(volume, height, normal, rise)
