"""`plot_study`: the figures of the two studies, and that of any sweep's summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, NullFormatter, NullLocator

from wscjax.core.entry import masked_as_nan
from wscjax.plots.canvas import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    PLAIN,
    axes_grid,
    axes_row,
    curve_styles,
    number_log_scale,
)
from wscjax.studies.results import StudyResult
from wscjax.sweeps.summaries import ENTRY, STATISTICS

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
PANELS_IN_A_ROW = 4
WIDE = 30
"""Positive values that span this factor get a logarithmic axis."""
MOST_MARKERS = 20

Table = dict[str, np.ndarray]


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


def plot_summary(summary: Any, ax: Axes | Sequence[Axes] | None, x: str | None) -> list[Axes]:
    """The first column that varies, other than `x`, makes the curves, and the rest the panels."""
    table = _as_table(summary)
    x, groups = _roles(table, x)
    curves, panels = _split(table, groups[:1]), _split(table, groups[1:])
    if ax is None:
        ax = axes_grid(len(panels), min(len(panels), PANELS_IN_A_ROW), (4, 3.8), 1)
        for panel in ax[1:]:
            panel.sharey(ax[0])
    axes = axes_row(ax, len(panels), (0, 0))

    for panel, (title, in_panel) in zip(axes, panels.items(), strict=True):
        for (label, in_curve), (color, marker) in zip(curves.items(), curve_styles(), strict=False):
            draw_curve(panel, table, x, in_panel & in_curve, color, marker=marker, label=label)
        panel.set(title=title, xlabel=x, xscale=_scale(table[x]), yscale=_scale(table["mean"]))
        panel.grid(alpha=0.25)
    for panel in axes:  # once all are drawn, as they share their limits
        number_log_scale(panel)

    results = set(table.get("result", ()))
    axes[0].set_ylabel(results.pop() if len(results) == 1 else "mean")
    if groups:
        axes[0].legend(frameon=False)
    return axes


def draw_curve(ax: Axes, table: Table, x: str, chosen: np.ndarray, color: str, **line: Any) -> None:
    """The mean of the chosen rows against `x`, inside its confidence band."""
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(table[x][rows])]
    along = table[x][rows]
    if along.size and np.isnan(along).all():  # a number among curves is drawn right across
        rows, along = rows.repeat(2), np.array([np.nanmin(table[x]), np.nanmax(table[x])])
        line |= {"ls": "--", "marker": ""}
    ax.fill_between(along, table["low"][rows], table["high"][rows], color=color, alpha=0.2, lw=0)
    line = {"ms": 5, "markevery": 1 + len(rows) // MOST_MARKERS} | line
    ax.plot(along, table["mean"][rows], color=color, **line)


def _as_table(summary: Any) -> Table:
    names = summary.keys() if hasattr(summary, "keys") else ()
    if not {"mean", "low", "high"} <= set(names):
        raise TypeError(
            f"this {type(summary).__name__} has no columns `mean`, `low` and `high`; pass a "
            "study's result, or summarize(results, grid, complexes) of a sweep"
        )
    table = {name: np.asarray(masked_as_nan(summary[name])) for name in names}
    if not len(table["mean"]):
        raise ValueError("the summary has no rows; check how it was filtered")
    return table


def _roles(table: Table, x: str | None) -> tuple[str, list[str]]:
    """The column along the axis, and those that tell its rows apart."""
    columns = [name for name in table if name not in STATISTICS]
    varying = [name for name in columns if _distinct(table, [name]) > 1]
    axes = [name for name in columns if table[name].dtype.kind in "biuf"]
    if not axes or x not in (None, *axes):
        raise ValueError(f"x is {x!r} and the summary's axes are {axes}; it must be one of those")
    x = x or next((name for name in [ENTRY, *axes] if name in varying), axes[0])

    groups: list[str] = []
    for name in varying:  # in a list of points, a column may just follow the others
        adds_rows = _distinct(table, [x, *groups, name]) > _distinct(table, [x, *groups])
        if adds_rows or name == "result":
            groups.append(name)
    return x, groups


def _distinct(table: Table, names: list[str]) -> int:
    return len(set(zip(*(table[name].astype(str) for name in names), strict=True)))


def _split(table: Table, names: list[str]) -> dict[str, np.ndarray]:
    """A mask of the rows for each combination of these columns' values, by its label."""
    rows = range(len(table["mean"]))
    labels = np.array([", ".join(_label(name, table[name][i]) for name in names) for i in rows])
    return {str(label): labels == label for label in dict.fromkeys(labels)}


def _label(name: str, value: Any) -> str:
    return value if isinstance(value, str) else f"{name} = {value:.10g}"


def _scale(values: np.ndarray) -> str:
    values = values[np.isfinite(values)]
    return "log" if values.size and 0 < WIDE * values.min() <= values.max() else "linear"
