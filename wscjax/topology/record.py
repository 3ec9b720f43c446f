"""The `Complex` pytree, and the accessors that make padding and absent orders harmless."""

import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from wscjax.core.arrays import xp
from wscjax.core.entry import as_array

ArrayLike = Any
"""An array, or anything that converts to one, such as a list of numbers."""

NAMES = ("nodes", "edges", "triangles", "tetrahedra")


class Labels(tuple):
    """Vertex names. `jit` hashes them at every call, so the hash is computed once."""

    @cached_property
    def _hash(self) -> int:
        return tuple.__hash__(self)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or tuple.__eq__(self, other)

    def __reduce__(self) -> tuple:
        return Labels, (tuple(self),)  # text has another hash in each process


class Pivots(NamedTuple):
    """An invertible block of `B_k` of full rank. It depends on topology alone."""

    rows: Array  # (min(n_(k-1), n_k),) independent rows, in elimination order
    columns: Array  # the same for the columns
    rank: Array  # () how many entries of `rows` and `columns` count


class Sides(NamedTuple):
    """The entries of `B_2` where cells are polygons: cell by cell, in order around each."""

    edge: Array  # (S,)
    cell: Array  # (S,)
    sign: Array  # (S,) 1 if the side runs along its edge, -1 if against it, and 0 at padding


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Complex:
    """A weighted complex of simplices or polygons: an immutable, sparse pytree.

    Make one with a builder such as `from_simplices` or `from_cells`. The public attributes are
    `order`, `sizes`, `counts`, `weights`, `positions` and `labels`; the other fields may change
    between releases. A `stack` also has a length, and can be indexed and iterated.

    >>> wsc.from_simplices([(0, 1, 2), (2, 3)])
    Complex(4 nodes, 4 edges, 1 triangles)
    """

    weights: tuple[Array, ...]  # (n_k,) the diagonal of W_k, the inverse of the metric G_k
    counts: Array  # (order + 1,) simplices of each order, padding not counted
    positions: Array | None  # (n_0, d) node coordinates, if there are any
    faces: tuple[Array, ...]  # (n_k, k + 1) column j omits vertex j, and has the sign (-1)^j
    ids: Array  # (n_0, 2) the caller's 64-bit vertex ids as two words, as JAX may have only 32
    pivots: tuple[Pivots, ...]  # of B_1, B_2, ..., up to the first that is too hard to reduce
    ticket: Array  # () names the factorisation that `factorize` keeps on the host, or is 0
    holes: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # Betti bounds
    padded: bool = dataclasses.field(metadata={"static": True})  # false lets XLA drop the masks
    labels: Labels | None = dataclasses.field(metadata={"static": True})  # names by vertex id
    sides: Sides | None = None  # of polygons, for which faces[2] has no columns

    @property
    def order(self) -> int:
        """The highest order that has simplices."""
        return len(self.faces) - 1

    @property
    def sizes(self) -> tuple[int, ...]:
        """The length of a signal at each order, padding included."""
        return tuple(w.shape[-1] for w in self.weights)

    def __len__(self) -> int:
        return self._stack_shape()[0]

    def __getitem__(self, index: Any) -> "Complex":
        """A stack's member with its padding, or a stack of several. `index` may be traced."""
        shape = self._stack_shape()
        total = math.prod(shape)
        chosen = (np if is_concrete(index) else jnp).arange(total).reshape(shape)[index]

        def of_chosen(a: Array) -> Array:
            rows = (np if is_concrete(a, chosen) else jnp).asarray(a)
            with jax.ensure_compile_time_eval():
                return jax.device_put(rows.reshape(total, *a.shape[len(shape) :])[chosen])

        return _without_needless_sides(jax.tree.map(of_chosen, self))

    def __iter__(self) -> Iterator["Complex"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """To NumPy a stack is one object, as any complex is, and no sequence."""
        return np.fromiter([self], object).reshape(())

    def _stack_shape(self) -> tuple[int, ...]:
        if self.counts.ndim < 2:
            raise TypeError(
                f"{self} is no stack, so it has no members; join several with stack, or read its "
                "`sizes` and simplices(cx, k)"
            )
        return self.counts.shape[:-1]

    def __repr__(self) -> str:
        # A tree of axes or specifications, or a part of a complex, may lack any of its arrays.
        if not all(getattr(a, "ndim", 0) for a in (self.counts, *self.weights)):
            return f"Complex(order={self.order})"
        parts = ", ".join(f"{n} {plural(k, self)}" for k, n in enumerate(self.sizes))
        batch = "x".join(map(str, self.counts.shape[:-1]))
        return f"Complex({f'stack of {batch}, padded to ' if batch else ''}{parts})"


def _without_needless_sides(cx: Complex) -> Complex:
    """A stack with polygons stores triangles by their sides too. A member need not."""
    if cx.sides is None or cx.counts.ndim > 1 or not is_concrete(cx.sides, cx.counts):
        return cx
    edges = np.asarray(cx.sides.edge)[np.asarray(cx.sides.sign) != 0]
    if len(edges) > 3 * np.asarray(cx.counts)[2]:
        return cx
    faces = np.zeros((cx.sizes[2], 3), np.int32)
    faces[: len(edges) // 3] = edges.reshape(-1, 3)[:, [1, 2, 0]]
    with jax.ensure_compile_time_eval():
        tables = (*cx.faces[:2], jax.device_put(faces), *cx.faces[3:])
    return dataclasses.replace(cx, faces=tables, sides=None)


def has_polygons(cx: Complex, k: int = 2) -> bool:
    """Whether the cells of order `k` are stored by their sides."""
    return k == 2 and cx.sides is not None


def plural(k: int, cx: Complex | None = None) -> str:
    """What the cells of order `k` are called."""
    if cx is not None and has_polygons(cx, k):
        return "polygons"
    return NAMES[k] if 0 <= k < len(NAMES) else f"{k}-simplices"


def singular(k: int, cx: Complex) -> str:
    return "polygon" if has_polygons(cx, k) else "simplex"


def is_concrete(*trees: Any) -> bool:
    """Whether the values can be read now, rather than being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def check_order(cx: Complex, k: int) -> None:
    """Refuse anything but one complex that has simplices of order `k`."""
    if not isinstance(cx, Complex):
        raise TypeError(
            f"expected a Complex, got {type(cx).__name__}; build one with from_simplices, "
            "or pass the `.complex` of a table or model"
        )
    if cx.counts.ndim != 1:
        raise ValueError(f"{cx} holds several complexes; index one, or map over them with jax.vmap")
    if not 0 <= k <= cx.order:
        raise ValueError(f"{cx} has no {plural(k)}; the order k must be from 0 to {cx.order}")


def refuse_polygons(cx: Complex, what: str) -> None:
    """For a function that has a meaning on simplices alone."""
    if isinstance(cx, Complex) and has_polygons(cx):
        raise ValueError(
            f"{what} has no meaning on the polygons of {cx}; split them into triangles, as "
            "read_complex does by default, or keep the graph alone"
        )


def size(cx: Complex, k: int) -> int:
    """`n_k`, which is 0 outside the orders of the complex."""
    return cx.sizes[k] if 0 <= k <= cx.order else 0


def mask(cx: Complex, k: int) -> Array:
    """True at the simplices of order `k`, and false at padding."""
    n = size(cx, k)
    return (
        xp.arange(n, dtype=cx.counts.dtype) < cx.counts[k] if cx.padded and n else xp.ones(n, bool)
    )


def metric(cx: Complex, k: int, dtype: DTypeLike | None = None) -> Array:
    """`w_k`, with ones at padding whatever is stored there."""
    dtype = cx.weights[0].dtype if dtype is None else dtype
    if not size(cx, k):
        return xp.ones(0, dtype)
    return xp.where(mask(cx, k), cx.weights[k], 1).astype(dtype)


def has_valid_weights(cx: Complex, k: int) -> Array:
    """Whether the weights of `L_k` are positive and finite. Traced ones cannot be refused.

    Ranks come from topology, so they would count a simplex of weight 0 as present.
    """
    weights = [metric(cx, j) for j in (k - 1, k, k + 1)]
    # One reduction, as three would make a small decomposition a fifth slower.
    n = max(map(len, weights))
    below, own, above = (
        xp.pad((w > 0) & (w < np.inf), (0, n - len(w)), constant_values=True) for w in weights
    )
    return xp.all(below & own & above)


def is_reduced(cx: Complex, k: int) -> bool:
    """Whether the pivots of `B_1` to `B_k` are known."""
    return min(k, cx.order) <= len(cx.pivots)


def pivots(cx: Complex, k: int) -> Pivots:
    """The pivots of `B_k`; there are none outside the orders of the complex."""
    if not is_reduced(cx, k):
        raise ValueError(
            f"the rank of B_{len(cx.pivots) + 1} of {cx} needs a dense elimination past the "
            "limit `max_core`; build the complex again with a larger `max_core`, or keep to "
            "`decompose` and `chebyshev_filter`, which need no ranks"
        )
    if 1 <= k <= cx.order:
        return cx.pivots[k - 1]
    return Pivots(jnp.zeros(0, jnp.int32), jnp.zeros(0, jnp.int32), jnp.zeros((), jnp.int32))


def floating(x: ArrayLike, dtype: DTypeLike) -> Array:
    """`x` as float32 or float64. These are kept; integers take the given `dtype`."""
    x = jnp.asarray(as_array(x))
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x.astype(dtype)
    if x.dtype not in (np.float32, np.float64):
        raise TypeError(f"{x.dtype} is not supported; convert to float32 or float64")
    return x.astype(x.dtype) if x.weak_type else x


def signal(cx: Complex, x: ArrayLike, k: int) -> Array:
    """`x` checked as a signal of order `k`, with zeros at padding."""
    x = raw_signal(cx, x, k)
    return jnp.where(mask(cx, k), x, 0) if cx.padded else x


def raw_signal(cx: Complex, x: ArrayLike, k: int) -> Array:
    """`x` checked as a signal of order `k`."""
    x = jnp.asarray(as_array(x))
    # An estimator gives an empty x2 on a graph, and that may go back into an operator.
    check_order(cx, 1 if k == 2 and x.shape[-1:] == (0,) else k)
    x = floating(x, cx.weights[0].dtype)
    if x.shape[-1:] != (size(cx, k),):
        raise ValueError(
            f"the signal has shape {x.shape} but the complex has {size(cx, k)} {plural(k, cx)}; "
            "put simplices on the last axis, and pass the order of the signal as k"
        )
    return x
