"""Algorithm 1 of the paper. It solves problem Q, equation (16), with an l1 penalty:

    minimise |B1' x0 + G1 B2 W2 x2 + xh - y|^2 + l1 (|x0|_1 + |x2|_1 + |xh|_1), with xh harmonic,

in turn over the signals `x0`, `x2` and `xh` (Q1), and over the triangle weights `w2` (Q2).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.paper.problem import Problem, SolvedSignals, SolvedWeights, objective, with_flow
from wscjax.paper.q1 import no_signals, q1
from wscjax.paper.q2 import q2
from wscjax.paper.solvers.acceleration import Pace, extrapolate


class State(NamedTuple):
    signals: SolvedSignals
    w2: SolvedWeights


def step(problem: Problem, state: State) -> State:
    """One iteration of Algorithm 1."""
    signals = q1(problem, state.w2.weights, start=state.signals)  # x0[t], x2[t], xh[t]
    if problem.feasible is None:  # the weights are given
        return State(signals, state.w2)
    w2 = q2(problem, signals, start=state.w2.weights)  # G2[t]
    return State(with_flow(problem.cx, signals, w2.weights), w2)


def init(problem: Problem, w2: Array) -> State:
    return State(no_signals(problem), SolvedWeights(w2, jnp.array(True)))


def long_step(problem: Problem, state: State, pace: Pace) -> State:
    """One round of the accelerated variant."""
    signals, w2 = step(problem._replace(accuracy=pace.roughness * problem.accuracy), state)
    signals, weights = extrapolate(problem, signals, state.w2.weights, w2.weights, pace.stride)
    return State(signals, w2._replace(weights=weights))


class Run(NamedTuple):
    """How far the alternation has got."""

    state: State
    objective: Array  # ()
    iterations: Array  # ()
    solved: Array  # () every Q1 and Q2 so far met its accuracy
    running: Array  # () false once an iteration gained less than the tolerance


def alternate(
    problem: Problem, w2: Array, iterations: int, tolerance: Array | None, paces: Pace | None
) -> tuple[Run, Array]:
    """Repeat `step` from the weights `w2`. Also gives the objective after each iteration.

    With `paces`, it takes a `long_step` for each of those instead.
    """
    yes = jnp.array(True)
    first = Run(init(problem, w2), jnp.sum(problem.y**2), jnp.zeros((), jnp.int32), yes, yes)
    # A scan has derivatives, which a while loop has not. So a run that has stopped idles instead.
    length = iterations if paces is None else None
    return jax.lax.scan(partial(_advance, problem, tolerance), first, paces, length)


def _advance(
    problem: Problem, tolerance: Array | None, run: Run, pace: Pace | None
) -> tuple[Run, Array]:
    problem = problem._replace(active=run.running)
    state = step(problem, run.state) if pace is None else long_step(problem, run.state, pace)
    value = objective(problem, state.signals).sum()
    running = run.running
    if tolerance is not None:
        gain = (run.objective - value) / (1 if pace is None else pace.stride)
        running = (run.iterations == 0) | (gain > tolerance * value)
    solved = run.solved & state.signals.converged & state.w2.converged
    new = Run(state, value, run.iterations + 1, solved, running)
    if tolerance is not None:
        new = jax.tree.map(partial(jnp.where, run.running), new, run)
    return new, new.objective
