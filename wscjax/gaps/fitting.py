"""`fit_flow_model` and `choose_flow_model`: from their arguments to the parts that they name."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.files.tables.flow_table import FlowTable
from wscjax.gaps.choosing.candidates import candidates
from wscjax.gaps.choosing.choose import ChosenModel, choose
from wscjax.gaps.data import Data
from wscjax.gaps.fits.features import Training, by_features
from wscjax.gaps.fits.fit import Fit
from wscjax.gaps.fits.likelihood import by_likelihood
from wscjax.gaps.fits.objective import LBFGS
from wscjax.gaps.fits.priors import Prior
from wscjax.gaps.fits.supply import by_balance, with_supply
from wscjax.gaps.fits.time import in_time
from wscjax.gaps.model import MAX_EDGES, Model
from wscjax.gaps.steps import MIN_STEPS
from wscjax.solvers.randomness import key_or_default
from wscjax.topology.checks import learned_orders
from wscjax.topology.record import ArrayLike, Complex, is_concrete, plural


@entry("flows", "observed", "prior", "features", "direction", "link", "supply")
def fit_flow_model(
    cx: Complex | FlowTable,
    flows: ArrayLike = None,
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
    nonnegative: bool | None = None,
    training: Training | None = None,
    k: int = 1,
    supply: ArrayLike | None = None,
    key: Array | None = None,
) -> Model:
    """Fit Gaussian flows with precision `W1 (a L_down + b L_up + c I)` about a per-edge mean.

    By default the fit is dense: it maximises the likelihood, and blends in the sample covariance as
    far as that pays. With `features` or `training`, or past 2,000 edges, it is sparse, and trains a
    map from features and degrees to weights. `times` or `lags` adds time to either.
    `choose_flow_model` finds out which of these suits a table, and `wsc.gaps` has the parts.

    Args:
        cx: The complex. Learned weights are pulled towards its own. A `FlowTable` also brings its
            flows, times, features, one-way links and supply.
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
        times: Each snapshot's time, as dates or in any unit. Their usual interval is a step. Steps
            may be missing, and uneven.
        lags: The earlier steps that an edge remembers. The default with `times` is 1, 2, 3 and the
            three around the flows' period, if they have one. `()` leaves time out.
        features: `(E, F)` numbers that describe the edges, with NaN where unknown.
        direction: `(E,)` 1 or -1 on an edge that is one-way, along or against its orientation, and
            0 elsewhere. The sparse fit learns a mean flow in that direction.
        link: `(E,)` the one-way link that each edge carries, as in `table.links.of_edge`. The
            sparse fit hides the edges of a link together.
        nonnegative: Whether estimates are kept from running against `direction`, or without it from
            being negative. The default is true only for one-way links with no negative value.
        training: Your own map from features to weights, optimiser or number of steps.
        k: The order of the signals; 0 for values on nodes.
        supply: `(M, N)` each node's measured outflow less its inflow, with NaN in its gaps. The fit
            is then `gaps.by_balance`, and `interpolate` needs the supply too.
        key: For the values that the fits hide and draw. The default is `jax.random.key(0)`.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> model = wsc.fit_flow_model(cx, [[1, 2, 1, 0, 0], [3, 4, 1, 2, 2]])
    >>> print(model.mean, model.prior)
    [2. 3. 1. 1. 1.] inf
    """
    is_series = times is not None or lags is not None
    if isinstance(cx, FlowTable):
        is_series |= cx.times is not None and len(cx.flows) >= MIN_STEPS
    elif is_series and np.ndim(flows) != 2:
        raise ValueError(f"the flows have shape {np.shape(flows)}; a series has the shape (M, E)")
    data = Data(
        cx,
        flows,
        observed=observed,
        times=times,
        features=features,
        direction=direction,
        link=link,
        nonnegative=nonnegative,
        supply=supply,
        k=k,
    )

    learn = learned_orders(learn, range(max(3, k + 2)))
    is_sparse = data.features is not None or training is not None
    is_sparse |= data.flows.shape[1] > MAX_EDGES
    if not is_sparse and data.supply is None:
        if link is not None or (direction is not None and data.sign is None):
            raise ValueError(
                "the dense fit has no use for `link`, nor for `direction` without `nonnegative`; "
                "drop them, or pass training=Training()"
            )
        fit = _dense(learn, prior, LBFGS(tolerance, max_iterations))
    elif (learn, max_iterations) != ((0, 1, 2), 1000) or prior is not None or tolerance is not None:
        raise ValueError(
            "`learn`, `prior`, `tolerance` and `max_iterations` belong to the dense fit, which "
            f"takes no features or supply, and up to {MAX_EDGES:,} {plural(k)}; drop them"
        )
    elif is_sparse and data.supply is not None:
        raise ValueError("no fit uses both features and `supply`; drop one, or choose_flow_model")
    else:
        fit = by_features(training) if is_sparse else by_balance

    if is_series and (lags is None or np.size(lags)):
        fit = in_time(fit, lags)
    return (fit if data.supply is None else with_supply(fit))(key_or_default(key), data)


def _dense(learn: tuple[int, ...], prior: ArrayLike | None, solver: LBFGS) -> Fit:
    """An infinite prior keeps the given weights."""
    if prior is not None and is_concrete(prior) and np.all(np.isposinf(prior)):
        return by_likelihood((), solver=solver)
    return by_likelihood(learn, prior=None if prior is None else Prior(prior), solver=solver)


@entry("flows", "observed", "features", "direction", "link", "supply")
def choose_flow_model(
    cx: Complex | FlowTable,
    flows: ArrayLike | None = None,
    *,
    observed: ArrayLike | None = None,
    times: ArrayLike | None = None,
    features: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    link: ArrayLike | None = None,
    nonnegative: bool | None = None,
    training: Training | None = None,
    k: int = 1,
    progress: Callable[[str], object] | None = None,
    supply: ArrayLike | None = None,
    key: Array | None = None,
) -> ChosenModel:
    """Find out whether time, the sample covariance or learned weights help to fill a table's gaps.

    Known values are hidden in the pattern of the gaps, and predicted by the plain baselines and by
    each fit that the table could support. The best is fitted again to all values and averaged with
    those that nearly tie, and its error bars are scaled to cover 95% of the hidden values. This
    runs on the host, outside `jit`.

    If some edges are hardly measured and the others have gaps too, the others get a choice of their
    own, which the result describes. Their model is the last of `model.overrides`.

    The arguments are those of `fit_flow_model`. Time is tried only with `times` or a table, and a
    `supply` adds the fits that use it; pass both to `interpolate` too. `progress` is called with a
    line of text before each fit. `gaps.choose` takes candidates and folds of your own.
    """
    data = Data(
        cx,
        flows,
        observed=observed,
        times=times,
        features=features,
        direction=direction,
        link=link,
        nonnegative=nonnegative,
        supply=supply,
        k=k,
    )
    fits = partial(candidates, training=training)
    return choose(key_or_default(key), data, fits, progress=progress)
