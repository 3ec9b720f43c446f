"""Delaunay cells that fill the convex hull face to face, on grids too.

Qhull alone falls short in three ways. It squares coordinates, so far from the origin it takes
distinct points for one. Where more than `d + 1` points lie on a sphere, as the corners of a cube
do, it splits neighbouring cubes in ways that do not match, and pads the gaps with flat cells.
And it covers a straight boundary that rounding has dented with more flat cells.

So the points are centred, and ties are broken by a slight shear. A linear map takes a
triangulation to a triangulation, so the cells of the sheared points serve the given ones. Flat
cells are then left only on the boundary, and are dropped. The result is checked.
"""

import itertools
import warnings

import numpy as np
from scipy import spatial

from wscjax.topology.closure import unique_rows
from wscjax.topology.components import parts
from wscjax.topology.coordinates import centre, first_at_each_place, rounding

SHEARS = (0.0, 1e-7, 1e-5, 1e-3)
"""Tried in turn. A shear breaks a tie only if it outweighs the rounding of the coordinates."""
ROUNDINGS = 8
"""Coordinates that were computed, as by a rotation, have been rounded several times."""
THIN = 1e-3
"""A cell thicker than this fraction of its shortest edge is not flat, whatever the rounding."""
SAME = 1e-12
"""Qhull may take points for one if they are closer than this fraction of the cloud's size."""


def delaunay_cells(points: np.ndarray, given_rounding: float) -> np.ndarray:
    """The top simplices, as rows of `points`. Of equal points, only the first is used."""
    first = np.flatnonzero(first_at_each_place(points) == np.arange(len(points)))
    local = points[first] - centre(points)
    scale = 2.0 ** np.frexp(abs(local).max())[1]  # a power of two changes no digit
    local /= scale
    spans, left_out = False, first[:0]
    # If no shear rids float32 points of their thin cells, those are no accident of rounding.
    noises = sorted({given_rounding, rounding(points)}, reverse=True)
    for noise, shear in itertools.product(noises, SHEARS):
        cells = _qhull(local, shear)
        cells = cells[~_flat(local[cells], ROUNDINGS * noise / scale)]
        if not len(cells):
            continue
        spans, used = True, np.isin(np.arange(len(local)), cells)
        left_out = first[~used]
        if len(left_out) and spatial.KDTree(local[used]).query(local[~used])[0].max() > SAME:
            continue
        if _is_ball(local, cells):
            if len(left_out):
                warnings.warn(
                    f"{len(left_out)} points, such as point {left_out[0]}, differ from another "
                    "only by rounding, and stay lone nodes; clean_mesh drops them",
                    stacklevel=3,
                )
            return first[cells]
    if not spans:
        raise ValueError(
            f"{len(points)} points of dimension {points.shape[1]} have no Delaunay triangulation; "
            "they must span two or more dimensions, and all that they are given in"
        )
    which = f"some points, such as point {left_out[0]}," if len(left_out) else "some points"
    raise ValueError(
        f"{which} are too close to others, for the size of the whole cloud, to be triangulated "
        "in float64; merge close points, drop far outliers, or triangulate each cluster alone"
    )


def _qhull(points: np.ndarray, shear: float) -> np.ndarray:
    """The cells of the sheared points as sorted rows, or none if Qhull gives up."""
    n, d = points.shape
    # Any matrix in general position will do. This one is the same in every NumPy.
    generic = np.cos(np.arange(1.0, d * d + 1) ** 2).reshape(d, d)
    try:
        cells = spatial.Delaunay(points + shear * points @ generic).simplices
    except (spatial.QhullError, ValueError):
        return np.zeros((0, d + 1), np.int32)
    return np.sort(cells[(cells < n).all(1)], axis=1)  # point n is Qhull's own, at infinity


def _flat(corners: np.ndarray, noise: float) -> np.ndarray:
    """Which cells are no thicker than the noise in their coordinates."""
    sides = corners[:, 1:] - corners[:, :1]
    d = sides.shape[1]
    # The determinant bounds the least singular value, and spares most cells an SVD.
    flat = abs(_determinants(sides)) <= noise * np.einsum("cij,cij->c", sides, sides) ** (
        (d - 1) / 2
    )
    thickness = np.linalg.svd(sides[flat], compute_uv=False)[:, -1]
    a, b = np.triu_indices(d + 1, 1)
    shortest = np.linalg.norm(corners[flat][:, a] - corners[flat][:, b], axis=2).min(1)
    flat[flat] = thickness <= np.minimum(noise, THIN * shortest)
    return flat


def _determinants(sides: np.ndarray) -> np.ndarray:
    if sides.shape[1] != 2:
        return np.linalg.det(sides)
    return sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]  # a call each is slow


def _is_ball(points: np.ndarray, cells: np.ndarray) -> bool:
    """Whether the cells meet face to face without overlap, inside one closed surface."""
    orientation = np.sign(_determinants(points[cells[:, 1:]] - points[cells[:, :1]]))
    faces, face_of = _faces(cells, len(points))
    side = np.outer((-1) ** np.arange(cells.shape[1]), orientation).ravel()
    inside, outside = (np.bincount(face_of[side == s], minlength=len(faces)) for s in (1, -1))
    if max(inside.max(), outside.max()) > 1:
        return False
    # A crack between cells is either a second surface, or meets the first in a ridge.
    surface = faces[inside != outside]
    ridge_of = _faces(surface, len(points))[1]
    if (np.bincount(ridge_of) != 2).any():
        return False
    neighbours = (np.argsort(ridge_of) % len(surface)).reshape(-1, 2)
    return len(np.unique(parts(neighbours, len(surface)))) == 1


def _faces(rows: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct faces, and at `j * len(rows) + i` the one of row `i` that omits corner `j`."""
    return unique_rows(np.concatenate([np.delete(rows, j, 1) for j in range(rows.shape[1])]), n)
