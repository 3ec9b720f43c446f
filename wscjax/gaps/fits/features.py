"""The sparse fit: hide some measured edges, predict them, and descend on the error.

A map from features gives each edge a weight, a prior mean `m` along its direction and the variance
of its measurement noise. A node's weight, which says how freely it leaks, follows its degrees. The
flows have the energy `x' Q x / 2 - force' x`, with `force = c W1 weight m`: they are drawn to `m`,
and conserved. Each step differentiates through one solve, so this fit is always jitted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from wscjax.core.entry import precise
from wscjax.core.static import whole_number
from wscjax.gaps.data import Data
from wscjax.gaps.fits import network
from wscjax.gaps.fits.fit import Fit, as_fit, has_mean
from wscjax.gaps.fits.sharpening import Held, sharpened
from wscjax.gaps.hiding import covering_factor, turns
from wscjax.gaps.inference import iterative
from wscjax.gaps.inference.solvers import Iterative, Readings, fill_gaps
from wscjax.gaps.model import FlowModel
from wscjax.operators.calculus import diagonals
from wscjax.solvers.descent import optimizer_step
from wscjax.solvers.numerics import divide, epsilon, magnitude, root, unit_of
from wscjax.topology.labelling import rescale_weights
from wscjax.topology.record import is_concrete, mask, metric

TURNS = 7
"""A step hides one in so many of the measured edges."""
RATE, DECAY = 0.02, 0.05
"""AdamW's first learning rate, which falls to zero along a cosine, and its weight decay."""
PACE, REACH = 4.0, 7.0
"""The logarithms of `a`, `b` and the leaks move this much faster than the map, and no further."""
TOLERANCE = 1e-3
CALIBRATION = 20_000
"""Values, of which a seventh is hidden, that set the scale of the error bars."""


class Training(NamedTuple):
    """How `fit_flow_model` learns weights from features. The default map has 16 tanh units.

    `weight_map(parameters, features)` gives a positive weight for each edge, near 1 to begin with.
    It may instead give a dict of `"weight"` and any of `"mean"` and `"sensor"`, a variance. Those
    are in units of the flows' root mean square. The model keeps the trained `parameters`.
    """

    weight_map: Callable[[Any, Array], Any] | None = None
    parameters: Any = None  # the map's first parameters: any pytree of floats
    optimizer: optax.GradientTransformation | None = None  # AdamW by default
    steps: int = 250


class Problem(NamedTuple):
    data: Data  # with flows of mean square 1, and the inputs of the map as its features
    direction: Array  # (E,)
    weight_map: Callable[[Any, Array], Any]


class State(NamedTuple):
    parameters: dict[str, Any]
    optimizer: optax.OptState


def by_features(training: Training | None = None) -> Fit:
    """The fit that learns a map from each edge's features and degrees to its weight.

    It forms no dense matrix, and one snapshot is enough. It uses the data's `features`,
    `direction` and `link`. `training` is your own map, optimiser or number of steps.
    """
    training = Training() if training is None else training
    if not isinstance(training, Training):
        raise TypeError(f"training is a {type(training).__name__}; pass a wscjax.Training")
    training = training._replace(steps=whole_number("steps", training.steps))
    if (training.weight_map is None) != (training.parameters is None):
        raise ValueError("a `weight_map` and its first `parameters` go together; pass both")
    return partial(_fit, training=training)


def step(
    key: Array, problem: Problem, optimizer: optax.GradientTransformation, state: State
) -> State:
    """One step of descent, on one snapshot with some of its values hidden."""
    on_snapshot = partial(loss, problem=problem, key=key)
    return State(*optimizer_step(optimizer, on_snapshot, *state))


@precise
def loss(parameters: dict[str, Any], problem: Problem, key: Array) -> Array:
    """The mean squared error on the hidden values."""
    y, seen, hidden = hide(key, problem.data)
    model, force = model_at(problem, parameters)
    x = iterative.conditional_mean(iterative.build(model, seen), y, force, TOLERANCE)[0]
    return divide(jnp.sum(hidden * (x - y) ** 2), hidden.sum(dtype=y.dtype))


def hide(key: Array, data: Data) -> Held:
    """A random snapshot, and which of its values are seen and which are hidden."""
    which, where = jax.random.split(key)
    row = jax.random.choice(which, len(data.flows), p=data.observed.sum(1, dtype=jnp.float32))
    link = jnp.arange(data.flows.shape[1]) if data.link is None else data.link
    is_hidden = turns(where, link, TURNS) == 0
    return Held(data.flows[row], data.observed[row] & ~is_hidden, data.observed[row] & is_hidden)


def model_at(problem: Problem, parameters: dict[str, Any]) -> tuple[FlowModel, Array]:
    """The model about a mean of zero, and the force that moves that mean."""
    data = problem.data
    assert data.features is not None
    cx = data.complex
    k = data.k
    dtype = data.flows.dtype
    real = mask(cx, k)
    own = network.outputs(problem.weight_map(parameters["map"], data.features), real, dtype)
    if k:
        leak = network.node_inputs(cx, k, problem.direction) @ parameters["leak"]
        cx = rescale_weights(cx, (k - 1,), network.factor(PACE * leak, REACH))

    # Before training, the three terms of Q have diagonals of about 3, 3 and 1.
    w = real * metric(cx, k, dtype)
    traces = jnp.stack([jnp.sum(w * d) for d in (*diagonals(data.complex, k, dtype), 1)])
    factors = jnp.append(3 * network.factor(PACE * parameters["coupling"], REACH), 1)
    coefficients = divide(factors * real.sum(dtype=dtype), traces)
    model = FlowModel(
        cx,
        mean=0 * w,
        coefficients=coefficients,
        prior=jnp.zeros((), dtype),
        converged=jnp.array(True),
        variance=1 / own["weight"],
        sensor=None if data.noiseless else own["sensor"],
        k=k,
    )
    prior_mean = own["mean"] * (problem.direction if k else 1)
    return model, coefficients[2] * w * own["weight"] * prior_mean


@as_fit
def _fit(key: Array, data: Data, training: Training) -> FlowModel:
    features = data.features
    has_gaps = features is not None and is_concrete(features) and not np.isfinite(features).all()
    if training.weight_map and has_gaps:
        raise ValueError("your weight map would get features that are not finite; fill them in")
    data = data._replace(times=None, sign=None, supply=None)
    return _trained(key, data, training.parameters, training._replace(parameters=None))


@partial(jax.jit, static_argnames="training")
@precise
def _trained(key: Array, data: Data, first: Any, training: Training) -> FlowModel:
    """`first` holds the parameters that `training` is left without."""
    dtype = data.flows.dtype
    counts = data.observed.sum(0, dtype=dtype)
    average = divide(data.flows.sum(0), counts)
    scaled, unit = _deviations(data, average)
    problem, first = _problem(key, scaled, training.weight_map, first)
    for_calibration, for_steps = jax.random.split(key)
    parameters = _descend(for_steps, problem, first, training)

    keys = jax.random.split(for_calibration, min(28, -(-CALIBRATION // len(counts))))
    held = jax.vmap(hide, (0, None))(keys, scaled)
    model, force = model_at(problem, parameters)
    model = sharpened(model, force, held)
    unobserved = iterative.build(model, jnp.zeros(len(force), bool))
    mean, solved = iterative.conditional_mean(unobserved, 0 * force, force)
    model = model._replace(mean=mean)
    scale, calibrated = _scale_of_errors(key, held, model)
    if len(data.flows) > 1:  # a measured edge has a mean of its own, and the others follow
        own_mean, filled = fill_gaps(model, average / unit, counts > 0)
        mean = jnp.where(has_mean(counts), own_mean, mean)
        solved &= filled

    variance = (unit * scale) ** 2
    coefficients = model.coefficients / variance
    is_positive = jnp.all(coefficients[2] / jnp.asarray(model.variance) > 0)
    return model._replace(
        mean=unit * mean,
        coefficients=coefficients,
        converged=solved & calibrated & is_positive & jnp.isfinite(coefficients.sum()),
        sensor=None if model.sensor is None else model.sensor * variance,
        parameters=parameters["map"],
    )


def _problem(
    key: Array, data: Data, weight_map: Callable | None, first: Any
) -> tuple[Problem, Any]:
    """With the map's first parameters. The default map also sees the degrees."""
    edges = data.flows.shape[1]
    dtype = data.flows.dtype
    direction = jnp.zeros(edges, dtype) if data.direction is None else data.direction
    features = jnp.zeros((edges, 0), dtype) if data.features is None else data.features
    if weight_map is None:
        features = network.edge_inputs(data.complex, data.k, features, direction)
        first = network.init(key, features.shape[1], dtype)
    return Problem(data._replace(features=features), direction, weight_map or network.apply), first


def _descend(key: Array, problem: Problem, first: Any, training: Training) -> dict[str, Any]:
    dtype = problem.data.flows.dtype
    schedule = optax.cosine_decay_schedule(RATE, training.steps)
    optimizer = training.optimizer or optax.adamw(schedule, b2=0.99, weight_decay=DECAY)
    parameters = {"map": first, "coupling": jnp.zeros(2, dtype), "leak": jnp.zeros(4, dtype)}

    @jax.checkpoint
    def advance(state: State, key: Array) -> tuple[State, None]:
        return step(key, problem, optimizer, state), None

    start = State(parameters, optimizer.init(parameters))
    return jax.lax.scan(advance, start, jax.random.split(key, training.steps))[0].parameters


def _deviations(data: Data, average: Array) -> tuple[Data, Array]:
    """What to train on, with a mean square of 1; and its unit.

    If most gaps are on edges that other snapshots measure, that is each value less their mean.
    """
    dtype = data.flows.dtype
    counts = data.observed.sum(0, dtype=dtype)
    gaps = ~data.observed & mask(data.complex, data.k)
    is_centred = has_mean(counts) & (2 * jnp.sum(gaps & (counts > 0)) >= gaps.sum())
    usable = data.observed & ((counts > 1) | ~is_centred)
    less_the_others = (data.flows - average) * divide(counts, counts - 1)
    y = usable * jnp.where(is_centred, less_the_others, data.flows)
    unit = unit_of(y, usable, magnitude(y))
    return data._replace(flows=y / unit, observed=usable), unit


def _scale_of_errors(key: Array, held: Held, model: FlowModel) -> tuple[Array, Array]:
    """The factor on the model's deviations that hidden values call for, and whether it is sound."""
    y, seen, hidden = held
    dtype = y.dtype
    found = Iterative()(key, model, Readings(y - model.mean, seen, jnp.zeros((), dtype)))
    misses = abs(divide(found.mean + model.mean - y, root(found.variance)))
    return jnp.maximum(covering_factor(misses, hidden), epsilon(dtype) ** 0.5), found.converged
