"""The prior on learned weights: how strongly they are held to the given ones, and in what way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
from jax import Array

from wscjax.core.arrays import xp
from wscjax.gaps.precision import Weights
from wscjax.topology.checks import check_number
from wscjax.topology.record import ArrayLike, Complex

Penalty = Callable[[Complex, dict[int, Array]], Array]


@dataclass(frozen=True)
class Prior:
    """How `by_likelihood` holds the weights that it learns to the complex's own.

    The prior counts as so many `snapshots` of the model that keeps the given weights. Each also
    adds `penalty(cx, changes)` to the negative log-likelihood, where `changes[k]` is the logarithm
    of the learned weights of order `k` over the given ones. Write it in JAX, smooth and least at
    zero. The default is half the sum of their squares.
    """

    snapshots: ArrayLike | None = None  # by default, chosen by cross-validation
    penalty: Penalty | None = None

    def __post_init__(self) -> None:
        check_number("prior", self.snapshots, positive=True)
        if self.penalty is not None and not callable(self.penalty):
            raise TypeError("the penalty must be a function of a complex and the changes")


def penalty_and_gradient(
    penalty: Penalty | None, cx: Complex, k: int, changes: Weights
) -> tuple[Array, Array]:
    """The gradient is in one row, for all three orders."""
    if penalty is None:
        row = xp.concatenate(changes)
        return row @ row / 2, row
    value, slopes = _of_own_penalty(penalty, cx, k, changes)
    return xp.asarray(value), xp.concatenate(slopes)


@partial(jax.jit, static_argnames=("penalty", "k"))
def _of_own_penalty(
    penalty: Penalty, cx: Complex, k: int, changes: Weights
) -> tuple[Array, Weights]:
    def by_order(changes: Weights) -> Array:
        orders = {order: change for order, change in enumerate(changes, k - 1) if order >= 0}
        return xp.asarray(penalty(cx, orders), changes.own.dtype)

    return jax.value_and_grad(by_order)(changes)
