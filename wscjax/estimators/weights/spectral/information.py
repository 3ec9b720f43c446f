"""The Fisher information of the spectral model, which scales the search and gives the error bars.

For a covariance `C = h(L)` it is `M / 2 tr(inv(C) dC inv(C) dC)`. In the eigenbasis, the diagonal
of `dC` is the change of the spectrum, and the rest is the turn of the eigenvectors.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from wscjax.estimators.weights.spectral.model import (
    Parameters,
    Problem,
    differences,
    laplacian,
    log_h,
    weights,
)
from wscjax.estimators.weights.spectral.power import prior
from wscjax.solvers.numerics import divide, eigh, epsilon, root


def whitener(problem: Problem, p: Parameters) -> Array:
    """`R` with `R' R` the posterior covariance of the flattened parameters, near `p`."""
    return inverse_root(information(problem, p))


def inverse_root(matrix: Array) -> Array:
    """`R` with `R' R = inv(matrix)`."""
    ridge = 100 * epsilon(matrix.dtype) * jnp.diag(matrix)  # against the rounding of its sums
    lower = jnp.linalg.cholesky(matrix + jnp.diag(ridge))
    return solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


def information(problem: Problem, p: Parameters) -> Array:
    """That of the data and the priors together."""
    frequencies, vectors = eigh(laplacian(problem, p.log_w))
    # log w_t changes L by the outer product of row t with itself.
    w = weights(problem, p.log_w)
    rows = root(w)[:, None] * (problem.b.T @ vectors)
    g, slope, divided = differences(problem, p.power, frequencies)

    flat, unflatten = ravel_pytree(p.power)
    by_power = jax.jacfwd(lambda flat: log_h(problem, unflatten(flat), frequencies))(flat)
    shifts = rows**2 - jnp.outer(divide(w, w.sum()), frequencies)  # less the change of scale
    of_spectrum = jnp.concatenate([shifts * slope, by_power.T])
    of_turns = _turns(rows, divided * jnp.exp((g[:, None] + g) / 2))
    data = problem.m / 2 * (of_spectrum @ of_spectrum.T + jnp.pad(of_turns, (0, len(flat))))

    deviations = ravel_pytree(prior(g.dtype)[1])[0]
    return data + jnp.diag(jnp.concatenate([prior_information(problem, p), deviations**-2]))


def prior_information(problem: Problem, p: Parameters) -> Array:
    """The curvature of the Gamma prior in each `log w`, kept from vanishing with the weight."""
    return problem.nu / 2 * (jnp.exp(p.log_w) + 0.02)


def _turns(rows: Array, gain: Array) -> Array:
    """The sum over `i != j` of `a a'`, with `a = gain[i, j] rows[:, i] rows[:, j]`."""
    n = rows.shape[1]

    @jax.checkpoint
    def add(total: Array, shift: Array) -> tuple[Array, None]:  # all pairs that far apart
        i, j = jnp.arange(n), (jnp.arange(n) + shift) % n
        a = rows * jnp.roll(rows, -shift, 1) * gain[i, j]
        return total + jnp.where(2 * shift == n, 1, 2) * (a @ a.T), None

    zeros = jnp.zeros((len(rows),) * 2, rows.dtype)
    return jax.lax.scan(add, zeros, jnp.arange(1, n // 2 + 1))[0]
