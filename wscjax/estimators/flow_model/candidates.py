"""The models that are worth trying on a table. One fit may give several."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from wscjax.estimators.flow_model import baselines
from wscjax.estimators.flow_model.fitting import fit_flow_model
from wscjax.estimators.flow_model.model import MAX_EDGES, FlowModel, invert
from wscjax.estimators.flow_model.steps import MIN_STEPS, NOTICEABLE, autocorrelation, usual_lags
from wscjax.estimators.flow_model.training import Training
from wscjax.estimators.flow_model.validation import FOLDS
from wscjax.topology.record import Complex

RIDGES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
PULLS = (0.1, 0.3)
"""Multiples of the flows' own precision, which a model with time may add at each step."""
DENSE_WORK = 1.5e12
"""The dense fits are tried if they need fewer operations: about 900 edges with few snapshots."""
EM_ROUNDS = 6


class Table(NamedTuple):
    """What all candidates are told, apart from the values."""

    cx: Complex
    k: int
    in_time: bool
    edges: dict[str, Any]  # the features, direction and link that were given
    training: Training | None


class Fitter(NamedTuple):
    """A fit, which gives models by name. Those of one name differ in a setting to be tuned."""

    what: str
    fit: Callable[[Array, Array], list[tuple[str, FlowModel]]]
    is_baseline: bool = False


def fitters(table: Table, y: Array, observed: Array) -> list[Fitter]:
    """The baselines, and the members of the family that this table could support."""
    (m, edges), cx, k = y.shape, table.cx, table.k
    dense = edges**3 * (2000 + 15 * int(np.sum(~np.all(observed, 1)))) <= DENSE_WORK

    def baseline(name: str, fit: Callable, *settings: dict) -> Fitter:
        def each(y: Array, observed: Array) -> list[tuple[str, FlowModel]]:
            return [(name, fit(cx, k, y, observed, **one)) for one in settings or [{}]]

        return Fitter(name, each, is_baseline=True)

    name = "least divergence" if k else "least variation"
    found = [baseline(name, baselines.least_divergence, *({"ridge": r} for r in RIDGES))]
    if m > 1:
        found.append(baseline("per-edge mean" if k else "per-node mean", baselines.per_edge_mean))
    if m >= FOLDS and edges <= MAX_EDGES:
        found.append(baseline("Ledoit-Wolf", baselines.ledoit_wolf, {"rounds": EM_ROUNDS * dense}))
    if m > 1 and table.in_time:
        found.append(baseline("linear in time", baselines.linear_in_time))

    if dense:
        found.append(Fitter("given weights", partial(_given, table)))
    if dense and m >= FOLDS:
        found.append(Fitter("learned weights", partial(_learned, table)))
    unmeasured = not np.any(observed, 0).all()
    if not dense or m < FOLDS or unmeasured or table.training or "features" in table.edges:
        found.append(Fitter("trained weights", partial(_trained, table)))
    remembers = (
        m >= 2 * MIN_STEPS and autocorrelation(np.where(observed, y, np.nan))[1] > NOTICEABLE
    )
    if table.in_time and remembers:
        found.append(Fitter("time", partial(_timed, table, usual_lags(y, observed), dense)))
    return found


def _given(table: Table, y: Array, observed: Array) -> list[tuple[str, FlowModel]]:
    return [("given weights", fit_flow_model(table.cx, y, (), observed=observed, k=table.k))]


def _learned(table: Table, y: Array, observed: Array) -> list[tuple[str, FlowModel]]:
    model = fit_flow_model(table.cx, y, observed=observed, k=table.k)
    alone = model._replace(sample=None, share=None)
    return [("learned weights", alone), ("learned weights and sample covariance", model)]


def _trained(table: Table, y: Array, observed: Array) -> list[tuple[str, FlowModel]]:
    training, source = table.training or Training(), "features" in table.edges
    model = fit_flow_model(
        table.cx, y, observed=observed, training=training, k=table.k, **table.edges
    )
    return [(f"weights from {'features' if source else 'degrees'}", model)]


def _timed(
    table: Table, lags: tuple[int, ...], dense: bool, y: Array, observed: Array
) -> list[tuple[str, FlowModel]]:
    options = {} if dense else {"training": table.training or Training(), **table.edges}
    model = fit_flow_model(table.cx, y, observed=observed, lags=lags, k=table.k, **options)
    if not dense:
        return [("time", model)]
    still = baselines.ledoit_wolf(table.cx, table.k, y, observed, EM_ROUNDS).sample
    assert still is not None
    return [("time", model), *(("time", model._replace(pull=p * invert(still))) for p in PULLS)]
