"""The Gaussian step of `denoise`: what one flow says of its atoms, given Gaussian priors.

The flow is `y = D a + white`, with `a ~ N(mean, diag(variance))`, so that its covariance is
`C = D diag(variance) D' + white I`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax.linalg import triangular_solve

from wscjax.operators.atoms import curl_of, curl_transpose
from wscjax.operators.calculus import down, up
from wscjax.operators.matrices import add_upper_gram
from wscjax.solvers.conjugate_gradient import solve_definite
from wscjax.solvers.numerics import divide, dot, transposed
from wscjax.topology.boundaries import links
from wscjax.topology.record import Complex, mask, metric, size

PASSES = 8
"""Rounds of belief propagation, and so how many links away a variance is felt."""


class Evidence(NamedTuple):
    alpha: Array  # (E,) C^-1 (y - D mean)
    score: Array  # (P,) D' alpha
    cavity_variance: Array  # (P,) of each coefficient, with its own Gaussian site left out
    precision: Array  # (E,) the diagonal of C^-1
    log_likelihood: Array  # () of y, without the constant log(2 pi) / 2 of each value
    converged: Array


class Exact(NamedTuple):
    """Gradients of nodes, curls of triangles, and harmonic parts of edges, by a dense factor.

    `D` is never formed: a curl has three entries, and the harmonic parts share a few dimensions.
    """

    cx: Complex
    gradients: Array  # (N, E)
    basis: Array  # (h, E) orthonormal harmonic flows
    harmonics: Array  # (E, h) each edge's harmonic part, in that basis

    @property
    def norms(self) -> Array:
        """The squared length of each atom."""
        return jnp.r_[Local(self.cx).norms, jnp.sum(self.harmonics**2, 1)]

    def observe(self, y: Array, mean: Array, variance: Array, white: Array) -> Evidence:
        cx, eye = self.cx, jnp.eye(len(y), dtype=y.dtype)
        covariance = self._covariance(variance) + white * eye
        lower = jnp.linalg.cholesky(covariance.T, symmetrize_input=False)  # in LAPACK's layout
        # `whiten @ whiten.T` is the inverse of the covariance, and `holes` is `basis @ whiten`.
        rows = triangular_solve(lower, jnp.r_[eye, self.basis], lower=True, transpose_a=True)
        whiten, holes = jnp.split(rows, [len(y)])

        x0, s, e = self._by_kind(mean)
        explained = x0 @ self.gradients + curl_of(cx, s) + e @ self.harmonics @ self.basis
        alpha = whiten @ ((y - explained) @ whiten)
        score = jnp.r_[
            self.gradients @ alpha, curl_transpose(cx, alpha), self.harmonics @ (self.basis @ alpha)
        ]

        nodes, curls = self.gradients @ whiten, curl_transpose(cx, whiten.T).T
        harmonics = dot(self.harmonics @ (holes @ holes.T), self.harmonics)
        cavity = divide(1, jnp.r_[dot(nodes, nodes), dot(curls, curls), harmonics]) - variance
        log_determinant = 2 * jnp.sum(jnp.where(mask(cx, 1), jnp.log(jnp.diag(lower)), 0))
        return Evidence(
            alpha=alpha,
            score=score,
            cavity_variance=cavity,
            precision=dot(whiten, whiten),
            log_likelihood=-(log_determinant + dot(y - explained, alpha)) / 2,
            converged=jnp.array(True),
        )

    def _covariance(self, variance: Array) -> Array:
        """`D diag(variance) D'`."""
        nodes, triangles, edges = self._by_kind(variance)
        holes = transposed(self.harmonics) @ (edges[:, None] * self.harmonics)
        matrix = transposed(self.basis) @ (holes @ self.basis)
        matrix += up(self.cx, self.gradients.T * nodes[None], 0).T
        g = 1 / metric(self.cx, 1, variance.dtype)
        return add_upper_gram(matrix, self.cx, 1, triangles, g)

    def _by_kind(self, a: Array) -> list[Array]:
        return jnp.split(a, [size(self.cx, 0), size(self.cx, 0) + size(self.cx, 2)])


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
            sides, triangle, is_side = links(cx)
            edge, atom = jnp.r_[edge, sides], jnp.r_[atom, n + triangle]
            square = jnp.r_[square, jnp.where(is_side, g[sides] ** 2, 0)]

        def edge_variance(to_edge: Array) -> Array:
            return white + jax.ops.segment_sum(to_edge, edge, len(y))

        def propagate(to_edge: Array, _: None) -> tuple[Array, Array]:
            to_atom = square / jnp.maximum(edge_variance(to_edge)[edge] - to_edge, white)
            total = jax.ops.segment_sum(to_atom, atom, len(mean))
            own = variance[atom]
            return square * own / (1 + own * jnp.maximum(total[atom] - to_atom, 0)), total

        prior = square * variance[atom]
        to_edge, totals = jax.lax.scan(propagate, prior, length=PASSES)
        residual = y - synthesize(mean)
        alpha, converged = solve_definite(
            lambda r: synthesize(variance * analyze(r)) + white * r,
            residual,
            edge_variance(prior),
            tolerance=1e-6,
        )

        # Bethe's approximation has a term for each edge and each atom, less one for each link.
        of_edge = edge_variance(to_edge)
        without_link = jnp.maximum(of_edge[edge] - to_edge, white)
        log_determinant = (
            jnp.sum(jnp.where(mask(cx, 1), jnp.log(of_edge), 0))
            + jnp.sum(jnp.log1p(variance * totals[-1]))
            - jnp.sum(jnp.log(of_edge[edge] / without_link))
        )
        return Evidence(
            alpha=alpha,
            score=analyze(alpha),
            cavity_variance=divide(1, totals[-1]),
            precision=1 / of_edge,
            log_likelihood=-(log_determinant + dot(residual, alpha)) / 2,
            converged=converged,
        )
