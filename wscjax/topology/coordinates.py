"""Nodes' coordinates: their checks, their digits, and how to keep those far from the origin."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from wscjax.topology.record import ArrayLike, Complex, floating, is_concrete, size

COARSE = 0.01
"""Coordinates are too coarse for a length that their rounding can change by this fraction."""

KEEP_DIGITS = (
    "pass the original coordinates as a float64 NumPy array, subtract their mean before "
    'anything rounds them, or call jax.config.update("jax_enable_x64", True) first'
)


def node_positions(
    cx: Complex, positions: ArrayLike | None, dtype: DTypeLike | None = None
) -> Array:
    """`positions`, or else those of `cx`, moved near the origin if they are about to be rounded."""
    if positions is None and cx.positions is None:
        raise ValueError(f"{cx} has no coordinates; pass them as `positions`")
    given = cx.positions if positions is None else positions
    points = floating(given, cx.weights[0].dtype)
    points = points if dtype is None else points.astype(dtype)
    if points.ndim != 2 or len(points) != size(cx, 0) or not points.size:
        raise ValueError(
            f"positions have shape {points.shape}; give each of {size(cx, 0)} nodes a row"
        )
    if not is_concrete(given):
        return points
    exact = np.asarray(given)
    # Padding may hold anything, and only the first node is sure to be none.
    nodes = exact[
        : np.asarray(cx.counts)[0] if is_concrete(cx.counts) else 1 if cx.padded else None
    ]
    if not np.isfinite(nodes := nodes.astype(float)).all():
        raise ValueError("some positions are not finite; give each node its coordinates")
    if exact.dtype == points.dtype:
        return points
    return jnp.asarray(exact.astype(float) - centre(nodes), points.dtype)


def rounding(points: ArrayLike) -> float:
    """A bound on how far rounding to their dtype has changed a distance between the points."""
    given = np.asarray(points)
    dtype = given.dtype.name if given.dtype.name in ("float16", "float32") else "float64"
    return float(np.finfo(dtype).eps * np.hypot.reduce(abs(given.astype(float)).max(0)))


def centre(points: np.ndarray) -> np.ndarray:
    """A new origin: amid the points along each axis on which they lie far out, and 0 elsewhere."""
    low, high = points.min(0), points.max(0)
    middle = (low + high) / 2
    return np.where(abs(middle) > (high - low).max(), middle, 0)


def first_at_each_place(points: np.ndarray) -> np.ndarray:
    """For each point, the first that is equal to it."""
    # Equal points have equal shadows on any line, and shadows sort ten times as fast as rows.
    shadows = np.sort(
        sum(np.cos(j + 1.0) * column for j, column in enumerate(points.T.astype(float)))
    )
    if np.all(shadows[1:] > shadows[:-1]):
        return np.arange(len(points))
    _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return first[place.ravel()]
