"""`choose`: the candidate that best predicts hidden values."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.gaps.choosing import subsets, trials
from wscjax.gaps.choosing.averaging import averaged
from wscjax.gaps.choosing.calibration import FEWEST_GAPS, refitted
from wscjax.gaps.choosing.candidates import LINES, Baseline, candidates
from wscjax.gaps.choosing.folds import Folds, known_values, like_gaps
from wscjax.gaps.choosing.trials import Report, Test, Trial
from wscjax.gaps.combined.patched import patched
from wscjax.gaps.data import Data, as_data, grid_of
from wscjax.gaps.fits.fit import Fit, fitted
from wscjax.gaps.model import Model

SPOILED = 2.0
"""A small edge goes to a baseline if the winner's squared error on it is so many times larger."""

Fits = Mapping[str, Fit | Sequence[Fit]]


class ChosenModel(NamedTuple):
    """The model that `choose_flow_model` found best, and the evidence."""

    model: Model  # fitted to all known values
    name: str  # a key of `errors`
    errors: dict[str, float]  # the squared error on the hidden values over their energy, ascending
    baselines: tuple[str, ...]  # the keys that are plain methods
    hidden: int  # how many values that rests on
    shares: dict[str, float] | None = None  # of each name, where near ties were averaged
    lags: tuple[int, ...] = ()  # of the model that `name` gave


@entry()
def choose(
    key: Array,
    data: Data,
    fits: Fits | Callable[[Data], Fits] = candidates,
    folds: Folds = like_gaps,
    *,
    progress: Report | None = None,
) -> ChosenModel:
    """The fit that best predicts the values in the folds, fitted again to all, and calibrated.

    Candidates within two standard errors of it are averaged with it, as far as that helps.
    If some edges are hardly measured and the others have gaps too, the others get a choice of their
    own, for which `fits` and `folds` get the data of those edges alone. This runs on the host.

    Args:
        key: For the folds and for every fit.
        data: The flows, as `Data` or a `FlowTable`.
        fits: The candidates by name, as in `gaps.candidates(data) | {"mine": my_fit}`; or a
            function from the data to those.
        folds: Which values to hide.
        progress: It is called with a line of text before each fit.
    """
    data = as_data(data)
    observed = known_values(key, data)[1]
    fits_for = fits if callable(fits) else lambda _: fits
    report = progress or (lambda _: None)
    if not subsets.needs_two_choices(observed):
        return _choose(key, data, fits_for(data), folds, report)

    rare = subsets.rarely_measured(observed)
    usual_data = subsets.data_on_edges(data, ~rare)
    usual = _choose(key, usual_data, fits_for(usual_data), folds, report)

    report(f"turning to the rarely measured edges, {rare.sum()} in all")
    has_past = observed[:, rare].any()
    suitable = fits_for(data if has_past else data._replace(times=None))
    whole = _choose(key, data, suitable, folds, report).model
    override = jnp.asarray(np.flatnonzero(~rare)), usual.model
    return usual._replace(model=patched(whole, [override]))


def _choose(key: Array, data: Data, fits: Fits, folds: Folds, report: Report) -> ChosenModel:
    """The choice for the table's rarely measured edges if it has any, and else for its gaps."""
    test = trials.prepare(key, data, folds)
    tried = trials.run(test, _named(fits), report)
    tried.sort(key=lambda trial: trial.squares.sum())
    if not np.isfinite(tried[0].errors).all():
        raise ArithmeticError(
            "no candidate gave finite estimates; change the unit of the flows, or use float64"
        )
    best, shares, model = _winner(test, tried, report)
    model = patched(model, _plain_overrides(test, best, tried))

    errors: dict[str, float] = {}
    for trial in tried:
        errors.setdefault(trial.name, trials.relative_error(test, trial))
    plain = dict.fromkeys(trial.name for trial in tried if isinstance(trial.fit, Baseline))
    return ChosenModel(model, best.name, errors, tuple(plain), len(best.errors), shares, model.lags)


def _winner(
    test: Test, tried: list[Trial], report: Report
) -> tuple[Trial, dict[str, float], Model]:
    """With its shares, and its model of all values. Fits that fail on those give way to others."""
    lines = _lines_that_do_as_well(test, tried)
    may_average = lines is None and not test.is_forecast
    best, shares = averaged(test, lines or tried[0], tried if may_average else [])

    report(f"fitting {', '.join(shares)} to all values, and scaling the error bars")
    model = refitted(test, best)
    if model.converged:
        return best, shares, model

    def converges(trial: Trial) -> bool:
        return bool(fitted(trial.fit, test.key, test.data).converged)

    usable = (trial for trial in tried if np.isfinite(trial.errors).all())
    sound = [trial for trial in usable if trial.name not in shares or converges(trial)]
    return _winner(test, sound, report) if 0 < len(sound) < len(tried) else (best, shares, model)


def _named(fits: Fits) -> list[tuple[str, Fit]]:
    """Each setting of each fit, with its name."""
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError('`fits` must be a dict of at least one fit; pass {"a name": fit}')
    return [
        (name, fit)
        for name, settings in fits.items()
        for fit in (settings if isinstance(settings, Sequence) else [settings])
    ]


def _lines_that_do_as_well(test: Test, tried: list[Trial]) -> Trial | None:
    """Straight lines alone are exact at irregular steps, so there a near tie goes to them."""
    grid = grid_of(test.data)
    if grid.durations is None and len(grid.snapshots) == len(grid.steps):
        return None
    lines = (trial for trial in tried if trial.name == LINES)
    return next((t for t in lines if not trials.is_clearly_better(test, tried[0], t)), None)


def _plain_overrides(test: Test, best: Trial, tried: list[Trial]) -> list[tuple[Array, Model]]:
    """The small edges that the winner spoils with their large neighbours' errors, each with the
    baseline that does best on it alone."""
    edge = test.hidden.edge
    edges = len(test.small)
    plain = [trial for trial in tried if isinstance(trial.fit, Baseline) and trial.fit.is_per_edge]
    if not plain:
        return []
    errors = np.array([np.bincount(edge, trial.squares, edges) for trial in plain])
    is_spoiled = np.bincount(edge, best.squares, edges) > SPOILED * errors.min(0)
    is_spoiled &= test.small & (test.hidden.gaps_of_each(edges) >= FEWEST_GAPS)

    overrides = []
    for number, trial in enumerate(plain):
        kept = is_spoiled & (errors.argmin(0) == number)
        if kept.any():
            model = subsets.model_on_edges(refitted(test, trial), kept)
            overrides.append((jnp.asarray(np.flatnonzero(kept)), model))
    return overrides
