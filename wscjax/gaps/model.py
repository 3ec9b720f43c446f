"""The flow model: `x_t = mean + z_t + measurement noise`, where

    z_t = sum over lags l of memory_l z_(t-l) + e_t,    e_t ~ N(0, C)
    C = (1 - share) inv(Q) + share sample
    Q = W1 (a L_down + b L_up + c / variance)

`a` holds down the divergence, `b` the circulation, and `c` the flow itself. All but `Q` is
optional. `precision.py` builds the matrices, and `combined/` has the models made of several.
"""

import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import xp
from wscjax.core.entry import as_array
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import Complex, is_concrete, metric, size

MAX_EDGES = 2000
"""Up to here the model works with dense matrices, and past it with conjugate gradients."""
SHOWN = 3
"""A `repr` gives the values of an array with so many, and the shape of a larger one."""


Model = Any
"""A `FlowModel`, or one of the records in `combined/`."""


class FlowModel(NamedTuple):
    """Gaussian flows about `mean`, with precision `Q = W1 (a L_down + b L_up + c / variance)`.

    [Equations](equations.md#the-flow-model) shows how the optional fields combine. A choice may
    instead give a `gaps.Averaged`, `gaps.Patched` or `gaps.WithSupply`, which are made of these.
    """

    complex: Complex  # holds the node, edge and triangle weights
    mean: Array  # (E,)
    coefficients: Array  # (3,) a, b and c
    prior: Array  # () the snapshots that the given weights were worth; infinite if they were kept
    converged: Array  # ()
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
    interval: float | None = None  # a step in the unit of `times`, or in seconds; None for 1
    forecast_spread: Array | None = None  # () or (E,) takes the place of `spread` in a forecast

    # It holds no other model, and these say so whichever kind a choice gave.
    averaged = overrides = ()  # type: ignore[misc]
    joint = meters = None  # type: ignore[misc]

    @property
    def longest_lag(self) -> int:
        """The steps of the past that a forecast draws on; 0 without time."""
        return max(self.lags, default=0)

    @property
    def learned_complex(self) -> Complex:
        """`complex`, with its edge weights over `variance`: those that features gave, if any."""
        if self.variance is None:
            return self.complex
        return with_weights(self.complex, self.k, self.complex.weights[self.k] / self.variance)

    def __repr__(self) -> str:
        parts = {name: part for name, part in self._asdict().items() if part is not None}
        lines = "\n".join(f"{name}={_described(part)}," for name, part in parts.items())
        return f"FlowModel(\n{textwrap.indent(lines, '    ')}\n)"


STATIC = ("lags", "k", "interval")
jax.tree_util.register_dataclass(
    FlowModel, [name for name in FlowModel._fields if name not in STATIC], STATIC
)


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


def throughout(model: Model, change: Callable[[Any], FlowModel]) -> Model:
    """With this change to each `FlowModel` within."""

    def is_gaussian(part: Any) -> bool:
        return isinstance(part, FlowModel)

    return jax.tree.map(lambda a: change(a) if is_gaussian(a) else a, model, is_leaf=is_gaussian)


def at_base(model: Model, **changes: Any) -> Model:
    """With these changes to the `FlowModel` whose attributes it shares."""
    if isinstance(model, FlowModel):
        return model._replace(**changes)
    return model._replace(base=at_base(model.base, **changes))


def is_model(record: Any) -> bool:
    return isinstance(record, FlowModel) or (hasattr(record, "base") and is_model(record.base))


def is_dense(model: Model) -> bool:
    """Whether each snapshot can be conditioned by a dense factor of its own."""
    return not model.lags and size(model.complex, model.k) <= MAX_EDGES


def in_dtype(model: Model, dtype: jnp.dtype) -> FlowModel:
    """The model with its numbers in the dtype of the flows that it meets."""
    arrays = model._replace(complex=None, converged=None, parameters=None)
    arrays = jax.tree.map(lambda a: xp.asarray(a, dtype), arrays)
    return arrays._replace(complex=model.complex, converged=model.converged)


def with_sign(model: Model, flow: Array) -> Array:
    """`flow`, with zeros where it would run against a one-way edge."""
    return flow if model.sign is None else xp.where(model.sign * flow < 0, 0, flow)


def checked_model(model: Model) -> Model:
    """With arrays in place of any lists that its maker gave."""
    if not is_model(model):
        raise TypeError(f"expected a FlowModel, got {type(model).__name__}; call fit_flow_model")
    return throughout(model, _checked)


def _checked(model: FlowModel) -> FlowModel:
    if model.sample is not None and model.share is None:
        raise ValueError("a model with `sample` needs share; pass that too")
    if len(model.lags) and (model.memory is None or model.level is None):
        raise ValueError("a model with `lags` needs memory and level; pass those too")
    numbers = {
        name: as_array(part)
        for name, part in model._asdict().items()
        if part is not None and name not in ("complex", "parameters", *STATIC)
    }
    return model._replace(lags=tuple(model.lags), **numbers)


def _described(part: Any) -> str:
    """A part of a model, with the shapes of its larger arrays in place of their values."""
    if isinstance(part, dict):
        return "{" + ", ".join(f"{name!r}: {_described(a)}" for name, a in part.items()) + "}"
    if not isinstance(part, Array | np.ndarray | np.generic):
        return repr(part)
    if part.size > SHOWN or not is_concrete(part):
        return f"{part.dtype}{list(part.shape)}"
    return np.array2string(np.asarray(part), precision=4, separator=", ")
