"""Algorithm 1 of the paper: a flow and the triangle weights, by alternating minimisation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.entry import entry, precise
from wscjax.estimators.joint import admm as signal_step
from wscjax.estimators.joint.dictionary import curl_of, factor, make_dictionary
from wscjax.estimators.joint.projected_gradient import Feasible, curl_gram, project, solve_weights
from wscjax.operators.calculus import up
from wscjax.operators.decomposition import potentials
from wscjax.solvers.numerics import divide, dot, magnitude
from wscjax.topology.checks import check_number, complete_flows, scalar
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import ArrayLike, Complex, is_concrete, mask, metric, size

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


@entry("y", "l1", "bounds", "total")
def estimate_flow(
    cx: Complex,
    y: ArrayLike,
    l1: ArrayLike = 0.0,
    learn: bool = True,
    iterations: int = 10,
    *,
    tolerance: ArrayLike | None = None,
    bounds: tuple[ArrayLike, ArrayLike] | None = None,
    total: ArrayLike | None = None,
    key: Array | None = None,
    accuracy: ArrayLike = 1e-4,
    max_steps: int = 20_000,
) -> FlowEstimate:
    """Algorithm 1: estimate a noisy flow together with the triangle weights.

    It minimises `|B1' x0 + G1 B2 W2 x2 + xh - y|^2 + l1 (|x0|_1 + |x2|_1 + |xh|_1)` with `xh`
    harmonic, in turn over the signals (Q1) and the weights (Q2), from `cx.weights[2]`.

    Args:
        cx: The complex.
        y: Flows of shape `(..., E)`. They share one set of weights; `vmap` gives each its own.
        l1: The penalty, or three of them for `x0`, `x2` and `xh`. With none, Q1 has a closed form
            that returns `y` itself.
        learn: False keeps the weights. On unit weights that is the paper's flat-metric baseline.
        iterations: How many to run, or the most if `tolerance` is given.
        tolerance: Stops once an iteration lowers the objective by less than this fraction.
        bounds: The box for the weights, 1e-3 to 1e3 by default. The start is moved into it.
        total: Fixes the sum of the weights.
        key: Starts from random weights instead, log-uniform in the box.
        accuracy: The relative gap between each Q1's objective and its minimum.
        max_steps: The limit on the steps of each Q1 and Q2.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> flat = wsc.estimate_flow(cx, [2.0, -2.0, 2.0], l1=3.0, learn=False)
    >>> learned = wsc.estimate_flow(cx, [2.0, -2.0, 2.0], l1=3.0)
    >>> flat.flow.round(1).tolist(), learned.flow.round(1).tolist()
    ([1.5, -1.5, 1.5], [2.0, -2.0, 2.0])
    """
    y = complete_flows(cx, y)
    if np.shape(l1 if is_concrete(l1) else jnp.asarray(l1)) not in ((), (3,)):
        raise ValueError("l1 must be one number, or three for x0, x2 and xh; vmap over a grid")
    if not isinstance(iterations, int | np.integer) or iterations < 1:
        raise ValueError(f"iterations is {iterations}; it must be an integer, 1 or more")
    if not learn and (bounds is not None or total is not None or key is not None):
        raise ValueError("bounds, total and key concern learned weights; drop them or learn=False")
    lower, upper = BOUNDS if bounds is None else bounds
    check_number("l1", l1)
    check_number("tolerance", tolerance)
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
    penalised = not is_concrete(l1) or bool(np.asarray(l1).any())
    options = (lower, upper, total, key, tolerance, accuracy, max_steps)
    return _estimate(cx, y, l1, *options, learn, iterations, penalised)


@partial(jax.jit, static_argnames=("learn", "iterations", "penalised"))
@precise
def _estimate(
    cx: Complex,
    y: Array,
    l1: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    total: ArrayLike | None,
    key: Array | None,
    tolerance: ArrayLike | None,
    accuracy: ArrayLike,
    max_steps: Array,
    learn: bool,
    iterations: int,
    penalised: bool,
) -> FlowEstimate:
    dtype, real = y.dtype, mask(cx, 2)
    lower, upper = scalar("bounds", lower, dtype), scalar("bounds", upper, dtype)
    total = None if total is None else scalar("total", total, dtype)
    feasible = Feasible(jnp.where(real, lower, 0), jnp.where(real, upper, 0), total)
    w = metric(cx, 2, dtype)
    if key is not None:
        w = lower * (upper / lower) ** jax.random.uniform(key, w.shape, dtype)
    w = project(w, feasible, jnp.ones_like(w)) if learn else jnp.where(real, w, 0)
    l1 = jnp.broadcast_to(jnp.asarray(l1, dtype), (3,))
    valid = jnp.all(l1 >= 0) & (True if total is None else jnp.isclose(w.sum(), total, 1e-4, 0))
    if not penalised:
        x0, x2, harmonic, converged = potentials(with_weights(cx, 2, w), y)
        zeros, one = jnp.zeros(iterations, dtype), jnp.ones((), jnp.int32)
        return FlowEstimate(y, x0, x2, harmonic, w, zeros, converged & valid, one)

    unit = magnitude(y)
    settings = scalar("accuracy", accuracy, dtype), jnp.asarray(max_steps, jnp.int32), tolerance
    learn = learn and cx.order > 1
    rounds = iterations if learn else 1
    flows = y.reshape(-1, size(cx, 1)) / unit
    out = _alternate(cx, flows, l1 / unit, w, feasible if learn else None, rounds, *settings)
    signals = [unit * x.reshape(*y.shape[:-1], x.shape[-1]) for x in out[:4]]
    objective = unit**2 * jnp.pad(out.objective, (0, iterations - rounds), "edge")
    return FlowEstimate._make(
        [*signals, out.weights, objective, out.converged & valid, out.iterations]
    )


def _alternate(
    cx: Complex,
    y: Array,
    l1: Array,
    w: Array,
    feasible: Feasible | None,
    iterations: int,
    accuracy: Array,
    max_steps: Array,
    tolerance: ArrayLike | None,
) -> FlowEstimate:
    """The loop, for flows of shape `(M, E)` and of about unit size."""
    (m, edges), nodes, triangles = y.shape, size(cx, 0), size(cx, 2)
    dictionary, converged = make_dictionary(cx, y.dtype)
    form, gram = factor(jax.lax.stop_gradient(dictionary)), curl_gram(cx, y.dtype)
    strengths = jnp.repeat(l1, np.array([nodes, triangles, edges]))
    cuts = [nodes, nodes + triangles]

    def stretch(w: Array) -> Array:  # from the solver's unknowns to x0, x2 and xh
        return dictionary.scale * jnp.pad(divide(1, w), (nodes, edges), constant_values=1)

    def evaluate(z: Array, w: Array) -> tuple[Array, Array]:
        x0, x2, harmonic = jnp.split(z, cuts, 1)
        flow = up(cx, x0, 0) + curl_of(cx, w[None] * x2) + harmonic
        return flow, jnp.sum((flow - y) ** 2, 1) + dot(abs(z), strengths[None])

    def iteration(carry: tuple, index: Array) -> tuple[tuple, tuple]:
        z, w, flow, objective, warm, converged, running = carry
        penalty = strengths * stretch(w)
        problem = signal_step.Problem(
            y, *(jnp.broadcast_to(a, (m, *a.shape)) for a in (penalty, accuracy, max_steps))
        )
        v, solved, warm = signal_step.solve_signals(dictionary, form, problem, warm, index, running)
        new = v * stretch(w)[None]
        # A solve that ends within its accuracy may still be above the last point. Keep that one,
        # with the derivatives of the minimiser that both stand for.
        better = evaluate(new, w)[1] <= objective
        new += jax.lax.stop_gradient(jnp.where(better[:, None], 0, z - new))
        (flow_new, value), weights = evaluate(new, w), w
        if feasible is not None:
            x2, goal = jnp.split(new, cuts, 1)[1], accuracy / 100 * value.sum()
            weights, fitted = solve_weights(
                cx, gram, w, x2, y - flow_new, feasible, goal, max_steps, running
            )
            (flow_new, value), solved = evaluate(new, weights), solved & fitted
        ran = running
        if tolerance is not None:
            running &= (index == 0) | (objective.sum() - value.sum() > tolerance * value.sum())
        kept = jax.tree.map(
            partial(jnp.where, ran), (new, weights, flow_new, value), (z, w, flow, objective)
        )
        carry = (*kept, warm, converged & solved, running)
        return carry, (kept[3].sum(), ran)

    z = jnp.zeros((m, len(strengths)), y.dtype)
    sizes = jax.lax.stop_gradient((y, mask(cx, 1).sum(dtype=y.dtype), l1.mean()))
    warm = signal_step.cold_start(*sizes, len(strengths))
    start: tuple = (z, w, 0 * y, jnp.sum(y**2, 1), warm, converged, jnp.array(True))
    end, (objective, ran) = jax.lax.scan(iteration, start, jnp.arange(iterations))
    z, w, flow, *_, converged, running = end
    if feasible is not None and tolerance is not None:
        converged &= ~running
    x0, x2, harmonic = jnp.split(z, cuts, 1)
    return FlowEstimate(flow, x0, x2, harmonic, w, objective, converged, ran.sum(dtype=jnp.int32))
