"""Checks of signals and parameters. Traced values cannot be read, and pass."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.entry import masked_as_nan
from wscjax.topology.labelling import describe
from wscjax.topology.record import ArrayLike, Complex, is_concrete, mask, signal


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


def partial_flows(
    cx: Complex, flows: ArrayLike, observed: ArrayLike | None, k: int = 1, required: bool = False
) -> tuple[Array, Array]:
    """Checked signals with zeros at their gaps, and the mask of what was observed."""
    flows = signal(cx, flows, k)
    if observed is not None:
        observed = jnp.asarray(observed)
        check_mask(observed, flows)
    flows, observed = _without_gaps(cx, flows, observed, k)
    if required and is_concrete(observed) and not np.asarray(observed).any():
        raise ValueError("no value is observed; pass at least one")
    return complete_flows(cx, flows, k), observed


@stage("k")
def _without_gaps(cx: Complex, flows: Array, observed: Array | None, k: int) -> tuple[Array, Array]:
    observed = (~xp.isnan(flows) if observed is None else observed) & mask(cx, k)
    return xp.where(observed, flows, 0), observed


def broadcasts_to(shape: tuple[int, ...], full: tuple[int, ...]) -> bool:
    pairs = zip(shape[::-1], full[::-1], strict=False)
    return len(shape) <= len(full) and all(own in (1, n) for own, n in pairs)


def check_mask(observed: Array, flows: Array) -> None:
    if observed.dtype != bool or not broadcasts_to(observed.shape, flows.shape):
        raise ValueError(
            f"observed is {observed.dtype} of shape {observed.shape}; "
            f"pass a boolean mask that broadcasts to {flows.shape}"
        )


def learned_orders(learn: Sequence[int], allowed: range) -> tuple[int, ...]:
    """The orders whose weights are to be fitted, checked and sorted."""
    if not hasattr(learn, "__iter__") or not set(learn) <= set(allowed):
        raise ValueError(f"learn is {learn}; pass a tuple of orders out of {tuple(allowed)}")
    return tuple(sorted(set(learn)))


def check_number(name: str, value: ArrayLike, *, positive: bool = False) -> None:
    """Refuse values that are negative or not finite, or zero if they must be positive."""
    if value is None or not is_concrete(value):
        return
    array = np.asarray(masked_as_nan(value), float)
    if not np.all(np.isfinite(array) & ((array > 0) if positive else (array >= 0))):
        wanted = "positive" if positive else "zero or positive"
        raise ValueError(f"{name} is {value}; it must be finite and {wanted}")


def scalar(name: str, value: ArrayLike, dtype: jnp.dtype) -> Array:
    """One number in the given dtype."""
    value = jnp.asarray(value, dtype)
    if value.ndim:
        raise ValueError(f"{name} has shape {value.shape}; pass one number, and vmap over several")
    return value


def only_if(converged: Array, x: Array, what: str) -> Array:
    """`x`, for a function with no `converged` field: a failure raises, or is NaN when traced."""
    if is_concrete(converged):
        if converged:
            return x
        raise ArithmeticError(
            f"{what} did not converge; look for values that are not finite, or for weights that "
            "span too many decades for this dtype"
        )
    return x & converged if x.dtype == bool else jnp.where(converged, x, jnp.nan)
