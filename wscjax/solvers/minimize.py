"""Smooth minimisation by L-BFGS, and implicit derivatives of the minimiser.

optax gives the directions. Its own line search traces the loss several times, and takes longer to
compile than most fits take to run, so the one here has a single place that evaluates the loss.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from wscjax.entry import precise
from wscjax.solvers.conjugate_gradient import solve_definite
from wscjax.solvers.numerics import dot, epsilon

Loss = Callable[[Array], Array]

DECREASE, CURVATURE = 1e-4, 0.9
"""The usual constants of Wolfe's two conditions."""
TRIALS = 20
"""The most step lengths that one line search tries."""
ROUNDING = 100
"""Units of rounding in a loss, within which slopes decide whether it fell."""


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class _State(NamedTuple):
    point: _Point
    direction: Array
    memory: optax.OptState
    steps: Array
    moving: Array


class _Search(NamedTuple):
    best: _Point  # the furthest trial that lowered the loss enough
    short: Array  # its step length
    long: Array  # the least length that did not
    length: Array  # the next to try
    trials: Array
    done: Array


def minimize(
    loss: Loss, start: Array, tolerance: Array | float, limit: Array | int
) -> tuple[Array, Array]:
    """A minimiser by L-BFGS, and whether each entry of the gradient is within `tolerance`."""
    x, slope = _root(loss, start, lambda x: descend(loss, x, tolerance, limit)[:2])
    return x, slope <= tolerance


def as_minimizer(loss: Loss, x: Array) -> Array:
    """`x`, a minimiser of `loss`, with derivatives in all that `loss` closes over."""
    return _root(loss, x, lambda x: (x, ()))[0]


@precise
def descend(
    loss: Loss, start: Array, tolerance: Array | float, limit: Array | int
) -> tuple[Array, Array, Array]:
    """L-BFGS, with no derivatives: where it ends, the largest entry of the gradient, the steps."""
    lbfgs, limit = optax.scale_by_lbfgs(), jnp.asarray(limit, jnp.int32)

    def step(state: _State) -> _State:
        point = _search(loss, state.point, state.direction)
        uphill, memory = lbfgs.update(point.gradient, state.memory, point.x)
        memory = jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), memory, state.memory)
        # A search that ran out of trials can leave a pair of negative curvature in the memory.
        direction = (-uphill * jnp.sign(dot(uphill, point.gradient))).astype(start.dtype)
        moved = (state.steps < 0) | jnp.any(point.x != state.point.x)
        return _State(point, direction, memory, state.steps + 1, moved)

    def unfinished(state: _State) -> Array:
        steep = jnp.max(abs(state.point.gradient)) > tolerance
        return (state.steps < 0) | (state.moving & steep & (state.steps < limit))

    # Step -1 goes nowhere from an infinite loss, and so only evaluates the start.
    nowhere = _Point(start, jnp.array(jnp.inf, start.dtype), 0 * start)
    first = _State(nowhere, 0 * start, lbfgs.init(start), jnp.int32(-1), jnp.array(True))
    end = jax.lax.while_loop(unfinished, step, first)
    slope = jnp.max(abs(end.point.gradient))
    return end.point.x, jnp.where(jnp.isfinite(end.point.value), slope, jnp.inf), end.steps


def _search(loss: Loss, start: _Point, direction: Array) -> _Point:
    """A point along `direction` that meets Wolfe's conditions, or else the best one tried."""
    slope = dot(start.gradient, direction)
    rounding = ROUNDING * epsilon(slope.dtype) * (1 + abs(start.value))

    def attempt(search: _Search) -> _Search:
        length, x = search.length, start.x + search.length * direction
        value, gradient = jax.value_and_grad(loss)(x)
        rise, end_slope = value.astype(x.dtype) - start.value, dot(gradient, direction)
        # Hager and Zhang's test: on a parabola, the mean of the two slopes gives the rise.
        by_slopes = (rise <= rounding) & ((slope + end_slope) / 2 <= DECREASE * slope)
        fell = ((rise <= DECREASE * length * slope) | by_slopes) & jnp.isfinite(end_slope)
        trial = _Point(x, value.astype(x.dtype), gradient)
        best = jax.tree.map(lambda new, old: jnp.where(fell, new, old), trial, search.best)
        short, long = jnp.where(fell, length, search.short), jnp.where(fell, search.long, length)
        length = jnp.where(jnp.isfinite(long), short + (long - short) / 3, 3 * length)
        done = fell & (end_slope >= CURVATURE * slope)
        return _Search(best, short, long, length, search.trials + 1, done)

    zero = jnp.zeros_like(slope)
    first = _Search(start, zero, zero + jnp.inf, zero + 1, jnp.int32(0), jnp.array(False))
    return jax.lax.while_loop(lambda s: ~s.done & (s.trials < TRIALS), attempt, first).best


def _root(loss: Loss, start: Array, solve: Callable[[Array], tuple]) -> tuple[Array, Any]:
    return jax.lax.custom_root(
        precise(jax.grad(loss)),
        jax.lax.stop_gradient(start),
        lambda _, x: solve(x),
        lambda hessian, b: solve_definite(hessian, b, jnp.ones_like(b))[0],
        has_aux=True,
    )
