"""Pictures of a complex and of flows on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wscjax.plots.canvas import GREY, PART_STYLES, axes_row
from wscjax.plots.drawing import BACKDROP, EDGES, FACES, draw, flow_scale, weight_scale
from wscjax.plots.labels import write_labels
from wscjax.plots.layout import place
from wscjax.plots.scene import Scene, is_large, simplify
from wscjax.solvers.sparse import count, weights
from wscjax.topology.labelling import node_labels, node_rows
from wscjax.topology.record import ArrayLike, Complex, check_order, raw_signal

FEW_NODES = 80  # are labelled unless the caller says otherwise
MAX_LABELS = 300


def plot_complex(
    cx: Complex,
    flow: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    snapshot: int | None = None,
    labels: bool | None = None,
    positions: Any = None,
) -> Axes:
    """Draw a complex, with triangles shaded by weight and arrows along a flow.

    Args:
        cx: The complex. Orders above 2 show as their faces.
        flow: An edge signal, whose NaN are dotted. Without one, edges show their weights.
        ax: The axes to draw on, by default those of a new figure.
        snapshot: The one to draw if `flow` has several. The default is their mean.
        labels: Whether to name the nodes. By default up to 80 are named.
        positions: Coordinates, as a dictionary by label or a row for each node. The default is
            `cx.positions`, or else a layout.

    >>> ax = wsc.plot_complex(wsc.from_simplices([(0, 1, 2)], labels="xyz"), [1.0, -1.0, 2.0])
    >>> [label.get_text() for label in ax.texts]
    ['x', 'y', 'z']
    """
    check_order(cx, 0)
    if flow is None and snapshot is not None:
        raise ValueError("there is no flow to take a snapshot of; pass flow, or drop snapshot")
    values, caption = (weights(cx, 1), None) if flow is None else _one_flow(cx, flow, snapshot)
    return _panels(cx, values[None], caption, ax, labels, positions)[0]


def plot_decomposition(
    cx: Complex,
    parts: Any,
    ax: Sequence[Axes] | None = None,
    *,
    snapshot: int | None = None,
    labels: bool | None = None,
    positions: Any = None,
) -> list[Axes]:
    """Draw the `Decomposition` of a flow on three axes, with one colour scale.

    Each title gives the part's share of the energy of the flow that is drawn. The other arguments
    are those of `plot_complex`.
    """
    check_order(cx, 1)
    if type(parts).__name__ != "Decomposition":
        raise ValueError(f"parts is a {type(parts).__name__}; pass the result of decompose")
    flows, captions = zip(*(_one_flow(cx, x, snapshot) for x in parts[:3]), strict=True)
    values = np.array(flows)
    if np.isnan(values).any():
        raise ValueError("the parts hold NaN; fill the flow with interpolate before decomposing it")
    energy = (values / (abs(values).max(initial=0) or 1)) ** 2 @ weights(cx, 1)
    axes = _panels(cx, values, captions[0], ax, labels, positions)
    whose = "mean flow's " if "mean" in captions[0] else ""
    for panel, name, share in zip(axes, PART_STYLES, energy / (energy.sum() or 1), strict=True):
        panel.set_title(f"{name}: {share:.1%} of the {whose}energy", fontsize="medium")
    return axes


def _one_flow(cx: Complex, flow: ArrayLike, snapshot: int | None) -> tuple[np.ndarray, str]:
    """The flow to draw, without padding, and what to call it."""
    flows = np.asarray(raw_signal(cx, flow, 1), float)[..., : count(cx, 1)]
    flows = flows.reshape(np.prod(flows.shape[:-1], dtype=int), flows.shape[-1])
    if not len(flows) or np.isinf(flows).any():
        raise ValueError("the flow is empty or infinite; pass numbers, with NaN where unobserved")
    if snapshot is not None:
        if snapshot not in range(-len(flows), len(flows)):
            raise ValueError(f"snapshot is {snapshot!r}; choose from 0 to {len(flows) - 1}")
        return flows[int(snapshot)], f"flow in snapshot {snapshot % len(flows)}"
    with np.errstate(invalid="ignore"):
        mean = np.nansum(flows, 0) / np.sum(~np.isnan(flows), 0)
    return mean, "flow" if len(flows) == 1 else f"mean flow of {len(flows)} snapshots"


def _panels(
    cx: Complex,
    values: np.ndarray,
    caption: str | None,
    ax: Axes | Sequence[Axes] | None,
    labels: bool | None,
    positions: Any,
) -> list[Axes]:
    """A panel for each row of `values`. They are flows if they have a caption, or else weights."""
    if labels not in (None, True, False):
        raise ValueError("labels must be True or False; the names come from the complex's labels")
    edges, triangles = (
        node_rows(cx, k) if k <= cx.order else np.zeros((0, k + 1), int) for k in (1, 2)
    )
    points = place(cx, edges, positions)
    scene = Scene(points, edges, values, triangles, weights(cx, 2))
    if simplified := is_large(scene):
        scene = simplify(scene)
    edge_scale = flow_scale(scene.values) if caption else None
    if not caption:
        scene = scene._replace(values=abs(scene.values))
        edge_scale = weight_scale(scene.values, EDGES)
    face_scale = weight_scale(scene.weights, BACKDROP if edge_scale else FACES)
    scales = {caption or "edge weight": edge_scale, "triangle weight": face_scale}
    bars = [(scale, name) for name, scale in scales.items() if scale]

    width, height = np.ptp(points[:, :2], axis=0)
    side, shape = 7 if len(values) == 1 else 5.5, np.clip(height / width if width else 1, 0.5, 1.1)
    axes = axes_row(ax, len(values), (side * len(values) + len(bars), side * shape + 0.5))
    if any(panel.name != "rectilinear" for panel in axes):
        raise ValueError("ax has a projection; pass plain axes, on which 3-D positions work too")
    busiest = np.argsort(-np.bincount(edges.ravel(), minlength=len(points)), kind="stable")
    for panel, row in zip(axes, scene.values, strict=True):
        draw(panel, scene, row, edge_scale, face_scale, arrows=bool(caption))
        if labels or (labels is None and len(points) <= FEW_NODES):
            names, chosen = node_labels(cx), busiest[:MAX_LABELS]
            write_labels(panel, [names[v] for v in chosen], points[chosen, :2])
        if simplified:
            note = f"simplified from {len(points):,} nodes and {len(edges):,} edges"
            panel.text(0.5, 0, note, transform=panel.transAxes, ha="center", size=8, color=GREY)
    for scale, name in bars:
        axes[0].figure.colorbar(scale, ax=axes, label=name, shrink=0.75, aspect=28, pad=0.015)
    return axes
