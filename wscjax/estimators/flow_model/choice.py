"""`choose_flow_model`: the candidate that best predicts values hidden like the table's gaps."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.entry import entry
from wscjax.estimators.flow_model import hiding, iterative
from wscjax.estimators.flow_model.candidates import Fitter, Table, fitters
from wscjax.estimators.flow_model.fitting import describe_edges, signs
from wscjax.estimators.flow_model.model import FlowModel
from wscjax.estimators.flow_model.prediction import interpolate, with_sign
from wscjax.estimators.flow_model.steps import on_steps, step_numbers
from wscjax.estimators.flow_model.training import Training
from wscjax.topology.checks import partial_flows
from wscjax.topology.record import ArrayLike, Complex, is_concrete, mask

COVERAGE = 0.95
INTERVAL = 1.96
"""Standard deviations to each side, at that coverage."""


class ChosenModel(NamedTuple):
    """The model that `choose_flow_model` found best, and the evidence."""

    model: FlowModel  # fitted to all known values
    name: str  # a key of `errors`
    errors: dict[str, float]  # the squared error on the hidden values over their energy, ascending
    baselines: tuple[str, ...]  # the keys that are plain methods
    hidden: int  # how many values that rests on


class Trial(NamedTuple):
    """One candidate, over all folds."""

    name: str
    fitter: Fitter
    place: int  # among the fitter's models
    models: list[FlowModel]  # one for each fold
    errors: list[float]


@entry("flows", "observed", "features", "direction", "link")
def choose_flow_model(
    cx: Complex,
    flows: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    times: ArrayLike | None = None,
    features: ArrayLike | None = None,
    direction: ArrayLike | None = None,
    link: ArrayLike | None = None,
    nonnegative: bool = False,
    training: Training | None = None,
    k: int = 1,
    progress: Callable[[str], object] | None = None,
) -> ChosenModel:
    """Find out whether time, the sample covariance or learned weights help to fill a table's gaps.

    Known values are hidden in the pattern of the gaps, and predicted by the plain baselines and by
    each fit that the table could support. The best is fitted again to all values, and its error
    bars are scaled to cover 95% of the hidden ones. This runs on the host, outside `jit`.

    The arguments are those of `fit_flow_model`. Time is tried only with `times`. `progress` is
    called with a line of text before each fit.
    """
    flows, observed = partial_flows(cx, flows, observed, k, required=True)
    if not is_concrete(cx, flows, observed) or not mask(cx, k).all():
        raise TypeError(
            "choose_flow_model takes one unpadded complex, outside jit and vmap; "
            "under those, use fit_flow_model"
        )
    observed = jnp.broadcast_to(observed, flows.shape).reshape(-1, flows.shape[-1])
    y = flows.reshape(observed.shape)
    rows = step_numbers(times, len(y))
    y, observed = on_steps(rows, y, observed)
    edges = describe_edges(cx, k, y.dtype, features, direction, link)
    sign = signs(y, None if direction is None else edges.direction) if nonnegative else None
    given = {"features": features, "direction": direction, "link": link}
    table = Table(
        cx, k, times is not None, {n: a for n, a in given.items() if a is not None}, training
    )
    report = progress or (lambda _: None)

    # A missing step is not a gap that anyone asked to fill, so it sets no pattern.
    alone = np.where(np.asarray(edges.link) < 0, -1 - np.arange(y.shape[1]), edges.link)
    folds = [
        jnp.zeros_like(observed).at[rows].set(hidden)
        for hidden in hiding.folds(np.asarray(observed)[rows], alone, table.in_time)
    ]
    if not folds:
        raise ValueError("there are too few values to hide any; pass at least two")
    trials = [
        trial
        for fitter in fitters(table, y, observed)
        for trial in _try(fitter, y, observed, folds, sign, report)
    ]
    trials.sort(key=lambda trial: sum(trial.errors))
    best = trials[0]

    report(f"fitting {best.name} to all values")
    model = best.fitter.fit(y, observed)[best.place][1]
    report("scaling the error bars")
    model = model._replace(
        sign=sign, spread=jnp.asarray(_spread(best, y, observed, folds), y.dtype)
    )
    energy = sum(np.sum(np.asarray(y, float)[hidden] ** 2) for hidden in folds) or 1.0
    errors: dict[str, float] = {}
    for trial in trials:
        errors.setdefault(trial.name, float(sum(trial.errors) / energy))
    plain = tuple(dict.fromkeys(trial.name for trial in trials if trial.fitter.is_baseline))
    return ChosenModel(model, best.name, errors, plain, sum(int(hidden.sum()) for hidden in folds))


def _try(
    fitter: Fitter,
    y: Array,
    observed: Array,
    folds: list[Array],
    sign: Array | None,
    report: Callable[[str], object],
) -> list[Trial]:
    """Fit without each fold, and score each model on it."""
    trials: dict[int, Trial] = {}
    for number, hidden in enumerate(folds, 1):
        report(f"trying {fitter.what}, fold {number} of {len(folds)}")
        seen = observed & ~hidden
        for place, (name, model) in enumerate(fitter.fit(seen * y, seen)):
            model = model._replace(sign=sign)
            estimate = with_sign(model, iterative.fill(model, seen * y, seen)[0])
            error = np.sum(np.asarray(estimate - y, float)[hidden] ** 2)
            trial = trials.setdefault(place, Trial(name, fitter, place, [], []))
            trial.models.append(model)
            trial.errors.append(error if np.isfinite(error) else np.inf)
    return list(trials.values())


def _spread(trial: Trial, y: Array, observed: Array, folds: list[Array]) -> float:
    """The factor on a candidate's error bars with which they cover the hidden values."""
    misses = []
    for model, hidden in zip(trial.models, folds, strict=True):
        found = interpolate(model, y, observed & ~hidden)
        misses.append(np.asarray(abs(found.flow - y))[hidden] / np.asarray(found.std)[hidden])
    return covering_factor(np.concatenate(misses))


def covering_factor(misses: np.ndarray) -> float:
    """From errors in standard deviations, by their quantile, with a margin if they are few."""
    level = min(1.0, COVERAGE * (1 + 1 / len(misses)))
    factor = float(np.quantile(misses, level)) / INTERVAL
    # Where nearly all values are predicted exactly, as zeros may be, that says nothing of the rest.
    return factor if factor > 1e-6 else 1.0
