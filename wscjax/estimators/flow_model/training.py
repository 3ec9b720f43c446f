"""The sparse fit: hide some measured edges, predict them, and descend on the error.

A map from features gives each edge a weight, a prior mean `m` along its direction and a sensor's
variance. A node's weight, which says how freely it leaks, follows its degrees. The flows have the
energy `x' Q x / 2 - force' x`, with `force = c W1 weight m`: they are drawn to `m`, and conserved.
Each step differentiates through one solve by conjugate gradients.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from wscjax.entry import precise
from wscjax.estimators.flow_model import em, iterative, network
from wscjax.estimators.flow_model.model import FlowModel
from wscjax.operators.calculus import diagonals
from wscjax.solvers.numerics import divide, epsilon, magnitude, root
from wscjax.topology.labelling import rescale_weights
from wscjax.topology.record import Complex, mask, metric, size

HIDDEN = 1 / 7
"""The share of the measured edges that a step hides."""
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


class Edges(NamedTuple):
    """What is known of the edges beside their flows."""

    features: Array  # (E, F)
    direction: Array  # (E,) 1 or -1 on a one-way edge, else 0
    link: Array  # (E,) edges with one number share a measurement, and are hidden together


class Problem(NamedTuple):
    cx: Complex
    k: int
    edges: Edges  # with the inputs of the map as its features
    weight_map: Callable[[Any, Array], Any]
    has_sensors: bool
    y: Array  # (M, E) with a mean square of 1
    observed: Array  # (M, E)


class State(NamedTuple):
    parameters: dict[str, Any]
    optimizer: optax.OptState


def step(
    problem: Problem, optimizer: optax.GradientTransformation, state: State, key: Array
) -> State:
    """One step of descent, on one snapshot with some of its values hidden."""
    gradient = jax.grad(loss)(state.parameters, problem, key)
    change, new = optimizer.update(gradient, state.optimizer, state.parameters)
    return jax.tree.map(
        lambda a, old: a.astype(old.dtype),
        State(optax.apply_updates(state.parameters, change), new),
        state,
    )


@precise
def loss(parameters: dict[str, Any], problem: Problem, key: Array) -> Array:
    """The mean squared error on the hidden values."""
    y, seen, hidden = hide(problem, key)
    model, force = model_at(problem, parameters)
    system = iterative.build(model, y, seen)
    x = iterative.conditional_mean(system, y, force, TOLERANCE)[0]
    return divide(jnp.sum(hidden * (x - y) ** 2), hidden.sum(dtype=y.dtype))


def hide(problem: Problem, key: Array) -> tuple[Array, Array, Array]:
    """A random snapshot, and which of its values are seen and which are hidden."""
    which, where = jax.random.split(key)
    row = jax.random.choice(which, len(problem.y), p=problem.observed.sum(1, dtype=jnp.float32))
    chance = jax.random.uniform(where, problem.edges.link.shape, jnp.float32)[problem.edges.link]
    observed = problem.observed[row]
    return problem.y[row], observed & (chance >= HIDDEN), observed & (chance < HIDDEN)


def model_at(problem: Problem, parameters: dict[str, Any]) -> tuple[FlowModel, Array]:
    """The model about a mean of zero, and the force that moves that mean."""
    cx, k, edges, dtype = problem.cx, problem.k, problem.edges, problem.y.dtype
    real = mask(cx, k)
    own = _outputs(problem.weight_map(parameters["map"], edges.features), real, dtype)
    if k:
        leak = _positive(network.node_inputs(cx, k, edges.direction) @ parameters["leak"])
        cx = rescale_weights(cx, (k - 1,), leak)
    # Before training, the three terms of Q have diagonals of about 3, 3 and 1.
    w = real * metric(cx, k, dtype)
    typical = jnp.stack([jnp.sum(w * d) for d in (*diagonals(problem.cx, k, dtype), 1)])
    factors = jnp.append(3 * _positive(parameters["coupling"]), 1)
    coefficients = divide(factors * real.sum(dtype=dtype), typical)
    sensor = own["sensor"] if problem.has_sensors else None
    model = FlowModel(
        cx,
        0 * w,
        coefficients,
        jnp.zeros((), dtype),
        jnp.array(True),
        variance=1 / own["weight"],
        sensor=sensor,
        k=k,
    )
    mean = own["mean"] * (edges.direction if k else 1)
    return model, coefficients[2] * w * own["weight"] * mean


@partial(jax.jit, static_argnames=("k", "training", "has_sensors"))
@precise
def fit(
    cx: Complex,
    flows: Array,
    observed: Array,
    edges: Edges,
    first: Any,
    *,
    k: int,
    training: Training,
    has_sensors: bool,
) -> FlowModel:
    """The model of flows `(M, E)`. `first` holds the parameters that `training` is left without."""
    dtype, counts = flows.dtype, observed.sum(0, dtype=flows.dtype)
    average = divide(flows.sum(0), counts)
    y, usable, unit = _deviations(flows, observed, average, mask(cx, k))
    if training.weight_map is None:
        edges = edges._replace(features=network.edge_inputs(cx, k, edges.features, edges.direction))
        first = network.init(edges.features.shape[1], dtype)
    problem = Problem(cx, k, edges, training.weight_map or network.apply, has_sensors, y, usable)

    schedule = optax.cosine_decay_schedule(RATE, training.steps)
    optimizer = training.optimizer or optax.adamw(schedule, b2=0.99, weight_decay=DECAY)
    parameters = {"map": first, "coupling": jnp.zeros(2, dtype), "leak": jnp.zeros(4, dtype)}
    last, key = jax.random.split(jax.random.key(0, impl="threefry2x32"))
    advance = jax.checkpoint(lambda state, key: (step(problem, optimizer, state, key), None))
    state = State(parameters, optimizer.init(parameters))
    state = jax.lax.scan(advance, state, jax.random.split(key, training.steps))[0]

    model, force = model_at(problem, state.parameters)
    free = iterative.build(model, y[0], jnp.array(False))
    mean, solved = iterative.conditional_mean(free, y[0], force)
    scale, calibrated = _calibrate(problem, model._replace(mean=mean), last)
    if len(flows) > 1:  # a measured edge has a mean of its own, and the others follow
        own, filled = iterative.fill(model._replace(mean=mean), average / unit, counts > 0)
        mean, solved = jnp.where(em.has_mean(counts), own, mean), solved & filled
    variance = (unit * scale) ** 2
    coefficients = model.coefficients / variance
    positive = jnp.all(coefficients[2] / jnp.asarray(model.variance) > 0) & jnp.isfinite(
        coefficients.sum()
    )
    return model._replace(
        mean=unit * mean,
        coefficients=coefficients,
        converged=solved & calibrated & positive,
        sensor=None if model.sensor is None else model.sensor * variance,
        parameters=state.parameters["map"],
    )


def _deviations(
    flows: Array, observed: Array, average: Array, real: Array
) -> tuple[Array, Array, Array]:
    """What to train on, with a mean square of 1; where it is known; and its unit.

    If most gaps are on edges that other snapshots measure, that is each value less their mean.
    """
    counts, gaps = observed.sum(0, dtype=flows.dtype), ~observed & real
    centre = em.has_mean(counts) & (2 * jnp.sum(gaps & (counts > 0)) >= gaps.sum())
    usable = observed & ((counts > 1) | ~centre)
    y = usable * jnp.where(centre, (flows - average) * divide(counts, counts - 1), flows)
    largest = magnitude(y)
    unit = root(divide(jnp.sum((y / largest) ** 2), usable.sum(dtype=y.dtype)))
    unit = largest * jnp.where(unit > 0, unit, 1)
    return y / unit, usable, unit


def _calibrate(problem: Problem, model: FlowModel, key: Array) -> tuple[Array, Array]:
    """The factor on deviations with which 95% intervals cover 95% of hidden values."""
    turns = min(28, -(-CALIBRATION // size(problem.cx, problem.k)))
    y, seen, hidden = jax.vmap(partial(hide, problem))(jax.random.split(key, turns))
    found = iterative.posterior(model, y - model.mean, seen, jnp.zeros((), y.dtype))
    misses = abs(divide(found.mean + model.mean - y, root(found.variance)))
    ranked = jnp.sort(jnp.where(hidden, misses, 0).ravel(), descending=True)
    factor = jnp.where(hidden.any(), ranked[hidden.sum() // 20] / 1.96, 1)
    return jnp.maximum(factor, root(jnp.asarray(epsilon(y.dtype), y.dtype))), found.converged


def _outputs(found: Any, real: Array, dtype: jnp.dtype) -> dict[str, Array]:
    """What a map gave, checked and completed, and harmless at padding."""
    found = found if isinstance(found, dict) else {"weight": found}
    defaults = {"weight": 1.0, "sensor": network.FIRST_SENSOR, "mean": 0.0}
    shapes = {name: jnp.shape(a) for name, a in found.items()}
    if not found.keys() <= defaults.keys() or not set(shapes.values()) <= {real.shape, ()}:
        raise ValueError(
            f"the weight map gave {shapes}; return an array of shape {real.shape}, "
            "or a dict of such arrays under 'weight', 'mean' and 'sensor'"
        )
    return {
        name: jnp.where(real, found.get(name, default), default).astype(dtype)
        for name, default in defaults.items()
    }


def _positive(parameter: Array) -> Array:
    return jnp.exp(REACH * jnp.tanh(PACE * parameter / REACH))
