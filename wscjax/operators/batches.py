"""What a dense operator does under a `vmap` over weights or complexes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import precise
from wscjax.solvers.derivatives import with_derivatives
from wscjax.solvers.iteration import in_all_lanes, in_turn_on_cpu
from wscjax.topology.record import Complex, is_reduced, size

FEWEST, MOST = 24, 1024
"""With fewer simplices a shortcut gains nothing, and with more faces its matrices are too large."""
LANES = 32
"""A CPU takes so many at a time, as fresh memory for all would cost more than their algebra."""


def has_shortcuts(cx: Complex, k: int) -> bool:
    return FEWEST <= size(cx, k) <= MOST and size(cx, k - 1) <= MOST and is_reduced(cx, k + 1)


def try_first(shortcut: Callable, exact: Callable, cx: Complex, *arrays: Array, k: int) -> Any:
    """`exact(cx, *arrays, k)`, but under a `vmap` over `cx` the `shortcut` where that is accurate.

    The shortcut gives the same result, and that verdict. Calls that are not mapped compile `exact`
    alone, and derivatives are its own. Neither function may close over a traced array.
    """
    if not has_shortcuts(cx, k):
        return exact(cx, *arrays, k)
    exactly = jax.jit(lambda *args: exact(*args, k))

    def mend(is_accurate: Array, found: Any, *args: Any) -> Any:
        if arrays:  # with lanes of signals, a `cond` would factor anew for each
            return jax.tree.map(partial(jnp.where, is_accurate), found, exactly(*args))
        return in_turn_on_cpu(keep_or_redo)(is_accurate, found, *args)

    def keep_or_redo(is_accurate: Array, found: Any, cx: Complex) -> Any:
        return jax.lax.cond(is_accurate, lambda: found, lambda: exactly(cx))

    @jax.jit
    def tried(*args: Any) -> Any:
        found, is_accurate = shortcut(*args, k)
        mended = partial(mend, is_accurate, found, *args)
        return jax.lax.cond(in_all_lanes(is_accurate), lambda: found, mended)

    return in_batches(tried, exactly, cx, *arrays)


def in_batches(mapped: Callable, plain: Callable, *args: Any) -> Any:
    """`plain(*args)` and its derivatives, but the equal `mapped` under a `vmap` over the first."""
    found = _if_mapped(mapped, plain)(*jax.lax.stop_gradient(args))
    return with_derivatives(found, lambda _, *args: plain(*args), *args)


def _if_mapped(function: Callable, otherwise: Callable) -> Callable:
    mapped = jax.custom_batching.custom_vmap(otherwise)

    @mapped.def_vmap
    @precise
    def rule(size: int, batched: list, *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda has: 0 if has else None, tuple(batched))
        together, blocks = jax.vmap(function, axes), -(-size // LANES)

        def block(lanes: Array) -> Any:
            own = jax.tree.map(lambda a, has: a[lanes] if has else a, list(args), batched)
            return together(*own)

        def in_blocks() -> Any:
            out = jax.lax.map(block, jnp.arange(size + -size % blocks).reshape(blocks, -1) % size)
            return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2)[:size], out)

        if not any(jax.tree.leaves(batched[0])):  # but an outer `vmap` may map it
            out = _if_mapped(together, jax.vmap(otherwise, axes))(*args)
        elif blocks > 1:
            out = jax.lax.platform_dependent(cpu=in_blocks, default=lambda: together(*args))
        else:
            out = together(*args)
        return out, jax.tree.map(lambda _: True, out)

    return mapped
