"""`jax.jit` for estimators, whose plain calls on small problems are nearly all compiling."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from wscjax.core.arrays import complexes

P = ParamSpec("P")
T = TypeVar("T")

QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
"""Loops stay unoptimised. Products and factorisations run in libraries, and are as fast as ever."""
if jax.__version_info__ < (0, 10):  # XLA's older code generator is quicker still
    QUICK |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 2}

LONG = 120_000
"""The characters of a program's text from which compiling rivals running, as with any estimator."""

SIMPLICES, NUMBERS = 200, 40_000
"""Up to so many simplices of each order, and numbers in each array, a problem counts as small."""


def jit_quickly(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` with these static arguments, which compiles quickly where that saves time.

    That is on a CPU, for a small problem, and outside any transformation. The program then compiles
    in a third of the time and runs up to three times as long. A caller's own `jit` optimises it in
    full. The choice depends on shapes alone, so that the same call always gives the same bits.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        full = jax.jit(function, static_argnames=static)
        quick = jax.jit(function, static_argnames=static, compiler_options=QUICK)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            return (quick if _is_small_and_plain((args, kwargs)) else full)(*args, **kwargs)

        return call

    return decorate


def options_for(text: str, platform: str) -> dict[str, Any]:
    """For a program that runs many times. If it is long, light optimisation halves its compiling.

    Algorithm 1, `denoise` and the weights' estimators run no slower for it.
    """
    is_unoptimised = jax.config.values["jax_disable_most_optimizations"]
    if platform != "cpu" or len(text) < LONG or is_unoptimised:
        return {}
    return QUICK | {"xla_backend_optimization_level": 1}


def _is_small_and_plain(arguments: Any) -> bool:
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.core.Tracer) or np.size(leaf) > NUMBERS:
            return False
    if any(max(cx.sizes) > SIMPLICES for cx in complexes(arguments)):
        return False
    # A caller's `jit` may have closed over all the arguments. It still traces a new array.
    return jax.default_backend() == "cpu" and not isinstance(jax.device_put(0), jax.core.Tracer)
