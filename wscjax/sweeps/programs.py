"""What a trial computes, as a text by which folders and compiled programs are recognised.

A trial is traced anew in each sweep, as it may read a variable that has changed since the last.
Only compiling, which costs far more, is spared.
"""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
from jax import Array

from wscjax.core.runtime import kept_programs
from wscjax.core.static import StaticError, needs_a_value
from wscjax.sweeps.checkpoints import fingerprint
from wscjax.sweeps.layout import to_stored
from wscjax.sweeps.trials import Trial

MOST_KEPT = 16
"""Compiled programs. Each holds memory and memory mappings."""
NOT_STATIC = (
    "the trial needs a plain value where it has a traced one. Its key, complex and grid point are "
    "traced, so no shape, slice, Python `if` or newly built complex can depend on them. Sweep a "
    "count by a mask, as in learn_weights(..., used=jnp.arange(most) < count); build complexes "
    "beforehand, and `stack` them; and for anything else, such as code of NumPy or "
    "scikit-learn, pass `traced=False` or call `sweep` once for each value"
)


class Program(NamedTuple):
    text: str
    constants: list[Array]  # those that it closes over, but that the text leaves out


def trace(trial: Trial, *arguments: Any) -> tuple[Trial, Any]:
    """The trial as a jitted function that keeps this trace, and the trace."""
    jitted = jax.jit(partial(trial))  # the new `partial` keeps JAX from reusing an earlier trace
    try:
        return jitted, jitted.trace(*arguments)
    except (TypeError, ValueError, IndexError) as error:
        if needs_a_value(error):
            raise StaticError(NOT_STATIC) from error
        raise


def lower(traced: Any, platform: str) -> Program:
    """JAX 0.12 passes large constants as hidden arguments, and lists them only privately."""
    lowered = traced.lower(lowering_platforms=(platform,))
    return Program(lowered.as_text(), [to_stored(a) for a in lowered._lowering.const_args])


def uses_rbg(key: Array, program: Program) -> bool:
    """Under `vmap`, the `rbg` generators draw a whole batch from its first key alone."""
    return "rbg" in str(key.dtype) or "rng_bit_generator" in program.text


def identity(traced: Any, program: Program) -> str | None:
    """A digest that tells trials apart. None if one calls back to Python, which no text shows."""
    for name in _primitives(traced.jaxpr, set()):
        if name.endswith("callback") or name == "debug_print":
            return None
    return fingerprint(program.text, program.constants)


def compile_once(name: Hashable, compile_anew: Callable[[], Any]) -> Any:
    """The program kept under `name`, or else a new one. The least recently used make room."""
    program = kept_programs.pop(name, None) or compile_anew()
    kept_programs[name] = program
    for old in list(kept_programs)[:-MOST_KEPT]:
        kept_programs.pop(old, None)
    return program


def _primitives(jaxpr: Any, seen: set[int]) -> Iterator[str]:
    """The names of the operations in a jaxpr, and in all those nested in it."""
    seen.add(id(jaxpr))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns") and id(inner) not in seen:
                    yield from _primitives(inner, seen)
