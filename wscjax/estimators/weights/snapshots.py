"""Which snapshots count."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.topology.checks import complete_flows
from wscjax.topology.record import ArrayLike, Complex, is_concrete, signal


def counted_flows(cx: Complex, flows: ArrayLike, used: ArrayLike | None) -> tuple[Array, Array]:
    """Checked flows `(M, E)` with zeros in the rows that are not used, and how many count."""
    flows = signal(cx, flows, 1)
    used = np.ones(flows.shape[:-1], bool) if used is None else jnp.asarray(used)
    if used.dtype != bool or used.shape != flows.shape[:-1]:
        raise ValueError(
            f"used is {used.dtype} of shape {used.shape}; pass a boolean mask of shape "
            f"{flows.shape[:-1]}, such as jnp.arange({len(flows)}) < count"
        )
    if is_concrete(used) and used.size and not np.asarray(used).any():
        raise ValueError("used marks no snapshot; mark at least one")
    flows, snapshots = _only_used(flows, used)
    return complete_flows(cx, flows), snapshots


@jax.jit
def _only_used(flows: Array, used: Array) -> tuple[Array, Array]:
    """A snapshot of zeros says nothing of any ratio, and counts only if there is no other."""
    rows = jnp.where(used[..., None], flows, 0).reshape(-1, flows.shape[-1])
    flowing = rows.any(1).sum(dtype=jnp.int32)
    return rows, jnp.where(flowing > 0, flowing, used.sum(dtype=jnp.int32))
