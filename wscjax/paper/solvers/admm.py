"""ADMM for the lasso behind Q1. `init` and `run` take a batch of flows, and the rest take one.

It minimises `|D theta - y|^2 + sum(penalty * |v|)`, where `v` is `theta` with the harmonic
coefficients spelled out on the edges. It keeps a sparse iterate and a dense one, and moves a point
until they agree:

    sparse = soft_threshold(point, penalty / rho)
    dense  = argmin |D theta - y|^2 + rho / 2 |v - (2 sparse - point)|^2
    point += RELAXATION * (dense - sparse)

A step is linear in the point and its sparse part. So after one exact step, the next work on the
changes of both, and float32 rounds only those: it limits no accuracy.

Anderson acceleration spares a tenth of the steps or less, and a `rho` that varies from step to step
can diverge. An exact solve on the settled zeros costs about as much as a warm start's steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import precise
from wscjax.paper.solvers import duality
from wscjax.paper.solvers.dictionary import Factored, Form, Forms, compress, expand, ridge
from wscjax.solvers.iteration import iterate
from wscjax.solvers.numerics import clamp, divide, soft_threshold

RELAXATION = 1.7
"""Over-relaxation, which converges below 2 and is usually fastest from 1.5 to 1.8."""
STEPS_PER_CHECK = 7
"""Steps between looks at the duality gap, each of which costs about four steps. Six and eight
are as fast."""
STIFFER = 1.6
"""A factor on the `rho` that balances the residuals. It spares weak penalties a fifth of steps."""


class Lasso(NamedTuple):
    y: Array  # (E,)
    penalty: Array  # (N + T + E,)
    accuracy: Array
    max_steps: Array


class State(NamedTuple):
    point: Array  # (N + T + E,) the sparse iterate plus the multiplier over `rho`
    nu: Array  # (E,) the last dual point, which tends to the residual
    rho: Array
    steps: Array
    solved: Array
    may_go_on: Array  # it has steps left, and has not failed

    @property
    def active(self) -> Array:
        return ~self.solved & self.may_go_on


class Step(NamedTuple):
    """A point, and the ridge regression from it."""

    point: Array  # (N + T + E,)
    dense: Array  # (N + T + E,)
    dual: Array  # (E,) its linear solve, which is its residual over `rho / 2`


def init(lasso: Lasso, rho: Array, point: Array, active: Array) -> State:
    """For a batch of flows. Unless it is `active`, all count as solved."""
    active = jnp.full(len(point), active)
    return State(point, jnp.zeros_like(lasso.y), rho, 0 * lasso.max_steps, ~active, active)


def run(forms: Forms, lasso: Lasso, state: State) -> State:
    """`advance` each flow of a batch, until its gap closes."""
    return iterate(advance, forms, lasso._replace(y=forms.exact.rotate(lasso.y)), state)


def sparse_part(lasso: Lasso, rho: Array, point: Array) -> Array:
    return soft_threshold(point, lasso.penalty * (1 / rho))


def step(
    form: Form, rho: Array, y: Array | float, point: Array, sparse: Array, guess: Array | None
) -> Step:
    """The dense iterate for a point with that sparse part. Its linear solve starts from `guess`."""
    return Step(point, *ridge(form, y, 2 * sparse - point, rho / 2, guess))


@precise
def advance(forms: Forms, lasso: Lasso, state: State) -> State:
    """One exact step, several rough ones, and a look at the duality gap."""
    rho, steps = state.rho, state.steps + STEPS_PER_CHECK
    sparse = sparse_part(lasso, rho, state.point)
    first = step(forms.exact, rho, lasso.y, state.point, sparse, 2 / rho * state.nu)
    last = _sprint(forms.rough, lasso, rho, first)

    pair = _as_pair(forms.rough, lasso, rho, last)
    pair = duality.repair(forms.rough, lasso.penalty, pair)
    solved, objective = duality.certify(pair, lasso.y, lasso.penalty, lasso.accuracy)

    move = RELAXATION * (last.dense - sparse_part(lasso, rho, last.point))
    point, rho = _rebalanced(lasso, rho, last.point, jnp.where(solved, 0, move), steps)
    may_go_on = (steps < lasso.max_steps) & jnp.isfinite(objective)
    return State(point, pair.nu, rho, steps, solved, may_go_on)


def _sprint(rough: Form, lasso: Lasso, rho: Array, first: Step) -> Step:
    """The last of `STEPS_PER_CHECK` steps. The loop holds each step's change from the first."""
    dtype = rough.basis.dtype
    bound = lasso.penalty * (1 / rho)
    lower = (-bound - first.point).astype(dtype)
    upper = (bound - first.point).astype(dtype)
    first_move = (first.dense - sparse_part(lasso, rho, first.point)).astype(dtype)

    def sparse_change(change: Array) -> Array:
        """`soft_threshold(first.point + change) - soft_threshold(first.point)`."""
        return change - (clamp(change, lower, upper) - clamp(jnp.zeros_like(change), lower, upper))

    def next_step(_: int, last: Step) -> Step:
        move = first_move + last.dense - sparse_change(last.point)
        point = last.point + RELAXATION * move
        return step(rough, rho.astype(dtype), 0.0, point, sparse_change(point), last.dual)

    zeros = jax.tree.map(partial(jnp.zeros_like, dtype=dtype), first)
    changes = jax.lax.fori_loop(1, STEPS_PER_CHECK, next_step, zeros)
    return jax.tree.map(jnp.add, first, changes)


def _as_pair(rough: Form, lasso: Lasso, rho: Array, last: Step) -> duality.Pair:
    """The sparse iterate, made harmonic, with the dense one's residual for a dual point."""
    sparse = sparse_part(lasso, rho, last.point)
    # `dense` is harmonic already, so only its small offset from `sparse` needs projecting.
    offset = (last.dense - sparse).astype(rough.basis.dtype)
    theta = compress(rough, offset)
    v = sparse + (offset - expand(rough, theta))

    nu = rho / 2 * last.dual  # y - D dense
    if isinstance(rough, Factored):
        residual = nu + rough.synthesize(theta)
    else:  # conjugate gradients leave `nu` a little off
        residual = lasso.y - rough.synthesize(compress(rough, v))
    q = rho * (last.dense - 2 * sparse + last.point)  # 2 D' nu, as `dense` is a minimiser
    return duality.Pair(v, residual, nu, q)


def _rebalanced(
    lasso: Lasso, rho: Array, point: Array, move: Array, steps: Array
) -> tuple[Array, Array]:
    """The moved point, and a `rho` that evens out the two residuals.

    It changes ever more rarely, so that ADMM settles.
    """
    norm = partial(jnp.linalg.norm, axis=-1)
    sparse = sparse_part(lasso, rho, point + move)
    multiplier = point + move - sparse
    change = sparse - sparse_part(lasso, rho, point)
    primal = divide(norm(move - change), norm(sparse))
    drift = divide(norm(change), norm(multiplier))

    checks = steps // STEPS_PER_CHECK
    is_due = (checks >= 4) & (checks & (checks - 1) == 0)  # at checks 4, 8, 16 and so on
    is_due &= primal + drift > 0
    factor = jnp.where(is_due, jnp.clip(STIFFER * jnp.sqrt(primal / drift), 1 / 3, 3), 1)
    return sparse + multiplier * (1 / factor), rho * factor
