"""The dense fit to snapshots: the given weights, then learned ones if they pay, then the blend.

Each stage is jitted on its own, so that the two runs of EM share one compiled program.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.compiling import jit_quickly
from wscjax.entry import precise
from wscjax.estimators.flow_model import em
from wscjax.estimators.flow_model.blending import blend
from wscjax.estimators.flow_model.model import FlowModel, invert
from wscjax.estimators.flow_model.objective import Family, Stopping, parameters, precision_at
from wscjax.estimators.flow_model.validation import FOLDS, choose_prior
from wscjax.solvers.numerics import divide, epsilon, magnitude, root
from wscjax.topology.checks import scalar
from wscjax.topology.record import ArrayLike, Complex, is_concrete


def fit(
    cx: Complex,
    k: int,
    flows: Array,
    observed: Array,
    learn: tuple[int, ...],
    prior: ArrayLike | None,
    stop: Stopping,
) -> FlowModel:
    """The model of flows `(M, E)`. Without a `prior`, that and the blend are cross-validated."""
    family, state, unit = _start(cx, flows, observed, k, learn, _is_complete(cx, k, observed))
    state = em.run(em.Problem(family, observed, stop), state)
    if not learn or (prior is None and len(flows) < FOLDS):
        return _model(family, state, unit, jnp.inf, None)

    family, thetas = _anchored(family, state.theta), None
    if prior is None:  # a discrete choice, with no derivative
        prior, thetas = choose_prior(*jax.lax.stop_gradient((family, state)), observed)
    family = _freed(family, prior)
    state = em.run(em.Problem(family, observed, stop), state)
    blended = None if thetas is None else blend(family, state, observed, prior, thetas)
    return _model(family, state, unit, prior, blended)


def standardize(y: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The flows and their means, in a unit in which they deviate by 1; and that unit."""
    counts, largest = observed.sum(0, dtype=y.dtype), magnitude(y)
    y = y / largest
    mean = divide(y.sum(0), counts) * em.has_mean(counts)
    deviation = root(divide(jnp.sum(observed * (y - mean[None]) ** 2), counts.sum()))
    deviation = jnp.where(deviation > 10 * epsilon(y.dtype), deviation, 1)
    return y / deviation, mean / deviation, deviation * largest


def _is_complete(cx: Complex, k: int, observed: Array) -> bool:
    """Whether it is certain that there is no gap. Then no E-step needs compiling."""
    if not is_concrete(observed, cx.counts):
        return False
    return bool(np.asarray(observed)[:, : np.asarray(cx.counts)[k]].all())


@jit_quickly("k", "learn", "complete")
@precise
def _start(
    cx: Complex, flows: Array, observed: Array, k: int, learn: tuple[int, ...], complete: bool
) -> tuple[Family, em.State, Array]:
    y, mean, unit = standardize(flows, observed)
    nothing = jnp.zeros((len(mean), len(mean)), y.dtype)
    family = Family(cx, k, learn, len(y), complete, jnp.zeros((), y.dtype), nothing)
    return family, em.init(family, y, observed, mean), unit


@jit_quickly()
@precise
def _anchored(family: Family, theta: Array) -> Family:
    return replace(family, anchor=invert(precision_at(family, theta)) * family.real)


@jit_quickly()
def _freed(family: Family, prior: ArrayLike) -> Family:
    prior = scalar("prior", prior, family.freedom.dtype)
    return replace(family, freedom=1 / (1 + prior / family.snapshots))


@jit_quickly()
@precise
def _model(
    family: Family,
    state: em.State,
    unit: Array,
    prior: ArrayLike,
    blended: tuple[Array, Array, Array] | None,
) -> FlowModel:
    learned, coefficients = parameters(family, state.theta)
    coefficients, prior = coefficients / unit**2, jnp.asarray(prior, unit.dtype)
    converged = state.solved & jnp.isfinite(coefficients.sum()) & (coefficients[2] > 0)
    model = FlowModel(learned, unit * state.mean, coefficients, prior, converged, k=family.k)
    if blended is None:
        return model
    mean, sample, share = unit * blended[0], unit**2 * blended[1], blended[2]
    converged &= jnp.isfinite(sample).all()
    return model._replace(mean=mean, sample=sample, share=share, converged=converged)
