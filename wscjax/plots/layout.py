"""Where to draw the nodes."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from wscjax.topology.builders import as_points
from wscjax.topology.labelling import node_labels
from wscjax.topology.record import ArrayLike, Complex

MAX_SHAPED = 200  # further components, the smallest, are drawn as rings
MAX_PAIRS = 400_000  # the pairs of nodes whose distances are refined, over all components
LANDMARKS = 16
TILT = np.radians(50)


def place(cx: Complex, positions: ArrayLike | None) -> np.ndarray | None:
    """`(n_0, 3)` coordinates, if there are any: across, up and towards the viewer."""
    n = int(cx.counts[0])
    if isinstance(positions, Mapping):
        names = node_labels(cx)
        if missing := [name for name in names if name not in positions]:
            raise ValueError(f"positions has no node {missing[0]!r}; give coordinates for each")
        positions = [positions[name] for name in names]
    if positions is None:
        if cx.positions is None:
            return None
        positions = cx.positions
    points = as_points(positions)
    if len(points) not in (n, cx.sizes[0]):
        raise ValueError(f"positions has {len(points)} rows; pass one for each of the {n} nodes")
    points = points[:n]
    if not np.ptp(points[:, 2:], axis=0).any():
        return np.c_[points[:, :2], np.zeros((n, 2))][:, :3]
    x, y, z = _principal(points, 3).T
    return np.c_[x, y * np.cos(TILT) + z * np.sin(TILT), z * np.cos(TILT) - y * np.sin(TILT)]


def layout(n: int, edges: np.ndarray) -> np.ndarray:
    """Points in the plane whose distances follow the graph's, with components side by side."""
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(n, n))
    component = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(component)
    order = np.lexsort((component, -sizes[component]))
    sizes = np.sort(sizes)[::-1]
    starts, own = sizes.cumsum() - sizes, np.arange(len(sizes)).repeat(sizes)
    graph = (graph + graph.T)[order][:, order]
    angles = 2 * np.pi * (np.arange(n) - starts[own]) / sizes[own]
    points = np.c_[np.cos(angles), np.sin(angles)] / 2
    pairs = MAX_PAIRS
    for start, size in zip(starts, sizes[sizes > 3][:MAX_SHAPED].tolist(), strict=False):
        block = slice(start, start + size)
        points[block] = _sketch(graph[block, block])
        if size**2 <= pairs:
            pairs -= size**2
            points[block] = _refine(graph[block, block], points[block])
    return _pack(points, starts, sizes)[np.argsort(order)]


def _principal(rows: np.ndarray, count: int) -> np.ndarray:
    """The rows along their first principal axes, each signed by its largest entry."""
    rows = rows - rows.mean(0)
    axes = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :count]
    return rows @ (axes * np.sign(axes[abs(axes).argmax(0), range(count)]))


def _sketch(graph: sparse.csr_array) -> np.ndarray:
    """Classical scaling of a connected graph, from its distances to a few far-apart nodes."""
    hops, nearest = [], np.full(graph.shape[0], np.inf)
    for _ in range(min(LANDMARKS, len(nearest))):
        hops.append(csgraph.dijkstra(graph, indices=nearest.argmax()))
        nearest = np.minimum(nearest, hops[-1])
    squares = np.square(hops).T
    points = _principal(squares - squares.mean(1, keepdims=True), 2)
    points /= np.sqrt(points.std(0) + 1e-9)  # squared distances give squared proportions
    points *= np.max(hops) / np.ptp(points[:, 0])
    # Nodes with the same neighbours would coincide.
    return points + np.random.default_rng(0).normal(0, 0.1, points.shape)


def _refine(graph: sparse.csr_array, points: np.ndarray) -> np.ndarray:
    """Stress majorisation. Edges at busy nodes are longer, which makes room for their labels."""
    degree, links = graph.sum(1), graph.tocoo()
    links.data = np.sqrt(degree[links.row] + degree[links.col])
    target = csgraph.dijkstra(links.tocsr() / links.data.mean())
    pull = np.divide(1, target, out=np.zeros_like(target), where=target > 0)
    inverse = np.linalg.inv(np.diag((pull**2).sum(1)) - pull**2 + 1 / len(points))
    for _ in range(300):
        push = pull / np.maximum(cdist(points, points), 1e-9)
        points, last = inverse @ (push.sum(1)[:, None] * points - push @ points), points
        if abs(points - last).max() < 1e-3:
            break
    return _principal(points, 2)


def _pack(points: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The components in rows, largest first, each enlarged if it is small for its nodes."""
    low, high = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    scale = np.maximum(np.sqrt(sizes) / np.maximum((high - low).max(1), 1e-9), 1)
    boxes = (high - low) * scale[:, None] + 1
    width = max(boxes[0, 0], np.sqrt(boxes.prod(1).sum()))
    left = boxes[:, 0].cumsum() - boxes[:, 0]
    _, first, row = np.unique(left // width, return_index=True, return_inverse=True)
    bottom = -np.maximum.reduceat(boxes[:, 1], first).cumsum()
    shift = np.c_[left - left[first][row], bottom[row]] - low * scale[:, None]
    return points * scale.repeat(sizes)[:, None] + shift.repeat(sizes, axis=0)
