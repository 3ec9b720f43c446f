"""The lasso behind Q1, by ADMM with a duality gap as its certificate.

It minimises `|D theta - y|^2 + sum(penalty * |v|)`, where `v` is `theta` with the harmonic
coefficients spelled out on the edges. `solve` takes a batch of flows, and the rest take one.

It takes about 100 steps for a flow at `l1` = 4, and 290 at 0.5. Anderson acceleration spares a
tenth of those or less. An exact solve on the settled zeros costs about as much as a warm start's
steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import precise
from wscjax.estimators.joint.dictionary import Dictionary, Factored
from wscjax.solvers.derivatives import implicit, with_derivatives
from wscjax.solvers.iteration import iterate
from wscjax.solvers.numerics import clamp, divide, dot, epsilon, soft_threshold

RELAXATION = 1.7
"""Over-relaxation, which converges below 2 and is usually fastest from 1.5 to 1.8."""
STEPS_PER_CHECK = 7
"""Steps between looks at the duality gap, each of which costs about four steps. Five, six and
eight take up to a tenth longer."""
STIFFER = 1.6
"""A factor on the `rho` that balances the residuals. It spares weak penalties a fifth of steps."""
RIDGE = 1e-3
"""Keeps the repair of a dual point regular, where padding makes `D D'` singular."""

Form = Dictionary | Factored


class Lasso(NamedTuple):
    y: Array  # (E,)
    penalty: Array  # (N + T + E,)
    accuracy: Array
    max_steps: Array


class State(NamedTuple):
    point: Array  # (N + T + E,) the sparse iterate plus the scaled multiplier
    move: Array  # (N + T + E,) the next step from there
    dual: Array  # (E,) that step's solve, proportional to the residual
    rho: Array
    steps: Array
    solved: Array
    may_go_on: Array  # it has steps left, and has not failed

    @property
    def active(self) -> Array:
        return ~self.solved & self.may_go_on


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


@precise
def _move(
    form: Form, rho: Array, y: Array | float, point: Array, sparse: Array, guess: Array | None
) -> tuple[Array, Array]:
    """One step of ADMM from a point with that sparse part, and its linear solve from `guess`."""
    theta = _compress(form, 2 * sparse - point)
    dual = form.solve(y - form.synthesize(theta), rho / 2, guess)
    return RELAXATION * (_expand(form, theta + form.analyze(dual)) - sparse), dual


def _sparse(lasso: Lasso, rho: Array, point: Array) -> Array:
    return soft_threshold(point, lasso.penalty * (1 / rho))


@precise
def _advance(forms: tuple[Form, Form], lasso: Lasso, state: State) -> State:
    """Several steps in the rough form, then one in the exact form, which checks the gap."""
    form, rough = forms
    point, guess = _sprint(rough, lasso, state)
    rho = _balanced(lasso, state)
    sparse = _sparse(lasso, state.rho, point)
    point = sparse + (point - sparse) * (state.rho / rho)
    move, dual = _move(form, rho, lasso.y, point, sparse, guess * (state.rho / rho))

    subgradient = rho * (move * (1 / RELAXATION) + point - sparse)
    nu, subgradient = _repair(rough, lasso.penalty, rho / 2 * dual, subgradient)
    solved, objective = _certify(form, lasso, sparse, nu, subgradient)
    steps = state.steps + STEPS_PER_CHECK
    may_go_on = (steps < lasso.max_steps) & jnp.isfinite(objective)
    return State(point, move, dual, rho, steps, solved, may_go_on)


def _sprint(rough: Form, lasso: Lasso, state: State) -> tuple[Array, Array]:
    """The point and the solve after `STEPS_PER_CHECK` steps.

    A step is linear in the point and its sparse part. So these steps work on the changes of both,
    and float32 rounds only those: it limits no accuracy.
    """
    bound, dtype = lasso.penalty * (1 / state.rho), rough.basis.dtype
    lower, upper, first, rho = (
        a.astype(dtype) for a in (-bound - state.point, bound - state.point, state.move, state.rho)
    )

    def step(_: int, changes: tuple[Array, Array]) -> tuple[Array, Array]:
        point, dual = changes
        sparse = point - (clamp(point, lower, upper) - clamp(0 * point, lower, upper))
        move, dual = _move(rough, rho, 0.0, point, sparse, dual)
        return point + first + move, dual

    point, dual = jax.lax.fori_loop(
        1, STEPS_PER_CHECK, step, (first, jnp.zeros_like(state.dual, dtype))
    )
    return state.point + state.move + (point - first), state.dual + dual


def _repair(rough: Form, penalty: Array, nu: Array, q: Array) -> tuple[Array, Array]:
    """A dual point near `nu` whose subgradient, unlike `q`, is nearly within the penalty.

    `_certify` scales the whole point down for its worst entry. So mirror each excess back inside,
    and move `nu` by least squares to match. That can halve the steps.
    """
    if not isinstance(rough, Factored):  # conjugate gradients would cost what they save
        return nu, q
    mirrored = clamp(2 * clamp(q, -penalty, penalty) - q, -penalty, penalty)
    change, ridge = (jnp.asarray(a, rough.basis.dtype) for a in (mirrored - q, 2 * RIDGE))
    unmatched, dual = _move(rough, ridge, 0.0, change, 0 * change, None)
    return nu + dual / 2, mirrored + unmatched * (1 / RELAXATION)


def _certify(form: Form, lasso: Lasso, sparse: Array, nu: Array, q: Array) -> tuple[Array, Array]:
    """Whether the dual point `nu`, with its subgradient `q`, closes the gap; and the objective."""
    y, penalty, theta = lasso.y, lasso.penalty, _compress(form, sparse)
    v, residual = _expand(form, theta), y - form.synthesize(theta)
    objective = dot(residual, residual) + dot(penalty, abs(v))
    # Any nu gives a lower bound once scaled so that q is within the penalty. The slack moves the
    # optimum by a twentieth of the accuracy, and admits penalties of zero.
    slack = divide(lasso.accuracy * objective / 20, abs(v).sum() + abs(y).sum())
    shrink = 1 / jnp.maximum(1, jnp.max(divide(abs(q), penalty + slack)))
    gap = objective - shrink * dot(nu, 2 * y - shrink * nu)
    rounding = (30 * epsilon(y.dtype)) ** 2 * dot(y, y)
    return gap <= 0.9 * lasso.accuracy * objective + rounding, objective


def _balanced(lasso: Lasso, state: State) -> Array:
    """The `rho` that evens out the two residuals. It changes ever more rarely, so ADMM settles."""
    sparse = _sparse(lasso, state.rho, state.point)
    change = _sparse(lasso, state.rho, state.point + state.move) - sparse
    norm = partial(jnp.linalg.norm, axis=-1)
    primal = divide(norm(state.move - change), norm(sparse))
    drift = divide(norm(change), norm(state.point - sparse))
    checks = state.steps // STEPS_PER_CHECK + 1
    due = (checks >= 4) & (checks & (checks - 1) == 0) & (primal + drift > 0)
    return state.rho * jnp.where(due, jnp.clip(STIFFER * jnp.sqrt(primal / drift), 1 / 3, 3), 1)


def cold_start(y: Array, edges: Array, penalty: Array, length: int) -> Start:
    """Zeros for flows `y` on that many real edges, with step sizes to suit a typical `penalty`."""
    strength = divide(penalty, jnp.sqrt(dot(y, y) / edges))
    zeros = jnp.zeros((len(y), length), y.dtype)
    rho = jnp.clip(1.5 * jnp.sqrt(strength), 1e-4, 4)
    return Start(zeros, zeros, zeros, rho, jnp.zeros((), y.dtype))


def solve(
    dictionary: Dictionary, forms: tuple[Form, Form], lasso: Lasso, start: Start, active: Array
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
    state = _run(*jax.lax.stop_gradient((forms, lasso, start.rho, point)), active)

    sparse = jax.vmap(_sparse)(jax.lax.stop_gradient(lasso), state.rho, state.point)
    subgradient = state.rho[:, None] * (state.point - sparse)
    trend = jnp.where(sparse == 0, subgradient - start.subgradient, sparse - start.sparse)
    trend = jnp.where((sparse == 0) == (start.sparse == 0), trend, 0)

    def finish(lasso: Lasso, rho: Array, point: Array) -> Array:
        point = with_derivatives(point, _as_fixed_point, dictionary, lasso, rho)
        return _expand(dictionary, _compress(dictionary, _sparse(lasso, rho, point)))

    v = jax.vmap(finish)(lasso, state.rho, state.point)
    return v, state.solved.all(), Start(sparse, subgradient, trend, state.rho, age + 1)


def _run(forms: tuple[Form, Form], lasso: Lasso, rho: Array, point: Array, active: Array) -> State:
    """ADMM on each flow of a batch, until its gap closes."""
    form = forms[0]
    lasso, active = lasso._replace(y=form.rotate(lasso.y)), jnp.full(len(point), active)
    sparse = jax.vmap(_sparse)(lasso, rho, point)
    move, dual = jax.vmap(partial(_move, form))(rho, lasso.y, point, sparse, 0 * lasso.y)
    first = State(point, move, dual, rho, 0 * lasso.max_steps, ~active, active)
    return iterate(_advance, forms, lasso, first)


def _as_fixed_point(point: Array, dictionary: Dictionary, lasso: Lasso, rho: Array) -> Array:
    def step(point: Array) -> Array:
        return point + _move(dictionary, rho, lasso.y, point, _sparse(lasso, rho, point), None)[0]

    return implicit(step, point)
