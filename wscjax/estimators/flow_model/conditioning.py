"""Conditioning the flow model on what was observed, by dense Cholesky factors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from wscjax.estimators.flow_model.model import FlowModel, dense_precision, invert, is_faithful
from wscjax.solvers.numerics import divide


class Posterior(NamedTuple):
    """Of flows less their mean."""

    mean: Array  # (..., E)
    variance: Array  # (..., E)
    converged: Array  # () the solves converged, and the dtype resolves the result


def condition(
    matrix: Array, y: Array, observed: Array, noise: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Means, covariance and log-densities for centred rows `y` that share one mask.

    The posterior has the precision `Q + diag(observed) / noise^2`, where `Q` is `matrix`.
    """
    # Write the flow as start + scale * z, which stays regular as the noise goes to zero. The start
    # is the reading, or the mean where the model is surer than the sensor, so that nothing cancels.
    y, scale = jnp.where(observed[None], y, 0), jnp.where(observed, noise, 1).astype(y.dtype)
    start = jnp.where((jnp.diag(matrix) * scale**2 < 1)[None], y, 0)
    reading = divide(y - start, scale[None])
    lower = jnp.linalg.cholesky(matrix * jnp.outer(scale, scale) + jnp.diag(observed))
    z = cho_solve((lower, True), (reading - start @ matrix * scale[None]).T).T
    x, half = start + scale[None] * z, solve_triangular(lower, jnp.diag(scale), lower=True)
    misfit = jnp.sum(x @ matrix * x + observed[None] * (z - reading) ** 2, 1)
    volume = jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(matrix)) / jnp.diag(lower)))
    constant = observed.sum(dtype=y.dtype) * math.log(2 * math.pi)
    return x, half.T @ half, volume - (misfit + constant) / 2


def posterior(model: FlowModel, y: Array, observed: Array, noise: Array) -> tuple[Posterior, Array]:
    """The posterior of centred flows `y`, and the log-density of each."""
    matrix = flow_precision(model)

    def solve(group: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x, covariance, density = condition(matrix, *group, noise)
        return x, jnp.broadcast_to(jnp.diag(covariance), x.shape), density

    masks = observed if observed.ndim == 1 else jnp.broadcast_to(observed, y.shape)
    masks = masks.reshape(-1, len(matrix))
    x, variance, density = jax.lax.map(solve, (y.reshape(len(masks), -1, len(matrix)), masks))
    faithful = is_faithful(jnp.diag(matrix), variance)
    found = Posterior(x.reshape(y.shape), variance.reshape(y.shape), faithful)
    return found, density.reshape(y.shape[:-1])


def surprise(model: FlowModel, x: Array, observed: Array) -> Array:
    """How much further than expected each snapshot's readings lie from the mean; at least 1.

    `x` is the posterior mean. Real flows drift, and a snapshot unlike those that the model was
    fitted to needs wider error bars.
    """
    energy = jnp.sum(x @ flow_precision(model) * x, -1, keepdims=True)
    readings = jnp.broadcast_to(observed, x.shape).sum(-1, keepdims=True, dtype=x.dtype)
    return jnp.sqrt(jnp.maximum(divide(energy, readings), 1))


def flow_precision(model: FlowModel) -> Array:
    """The precision of one snapshot of a model without time, with the sensors' part."""
    matrix = dense_precision(model)
    return matrix if model.sensor is None else invert(invert(matrix) + jnp.diag(model.sensor))
