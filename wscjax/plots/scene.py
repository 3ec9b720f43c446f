"""What a picture of a complex shows, reduced to what the eye can tell apart."""

from typing import NamedTuple

import numpy as np

from wscjax.topology.closure import row_keys

MAX_DRAWN = 20_000
"""The most edges, triangles or nodes in one picture."""


class Scene(NamedTuple):
    """Simplices as rows of positions in `points`, with the values that colour them."""

    points: np.ndarray  # (N, 3) across, up and towards the viewer
    edges: np.ndarray  # (E, 2)
    values: np.ndarray  # (panels, E) positive along the edge, NaN where unobserved
    triangles: np.ndarray  # (T, 3); or for polygons wider, with the last corner repeated
    weights: np.ndarray  # (T,)
    potential: np.ndarray  # (N,) of the flow, or zeros


def grid_cells(points: np.ndarray, across: int) -> np.ndarray:
    """The number of each point's cell, in a grid with `across` cells on its longest side."""
    grid = (points - points.min(0)) / (np.ptp(points, axis=0).max() or 1) * across
    return np.unique(row_keys(grid.astype(np.int64), across + 1), return_inverse=True)[1]


def is_large(scene: Scene) -> bool:
    """Whether there is too much to draw."""
    return max(len(scene.points), len(scene.edges), len(scene.triangles)) > MAX_DRAWN


def simplify(scene: Scene) -> Scene:
    """The scene with nearby nodes merged, and then only its largest values if it is still large.

    A merged edge has the mean size of its flows and the direction of their sum.
    """
    across = 128
    while (cell := grid_cells(scene.points, across)).max() > MAX_DRAWN // 3:
        across = across * 5 // 6
    points = np.transpose([_mean(cell, x) for x in scene.points.T])
    edges, inside, group = _merge(cell[scene.edges], len(points))
    flows = (scene.values * np.sign(np.diff(cell[scene.edges])).T)[:, inside]
    values = np.array([np.copysign(_mean(group, abs(x)), _mean(group, x)) for x in flows])
    triangles = cell[scene.triangles]
    if triangles.shape[1] == 3:
        triangles, inside, group = _merge(triangles, len(points))
        weights = _mean(group, scene.weights[inside])
    else:
        inside = np.count_nonzero(np.diff(np.sort(triangles)), 1) >= 2
        triangles, weights = triangles[inside], scene.weights[inside]
    strong, heavy = _largest(abs(values).sum(0)), _largest(weights)
    potential = _mean(cell, scene.potential)
    return Scene(
        points, edges[strong], values[:, strong], triangles[heavy], weights[heavy], potential
    )


def _merge(rows: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct simplices, the mask of the rows that are still one, and which one each is."""
    rows = np.sort(rows)
    inside = np.diff(rows).min(1) > 0
    _, first, group = np.unique(row_keys(rows[inside], n), return_index=True, return_inverse=True)
    return rows[inside][first], inside, group


def _mean(group: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The mean of the known values in each group."""
    with np.errstate(invalid="ignore"):
        return np.bincount(group, np.nan_to_num(x)) / np.bincount(group, ~np.isnan(x))


def _largest(values: np.ndarray) -> np.ndarray:
    """Where the largest values are. Ties are drawn at random, so that they favour no region."""
    shuffled = np.random.default_rng(0).permutation(len(values))
    return shuffled[np.argsort(-values[shuffled], kind="stable")[:MAX_DRAWN]]
