"""The test of a spectral fit. In its eigenbasis, the flows' coordinates must be uncorrelated:

    chi^2 = M sum_(i < j) correlation_ij^2

By chance, that is the number of pairs, give or take the root of twice as many.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.solvers.numerics import divide
from wscjax.weights.spectral.model import Problem

LEEWAY = 0.2
"""The share by which `chi^2` may exceed chance, as the search stops a little short."""


class Correlations(NamedTuple):
    chi_squared: Array
    pairs: Array

    @property
    def are_chance(self) -> Array:
        return self.chi_squared <= (1 + LEEWAY) * self.pairs + 5 * jnp.sqrt(2 * self.pairs)

    @property
    def dispersion(self) -> Array:
        """`chi^2` over its mean: how many of these snapshots are worth one independent draw."""
        return divide(self.chi_squared, self.pairs)

    @property
    def excess(self) -> Array:
        """How far `chi^2` is more than one deviation above its mean."""
        return jnp.maximum(self.chi_squared - self.pairs - jnp.sqrt(2 * self.pairs), 0)


def correlations(problem: Problem, basis: Array) -> Correlations:
    rotated = problem.root @ basis
    rotated *= jax.lax.rsqrt(jnp.sum(rotated**2, 0) + problem.floor)
    squares = jnp.triu(rotated.T @ rotated, 1) ** 2
    rank = problem.used.sum(dtype=squares.dtype)
    return Correlations(problem.m * squares.sum(), rank * (rank - 1) / 2)
