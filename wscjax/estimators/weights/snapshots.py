"""Which snapshots count."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.runtime import warn_caller
from wscjax.topology.checks import complete_flows
from wscjax.topology.record import ArrayLike, Complex, is_concrete, signal


def counted_flows(cx: Complex, flows: ArrayLike, used: ArrayLike | None) -> tuple[Array, ArrayLike]:
    """Checked flows `(M, E)` with zeros in the rows that are not used, and how many are."""
    if used is None:
        flows = complete_flows(cx, flows)
        flows = flows.reshape(-1, flows.shape[-1])
        _warn_of_zero_rows(flows)
        return flows, len(flows)

    flows, used = signal(cx, flows, 1), jnp.asarray(used)
    if used.dtype != bool or used.shape != flows.shape[:-1]:
        raise ValueError(
            f"used is {used.dtype} of shape {used.shape}; pass a boolean mask of shape "
            f"{flows.shape[:-1]}, such as jnp.arange({len(flows)}) < count"
        )
    if is_concrete(used) and not np.asarray(used).any():
        raise ValueError("used marks no snapshot; mark at least one")
    flows, snapshots = _only_used(flows, used)
    return complete_flows(cx, flows), snapshots


@jax.jit
def _only_used(flows: Array, used: Array) -> tuple[Array, Array]:
    rows = jnp.where(used[..., None], flows, 0).reshape(-1, flows.shape[-1])
    return rows, used.sum(dtype=jnp.int32)


def _warn_of_zero_rows(flows: Array) -> None:
    if not is_concrete(flows):
        return
    zeros = np.sum(~np.asarray(flows).any(1))
    if 0 < zeros < len(flows):
        warn_caller(
            f"{zeros} of the {len(flows)} snapshots are all zero, and count as evidence; drop them "
            "if they are no data, or say which snapshots count with `used`"
        )
