"""Records that carry more than they unpack to. A released record may not gain a field."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar, Self

import jax


class WithAttributes:
    """Goes before a `NamedTuple` among the bases of a record whose `__new__` takes more arguments.

    Iteration skips those. Pytree functions, pickle and `_replace` keep them, once the class is
    registered with `jax.tree_util.register_pytree_with_keys_class`.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    """Attributes that are part of the pytree's structure, and hold no arrays."""

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _names(self.__new__)}

    def _replace(self, **changes: Any) -> Self:
        if unknown := sorted(changes.keys() - set(_names(self.__new__))):
            raise ValueError(f"a {type(self).__name__} has no {unknown[0]!r}")
        return type(self)(**self._arguments() | changes)

    __replace__ = _replace

    def __getnewargs_ex__(self) -> tuple[tuple, dict[str, Any]]:
        return (), self._arguments()

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        arguments = self._arguments()
        static = tuple(arguments.pop(name) for name in self._static)
        return [(jax.tree_util.GetAttrKey(name), a) for name, a in arguments.items()], static

    @classmethod
    def tree_unflatten(cls, static: tuple, children: list) -> Self:
        names = [name for name in _names(cls.__new__) if name not in cls._static]
        return cls(**dict(zip((*names, *cls._static), (*children, *static), strict=True)))


@cache
def _names(new: Callable) -> tuple[str, ...]:
    return tuple(inspect.signature(new).parameters)[1:]
