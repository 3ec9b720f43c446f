"""Arrays on a grid: the directions of its lines, and components on its cells' faces (a C grid).

The last two axes of an array of values are the grid's rows and columns. Points have one more.
"""

from typing import NamedTuple

import numpy as np

from wscjax.fields.grids import GAP


class Faces(NamedTuple):
    """Where one component lies, along the axis on which it is staggered."""

    axis: int  # -1 or -2
    first: int  # the face before cell 0; that after it is the next one
    cells: int
    closes: bool  # whether the last face is next to the first

    def beside(self, values: np.ndarray) -> np.ndarray:
        """`(2, ...)` at the faces before and after each cell, extrapolated past the last."""
        values = np.moveaxis(values, self.axis, 0)
        if self.closes:
            padded = np.concatenate([values[-1:], values, values[:1]])
        else:
            ends = 2 * values[[0, -1]] - values[[1, -2]]
            ends = np.where(np.isnan(ends), values[[0, -1]], ends)
            padded = np.concatenate([ends[:1], values, ends[1:]])
        pair = [padded[self.first + shift :][: self.cells] for shift in (1, 2)]
        return np.stack([np.moveaxis(faces, 0, self.axis) for faces in pair])

    def centres(self, points: np.ndarray) -> np.ndarray:
        return np.moveaxis(self.beside(np.moveaxis(points, -1, 0)).mean(0), 0, -1)

    def touching(self, is_marked: np.ndarray, faces: int) -> np.ndarray:
        """Which faces touch a marked cell."""
        cells = np.arange(faces) - self.first - np.array([[0], [1]])
        cells = cells % self.cells if self.closes else cells.clip(0, self.cells - 1)
        return np.logical_or(*(is_marked.take(side, self.axis) for side in cells))


def find_faces(u: np.ndarray, v: np.ndarray, x_axis: int) -> tuple[Faces, Faces] | None:
    """From the points `(rows, columns, d)` of both components; None if they are not staggered."""
    y_axis = -3 - x_axis
    rows, columns = np.minimum(u.shape, v.shape)[:2]
    if min(rows, columns) < 2 or abs(np.subtract(u.shape, v.shape)).max() > 1:
        return None
    corner = u[: rows - 1, : columns - 1]
    steps = np.stack([u[1:rows, : columns - 1] - corner, u[: rows - 1, 1:columns] - corner], -1)
    apart = (v[: rows - 1, : columns - 1] - corner)[..., None]
    known = np.isfinite(steps + apart).all((2, 3))
    steps, apart = (a[known][:: 1 + known.sum() // 1000] for a in (steps, apart))
    offset = np.median(np.linalg.pinv(steps) @ apart, 0)[:, 0]  # of v from u, in rows and columns
    if not (abs(abs(offset) - 0.5) < 0.15).all():
        return None
    return (
        _faces(u, x_axis, 0 if offset[x_axis] > 0 else -1, v.shape[:2][x_axis]),
        _faces(v, y_axis, 0 if offset[y_axis] < 0 else -1, u.shape[:2][y_axis]),
    )


def at_centres(
    components: list[np.ndarray], faces: tuple[Faces, Faces]
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors at the cells' centres, and which cells are land: those with no value on any face.

    Nothing flows through a face of land, so that counts as zero.
    """
    both = list(zip(components, faces, strict=True))
    is_land = np.all([np.isnan(at.beside(values)).all(0) for values, at in both], 0)
    means = []
    for values, at in both:
        is_wall = np.isnan(values) & at.touching(is_land, values.shape[at.axis])
        means.append(at.beside(np.where(is_wall, 0, values)).mean(0))
    return np.where(is_land[..., None], np.nan, np.stack(means, -1)), is_land


def along_lines(points: np.ndarray, axis: int) -> np.ndarray:
    """Vectors in the direction in which the index along an axis grows."""
    points = np.moveaxis(points, axis - 1, 0)
    steps = np.nan_to_num(np.diff(points, axis=0))
    ends = (3 * steps[[0, -1]] - steps[[1, -2]]) if len(steps) > 1 else steps[[0, 0]]
    tangents = np.concatenate([ends[:1], steps[1:] + steps[:-1], ends[1:]])
    return np.moveaxis(tangents, 0, axis - 1)


def _faces(points: np.ndarray, axis: int, first: int, cells: int) -> Faces:
    lines = np.moveaxis(points, axis - 1, 0)
    step, seam = np.linalg.norm(lines[[1, -1]] - lines[0], axis=2)
    is_next = (seam <= GAP * step) & (step <= GAP * seam)
    return Faces(axis, first, cells, cells == len(lines) > 4 and bool(is_next.mean() > 0.5))
