"""Fewer and longer steps of Algorithm 1. This is not the paper's iteration.

Q2 gives back what the penalty shrank, so each iteration raises a weight by about the same amount.
A round that goes `stride` times as far therefore stands for so many iterations.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.paper.problem import Problem, SolvedSignals
from wscjax.paper.solvers.projected_gradient import project
from wscjax.solvers.numerics import divide

LONGEST_STRIDE = 3
"""In iterations. A triangle that comes into use within a stride falls behind by as many."""
ROUGHER = 10.0
"""The factor on `accuracy` in the rounds before the last, which only steer the weights."""


class Pace(NamedTuple):
    """For each round."""

    stride: Array  # the factor on Q2's step
    roughness: Array  # the factor on the accuracy


def schedule(iterations: int, may_stop_early: bool, dtype: jnp.dtype) -> Pace:
    """Rounds that cover so many iterations. The last is a plain one, and gives the result."""
    early = math.ceil((iterations - 1) / LONGEST_STRIDE)
    stride = np.r_[np.full(early, (iterations - 1) / max(early, 1)), 1]
    roughness = np.r_[np.full(early, 1 if may_stop_early else ROUGHER), 1]
    return Pace(jnp.asarray(stride, dtype), jnp.asarray(roughness, dtype))


def extrapolate(
    problem: Problem, signals: SolvedSignals, before: Array, after: Array, stride: Array
) -> tuple[SolvedSignals, Array]:
    """Signals and weights further along Q2's step, unless that raises the objective.

    The curl's coefficients `w2 * x2` stay as they are, so only the penalty on `x2` changes.
    """
    assert problem.feasible is not None
    rise = before + stride * (after - before)
    has_fallen = after < before
    fall = before * jnp.where(has_fallen, divide(after, before), 1) ** stride  # it stays positive
    w2 = project(jnp.where(has_fallen, fall, rise), problem.feasible, jnp.ones_like(after))
    x2 = signals.x2 * divide(after, w2)[None]

    is_better = (stride > 1) & (abs(x2).sum() <= abs(signals.x2).sum())
    x2 = jnp.where(is_better, x2, signals.x2)
    return signals._replace(x2=x2), jnp.where(is_better, w2, after)
