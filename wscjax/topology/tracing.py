"""What a builder says when it is traced by mistake."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from wscjax.core.static import StaticError, needs_a_value

P = ParamSpec("P")
T = TypeVar("T")


def builder(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a function that makes a complex, whose sizes depend on its arguments' values."""

    @functools.wraps(function)
    def build(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except (TypeError, ValueError, IndexError) as error:
            cause = error.__cause__ or error  # NumPy, or a builder within, may have reworded it
            if not (isinstance(cause, Exception) and needs_a_value(cause)):
                raise
            raise StaticError(
                f"{function.__name__} builds a complex on the host, and got a traced value. Under "
                "jit, vmap, grad or sweep, build complexes beforehand, `stack` them, and set "
                "traced weights by with_weights; or build in each trial of sweep(traced=False)"
            ) from cause

    return build
