"""What to do when edges or triangles would hide each other."""

import numpy as np
from scipy.spatial.distance import cdist

from wscjax.plots.scene import Scene

DENSE = 5
"""From this many edges for each node, a drawing in the plane is a hairball."""
STRONGEST = 80
"""The edges that are drawn of a dense network."""
MAX_TILES = 200
HEAVIEST = 40
"""The triangles that are drawn of a dense network's weights."""
# Where a tile may lie in its triangle, the centre first.
_SPOTS = np.vstack(
    [
        np.full(3, 1 / 3),
        *(np.full((3, 3), (1 - t) / 2) + np.eye(3) * (3 * t - 1) / 2 for t in (0.5, 0.15, 0.65)),
    ]
)


def is_dense(scene: Scene) -> bool:
    """Whether there are too many edges for the nodes. A solid mesh hides its inside anyway."""
    crowded = len(scene.edges) > max(DENSE * len(scene.points), STRONGEST)
    return crowded and not scene.points[:, 2].any()


def _keep_edges(scene: Scene, chosen: np.ndarray) -> tuple[Scene, np.ndarray]:
    """The scene of some edges, with their nodes and their triangles; and those nodes."""
    n, edges = len(scene.points), scene.edges[chosen]
    sides = _sides(scene)
    whole = (np.isin(sides, edges @ [n, 1]) | (sides < 0)).all(1)
    nodes = np.unique(edges)
    return Scene(
        points=scene.points[nodes],
        edges=np.searchsorted(nodes, edges),
        values=scene.values[:, chosen],
        triangles=np.searchsorted(nodes, scene.triangles[whole]),
        weights=scene.weights[whole],
        potential=scene.potential[nodes],
    ), nodes


def strongest_edges(scene: Scene, count: int) -> tuple[Scene, np.ndarray]:
    """The scene of the edges with the largest value in any panel, and its nodes."""
    size = np.nan_to_num(abs(scene.values)).max(0)
    return _keep_edges(scene, np.sort(np.argsort(-size, kind="stable")[:count]))


def heaviest_triangles(scene: Scene) -> tuple[Scene, np.ndarray]:
    """The scene of the heaviest triangles alone, and its nodes."""
    n, top = len(scene.points), np.argsort(-scene.weights, kind="stable")[:HEAVIEST]
    scene = scene._replace(triangles=scene.triangles[top], weights=scene.weights[top])
    return _keep_edges(scene, np.flatnonzero(np.isin(scene.edges @ [n, 1], _sides(scene))))


def _sides(scene: Scene) -> np.ndarray:
    """A number for the edge of each cell's side, and -1 where a corner is repeated."""
    ends = np.sort(np.stack([scene.triangles, np.roll(scene.triangles, -1, 1)], -1))
    return np.where(ends[..., 0] < ends[..., 1], ends @ [len(scene.points), 1], -1)


def _inner_corners(scene: Scene, chosen: np.ndarray) -> np.ndarray:
    """`(n, 3, 2)` the triangles themselves, or three corners spread around each polygon."""
    rows = scene.triangles[chosen]
    lengths = 1 + np.count_nonzero(np.diff(rows), 1)
    return scene.points[np.take_along_axis(rows, lengths[:, None] * np.arange(3) // 3, 1), :2]


def overlap(scene: Scene) -> bool:
    """Whether flat triangles cover each other, judged by points in a sample of them."""
    if len(scene.triangles) < 2 or scene.points[:, 2].any():
        return False
    corners = _inner_corners(scene, np.arange(len(scene.triangles)))
    sample = np.unique(np.linspace(0, len(corners) - 1, 60).astype(int))
    sides = np.roll(corners, -1, 1) - corners
    for point in (_SPOTS[:4] @ corners[sample]).reshape(-1, 2):
        offsets = point - corners
        turns = sides[..., 0] * offsets[..., 1] - sides[..., 1] * offsets[..., 0]
        if np.sum((turns > 0).all(1) | (turns < 0).all(1)) > 1:
            return True
    return False


def tiles(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """A small copy of each of the heaviest triangles, inside it and clear of the others.

    Gives the triangles that have one, and the `(n, 3, 2)` corners of their tiles.
    """
    chosen = np.argsort(-scene.weights, kind="stable")[:MAX_TILES]
    corners = _inner_corners(scene, chosen)
    radius = np.ptp(scene.points[:, :2], axis=0).max() * min(0.05, 0.16 / np.sqrt(len(chosen)))
    centres = np.zeros((0, 2))
    for spots in _SPOTS @ corners:
        room = cdist(spots, np.r_[centres, scene.points[:, :2]]).min(1)
        centres = np.r_[centres, spots[None, np.minimum(room, 2 * radius).argmax()]]
    # Each tile points at the corners of its triangle, but is fat enough to show a colour.
    towards = corners - corners.mean(1, keepdims=True)
    angles = np.sort(np.arctan2(towards[..., 1], towards[..., 0]))
    even = 2 * np.pi / 3 * np.arange(3)
    angles = (angles + even + (angles - even).mean(1, keepdims=True)) / 2
    return chosen, centres[:, None] + radius * np.stack([np.cos(angles), np.sin(angles)], -1)
