"""The lasso behind Q1 for a batch of flows: its warm starts and its derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.paper.solvers import admm, screening
from wscjax.paper.solvers.admm import Lasso, sparse_part
from wscjax.paper.solvers.dictionary import Dictionary, Forms, compress, expand
from wscjax.solvers.derivatives import implicit, with_derivatives
from wscjax.solvers.numerics import clamp, divide, dot


class Start(NamedTuple):
    """What one solve leaves for the next."""

    sparse: Array  # (M, N + T + E)
    subgradient: Array  # (M, N + T + E)
    trend: Array  # (M, N + T + E) the last move of whichever of those two is free to move
    rho: Array  # (M,)
    solves: Array  # () how many came before


@partial(jax.jit, inline=True)  # so that all programs of these shapes trace it once
def solve(
    dictionary: Dictionary,
    forms: Forms,
    screen: screening.Screen | None,
    lasso: Lasso,
    start: Start,
    active: Array,
) -> tuple[Array, Array, Start]:
    """Minimisers `v` for a batch of flows, whether they converged, and the next warm start."""
    lasso = Lasso(lasso.y, *(jnp.broadcast_to(a, (len(lasso.y), *a.shape)) for a in lasso[1:]))
    fixed, start = jax.lax.stop_gradient((lasso, start))
    state = admm.init(fixed, start.rho, _first_point(fixed, start), active)
    if screen is not None:
        state = screening.attempt(screen, fixed, state)
    state = admm.run(forms, fixed, state)

    def finish(lasso: Lasso, rho: Array, point: Array) -> Array:
        point = with_derivatives(point, _as_fixed_point, dictionary, lasso, rho)
        return expand(dictionary, compress(dictionary, sparse_part(lasso, rho, point)))

    v = jax.vmap(finish)(lasso, state.rho, state.point)
    return v, state.solved.all(), _next_start(fixed, start, state)


def cold_start(y: Array, edges: Array, penalty: Array, length: int) -> Start:
    """Zeros for flows `y` on that many real edges, with step sizes to suit a typical `penalty`."""
    strength = divide(penalty, jnp.sqrt(dot(y, y) / edges))
    zeros = jnp.zeros((len(y), length), y.dtype)
    rho = jnp.clip(1.5 * jnp.sqrt(strength), 1e-4, 4)
    return Start(zeros, zeros, zeros, rho, jnp.zeros((), y.dtype))


def _first_point(lasso: Lasso, start: Start) -> Array:
    """Successive minimisers move smoothly, so carry on along the last move, a little less far."""
    age, inverse = start.solves, 1 / start.rho[:, None]
    ahead = start.trend * (jnp.maximum(age - 1, 0) / jnp.maximum(age, 1))
    if_zero = clamp(start.subgradient + ahead, -lasso.penalty, lasso.penalty) * inverse
    if_used = start.sparse + ahead + jnp.sign(start.sparse) * lasso.penalty * inverse
    return jnp.where(start.sparse == 0, if_zero, if_used)


def _next_start(lasso: Lasso, last: Start, state: admm.State) -> Start:
    sparse = jax.vmap(sparse_part)(lasso, state.rho, state.point)
    subgradient = state.rho[:, None] * (state.point - sparse)
    trend = jnp.where(sparse == 0, subgradient - last.subgradient, sparse - last.sparse)
    trend = jnp.where((sparse == 0) == (last.sparse == 0), trend, 0)
    return Start(sparse, subgradient, trend, state.rho, last.solves + 1)


def _as_fixed_point(point: Array, dictionary: Dictionary, lasso: Lasso, rho: Array) -> Array:
    def step(point: Array) -> Array:
        sparse = sparse_part(lasso, rho, point)
        return point + admm.step(dictionary, rho, lasso.y, point, sparse, None).dense - sparse

    return implicit(step, point)
