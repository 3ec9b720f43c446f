"""The flow model: `x ~ N(mean, inv(Q))`, with `Q = W1 (a L_down + b L_up + c I)`.

`a` holds down the divergence, `b` the circulation, and `c` the flow itself.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from wscjax.entry import entry
from wscjax.operators.matrices import dense_laplacians
from wscjax.solvers.callbacks import warn_if
from wscjax.solvers.numerics import epsilon
from wscjax.topology.record import Complex, mask, metric, size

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


def precision(cx: Complex, coefficients: Array) -> Array:
    """`Q`, with the identity at padding."""
    dtype, (a, b, c) = coefficients.dtype, coefficients
    below, above = dense_laplacians(cx, 1, dtype)
    half = jnp.sqrt(metric(cx, 1, dtype))
    matrix = a * below + b * above
    ridge = jnp.where(mask(cx, 1), c + RIDGE * epsilon(dtype) * jnp.diag(matrix), 1)
    return (matrix + jnp.diag(ridge)) * jnp.outer(half, half)


@entry("model")
@partial(jax.jit, static_argnames="count")
def sample_flows(key: Array, model: FlowModel, count: int) -> Array:
    """`count` flows drawn from the model, of shape `(count, E)`."""
    cx = complex_of(model)
    lower = jnp.linalg.cholesky(precision(cx, model.coefficients))
    z = jax.random.normal(key, (size(cx, 1), count), lower.dtype)
    flows = model.mean + solve_triangular(lower, z, trans=1, lower=True).T
    return warn_if_distorted(model, jnp.where(mask(cx, 1), flows, 0))


def complex_of(model: FlowModel) -> Complex:
    if not isinstance(model, FlowModel):
        raise TypeError(f"expected a FlowModel, got {type(model).__name__}; call fit_flow_model")
    check_size(model.complex)
    return model.complex


def check_size(cx: Complex) -> None:
    """Refuse a complex whose dense precision matrix would be too slow to work with."""
    if size(cx, 1) > MAX_EDGES:
        raise ValueError(
            f"the flow model is dense and takes up to {MAX_EDGES:,} edges, not {size(cx, 1):,}; "
            "model a part of the complex, or use reconstruct, tikhonov or denoise"
        )


def is_faithful(matrix: Array, variances: Array) -> Array:
    """Whether the ridge, and rounding with it, took less than about 1% from these variances."""
    return jnp.all(RIDGE * epsilon(matrix.dtype) * jnp.diag(matrix) * variances < 0.01)


def warn_if_distorted(model: FlowModel, x: Array) -> Array:
    """`x`, which depends on the variances of the model with nothing observed."""
    return warn_if(~_is_faithful_unobserved(model, x.dtype), x, DISTORTED)


@partial(jax.jit, static_argnames="dtype")
def _is_faithful_unobserved(model: FlowModel, dtype: jnp.dtype) -> Array:
    model = jax.lax.stop_gradient(model)
    matrix = precision(model.complex, model.coefficients.astype(dtype))
    half = solve_triangular(
        jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=dtype), lower=True
    )
    return is_faithful(matrix, jnp.sum(half**2, 0))
