"""Learned conductances: on the network, and in order with their error bars."""

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from wscjax.conductances.records import LearnedConductances
from wscjax.plots.canvas import BLUE, ORANGE
from wscjax.plots.complexes import plot_complex
from wscjax.topology.builders import from_simplices
from wscjax.topology.labelling import simplices, with_weights


def plot_conductances(found: LearnedConductances, strongest: int | None) -> list[Axes]:
    """The network's edges shaded by weight, beside the 95% intervals of those on loops."""
    cx = found.complex
    graph = from_simplices(
        [simplices(cx, 0), simplices(cx, 1)], labels=cx.labels, positions=cx.positions
    )
    _, (network, bars) = plt.subplots(
        1, 2, figsize=(13, 6.5), width_ratios=(3, 2), layout="constrained"
    )
    plot_complex(with_weights(graph, 1, cx.weights[1]), ax=network, strongest=strongest)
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
    bars.xaxis.get_major_locator().set_params(integer=True)
    bars.legend(loc="upper left")
    return [network, bars]
