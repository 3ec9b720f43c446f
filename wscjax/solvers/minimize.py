"""Smooth minimisation with optax, and implicit derivatives of the minimiser."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from wscjax.entry import precise
from wscjax.solvers.conjugate_gradient import solve_definite


def minimize(
    loss: Callable[[Array], Array], start: Array, tolerance: Array | float, limit: Array | int
) -> tuple[Array, Array]:
    """A minimiser by L-BFGS, and whether each entry of the gradient is within `tolerance`."""
    optimizer, loss = optax.lbfgs(), precise(loss)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry: tuple) -> tuple:
        x, state, _, count = carry
        value, grad = value_and_grad(x, state=state)
        change, new = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        new = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, state)
        slope = jnp.max(abs(optax.tree.get(new, "grad")))
        moved = jnp.any(x + change != x) & jnp.isfinite(slope)
        return jnp.where(moved, x + change, x), new, slope, jnp.where(moved, count + 1, limit)

    @precise
    def solve(_: Callable, x: Array) -> tuple[Array, Array]:
        first: tuple = (x, optimizer.init(x), jnp.array(jnp.inf, x.dtype), jnp.zeros((), jnp.int32))
        x, _, slope, _ = jax.lax.while_loop(
            lambda carry: (carry[2] > tolerance) & (carry[3] < limit), step, first
        )
        return x, slope

    limit = jnp.asarray(limit, jnp.int32)
    x, slope = jax.lax.custom_root(
        precise(jax.grad(loss)),
        jax.lax.stop_gradient(start),
        solve,
        lambda hessian, b: solve_definite(hessian, b, jnp.ones_like(b))[0],
        has_aux=True,
    )
    return x, slope <= tolerance
