"""`fit_flow_model`: from its arguments to the fit that they name."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.gaps.data import Data, on_grid
from wscjax.gaps.fits.features import by_features
from wscjax.gaps.fits.fit import Fit
from wscjax.gaps.fits.likelihood import by_likelihood
from wscjax.gaps.fits.objective import LBFGS
from wscjax.gaps.fits.priors import Prior
from wscjax.gaps.fits.time import in_time
from wscjax.gaps.model import MAX_EDGES, FlowModel
from wscjax.gaps.steps import time_grid
from wscjax.gaps.training import Training
from wscjax.solvers.randomness import key_or_default
from wscjax.topology.checks import learned_orders
from wscjax.topology.record import ArrayLike, Complex, is_concrete, plural, size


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
    key: Array | None = None,
) -> FlowModel:
    """Fit Gaussian flows with precision `W1 (a L_down + b L_up + c I)` about a per-edge mean.

    By default the fit is dense: it maximises the likelihood, and blends in the sample covariance as
    far as that pays. With `features` or `training`, or past 2,000 edges, it is sparse, and trains a
    map from features and degrees to weights. `times` or `lags` adds time to either.
    `choose_flow_model` finds out which of these suits a table, and `wsc.gaps` has the parts.

    Args:
        cx: The complex. Learned weights are pulled towards its own.
        flows: Snapshots of shape `(..., E)`. With about one value an edge, the dense fit's mean is
            zero.
        learn: The orders whose weights the dense fit learns. `()` fits only `a`, `b` and `c`.
        observed: A boolean mask that broadcasts to `flows`. By default, where they are not NaN.
        prior: How many snapshots the given weights are worth. By default it is chosen by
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
        key: For the values that the fits hide and draw. The default is `jax.random.key(0)`.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> model = wsc.fit_flow_model(cx, [[1, 2, 1, 0, 0], [3, 4, 1, 2, 2]])
    >>> print(model.mean, model.prior)
    [2. 3. 1. 1. 1.] inf
    """
    is_series = times is not None or lags is not None
    if is_series and np.ndim(flows) != 2:
        raise ValueError(f"the flows have shape {np.shape(flows)}; a series has the shape (M, E)")
    data = Data(
        cx,
        flows,
        observed=observed,
        features=features,
        direction=direction,
        link=link,
        nonnegative=nonnegative,
        k=k,
    )

    learn = learned_orders(learn, range(max(3, k + 2)))
    if features is None and training is None and size(cx, k) <= MAX_EDGES:
        if link is not None or (direction is not None and not nonnegative):
            raise ValueError(
                "the dense fit has no use for `link`, nor for `direction` without `nonnegative`; "
                "drop them, or pass training=Training()"
            )
        fit = _dense(learn, prior, LBFGS(tolerance, max_iterations))
    elif (learn, max_iterations) == ((0, 1, 2), 1000) and prior is None and tolerance is None:
        fit = by_features(training)
    else:
        raise ValueError(
            "`learn`, `prior`, `tolerance` and `max_iterations` belong to the dense fit, which "
            f"takes no features and up to {MAX_EDGES:,} {plural(k)}; drop them"
        )

    if is_series:
        data = on_grid(data, time_grid(times, len(flows), None))
    if is_series and (lags is None or np.size(lags)):
        fit = in_time(fit, lags)
    return fit(key_or_default(key), data)


def _dense(learn: tuple[int, ...], prior: ArrayLike | None, solver: LBFGS) -> Fit:
    """An infinite prior keeps the given weights."""
    if prior is not None and is_concrete(prior) and np.all(np.isposinf(prior)):
        return by_likelihood((), solver=solver)
    return by_likelihood(learn, prior=None if prior is None else Prior(prior), solver=solver)
