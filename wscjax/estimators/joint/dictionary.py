"""The dictionary `D = [B1', G1 B2, H]` that builds a flow from its potentials.

With `s = w2 * x2` as the curl's coefficients it does not depend on the triangle weights, so one
factorisation serves every iteration, snapshot and penalty of Algorithm 1. Columns have unit
length, except those of the harmonic basis `H`, whose shorter length stiffens their slow block.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import precise
from wscjax.estimators.atoms import curl_of, curl_transpose, harmonic_span, is_small
from wscjax.operators.calculus import down, up
from wscjax.operators.matrices import check_dense
from wscjax.solvers.conjugate_gradient import conjugate_gradient, solve_definite
from wscjax.solvers.numerics import divide, root
from wscjax.topology.record import Complex, metric, size

HARMONIC_LENGTH = 0.25
ROUGH_FROM = 32
"""From so many edges, steps in float32 save time. Their rounding can move a stop."""


class Dictionary(NamedTuple):
    """The matrix-free form, which serves at any size and for derivatives."""

    cx: Complex
    basis: Array  # (E, h) orthonormal columns, then zeros
    scale: Array  # (N + T + E,) turns the solver's unknowns into x0, s and xh

    @property
    def rows(self) -> Array:
        return self.basis.T

    def synthesize(self, theta: Array) -> Array:
        """`D theta`."""
        n, p = size(self.cx, 0), len(self.scale) - len(self.basis)
        a = theta[..., :p] * self.scale[:p]
        harmonic = HARMONIC_LENGTH * theta[..., p:] @ self.rows
        return up(self.cx, a[..., :n], 0) + curl_of(self.cx, a[..., n:]) + harmonic

    def analyze(self, r: Array) -> Array:
        """`D' r`."""
        a = jnp.concatenate([down(self.cx, r, 1), curl_transpose(self.cx, r)], -1)
        harmonic = HARMONIC_LENGTH * r @ self.basis
        return jnp.concatenate([a * self.scale[: a.shape[-1]], harmonic], -1)

    def rotate(self, y: Array) -> Array:
        """A flow in the coordinates that `synthesize` gives."""
        return y

    def solve(self, b: Array, shift: Array, guess: Array | None) -> Array:
        """`(D D' + shift)^-1 b`: roughly from a guess, else exactly and differentiably."""
        ones = jnp.ones(len(self.basis), shift.dtype)

        @precise
        def matvec(r: Array) -> Array:
            return self.synthesize(self.analyze(r)) + shift * r

        if guess is None:
            return solve_definite(matvec, b, ones)[0]
        return guess + conjugate_gradient(matvec, b - matvec(guess), ones, tolerance=0.1)[0]

    def rough(self) -> Self:
        """The form for steps that may round. This one's solves are rough already."""
        return self


class Factored(NamedTuple):
    """The dense form, in the eigenbasis of `D D'`, where a solve is a division."""

    matrix: Array  # (E, N + T + h)
    transpose: Array  # kept too, as products with a transposed view are slower on a CPU
    basis: Array
    rows: Array  # the same for the basis
    values: Array  # (E,)
    vectors: Array  # (E, E)

    def synthesize(self, theta: Array) -> Array:
        return theta @ self.transpose

    def analyze(self, r: Array) -> Array:
        return r @ self.matrix

    def rotate(self, y: Array) -> Array:
        return y @ self.vectors

    def solve(self, b: Array, shift: Array, guess: Array | None) -> Array:
        return b / (self.values + shift)

    def rough(self) -> Self:
        if len(self.values) < ROUGH_FROM:
            return self
        return jax.tree.map(lambda a: a.astype(jnp.float32), self)


def make_dictionary(cx: Complex, dtype: jnp.dtype) -> tuple[Dictionary, Array]:
    """The dictionary of a complex, and whether its harmonic basis converged."""
    edges = size(cx, 1)
    remedy = "fill more triangles, or use tikhonov or trend_filter"
    check_dense(edges, cx.holes[1], "the harmonic basis of this estimator", remedy)
    basis, converged = harmonic_span(cx, dtype)
    ones = jnp.ones(edges, dtype)
    squares = [down(cx, ones, 1, sign=1), up(cx, metric(cx, 1, dtype) ** -2, 1, sign=1)]
    lengths = root(jnp.concatenate(squares))
    scale = jnp.concatenate([divide(1, lengths), HARMONIC_LENGTH * ones])
    return Dictionary(cx, basis, scale), converged


def factor(dictionary: Dictionary) -> Dictionary | Factored:
    """The fastest form for a solver's loop."""
    if not is_small(dictionary.cx):
        return dictionary
    matrix = dictionary.analyze(jnp.eye(len(dictionary.basis), dtype=dictionary.basis.dtype))
    values, vectors = jnp.linalg.eigh(matrix @ matrix.T)
    matrix = vectors.T @ matrix
    return Factored(
        matrix, matrix.T, dictionary.basis, dictionary.rows, jnp.maximum(values, 0), vectors
    )
