"""A second try in float64, for plain calls on models whose variances float32 cannot resolve.

A nearly pure gradient is such a one: its curl varies a million times less than the rest.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from wscjax.topology.record import is_concrete

T = TypeVar("T")


def may_widen(is_resolved: Array, like: Array) -> bool:
    """Whether it is known that a result in float32 fell short."""
    return like.dtype == np.float32 and is_concrete(is_resolved, like) and not is_resolved


def in_float64(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, with float32 arrays widened on the way in, and narrowed on the way out."""
    with jax.enable_x64():
        result = function(*_cast(args, np.float32, np.float64))
    return _cast(result, np.float64, np.float32)


def _cast(tree: T, old: type, new: type) -> T:
    def cast(leaf: Any) -> Any:
        is_old = isinstance(leaf, Array | np.ndarray) and leaf.dtype == old
        return jax.device_put(np.asarray(leaf).astype(new)) if is_old else leaf

    return jax.tree.map(cast, tree)
