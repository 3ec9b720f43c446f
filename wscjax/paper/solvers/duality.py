"""The duality gap of the lasso, which certifies a solution of Q1.

Any `nu` whose subgradient `q = 2 D' nu` is within the penalty bounds the minimum from below, by
`nu' (2 y - nu)`. At the minimum, the residual is such a point, and its bound is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wscjax.paper.solvers.dictionary import Factored, Form, ridge
from wscjax.solvers.numerics import clamp, divide, dot, epsilon

RIDGE = 1e-3
"""Keeps the repair of a dual point regular, where padding makes `D D'` singular."""


class Pair(NamedTuple):
    """A primal and a dual point."""

    v: Array  # (N + T + E,)
    residual: Array  # (E,) of `v`
    nu: Array  # (E,)
    q: Array  # (N + T + E,) the subgradient of `nu`


def repair(rough: Form, penalty: Array, pair: Pair) -> Pair:
    """A nearby dual point whose subgradient is more nearly within the penalty.

    `certify` scales the whole point down for its worst entry. So mirror each excess back inside,
    and move `nu` by least squares to match. That can halve the steps.
    """
    if not isinstance(rough, Factored):  # conjugate gradients would cost what they save
        return pair
    mirrored = clamp(2 * clamp(pair.q, -penalty, penalty) - pair.q, -penalty, penalty)
    excess = (pair.q - mirrored).astype(rough.basis.dtype)
    unmatched, dual = ridge(rough, 0.0, excess, jnp.asarray(RIDGE, excess.dtype), None)
    return pair._replace(nu=pair.nu + dual / 2, q=pair.q + (unmatched - excess))


def certify(pair: Pair, y: Array, penalty: Array, accuracy: Array) -> tuple[Array, Array]:
    """Whether the gap is within that share of the objective; and the objective."""
    v, residual, nu, q = pair
    objective = dot(residual, residual) + dot(penalty, abs(v))

    # Scale `nu` so that `q` is within the penalty. The slack moves the optimum by a twentieth of
    # the accuracy, and admits penalties of zero.
    slack = divide(accuracy * objective / 20, abs(v).sum() + abs(y).sum())
    shrink = 1 / jnp.maximum(1, jnp.max(divide(abs(q), penalty + slack)))

    gap = objective - shrink * dot(nu, 2 * y - shrink * nu)
    rounding = (30 * epsilon(y.dtype)) ** 2 * dot(y, y)
    return gap <= 0.9 * accuracy * objective + rounding, objective
