"""`wscjax interpolate`: choosing or loading a model, filling gaps, and forecasting."""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.saved_model import SavedModel
from wscjax.cli.steps import (
    check,
    given,
    learned_complex,
    read,
    save_picture,
    summary,
    write_edges,
    write_json,
    write_signals,
    writing,
)
from wscjax.estimators.flow_model.backtest import backtest
from wscjax.estimators.flow_model.steps import step_numbers
from wscjax.files.tables.writing import write_table
from wscjax.interop.columns import edge_columns, long_form
from wscjax.topology.checks import check_number


def interpolate(args: argparse.Namespace) -> None:
    check_number("noise", args.noise)
    if args.forecast is not None and args.forecast < 1:
        raise ValueError(f"`forecast` is {args.forecast}; pass a positive number of steps")
    table = read(args, complete=False)
    saved = None if args.model is None else SavedModel(args, table)
    times, gaps = times_of(args, table), int(np.sum(~table.observed))
    summary(table.complex, table)

    with writing(args) as folder:
        flow, std, model = table.flows, np.zeros_like(table.flows), None
        if gaps or args.noise:
            model = saved.model if saved else choose(args, table, times, folder)
            progress("filling in")
            flows = saved.to_model(table.flows) if saved else table.flows
            found = wsc.interpolate(model, flows, times=times, **given(args, ["noise"]))
            check(args, found.converged, found.flow, "the flow model")
            flow, std = saved.to_table(found) if saved else map(np.asarray, found[:2])
        elif not args.forecast:
            args.notes.append("There is nothing to fill or denoise, so no model was fitted.")
        print(f"filled: {gaps} of {table.flows.size} values")
        write_edges(folder / "interpolated.csv", table, flow=flow, std=std, observed=table.observed)
        if args.forecast and saved:
            found = wsc.forecast(
                saved.model,
                saved.to_model(table.flows),
                args.forecast,
                times=times,
                **given(args, ["noise"]),
            )
            write_forecast(args, table, found, saved.to_table(found), folder)
        elif args.forecast:
            timed = forecast(args, table, times, model, folder)
            model = timed if model is None else model
        if model is not None and not saved:
            wsc.save(folder / "model.wsc", model)
            write_weights(args, table, model, folder)


def progress(line: str) -> None:
    print(f"... {line}", file=sys.stderr, flush=True)


def times_of(args: argparse.Namespace, table: wsc.FlowTable) -> np.ndarray:
    """Each snapshot's step. Where the table does not tell, their order is all there is to try."""
    try:
        return step_numbers(table.times, len(table.flows))
    except ValueError as error:
        if args.forecast:
            raise
        cause = str(error).split(";")[0]
        args.notes.append(f"Took the snapshots as evenly spaced, although {cause}.")
        return np.arange(len(table.flows))


def is_nonnegative(args: argparse.Namespace, table: wsc.FlowTable) -> bool:
    """As the flag says. One-way links with no negative value are taken to have none."""
    negative = np.any(table.flows * table.direction < 0)
    if args.nonnegative and not np.any(table.direction):
        raise ValueError("every edge has rows both ways, which are netted; add `directed`")
    return bool(args.directed and not negative) if args.nonnegative is None else args.nonnegative


def choose(
    args: argparse.Namespace, table: wsc.FlowTable, times: np.ndarray, folder: Path
) -> wsc.FlowModel:
    options: dict[str, Any] = {
        "features": table.features,
        "direction": table.direction,
        "link": table.links and table.links.of_edge,
        "nonnegative": is_nonnegative(args, table),
    }
    if table.observed.sum() < 2:
        args.notes.append("One value is too few to validate a model; treat the result as rough.")
        return wsc.fit_flow_model(table.complex, table.flows)
    chosen = wsc.choose_flow_model(
        table.complex, table.flows, times=times, progress=progress, **options
    )
    lags = f" (lags {', '.join(map(str, chosen.model.lags))})" * (chosen.name == "time")
    print(f"model: {chosen.name}{lags}")
    print(f"squared error on {chosen.hidden} hidden values, over their energy:")
    for name, error in chosen.errors.items():
        print(f"  {error:<9.4g} {name}" + " (baseline)" * (name in chosen.baselines))
    facts = chosen._asdict() | {"model": chosen.name, "lags": chosen.model.lags}
    facts["errors"] = {name: e if np.isfinite(e) else None for name, e in chosen.errors.items()}
    write_json(folder / "validation.json", {k: v for k, v in facts.items() if k != "name"})
    return chosen.model


def forecast(
    args: argparse.Namespace,
    table: wsc.FlowTable,
    times: np.ndarray,
    model: wsc.FlowModel | None,
    folder: Path,
) -> wsc.FlowModel:
    """Write the forecast, and give the model that made it: the chosen one if that remembers."""
    if model is None or model.lags in ((), (1,)):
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
    series = np.full((times[-1] + 1, table.flows.shape[1]), np.nan)
    series[times] = table.flows
    tested = backtest(table.complex, series, model, args.forecast)
    if tested is None:
        args.notes.append("The table is too short to test a forecast of that many steps.")
    else:
        print("squared error of forecasts of the last fifth, over its energy:")
        print(f"  {tested.model:<9.4g} time\n  {tested.last_value:<9.4g} last value (baseline)")
        if tested.model > tested.last_value:
            args.notes.append("In that test, repeating the last value beat the forecast.")
    scaled = model._replace(spread=tested and tested.spread)
    found = wsc.forecast(scaled, table.flows, args.forecast, times=times, **given(args, ["noise"]))
    write_forecast(args, table, found, found[:2], folder)
    return model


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


def write_weights(
    args: argparse.Namespace, table: wsc.FlowTable, model: wsc.FlowModel, folder: Path
) -> None:
    """The weights of the model's topological part, if it has learned any."""
    if np.isinf(model.prior):
        return
    cx = learned_complex(model)
    write_signals(folder / "node_weights.csv", cx, 0, weight=cx.weights[0])
    write_table(folder / "edge_weights.csv", edge_columns(table, {"weight": cx.weights[1]}))
    if cx.order > 1:
        write_signals(folder / "weights.csv", cx, 2, weight=cx.weights[2])
    save_picture(args, wsc.plot_complex(cx, strongest=args.strongest), folder / "weights")
