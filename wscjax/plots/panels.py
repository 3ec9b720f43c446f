"""Laying out a scene, and drawing it on a row or grid of axes with its legends."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from wscjax.core.static import whole_number
from wscjax.plots import crowding
from wscjax.plots.canvas import GREY, axes_grid, axes_row
from wscjax.plots.drawing import (
    BACKDROP,
    EDGES,
    FACES,
    draw,
    draw_tiles,
    flow_scale,
    potential_scale,
    weight_scale,
)
from wscjax.plots.labels import write_labels
from wscjax.plots.layout import layout, place
from wscjax.plots.scene import Scene, is_large, simplify
from wscjax.solvers.sparse import weights
from wscjax.topology.labelling import node_labels, node_rows
from wscjax.topology.polygons import node_polygons
from wscjax.topology.record import Complex, has_polygons

FEW_NODES = 80  # are labelled unless the caller says otherwise
MAX_LABELS = 300
MOST_IN_A_ROW = 3  # more panels make a square grid


class Content(NamedTuple):
    values: np.ndarray  # (panels, E)
    caption: str | None  # What the flows are called. None if the values are weights.
    potential: np.ndarray | None = None  # (N,)
    shaded: Sequence[int] = ()  # The panels whose nodes show the potential.


class View(NamedTuple):
    """The caller's choices; see `plot_complex`."""

    labels: bool | None
    positions: Any
    strongest: int | None


def panels(
    cx: Complex, content: Content, view: View, ax: Axes | Sequence[Axes] | None
) -> list[Axes]:
    """A panel for each row of the values."""
    if view.labels not in (None, True, False):
        raise ValueError("labels must be True or False; the names come from the complex's labels")
    scene, nodes, remarks = _arrange(cx, content, view)
    points, edges, potential = scene.points, scene.edges, scene.potential
    cell = "polygon" if has_polygons(cx) else "triangle"
    if is_large(scene):
        scene = simplify(scene)
        remarks.append(f"simplified from {len(points):,} nodes and {len(edges):,} edges")
    edge_scale = flow_scale(scene.values) if content.caption else None
    if not content.caption:
        scene = scene._replace(values=abs(scene.values))
        edge_scale = weight_scale(scene.values, EDGES)
    face_scale = weight_scale(scene.weights, BACKDROP if edge_scale else FACES)
    tiles = crowding.tiles(scene) if face_scale and crowding.overlap(scene) else None
    if tiles:
        face_scale = weight_scale(scene.weights, FACES)
        which = "each" if len(tiles[0]) == len(scene.weights) else f"the {len(tiles[0])} heaviest"
        remarks.append(f"{cell}s overlap, so a tile inside {which} shows its weight")
    node_scale = potential_scale(scene.potential)
    scales = {content.caption or "edge weight": edge_scale, f"{cell} weight": face_scale}
    bars = [(scale, name) for name, scale in (scales | {"potential": node_scale}).items() if scale]

    axes = _axes(ax, len(scene.values), points, len(bars))
    busiest = np.argsort(-np.bincount(edges.ravel(), minlength=len(points)), kind="stable")
    for i, (panel, row) in enumerate(zip(axes, scene.values, strict=True)):
        shade = node_scale if i in content.shaded else None
        fill = None if tiles else face_scale
        draw(panel, scene, row, edge_scale, fill, shade, arrows=bool(content.caption))
        if tiles and face_scale:
            draw_tiles(panel, tiles[1], face_scale.to_rgba(scene.weights[tiles[0]]))
        if view.labels or (view.labels is None and len(points) <= FEW_NODES):
            names, chosen = node_labels(cx), busiest[:MAX_LABELS]
            colours = shade.to_rgba(potential[chosen]) if shade else None
            write_labels(panel, [names[v] for v in nodes[chosen]], points[chosen, :2], colours)
        if remarks:
            style: dict[str, Any] = {"ha": "center", "va": "top", "size": 8, "color": GREY}
            panel.text(0.5, 0, "\n".join(remarks), transform=panel.transAxes, **style)
    for scale, name in bars:
        shrink = 0.45 if ax is None and len(axes) > MOST_IN_A_ROW else 0.75
        axes[0].figure.colorbar(scale, ax=axes, label=name, shrink=shrink, aspect=28, pad=0.015)
    return axes


def _arrange(cx: Complex, content: Content, view: View) -> tuple[Scene, np.ndarray, list[str]]:
    """The scene, which of the complex's nodes it has, and what to say of those left out."""
    edges = node_rows(cx, 1) if cx.order else np.zeros((0, 2), int)
    loops = node_polygons(cx)
    corner = np.minimum(np.arange(loops.lengths.max(initial=3)), loops.lengths[:, None] - 1)
    triangles = loops.vertices[loops.starts[:, None] + corner]
    n, points = int(cx.counts[0]), place(cx, view.positions)
    potential = np.zeros(n) if content.potential is None else content.potential
    placed = np.zeros((n, 3)) if points is None else points
    scene = Scene(placed, edges, content.values, triangles, weights(cx, 2), potential)
    scene, nodes, remarks = _thin(scene, bool(content.caption), view.strongest)
    if points is None:
        flat = layout(len(nodes), scene.edges)
        scene = scene._replace(points=np.c_[flat, np.zeros(len(flat))])
    return scene, nodes, remarks


def _thin(
    scene: Scene, flowing: bool, strongest: int | None
) -> tuple[Scene, np.ndarray, list[str]]:
    strongest = None if strongest is None else whole_number("strongest", strongest)
    total = len(scene.edges)
    if strongest is None and crowding.is_dense(scene):
        if not flowing and weight_scale(scene.weights, FACES):
            cells = "triangles" if scene.triangles.shape[1] == 3 else "polygons"
            shown, nodes = crowding.heaviest_triangles(scene)
            remark = f"the {len(shown.weights)} heaviest of {len(scene.weights):,} {cells}"
            return shown, nodes, [remark]
        if flowing or weight_scale(scene.values, EDGES):
            strongest = crowding.STRONGEST
    if strongest is None or strongest >= total:
        return scene, np.arange(len(scene.points)), []
    shown, nodes = crowding.strongest_edges(scene, strongest)
    return shown, nodes, [f"the {strongest:,} strongest of {total:,} edges"]


def _axes(
    ax: Axes | Sequence[Axes] | None, count: int, points: np.ndarray, bars: int
) -> list[Axes]:
    width, height = np.ptp(points[:, :2], axis=0)
    shape = np.clip(height / width if width else 1, 0.5, 1.1)
    side = 7 if count == 1 else 5.5 if count <= 4 else 4
    if ax is None and count > MOST_IN_A_ROW:
        ax = axes_grid(count, math.ceil(count**0.5), (side, side * shape + 0.5), 1.3 * bars)
    axes = axes_row(ax, count, (side * count + bars, side * shape + 0.5))
    if any(panel.name != "rectilinear" for panel in axes):
        raise ValueError("ax has a projection; pass plain axes, on which 3-D positions work too")
    return axes
