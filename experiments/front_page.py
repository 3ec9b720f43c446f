"""The README's picture, of real data: `front_page.py FOLDER`. It draws results/front.png.

The folder holds `hourly/europe.csv` and `wind/global.csv`. It needs xarray.
"""

import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from sparse_codes import name_places, zone_positions

import wscjax as wsc

WEEK = slice(1792, 1792 + 168)
"""The hours of the benchmark of filling gaps."""
BLUE, ORANGE = "#0072B2", "#E69F00"


def draw_parts(figure, table):
    parts = wsc.decompose(table.complex, table.flows[WEEK.start])
    axes = figure.subplots(1, 4)
    wsc.plot_decomposition(table.complex, parts, axes, labels=False, positions=zone_positions())
    axes[0].set_title("flow in MW", fontsize="medium")
    name_places(axes[0])
    figure.suptitle("One hour of Europe's power flows, and its three parts", weight="bold")


def draw_gap(figure, table):
    """A twentieth of the links' days are hidden. This is the one with the median gain."""
    truth, hours = table.flows[WEEK], np.arange(168)
    is_lost = np.random.default_rng(0).random((7, truth.shape[1])) < 0.05
    is_lost[[0, -1]] = False  # a straight line needs both ends
    flows = np.where(is_lost.repeat(24, 0), np.nan, truth)
    model = wsc.choose_flow_model(table.complex, flows, times=hours).model
    filled = jax.device_get(wsc.interpolate(model, flows))
    lines = pd.DataFrame(flows).interpolate().to_numpy()

    def errors(estimate):
        return np.sum((estimate - truth).reshape(7, 24, -1) ** 2, 1)[is_lost]

    gains = errors(lines) / errors(filled.flow)
    day, edge = np.argwhere(is_lost)[np.argsort(gains)[len(gains) // 2]]
    gap = slice(24 * day - 1, 24 * day + 25)
    around = slice(24 * day - 24, 24 * day + 48)
    mean, margin = filled.flow[gap, edge], 1.96 * filled.std[gap, edge]

    axis = figure.subplots()
    axis.plot(hours[around], flows[around, edge], color="0.2")
    axis.plot(hours[gap], truth[gap, edge], ":", color="0.2", label="hidden truth")
    axis.plot(hours[gap], lines[gap, edge], color=ORANGE, label="straight line")
    axis.plot(hours[gap], mean, color=BLUE, lw=2, label="wscjax, 95% band")
    axis.fill_between(hours[gap], mean - margin, mean + margin, color=BLUE, alpha=0.2, lw=0)
    source, target = (table.labels[v] for v in wsc.simplices(table.complex, 1)[edge])
    axis.set(xlabel="hour", ylabel=f"MW from {source} to {target}")
    axis.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    figure.suptitle("A lost day on one link, filled in", weight="bold")


def draw_wind(figure, path):
    wind = pd.read_csv(path, index_col=["latitude", "longitude"]).to_xarray()
    wind.u.attrs["units"] = wind.v.attrs["units"] = "m/s"
    divergent, rotational = figure.subplots(1, 2, sharey=True)
    field, harmonic = plt.figure().subplots(2)  # a globe has no harmonic part
    wsc.plot_field(wsc.decompose_xarray(wind), ax=[field, divergent, rotational, harmonic])
    figure.suptitle("The global wind, split into sources and eddies", weight="bold")


def main(folder):
    table = wsc.read_flows(folder / "hourly/europe.csv")
    figure = plt.figure(figsize=(14, 7.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(1.55, 1), hspace=0.02)
    left, right = bottom.subfigures(1, 2, width_ratios=(1, 2.1), wspace=0.03)
    draw_parts(top, table)
    draw_gap(left, table)
    draw_wind(right, folder / "wind/global.csv")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/front.png", dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(Path(sys.argv[1]))
