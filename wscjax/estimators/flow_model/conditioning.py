"""What the flow model says of flows that are partly observed."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from wscjax.entry import entry, precise
from wscjax.estimators.flow_model.model import (
    FlowModel,
    complex_of,
    is_faithful,
    precision,
    warn_if_distorted,
)
from wscjax.solvers.numerics import divide, root
from wscjax.topology.checks import check_number, partial_flows, scalar
from wscjax.topology.record import ArrayLike, mask


class Interpolated(NamedTuple):
    """The posterior of a flow on every edge."""

    flow: Array  # (..., E)
    std: Array  # (..., E) zero where the flow was observed without noise
    converged: Array  # () the model's fit converged, and the dtype resolves the result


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


@jax.jit
@precise
def _posterior(
    model: FlowModel, y: Array, observed: Array, noise: ArrayLike
) -> tuple[Interpolated, Array]:
    cx, mean, noise = model.complex, model.mean.astype(y.dtype), scalar("noise", noise, y.dtype)
    matrix = precision(cx, model.coefficients.astype(y.dtype))

    def solve(group: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        x, covariance, density = condition(matrix, *group, noise)
        return x, jnp.broadcast_to(root(jnp.diag(covariance)), x.shape), density

    masks = observed if observed.ndim == 1 else jnp.broadcast_to(observed, y.shape)
    masks = masks.reshape(-1, len(mean))
    x, std, density = jax.lax.map(solve, ((y - mean).reshape(len(masks), -1, len(mean)), masks))
    flow = jnp.where(observed & (noise == 0), y, mean + x.reshape(y.shape))
    flow, std = (jnp.where(mask(cx, 1), a, 0) for a in (flow, std.reshape(y.shape)))
    converged = model.converged & jnp.isfinite(flow.sum() + std.sum()) & is_faithful(matrix, std**2)
    return Interpolated(flow, std, converged), density.reshape(y.shape[:-1])


@entry("model", "y", "observed", "noise")
def interpolate(
    model: FlowModel, y: ArrayLike, observed: ArrayLike | None = None, *, noise: ArrayLike = 0.0
) -> Interpolated:
    """Fill in the unobserved edges of flows, with error bars. With `noise`, denoise the rest too.

    Args:
        model: From `fit_flow_model`.
        y: Flows of shape `(..., E)`. Unobserved entries are ignored.
        observed: A boolean mask that broadcasts to `y`. By default, where `y` is not NaN.
        noise: The standard deviation of white noise on the observed values.

    >>> path = wsc.from_simplices([(0, 1), (1, 2), (2, 3)])
    >>> model = wsc.fit_flow_model(path, [[1, 1, 1], [2, 2, 2], [6, 6, 6]])
    >>> print(wsc.interpolate(model, [3, np.nan, 3]).flow)
    [3. 3. 3.]
    """
    check_number("noise", noise)
    return _posterior(model, *partial_flows(complex_of(model), y, observed), noise)[0]


@entry("model", "y", "observed", "noise")
def log_likelihood(
    model: FlowModel, y: ArrayLike, observed: ArrayLike | None = None, *, noise: ArrayLike = 0.0
) -> Array:
    """The log-density of each flow's observed entries. The arguments are those of `interpolate`."""
    check_number("noise", noise)
    density = _posterior(model, *partial_flows(complex_of(model), y, observed), noise)[1]
    return warn_if_distorted(model, density)
