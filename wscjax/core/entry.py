"""The one way into the library: what happens to a call before any `jit` sees it."""

import functools
import inspect
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from wscjax.core import runtime
from wscjax.core.static import blame_traced_option
from wscjax.sharding.calls import meets_a_mesh, on_any_mesh

P = ParamSpec("P")
T = TypeVar("T")

STAGES = ("lower", "trace", "eval_shape")
"""The methods of a jitted function that take its arguments."""
READY = jax.Array | jax.ShapeDtypeStruct
"""What needs no converting."""


def entry(*arrays: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function public. `arrays` names its arguments that hold numbers, or records of them.

    Those go through `as_array`, and the function runs under `precise` and `on_any_mesh`.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        names = list(inspect.signature(function).parameters)
        places = {names.index(name) for name in arrays}

        def wrap(call: Callable) -> Any:
            call = precise(call)

            def converted(*args: Any, **kwargs: Any) -> Any:
                runtime.keep_room_for_programs()
                positional = [_convert(a) if i in places else a for i, a in enumerate(args)]
                for name in kwargs.keys() & arrays:
                    kwargs[name] = _convert(kwargs[name])
                try:
                    return call(*positional, **kwargs)
                except (TypeError, ValueError, IndexError) as error:
                    blame_traced_option(error, function, args, kwargs)
                    raise

            return converted

        public = functools.update_wrapper(wrap(on_any_mesh(function)), function, updated=())
        if isinstance(function, jax.stages.Wrapped):
            vars(public).update({name: wrap(_stage(function, name, arrays)) for name in STAGES})
        return public

    return decorate


def _stage(jitted: Callable, stage: str, arrays: tuple[str, ...]) -> Callable:
    """One of the `STAGES` of a jitted function, which takes sharded arrays as the function does."""

    def staged(*args: Any, **kwargs: Any) -> Any:
        function = jitted
        if meets_a_mesh((*args, *kwargs.values())):
            given = inspect.signature(jitted).bind(*args, **kwargs).arguments
            options = [
                name
                for name, a in given.items()
                if name not in arrays and (a is None or np.isscalar(a))
            ]
            function = jax.jit(on_any_mesh(jitted), static_argnames=options)
        return getattr(function, stage)(*args, **kwargs)

    return staged


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Trace under the settings that this library, optax and jaxopt are written for.

    Matrix products keep full precision, where accelerators default to as few as 8 bits. Ranks and
    dtypes are promoted as usual, even if the caller's own code runs in JAX's strict modes. JAX
    traces a derivative rule after the call has returned, so each rule needs this for itself.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            if _promotes_as_usual():  # entering a setting is a good part of a small call's time
                return function(*args, **kwargs)
            with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
                return function(*args, **kwargs)

    return wrapped


def _promotes_as_usual() -> bool:
    allows_ranks = jax.numpy_rank_promotion.value == "allow"
    return allows_ranks and jax.numpy_dtype_promotion.value == "standard"


def as_array(x: Any) -> Any:
    """Numbers in a form that JAX takes without loss of range, from a list, a Series and the like.

    Integers that JAX would wrap round become floats, and masked entries become NaN.
    """
    if isinstance(x, READY):
        return x
    if isinstance(x, list | tuple) and any(isinstance(a, jax.Array) for a in jax.tree.leaves(x)):
        return jnp.asarray(masked_as_nan(x))
    array = _numbers(x)
    if array.dtype.kind in "iuf" and array.size:
        array = _within_range(array)
    # A Python number stays one, so that it takes the dtype of the arrays that it meets.
    return array.item() if type(x) in (int, float) else array


def masked_as_nan(x: Any) -> Any:
    """`x` with NaN at masked entries, also within lists. `np.asarray` would show what they hide."""
    if isinstance(x, list | tuple):
        has_mask = any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, x)))
        is_deep = len(x) and isinstance(x[0], list | tuple) and any(map(np.iterable, x[0][:1]))
        rows = [masked_as_nan(row) for row in x] if has_mask or is_deep else ()
        return rows if any(map(operator.is_not, rows, x)) else x
    if isinstance(x, np.ma.MaskedArray) and x.mask.any():
        return np.where(x.mask, np.nan, x.data)
    return x


def _convert(argument: Any) -> Any:
    if hasattr(argument, "_fields"):
        return argument._replace(**{name: _convert(a) for name, a in argument._asdict().items()})
    if argument is None or callable(argument):
        return argument
    if hasattr(argument, "__dataclass_fields__"):  # a Complex is ready
        return argument
    return as_array(argument)


def _numbers(x: Any) -> np.ndarray:
    try:
        array = np.asarray(masked_as_nan(x))
        if array.dtype == object and hasattr(x, "to_numpy"):  # pandas, with its own missing value
            return x.astype("Float64").to_numpy(float, na_value=np.nan)
        if array.dtype.kind not in "SUMm":
            return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError):
        pass
    raise TypeError(
        f"cannot read this {type(x).__name__} as an array of numbers; pass numbers alone, in "
        "rows of one length"
    )


def _within_range(array: np.ndarray) -> np.ndarray:
    """`array`, such that narrowing it to JAX's current width changes it by rounding at most."""
    held = jax.dtypes.canonicalize_dtype(array.dtype)
    if held == array.dtype:
        return array
    if array.dtype.kind != "f":
        fits = np.iinfo(held).min <= array.min() and array.max() <= np.iinfo(held).max
        return array if fits else array.astype(float)
    largest = np.max(abs(array), where=np.isfinite(array), initial=0)
    if largest and not float(np.finfo(held).tiny) <= largest <= float(np.finfo(held).max):
        raise ValueError(
            f"numbers of size {largest:.3g} do not fit in {held}; change their unit, or call "
            'jax.config.update("jax_enable_x64", True) first'
        )
    return array
