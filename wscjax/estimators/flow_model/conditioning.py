"""A Gaussian model of flows, and what follows from it by conditioning."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from wscjax.entry import entry, precise
from wscjax.operators.matrices import dense_laplacians
from wscjax.solvers.callbacks import warn_if
from wscjax.solvers.numerics import divide, epsilon, root
from wscjax.topology.checks import check_number, partial_flows, scalar
from wscjax.topology.record import ArrayLike, Complex, mask, metric, size

MAX_EDGES = 2000
RIDGE = 20
"""Units of rounding added to the diagonal, which keep the Cholesky factor finite if `c` is tiny."""
DISTORTED = (
    "the model's variances span too many decades for this dtype, so the largest were cut; "
    'call jax.config.update("jax_enable_x64", True) first, and use float64'
)


class FlowModel(NamedTuple):
    """Flows are Gaussian about `mean`, with precision `W1 (a L_down + b L_up + c I)`."""

    complex: Complex  # holds the node, edge and triangle weights
    mean: Array  # (E,)
    coefficients: Array  # (3,) a, b and c
    prior: Array  # () the pull to the given weights that was used; infinite if they were kept
    converged: Array  # ()


class Interpolated(NamedTuple):
    """The posterior of a flow on every edge."""

    flow: Array  # (..., E)
    std: Array  # (..., E) zero where the flow was observed without noise
    converged: Array  # () the model's fit converged, and the dtype resolves the result


def check_size(cx: Complex) -> None:
    """Refuse a complex whose dense precision matrix would be too slow to work with."""
    if size(cx, 1) > MAX_EDGES:
        raise ValueError(
            f"the flow model is dense and takes up to {MAX_EDGES:,} edges, not {size(cx, 1):,}; "
            "model a part of the complex, or use reconstruct, tikhonov or denoise"
        )


def precision(cx: Complex, coefficients: Array) -> Array:
    """The precision matrix, with the identity at padding."""
    dtype, (a, b, c) = coefficients.dtype, coefficients
    below, above = dense_laplacians(cx, 1, dtype)
    half = jnp.sqrt(metric(cx, 1, dtype))
    matrix = a * below + b * above
    ridge = jnp.where(mask(cx, 1), c + RIDGE * epsilon(dtype) * jnp.diag(matrix), 1)
    return (matrix + jnp.diag(ridge)) * jnp.outer(half, half)


def condition(
    matrix: Array, y: Array, observed: Array, noise: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Means, covariance and log-densities for centred rows `y` that share one mask."""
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


def _is_faithful(matrix: Array, variances: Array) -> Array:
    """Whether the ridge, and rounding with it, took less than about 1% from these variances."""
    return jnp.all(RIDGE * epsilon(matrix.dtype) * jnp.diag(matrix) * variances < 0.01)


def _warn_if_distorted(model: FlowModel, x: Array) -> Array:
    """`x`, which depends on the variances of the model with nothing observed."""
    return warn_if(~_is_faithful_unobserved(model, x.dtype), x, DISTORTED)


@partial(jax.jit, static_argnames="dtype")
def _is_faithful_unobserved(model: FlowModel, dtype: jnp.dtype) -> Array:
    model = jax.lax.stop_gradient(model)
    matrix = precision(model.complex, model.coefficients.astype(dtype))
    half = solve_triangular(
        jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=dtype), lower=True
    )
    return _is_faithful(matrix, jnp.sum(half**2, 0))


def _checked(model: FlowModel) -> Complex:
    if not isinstance(model, FlowModel):
        raise TypeError(f"expected a FlowModel, got {type(model).__name__}; call fit_flow_model")
    check_size(model.complex)
    return model.complex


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
    converged = (
        model.converged & jnp.isfinite(flow.sum() + std.sum()) & _is_faithful(matrix, std**2)
    )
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
    return _posterior(model, *partial_flows(_checked(model), y, observed), noise)[0]


@entry("model", "y", "observed", "noise")
def log_likelihood(
    model: FlowModel, y: ArrayLike, observed: ArrayLike | None = None, *, noise: ArrayLike = 0.0
) -> Array:
    """The log-density of each flow's observed entries. The arguments are those of `interpolate`."""
    check_number("noise", noise)
    density = _posterior(model, *partial_flows(_checked(model), y, observed), noise)[1]
    return _warn_if_distorted(model, density)


@entry("model")
@partial(jax.jit, static_argnames="count")
def sample_flows(key: Array, model: FlowModel, count: int) -> Array:
    """`count` flows drawn from the model, of shape `(count, E)`."""
    cx = _checked(model)
    lower = jnp.linalg.cholesky(precision(cx, model.coefficients))
    z = jax.random.normal(key, (size(cx, 1), count), lower.dtype)
    flows = model.mean + solve_triangular(lower, z, trans=1, lower=True).T
    return _warn_if_distorted(model, jnp.where(mask(cx, 1), flows, 0))
