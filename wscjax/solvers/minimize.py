"""Smooth minimisation with optax, and implicit derivatives of the minimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from wscjax.entry import precise
from wscjax.solvers.conjugate_gradient import solve_definite

Loss = Callable[[Array], Array]


class _State(NamedTuple):
    x: Array
    optimizer: optax.OptState
    slope: Array  # the largest entry of the gradient
    steps: Array
    moving: Array


def minimize(
    loss: Loss, start: Array, tolerance: Array | float, limit: Array | int
) -> tuple[Array, Array]:
    """A minimiser by L-BFGS, and whether each entry of the gradient is within `tolerance`."""
    x, slope = _root(loss, start, lambda x: descend(loss, x, tolerance, limit)[:2])
    return x, slope <= tolerance


def as_minimizer(loss: Loss, x: Array) -> Array:
    """`x`, a minimiser of `loss`, with derivatives in all that `loss` closes over."""
    return _root(loss, x, lambda x: (x, ()))[0]


@precise
def descend(
    loss: Loss, start: Array, tolerance: Array | float, limit: Array | int
) -> tuple[Array, Array, Array]:
    """L-BFGS, with no derivatives: where it ends, the largest entry of the gradient, the steps."""
    optimizer, limit = optax.lbfgs(), jnp.asarray(limit, jnp.int32)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(state: _State) -> _State:
        x, old = state.x, state.optimizer
        value, grad = value_and_grad(x, state=old)
        change, new = optimizer.update(grad, old, x, value=value, grad=grad, value_fn=loss)
        new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)
        slope = jnp.max(abs(optax.tree.get(new, "grad")))
        moved = jnp.any(x + change != x) & jnp.isfinite(slope)
        return _State(jnp.where(moved, x + change, x), new, slope, state.steps + 1, moved)

    steep, none = jnp.array(jnp.inf, start.dtype), jnp.zeros((), jnp.int32)
    end = jax.lax.while_loop(
        lambda state: state.moving & (state.slope > tolerance) & (state.steps < limit),
        step,
        _State(start, optimizer.init(start), steep, none, jnp.array(True)),
    )
    return end.x, end.slope, end.steps


def _root(loss: Loss, start: Array, solve: Callable[[Array], tuple]) -> tuple[Array, Any]:
    return jax.lax.custom_root(
        precise(jax.grad(loss)),
        jax.lax.stop_gradient(start),
        lambda _, x: solve(x),
        lambda hessian, b: solve_definite(hessian, b, jnp.ones_like(b))[0],
        has_aux=True,
    )
