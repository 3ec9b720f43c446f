"""The flow model: `x_t = mean + z_t + sensor noise`, where

    z_t = sum over lags l of memory_l z_(t-l) + e_t,    e_t ~ N(0, C)
    C = (1 - share) inv(Q) + share sample
    Q = W1 (a L_down + b L_up + c / variance)

`a` holds down the divergence, `b` the circulation, and `c` the flow itself. All but `Q` is
optional: `snapshots` fits `Q` to many flows, `blending` adds their sample covariance,
`autoregression` adds time, and `training` gets `Q` from features, or on a large complex.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from wscjax.attributes import WithAttributes
from wscjax.operators.calculus import diagonals
from wscjax.operators.matrices import add_upper_gram, lower_gram
from wscjax.solvers.numerics import epsilon
from wscjax.topology.record import Complex, mask, metric, size

MAX_EDGES = 2000
"""Up to here the model works with dense matrices, and past it with conjugate gradients."""
RIDGE = 20
"""Units of rounding added to the diagonal, which keep the Cholesky factor finite if `c` is tiny."""


class _Fields(NamedTuple):
    complex: Complex  # holds the node, edge and triangle weights
    mean: Array  # (E,)
    coefficients: Array  # (3,) a, b and c
    prior: Array  # () the pull to the given weights that was used; infinite if they were kept
    converged: Array  # ()


@jax.tree_util.register_pytree_with_keys_class
class FlowModel(WithAttributes, _Fields):
    """Gaussian flows about `mean`, with precision `Q = W1 (a L_down + b L_up + c / variance)`.

    It unpacks to its first five fields. The others are keywords and attributes, which may be
    absent. [Equations](equations.md#the-flow-model) shows how they combine.
    """

    variance: Array | None = None  # (E,) relative; the inverse of a weight learned from features
    sensor: Array | None = None  # (E,) the variance of a part of each value that no other shares
    sample: Array | None = None  # (E, E) a covariance that is blended with the inverse of Q
    share: Array | None = None  # () its share of the blend
    lags: tuple[int, ...] = ()  # in steps; with any, the covariance is that of the innovations
    memory: Array | None = None  # (lags, E) each edge's autoregressive coefficients
    level: Array | None = None  # (E,) the standard deviation of the flows before the first step
    pull: Array | None = None  # (E, E) a further precision on each step's flows, for long gaps
    sign: Array | None = None  # (E,) 1 or -1 where an estimate must have that sign, else 0
    spread: Array | None = None  # () a factor on the error bars, from validation
    parameters: Any = None  # of the map from features to weights, as trained
    k: int = 1  # the order of the signals

    _static = ("lags", "k")

    def __new__(
        cls,
        complex: Complex,
        mean: Array,
        coefficients: Array,
        prior: Array,
        converged: Array,
        *,
        variance: Array | None = None,
        sensor: Array | None = None,
        sample: Array | None = None,
        share: Array | None = None,
        lags: tuple[int, ...] = (),
        memory: Array | None = None,
        level: Array | None = None,
        pull: Array | None = None,
        sign: Array | None = None,
        spread: Array | None = None,
        parameters: Any = None,
        k: int = 1,
    ) -> Self:
        self = tuple.__new__(cls, (complex, mean, coefficients, prior, converged))
        self.variance, self.sensor, self.sample, self.share = variance, sensor, sample, share
        self.lags, self.memory, self.level, self.pull = tuple(lags), memory, level, pull
        self.sign, self.spread, self.parameters, self.k = sign, spread, parameters, k
        return self


def precision(cx: Complex, coefficients: Array, k: int, variance: Array | None = None) -> Array:
    """`Q`, with the identity at padding."""
    dtype, (a, b, c) = coefficients.dtype, coefficients
    w, index = metric(cx, k, dtype), jnp.arange(size(cx, k))
    # The coefficients scale vectors, as each pass over the matrix costs a fit more than its factor.
    matrix = w[:, None] * lower_gram(cx, k, a / metric(cx, k - 1, dtype), w)
    matrix = add_upper_gram(matrix, cx, k, b * metric(cx, k + 1, dtype))
    below, above = diagonals(cx, k, dtype)
    c = c if variance is None else c / variance
    ridge = c + RIDGE * epsilon(dtype) * (a * below + b * above)
    return matrix.at[index, index].add(jnp.where(mask(cx, k), w * ridge, 1))


def dense_precision(model: FlowModel) -> Array:
    """The inverse of `C`."""
    q = precision(model.complex, model.coefficients, model.k, model.variance)
    if model.sample is None or model.share is None:
        return q
    real, identity = mask(model.complex, model.k), jnp.eye(len(q), dtype=q.dtype)
    blend = (1 - model.share) * invert(q) + model.share * model.sample
    blend = jnp.where(jnp.outer(real, real) & (model.share > 0), blend, identity)
    return jnp.where(model.share > 0, invert(blend), q)


def invert(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return cho_solve((jnp.linalg.cholesky(matrix), True), identity)


def is_dense(model: FlowModel) -> bool:
    """Whether each snapshot can be conditioned by a Cholesky factor of its own."""
    return not model.lags and size(model.complex, model.k) <= MAX_EDGES


def in_dtype(model: FlowModel, dtype: jnp.dtype) -> FlowModel:
    """The model with its numbers in the dtype of the flows that it meets."""
    arrays = model._replace(complex=None, converged=None, parameters=None)
    arrays = jax.tree.map(lambda a: jnp.asarray(a, dtype), arrays)
    return arrays._replace(complex=model.complex, converged=model.converged)


def complex_of(model: FlowModel) -> Complex:
    if not isinstance(model, FlowModel):
        raise TypeError(f"expected a FlowModel, got {type(model).__name__}; call fit_flow_model")
    for name, others in {"sample": ["share"], "lags": ["memory", "level"]}.items():
        present = bool(model.lags) if name == "lags" else model.sample is not None
        if present and any(getattr(model, other) is None for other in others):
            raise ValueError(f"a model with `{name}` needs {' and '.join(others)}; pass those too")
    return model.complex


def is_faithful(diagonal: Array, variances: Array) -> Array:
    """Whether the ridge on a precision's diagonal, and rounding, took under 1% from variances."""
    return jnp.all(RIDGE * epsilon(diagonal.dtype) * diagonal * variances < 0.01)
