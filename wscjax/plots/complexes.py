"""Pictures of a complex and of flows on it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wscjax.plots.canvas import PART_STYLES
from wscjax.plots.panels import Content, View, panels
from wscjax.solvers.sparse import as_drops, energy_shares, integrate, weights
from wscjax.topology.boundaries import count
from wscjax.topology.record import ArrayLike, Complex, check_order, raw_signal

NOTHING = 1e-20
"""A part with a smaller share of the energy, or one within rounding, is taken to be zero."""


def plot_complex(
    cx: Complex,
    flow: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    snapshot: int | None = None,
    labels: bool | None = None,
    positions: Any = None,
    strongest: int | None = None,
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
        strongest: Draws only this many edges, those with the largest values. By default all are
            drawn, or 80 of a dense network.

    >>> ax = wsc.plot_complex(wsc.from_simplices([(0, 1, 2)], labels="xyz"), [1.0, -1.0, 2.0])
    >>> [label.get_text() for label in ax.texts]
    ['x', 'y', 'z']
    """
    check_order(cx, 0)
    if flow is None and snapshot is not None:
        raise ValueError("there is no flow to take a snapshot of; pass flow, or drop snapshot")
    values, caption = (weights(cx, 1), None) if flow is None else _one_flow(cx, flow, snapshot)
    return panels(cx, Content(values[None], caption), View(labels, positions, strongest), ax)[0]


def plot_decomposition(
    cx: Complex,
    parts: Any,
    ax: Sequence[Axes] | None = None,
    *,
    snapshot: int | None = None,
    labels: bool | None = None,
    positions: Any = None,
    strongest: int | None = None,
    currents: bool = False,
) -> list[Axes]:
    """Draw a flow beside the parts of its `Decomposition`, with nodes coloured by potential.

    Each title gives the part's share of the energy of all snapshots, or of the chosen one. A part
    that is zero gets no panel. `ax` is three axes for the parts, or four with the flow first; every
    one is then used. `currents` is as it was for `decompose`. The other arguments are those of
    `plot_complex`.

    Returns:
        The axes of the gradient, curl and harmonic parts. Those of a zero part are invisible.
    """
    check_order(cx, 1)
    if type(parts).__name__ != "Decomposition":
        raise ValueError(f"parts is a {type(parts).__name__}; pass the result of decompose")
    drawn, captions = zip(*(_one_flow(cx, x, snapshot) for x in parts[:3]), strict=True)
    every = as_drops(cx, np.array([_flows(cx, x) for x in parts[:3]]), currents)
    if np.isnan(every).any():
        raise ValueError("the parts hold NaN; fill the flow with interpolate before decomposing it")
    shares = energy_shares(cx, every if snapshot is None else every[:, [snapshot]])
    present = shares > max(NOTHING, (30 * np.finfo(parts.curl.dtype).eps) ** 2)

    flows = {"flow": sum(drawn), **dict(zip(PART_STYLES, drawn, strict=True))}
    absent = [name for name, there in zip(PART_STYLES, present, strict=True) if not there]
    if ax is None:
        flows = {name: x for name, x in flows.items() if name not in absent}
    elif np.size(np.asarray(ax, object)) != 4:
        del flows["flow"]
    potential = integrate(cx, as_drops(cx, drawn[0][None], currents))[0] if present[0] else None
    shaded = [i for i, name in enumerate(flows) if name in ("flow", "gradient")]
    content = Content(np.array(list(flows.values())), captions[0], potential, shaded)
    axes = dict(
        zip(flows, panels(cx, content, View(labels, positions, strongest), ax), strict=True)
    )

    whose = "all snapshots' " if "mean" in captions[0] else "the "
    for name, share in zip(PART_STYLES, shares, strict=True):
        if name not in axes:
            axes[name] = axes["flow"].inset_axes((0, 0, 1, 1), visible=False)
        amount = f"{share:.1%}" if share >= 5e-4 or name in absent else _small(share)
        axes[name].set_title(f"{name}: {amount} of {whose}energy", fontsize="medium")
    if "flow" in axes:
        lacking = f", with no {' or '.join(absent)} part" if absent else ""
        axes["flow"].set_title(captions[0] + lacking, fontsize="medium")
    return [axes[name] for name in PART_STYLES]


def _small(share: float) -> str:
    if share < 1e-6:
        return "under 0.0001%"
    return np.format_float_positional(100 * share, precision=1, fractional=False) + "%"


def _flows(cx: Complex, flow: ArrayLike) -> np.ndarray:
    """A row for each snapshot, without padding."""
    flows = np.asarray(raw_signal(cx, flow, 1), float)[..., : count(cx, 1)]
    return flows.reshape(np.prod(flows.shape[:-1], dtype=int), flows.shape[-1])


def _one_flow(cx: Complex, flow: ArrayLike, snapshot: int | None) -> tuple[np.ndarray, str]:
    """The flow to draw, without padding, and what to call it."""
    flows = _flows(cx, flow)
    if not len(flows) or np.isinf(flows).any():
        raise ValueError("the flow is empty or infinite; pass numbers, with NaN where unobserved")
    if snapshot is not None:
        if snapshot not in range(-len(flows), len(flows)):
            raise ValueError(f"snapshot is {snapshot!r}; choose from 0 to {len(flows) - 1}")
        return flows[int(snapshot)], f"flow in snapshot {snapshot % len(flows)}"
    with np.errstate(invalid="ignore"):
        mean = np.nansum(flows, 0) / np.sum(~np.isnan(flows), 0)
    return mean, "flow" if len(flows) == 1 else f"mean flow of {len(flows)} snapshots"
