"""The figures of the two studies, and the way to that of any sweep."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullFormatter, NullLocator

from wscjax.plots.canvas import BLACK, BLUE, GREEN, GREY, ORANGE, PINK, PLAIN, axes_row
from wscjax.plots.summaries import draw_curve, plot_summary
from wscjax.studies.results import StudyResult

STYLES: dict[str, dict[str, Any]] = {
    "noisy input": {"color": GREY, "ls": ":"},
    "flat metric": {"color": ORANGE, "marker": "s"},
    "learned metric": {"color": BLUE, "marker": "o"},
    # These three coincide, so each has marks that show through the others'.
    "denoise, flat weights": {"color": PINK, "ls": "", "marker": "o", "ms": 12, "mfc": "none"},
    "denoise": {"color": GREEN},
    "denoise, true weights": {"color": BLACK, "ls": "", "marker": "x"},
    "equal weights": {"color": GREY, "ls": ":"},
    "Theorem 1": {"color": ORANGE, "marker": "s"},
    "likelihood": {"color": BLUE, "marker": "o"},
    "spectral": {"color": PINK, "marker": "D"},
    "Cramér-Rao bound": {"color": GREEN, "ls": "--"},
}
LEGEND = {
    "flat metric": "Algorithm 1, equal weights",
    "learned metric": "Algorithm 1, learned weights",
    "denoise, flat weights": "denoise, equal weights",
    "denoise": "denoise, learned weights",
    "likelihood": "likelihood (assumes smooth flows)",
}
TITLES = {
    "shared": "One shared penalty, l1 = {l1:g}",
    "tuned": "Each method at its best",
    "smooth": "Smooth flows",
    "band": "Flows cut to the lowest {band} frequencies",
}
CORRELATIONS = (0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 0.99, 0.997, 0.999, 0.9999, 0.99999)


def plot_study(
    result: Any, ax: Axes | Sequence[Axes] | None = None, *, x: str | None = None
) -> list[Axes]:
    """Means with their confidence bands: the two panels of a study, or those of any sweep.

    Args:
        result: A `StudyResult`, or a frame from `summarize`, whole or filtered. That gives a curve
            for each result, and a panel for each value of the grid's other axes. With one result,
            the next axis gives the curves.
        ax: Axes for the panels. A new figure is the default.
        x: The axis of a summary's grid to plot along. The default is `entry` if the results are
            curves, and else the first.
    """
    if not isinstance(result, StudyResult):
        return plot_summary(result, ax, x)
    table = result.table
    grid = "noise" if "noise" in table else "snapshots"
    if x not in (None, grid):
        raise ValueError(f"x is {x!r}, but this study's only axis is {grid!r}; drop `x`")

    settings = dict(vars(result.config))
    if isinstance(settings.get("band"), float):
        settings["band"] = f"{settings['band']:.0%} of"
    axes = axes_row(ax, 2, (10, 4.2), sharey=True)
    for panel, name in zip(axes, dict.fromkeys(table["panel"]), strict=True):
        inside = table["panel"] == name
        for method in dict.fromkeys(table["method"][inside]):
            rows = inside & (table["method"] == method)
            label = LEGEND.get(method, method)
            draw_curve(panel, table, grid, rows, **STYLES[method], label=label)
        panel.set_title(TITLES[name].format(**settings))
        panel.grid(alpha=0.25)
        (_label_flow_panel if grid == "noise" else _label_metric_panel)(panel)
    axes[1].set_ylabel("")
    return axes


def _label_flow_panel(panel: Axes) -> None:
    """The scale is logarithmic in the distance from 1, where the methods would else merge."""
    panel.set(xscale="log", yscale="logit")
    panel.set(xlabel="noise standard deviation", ylabel="correlation with the clean flow")
    panel.yaxis.set(major_formatter=PLAIN, minor_formatter=NullFormatter())
    panel.yaxis.set(major_locator=FixedLocator(CORRELATIONS), minor_locator=NullLocator())
    panel.set_xticks(panel.lines[0].get_xdata())
    panel.xaxis.set(major_formatter=PLAIN, minor_formatter=NullFormatter())
    panel.legend(frameon=False, loc="upper right", fontsize="small")


def _label_metric_panel(panel: Axes) -> None:
    panel.set(xscale="log", yscale="log")
    panel.set(xlabel="snapshots", ylabel="relative error of the weights")
    for axis in (panel.xaxis, panel.yaxis):
        axis.set(major_formatter=PLAIN, minor_formatter=NullFormatter())
    panel.legend(frameon=False, loc="lower left", fontsize="small")
