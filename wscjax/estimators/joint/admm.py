"""The lasso behind Q1, by ADMM with a duality gap as its certificate.

It minimises `|D theta - y|^2 + sum(penalty * |v|)`, where `v` is `theta` with the harmonic
coefficients spelled out on the edges. `solve` takes a batch of flows, and the rest take one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.entry import precise
from wscjax.estimators.joint.dictionary import Dictionary, Factored
from wscjax.solvers.iteration import implicit, iterate
from wscjax.solvers.numerics import clamp, divide, dot, epsilon, soft_threshold

RELAXATION = 1.7
"""Over-relaxation, which converges below 2 and is usually fastest from 1.5 to 1.8."""
STEPS_PER_CHECK = 6
"""Steps between looks at the duality gap, each of which costs about a step."""

Form = Dictionary | Factored


class Lasso(NamedTuple):
    y: Array  # (E,)
    penalty: Array  # (N + T + E,)
    accuracy: Array
    max_steps: Array


class State(NamedTuple):
    point: Array  # (N + T + E,) the sparse iterate plus the scaled multiplier
    dual: Array  # (E,) the last solve's result, proportional to the residual
    rho: Array
    steps: Array
    solved: Array
    active: Array


class Start(NamedTuple):
    """What one solve leaves for the next."""

    sparse: Array  # (M, N + T + E)
    subgradient: Array  # (M, N + T + E)
    trend: Array  # (M, N + T + E) the last move of whichever of those two is free to move
    rho: Array  # (M,)
    solves: Array  # () how many came before


def _compress(form: Form, v: Array) -> Array:
    edges = len(form.basis)
    return jnp.concatenate([v[:-edges], v[-edges:] @ form.basis])


def _expand(form: Form, theta: Array) -> Array:
    holes = form.basis.shape[1]
    return jnp.concatenate([theta[:-holes], theta[-holes:] @ form.rows])


def _stepper(form: Form, lasso: Lasso, rho: Array) -> Callable:
    """One step of ADMM, from a point and a guess of the linear solve to the next pair."""
    bound, invert = lasso.penalty * (1 / rho), form.solver(rho / 2)

    @precise
    def step(point: Array, guess: Array | None) -> tuple[Array, Array]:
        sparse = soft_threshold(point, bound)
        theta = _compress(form, 2 * sparse - point)
        dual = invert(lasso.y - form.synthesize(theta), guess)
        return point + RELAXATION * (_expand(form, theta + form.analyze(dual)) - sparse), dual

    return step


@precise
def _advance(form: Form, lasso: Lasso, state: State) -> State:
    y, penalty, rho = lasso.y, lasso.penalty, state.rho
    step = _stepper(form, lasso, rho)
    before, point, dual = jax.lax.fori_loop(
        0, STEPS_PER_CHECK, lambda _, s: (s[1], *step(*s[1:])), (state.point, *state[:2])
    )
    sparse, last = (soft_threshold(p, penalty * (1 / rho)) for p in (point, before))
    theta = _compress(form, sparse)
    v, residual = _expand(form, theta), y - form.synthesize(theta)
    objective = dot(residual, residual) + dot(penalty, abs(v))

    # Any nu gives a lower bound once scaled so that its subgradient q is within the penalty. The
    # slack moves the optimum by a twentieth of the accuracy, and admits penalties of zero.
    nu, q = rho / 2 * dual, rho * ((point - before) * (1 / RELAXATION) + before - last)
    slack = divide(lasso.accuracy * objective / 20, abs(v).sum() + abs(y).sum())
    shrink = 1 / jnp.maximum(1, jnp.max(divide(abs(q), penalty + slack)))
    gap = objective - shrink * dot(nu, 2 * y - shrink * nu)
    solved = gap <= 0.9 * lasso.accuracy * objective + (30 * epsilon(y.dtype)) ** 2 * dot(y, y)

    # Balance the two residuals, ever more rarely, so that the iteration settles.
    checks = state.steps // STEPS_PER_CHECK + 1
    multiplier, change = point - sparse, sparse - last
    squares = jnp.stack([point - before - change, sparse, change, multiplier]) ** 2
    primal, drift = divide(*jnp.sqrt(squares.sum(1)).reshape(2, 2).T)
    due = (checks >= 4) & (checks & (checks - 1) == 0) & ~solved & (primal + drift > 0)
    new = jnp.where(due, rho * jnp.clip(jnp.sqrt(primal / drift), 1 / 3, 3), rho)
    steps = state.steps + STEPS_PER_CHECK
    active = ~solved & (steps < lasso.max_steps) & jnp.isfinite(objective)
    return State(sparse + multiplier * (rho / new), dual * (rho / new), new, steps, solved, active)


def cold_start(y: Array, edges: Array, penalty: Array, length: int) -> Start:
    """Zeros for flows `y` on that many real edges, with step sizes to suit a typical `penalty`."""
    strength = divide(penalty, jnp.sqrt(dot(y, y) / edges))
    zeros = jnp.zeros((len(y), length), y.dtype)
    rho = jnp.clip(1.5 * jnp.sqrt(strength), 1e-4, 4)
    return Start(zeros, zeros, zeros, rho, jnp.zeros((), y.dtype))


def solve(
    dictionary: Dictionary, form: Form, lasso: Lasso, start: Start, active: Array
) -> tuple[Array, Array, Start]:
    """Minimisers `v` for a batch of flows, whether they converged, and the next warm start."""
    lasso = Lasso(lasso.y, *(jnp.broadcast_to(a, (len(lasso.y), *a.shape)) for a in lasso[1:]))
    # Successive minimisers move smoothly, so carry on along the last move, a little less far.
    age = start.solves
    ahead = start.trend * jnp.maximum(age - 1, 0) / jnp.maximum(age, 1)
    inverse, penalty = 1 / start.rho[:, None], lasso.penalty
    point = jnp.where(
        start.sparse == 0,
        clamp(start.subgradient + ahead, -penalty, penalty) * inverse,
        start.sparse + ahead + jnp.sign(start.sparse) * penalty * inverse,
    )
    active = jnp.full(len(point), active)
    state = State(point, 0 * lasso.y, start.rho, 0 * lasso.max_steps, ~active, active)
    state = iterate(_advance, form, lasso._replace(y=form.rotate(lasso.y)), state)

    sparse = soft_threshold(state.point, jax.lax.stop_gradient(penalty) * (1 / state.rho[:, None]))
    subgradient = state.rho[:, None] * (state.point - sparse)
    trend = jnp.where(sparse == 0, subgradient - start.subgradient, sparse - start.sparse)
    trend = jnp.where((sparse == 0) == (start.sparse == 0), trend, 0)

    def finish(lasso: Lasso, rho: Array, point: Array) -> Array:
        point = implicit(lambda p: _stepper(dictionary, lasso, rho)(p, None)[0], point)
        sparse = soft_threshold(point, lasso.penalty * (1 / rho))
        return _expand(dictionary, _compress(dictionary, sparse))

    v = jax.vmap(finish)(lasso, state.rho, state.point)
    return v, state.solved.all(), Start(sparse, subgradient, trend, state.rho, age + 1)
