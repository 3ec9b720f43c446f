"""The Gaussian step of `denoise`: what one flow says of its atoms, given Gaussian priors.

The flow is `y = D a + white`, with `a ~ N(mean, diag(variance))`, so that its covariance is
`C = D diag(variance) D' + white I`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from wscjax.estimators.atoms import curl_of, curl_transpose
from wscjax.operators.calculus import down, up
from wscjax.solvers.conjugate_gradient import solve_definite
from wscjax.solvers.numerics import divide
from wscjax.topology.record import Complex, mask, metric, size

PASSES = 8
"""Rounds of belief propagation, and so how many links away a variance is felt."""


class Evidence(NamedTuple):
    alpha: Array  # (E,) C^-1 (y - D mean)
    score: Array  # (P,) D' alpha
    cavity_variance: Array  # (P,) of each coefficient, with its own Gaussian site left out
    precision: Array  # (E,) the diagonal of C^-1
    converged: Array


class Exact(NamedTuple):
    """Dense atoms: gradients of nodes, curls of triangles, and harmonic parts of edges."""

    atoms: Array  # (E, N + T + E)

    @property
    def norms(self) -> Array:
        """The squared length of each atom."""
        return jnp.sum(self.atoms**2, 0)

    def observe(self, y: Array, mean: Array, variance: Array, white: Array) -> Evidence:
        eye = jnp.eye(len(y), dtype=y.dtype)
        lower = jnp.linalg.cholesky(
            self.atoms * variance[None] @ self.atoms.T + white * eye, symmetrize_input=False
        )
        whiten = solve_triangular(lower, eye, lower=True)
        alpha = whiten @ (y - self.atoms @ mean) @ whiten
        cavity = divide(1, jnp.sum((whiten @ self.atoms) ** 2, 0)) - variance
        return Evidence(alpha, alpha @ self.atoms, cavity, jnp.sum(whiten**2, 0), jnp.array(True))


class Local(NamedTuple):
    """Node and triangle atoms only. Means are exact; variances come from belief propagation."""

    cx: Complex

    @property
    def norms(self) -> Array:
        g = 1 / metric(self.cx, 1)
        return jnp.r_[down(self.cx, jnp.ones_like(g), 1, sign=1), up(self.cx, g**2, 1, sign=1)]

    def observe(self, y: Array, mean: Array, variance: Array, white: Array) -> Evidence:
        cx, n, g = self.cx, size(self.cx, 0), 1 / metric(self.cx, 1, y.dtype)

        def synthesize(a: Array) -> Array:
            return up(cx, a[:n], 0) + curl_of(cx, a[n:])

        def analyze(r: Array) -> Array:
            return jnp.r_[down(cx, r, 1), curl_transpose(cx, r)]

        # One link for each entry of D: its edge, its atom, and its square.
        edge, atom = jnp.arange(len(y)).repeat(2), cx.faces[1].ravel()
        square = mask(cx, 1)[edge].astype(y.dtype)
        if size(cx, 2):
            sides, triangle = cx.faces[2].ravel(), jnp.arange(size(cx, 2)).repeat(3)
            edge, atom = jnp.r_[edge, sides], jnp.r_[atom, n + triangle]
            square = jnp.r_[square, jnp.where(mask(cx, 2)[triangle], g[sides] ** 2, 0)]

        def edge_variance(to_edge: Array) -> Array:
            return white + jax.ops.segment_sum(to_edge, edge, len(y))

        def propagate(to_edge: Array, _: None) -> tuple[Array, Array]:
            to_atom = square / jnp.maximum(edge_variance(to_edge)[edge] - to_edge, white)
            total = jax.ops.segment_sum(to_atom, atom, len(mean))
            own = variance[atom]
            return square * own / (1 + own * jnp.maximum(total[atom] - to_atom, 0)), total

        prior = square * variance[atom]
        to_edge, totals = jax.lax.scan(propagate, prior, length=PASSES)
        alpha, converged = solve_definite(
            lambda r: synthesize(variance * analyze(r)) + white * r,
            y - synthesize(mean),
            edge_variance(prior),
            tolerance=1e-6,
        )
        return Evidence(
            alpha, analyze(alpha), divide(1, totals[-1]), 1 / edge_variance(to_edge), converged
        )
