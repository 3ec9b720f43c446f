"""The dictionary `D = [B1', G1 B2, H]` that builds a flow from its potentials.

With `s = w2 * x2` as the curl's coefficients it does not depend on the triangle weights, so one
factorisation serves every iteration, snapshot and penalty of Algorithm 1. Columns have unit
length, except those of the harmonic basis `H`, whose shorter length stiffens their slow block.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from wscjax.core.entry import precise
from wscjax.operators.atoms import curl_of, curl_transpose, harmonic_span, is_small
from wscjax.operators.calculus import down, up
from wscjax.operators.matrices import check_dense
from wscjax.solvers.conjugate_gradient import conjugate_gradient, solve_definite
from wscjax.solvers.numerics import divide, root
from wscjax.topology.record import Complex, metric, size

HARMONIC_LENGTH = 0.25
SHORTCUTS_FROM = 32
"""From so many edges, steps in float32 or without the harmonic atoms save time."""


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


Form = Dictionary | Factored


class Forms(NamedTuple):
    exact: Form
    rough: Form  # for the steps that may round


@partial(jax.jit, static_argnames="dtype", inline=True)  # traced once for all programs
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


def factor(dictionary: Dictionary, mixed_precision: bool) -> Forms:
    """The fastest forms for a solver's loop."""
    if not is_small(dictionary.cx):
        return Forms(dictionary, dictionary)
    edges, dtype = len(dictionary.basis), dictionary.basis.dtype
    matrix = dictionary.analyze(jnp.eye(edges, dtype=dtype))
    may_round = mixed_precision and edges >= SHORTCUTS_FROM
    return diagonalize(matrix, dictionary.basis, jnp.float32 if may_round else dtype)


def diagonalize(matrix: Array, basis: Array, rough: DTypeLike) -> Forms:
    """The dense forms of these atoms. An empty `basis` says that none of them is harmonic."""
    values, vectors = jnp.linalg.eigh(matrix @ matrix.T)
    matrix = vectors.T @ matrix
    form = Factored(matrix, matrix.T, basis, basis.T, jnp.maximum(values, 0), vectors)
    return Forms(form, jax.tree.map(lambda a: a.astype(rough), form))


@precise
def ridge(
    form: Form, y: Array | float, centre: Array, shift: Array, guess: Array | None
) -> tuple[Array, Array]:
    """The `v` that minimises `|D theta - y|^2 + shift |v - centre|^2`, and its linear solve."""
    theta = compress(form, centre)
    dual = form.solve(y - form.synthesize(theta), shift, guess)
    return expand(form, theta + form.analyze(dual)), dual


def compress(form: Form, v: Array) -> Array:
    """`theta`, from coefficients whose harmonic ones are spelled out on the edges."""
    edges = len(form.basis)
    if not edges:
        return v
    return jnp.concatenate([v[:-edges], v[-edges:] @ form.basis])


def expand(form: Form, theta: Array) -> Array:
    """The reverse of `compress`."""
    holes = form.basis.shape[1]
    if not holes:
        return theta
    return jnp.concatenate([theta[:-holes], theta[-holes:] @ form.rows])
