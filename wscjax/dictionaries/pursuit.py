"""Orthogonal matching pursuit, on a block of flows at once.

    repeat:  a = the atom with the largest |<r, a>| / |a|
             q = unit(a - Q' Q a)          Gram-Schmidt, against the atoms so far
             r = r - <r, q> q

All norms and products are over the entries that a flow has observed. `D = R' Q` are the chosen
atoms, so their coefficients solve `R c = Q y`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from wscjax.solvers.derivatives import with_derivatives
from wscjax.solvers.numerics import divide, dot, epsilon, root

UNUSED = -1
ROUNDING = 20
"""Units of rounding. An atom that meets the residual less is in the span of those chosen."""
LEAST_SEEN = 0.25
"""An atom is passed over if its share of energy on the observed entries is below this times their
share of all entries. Scaled up to match those, it would put huge values into the gaps."""


class Problem(NamedTuple):
    atoms: Array  # (A, E) of unit length, or zero
    flows: Array  # (M, E) of unit length, or zero; and zero at gaps
    observed: Array  # (M, E)


class State(NamedTuple):
    residual: Array  # (M, E) r
    basis: Array  # (M, K, E) Q, with a zero row for each free place
    factor: Array  # (M, K, K) R', with the identity at free places
    projections: Array  # (M, K) Q y
    chosen: Array  # (M, K)
    energies: Array  # (M, K + 1) |r|^2 after each step
    steps: Array  # ()


class Code(NamedTuple):
    chosen: Array  # (M, K) UNUSED at free places
    coefficients: Array  # (M, K)
    energies: Array  # (M, K + 1)


def pursue(problem: Problem, count: int, tolerance: Array) -> Code:
    """Up to `count` atoms for each flow, until its residual is within `tolerance`.

    Derivatives are those of the same steps with the same atoms.
    """
    fixed, tolerance = jax.lax.stop_gradient((problem, tolerance))
    observed = fixed.observed.T.astype(fixed.atoms.dtype)
    seen = fixed.atoms**2 @ observed
    inverse_lengths = jnp.where(seen > LEAST_SEEN * observed.mean(0), jax.lax.rsqrt(seen), 0)

    def step(pair: tuple[State, Array]) -> tuple[State, Array]:
        state, _ = pair
        scores = abs(fixed.atoms @ state.residual.T) * inverse_lengths  # (A, M)
        best, score = _largest(scores)
        helps = score > ROUNDING * epsilon(score.dtype)
        is_needed = state.energies[:, -1] > tolerance**2
        atom = jnp.where(helps & is_needed, best, UNUSED)
        return add_atom(fixed, state, atom), jnp.any(atom != UNUSED)

    def unfinished(pair: tuple[State, Array]) -> Array:
        state, has_grown = pair
        return has_grown & (state.steps < count)

    state = init(fixed, count)
    if count:
        state, _ = jax.lax.while_loop(unfinished, step, (state, jnp.array(True)))
    code = _code(state)
    return Code(code.chosen, *with_derivatives(code[1:], _retrace, problem, code.chosen))


def init(problem: Problem, count: int) -> State:
    flows = problem.flows
    snapshots, edges = flows.shape
    return State(
        residual=flows,
        basis=jnp.zeros((snapshots, count, edges), flows.dtype),
        factor=jnp.tile(jnp.eye(count, dtype=flows.dtype), (snapshots, 1, 1)),
        projections=jnp.zeros((snapshots, count), flows.dtype),
        chosen=jnp.full((snapshots, count), UNUSED, jnp.int32),
        energies=jnp.tile(dot(flows, flows)[:, None], count + 1),
        steps=jnp.zeros((), jnp.int32),
    )


def add_atom(problem: Problem, state: State, atom: Array) -> State:
    """The state with one more atom for each flow, unless that is `UNUSED`."""
    is_used = atom != UNUSED
    rest = jnp.where(problem.observed & is_used[:, None], problem.atoms[atom], 0)

    overlaps = jnp.zeros_like(state.projections)
    for _ in range(2):  # the second pass removes what rounding left of the first
        along = jnp.einsum("mke,me->mk", state.basis, rest)
        rest -= jnp.einsum("mke,mk->me", state.basis, along)
        overlaps += along
    length = root(dot(rest, rest))
    direction = divide(rest, length[:, None])

    projection = dot(state.residual, direction)
    residual = state.residual - projection[:, None] * direction

    place = state.steps
    is_later = jnp.arange(state.energies.shape[1]) > place
    return State(
        residual,
        state.basis.at[:, place].set(direction),
        state.factor.at[:, place].set(overlaps.at[:, place].set(jnp.where(is_used, length, 1))),
        state.projections.at[:, place].set(projection),
        state.chosen.at[:, place].set(atom),
        jnp.where(is_later, dot(residual, residual)[:, None], state.energies),
        place + 1,
    )


def _largest(scores: Array) -> tuple[Array, Array]:
    """The first place of each column's maximum, and its value.

    On a CPU, `argmax` takes several times as long as these two passes, and half of a pursuit.
    """
    largest = scores.max(0)
    places = jnp.arange(len(scores), dtype=scores.dtype)[:, None]
    first = jnp.where(scores == largest, places, len(scores) - 1).min(0)
    return first.astype(jnp.int32), largest


def _code(state: State) -> Code:
    coefficients = solve_triangular(state.factor, state.projections[..., None], trans=1, lower=True)
    return Code(state.chosen, coefficients[..., 0], state.energies)


def _retrace(_: tuple, problem: Problem, chosen: Array) -> tuple:
    """The coefficients and energies again, by a loop that has derivatives."""
    state = init(problem, chosen.shape[1])
    if chosen.size:
        state, _ = jax.lax.scan(lambda s, atom: (add_atom(problem, s, atom), ()), state, chosen.T)
    return _code(state)[1:]
