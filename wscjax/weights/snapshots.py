"""Which snapshots count."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.operators.calculus import up
from wscjax.topology.checks import complete_flows
from wscjax.topology.record import ArrayLike, Complex, is_concrete, signal

CLEAR_MEAN = 4
"""A mean counts if its energy is so many times that which chance gives it."""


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
def centred(cx: Complex, flows: Array, m: Array) -> tuple[Array, Array]:
    """Counted flows less their mean, and a snapshot fewer, if that mean clearly circulates.

    A fit would take a steady flow for `m` draws that agree, where it is only one.
    """
    is_counted, count = flows.any(1, keepdims=True), jnp.maximum(m, 1).astype(flows.dtype)
    changes = is_counted * (flows - flows[is_counted.argmax()])  # exact where a flow is constant
    deviations = is_counted * (changes - changes.sum(0) / count)

    of_mean = jnp.sum(up(cx, flows.sum(0) / count, 1) ** 2)
    of_deviations = jnp.sum(up(cx, deviations, 1) ** 2)
    has_mean = count * (count - 1) * of_mean > CLEAR_MEAN * of_deviations
    return jnp.where(has_mean, deviations, flows), m - has_mean


@jax.jit
def _only_used(flows: Array, used: Array) -> tuple[Array, Array]:
    """A snapshot of zeros says nothing of any ratio, and counts only if there is no other."""
    rows = jnp.where(used[..., None], flows, 0).reshape(-1, flows.shape[-1])
    flowing = rows.any(1).sum(dtype=jnp.int32)
    return rows, jnp.where(flowing > 0, flowing, used.sum(dtype=jnp.int32))
