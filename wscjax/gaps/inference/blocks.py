"""Doing each snapshot's algebra on its gaps alone.

A snapshot with `h` gaps needs a block of `h` by `h` entries of the precision. On the host,
snapshots with about as many gaps go in one batch. Traced code has a few sizes of block,
and takes the least that holds the gaps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import add_at, on_host, set_at, take, xp
from wscjax.core.loops import scan
from wscjax.solvers.iteration import in_all_lanes

BATCH = 2**13
"""The entries in a batch of blocks. More would spill the cache, and pad more snapshots."""
NARROW_FROM = 50
"""With fewer edges, narrower blocks do not repay their compiling."""


class Block(NamedTuple):
    """`h` of the `E` edges, for each of `R` snapshots. They include all of its gaps."""

    edges: Array | None  # (R, h), or None for all edges
    size: int  # E

    def take(self, x: Array) -> Array:
        """From `(R, N, E)` to `(R, N, h)`."""
        return x if self.edges is None else x.mT[self._places()].mT

    def place(self, x: Array) -> Array:
        """From `(R, N, h)` to `(R, N, E)`, with zeros on the other edges."""
        if self.edges is None:
            return x
        zeros = xp.zeros((len(x), self.size, x.shape[1]), x.dtype)
        return set_at(zeros, self._places(), x.mT).mT

    def rows(self, matrix: Array) -> Array:
        """From `(E, E)` to `(R, h, E)`."""
        return matrix[None] if self.edges is None else matrix[self.edges]

    def submatrices(self, matrix: Array) -> Array:
        """From `(E, E)` to `(R, h, h)`."""
        return matrix[None] if self.edges is None else take(matrix.ravel(), self._entries())

    def total(self, submatrices: Array) -> Array:
        """From `(R, h, h)` to their sum `(E, E)`."""
        if self.edges is None:
            return submatrices.sum(0)
        nothing = xp.zeros(self.size**2, submatrices.dtype)
        return add_at(nothing, self._entries(), submatrices).reshape(self.size, self.size)

    def _places(self) -> tuple[Array, Array]:
        assert self.edges is not None
        return xp.arange(len(self.edges))[:, None], self.edges

    def _entries(self) -> Array:
        assert self.edges is not None
        return self.edges[:, :, None] * self.size + self.edges[:, None, :]


Work = Callable[..., tuple[Any, Array]]
"""From a block and its snapshots' rows, to results for each of them and a term of a sum."""


def over_blocks(work: Work, gaps: Array, rows: tuple, total: Array) -> tuple[Any, Array]:
    """The results of `work` for all snapshots, and `total` with its terms added.

    `gaps` is a mask `(M, E)`, and each of `rows` has snapshots on its first axis.
    """
    return (_in_batches if on_host() else _one_by_one)(work, gaps, rows, total)


def _in_batches(work: Work, gaps: Any, rows: tuple, total: Array) -> tuple[Any, Array]:
    counts = gaps.sum(1)
    gaps_first: Any = np.argsort(~gaps, axis=1, kind="stable")
    most_first = np.argsort(-counts, kind="stable")

    results = []
    start = 0
    while start < len(gaps):
        width = counts[most_first[start]]
        batch = most_first[start : start + 1 + BATCH // max(width, 1) ** 2]
        block = Block(gaps_first[batch, :width], gaps.shape[1])
        result, term = work(block, *(a[batch] for a in rows))
        results.append(result)
        total = total + term
        start += len(batch)

    as_given = np.argsort(most_first)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[as_given], *results), total


def _one_by_one(work: Work, gaps: Array, rows: tuple, total: Array) -> tuple[Any, Array]:
    size = gaps.shape[1]
    widths = [0, size] if size < NARROW_FROM else [size // 8, size // 5, size // 2, size]

    def on_block(width: int, gaps: Array, row: tuple) -> Any:
        edges = None if width == size else _gaps_first(gaps)[None, :width]
        return work(Block(edges, size), *(a[None] for a in row))

    def add(total: Array, snapshot: tuple) -> tuple[Array, Any]:
        gaps, row = snapshot
        fits = [gaps.sum() <= width for width in widths[:-1]]
        # One choice for all lanes of a vmap, which would otherwise run every branch.
        choice = jnp.sum(~jnp.array(fits if size < NARROW_FROM else [*map(in_all_lanes, fits)]))
        result, term = jax.lax.switch(choice, [partial(on_block, w) for w in widths], gaps, row)
        return total + term, jax.tree.map(lambda a: a[0], result)

    total, results = scan(add, total, (gaps, rows))
    return results, total


def _gaps_first(gaps: Array) -> Array:
    """The edges of one snapshot in that order. XLA would sort them slowly."""
    places = jnp.where(gaps, jnp.cumsum(gaps), gaps.sum() + jnp.cumsum(~gaps)) - 1
    return set_at(jnp.zeros_like(places), places, jnp.arange(len(gaps)))
