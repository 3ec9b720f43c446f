"""Colours and axes that all pictures share."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#555555"
BLACK = "#000000"
COLOURS = (BLUE, ORANGE, GREEN, PINK, BLACK, "#56B4E9", "#D55E00", GREY)
MARKERS = "os^Dv"
PART_STYLES = {"gradient": (BLUE, "o"), "curl": (ORANGE, "s"), "harmonic": (GREEN, "^")}
PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")


def colour_range(name: str, start: float, stop: float) -> ListedColormap:
    """A part of one of Matplotlib's colour maps."""
    return ListedColormap(plt.get_cmap(name)(np.linspace(start, stop, 256)))


def curve_styles() -> Iterator[tuple[str, str]]:
    """A colour and a marker for each curve in turn."""
    return zip(cycle(COLOURS), cycle(MARKERS))


def number_log_scale(panel: Axes) -> None:
    """Give a short logarithmic y axis plain numbers, also between its powers of ten."""
    low, high = panel.get_ylim()
    if panel.get_yscale() == "log" and max(1e-4, high / 1e3) < low:
        panel.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=PLAIN)
        panel.yaxis.set_minor_formatter(NullFormatter())


def axes_grid(count: int, columns: int, size: tuple[float, float], margin: float) -> list[Axes]:
    """New axes in rows, each of about this size."""
    rows = math.ceil(count / columns)
    figure = plt.figure(figsize=(columns * size[0] + margin, rows * size[1]), layout="constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def axes_row(
    ax: Axes | Sequence[Axes] | None, count: int, size: tuple[float, float], **options: Any
) -> list[Axes]:
    """The caller's axes, or a row of new ones."""
    if ax is None:
        ax = plt.subplots(1, count, figsize=size, layout="constrained", **options)[1]
    axes = list(np.ravel(np.asarray(ax, object)))
    if len(axes) != count:
        raise ValueError(f"this picture needs {count} axes but got {len(axes)}; pass {count} as ax")
    return axes
