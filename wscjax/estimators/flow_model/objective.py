"""The loss that fits the flow model to a covariance `S`, and the coordinates it is minimised in.

    loss = (tr(Q S_prior) - log det Q) / 2 + (1 - freedom) |theta_weights|^2 / 2
    S_prior = freedom S + (1 - freedom) anchor,    freedom = M / (M + prior)

The prior counts as snapshots of the anchor, the model that keeps the given weights. So an edge
that no flow has crossed yet is not taken to be impassable.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from wscjax.entry import precise
from wscjax.estimators.flow_model.model import precision
from wscjax.operators.calculus import diagonals
from wscjax.solvers.derivatives import with_derivatives
from wscjax.solvers.minimize import as_minimizer, descend
from wscjax.solvers.numerics import divide, root
from wscjax.topology.labelling import rescale_weights
from wscjax.topology.record import ArrayLike, Complex, mask

REACH = 6.0
"""A weight stays within a factor of e^6 of the given one, also on edges that no flow crosses."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Family:
    """The models that a prior allows. `theta` picks one: three coefficients, then the weights."""

    cx: Complex  # with the given weights
    k: int = field(metadata={"static": True})  # the order of the signals
    learn: tuple[int, ...] = field(metadata={"static": True})  # orders whose weights may change
    snapshots: int = field(metadata={"static": True})
    complete: bool = field(metadata={"static": True})  # they are known to have no gap
    freedom: Array  # () from 0 for fixed weights to 1 for free ones
    anchor: Array  # (E, E) the covariance of the model that keeps the given weights

    @property
    def real(self) -> Array:
        """False at padding."""
        return mask(self.cx, self.k)


class Stopping(NamedTuple):
    """When L-BFGS stops."""

    tolerance: ArrayLike
    max_iterations: int


def loss(family: Family, scatter: Array, theta: Array) -> Array:
    """The negative log-posterior for each snapshot. `scatter` is `S_prior`."""
    q = precision_at(family, theta)
    weights_prior = (1 - family.freedom) * jnp.sum(theta[3:] ** 2) / 2
    # The coefficients' own faint prior matters only when a part of the flows is zero.
    values = family.snapshots * family.real.sum(dtype=theta.dtype)
    coefficients_prior = jnp.sum(theta[:3] ** 2) / (2 * values)
    return (jnp.sum(q * scatter) - _log_determinant(q)) / 2 + (weights_prior + coefficients_prior)


def best_theta(family: Family, scatter: Array, start: Array, stop: Stopping) -> tuple[Array, Array]:
    """The minimiser of the loss for the covariance `scatter`, and whether it converged."""
    share = jnp.where(family.freedom > 0, family.freedom, 1)
    scatter = share * scatter + (1 - share) * family.anchor
    fixed, start, stop = jax.lax.stop_gradient(((family, scatter), start, stop))
    theta, slope, _ = descend(partial(loss, *fixed), start, *stop)
    return with_derivatives(theta, _as_minimizer, family, scatter), slope <= stop.tolerance


def _as_minimizer(theta: Array, family: Family, scatter: Array) -> Array:
    return as_minimizer(partial(loss, family, scatter), theta)


def parameters(family: Family, theta: Array) -> tuple[Complex, Array]:
    """The weighted complex, and `a`, `b` and `c`.

    `theta` holds their logarithms, scaled so that the loss is well conditioned, and squashed so
    that they stay within reach. At zero, each of the three terms is a third of a unit precision.
    """
    cx, k = family.cx, family.k
    edges = family.real.sum(dtype=theta.dtype)
    typical = [d.sum() / edges for d in diagonals(cx, k, theta.dtype)]
    start = divide(1, jnp.stack([*typical, jnp.ones_like(edges)]))
    start *= edges / (3 * jnp.sum(jnp.where(family.real, cx.weights[k], 0)))
    coefficients = start * jnp.exp(3 * REACH * jnp.tanh(theta[:3] / jnp.sqrt(edges) / REACH))
    factors = jnp.exp(REACH * jnp.tanh(root(family.freedom) * theta[3:] / REACH))
    return rescale_weights(cx, family.learn, factors), coefficients.astype(theta.dtype)


@jax.jit
def precision_at(family: Family, theta: Array) -> Array:
    """`Q`. It is jitted so that its many callers share one trace."""
    return precision(*parameters(family, theta), family.k)


@jax.custom_jvp
def _log_determinant(matrix: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(matrix, symmetrize_input=False))))


@_log_determinant.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Several times cheaper than differentiating through the Cholesky factor."""
    lower = jnp.linalg.cholesky(primals[0], symmetrize_input=False)
    inverse = cho_solve((lower, True), jnp.eye(len(lower), dtype=lower.dtype))
    return 2 * jnp.sum(jnp.log(jnp.diag(lower))), jnp.sum(inverse * tangents[0])
