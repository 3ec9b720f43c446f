"""Algorithm 1 and its two steps as users call them: checks, units and shapes."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry
from wscjax.core.static import whole_number
from wscjax.operators.decomposition import potentials
from wscjax.paper.algorithm_1 import alternate
from wscjax.paper.problem import Problem, SolvedSignals, SolvedWeights, set_up, with_flow
from wscjax.paper.q1 import no_signals, q1
from wscjax.paper.q2 import q2
from wscjax.paper.solvers.acceleration import schedule
from wscjax.paper.solvers.projected_gradient import Feasible, project
from wscjax.topology.checks import check_number, complete_flows, scalar
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    check_order,
    has_valid_weights,
    is_concrete,
    mask,
    metric,
    size,
)

BOUNDS = (1e-3, 1e3)


class FlowEstimate(NamedTuple):
    """`flow = B1' x0 + G1 B2 (weights * x2) + harmonic`."""

    flow: Array  # (..., E)
    x0: Array  # (..., N)
    x2: Array  # (..., T)
    harmonic: Array  # (..., E)
    weights: Array  # (T,)
    objective: Array  # (iterations,) after each iteration; the last repeats after an early stop
    converged: Array  # () every Q1 and Q2 met its accuracy, and any `tolerance` was met
    iterations: Array  # () how many ran
    complex: Complex | None = None  # with these weights; None in a file saved before 0.3.0


@entry("y", "l1", "bounds", "total")
def estimate_flow(
    cx: Complex,
    y: ArrayLike,
    l1: ArrayLike | None = None,
    learn: bool = True,
    iterations: int = 10,
    *,
    tolerance: ArrayLike | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    total: ArrayLike | None = None,
    key: Array | None = None,
    accuracy: ArrayLike = 1e-4,
    max_steps: int = 20_000,
    accelerate: bool = False,
    mixed_precision: bool = True,
) -> FlowEstimate:
    """Algorithm 1: estimate a noisy flow together with the triangle weights.

    It minimises `|B1' x0 + G1 B2 W2 x2 + xh - y|^2 + l1 (|x0|_1 + |x2|_1 + |xh|_1)` with `xh`
    harmonic, in turn over the signals (Q1) and the weights (Q2), from `cx.weights[2]`.

    Args:
        cx: The complex.
        y: Flows of shape `(..., E)`. They share one set of weights; `vmap` gives each its own.
        l1: The penalty, or three of them for `x0`, `x2` and `xh`. It must be given, in the flows'
            unit: try 1 to 4 times the noise's standard deviation. `denoise` needs no tuning.
            At 0, Q1 has the paper's closed form, which splits `y` and removes nothing.
        learn: False keeps the weights. On unit weights that is the paper's flat-metric baseline.
        iterations: How many to run, or the most if `tolerance` is given.
        tolerance: Stops once an iteration lowers the objective by less than this fraction.
        bounds: The box for the weights, 1e-3 to 1e3 by default. The start is moved into it.
        total: Fixes the sum of the weights.
        key: Starts from random weights instead, log-uniform in the box.
        accuracy: The relative gap between each Q1's objective and its minimum.
        max_steps: The limit on the steps of each Q1 and Q2.
        accelerate: Takes longer steps in the weights, and so gets about as far as `iterations`
            plain ones in a third as many. The result counts and lists those that ran. This is not
            the paper's iteration.
        mixed_precision: On 32 to 512 edges, most steps run in float32, whose rounding can
            move a stop. False keeps every step in the flows' dtype. In float64 that is slower, but
            the result no longer depends on the size of a batch or a sweep's chunks.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> flat = wsc.estimate_flow(cx, [2.0, -2.0, 2.0], l1=3.0, learn=False)
    >>> learned = wsc.estimate_flow(cx, [2.0, -2.0, 2.0], l1=3.0)
    >>> flat.flow.round(1).tolist(), learned.flow.round(1).tolist()
    ([1.5, -1.5, 1.5], [2.0, -2.0, 2.0])
    """
    y = complete_flows(cx, y)
    iterations = whole_number("iterations", iterations)
    if not learn and (bounds is not None or total is not None or key is not None):
        raise ValueError("bounds, total and key concern learned weights; drop them or learn=False")
    if accelerate and not learn:
        raise ValueError("`accelerate` concerns learned weights; drop it or learn=False")
    check_number("tolerance", tolerance)
    settings = _checked(cx, l1, bounds, total, accuracy, max_steps)
    variant = _Variant(_is_penalised(settings.l1), bool(mixed_precision), bool(accelerate))
    found = _estimate(cx, y, settings, key, tolerance, learn, iterations, variant)
    return found._replace(complex=_weighted(cx, found.weights))


@entry("y", "l1")
def solve_signals(
    cx: Complex,
    y: ArrayLike,
    l1: ArrayLike | None = None,
    *,
    start: SolvedSignals | None = None,
    accuracy: ArrayLike = 1e-4,
    max_steps: int = 20_000,
    mixed_precision: bool = True,
) -> SolvedSignals:
    """Q1 of Algorithm 1: the best `x0`, `x2` and `xh` for the triangle weights of `cx`.

    Alternate it with `solve_weights`, or with a rule of your own. `start` is the last result for
    the same flows, and saves most of the work. The other arguments are those of `estimate_flow`.

    >>> found = wsc.solve_signals(wsc.from_simplices([(0, 1, 2)]), [2.0, -2.0, 2.0], l1=3.0)
    >>> found.x2.round(2).tolist()
    [1.5]
    """
    y = complete_flows(cx, y)
    if start is not None:
        _check_signals(cx, y, start, "start")
    settings = _checked(cx, l1, None, None, accuracy, max_steps)
    variant = _Variant(_is_penalised(settings.l1), bool(mixed_precision))
    return _solve_signals(cx, y, settings, start, variant)


@entry("y", "bounds", "total")
def solve_weights(
    cx: Complex,
    y: ArrayLike,
    signals: SolvedSignals,
    *,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    total: ArrayLike | None = None,
    accuracy: ArrayLike = 1e-4,
    max_steps: int = 20_000,
) -> SolvedWeights:
    """Q2 of Algorithm 1: the triangle weights with which `signals` best fit `y`.

    It starts from the weights of `cx`, and a triangle whose `x2` is zero keeps its own. `signals`
    come from `solve_signals`. The other arguments are those of `estimate_flow`.

    >>> cx, y = wsc.from_simplices([(0, 1, 2)]), [2.0, -2.0, 2.0]
    >>> wsc.solve_weights(cx, y, wsc.solve_signals(cx, y, l1=3.0)).weights.round(2).tolist()
    [1.33]
    """
    check_order(cx, 2)
    y = complete_flows(cx, y)
    _check_signals(cx, y, signals, "signals")
    found = _solve_weights(cx, y, _checked(cx, 0.0, bounds, total, accuracy, max_steps), signals)
    return found._replace(complex=_weighted(cx, found.weights))


class _Settings(NamedTuple):
    l1: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    total: ArrayLike | None
    accuracy: ArrayLike
    max_steps: ArrayLike


class _Variant(NamedTuple):
    """What chooses the program, and so is static."""

    penalised: bool
    mixed_precision: bool
    accelerated: bool = False


@jit_quickly("learn", "iterations", "variant")
def _estimate(
    cx: Complex,
    y: Array,
    settings: _Settings,
    key: Array | None,
    tolerance: Array | None,
    learn: bool,
    iterations: int,
    variant: _Variant,
) -> FlowEstimate:
    feasible = _feasible(cx, settings, y.dtype)
    w2 = _first_weights(cx, feasible, key) if learn else _given_weights(cx, y.dtype)
    valid = _is_valid(settings, w2) & has_valid_weights(cx, 1)
    if not variant.penalised:  # the closed forms (19) to (21), which fit whatever the weights
        x0, x2, xh, converged = potentials(with_weights(cx, 2, w2), y)
        zeros, one = jnp.zeros(iterations, y.dtype), jnp.ones((), jnp.int32)
        return FlowEstimate(y, x0, x2, xh, w2, zeros, converged & valid, one)

    learn = learn and cx.order > 1
    problem = _problem(cx, y, settings, feasible if learn else None, variant.mixed_precision)
    paces = None
    if learn and variant.accelerated:
        paces = schedule(iterations, tolerance is not None, y.dtype)
    run, objective = alternate(problem, w2, iterations if learn else 1, tolerance, paces)
    signals = _rescaled(run.state.signals, problem.unit, y.shape[:-1])
    w2 = run.state.w2.weights
    stopped = ~run.running if learn and tolerance is not None else True
    return FlowEstimate(
        flow=signals.flow,
        x0=signals.x0,
        x2=signals.x2,
        harmonic=signals.harmonic,
        weights=w2,
        objective=problem.unit**2 * jnp.pad(objective, (0, iterations - len(objective)), "edge"),
        converged=run.solved & stopped & valid,
        iterations=run.iterations,
    )


@jit_quickly("variant")
def _solve_signals(
    cx: Complex, y: Array, settings: _Settings, start: SolvedSignals | None, variant: _Variant
) -> SolvedSignals:
    problem = _problem(cx, y, settings, None, variant.mixed_precision)
    w2 = _given_weights(cx, y.dtype)
    if start is None:
        start = no_signals(problem)
    else:
        start = with_flow(cx, _rescaled(start, 1 / problem.unit, problem.y.shape[:1]), w2)
    if not variant.penalised:
        x0, x2, xh, converged = potentials(cx, y)
        return SolvedSignals(y, x0, x2, xh, converged, start.warm)
    found = _rescaled(q1(problem, w2, start), problem.unit, y.shape[:-1])
    valid = _is_valid(settings, w2) & has_valid_weights(cx, 1)
    return found._replace(converged=found.converged & valid)


@jit_quickly()
def _solve_weights(
    cx: Complex, y: Array, settings: _Settings, signals: SolvedSignals
) -> SolvedWeights:
    feasible = _feasible(cx, settings, y.dtype)
    problem = _problem(cx, y, settings, feasible, mixed_precision=False)
    signals = _rescaled(signals, 1 / problem.unit, problem.y.shape[:1])
    start = _first_weights(cx, feasible, None)
    w2, converged, _ = q2(problem, with_flow(cx, signals, start), start)
    return SolvedWeights(w2, converged & _is_valid(settings, w2) & has_valid_weights(cx, 1))


def _problem(
    cx: Complex, y: Array, settings: _Settings, feasible: Feasible | None, mixed_precision: bool
) -> Problem:
    l1 = jnp.broadcast_to(jnp.asarray(settings.l1, y.dtype), (3,))
    accuracy = scalar("accuracy", settings.accuracy, y.dtype)
    max_steps = jnp.asarray(settings.max_steps, jnp.int32)
    return set_up(cx, y, l1, feasible, accuracy, max_steps, mixed_precision)


def _feasible(cx: Complex, settings: _Settings, dtype: jnp.dtype) -> Feasible:
    ends = (scalar("bounds", end, dtype) for end in (settings.lower, settings.upper))
    lower, upper = (jnp.where(mask(cx, 2), end, 0) for end in ends)
    total = None if settings.total is None else scalar("total", settings.total, dtype)
    return Feasible(lower, upper, total)


def _weighted(cx: Complex, w2: Array) -> Complex:
    """Unlike `with_weights`, this takes the weights of a failed solve too, and reads no value."""
    return dataclasses.replace(cx, weights=(*cx.weights[:2], w2, *cx.weights[3:])[: cx.order + 1])


def _given_weights(cx: Complex, dtype: jnp.dtype) -> Array:
    return jnp.where(mask(cx, 2), metric(cx, 2, dtype), 0)


def _first_weights(cx: Complex, feasible: Feasible, key: Array | None) -> Array:
    """The complex's weights, or with a key log-uniform ones, moved into the feasible set."""
    w2 = metric(cx, 2, feasible.lower.dtype)
    if key is not None:
        lower, upper = (jnp.where(mask(cx, 2), end, 1) for end in (feasible.lower, feasible.upper))
        w2 = lower * (upper / lower) ** jax.random.uniform(key, w2.shape, w2.dtype)
    return project(w2, feasible, jnp.ones_like(w2))


def _rescaled(signals: SolvedSignals, factor: Array, batch: tuple[int, ...]) -> SolvedSignals:
    """The signals in another unit, and with other leading axes."""
    parts = (factor * x.astype(factor.dtype).reshape(*batch, x.shape[-1]) for x in signals[:4])
    return SolvedSignals._make([*parts, signals.converged, signals.warm])


def _is_penalised(l1: ArrayLike) -> bool:
    return not is_concrete(l1) or bool(np.asarray(l1).any())


def _is_valid(settings: _Settings, w2: Array) -> Array:
    """What `_checked` would have refused, had the settings not been traced."""
    adds_up = True if settings.total is None else jnp.isclose(w2.sum(), settings.total, 1e-4, 0)
    return jnp.all(jnp.asarray(settings.l1) >= 0) & adds_up


def _checked(
    cx: Complex,
    l1: ArrayLike | None,
    bounds: tuple[ArrayLike, ArrayLike] | None,
    total: ArrayLike | None,
    accuracy: ArrayLike,
    max_steps: int,
) -> _Settings:
    if l1 is None:
        raise TypeError(
            "pass the penalty `l1`, which sets how much is removed: try 1 to 4 times the noise's "
            "standard deviation, or use denoise, which needs no tuning. l1=0 is the paper's "
            "closed form, which splits the flow and removes nothing"
        )
    if np.shape(l1) not in ((), (3,)):
        raise ValueError("l1 must be one number, or three for x0, x2 and xh; vmap over a grid")
    lower, upper = np.array(BOUNDS) if bounds is None else bounds
    check_number("l1", l1)
    for name, value in {"bounds": bounds, "accuracy": accuracy, "max_steps": max_steps}.items():
        check_number(name, value, positive=True)
    if is_concrete(lower, upper) and np.greater(lower, upper):
        raise ValueError(f"bounds are {bounds}; put the lower one first")
    if total is not None and is_concrete(lower, upper, total, cx.counts):
        n = int(np.asarray(cx.counts)[2]) if cx.order > 1 else 0
        if not n * float(lower) <= float(total) <= n * float(upper):
            raise ValueError(
                f"{n} weights from {lower} to {upper} cannot add up to {total}; "
                "change `total` or widen `bounds`"
            )
    l1 = np.broadcast_to(np.asarray(l1, float), 3) if is_concrete(l1) else l1
    return _Settings(l1, lower, upper, total, accuracy, max_steps)


def _check_signals(cx: Complex, y: Array, signals: SolvedSignals, name: str) -> None:
    if not isinstance(signals, SolvedSignals):
        raise TypeError(f"`{name}` is a {type(signals).__name__}; pass a result of solve_signals")
    for x, k in ((signals.x0, 0), (signals.harmonic, 1), (signals.x2, 2)):
        if np.shape(x) != (*y.shape[:-1], size(cx, k)):
            raise ValueError(
                f"`{name}` has a signal of shape {np.shape(x)} at order {k}, for flows of shape "
                f"{y.shape} on {cx}; pass what solve_signals found for these flows"
            )
