"""The flow model: `x_t = mean + z_t + measurement noise`, where

    z_t = sum over lags l of memory_l z_(t-l) + e_t,    e_t ~ N(0, C)
    C = (1 - share) inv(Q) + share sample
    Q = W1 (a L_down + b L_up + c / variance)

`a` holds down the divergence, `b` the circulation, and `c` the flow itself. All but `Q` is
optional. `precision.py` builds the matrices.
"""

import textwrap
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import xp
from wscjax.core.attributes import WithAttributes
from wscjax.topology.record import Complex, is_concrete, metric, size

MAX_EDGES = 2000
"""Up to here the model works with dense matrices, and past it with conjugate gradients."""
SHOWN = 3
"""A `repr` gives the values of an array with so many, and the shape of a larger one."""


class _Fields(NamedTuple):
    complex: Complex  # holds the node, edge and triangle weights
    mean: Array  # (E,)
    coefficients: Array  # (3,) a, b and c
    prior: Array  # () the snapshots that the given weights were worth; infinite if they were kept
    converged: Array  # ()


@jax.tree_util.register_pytree_with_keys_class
class FlowModel(WithAttributes, _Fields):
    """Gaussian flows about `mean`, with precision `Q = W1 (a L_down + b L_up + c / variance)`.

    It unpacks to its first five fields. The others are keywords and attributes, which may be
    absent. [Equations](equations.md#the-flow-model) shows how they combine.
    """

    variance: Array | None = None  # (E,) relative; the inverse of a weight learned from features
    sensor: Array | None = None  # (E,) the variance of each edge's measurement noise
    sample: Array | None = None  # (E, E) a covariance that is blended with the inverse of Q
    share: Array | None = None  # () its share of the blend
    lags: tuple[int, ...] = ()  # in steps; with any, the covariance is that of the innovations
    memory: Array | None = None  # (lags, E) each edge's autoregressive coefficients
    level: Array | None = None  # (E,) the standard deviation of the flows before the first step
    pull: Array | None = None  # (E, E) a further precision on each step's flows, for long gaps
    sign: Array | None = None  # (E,) 1 or -1 where an estimate must have that sign, else 0
    spread: Array | None = None  # () or (E,) a factor on the error bars, from validation
    parameters: Any = None  # of the map from features to weights, as trained
    k: int = 1  # the order of the signals
    overrides: tuple = ()  # pairs of edge numbers and a model of those alone, which predicts them
    interval: float | None = None  # a step in the unit of `times`, which may then be uneven
    forecast_spread: Array | None = None  # () or (E,) takes the place of `spread` in a forecast
    averaged: tuple = ()  # pairs of a share and a model, whose estimates in gaps are mixed in
    joint: Any = None  # a model of the flows and the nodes' supply as one row, which fills the gaps
    meters: Any = None  # such a model without time, which judges the readings of the supply

    _static = ("lags", "k", "interval")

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
        overrides: tuple = (),
        interval: float | None = None,
        forecast_spread: Array | None = None,
        averaged: tuple = (),
        joint: Any = None,
        meters: Any = None,
    ) -> Self:
        self = tuple.__new__(cls, (complex, mean, coefficients, prior, converged))
        self.variance = variance
        self.sensor = sensor
        self.sample = sample
        self.share = share
        self.lags = tuple(lags)
        self.memory = memory
        self.level = level
        self.pull = pull
        self.sign = sign
        self.spread = spread
        self.parameters = parameters
        self.k = k
        self.overrides = overrides
        self.interval = interval
        self.forecast_spread = forecast_spread
        self.averaged = averaged
        self.joint = joint
        self.meters = meters
        return self

    def __repr__(self) -> str:
        lines = [
            f"{name}={_described(part)},"
            for name, part in self._arguments().items()
            if part is not None and not (type(part) is tuple and not part)
        ]
        return "FlowModel(\n" + textwrap.indent("\n".join(lines), "    ") + "\n)"


def independent(cx: Complex, k: int, mean: Array, variance: Array) -> FlowModel:
    """The model in which edges know nothing of each other."""
    return FlowModel(
        cx,
        mean,
        coefficients=xp.array([0, 0, 1], mean.dtype),
        prior=xp.array(xp.inf, mean.dtype),
        converged=xp.array(True),
        variance=variance * metric(cx, k, mean.dtype),
        k=k,
    )


def with_covariance(cx: Complex, k: int, mean: Array, covariance: Array) -> FlowModel:
    """The model in which topology has no share."""
    model = independent(cx, k, mean, covariance.diagonal())
    return model._replace(sample=covariance, share=xp.ones((), mean.dtype))


def alone(model: FlowModel) -> FlowModel:
    """Without the other models that it holds."""
    return model._replace(overrides=(), averaged=(), joint=None, meters=None)


def throughout(model: FlowModel, **changes: Any) -> FlowModel:
    """With these changes to it and to all models that it holds."""

    def changed(pairs: tuple) -> tuple:
        return tuple((first, throughout(other, **changes)) for first, other in pairs)

    held = {"overrides": changed(model.overrides), "averaged": changed(model.averaged)}
    return model._replace(**held, **changes)


def longest_lag(model: FlowModel) -> int:
    """Of the model and its overrides; 0 if none has time."""
    return max((0, *model.lags, *(longest_lag(other) for _, other in model.overrides)))


def uses_supply(model: FlowModel) -> bool:
    held = (other for _, other in (*model.overrides, *model.averaged))
    return model.joint is not None or any(map(uses_supply, held))


def is_dense(model: FlowModel) -> bool:
    """Whether each snapshot can be conditioned by a dense factor of its own."""
    return not model.lags and size(model.complex, model.k) <= MAX_EDGES


def in_dtype(model: FlowModel, dtype: jnp.dtype) -> FlowModel:
    """The model with its numbers in the dtype of the flows that it meets."""
    arrays = alone(model)._replace(complex=None, converged=None, parameters=None)
    arrays = jax.tree.map(lambda a: xp.asarray(a, dtype), arrays)
    return arrays._replace(complex=model.complex, converged=model.converged)


def with_sign(model: FlowModel, flow: Array) -> Array:
    """`flow`, with zeros where it would run against a one-way edge."""
    return flow if model.sign is None else xp.where(model.sign * flow < 0, 0, flow)


def complex_of(model: FlowModel) -> Complex:
    if not isinstance(model, FlowModel):
        raise TypeError(f"expected a FlowModel, got {type(model).__name__}; call fit_flow_model")
    for name, others in {"sample": ["share"], "lags": ["memory", "level"]}.items():
        present = bool(model.lags) if name == "lags" else model.sample is not None
        if present and any(getattr(model, other) is None for other in others):
            raise ValueError(f"a model with `{name}` needs {' and '.join(others)}; pass those too")
    return model.complex


def _described(part: Any) -> str:
    """A part of a model, with the shapes of its larger arrays in place of their values."""
    if type(part) is tuple:
        return "(" + ", ".join(map(_described, part)) + "," * (len(part) == 1) + ")"
    if isinstance(part, dict):
        return "{" + ", ".join(f"{name!r}: {_described(a)}" for name, a in part.items()) + "}"
    if not isinstance(part, Array | np.ndarray | np.generic):
        return repr(part)
    if part.size > SHOWN or not is_concrete(part):
        return f"{part.dtype}{list(part.shape)}"
    return np.array2string(np.asarray(part), precision=4, separator=", ")
