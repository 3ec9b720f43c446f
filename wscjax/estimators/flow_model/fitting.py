"""`fit_flow_model`: its checks, and which of the fits it runs."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.entry import entry
from wscjax.estimators.flow_model import autoregression, iterative, snapshots
from wscjax.estimators.flow_model import training as sparse
from wscjax.estimators.flow_model.model import MAX_EDGES, FlowModel
from wscjax.estimators.flow_model.objective import Stopping
from wscjax.estimators.flow_model.steps import checked_lags, on_steps, step_numbers, usual_lags
from wscjax.estimators.flow_model.training import Edges, Training
from wscjax.solvers.numerics import divide, epsilon
from wscjax.topology.checks import check_number, learned_orders, partial_flows
from wscjax.topology.record import ArrayLike, Complex, is_concrete, mask, plural, size

LOOSEST = 1e-3
"""A larger gradient can leave a coefficient twice too large, where the loss is flat."""

Fit = Callable[[Array, Array], FlowModel]
"""From flows `(M, E)` and their mask to a model of single snapshots."""


@entry("flows", "observed", "prior", "features", "direction", "link")
def fit_flow_model(
    cx: Complex,
    flows: ArrayLike,
    learn: Sequence[int] = (0, 1, 2),
    *,
    observed: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int = 1000,
    times: ArrayLike | None = None,
    lags: Sequence[int] | None = None,
    features: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    link: ArrayLike | None = None,
    nonnegative: bool = False,
    training: Training | None = None,
    k: int = 1,
) -> FlowModel:
    """Fit Gaussian flows with precision `W1 (a L_down + b L_up + c I)` about a per-edge mean.

    By default the fit is dense: it maximises the likelihood, and blends in the sample covariance as
    far as that pays. With `features` or `training`, or past 2,000 edges, it is sparse, and trains a
    map from features and degrees to weights. `times` or `lags` adds time to either.
    `choose_flow_model` finds out which of these suits a table.

    Args:
        cx: The complex. Learned weights are pulled towards its own.
        flows: Snapshots of shape `(..., E)`. With about one value an edge, the dense fit's mean is
            zero.
        learn: The orders whose weights the dense fit learns. `()` fits only `a`, `b` and `c`.
        observed: A boolean mask that broadcasts to `flows`. By default, where they are not NaN.
        prior: How many snapshots the pull to the given weights is worth. By default it is chosen by
            how well hidden edges of held-out snapshots are predicted. The given weights are kept
            unless others are clearly better, and always with fewer than four snapshots. With a
            `prior`, or with nothing to `learn`, no sample covariance is blended in.
        tolerance: The gradient at which the dense fit's L-BFGS stops.
        max_iterations: Its limit.
        times: Each snapshot's step, in whole numbers. Steps may be missing.
        lags: The earlier steps that an edge remembers. The default with `times` is 1, 2, 3 and the
            three around the flows' period, if they have one.
        features: `(E, F)` numbers that describe the edges, with NaN where unknown.
        direction: `(E,)` 1 or -1 on an edge that is one-way, along or against its orientation, and
            0 elsewhere. The sparse fit learns a mean flow in that direction.
        link: `(E,)` the one-way link that each edge carries, as in `table.links.of_edge`. The
            sparse fit hides the edges of a link together.
        nonnegative: Whether estimates are kept from running against `direction`, or without it from
            being negative.
        training: Your own map from features to weights, optimiser or number of steps.
        k: The order of the signals; 0 for values on nodes.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> model = wsc.fit_flow_model(cx, [[1, 2, 1, 0, 0], [3, 4, 1, 2, 2]])
    >>> print(model.mean, model.prior)
    [2. 3. 1. 1. 1.] inf
    """
    flows, observed = partial_flows(cx, flows, observed, k, required=True)
    in_time = times is not None or lags is not None
    if in_time and flows.ndim != 2:
        raise ValueError(f"the flows have shape {flows.shape}; a series has the shape (M, E)")
    observed = jnp.broadcast_to(observed, flows.shape).reshape(-1, size(cx, k))
    flows = flows.reshape(observed.shape)
    if in_time:
        flows, observed = on_steps(step_numbers(times, len(flows)), flows, observed)
        lags = checked_lags(usual_lags(flows, observed) if lags is None else lags, len(flows))

    edges = describe_edges(cx, k, flows.dtype, features, direction, link)
    learn = learned_orders(learn, range(max(3, k + 2)))
    if features is None and training is None and size(cx, k) <= MAX_EDGES:
        if link is not None or (direction is not None and not nonnegative):
            raise ValueError(
                "the dense fit has no use for `link`, nor for `direction` without `nonnegative`; "
                "drop them, or pass training=Training()"
            )
        fit = _dense(cx, k, flows.dtype, learn, prior, tolerance, max_iterations)
    else:
        if (
            (learn, max_iterations) != ((0, 1, 2), 1000)
            or prior is not None
            or tolerance is not None
        ):
            raise ValueError(
                "`learn`, `prior`, `tolerance` and `max_iterations` belong to the dense fit, which "
                f"takes no features and up to {MAX_EDGES:,} {plural(k)}; drop them"
            )
        fit = _sparse(cx, k, edges, training or Training(), has_sensors=not lags)
    sign = signs(flows, edges.direction if direction is not None else None) if nonnegative else None

    # Values on nodes have no orientation, so they may share an offset.
    offset = 0 if k else divide(flows.sum(), observed.sum(dtype=flows.dtype)) * mask(cx, k)
    flows = flows if k else observed * (flows - offset)
    model = _with_time(fit, cx, k, flows, observed, tuple(lags)) if lags else fit(flows, observed)
    return model._replace(mean=model.mean if k else model.mean + offset, sign=sign)


def _dense(
    cx: Complex,
    k: int,
    dtype: jnp.dtype,
    learn: tuple[int, ...],
    prior: ArrayLike | None,
    tolerance: ArrayLike | None,
    max_iterations: int,
) -> Fit:
    if prior is not None and is_concrete(prior) and np.all(np.isposinf(prior)):
        learn, prior = (), None
    numbers = {"prior": prior, "tolerance": tolerance, "max_iterations": max_iterations}
    for name, value in numbers.items():
        check_number(name, value, positive=True)
    if prior is not None and not learn:
        raise ValueError("`prior` concerns learned weights; drop it, or list orders in `learn`")
    tolerance = min(epsilon(dtype) ** 0.3, LOOSEST) if tolerance is None else tolerance
    stop = Stopping(tolerance, max_iterations)
    return partial(snapshots.fit, cx, k, learn=learn, prior=prior, stop=stop)


def _sparse(cx: Complex, k: int, edges: Edges, training: Training, has_sensors: bool) -> Fit:
    if not isinstance(training, Training):
        raise TypeError(f"training is a {type(training).__name__}; pass a wscjax.Training")
    if not isinstance(training.steps, int) or training.steps < 1:
        raise ValueError(f"the training has {training.steps} steps; pass a positive whole number")
    if (training.weight_map is None) != (training.parameters is None):
        raise ValueError("a `weight_map` and its first `parameters` go together; pass both")
    if training.weight_map and is_concrete(edges) and not np.isfinite(edges.features).all():
        raise ValueError("your weight map would get features that are not finite; fill them in")
    settings = training._replace(parameters=None)
    return partial(
        sparse.fit,
        cx,
        edges=edges,
        first=training.parameters,
        k=k,
        training=settings,
        has_sensors=has_sensors,
    )


def _with_time(
    fit: Fit, cx: Complex, k: int, flows: Array, observed: Array, lags: tuple[int, ...]
) -> FlowModel:
    """The autoregression, with `fit` as the model of its innovations."""
    series = autoregression.fit(cx, flows, observed, k, lags)
    measured = jnp.broadcast_to(series.measured, series.innovations.shape)
    model = fit(measured * series.innovations, measured)
    # An edge that is never observed gets the mean that the others suggest.
    mean, solved = iterative.fill(model._replace(mean=0 * model.mean), series.mean, observed.any(0))
    converged = model.converged & series.converged & solved
    return model._replace(
        mean=mean, converged=converged, lags=lags, memory=series.memory, level=series.level
    )


def describe_edges(
    cx: Complex,
    k: int,
    dtype: jnp.dtype,
    features: ArrayLike | None,
    direction: ArrayLike | None,
    link: ArrayLike | None,
) -> Edges:
    """The three arguments, checked, with defaults that say nothing."""
    n = size(cx, k)
    features = jnp.asarray(np.zeros((n, 0)) if features is None else features, dtype)
    features = features[:, None] if features.ndim == 1 else features
    direction = jnp.asarray(np.zeros(n) if direction is None else direction, dtype)
    link = jnp.asarray(np.arange(n) if link is None else link)
    for name, a, rank in (
        ("features", features, 2),
        ("direction", direction, 1),
        ("link", link, 1),
    ):
        if a.ndim != rank or len(a) != n:
            raise ValueError(
                f"`{name}` has shape {a.shape}; give a row for each of {n} {plural(k)}"
            )
    if is_concrete(direction) and not np.isin(direction, (-1, 0, 1)).all():
        raise ValueError("`direction` must hold only 1, -1 and 0; pass its signs")
    if link.dtype.kind not in "iu" or (is_concrete(link) and np.asarray(link).max() >= n):
        raise ValueError(f"`link` must hold whole numbers below {n}, or -1 for none; renumber it")
    return Edges(features, direction, link)


def signs(flows: Array, direction: Array | None) -> Array:
    """The sign that each edge's flow must have."""
    sign = jnp.ones_like(flows[0]) if direction is None else direction
    if is_concrete(flows, sign) and (against := int(np.sum(np.asarray(flows) * sign < 0))):
        raise ValueError(f"{against} of the observed values are negative; drop `nonnegative`")
    return sign
