"""What a band says of the weights. `L = b W2 b'` maps its span `U` into itself, which is linear:

    |(I - U U') L U|^2 = w' H w = 0,        H = A * (b' b - A),   A = b' U U' b

The null space of `H` holds the directions that the band leaves free: a scale for each group of
triangles joined by edges, and every weight of a group that lies wholly inside or outside it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.solvers.numerics import eigh, epsilon
from wscjax.weights.spectral.model import Problem

MARGIN = 1e4
"""An eigenvalue of `H` is zero within this factor of the least, which is rounding or noise. A fixed
direction taken for a free one is only fitted less exactly, but the reverse ruins the weights."""
NEARLY_NULL = 1e-5
"""No larger eigenvalue counts as zero. That is about a hundred units of rounding in float32."""


class Invariance(NamedTuple):
    free: Array  # (T, T) orthonormal columns that span the null space, then zero columns
    inverse_root: Array  # (T, T) with pinv(H) = inverse_root inverse_root'


def invariance(problem: Problem, span: Array) -> Invariance:
    """`span` has orthonormal columns, and zero ones."""
    within = problem.b.T @ span
    a, whole = within @ within.T, problem.b.T @ problem.b
    unit = jnp.diag(whole).max()
    values, vectors = eigh(a * (whole - a) / unit**2 + jnp.diag(~problem.real))

    noise = abs(values[0]) + epsilon(values.dtype)
    is_free = values < jnp.minimum(MARGIN * noise, NEARLY_NULL)
    scales = jnp.where(is_free, 0, jax.lax.rsqrt(jnp.where(is_free, 1, values))) / unit
    return Invariance(vectors * is_free, vectors * scales * problem.real[:, None])


def settle(problem: Problem, span: Array, found: Invariance, w: Array) -> tuple[Array, Array]:
    """`w` with the digits that forming `H` lost, and a root of its error's covariance.

    The error is that of rounding, or of faint noise, in the directions that are not free.
    """
    within = span.T @ problem.b
    beyond = problem.b - span @ within
    residual = beyond * w @ within.T  # (I - U U') L U
    gradient = jnp.sum(beyond * (residual @ within), 0)  # H w
    settled = w - found.inverse_root @ (gradient @ found.inverse_root)

    rounding = 10 * epsilon(w.dtype)
    left = jnp.sum((beyond * settled @ within.T) ** 2) + rounding**2 * (w @ w)
    deviation = jnp.sqrt(left / span.any(0).sum(dtype=w.dtype))
    return settled, deviation * found.inverse_root.T
