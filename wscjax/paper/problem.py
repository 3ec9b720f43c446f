"""Problem Q: its data, its unknowns and its objective."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.operators.atoms import curl_of
from wscjax.operators.calculus import up
from wscjax.paper.solvers import screening
from wscjax.paper.solvers.dictionary import Dictionary, Forms, factor, make_dictionary
from wscjax.paper.solvers.projected_gradient import Feasible, Grams, curl_grams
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
    complex: Complex | None = None  # with these weights; None in a file saved before 0.3.0


class Factors(NamedTuple):
    """What the solvers work out once for a complex. None of it depends on the triangle weights."""

    dictionary: Dictionary  # for Q1's derivatives
    forms: Forms  # for Q1's loop
    screen: screening.Screen | None  # for its first attempt
    grams: Grams  # for Q2's loop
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


def with_flow(cx: Complex, signals: SolvedSignals, w2: Array) -> SolvedSignals:
    """The signals with their flow `B1' x0 + G1 B2 W2 x2 + xh` at the weights `w2`."""
    gradient, curl = up(cx, signals.x0, 0), curl_of(cx, w2[None] * signals.x2)
    return signals._replace(flow=gradient + curl + signals.harmonic)


def objective(problem: Problem, signals: SolvedSignals) -> Array:
    """The objective of problem Q, for each flow. The weights enter through `signals.flow`."""
    norms = [abs(x).sum(1) for x in (signals.x0, signals.x2, signals.harmonic)]
    penalty = sum(l1 * norm for l1, norm in zip(problem.l1, norms, strict=True))
    return jnp.sum((signals.flow - problem.y) ** 2, 1) + penalty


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
    forms = factor(jax.lax.stop_gradient(dictionary), mixed_precision)
    grams = curl_grams(cx, y.dtype, forms.rough.basis.dtype)
    unit = magnitude(y)
    return Problem(
        cx=cx,
        y=y.reshape(-1, size(cx, 1)) / unit,
        l1=l1 / unit,
        feasible=feasible,
        accuracy=accuracy,
        max_steps=max_steps,
        unit=unit,
        factors=Factors(dictionary, forms, screening.set_up(forms), grams, converged),
        active=jnp.array(True),
    )
