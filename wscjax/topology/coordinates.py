"""How many digits coordinates have, and how to keep them far from the origin."""

import numpy as np

from wscjax.topology.record import ArrayLike

COARSE = 0.01
"""Coordinates are too coarse for a length that their rounding can change by this fraction."""

KEEP_DIGITS = (
    "pass the original coordinates as a float64 NumPy array, subtract their mean before "
    'anything rounds them, or call jax.config.update("jax_enable_x64", True) first'
)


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
