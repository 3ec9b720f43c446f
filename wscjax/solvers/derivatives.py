"""Derivatives of a solver's result, from the equation that it solves and not from its steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from wscjax.core.arrays import on_host
from wscjax.core.entry import precise
from wscjax.solvers.numerics import epsilon, magnitude

T = TypeVar("T")

ADJOINT_STEPS = 20_000


def with_derivatives(value: T, rule: Callable[..., T], *inputs: Any) -> T:
    """`value`, with the derivatives that `rule(value, *inputs)` has in the inputs.

    `rule` gives the value back, as `implicit` does. It is traced only when a derivative is taken,
    which spares a plain call most of its tracing. So it may close over no traced array.
    """
    return value if on_host() else _identity(rule, jax.lax.stop_gradient(value), inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _identity(rule: Callable, value: Any, inputs: tuple) -> Any:
    return value


@partial(_identity.defjvp, symbolic_zeros=True)
@precise
def _(rule: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    value, (leaves, tree) = jax.lax.stop_gradient(primals[0]), jax.tree.flatten(primals[1])
    changes = dict(enumerate(jax.tree.leaves(tangents[1])))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_changing(changing: dict[int, Array]) -> Any:
        inputs = jax.tree.unflatten(tree, [changing.get(i, a) for i, a in enumerate(leaves)])
        return rule(value, *inputs)

    return jax.jvp(of_changing, ({i: leaves[i] for i in changes},), (changes,))


def implicit(step: Callable[[Array], Array], point: Array) -> Array:
    """`point`, a fixed point of `step`, with derivatives in all that `step` closes over.

    The linear system is solved by the linearised iteration itself. That converges wherever `step`
    does, even if the fixed point is not unique in directions that the result does not depend on.
    """

    def richardson(matvec: Callable[[Array], Array], b: Array) -> Array:
        unit = magnitude(b)

        def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, residual, count = state
            return x + residual, residual - matvec(residual), count + 1

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return jnp.any(abs(state[1]) > epsilon(b.dtype) ** 0.65) & (state[2] < ADJOINT_STEPS)

        start = (0 * b, b / unit, jnp.zeros((), int))
        return unit * jax.lax.while_loop(unfinished, refine, start)[0]

    return jax.lax.custom_root(
        lambda x: x - step(x),
        jax.lax.stop_gradient(point),
        lambda _, x: x,
        lambda matvec, b: jax.lax.custom_linear_solve(matvec, b, richardson, richardson),
    )
