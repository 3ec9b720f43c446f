"""Choosing between a callback to the host and code that stays on the device."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from wscjax.core.entry import precise
from wscjax.core.runtime import warn_caller
from wscjax.solvers.iteration import in_all_lanes
from wscjax.topology.record import is_concrete

CAN_CALL_BACK = ("cpu", "cuda", "rocm")


def host_or_device(
    host: Callable, device: Callable, *args: Any, platforms: tuple[str, ...] = ("cpu",)
) -> Any:
    """`host(*args)` on these platforms; `device(*args)` on others, and under `jax.export`.

    `jax.export` cannot serialise a callback, and only the lowering knows that it is exporting. So
    this is a primitive. It has no derivatives, and the functions may close over no traced value.
    """
    leaves, inputs = jax.tree.flatten(args)
    outputs = jax.tree.structure(jax.eval_shape(device, *args))

    def flat(function: Callable) -> Callable:
        return precise(
            lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(inputs, leaves)))
        )

    results = _choice.bind(*leaves, host=flat(host), device=flat(device), platforms=platforms)
    return jax.tree.unflatten(outputs, results)


def warn_if(failed: Array, x: Array, message: str) -> Array:
    """`x`, with a warning if `failed`. Traced code warns on a CPU or a GPU, but not on a TPU."""
    if is_concrete(failed):
        if failed:
            warn_caller(message)
        return x

    def warn(*_: Any) -> None:
        warnings.warn(message, RuntimeWarning, stacklevel=1)  # only JAX is above it

    def tell(failed: Array) -> Array:
        passed = in_all_lanes(~failed)
        call = buffer_callback(warn, jax.ShapeDtypeStruct((), bool), input_output_aliases={0: 0})
        return jax.lax.cond(passed, lambda passed: passed, call, passed) != passed

    never = host_or_device(tell, jnp.zeros_like, failed, platforms=CAN_CALL_BACK)
    return jnp.where(never, 0, x)  # the compiler would drop a call whose result is not used


def refuse_if(failed: Array, x: Array, message: str) -> Array:
    """`x`, or an error if `failed`. Traced code cannot raise: it gives NaN, and warns if it can."""
    if not is_concrete(failed):
        return jnp.where(failed, jnp.nan, warn_if(failed, x, message))
    if failed:
        raise ArithmeticError(message)
    return x


def _run(*leaves: Any, **choices: Any) -> list:
    with jax.disable_jit(False):
        return jax.jit(partial(_choice.bind, **choices))(*leaves)


def _shapes(*leaves: Any, device: Callable, **_: Any) -> list:
    shapes = jax.eval_shape(device, *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves))
    return [jax.core.ShapedArray(a.shape, a.dtype) for a in shapes]


def _batch(leaves: tuple, axes: tuple, platforms: tuple, **choices: Callable) -> tuple[list, list]:
    mapped = {name: jax.vmap(function, tuple(axes)) for name, function in choices.items()}
    out = _choice.bind(*leaves, platforms=platforms, **mapped)
    return out, [0] * len(out)


def _lower(context: Any, *leaves: Any, host: Callable, device: Callable, platforms: tuple) -> Any:
    module = context.module_context
    is_host = {*module.platforms} <= {*platforms} and not module.lowering_parameters.for_export
    return mlir.lower_fun(host if is_host else device, multiple_results=True)(context, *leaves)


_choice = Primitive("host_or_device")
_choice.multiple_results = True
_choice.def_impl(_run)
_choice.def_abstract_eval(_shapes)
batching.primitive_batchers[_choice] = _batch
mlir.register_lowering(_choice, _lower)
