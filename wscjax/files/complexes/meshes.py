"""From the points and polygons of a mesh to simplices."""

from collections.abc import Callable
from functools import partial

import numpy as np

from wscjax.files.complexes.contents import Contents, distinct_by_size
from wscjax.topology.closure import row_keys
from wscjax.topology.record import ArrayLike

_TURNS = 8
_CORNERS = 64  # So many corners of a concave polygon are tried as the apex of its fan.
_OVERLAP = (
    "a polygon at this vertex cannot be split without joining it to another; "
    "set `polygons` to keep it whole, or triangulate the mesh"
)


def mesh(points: ArrayLike, corners: ArrayLike, sizes: ArrayLike, place: Callable) -> Contents:
    """Every point as a node, and the faces as triangles. Face `i` has `sizes[i]` of `corners`."""
    point_at, face_at = partial(place, "vertex"), partial(place, "face")
    points, corners, sizes = np.asarray(points, float), np.asarray(corners), np.asarray(sizes, int)
    n, face = len(points), np.arange(len(sizes)).repeat(sizes)
    for i in np.flatnonzero(~np.isfinite(points).all(1))[:1]:
        raise ValueError(f"{point_at(i)}: a coordinate is not finite; correct it")
    for i in face[~((corners >= 0) & (corners < n) & (corners == corners.round()))][:1]:
        raise ValueError(
            f"{face_at(i)}: a corner is not one of the {n:,} vertices; number them from 1 in OBJ, "
            "and from 0 in OFF and PLY"
        )
    # Exporters write a triangle as a quad with one corner twice, and so on down.
    following, ends = np.arange(1, len(corners) + 1), sizes.cumsum()[sizes > 0]
    following[ends - 1] = ends - sizes[sizes > 0]
    kept = corners != corners[following]
    groups = distinct_by_size(corners[kept].astype(np.int64), np.bincount(face[kept]), face_at)
    faces = [_once(rows) if rows.shape[1] > 2 else rows for rows in groups]
    split, crowded = _split(groups, points)
    problem = None if crowded is None else f"{point_at(crowded)}: {_OVERLAP}"
    return Contents([np.arange(n)[:, None], *split], positions=points, faces=faces, unsplit=problem)


def _split(groups: list[np.ndarray], points: np.ndarray) -> tuple[list[np.ndarray], int | None]:
    """Each polygon as a fan of triangles, and a vertex where a new edge is another face's too."""
    simple = [rows for rows in groups if rows.shape[1] <= 3]
    polygons = [_from_a_clear_corner(_once(rows), points) for rows in groups if rows.shape[1] > 3]
    if not polygons:
        return simple, None
    n = len(points)
    crowded = None

    def keys(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return row_keys(np.c_[np.minimum(a, b).ravel(), np.maximum(a, b).ravel()], n)

    taken = np.concatenate([keys(rows, np.roll(rows, 1, 1)) for rows in groups])
    for _ in range(_TURNS):
        diagonals = [keys(rows[:, :1], rows[:, 2:-1]) for rows in polygons]
        shared = np.ones(len(taken) + sum(map(len, diagonals)), bool)
        shared[np.unique(np.concatenate([taken, *diagonals]), return_index=True)[1]] = False
        if not shared[len(taken) :].any():
            break
        parts = np.split(shared[len(taken) :], np.cumsum([len(d) for d in diagonals]))
        for rows, part in zip(polygons, parts, strict=False):
            turned = part.reshape(len(rows), -1).any(1)
            rows[turned] = np.roll(rows[turned], -1, 1)
    else:
        apexes = np.concatenate([rows[:, -1].repeat(rows.shape[1] - 3) for rows in polygons])
        crowded = int(apexes[shared[len(taken) :]][0])
    fans = (np.broadcast_arrays(rows[:, :1], rows[:, 1:-1], rows[:, 2:]) for rows in polygons)
    return simple + [np.stack(fan, -1).reshape(-1, 3) for fan in fans], crowded


def _from_a_clear_corner(polygons: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Start each concave polygon at a corner whose fan stays inside it, if it has one."""
    if points.shape[1] not in (2, 3):
        return polygons
    space = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    left = np.arange(len(polygons))
    for turn in range(min(polygons.shape[1], _CORNERS)):
        turned = np.roll(polygons[left], -turn, 1)
        with np.errstate(all="ignore"):
            rays = space[turned[:, 1:]] - space[turned[:, :1]]
            normals = np.cross(rays[:, :-1], rays[:, 1:])
            folded = (np.einsum("ptx,px->pt", normals, normals.sum(1)) < 0).any(1)
        polygons[left[~folded]] = turned[~folded]
        left = left[folded]
    return polygons


def _once(polygons: np.ndarray) -> np.ndarray:
    """Without repeats, such as the back of a face: two fans on one polygon would enclose a void."""
    size = polygons.shape[1]
    step, start = np.arange(size), polygons.argmin(1)[:, None]
    cycles = np.take_along_axis(polygons, (start + step) % size, 1)
    backwards = cycles[:, 1] > cycles[:, -1]
    cycles[backwards] = cycles[backwards][:, -step]
    return polygons[np.sort(np.unique(cycles.view(f"V{8 * size}"), return_index=True)[1])]
