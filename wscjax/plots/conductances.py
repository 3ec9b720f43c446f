"""Learned conductances: on the network, and in order with their error bars."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wscjax.conductances.records import LearnedConductances
from wscjax.plots.canvas import BLUE, ORANGE, axes_row
from wscjax.plots.complexes import plot_complex
from wscjax.topology.builders import from_simplices
from wscjax.topology.labelling import simplices, with_weights


def plot_conductances(
    found: LearnedConductances, ax: Sequence[Axes] | None = None, **view: Any
) -> list[Axes]:
    """Draw a network's edges shaded by weight, beside the 95% intervals of those on loops.

    `ax` is two axes. `labels`, `positions` and `strongest` are as in `plot_complex`.

    >>> triangle = wsc.from_simplices([(0, 1), (0, 2), (1, 2)])
    >>> found = wsc.learn_conductances(triangle, [[1.0, 4, 1], [3, 2, -2], [-1, 2, 2]])
    >>> wsc.plot_conductances(found)[1].get_title()
    '95% intervals'
    """
    cx = found.complex
    graph = from_simplices(
        [simplices(cx, 0), simplices(cx, 1)], labels=cx.labels, positions=cx.positions
    )
    network, bars = axes_row(ax, 2, (13, 6.5), width_ratios=(3, 2))
    plot_complex(with_weights(graph, 1, cx.weights[1]), ax=network, **view)
    network.set_title("conductances" if found.fits else "the flows do not obey the law")

    order = np.argsort(found.weights)
    order = order[np.asarray(found.block)[order] >= 0]
    weights = np.asarray(found.weights)[order]
    factor = np.exp(1.96 * np.asarray(found.std)[order])
    loose = np.asarray(found.undetermined)[order]
    for name, colour, shown in (("undetermined", ORANGE, loose), ("determined", BLUE, ~loose)):
        rank = np.flatnonzero(shown)
        low = (weights / factor)[shown]
        high = (weights * factor)[shown]
        bars.vlines(rank + 1, low, high, color=colour, alpha=0.5, linewidth=1)
        bars.plot(rank + 1, weights[shown], ".", color=colour, markersize=4, label=name)
    bars.set(yscale="log", title="95% intervals", xlabel="lines on loops, by weight")
    bars.set_ylabel("weight, on its block's scale")
    bars.locator_params(axis="x", integer=True)
    bars.legend(loc="upper left")
    return [network, bars]
