"""A sweep's grid: named axes and their product, or a plain list of points."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from wscjax.core.entry import masked_as_nan
from wscjax.topology.record import ArrayLike

RESERVED = ("complexes", "draws")
"""The names of a sweep's own axes."""


class Grid:
    """Named axes for `sweep`, which runs every combination of their values.

    A trial gets a dict with one value of each axis, and the results have an axis for each, in the
    order given.

    >>> grid = wsc.Grid(noise=[0.1, 0.3], snapshots=[10, 100, 1000])
    >>> grid.shape, grid.axes["noise"].tolist()
    ((2, 3), [0.1, 0.3])
    """

    def __init__(self, **axes: ArrayLike) -> None:
        if not axes or axes.keys() & RESERVED:
            raise ValueError(
                f"the grid's axes are {list(axes)}; name one or more, other than "
                "`complexes` and `draws`, as in Grid(noise=[0.1, 0.3])"
            )
        self.axes = {name: _as_array(values, f"`{name}`") for name, values in axes.items()}
        for name, values in self.axes.items():
            if values.ndim != 1 or not values.size:
                raise ValueError(f"`{name}` has shape {values.shape}; pass a list of numbers")

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def __repr__(self) -> str:
        axes = (f"{name}={values.tolist()}" for name, values in self.axes.items())
        return f"Grid({', '.join(axes)})"


class Points(NamedTuple):
    """Any grid, as one list of points."""

    values: Any  # a pytree of arrays with a row for each point
    axes: dict[str, int]  # those that the points take in the results

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.axes.values())

    @property
    def total(self) -> int:
        return math.prod(self.shape)


def points_of(grid: Any) -> Points:
    """The points of a `Grid` in row-major order, or those of a pytree of lists, or of None."""
    if grid is None:
        return Points(None, {})
    if isinstance(grid, Grid):
        products = np.meshgrid(*grid.axes.values(), indexing="ij")
        values = {name: a.ravel() for name, a in zip(grid.axes, products, strict=True)}
        return Points(values, dict(zip(grid.axes, grid.shape, strict=True)))

    values = jax.tree.map(_as_array, grid, is_leaf=_is_list_of_values)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(values)} or {()}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        raise ValueError(
            f"the grid's arrays have lengths {lengths}; give all one positive length, or use "
            "wscjax.Grid for every combination"
        )
    return Points(values, {"grid": lengths.pop()[0]})


def _is_list_of_values(x: Any) -> bool:
    return isinstance(x, list | range) or (isinstance(x, tuple) and all(map(np.isscalar, x)))


def _as_array(values: Any, name: str = "the grid") -> np.ndarray:
    array = np.asarray(shown := masked_as_nan(values))
    if shown is not values:
        raise ValueError(f"{name} has masked points; leave them out, as `compressed()` does")
    if array.dtype.kind in "OSU":
        raise TypeError(
            f"{name} holds values that are not numbers, and one program cannot run over those; "
            "loop over them inside the trial, and return a dict with a result for each"
        )
    if array.dtype.kind in "iu":
        narrowed = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        if (narrowed != array).any():
            raise ValueError(f"{name} has integers past 32 bits; turn on jax_enable_x64")
    return array
