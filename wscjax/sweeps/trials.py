"""What each trial of a sweep is given."""

import dataclasses
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
from jax import Array

from wscjax.topology.record import Complex

Trial = Callable[[Array, Any, Any], Any]


class Trials(NamedTuple):
    """A trial's position is its complex, grid point and draw. Row-major order numbers them."""

    key: Array
    grid: Any  # arrays with a row for each point
    members: Any  # arrays with a row for each complex
    source: Any  # what stands for the members in a folder's digest
    shape: tuple[int, int, int]

    @property
    def inputs(self) -> tuple:
        """All but the trial itself that determines the results."""
        source = jax.tree.map(without_ticket, self.source, is_leaf=is_complex)
        return jax.random.key_data(self.key), self.grid, source, self.shape


def key_at(key: Array, position: Array) -> Array:
    return reduce(jax.random.fold_in, position, key)


def is_complex(x: Any) -> bool:
    return isinstance(x, Complex)


def stack_shape(complexes: Any) -> tuple[int, ...]:
    """The leading axes of the stack among a sweep's `complexes`; none for a plain complex."""
    held = filter(is_complex, jax.tree.leaves(complexes, is_complex))
    return next((cx.counts.shape[:-1] for cx in held), ())


def without_ticket(x: Any) -> Any:
    """A kept factorisation changes no result, and has another number in each process."""
    return dataclasses.replace(x, ticket=x.ticket * 0) if is_complex(x) else x
