"""The dense fit to snapshots: the given weights, then learned ones if they pay, then the blend.

Each step is a stage of its own, so that where they are jitted, the two maxima share a program.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.loops import select
from wscjax.gaps.data import Data
from wscjax.gaps.fits import objective
from wscjax.gaps.fits.cross_validation import BLOCKS, TURNS, Known, choose_prior
from wscjax.gaps.fits.fit import Fit, as_fit, require_dense, standardize
from wscjax.gaps.fits.maximum import State, init, maximize
from wscjax.gaps.fits.objective import LBFGS, Family, Minimizer
from wscjax.gaps.fits.priors import Penalty, Prior
from wscjax.gaps.fits.shrinkage import Blend, blend
from wscjax.gaps.hiding import turns_of_snapshots
from wscjax.gaps.model import FlowModel
from wscjax.gaps.precision import is_resolved, with_ridge
from wscjax.gaps.widening import in_float64, may_widen
from wscjax.solvers.dense import invert
from wscjax.topology.checks import learned_orders, scalar
from wscjax.topology.record import has_valid_weights, is_concrete


def by_likelihood(
    learn: Sequence[int] = (0, 1, 2),
    *,
    prior: Prior | None = None,
    solver: Minimizer | None = None,
) -> Fit:
    """The fit that maximises the likelihood of the observed values of independent snapshots.

    Unless the prior's strength is given, cross-validation chooses it, and how much of the sample
    covariance to blend in. That takes four snapshots; with fewer, the given weights are kept.
    So they are if the fit of others does not converge, and the model's `prior` is then infinite.

    Args:
        learn: The orders whose weights are learned. `()` fits only `a`, `b` and `c`.
        prior: What holds them to the given ones.
        solver: `LBFGS()`, or your own. Cross-validation's rough fits keep to the former.

    >>> data = wsc.gaps.Data(wsc.from_simplices([(0, 1), (1, 2)]), [[1, 2], [3, 4]])
    >>> print(wsc.gaps.by_likelihood()(jax.random.key(0), data).mean)
    [2. 3.]
    """
    if prior is not None and not isinstance(prior, Prior):
        raise TypeError(f"the prior is a {type(prior).__name__}; pass gaps.Prior(snapshots)")
    if prior is not None and not np.size(learn):
        raise ValueError("`prior` concerns learned weights; drop it, or list orders in `learn`")
    minimizer = objective.as_argument(solver or LBFGS())
    return partial(_fit, learn=learn, prior=prior or Prior(), minimizer=minimizer)


@as_fit
def _fit(
    key: Array, data: Data, learn: Sequence[int], prior: Prior, minimizer: Minimizer
) -> FlowModel:
    require_dense(data, "the likelihood")
    learn = learned_orders(learn, range(max(3, data.k + 2)))
    fit = partial(_most_likely, key, learn=learn, prior=prior, minimizer=minimizer)
    model = fit(data)
    return _safely_rounded(in_float64(fit, data)) if _needs_float64(model) else model


def _most_likely(
    key: Array, data: Data, learn: tuple[int, ...], prior: Prior, minimizer: Minimizer
) -> FlowModel:
    snapshots = len(data.flows)
    complete = _is_complete(data)

    family, state, unit = _start(data, learn, prior.penalty)
    state = maximize(family, data.observed, minimizer, state, complete)
    given = _model(family, state, unit, np.inf, None, ())
    if not learn or (prior.snapshots is None and snapshots < BLOCKS) or _needs_float64(given):
        return given

    family = _with_prior_covariance(family, state.theta)
    if prior.snapshots is None:
        known = Known(data.observed, turns_of_snapshots(key, data.flows.shape, TURNS))
        strength, thetas = choose_prior(family, state, known)
    else:
        strength = scalar("prior", prior.snapshots, data.flows.dtype)

    family = objective.with_prior(family, strength, family.snapshots)
    learned = maximize(family, data.observed, minimizer, state, complete)
    if prior.snapshots is not None:
        return _model(family, learned, unit, strength, None, learn)
    state, strength = _unless_stuck(learned, strength, state)
    blended = blend(family, state, known, strength, thetas, complete)
    return _model(family, state, unit, strength, blended, learn)


def _needs_float64(model: FlowModel) -> bool:
    is_plain_float32 = model.mean.dtype == np.float32 and is_concrete(model)
    return is_plain_float32 and may_widen(_is_sound(model), model.mean)


def _is_complete(data: Data) -> bool:
    """Whether it is certain that there is no gap. Then no E-step needs compiling."""
    if not is_concrete(data.observed, data.complex.counts):
        return False
    edges = np.asarray(data.complex.counts)[data.k]
    return bool(np.asarray(data.observed)[:, :edges].all())


@stage()
def _is_sound(model: FlowModel) -> Array:
    return model.converged & is_resolved(model)


@stage()
def _safely_rounded(model: FlowModel) -> FlowModel:
    return model if model.sample is None else model._replace(sample=with_ridge(model.sample))


@stage("learn", "penalty")
def _start(
    data: Data, learn: tuple[int, ...], penalty: Penalty | None
) -> tuple[Family, State, Array]:
    y, mean, unit = standardize(data.flows, data.observed)
    snapshots = len(y) // data.draws
    family = objective.family_of(data.complex, data.k, y.dtype, learn, snapshots, penalty)
    return family, init(family, y, mean), unit


@stage()
def _with_prior_covariance(family: Family, theta: Array) -> Family:
    covariance = invert(objective.precision_at(family, theta))
    return replace(family, prior_covariance=covariance * family.real)


@stage()
def _unless_stuck(learned: State, strength: Array, given: State) -> tuple[State, Array]:
    """Flows that are exactly conserved pin the edge weights in a valley too narrow to follow."""
    return select(learned.solved, (learned, strength), (given, xp.full_like(strength, np.inf)))


@stage("learn")
def _model(
    family: Family,
    state: State,
    unit: Array,
    strength: Array | float,
    blended: Blend | None,
    learn: tuple[int, ...],
) -> FlowModel:
    """In the flows' own unit."""
    cx = family.pattern.cx
    k = family.pattern.k
    weights, coefficients = objective.parameters(family, state.theta)
    learned = {order: w for order, w in enumerate(weights, k - 1) if order in learn}
    cx = replace(cx, weights=tuple(learned.get(j, w) for j, w in enumerate(cx.weights)))

    coefficients = coefficients / unit**2
    converged = state.solved & xp.isfinite(coefficients.sum()) & (coefficients[2] > 0)
    converged &= has_valid_weights(cx, k)
    prior = xp.asarray(strength, unit.dtype)
    model = FlowModel(cx, unit * state.mean, coefficients, prior, converged, k=k)
    if learn:  # rounding that the coefficients can bear would still move the weights
        converged &= xp.isinf(prior) | is_resolved(model)
        model = model._replace(converged=converged)
    if blended is None:
        return model

    sample = unit**2 * blended.sample
    return model._replace(
        mean=unit * blended.mean,
        sample=sample,
        share=blended.share,
        converged=converged & xp.isfinite(sample).all(),
    )
