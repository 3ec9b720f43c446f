"""What a sweep returns, in plain terms that a folder can record: axes, a tree and its leaves."""

import itertools
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

_returned: weakref.WeakValueDictionary = weakref.WeakValueDictionary()
"""The arrays that sweeps have returned, by their ids and their numbers of leading axes."""


class Leaf(NamedTuple):
    """One array of one trial's result, as it is stored."""

    dtype: np.dtype
    shape: tuple[int, ...]
    generator: Any = None  # of random keys, which are stored as their words


class Layout(NamedTuple):
    """The arrangement of a sweep's results."""

    axes: dict[str, int]  # the leading axes; trials are numbered along them in row-major order
    tree: Any  # as `describe_tree` gives it
    leaves: list[Leaf]


def describe(axes: dict[str, int], result: Any) -> Layout:
    """The layout of a sweep whose trial returns a pytree like `result`."""
    leaves = [describe_leaf(leaf) for leaf in jax.tree.leaves(result)]
    return Layout(axes, describe_tree(result, itertools.count()), leaves)


def describe_leaf(array: Any) -> Leaf:
    """How arrays of this one's shape and dtype are stored."""
    if not is_key(array):
        return Leaf(np.dtype(array.dtype), tuple(array.shape))
    generators = []

    def words(key: Array) -> Array:  # JAX names the generator of a key, but not of a dtype
        generators.append(jax.random.key_impl(key))
        return jax.random.key_data(key)

    stored = jax.eval_shape(words, jax.ShapeDtypeStruct(array.shape, array.dtype))
    return Leaf(np.dtype(stored.dtype), stored.shape, generators[0])


def describe_tree(node: Any, numbers: Iterator[int]) -> Any:
    """A pytree as JSON, in which each leaf is the next of `numbers`.

    A node other than a list or a tuple is a dict of its children, by key, field or position. If it
    is one of the library's own records, its name stands beside that.
    """
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return next(numbers)
    children = jax.tree_util.tree_flatten_with_path(node, lambda x: x is not node)[0]
    items = [describe_tree(child, numbers) for _, child in children]
    if type(node) in (list, tuple):
        return {type(node).__name__: items}
    pairs = [[_name(path[0]), item] for (path, _), item in zip(children, items, strict=True)]
    if type(node).__module__.startswith("wscjax."):
        static = [name for name in getattr(node, "_fields", ()) if name not in dict(pairs)]
        pairs += [[name, {"static": _plain(getattr(node, name))}] for name in static]
        return {"record": type(node).__name__, "dict": pairs}
    return {"dict": pairs}


def _name(entry: Any) -> Any:
    """The key, field or position in an entry of a pytree path."""
    names = (getattr(entry, name) for name in ("key", "name", "idx") if hasattr(entry, name))
    return _plain(next(names, entry))


def _plain(key: Any) -> Any:
    """A dict's key as JSON. One that JSON cannot hold becomes text."""
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, tuple):
        return [_plain(part) for part in key]
    return key if key is None or isinstance(key, str | int | float) else str(key)


def with_axes(rows: Any, shape: tuple[int, ...]) -> Any:
    """An array with a row for each trial, as a sweep with these leading axes returns it."""
    array = rows.reshape(*shape, *rows.shape[1:])
    _returned[id(array), len(shape)] = array
    return array


def leading_axes(array: Any) -> int | None:
    """How many axes number the trials, if a sweep returned this very array.

    Its shape alone cannot tell a curve from a grid that the caller forgot to pass.
    """
    return next((n for n in range(array.ndim + 1) if (id(array), n) in _returned), None)


def is_key(array: Any) -> bool:
    """Whether this is an array of typed random keys."""
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def to_stored(array: Any) -> Array:
    """An array of a trial's result as plain numbers."""
    return jax.random.key_data(array) if hasattr(array, "dtype") and is_key(array) else array


def from_stored(array: np.ndarray, leaf: Leaf) -> Any:
    """Undo `to_stored`."""
    if leaf.generator is None:
        return array
    return jax.random.wrap_key_data(jax.device_put(array), impl=leaf.generator)
