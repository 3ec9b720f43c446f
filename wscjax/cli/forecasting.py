"""`wscjax interpolate --forecast`: a model with time, its backtest, and the forecast."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import (
    check,
    given,
    is_nonnegative,
    progress,
)
from wscjax.files.tables.writing import write_table
from wscjax.gaps.choosing import trials
from wscjax.gaps.choosing.calibration import calibrated
from wscjax.gaps.choosing.candidates import time_fit
from wscjax.gaps.choosing.folds import first_tested_step
from wscjax.gaps.steps import MIN_STEPS
from wscjax.interop.columns import edge_columns, long_form
from wscjax.solvers.randomness import key_or_default


def remembers(model: wsc.FlowModel) -> bool:
    """Whether it has more time than straight lines have."""
    return model.lags not in ((), (1,))


def forecast(
    args: argparse.Namespace,
    table: wsc.FlowTable,
    times: np.ndarray,
    model: wsc.FlowModel | None,
    folder: Path,
) -> wsc.FlowModel:
    """Write the forecast, and give the model with time: the chosen one if that remembers."""
    if model is None or not remembers(model):
        progress("fitting a model with time")
        clip = is_nonnegative(args, table)
        model = wsc.fit_flow_model(
            table.complex,
            table.flows,
            times=times,
            direction=table.direction if clip else None,
            nonnegative=clip,
        )
    progress("forecasting the last fifth of the table, as a test")
    model, best = with_tested_forecasts(args, table, times, model)
    found = wsc.forecast(best, table.flows, args.forecast, times=times, **given(args, ["noise"]))
    write_forecast(args, table, found, found[:2], folder)
    return model


def with_tested_forecasts(
    args: argparse.Namespace, table: wsc.FlowTable, times: np.ndarray, model: wsc.FlowModel
) -> tuple[wsc.FlowModel, wsc.FlowModel]:
    """The model, and the better of it and the last value, by a test on the table's last fifth.

    Each has error bars that suit its forecasts there.
    """
    first_tested = first_tested_step(times[-1] + 1, args.forecast)
    trained = times[times < first_tested]
    lags = [lag for lag in model.lags if MIN_STEPS * lag <= trained.max(initial=-1) + 1]
    earlier, later = np.split(table.observed, [len(trained)])
    if not (lags and earlier.any() and later.any()):
        args.notes.append("The table is too short to test a forecast of that many steps.")
        return model, model

    data = wsc.gaps.Data(table.complex, table.flows, times=times)._replace(sign=model.sign)
    test = trials.prepare(key_or_default(None), data, wsc.gaps.last_steps(args.forecast))
    fits = [("time", time_fit(data, lags)), ("last value (baseline)", wsc.gaps.linear_in_time)]
    timed, last_value = trials.run(test, fits)
    print("squared error of forecasts of the last fifth, over its energy:")
    for trial in (timed, last_value):
        print(f"  {trials.relative_error(test, trial):<9.4g} {trial.name}")
    model = calibrated(test, timed, model)
    if timed.squares.sum() <= last_value.squares.sum():
        return model, model
    args.notes.append(
        "In that test, repeating the last value beat the forecast, and so takes its place."
    )
    return model, calibrated(test, last_value, wsc.gaps.linear_in_time(key_or_default(None), data))


def write_forecast(
    args: argparse.Namespace,
    table: wsc.FlowTable,
    found: wsc.Interpolated,
    values: Any,
    folder: Path,
) -> None:
    check(args, found.converged, found.flow, "the forecast")
    columns = edge_columns(table, dict(zip(("flow", "std"), values, strict=True)))
    columns = long_form(range(1, args.forecast + 1), columns)
    write_table(folder / "forecast.csv", {"ahead": columns.pop("snapshot")} | columns)
