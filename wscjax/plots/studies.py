"""The figures of the two studies."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, ScalarFormatter

from wscjax.plots.canvas import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, axes_row
from wscjax.studies.results import StudyResult

STYLES = {
    "noisy input": (GREY, ":", ""),
    "flat metric": (ORANGE, "-", "s"),
    "learned metric": (BLUE, "-", "o"),
    "denoise, flat weights": (PINK, "-", "v"),
    "denoise": (GREEN, "--", "^"),
    "denoise, true weights": (BLACK, ":", "x"),
    "equal weights": (GREY, ":", ""),
    "Theorem 1": (ORANGE, "-", "s"),
    "likelihood": (BLUE, "-", "o"),
    "spectral": (PINK, "-", "D"),
    "Cramér-Rao bound": (GREEN, "--", ""),
}
TITLES = {
    "shared": "One shared penalty, l1 = {0.l1:g}",
    "tuned": "Each method at its best",
    "smooth": "Smooth flows",
    "band": "Flows cut to the lowest {0.band:.0%} of frequencies",
}


def plot_study(result: StudyResult, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """The two panels of a study, with 95% confidence bands, on two axes or a new figure."""
    table = result.table
    grid = "noise" if "noise" in table else "snapshots"
    axes = axes_row(ax, 2, (10, 4), sharey=True)
    for panel, panel_name in zip(axes, dict.fromkeys(table["panel"]), strict=True):
        inside = table["panel"] == panel_name
        for method in dict.fromkeys(table["method"][inside]):
            rows = np.flatnonzero(inside & (table["method"] == method))
            rows = rows[np.argsort(table[grid][rows])]
            x, (color, line, marker) = table[grid][rows], STYLES[method]
            panel.fill_between(
                x, table["low"][rows], table["high"][rows], color=color, alpha=0.2, lw=0
            )
            panel.plot(
                x, table["mean"][rows], color=color, ls=line, marker=marker, ms=4, label=method
            )
        panel.set_title(TITLES[panel_name].format(result.config))
        panel.set_xlabel("noise standard deviation" if grid == "noise" else "snapshots")
        if grid == "snapshots":
            panel.set(xscale="log", yscale="log")
            panel.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        panel.grid(alpha=0.25, which="both")
        panel.legend(frameon=False, loc="lower left")
    score = (
        "correlation with the clean flow" if grid == "noise" else "relative error of the weights"
    )
    axes[0].set_ylabel(score)
    return axes
