"""The Fisher information of the spectral model, which scales the search and gives the error bars.

For a covariance `C = h(L)` it is `M / 2 tr(inv(C) dC inv(C) dC)`. In the eigenbasis, the diagonal
of `dC` is the change of the spectrum, and the rest is the turn of the eigenvectors.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from wscjax.solvers.numerics import divide, epsilon, root, transposed
from wscjax.weights.spectral.model import Parameters, Problem, differences, log_h, modes, weights
from wscjax.weights.spectral.power import prior

PAIRS = 256
"""Of frequencies, in one matrix product."""

Halves = tuple[Array, Array]
"""The upper half of a symmetric matrix's rows, and its lower right corner."""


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
    frequencies, vectors, _ = modes(problem, p.log_w)
    # log w_t changes L by the outer product of row t with itself.
    w = weights(problem, p.log_w)
    rows = root(w)[:, None] * (transposed(problem.b) @ vectors)
    g, slope, divided = differences(problem, p.power, frequencies)

    flat, unflatten = ravel_pytree(p.power)
    by_power = jax.jacfwd(lambda flat: log_h(problem, unflatten(flat), frequencies))(flat)
    shifts = rows**2 - jnp.outer(divide(w, w.sum()), frequencies)  # less the change of scale
    of_spectrum = jnp.concatenate([shifts * slope, by_power.T])
    of_turns = _turns(rows, divided * jnp.exp((g[:, None] + g) / 2), problem.used.sum())
    data = problem.m / 2 * (of_spectrum @ of_spectrum.T + jnp.pad(of_turns, (0, len(flat))))

    deviations = ravel_pytree(prior(g.dtype)[1])[0]
    return data + jnp.diag(jnp.concatenate([prior_information(problem, p), deviations**-2]))


def prior_information(problem: Problem, p: Parameters) -> Array:
    """The curvature of the Gamma prior in each `log w`, kept from vanishing with the weight."""
    return problem.nu / 2 * (jnp.exp(p.log_w) + 0.02)


def _turns(rows: Array, gain: Array, rank: Array) -> Array:
    """The sum over `i != j` of `a a'`, with `a = gain[i, j] rows[:, i] rows[:, j]`.

    Only the last `rank` columns count, so the pairs run from the end, and stop there.
    """
    triangles, width = rows.shape
    from_end = np.stack(np.tril_indices(width, -1), 1)
    from_end = np.pad(from_end, ((0, -len(from_end) % PAIRS), (0, 0)))
    blocks = width - 1 - from_end.reshape(-1, PAIRS, 2)
    is_needed = PAIRS * np.arange(len(blocks)) < rank * (rank - 1) // 2
    columns = rows.T
    half = triangles // 2

    def add(total: Halves, pairs: Array) -> Halves:
        i, j = pairs.T
        a = columns[i] * columns[j] * jnp.where(i == j, 0, gain[i, j])[:, None]
        upper, lower = transposed(a[:, :half]), transposed(a[:, half:])
        return total[0] + upper @ a, total[1] + lower @ a[:, half:]

    @jax.checkpoint
    def add_if_needed(total: Halves, block: tuple[Array, Array]) -> tuple[Halves, None]:
        is_needed, pairs = block
        return jax.lax.cond(is_needed, add, lambda total, _: total, total, pairs), None

    zeros = jnp.zeros((triangles, triangles), rows.dtype)
    start = zeros[:half], zeros[half:, half:]
    top, corner = jax.lax.scan(add_if_needed, start, (is_needed, blocks))[0]
    return 2 * jnp.block([[top], [top[:, half:].T, corner]])
