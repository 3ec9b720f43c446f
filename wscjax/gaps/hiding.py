"""Hiding values at random, and the size of error bars that hidden values call for.

Both work under `jit`, where the fits need them. `choosing` builds its folds and factors on them.
"""

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.compiling import jit_quickly
from wscjax.topology.record import ArrayLike

INTERVAL = 1.96
"""Standard deviations to each side of a 95% interval."""
ONE_IN = 20
"""Of so many values, one lies outside it."""


def turns(key: Array, link: Array, count: Array | int) -> Array:
    """For each edge, in which of `count` turns it is hidden. Those of one `link` share theirs."""
    with jax.threefry_partitionable(True):  # so padding leaves the others' turns alone
        chance = jax.random.uniform(key, link.shape, jnp.float32)
    return jnp.floor(chance[link] * count).astype(jnp.int32)


@jit_quickly("shape")
def turns_of_snapshots(key: Array, shape: tuple[int, ...], count: int) -> Array:
    """`turns` of single edges, anew for each snapshot, in an array of this shape `(M, E)`."""
    snapshots, edges = shape

    def of_snapshot(number: Array) -> Array:
        return turns(jax.random.fold_in(key, number), jnp.arange(edges), count)

    return jax.vmap(of_snapshot)(jnp.arange(snapshots))


@stage()
def covering_factor(misses: ArrayLike, hidden: ArrayLike) -> Array:
    """The factor on error bars with which 95% intervals cover 95% of the `hidden` values.

    `misses` are their absolute errors, in standard deviations.
    """
    largest_first = xp.sort(xp.where(hidden, misses, 0).ravel())[::-1]
    factor = largest_first[hidden.sum() // ONE_IN] / INTERVAL
    return xp.where(hidden.any(), factor, 1)
