"""Problem Q: its data, its unknowns and its objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.estimators.atoms import curl_of
from wscjax.estimators.joint.dictionary import Dictionary, Factored, factor, make_dictionary
from wscjax.estimators.joint.projected_gradient import Feasible, curl_gram
from wscjax.operators.calculus import up
from wscjax.solvers.numerics import magnitude
from wscjax.topology.record import Complex, size


class SolvedSignals(NamedTuple):
    """A solution of Q1: `flow = B1' x0 + G1 B2 W2 x2 + harmonic`, at the weights it was given."""

    flow: Array  # (..., E)
    x0: Array  # (..., N)
    x2: Array  # (..., T)
    harmonic: Array  # (..., E) the paper's xh
    converged: Array  # ()
    warm: tuple[Array, ...]  # the solver's own state, for a next solve to start from


class SolvedWeights(NamedTuple):
    """A solution of Q2."""

    weights: Array  # (T,)
    converged: Array  # ()


class Factors(NamedTuple):
    """What the solvers work out once for a complex. None of it depends on the triangle weights."""

    dictionary: Dictionary  # for Q1's derivatives
    form: Dictionary | Factored  # for Q1's loop
    rough: Dictionary | Factored  # for those of its steps that may round
    gram: Complex | Array  # for Q2's loop
    converged: Array  # ()


class Problem(NamedTuple):
    """Flows and penalties are divided by `unit`, so that no square overflows or underflows."""

    cx: Complex
    y: Array  # (M, E)
    l1: Array  # (3,) the penalties on x0, x2 and xh
    feasible: Feasible | None  # where Q2 may put the weights; `None` keeps them
    accuracy: Array  # () the relative gap to Q1's minimum at which its solver stops
    max_steps: Array  # ()
    unit: Array  # ()
    factors: Factors
    active: Array  # () false makes both solvers return at once


def synthesize(cx: Complex, x0: Array, x2: Array, xh: Array, w2: Array) -> Array:
    """The flow `B1' x0 + G1 B2 W2 x2 + xh`."""
    return up(cx, x0, 0) + curl_of(cx, w2[None] * x2) + xh


def residual(problem: Problem, signals: SolvedSignals, w2: Array) -> Array:
    """What the signals leave of each flow, at the weights `w2`."""
    return problem.y - synthesize(problem.cx, signals.x0, signals.x2, signals.harmonic, w2)


def objective(problem: Problem, signals: SolvedSignals, w2: Array) -> Array:
    """The objective of problem Q, for each flow."""
    norms = [abs(x).sum(1) for x in (signals.x0, signals.x2, signals.harmonic)]
    penalty = sum(l1 * norm for l1, norm in zip(problem.l1, norms, strict=True))
    return jnp.sum(residual(problem, signals, w2) ** 2, 1) + penalty


def set_up(
    cx: Complex,
    y: Array,
    l1: Array,
    feasible: Feasible | None,
    accuracy: Array,
    max_steps: Array,
    mixed_precision: bool,
) -> Problem:
    """The problem for flows `y` of any size, and with any leading axes."""
    dictionary, converged = make_dictionary(cx, y.dtype)
    form = factor(jax.lax.stop_gradient(dictionary))
    rough = form.rough() if mixed_precision else form
    unit = magnitude(y)
    return Problem(
        cx=cx,
        y=y.reshape(-1, size(cx, 1)) / unit,
        l1=l1 / unit,
        feasible=feasible,
        accuracy=accuracy,
        max_steps=max_steps,
        unit=unit,
        factors=Factors(dictionary, form, rough, curl_gram(cx, y.dtype), converged),
        active=jnp.array(True),
    )
