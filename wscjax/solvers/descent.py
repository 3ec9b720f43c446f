"""A step of any optimiser from optax."""

from collections.abc import Callable
from typing import TypeVar

import jax
import optax
from jax import Array

T = TypeVar("T")


def optimizer_step(
    optimizer: optax.GradientTransformation,
    loss: Callable[[T], Array],
    parameters: T,
    state: optax.OptState,
) -> tuple[T, optax.OptState]:
    """The next parameters and state, in the dtypes of these.

    The optimiser is offered the loss too, which line searches and Polyak's step need.
    """
    value, gradient = jax.value_and_grad(loss)(parameters)
    update = optax.with_extra_args_support(optimizer).update
    change, after = update(gradient, state, parameters, value=value, grad=gradient, value_fn=loss)
    new = optax.apply_updates(parameters, change), after
    return jax.tree.map(lambda a, old: a.astype(old.dtype), new, (parameters, state))
