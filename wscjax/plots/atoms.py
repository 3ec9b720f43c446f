"""Pictures of sparse codes: the chosen atoms, and the error against their number."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from wscjax.plots.canvas import curve_styles, number_log_scale
from wscjax.plots.curves import counting_axes
from wscjax.plots.panels import Content, View, panels
from wscjax.topology.boundaries import count
from wscjax.topology.record import ArrayLike, Complex, check_order, raw_signal

MOST_PANELS = 25


def plot_atoms(
    cx: Complex,
    atoms: ArrayLike,
    code: Any = None,
    ax: Sequence[Axes] | None = None,
    *,
    snapshot: int | None = None,
    labels: bool | None = False,
    positions: Any = None,
    strongest: int | None = None,
) -> list[Axes]:
    """Draw edge atoms on the complex, one to a panel, with one colour scale.

    With a `SparseCode`, those are the atoms that it chose, each times its coefficient; `snapshot`
    picks the flow if there are several. Without one, they are the rows of `atoms`, up to 25. The
    other arguments are those of `plot_complex`.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> axes = wsc.plot_atoms(cx, np.eye(3), wsc.sparse_code(np.eye(3), [3.0, 0.0, 4.0], 3))
    >>> [panel.get_title() for panel in axes]
    ['atom 2: 36% of the energy left', 'atom 0: 0% of the energy left']
    """
    check_order(cx, 1)
    rows = np.atleast_2d(np.asarray(raw_signal(cx, atoms, 1), float))[..., : count(cx, 1)]
    if code is not None:
        rows, titles = _chosen(rows, code, snapshot)
    elif snapshot is not None:
        raise ValueError("there is no code to take a snapshot of; pass code, or drop snapshot")
    else:
        titles = [f"atom {number}" for number in range(len(rows))]
    if rows.ndim != 2 or not 1 <= len(rows) <= MOST_PANELS:
        raise ValueError(
            f"there are {rows[..., 0].size} atoms to draw; pass from 1 to {MOST_PANELS} rows, or a "
            "code that chose so many"
        )

    axes = panels(cx, Content(rows, "flow"), View(labels, positions, strongest), ax)
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(title, fontsize="medium")
    return axes


def plot_sparsity(codes: Any, ax: Axes | None = None) -> Axes:
    """Draw the mean relative squared error of a `SparseCode` against its number of atoms.

    A dictionary of codes, by name, gets a line for each.

    >>> code = wsc.sparse_code(np.eye(3), [3.0, 0.0, 4.0], 2)
    >>> print(wsc.plot_sparsity({"edges": code}).lines[0].get_ydata())
    [1.   0.36 0.  ]
    """
    named = codes if isinstance(codes, Mapping) else {None: codes}
    if not named:
        raise ValueError("there is no code to draw; pass the result of sparse_code")
    curves = {name: _mean_errors(code) for name, code in named.items()}
    panel = counting_axes(ax, "atoms", "squared error, over the energy")
    for (name, errors), (colour, marker) in zip(curves.items(), curve_styles(), strict=False):
        panel.plot(errors, color=colour, marker=marker, ms=4, label=name)
    if min(errors.min() for errors in curves.values()) > 1e-6:
        panel.set_yscale("log")
        number_log_scale(panel)
    if isinstance(codes, Mapping):
        panel.legend(frameon=False)
    return panel


def _check_code(code: Any) -> None:
    if type(code).__name__ != "SparseCode":
        raise ValueError(f"got a {type(code).__name__}; pass the result of sparse_code")


def _mean_errors(code: Any) -> np.ndarray:
    """Over the flows that are not zero."""
    _check_code(code)
    errors = np.reshape(np.asarray(code.residuals), (-1, code.residuals.shape[-1])) ** 2
    return errors.sum(0) / max(1, np.count_nonzero(errors[:, 0]))


def _chosen(atoms: np.ndarray, code: Any, snapshot: int | None) -> tuple[np.ndarray, list[str]]:
    """One flow's atoms at their sizes, and their titles."""
    _check_code(code)
    flows = math.prod(code.chosen.shape[:-1])
    if (snapshot is None and flows > 1) or snapshot not in (None, *range(-flows, flows)):
        raise ValueError(f"the code holds {flows} flows; pass a snapshot from 0 to {flows - 1}")
    chosen, coefficients, residuals = (
        np.reshape(np.asarray(field), (flows, field.shape[-1]))[snapshot or 0]
        for field in (code.chosen, code.coefficients, code.residuals)
    )
    if chosen.max(initial=-1) >= len(atoms):
        raise ValueError(f"the code chose atom {chosen.max()}; pass the atoms that it was made of")
    used = np.flatnonzero(chosen >= 0)
    titles = [f"atom {chosen[j]}: {residuals[j + 1] ** 2:.0%} of the energy left" for j in used]
    return coefficients[used, None] * atoms[chosen[used]], titles
