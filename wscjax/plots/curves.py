"""Pictures of a spectrum and of an estimator's progress."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from wscjax.plots.canvas import BLUE, GREY, ORANGE, PART_STYLES, axes_row

LEAST_SHARE = 1e-8
"""Powers further below the largest are drawn at this share of it, as they may be zero."""


def plot_spectrum(spectrum: Any, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of a `Spectrum` in ascending order, marked by part.

    For `SpectralWeights`, draw the learned and the measured power against the frequency.

    >>> ax = wsc.plot_spectrum(wsc.spectrum(wsc.from_simplices([(0, 1, 2)])))
    >>> ax.get_legend_handles_labels()[1]
    ['gradient (2)', 'curl (1)', 'harmonic (0)']
    """
    if type(spectrum).__name__ == "SpectralWeights" and spectrum.weights.ndim == 1:
        return _plot_power(spectrum, ax)
    if type(spectrum).__name__ != "Spectrum" or spectrum.values.ndim != 1:
        raise ValueError("this is not one Spectrum; pass the result of spectrum for one complex")
    values, panel = np.asarray(spectrum.values), counting_axes(ax, "index", "eigenvalue")
    size = np.clip(45 / np.sqrt(len(values)), 2, 6)
    for name, (colour, marker) in PART_STYLES.items():
        index = np.flatnonzero(getattr(spectrum, name))
        label = f"{name} ({len(index)})"
        panel.plot(index, values[index], marker, color=colour, ms=size, mew=0, label=label)
    panel.legend(loc="upper left", markerscale=6 / size)
    return panel


def plot_convergence(estimate: Any, ax: Axes | None = None) -> Axes:
    """Draw the objective of a `FlowEstimate` after each iteration that ran.

    A batch of estimates from `vmap` gets a line each. A dashed line did not converge.
    """
    if type(estimate).__name__ != "FlowEstimate":
        raise ValueError(f"got a {type(estimate).__name__}; pass the result of estimate_flow")
    panel = counting_axes(ax, "iteration", "objective")
    curves = np.reshape(estimate.objective, (-1, estimate.objective.shape[-1]))
    ran, converged = np.ravel(estimate.iterations), np.ravel(estimate.converged)
    style: dict[str, Any] = {"color": BLUE, "ms": 4, "alpha": max(len(curves) ** -0.5, 0.1)}
    for curve, n, done in zip(np.asarray(curves), ran, converged, strict=True):
        (line,) = panel.plot(range(1, n + 1), curve[:n], "o-" if done else "o--", **style)
        if not done:
            panel.legend([line], ["did not converge"], frameon=False, loc="upper right")
    if curves.min() > 0 and curves.max() > 30 * curves.min():
        panel.set_yscale("log")
    return panel


def _plot_power(found: Any, ax: Axes | None) -> Axes:
    real = np.asarray(found.frequencies) > 0
    frequency, power, measured = (
        np.asarray(a)[real] for a in (found.frequencies, found.power, found.measured)
    )
    least = LEAST_SHARE * measured.max()
    (panel,) = axes_row(ax, 1, (6, 4))
    panel.loglog(frequency, measured.clip(least), "o", color=GREY, ms=3, mew=0, label="measured")
    panel.loglog(frequency, power.clip(least), color=ORANGE, label="learned")
    panel.set(xlabel="curl frequency, at the learned weights", ylabel="share of the curl's energy")
    panel.grid(alpha=0.25)
    panel.legend(frameon=False)
    return panel


def counting_axes(ax: Axes | None, counted: str, measured: str) -> Axes:
    """Axes with whole numbers across."""
    (panel,) = axes_row(ax, 1, (6, 4))
    panel.set(xlabel=counted, ylabel=measured)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.grid(alpha=0.25)
    return panel
