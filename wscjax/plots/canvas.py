"""Colours and axes that all pictures share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#555555"
BLACK = "#000000"
PART_STYLES = {"gradient": (BLUE, "o"), "curl": (ORANGE, "s"), "harmonic": (GREEN, "^")}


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
