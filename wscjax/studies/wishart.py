"""What the metric study's estimators read of many snapshots, drawn without the snapshots.

The circulations of smooth flows are `Z F`, for a normal `Z` with a row for each snapshot. The
estimators depend only on `Z' Z`, and Bartlett's decomposition gives `Z' Z = R' R` for a triangular
`R` that is normal above its diagonal and chi-distributed on it.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.entry import precise
from wscjax.filters.bandlimited import band_size
from wscjax.operators.calculus import up
from wscjax.operators.matrices import dense_laplacians
from wscjax.solvers.numerics import divide, root
from wscjax.studies import portable
from wscjax.topology.record import Complex, pivots

STRIP = 25
"""Rows of `R` in one product."""


class Bartlett(NamedTuple):
    """`R` for several numbers of snapshots. They share the normal entries."""

    folded: Array  # (r // 2 + 1, r) one rectangle of normal numbers, enough to fill the triangle
    chi_square: Array  # (numbers, r) the squared diagonal

    @property
    def normal(self) -> Array:
        """`R` above its diagonal. Only as many rows count as there are snapshots."""
        half, width = self.folded, self.folded.shape[1]
        rest = half[:0:-1, ::-1][len(half) * 2 - 1 - width :]
        return jnp.triu(jnp.concatenate([half, rest]), 1).astype(self.chi_square.dtype)


def draw(key: Array, snapshots: Sequence[int], factor: Array) -> Bartlett:
    """Variates are drawn in float32, which is ample and three times as fast."""
    dtype, width = factor.dtype, len(factor)
    first, second = jax.random.split(key)
    folded = jax.random.normal(first, (width // 2 + 1, width), jnp.float32)
    dof = jnp.array(snapshots, dtype)[:, None] - jnp.arange(width, dtype=dtype)[None]
    chi = chi_square(second, jnp.maximum(dof, 1).astype(jnp.float32)).astype(dtype)
    return Bartlett(folded, jnp.where(dof > 0, chi, 0))


@precise
def energies(
    r: Bartlett, snapshots: Sequence[int], cx: Complex, factor: Array, band: float
) -> Array:
    """`a = diag(F' R' R F)` for each number of snapshots."""
    n = int(band_size(band, len(factor))[0])
    f = _in_band(cx, factor, band)[:n]
    c = r.chi_square[:, :n]
    is_drawn = np.arange(n) < np.array(snapshots)[:, None]

    total = c @ f**2
    for start in range(0, n, STRIP):
        strip = slice(start, min(start + STRIP, n))
        mixed = r.normal[strip, start:n] @ f[start:]  # the rows are zero before their diagonal
        total += is_drawn[:, strip].astype(f.dtype) @ mixed**2
        total += 2 * jnp.sqrt(c[:, strip]) @ (mixed * f[strip])
    return total


@precise
def circulations(
    r: Bartlett, snapshots: Sequence[int], cx: Complex, factor: Array, band: float
) -> Array:
    """`R F` for each number of snapshots: rows with the Gram matrix of their circulations."""
    rows = jnp.arange(len(factor))[:, None] < jnp.array(snapshots)[:, None, None]
    whole = rows * r.normal[None] + jax.vmap(jnp.diag)(jnp.sqrt(r.chi_square))
    return whole @ _in_band(cx, factor, band)


def _in_band(cx: Complex, factor: Array, band: float) -> Array:
    kept = jnp.arange(len(factor)) < band_size(band, pivots(cx, 2).rank)[0]
    return jnp.where(kept[:, None], factor, 0)


def chi_square(key: Array, dof: Array) -> Array:
    """Marsaglia and Tsang's sampler on whole arrays; JAX's goes entry by entry on a CPU."""
    key, boost = jax.random.split(key)
    d = dof / 2 + (dof < 2) - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, first, second = jax.random.split(state[0], 3)
        x = jax.random.normal(first, d.shape, d.dtype)
        v = (1 + x * jax.lax.rsqrt(9 * d)) ** 3
        bound = x**2 / 2 + d * (1 - v + jnp.log(jnp.where(v > 0, v, 1)))
        accept = (v > 0) & (jnp.log(jax.random.uniform(second, d.shape, d.dtype)) < bound)
        return key, jnp.where((state[1] == 0) & accept, d * v, state[1])

    gamma = jax.lax.while_loop(lambda state: (state[1] == 0).any(), attempt, (key, 0 * d))[1]
    return 2 * gamma * jnp.where(dof < 2, jax.random.uniform(boost, d.shape, d.dtype) ** 2, 1)


def with_factors(complexes: Complex) -> tuple[Complex, Array]:
    """A stack, and for each member `F` such that its circulations are `z F` for normal `z`."""
    values, vectors = portable.eigenpairs(_curl_laplacians(complexes))
    return complexes, _factors(complexes, values, vectors, int(complexes.pivots[1].rank.max()))


@jax.jit
@jax.vmap
def _curl_laplacians(cx: Complex) -> Array:
    return dense_laplacians(cx, 1, cx.weights[2].dtype)[1]


@partial(jax.jit, static_argnames="width")
def _factors(complexes: Complex, values: Array, vectors: Array, width: int) -> Array:
    def factor(cx: Complex, values: Array, vectors: Array) -> Array:
        # The lowest frequencies come first, and zeros last.
        place = jnp.arange(width) - pivots(cx, 2).rank
        scale = jnp.where(place < 0, divide(1, root(values[place])), 0)
        return up(cx, vectors[:, place].T, 1) * scale[:, None]

    return jax.vmap(factor)(complexes, values, vectors)
