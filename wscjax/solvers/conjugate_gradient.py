"""Matrix-free solves that stay on the device."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from wscjax.solvers.numerics import divide, epsilon, magnitude

Operator = Callable[[Array], Array]

MAX_ITERATIONS = 50_000


def default_tolerance(dtype: DTypeLike) -> float:
    """A little above rounding, where a singular system would start to diverge."""
    return epsilon(dtype) ** 0.85


def conjugate_gradient(
    matvec: Operator,
    b: Array,
    diagonal: Array,
    *,
    reference: Array | None = None,
    tolerance: Array | float | None = None,
    max_iterations: Array | int = MAX_ITERATIONS,
) -> tuple[Array, Array]:
    """Solve a consistent positive semidefinite system along the last axis, and say if it worked.

    The system is preconditioned by its `diagonal`. It stops when the preconditioned residual is
    below `tolerance` times the norm of `reference`, which by default is the first such residual.
    """

    def dot(u: Array, v: Array) -> Array:
        return jnp.sum(u * v, -1, keepdims=True)

    inverse = divide(1, diagonal)
    reference = b * jnp.sqrt(inverse) if reference is None else reference
    unit = magnitude(reference, -1)
    tolerance = default_tolerance(b.dtype) if tolerance is None else tolerance
    goal = tolerance**2 * dot(reference / unit, reference / unit)

    def step(state: tuple) -> tuple:
        x, residual, direction, size, count = state
        image = matvec(direction)
        length = jnp.where(size > goal, divide(size, dot(direction, image)), 0)
        residual = residual - length * image
        new = dot(residual, inverse * residual)
        turned = inverse * residual + jnp.where(size > goal, divide(new, size), 0) * direction
        return x + length * direction, residual, turned, new, count + 1

    b = b / unit
    start: tuple = (0 * b, b, inverse * b, dot(b, inverse * b), jnp.zeros((), int))
    x, _, _, size, _ = jax.lax.while_loop(
        lambda state: jnp.any(state[3] > goal) & (state[4] < max_iterations),
        step,
        start,
    )
    return x * unit, jnp.all(size <= goal)


def solve_definite(
    matvec: Operator, b: Array, diagonal: Array, tolerance: float | None = None
) -> tuple[Array, Array]:
    """`conjugate_gradient` with derivatives of every order in `b` and in what `matvec` holds."""
    diagonal = jax.lax.stop_gradient(diagonal)
    return jax.lax.custom_linear_solve(
        matvec,
        b,
        partial(conjugate_gradient, diagonal=diagonal, tolerance=tolerance),
        symmetric=True,
        has_aux=True,
    )
