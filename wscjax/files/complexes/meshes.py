"""From the points and polygons of a mesh to simplices."""

import numpy as np

from wscjax.files.complexes.contents import Contents, Where, distinct_by_size
from wscjax.files.text import warn
from wscjax.topology.closure import row_keys
from wscjax.topology.record import ArrayLike

_TURNS = 8


def mesh(
    points: ArrayLike, corners: ArrayLike, sizes: ArrayLike, point_at: Where, face_at: Where
) -> Contents:
    """Every point as a node, and the faces as triangles. Face `i` has `sizes[i]` of `corners`."""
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
    return Contents([np.arange(n)[:, None], *_split(groups, n)], positions=points, faces=faces)


def _split(groups: list[np.ndarray], n: int) -> list[np.ndarray]:
    """Each polygon as a fan of triangles, whose new edges belong to no other face."""
    simple = [rows for rows in groups if rows.shape[1] <= 3]
    polygons = [_once(rows) for rows in groups if rows.shape[1] > 3]
    if not polygons:
        return simple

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
        warn([], "Some polygons overlap, and splitting joined them; triangulate the mesh first.")
    fans = (np.broadcast_arrays(rows[:, :1], rows[:, 1:-1], rows[:, 2:]) for rows in polygons)
    return simple + [np.stack(fan, -1).reshape(-1, 3) for fan in fans]


def _once(polygons: np.ndarray) -> np.ndarray:
    """Without repeats, such as the back of a face: two fans on one polygon would enclose a void."""
    size = polygons.shape[1]
    step, start = np.arange(size), polygons.argmin(1)[:, None]
    cycles = np.take_along_axis(polygons, (start + step) % size, 1)
    backwards = cycles[:, 1] > cycles[:, -1]
    cycles[backwards] = cycles[backwards][:, -step]
    return polygons[np.sort(np.unique(cycles.view(f"V{8 * size}"), return_index=True)[1])]
