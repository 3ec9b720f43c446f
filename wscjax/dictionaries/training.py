"""Gradient steps on the logarithms of the weights, which stop on held-out snapshots.

    error(u) = mean over snapshots of |y - c' D(u)|^2 / |y|^2,       w = w_start exp(u)
    loss(u) = log error(u) + PRIOR (1 + FEW / M) |u|^2 / (2 M)

`D` are the atoms that the pursuit chooses for `y` at these weights, and `c` their coefficients.
Those minimise the error for that choice, so the gradient holds both fixed. The prior holds the
weights of which `M` snapshots say little, where the optimiser's steps would wander at random.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from wscjax.core.entry import precise
from wscjax.dictionaries.coding import code_of
from wscjax.solvers.descent import optimizer_step
from wscjax.solvers.numerics import divide, dot
from wscjax.topology.labelling import rescale_weights
from wscjax.topology.record import Complex, size

BATCH = 128
"""The most snapshots in a step."""
ROUND = 10
"""The steps between two looks at the held-out snapshots."""
PATIENCE = 30
"""The rounds without progress after which training stops."""
PROGRESS = 0.005
"""The share by which the held-out error must fall to count as that."""
REACH = 6.0
"""A weight stays within a factor of e^6 of its start."""
PRIOR, FEW = 0.15, 40
"""With fewer snapshots than that, a fainter prior leaves many minima that fit their accidents."""
EXACT = 1e-4
"""It is added to the error, whose logarithm would have no floor."""
RECENCY = 4
"""The running mean of the logarithms is mostly of the last quarter of the steps."""


class Snapshots(NamedTuple):
    flows: Array  # (M, n) of at most unit size, and zero at gaps
    observed: Array  # (M, n)


class Method(NamedTuple):
    """What is static."""

    atoms: Callable[[Complex], Array]
    sparsity: int  # atoms for each flow
    learn: tuple[int, ...]
    optimizer: optax.GradientTransformation


class State(NamedTuple):
    logarithms: Array  # u, for the learned orders in one row
    moments: Any  # the optimiser's own state
    averaged: Array  # the running mean of u
    best: Array  # that mean where the held-out error was least
    errors: Array  # (rounds + 1,) the held-out error at the start and after each round
    rounds: Array  # ()
    mark: Array  # () the held-out error at the last progress
    stalled: Array  # () the rounds since then


def coding_error(method: Method, cx: Complex, snapshots: Snapshots) -> Array:
    """The mean relative squared error of the codes. Zero flows do not count."""
    atoms = method.atoms(cx)
    code = code_of(jax.lax.stop_gradient(atoms), *snapshots, method.sparsity, None)
    flows = jnp.sum(code.coefficients[:, :, None] * atoms[code.chosen], 1)
    misses = jnp.where(snapshots.observed, snapshots.flows - flows, 0)
    energies = dot(snapshots.flows, snapshots.flows)
    total = divide(dot(misses, misses), energies).sum()
    return total / jnp.maximum(jnp.sum(energies > 0, dtype=total.dtype), 1)


def weighted(method: Method, start: Complex, logarithms: Array) -> Complex:
    return rescale_weights(start, method.learn, jnp.exp(logarithms))


held_out_error = jax.jit(precise(coding_error), static_argnames="method")
"""A program of its own, which the start and all rounds share."""


@partial(jax.jit, static_argnames=("method", "rounds"))
def init(method: Method, start: Complex, error: Array, rounds: int) -> State:
    """At the weights of `start`, whose held-out error is given."""
    zeros = jnp.zeros(sum(size(start, k) for k in method.learn), error.dtype)
    return State(
        logarithms=zeros,
        moments=method.optimizer.init(zeros),
        averaged=zeros,
        best=zeros,
        errors=jnp.full(rounds + 1, error),
        rounds=jnp.zeros((), jnp.int32),
        mark=error,
        stalled=jnp.zeros((), jnp.int32),
    )


def unfinished(state: State) -> Array:
    return (state.stalled < PATIENCE) & (state.rounds + 1 < len(state.errors))


def train_round(
    key: Array, method: Method, start: Complex, fitted: Snapshots, held_out: Snapshots, state: State
) -> State:
    """`ROUND` steps on the `fitted` snapshots, and a look at the others."""
    state, averaged = _descend(key, method, start, fitted, state)
    return _record(state, held_out_error(method, averaged, held_out))


@partial(jax.jit, static_argnames="method")
@precise
def _descend(
    key: Array, method: Method, start: Complex, fitted: Snapshots, state: State
) -> tuple[State, Complex]:
    strength = PRIOR * (1 + FEW / len(fitted.flows)) / len(fitted.flows)

    def loss(snapshots: Snapshots, logarithms: Array) -> Array:
        logarithms = jnp.clip(logarithms, -2 * REACH, 2 * REACH)  # a line search may try any
        error = coding_error(method, weighted(method, start, logarithms), snapshots)
        return jnp.log1p(error / EXACT) + strength * dot(logarithms, logarithms) / 2

    def step(state: State, number: Array) -> tuple[State, None]:
        on_batch = partial(loss, _batch(jax.random.fold_in(key, number), fitted))
        moved, moments = optimizer_step(method.optimizer, on_batch, state.logarithms, state.moments)
        logarithms = jnp.clip(moved, -REACH, REACH)
        share = RECENCY / (number.astype(moved.dtype) + RECENCY)
        averaged = state.averaged + share * (logarithms - state.averaged)
        return state._replace(logarithms=logarithms, moments=moments, averaged=averaged), None

    state, _ = jax.lax.scan(step, state, ROUND * state.rounds + jnp.arange(ROUND))
    return state, weighted(method, start, state.averaged)


def _batch(key: Array, snapshots: Snapshots) -> Snapshots:
    total = len(snapshots.flows)
    if total <= BATCH:
        return snapshots
    # One from each of BATCH equal stretches, so that a batch spans a series.
    shifts = jax.random.uniform(key, (BATCH,), jnp.float32)
    rows = ((jnp.arange(BATCH) + shifts) * (total / BATCH)).astype(jnp.int32).clip(max=total - 1)
    return Snapshots(snapshots.flows[rows], snapshots.observed[rows])


@jax.jit
def _record(state: State, error: Array) -> State:
    is_best = error < state.errors.min()
    has_progressed = error < (1 - PROGRESS) * state.mark
    is_later = jnp.arange(len(state.errors)) > state.rounds
    return state._replace(
        best=jnp.where(is_best, state.averaged, state.best),
        errors=jnp.where(is_later, error, state.errors),
        rounds=state.rounds + 1,
        mark=jnp.where(has_progressed, error, state.mark),
        stalled=jnp.where(has_progressed, 0, state.stalled + 1),
    )
