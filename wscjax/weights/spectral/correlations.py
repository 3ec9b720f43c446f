"""The test of a spectral fit. In its eigenbasis, the flows' coordinates must be uncorrelated:

    chi^2 = M sum_(i < j) correlation_ij^2

By chance, that is the number of pairs, give or take the root of twice as many.
"""

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.solvers.numerics import divide, eigh
from wscjax.weights.spectral.model import Parameters, Problem, laplacian

LEEWAY = 0.2
"""The share by which `chi^2` may exceed chance, as the search stops a little short."""


def are_chance(problem: Problem, p: Parameters) -> Array:
    found, pairs = _chi_squared(*jax.lax.stop_gradient((problem, p)))
    return found <= (1 + LEEWAY) * pairs + 5 * jnp.sqrt(2 * pairs)


def dispersion(problem: Problem, p: Parameters) -> Array:
    """`chi^2` over its mean: how many of these snapshots are worth one independent draw."""
    return divide(*_chi_squared(problem, p))


def excess(problem: Problem, p: Parameters) -> Array:
    """How far `chi^2` is more than one deviation above its mean."""
    found, pairs = _chi_squared(problem, p)
    return jnp.maximum(found - pairs - jnp.sqrt(2 * pairs), 0)


def _chi_squared(problem: Problem, p: Parameters) -> tuple[Array, Array]:
    """Its value, and the number of pairs."""
    rotated = problem.root @ eigh(laplacian(problem, p.log_w))[1]
    rotated *= jax.lax.rsqrt(jnp.sum(rotated**2, 0) + problem.floor)
    squares = jnp.triu(rotated.T @ rotated, 1) ** 2
    rank = problem.used.sum(dtype=squares.dtype)
    return problem.m * squares.sum(), rank * (rank - 1) / 2
