"""`wscjax interpolate --forecast`: a model with time, its backtest, and the forecast."""

import argparse
from pathlib import Path
from typing import Any

import jax

import wscjax as wsc
from wscjax.cli.steps import check, given, progress


def write_forecast(
    args: argparse.Namespace, table: wsc.FlowTable, data: wsc.gaps.Data, model: Any, folder: Path
) -> Any:
    """Gives the model to keep: the one with time, unless another was chosen for the gaps."""
    best = model
    if args.model is None:
        progress("forecasting the last fifth of the table, as a test")
        tested = wsc.gaps.backtest(jax.random.key(0), data, args.forecast, model)
        report(args, tested)
        best = tested.best
        model = tested.model if model is None or max(model.lags, default=0) > 1 else model

    found = wsc.forecast(best, table, args.forecast, **given(args, ["noise"]))
    check(args, found.converged, found.flow, "the forecast")
    columns = wsc.to_columns(table, found, snapshots=range(1, args.forecast + 1))
    wsc.write_table(folder / "forecast.csv", {"ahead": columns.pop("snapshot")} | columns)
    return model


def report(args: argparse.Namespace, tested: wsc.gaps.Backtest) -> None:
    if not tested.errors:
        args.notes.append("The table is too short to test a forecast of that many steps.")
        return
    print("squared error of forecasts of the last fifth, over its energy:")
    for name, error in tested.errors.items():
        print(f"  {error:<9.4g} {name}" + " (baseline)" * (name != "time"))
    if tested.best is not tested.model:
        args.notes.append(
            "In that test, repeating the last value beat the forecast, and so takes its place."
        )
