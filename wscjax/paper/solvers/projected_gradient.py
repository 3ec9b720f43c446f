"""The least squares behind Q2, by jaxopt's projected gradient. Only this module imports jaxopt."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import precise
from wscjax.operators.atoms import curl_of, curl_transpose, is_small
from wscjax.operators.calculus import down, up
from wscjax.solvers.derivatives import implicit, with_derivatives
from wscjax.solvers.iteration import iterate
from wscjax.solvers.numerics import clamp, divide, dot, epsilon, root
from wscjax.topology.record import Complex, metric, size

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # it says that it is no longer maintained
    import jaxopt

STEPS_PER_RESTART = 7
"""jaxopt's momentum overshoots on these well-scaled problems unless it is restarted often."""


class Feasible(NamedTuple):
    """A box, and optionally a fixed sum. Padding has `lower = upper = 0`."""

    lower: Array  # (T,)
    upper: Array  # (T,)
    total: Array | None


class Quadratic(NamedTuple):
    """A quadratic in the change of the weights from `start`."""

    start: Array  # (T,)
    x2: Array  # (M, T)
    slope: Array  # (T,) half the gradient at the start
    stiffness: Array  # (T,) a diagonal upper bound on half the Hessian
    feasible: Feasible
    goal: Array
    max_steps: Array


class Gram(NamedTuple):
    """`B2' G1^2 B2` as a matrix, in units that give it a diagonal of ones."""

    lengths: Array  # (T,) of the curls
    matrix: Array  # (T, T)


class Grams(NamedTuple):
    """Above the dense limit, both are the complex that applies that matrix."""

    exact: Gram | Complex
    rough: Gram | Complex  # for the steps that may round


class State(NamedTuple):
    weights: Array  # (T,)
    centre: Array  # (T,) where the gradient was last exact
    gradient: Array  # (T,) half of it
    steps: Array
    solved: Array
    may_go_on: Array  # it has steps left, and has not failed

    @property
    def active(self) -> Array:
        return ~self.solved & self.may_go_on


def project(w: Array, feasible: Feasible, stiffness: Array) -> Array:
    """The feasible point nearest to `w` in the norm `sum(stiffness * w^2)`."""
    lower, upper, total = feasible

    def boxed(price: Array | float) -> Array:
        return clamp(w - price / stiffness, lower, upper)

    if total is None or not len(w):
        return clamp(w, lower, upper)
    # The sum falls piecewise linearly with the price. Find its piece, then solve on it exactly.
    kinks = jnp.sort(
        jax.lax.stop_gradient(jnp.r_[(w - lower) * stiffness, (w - upper) * stiffness])
    )

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        above = boxed(kinks[middle]).sum() >= total
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    left, right = jax.lax.fori_loop(0, len(kinks).bit_length(), bisect, (0, len(kinks) - 1))
    inside = boxed((kinks[left] + kinks[right]) / 2)
    free = (lower < inside) & (inside < upper)
    give = jnp.where(free, 1 / stiffness, 0)
    v = jnp.where(free, w, inside)
    for _ in range(2):  # the second pass removes the first one's cancellation
        v -= give / jnp.where(free.any(), give.sum(), 1) * (v.sum() - total)
    return clamp(v, lower, upper)


def curl_grams(cx: Complex, dtype: jnp.dtype, rough: jnp.dtype) -> Grams:
    """The fastest forms for the solver's loop."""
    if not is_small(cx):
        return Grams(cx, cx)
    curls = curl_of(cx, jnp.eye(size(cx, 2), dtype=dtype))
    lengths = root(dot(curls, curls))
    matrix = curl_transpose(cx, curls) * divide(1, jnp.outer(lengths, lengths))
    return Grams(Gram(lengths, matrix), Gram(lengths, matrix.astype(rough)))


@precise
def _half_hessian(gram: Gram | Complex, problem: Quadratic, change: Array) -> Array:
    """Its product with a change of the weights."""
    s = problem.x2 * change[None]
    if isinstance(gram, Complex):
        s = curl_transpose(gram, curl_of(gram, s))
    else:
        s = (s * gram.lengths[None]).astype(gram.matrix.dtype) @ gram.matrix * gram.lengths[None]
    # A triangle with x2 = 0 says nothing of its weight; a faint spring holds it at the start.
    spring = jnp.where(problem.x2.any(0), 0, problem.stiffness)
    return jnp.sum(problem.x2 * s, 0) + spring * change


def _descend(gram: Gram | Complex, problem: Quadratic, w: Array) -> tuple[Array, Array]:
    """One projected step from `w`, and half the gradient there."""
    gradient = problem.slope + _half_hessian(gram, problem, w - problem.start)
    return project(w - gradient / problem.stiffness, problem.feasible, problem.stiffness), gradient


@precise
def _advance(grams: Grams, problem: Quadratic, state: State) -> State:
    """Several rough steps, then an exact one, whose length is the test."""
    w = _sprint(grams.rough, problem, state)
    new, gradient = _descend(grams.exact, problem, w)
    move = jnp.maximum(abs(new - w) - 4 * epsilon(w.dtype) * w, 0)
    progress, steps = dot(problem.stiffness, move**2), state.steps + STEPS_PER_RESTART
    may_go_on = (steps < problem.max_steps) & ~jnp.isnan(progress)
    return State(new, w, gradient, steps, progress <= problem.goal, may_go_on)


def _sprint(rough: Gram | Complex, problem: Quadratic, state: State) -> Array:
    """The weights after jaxopt's steps. Only the gradient's change from the centre is rounded."""
    # In these variables the Hessian is at most the identity, so a step of 1 is safe; jaxopt's
    # line search can hang under vmap.
    scale = jnp.sqrt(problem.stiffness)
    inverse = 1 / scale

    def weights(z: Array) -> Array:
        return state.centre + z * inverse

    def value_and_gradient(z: Array) -> tuple[Array, Array]:
        gradient = (state.gradient + _half_hessian(rough, problem, z * inverse)) * inverse
        return dot(z, gradient + state.gradient * inverse) / 2, gradient

    def projection(z: Array, _: None) -> Array:
        return (project(weights(z), problem.feasible, problem.stiffness) - state.centre) * scale

    solver = jaxopt.ProjectedGradient(
        value_and_gradient, projection, value_and_grad=True, stepsize=1.0, implicit_diff=False
    )
    # A fixed number of updates needs none of the stopping tests that `solver.run` makes.
    z = (state.weights - state.centre) * scale
    first = jaxopt.OptStep(z, solver.init_state(z, None))
    last = jax.lax.fori_loop(0, STEPS_PER_RESTART, lambda _, at: solver.update(*at, None), first)
    return weights(last.params)


def quadratic(
    cx: Complex,
    start: Array,
    x2: Array,
    residual: Array,
    feasible: Feasible,
    *,
    goal: Array,
    max_steps: Array,
) -> Quadratic:
    """`|G1 B2 ((w - start) * x2) - residual|^2`, to be lowered until a step gains under `goal`."""
    g = 1 / metric(cx, 1, start.dtype)
    # Gershgorin's bound, for the Hessian scaled by the size of each triangle's x2.
    norms = jnp.linalg.norm(jax.lax.stop_gradient(x2), axis=0)
    used = (norms > 0).astype(g.dtype)
    bound = jax.lax.stop_gradient(norms**2 * up(cx, g**2 * down(cx, used, 2, sign=1), 1, sign=1))
    faint = 1e-6 * jnp.min(jnp.where(bound > 0, bound, 1), initial=1)
    stiffness = jnp.maximum(jnp.where(bound > 0, bound, faint), jnp.finfo(g.dtype).tiny ** 0.5)
    slope = -jnp.sum(x2 * curl_transpose(cx, residual), 0)
    return Quadratic(start, x2, slope, stiffness, feasible, goal, max_steps)


def solve(cx: Complex, grams: Grams, problem: Quadratic, active: Array) -> tuple[Array, Array]:
    """The feasible minimiser, with its implicit derivatives, and whether the solver converged."""
    start, no_steps = problem.start, 0 * problem.max_steps
    first = State(start, start, problem.slope, no_steps, ~active, active)
    state = iterate(_advance, grams, *jax.tree.map(lambda a: a[None], (problem, first)))
    return with_derivatives(state.weights[0], _as_fixed_point, cx, problem), state.solved[0]


def _as_fixed_point(w: Array, cx: Complex, problem: Quadratic) -> Array:
    return implicit(lambda w: _descend(cx, problem, w)[0], w)
