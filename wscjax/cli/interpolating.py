"""`wscjax interpolate`: choosing or loading a model, filling gaps, and forecasting."""

import argparse
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.forecasting import forecast, remembers, write_forecast
from wscjax.cli.imbalances import checked_balance, write_imbalances
from wscjax.cli.saved_model import SavedModel
from wscjax.cli.steps import (
    check,
    given,
    is_nonnegative,
    learned_complex,
    progress,
    read,
    save_picture,
    summary,
    write_json,
    write_signals,
    writing,
)
from wscjax.files.tables.parallel import has_twins, with_twins_filled
from wscjax.files.tables.writing import write_table
from wscjax.files.text import count
from wscjax.gaps.choosing.subsets import needs_two_choices
from wscjax.gaps.model import throughout
from wscjax.gaps.steps import are_even, step_numbers, usual_interval
from wscjax.interop.columns import edge_columns, long_form
from wscjax.topology.checks import check_number


def interpolate(args: argparse.Namespace) -> None:
    check_number("noise", args.noise)
    if args.forecast is not None and args.forecast < 1:
        raise ValueError(f"`forecast` is {args.forecast}; pass a positive number of steps")
    measured = read(args, complete=False)
    table = with_twins(args, measured)
    saved = None if args.model is None else SavedModel(args, table)
    times = times_of(args, table)
    gaps = int(np.sum(~table.observed))
    summary(table.complex, table)
    balance = checked_balance(args, table)

    with writing(args) as folder:
        flow = table.flows
        std = np.zeros_like(table.flows)
        model = None
        if gaps or args.noise:
            model = saved.model if saved else choose(args, table, times, folder)
            if saved:  # a table counts its times in steps of its own
                model = throughout(model, interval=usual_interval(times, len(times)))
            progress("filling in")
            flows = saved.to_model(table.flows) if saved else table.flows
            supply = saved.supply_of(table) if saved else table.supply
            options = given(args, ["noise"])
            found = wsc.interpolate(model, flows, times=times, supply=supply, **options)
            check(args, found.converged, found.flow, "the flow model")
            flow, std = saved.to_table(found) if saved else map(np.asarray, found[:2])
        elif not args.forecast:
            more = "" if table is measured else " else"
            args.notes.append(f"There is nothing{more} to fill or denoise, so no model was fitted.")
        columns = edge_columns(measured, {"flow": flow, "std": std, "observed": measured.observed})
        readings = columns["observed"] if has_twins(table.links) else table.observed
        print(f"filled: {np.sum(~readings)} of {readings.size} values")
        write_table(folder / "interpolated.csv", long_form(table.snapshots, columns))
        if balance is not None:
            write_imbalances(table, balance, flow, folder)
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
            model = timed if model is None or remembers(model) else model
        if model is not None and not saved:
            wsc.save(folder / "model.wsc", model)
            write_weights(args, table, model, folder)


def with_twins(args: argparse.Namespace, table: wsc.FlowTable) -> wsc.FlowTable:
    """The table with the gaps filled that follow from a parallel line's flow."""
    if table.links is None or not has_twins(table.links):
        return table
    filled = replace(table, flows=with_twins_filled(table.links, table.flows))
    if not (found := int(np.sum(filled.observed & ~table.observed))):
        return table
    args.notes.append(f"Filled {count(found, 'gap')} from the flow of a parallel line.")
    return filled


def times_of(args: argparse.Namespace, table: wsc.FlowTable) -> np.ndarray:
    """Each snapshot's time. Where the table does not tell, their order is all there is to try."""
    snapshots = len(table.flows)
    if args.forecast or table.times is None or are_even(table.times, snapshots):
        return step_numbers(table.times, snapshots)
    if np.any(np.diff(table.times) <= 0):
        args.notes.append("Took the snapshots as evenly spaced, as some times are nearly the same.")
        return np.arange(snapshots)
    args.notes.append(
        "The times are uneven. Straight lines follow them exactly, and other models with time take "
        "the nearest whole number of steps."
    )
    return table.times


def choose(
    args: argparse.Namespace, table: wsc.FlowTable, times: np.ndarray, folder: Path
) -> wsc.FlowModel:
    options: dict[str, Any] = {
        "features": table.features,
        "supply": table.supply,
        "direction": table.direction,
        "link": table.links.of_edge if table.links and args.directed else None,
        "nonnegative": is_nonnegative(args, table),
    }
    if table.observed.sum() < 2:
        args.notes.append("One value is too few to validate a model; treat the result as rough.")
        return wsc.fit_flow_model(table.complex, table.flows)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the supply")  # the command has said so already
        chosen = wsc.choose_flow_model(
            table.complex, table.flows, times=times, progress=progress, **options
        )
    lags = usual_model(chosen.model, table).lags
    has_lags = lags and chosen.name not in chosen.baselines
    print(f"model: {chosen.name}" + (f" (lags {', '.join(map(str, lags))})" if has_lags else ""))
    if chosen.shares and len(chosen.shares) > 1:
        shares = (f"{share:.0%} {name}" for name, share in chosen.shares.items())
        print(f"averaged, as they nearly tie: {', '.join(shares)}")
    print(f"squared error on {chosen.hidden} hidden values, over their energy:")
    for name, error in chosen.errors.items():
        print(f"  {error:<9.4g} {name}" + " (baseline)" * (name in chosen.baselines))
    facts = chosen._asdict() | {"model": chosen.name, "lags": lags, "shares": chosen.shares}
    facts["errors"] = {name: e if np.isfinite(e) else None for name, e in chosen.errors.items()}
    write_json(folder / "validation.json", {k: v for k, v in facts.items() if k != "name"})
    return chosen.model


def usual_model(model: wsc.FlowModel, table: wsc.FlowTable) -> wsc.FlowModel:
    """The model of the edges that are measured regularly."""
    return model.overrides[-1][1] if needs_two_choices(table.observed) else model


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
    save_picture(args, lambda: wsc.plot_complex(cx, strongest=args.strongest), folder / "weights")
