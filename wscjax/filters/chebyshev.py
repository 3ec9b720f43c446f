"""Chebyshev series of functions on `[0, 1]`, and of operators with their spectrum there.

The terms lie along the first axis. NumPy arrays stay on the host.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import fft

Operator = Callable[[Any], Any]


def nodes(terms: int) -> np.ndarray:
    """Where a series of so many terms meets its function."""
    return np.cos(np.pi * (np.arange(terms) + 0.5) / terms / 2) ** 2


def coefficients(values: Any) -> Any:
    """The series that has these values at the `nodes`."""
    if not isinstance(values, np.ndarray):  # a TPU has no FFT in float64
        return coefficients(np.eye(len(values))).astype(values.dtype) @ values
    series = fft.dct(values, axis=0) / len(values)
    series[0] /= 2
    return series


def clenshaw(apply: Operator, series: Any, x: Any, terms: Any = None) -> Any:
    """`sum_m T_m(2 A - 1) series[m] x` over the first `terms`, by Clenshaw's recurrence.

    With a series in each column, `x` has a row for each, and the results are added up.
    """
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    series, terms = xp.asarray(series), len(series) if terms is None else terms

    def step(done: Any, later: tuple) -> tuple:
        m = terms - 1 - done
        shifted = 2 * apply(later[0]) - later[0]
        term = xp.tensordot(series[m], x, 1) if series.ndim > 1 else series[m] * x
        return term + xp.where(m > 0, 2 * shifted, shifted) - later[1], later[0]

    start = (xp.zeros_like(x[0] if series.ndim > 1 else x),) * 2
    if xp is np:
        return reduce(lambda later, done: step(done, later), range(terms), start)[0]
    return jax.lax.fori_loop(0, terms, step, start)[0]


def each_series(apply: Operator, series: Array, x: Array) -> Array:
    """`sum_m series[m, j] T_m(2 A - 1) x` for each `j`, with one product for each `m`."""

    def add_term(state: tuple, row: Array) -> tuple[tuple, None]:
        totals, before, term = state
        totals += jnp.tensordot(row, term, 0)
        return (totals, term, 4 * apply(term) - 2 * term - before), None

    start = jnp.tensordot(series[0], x, 0), x, 2 * apply(x) - x
    return jax.lax.scan(add_term, start, series[1:])[0][0]
