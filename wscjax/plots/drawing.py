"""A scene as Matplotlib artists."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import CenteredNorm, ListedColormap, LogNorm, Normalize, PowerNorm

from wscjax.plots.canvas import GREY, colour_range
from wscjax.plots.scene import Scene, grid_cells

# Each runs from light to dark, so it reads with any colour vision and in grey print.
EDGES = colour_range("viridis_r", 0.12, 1)
FACES = colour_range("Blues", 0.08, 0.95)
BACKDROP = colour_range("Greys", 0.08, 0.42)
POTENTIAL = colour_range("RdBu_r", 0.17, 0.83)  # text reads on it
MAX_ARROWS = 700
LAYERS = 24  # of depth, drawn from the back so that a surface hides what is behind it


def flow_scale(values: np.ndarray) -> ScalarMappable:
    """Colours for the sizes of flows. The square root keeps small ones apart beside large ones."""
    return ScalarMappable(PowerNorm(0.5, 0, np.nanmax(abs(values), initial=0) or 1), EDGES)


def weight_scale(weights: np.ndarray, colours: ListedColormap) -> ScalarMappable | None:
    """Colours for weights, logarithmic if they span decades; none if they are all the same."""
    if not weights.size or (low := weights.min()) >= (high := weights.max()) * (1 - 1e-6):
        return None
    return ScalarMappable((LogNorm if high > 100 * low else Normalize)(low, high), colours)


def potential_scale(potential: np.ndarray) -> ScalarMappable | None:
    """Blue for low potentials and red for high ones; none if they are all zero."""
    reach = abs(potential).max(initial=0)
    return ScalarMappable(CenteredNorm(0, reach), POTENTIAL) if reach else None


def draw_tiles(ax: Axes, corners: np.ndarray, colours: np.ndarray) -> None:
    """Small triangles above the edges, the first on top."""
    ax.add_collection(
        PolyCollection(list(corners[::-1]), fc=colours[::-1], ec="0.15", lw=0.5, zorder=2)
    )


def draw(
    ax: Axes,
    scene: Scene,
    values: np.ndarray,
    edge_scale: ScalarMappable | None,
    face_scale: ScalarMappable | None,
    node_scale: ScalarMappable | None,
    arrows: bool,
) -> None:
    """Draw the triangles, the edges coloured by `values`, and the nodes."""
    xy, depth = scene.points[:, :2], scene.points[:, 2]
    layer = ((depth - depth.min()) / (np.ptp(depth) or 1) * LAYERS).astype(int)
    fine = float(np.clip(np.sqrt(150 / max(len(scene.edges), 1)), 0.22, 1))
    ends, known = xy[scene.edges], ~np.isnan(values)
    size = np.nan_to_num(abs(values))
    if edge_scale is None:
        level, colours = np.zeros(len(size)), np.tile([0.3, 0.3, 0.3, 1], (len(size), 1))
    else:
        level, colours = np.asarray(edge_scale.norm(size)), edge_scale.to_rgba(size)
        colours[~known | (level < 0.01) & arrows] = 0.75, 0.75, 0.75, 1
    widths = fine * (0.7 + 2.6 * level)
    fills = np.tile([0.93, 0.94, 0.96, 1], (len(scene.weights), 1))
    if face_scale is not None:
        fills = face_scale.to_rgba(scene.weights)
    headed, heads = _arrowheads(
        ends, np.sign(values) * level * arrows, np.ptp(xy, axis=0).max(), fine
    )
    # A triangle goes with its furthest corner and an edge with its nearest, so edges stay on top.
    face_layer, edge_layer = layer[scene.triangles].min(1), layer[scene.edges].max(1)
    lone = np.bincount(scene.edges.ravel(), minlength=len(xy)) == 0
    for i in np.unique(layer):
        faces, lines = _ascending(scene.weights, face_layer == i), _ascending(size, edge_layer == i)
        solid, dotted, tips = lines[known[lines]], lines[~known[lines]], edge_layer[headed] == i
        for artist in (
            PolyCollection(xy[scene.triangles[faces]], fc=fills[faces], lw=0),
            LineCollection(ends[dotted], colors=GREY, lw=fine, ls=":"),
            LineCollection(ends[solid], colors=colours[solid], lw=widths[solid], capstyle="round"),
            PolyCollection(heads[tips], fc=colours[headed[tips]], ec="white", lw=0.3),
        ):
            if artist.get_paths():
                ax.add_collection(artist, autolim=False).set_zorder(1)
        if (dots := (layer == i) & (lone | (len(xy) <= 1000 or node_scale is not None))).any():
            style: dict[str, Any] = {"s": np.clip(1200 / len(xy), 1, 12), "color": GREY, "lw": 0}
            if node_scale is not None:
                style = {"s": np.clip(9000 / len(xy), 1.5, 45), "lw": 0.4 * (len(xy) <= 1000)}
                style |= {"color": node_scale.to_rgba(scene.potential[dots]), "ec": GREY}
            ax.scatter(xy[dots, 0], xy[dots, 1], zorder=1, **style)
    margin = 0.06 * (np.ptp(xy, axis=0).max() or 1)
    (left, bottom), (right, top) = xy.min(0) - margin, xy.max(0) + margin
    ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    ax.set_axis_off()


def _ascending(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The chosen positions, with the largest values last and so on top."""
    return np.flatnonzero(chosen)[np.argsort(values[chosen], kind="stable")]


def _arrowheads(
    ends: np.ndarray, signed: np.ndarray, extent: float, fine: float
) -> tuple[np.ndarray, np.ndarray]:
    """The edges that get an arrowhead at their middle, and the corners of each."""
    middle, along = ends.mean(1), ends[:, 1] - ends[:, 0]
    length = np.hypot(*along.T)
    chosen = _ascending(abs(signed), (abs(signed) >= 0.01) & (length > 0))[::-1]
    size = np.minimum(extent * max(fine, 0.6) * (0.024 + 0.024 * abs(signed)), 0.6 * length)
    if len(chosen) > MAX_ARROWS:  # the strongest flow in each cell speaks for it
        chosen = chosen[np.unique(grid_cells(middle[chosen], 24), return_index=True)[1]]
        size = extent * (0.01 + 0.016 * abs(signed))
    forward = along[chosen] * (np.sign(signed) * size)[chosen, None] / length[chosen, None]
    side = 0.4 * forward[:, ::-1] * [-1, 1]
    corners = np.stack([0.6 * forward, side - 0.4 * forward, -side - 0.4 * forward], 1)
    return chosen, middle[chosen, None] + corners
