"""The coordinates of a complex's nodes, checked and in the dtype of a computation."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from wscjax.topology.coordinates import centre
from wscjax.topology.record import ArrayLike, Complex, floating, is_concrete, size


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
