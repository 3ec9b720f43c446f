"""Checks of signals and parameters. Traced values cannot be read, and pass."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.topology.labelling import describe
from wscjax.topology.record import ArrayLike, Complex, is_concrete, signal


def complete_flows(cx: Complex, flows: ArrayLike, k: int = 1) -> Array:
    """Checked signals that have at least one snapshot and no gap."""
    flows = signal(cx, flows, k)
    if not flows.size:
        raise ValueError(f"the flows have shape {flows.shape}; pass at least one snapshot")
    if is_concrete(flows) and (bad := np.argwhere(~np.isfinite(flows))).size:
        raise ValueError(
            f"the flow on {describe(cx, k, bad[0, -1])} is {flows[tuple(bad[0])]}; "
            "pass finite values, or mark it unobserved and fill it with interpolate"
        )
    return flows


def check_number(name: str, value: ArrayLike, *, positive: bool = False) -> None:
    """Refuse values that are negative or not finite, or zero if they must be positive."""
    if value is None or not is_concrete(value):
        return
    array = np.asarray(value, float)
    if not np.all(np.isfinite(array) & ((array > 0) if positive else (array >= 0))):
        wanted = "positive" if positive else "zero or positive"
        raise ValueError(f"{name} is {value}; it must be finite and {wanted}")


def scalar(name: str, value: ArrayLike, dtype: jnp.dtype) -> Array:
    """One number in the given dtype."""
    value = jnp.asarray(value, dtype)
    if value.ndim:
        raise ValueError(f"{name} has shape {value.shape}; pass one number, and vmap over several")
    return value
