"""`fit_flow_model`: first with the given weights, then, if it pays, with learned ones."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.entry import entry
from wscjax.estimators.flow_model import em
from wscjax.estimators.flow_model.model import FlowModel, check_size
from wscjax.estimators.flow_model.objective import Family, Stopping, parameters, precision_at
from wscjax.estimators.flow_model.validation import FOLDS, choose_prior
from wscjax.solvers.numerics import divide, epsilon, magnitude, root
from wscjax.topology.checks import check_number, learned_orders, partial_flows, scalar
from wscjax.topology.record import ArrayLike, Complex, is_concrete, mask, size

LOOSEST = 1e-3
"""A larger gradient can leave a coefficient twice too large, where the loss is flat."""


@entry("flows", "observed", "prior")
def fit_flow_model(
    cx: Complex,
    flows: ArrayLike,
    learn: Sequence[int] = (0, 1, 2),
    *,
    observed: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int = 1000,
) -> FlowModel:
    """Fit Gaussian flows with precision `W1 (a L_down + b L_up + c I)` about a per-edge mean.

    Args:
        cx: The complex, of at most 2,000 edges. Learned weights are pulled towards its own.
        flows: Snapshots of shape `(..., E)`. With about one value an edge, the mean is zero.
        learn: The orders whose weights are fitted. `()` fits only `a`, `b` and `c`.
        observed: A boolean mask that broadcasts to `flows`. By default, where they are not NaN.
        prior: How many snapshots the pull to the given weights is worth. By default it is chosen by
            how well hidden edges of held-out snapshots are predicted. The given weights are kept
            unless others are clearly better, and always with fewer than four snapshots.
        tolerance: The gradient at which L-BFGS stops.
        max_iterations: Its limit.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> model = wsc.fit_flow_model(cx, [[1, 2, 1, 0, 0], [3, 4, 1, 2, 2]])
    >>> print(model.mean, model.prior)
    [2. 3. 1. 1. 1.] inf
    """
    flows, observed = partial_flows(cx, flows, observed, required=True)
    check_size(cx)
    learn = learned_orders(learn, range(3))
    if prior is not None and is_concrete(prior) and np.all(np.isposinf(prior)):
        learn, prior = (), None
    for name, value in {
        "prior": prior,
        "tolerance": tolerance,
        "max_iterations": max_iterations,
    }.items():
        check_number(name, value, positive=True)
    if prior is not None and not learn:
        raise ValueError("`prior` concerns learned weights; drop it, or list orders in `learn`")
    return _fit(cx, flows, observed, prior, tolerance, max_iterations, learn)


@partial(jax.jit, static_argnames="learn")
def _fit(
    cx: Complex,
    flows: Array,
    observed: Array,
    prior: ArrayLike | None,
    tolerance: ArrayLike | None,
    max_iterations: int,
    learn: tuple[int, ...],
) -> FlowModel:
    dtype, edges = flows.dtype, size(cx, 1)
    observed = jnp.broadcast_to(observed, flows.shape).reshape(-1, edges)
    y, mean, unit = _standardize(flows.reshape(-1, edges), observed)
    tolerance = min(epsilon(dtype) ** 0.3, LOOSEST) if tolerance is None else tolerance
    stop = Stopping(tolerance, max_iterations)

    family = Family(cx, learn, len(y), jnp.zeros((), dtype), jnp.zeros((edges, edges), dtype))
    state = em.run(em.Problem(family, observed, stop), em.init(family, y, observed, mean))

    if learn and (prior is not None or len(y) >= FOLDS):
        anchor = jnp.linalg.inv(precision_at(family, state.theta)) * mask(cx, 1)[None]
        if prior is None:  # a discrete choice, with no derivative
            fixed, fixed_anchor, flat = jax.lax.stop_gradient((cx, anchor, state))
            prior = choose_prior(family._replace(cx=fixed, anchor=fixed_anchor), flat, observed)
        freedom = 1 / (1 + scalar("prior", prior, dtype) / len(y))
        family = family._replace(freedom=freedom, anchor=anchor)
        state = em.run(em.Problem(family, observed, stop), state)

    learned, coefficients = parameters(family, state.theta)
    coefficients = coefficients / unit**2
    converged = state.solved & jnp.isfinite(coefficients.sum()) & (coefficients[2] > 0)
    prior = jnp.asarray(jnp.inf if prior is None else prior, dtype)
    return FlowModel(learned, unit * state.mean, coefficients, prior, converged)


def _standardize(y: Array, observed: Array) -> tuple[Array, Array, Array]:
    """The flows and their means, in a unit in which they deviate by 1; and that unit."""
    counts, largest = observed.sum(0, dtype=y.dtype), magnitude(y)
    y = y / largest
    mean = divide(y.sum(0), counts) * em.has_mean(counts)
    deviation = root(divide(jnp.sum(observed * (y - mean[None]) ** 2), counts.sum()))
    deviation = jnp.where(deviation > 10 * epsilon(y.dtype), deviation, 1)
    return y / deviation, mean / deviation, deviation * largest
