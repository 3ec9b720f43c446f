"""Fitting each candidate without a fold's values, and scoring it on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.gaps.choosing.folds import Fold, Folds, checked_folds, gap_numbers, known_values
from wscjax.gaps.choosing.subsets import small_edges
from wscjax.gaps.combined.patched import Patched
from wscjax.gaps.data import Data, as_data, grid_of
from wscjax.gaps.fits.fit import Fit, fitted
from wscjax.gaps.inference.posterior import Question, answer
from wscjax.gaps.inference.solvers import Iterative, MeansAlone, Solver
from wscjax.gaps.model import FlowModel, Model, is_dense

ORIGINS = 20
"""The forecasts that a fold with `ahead` asks for."""
SHORTEST_PAST = 50
"""A forecast sees twice the model's longest lag, or so many steps if that is more."""
CLEARLY = 2.0
"""Standard errors by which one trial must beat another to be clearly better."""
FOR_ERRORS = MeansAlone(tolerance=1e-5)
FOR_ERROR_BARS = Iterative(tolerance=1e-2)
"""A quantile of many error bars needs none of them exactly."""

Report = Callable[[str], object]


class Task(NamedTuple):
    """What one fold asks of a model."""

    shown: Data  # all that its fit sees
    ask: Callable[[Model], Question]
    scored: np.ndarray  # a mask of the answer's shape
    truth: np.ndarray  # (H,) the values there
    gap: np.ndarray  # (H,) values that err together share a number


class Hidden(NamedTuple):
    """Where each of `H` hidden values lies."""

    edge: np.ndarray  # (H,)
    gap: np.ndarray  # (H,) values in one run of an edge share a number, and err together

    def gaps_of_each(self, edges: int) -> np.ndarray:
        """How many gaps were hidden on each edge."""
        first_of_gap = np.unique(self.gap, return_index=True)[1]
        return np.bincount(self.edge[first_of_gap], minlength=edges)


class Test(NamedTuple):
    """All folds of some data. Every fit gets the same key, so that chance favours none."""

    key: Array
    data: Data
    is_forecast: bool  # else the folds hide gaps
    tasks: list[Task]
    hidden: Hidden  # the values of all folds, in turn
    small: np.ndarray  # (E,) true on the edges that may need treatment of their own


class Trial(NamedTuple):
    """One candidate, over all folds."""

    name: str
    fit: Fit
    models: list[Model]  # one for each fold
    errors: np.ndarray  # (H,) its estimates less the hidden values; infinite where it has none

    @property
    def squares(self) -> np.ndarray:
        return self.errors**2


def prepare(key: Array, data: Data, folds: Folds) -> Test:
    data = as_data(data)
    checked = checked_folds(key, data, folds)
    y, observed = known_values(key, data)
    tasks = [(_forecasting if fold.ahead else _filling)(data, fold) for fold in checked]
    edge = np.concatenate([np.nonzero(task.scored)[-1] for task in tasks])
    gap = np.concatenate([len(tasks) * task.gap + number for number, task in enumerate(tasks)])
    hidden = Hidden(edge, np.unique_inverse(gap)[1])
    return Test(key, data, bool(checked[0].ahead), tasks, hidden, small_edges(y, observed))


def run(test: Test, fits: Sequence[tuple[str, Fit]], report: Report | None = None) -> list[Trial]:
    """A trial for each fit. They take one fold after another, so that they can share its work."""
    models: list[list[Model]] = [[] for _ in fits]
    errors: list[list[np.ndarray]] = [[] for _ in fits]
    for number, task in enumerate(test.tasks, 1):
        for place, (name, fit) in enumerate(fits):
            if report and (not place or name != fits[place - 1][0]):
                report(f"trying {name}, fold {number} of {len(test.tasks)}")
            model = fitted(fit, test.key, task.shown)
            error = _estimates(test.key, model, task, FOR_ERRORS)[0] - task.truth
            models[place].append(model)
            errors[place].append(np.where(np.isfinite(error), error, np.inf))
    return [
        Trial(name, fit, models[place], np.concatenate(errors[place]))
        for place, (name, fit) in enumerate(fits)
    ]


def relative_error(test: Test, trial: Trial) -> float:
    """The squared error on the hidden values, over their energy."""
    energy = sum(np.sum(task.truth**2) for task in test.tasks)
    return float(trial.squares.sum() / (energy or 1.0))


def is_clearly_better(test: Test, trial: Trial, other: Trial) -> bool:
    """By their errors on each hidden gap, which are taken to be independent."""
    if not np.isfinite(other.errors).all():
        return True
    gain = np.bincount(test.hidden.gap, other.squares - trial.squares)
    return bool(gain.sum() > CLEARLY * np.linalg.norm(gain))


def misses(test: Test, trial: Trial) -> np.ndarray:
    """The absolute errors `(H,)`, in units of the models' own error bars."""
    stds = []
    for model, task in zip(trial.models, test.tasks, strict=True):
        # Any spread turns on all that a calibrated model does, as widening at an unlikely snapshot.
        model = scaled(model, "spread", np.array(1.0))
        solver = None if is_dense(model) or model.overrides else FOR_ERROR_BARS
        stds.append(_estimates(test.key, model, task, solver)[1])
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(trial.errors == 0, 0, abs(trial.errors) / np.concatenate(stds))


def scaled(model: Model, name: str, factor: np.ndarray) -> Model:
    """With the `spread` or `forecast_spread` of all that gives its error bars times `factor`."""
    if isinstance(model, Patched):
        overrides = tuple(
            (edges, scaled(patch, name, factor[np.asarray(edges)] if factor.ndim else factor))
            for edges, patch in model.overrides
        )
        model = model._replace(overrides=overrides)
    if not isinstance(model, FlowModel):
        return model._replace(base=scaled(model.base, name, factor))
    spreads = getattr(model, name), model.spread, 1
    so_far = np.asarray(next(spread for spread in spreads if spread is not None))
    spread = np.asarray(so_far * factor, np.result_type(np.asarray(model.mean), np.float32))
    return model._replace(**{name: jnp.asarray(spread)})  # type: ignore[arg-type]


def _estimates(key: Array, model: Model, task: Task, solver: Solver | None) -> list[np.ndarray]:
    """The means and the deviations of the scored values."""
    found = answer(model, key, task.ask(model), solver)
    return [np.asarray(a, float)[task.scored] for a in found[:2]]


def _filling(data: Data, fold: Fold) -> Task:
    shown = data.hide(fold.hidden)
    question = Question(shown.flows, shown.observed, times=shown.times, supply=shown.supply)
    truth = np.asarray(data.flows, float)[fold.hidden]
    gap = gap_numbers(fold.hidden, np.asarray(data.observed), data.times is not None)
    return Task(shown, lambda _: question, fold.hidden, truth, gap)


def _forecasting(data: Data, fold: Fold) -> Task:
    y = np.asarray(data.flows)
    observed = np.asarray(data.observed)
    steps = grid_of(data).steps
    before = np.flatnonzero(fold.hidden.any(1))[0]
    if not observed[:before].any() or steps[before - 1] + fold.ahead > steps[-1]:
        raise ValueError(
            f"a fold leaves no values before its first hidden one, or under {fold.ahead} steps "
            "from there on; move it"
        )
    first = steps[before - 1] + 1
    origins = np.unique(np.linspace(first, steps[-1] + 1 - fold.ahead, ORIGINS).astype(int))

    def around_origins(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        series = np.zeros((steps[-1] + 1, values.shape[1]), values.dtype)
        series[steps] = values
        return series[origins[:, None] + offsets]

    def ask(model: Model) -> Question:
        past = np.arange(-min(max(2 * model.longest_lag + 2, SHORTEST_PAST), first), 0)
        flows = jnp.asarray(around_origins(y, past))
        return Question(flows, jnp.asarray(around_origins(observed, past)), ahead=fold.ahead)

    shown = data._replace(
        flows=jnp.asarray(y[:before]),
        observed=jnp.asarray(observed[:before]),
        supply=None if data.supply is None else data.supply[:before],
        times=data.times and data.times[:before],
    )
    future = np.arange(fold.ahead)
    scored = around_origins(fold.hidden, future)
    origin, _, edge = np.nonzero(scored)
    truth = around_origins(y, future)[scored].astype(float)
    return Task(shown, ask, scored, truth, gap=origin * y.shape[1] + edge)
