"""The search for the weights and the spectrum together.

The loss has many local minima once the band's edge is sharp. So the first rounds blur the data,
with a higher floor and by counting fewer snapshots, and each round starts where the last ended.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from wscjax.operators.matrices import columns_of
from wscjax.solvers.derivatives import with_derivatives
from wscjax.solvers.minimize import as_minimizer, descend
from wscjax.solvers.numerics import divide, eigh, magnitude, qr
from wscjax.topology.record import Complex, mask, metric, pivots, size
from wscjax.weights.spectral.information import whitener
from wscjax.weights.spectral.model import Parameters, Problem, loss
from wscjax.weights.spectral.power import prior

FLOORS = (1e-1, 1e-2, 1e-3, 1e-4)
"""For each round, as shares of the mean power. The last one stays, and float32 still holds it."""
SNAPSHOTS = (10, 30, 300, jnp.inf)
"""The most snapshots that each round counts."""
ROUGH = 1.0
"""The tolerance of the blurred rounds, in standard errors."""
STEPS_PER_ROUND = 25
"""Of L-BFGS. They cost about twice as much as the information that scales them."""
CLEAR_RISE = 5
"""The standard errors by which the flows must show a rising spectrum, for one to be allowed."""


class State(NamedTuple):
    p: Parameters
    scale: Array  # the last round's `whitener`
    round: Array  # ()
    steps: Array  # () of L-BFGS, in all rounds
    converged: Array  # ()
    stalled: Array  # () rounding left the last round no step to take


def step(problem: Problem, state: State, tolerance: Array, limit: Array) -> State:
    """One round: L-BFGS on the blurred loss, in coordinates whose unit is one standard error."""
    stage, dtype = jnp.minimum(state.round, len(FLOORS) - 1), problem.b.dtype
    blurred = problem._replace(
        floor=jnp.array(FLOORS, dtype)[stage],
        m=jnp.minimum(problem.m, jnp.array(SNAPSHOTS, dtype)[stage]),
    )
    scale, is_last = whitener(blurred, state.p), stage == len(FLOORS) - 1
    move, slope, steps = descend(
        jax.value_and_grad(lambda move: loss(blurred, _moved(state.p, move @ scale))),
        jnp.zeros(len(scale), dtype),
        jnp.where(is_last, tolerance, ROUGH),
        jnp.minimum(STEPS_PER_ROUND, limit - state.steps),
    )
    p, converged = _moved(state.p, move @ scale), is_last & (slope <= tolerance)
    return State(p, scale, state.round + 1, state.steps + steps, converged, is_last & (steps <= 1))


def init(problem: Problem, log_w: Array) -> State:
    """These weights, and the prior's gently falling spectrum."""
    p = Parameters(log_w, prior(problem.b.dtype)[0])
    flat, none = ravel_pytree(p)[0], jnp.zeros((), jnp.int32)
    no = jnp.array(False)
    return State(p, jnp.eye(len(flat), dtype=flat.dtype), none, none, no, no)


def search(problem: Problem, log_w: Array, tolerance: Array, limit: Array) -> State:
    """A minimiser of the loss from these weights, with no derivatives."""
    return jax.lax.while_loop(
        lambda state: ~state.converged & ~state.stalled & (state.steps < limit),
        lambda state: step(problem, state, tolerance, limit),
        init(problem, log_w),
    )


def differentiable(problem: Problem, state: State) -> State:
    """The end of a search, with its implicit derivatives."""
    return state._replace(p=with_derivatives(state.p, _as_minimizer, problem, state.scale))


def set_up(cx: Complex, circulations: Array, m: Array, nu: Array, width: int) -> Problem:
    """The problem for `m` snapshots, from `width` rows with their circulations' Gram matrix.

    Circulations hold all of a flow's curl, and nothing else. `width` bounds the rank of `B2`.
    """
    dtype, (_, independent, rank) = circulations.dtype, pivots(cx, 2)
    place = jnp.arange(width) - (width - rank)
    used, chosen = place >= 0, independent[jnp.maximum(place, 0)]
    g = 1 / metric(cx, 1, dtype)
    curls = columns_of(cx, 2, jnp.arange(size(cx, 2)), dtype) * jnp.sqrt(g / magnitude(g))[:, None]
    # An orthonormal basis, in which unit vectors stand in for the dimensions that are padding.
    basis, r = qr(jnp.concatenate([curls[:, chosen] * used, jnp.diag(~used).astype(dtype)]))
    b = basis[: len(curls)].T @ curls * used[:, None]
    y = solve_triangular(r, (circulations[:, chosen] * used).T, trans=1).T * used
    y = jnp.where(y.any(), y / magnitude(y), jnp.diag(used).astype(dtype))

    rank = rank.astype(dtype)
    b, root = (a * jax.lax.rsqrt(jnp.maximum(jnp.sum(a**2), 1e-30) / rank) for a in (b, y))
    frequencies, vectors = eigh(b @ b.T - jnp.diag(~used))
    logs = jnp.log(jnp.where(used, jnp.maximum(frequencies, 1e-7), 1))
    centre = logs.sum() / rank
    # Unequal weights spread the frequencies even where equal ones tie them all.
    spread = jnp.sqrt(jnp.sum(used * (logs - centre) ** 2) / rank + 0.3)
    may_rise = rises(jnp.sum((root @ vectors) ** 2, 0), divide(place, rank), m)
    floor = jnp.asarray(FLOORS[-1], dtype)
    return Problem(b, root, used, mask(cx, 2), m, nu, centre, spread, floor, may_rise)


def condense(cx: Complex, circulations: Array, width: int) -> Array:
    """`width` rows with the same Gram matrix, and the same derivative of it, however many came."""
    if len(circulations) <= width:
        return jnp.pad(circulations, ((0, width - len(circulations)), (0, 0)))
    spanning = circulations[:, pivots(cx, 2).columns[:width]]
    return jnp.linalg.qr(jax.lax.stop_gradient(spanning))[0].T @ circulations


def rises(measured: Array, position: Array, m: Array) -> Array:
    """Whether the lowest quarter of the spectrum at equal weights has clearly less than another.

    A spectrum that may rise has false fits, in which heavy and light triangles change places.
    """
    quarters = jnp.floor(4 * position) == jnp.arange(4)[:, None]
    counts = quarters.sum(1, dtype=measured.dtype)
    means = divide(jnp.sum(quarters * measured, 1), counts)
    error = jnp.sqrt(4 / (m * jnp.maximum(counts[0], 1)))  # of the logarithm of a ratio of two
    return means[1:].max() > means[0] * jnp.exp(CLEAR_RISE * error)


def _as_minimizer(p: Parameters, problem: Problem, scale: Array) -> Parameters:
    gradient = jax.grad(lambda move: loss(problem, _moved(p, move @ scale)))
    move = as_minimizer(gradient, 0 * scale[0])
    return _moved(p, move @ scale)


def _moved(p: Parameters, change: Array) -> Parameters:
    flat, unflatten = ravel_pytree(p)
    return unflatten(flat + change)
