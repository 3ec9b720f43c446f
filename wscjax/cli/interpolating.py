"""`wscjax interpolate`: choosing or loading a model, filling gaps, and forecasting."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import wscjax as wsc
from wscjax.cli.forecasting import write_forecast
from wscjax.cli.imbalances import write_imbalances
from wscjax.cli.saved_model import saved_model
from wscjax.cli.steps import (
    check,
    given,
    progress,
    read,
    save_picture,
    summary,
    write_edges,
    write_json,
    write_signals,
    writing,
)
from wscjax.files.text import count


def interpolate(args: argparse.Namespace) -> None:
    if not 0 <= (args.noise or 0) < np.inf:
        raise ValueError(f"`noise` is {args.noise}; it must be finite and zero or positive")
    if args.forecast is not None and args.forecast < 1:
        raise ValueError(f"`forecast` is {args.forecast}; pass a positive number of steps")
    table = read(args, complete=False)
    model = None if args.model is None else saved_model(args, table)
    data = data_of(args, table)
    summary(table.complex, table)

    with writing(args) as folder:
        flow, std = np.asarray(data.flows), np.zeros_like(table.flows)
        if args.noise or not np.all(data.observed):
            model = model or choose(args, data, folder)
            progress("filling in")
            found = wsc.interpolate(model, table, **given(args, ["noise"]))
            check(args, found.converged, found.flow, "the flow model")
            flow, std = map(np.asarray, found[:2])
        elif not args.forecast:
            more = "" if table.observed.all() else " else"
            args.notes.append(f"There is nothing{more} to fill or denoise, so no model was fitted.")
        columns = wsc.to_columns(table, {"flow": flow, "std": std, "observed": table.observed}, 1)
        print(f"filled: {np.sum(~columns['observed'])} of {len(columns['observed'])} values")
        wsc.write_table(folder / "interpolated.csv", columns)

        if table.supply is not None:
            write_imbalances(table, wsc.gaps.imbalances(data, flow), folder)
        if args.forecast:
            model = write_forecast(args, table, data, model, folder)
        if model is not None and args.model is None:
            wsc.save(folder / "model.wsc", model)
            write_weights(args, table, model, folder)


def data_of(args: argparse.Namespace, table: wsc.FlowTable) -> wsc.gaps.Data:
    """What a fit sees of the table. Any doubts about it join the command's notes and warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        data = wsc.gaps.Data(table, nonnegative=args.nonnegative)
    args.warnings += [f"{warning.message}." for warning in caught]
    if from_twins := int(np.sum(data.observed) - table.observed.sum()):
        args.notes.append(f"Filled {count(from_twins, 'gap')} from the flow of a parallel line.")
    if table.times is not None and not np.allclose(table.times, table.times.round(), 0, 0.01):
        args.notes.append(
            "The times are uneven. Straight lines follow them exactly, and other models with time "
            "take the nearest whole number of steps."
        )
    return data


def choose(args: argparse.Namespace, data: wsc.gaps.Data, folder: Path) -> Any:
    if np.sum(data.observed) < 2:
        args.notes.append("One value is too few to validate a model; treat the result as rough.")
        return wsc.fit_flow_model(data.complex, data.flows, observed=data.observed)
    chosen = wsc.gaps.choose(jax.random.key(0), data, progress=progress)
    lags = ", ".join(map(str, chosen.lags)) * (chosen.name not in chosen.baselines)
    print(f"model: {chosen.name}" + (f" (lags {lags})" if lags else ""))
    if chosen.shares and len(chosen.shares) > 1:
        shares = (f"{share:.0%} {name}" for name, share in chosen.shares.items())
        print(f"averaged, as they nearly tie: {', '.join(shares)}")
    print(f"squared error on {chosen.hidden} hidden values, over their energy:")
    for name, error in chosen.errors.items():
        print(f"  {error:<9.4g} {name}" + " (baseline)" * (name in chosen.baselines))
    facts = chosen._asdict()
    facts["model"] = facts.pop("name")
    facts["errors"] = {name: e if np.isfinite(e) else None for name, e in chosen.errors.items()}
    write_json(folder / "validation.json", facts)
    return chosen.model


def write_weights(args: argparse.Namespace, table: wsc.FlowTable, model: Any, folder: Path) -> None:
    """The weights of the model's topological part, if it has learned any."""
    if np.isinf(model.prior):
        return
    cx = model.learned_complex
    write_signals(folder / "node_weights.csv", cx, 0, weight=cx.weights[0])
    write_edges(folder / "edge_weights.csv", table, weight=cx.weights[1])
    if cx.order > 1:
        write_signals(folder / "weights.csv", cx, 2, weight=cx.weights[2])
    save_picture(args, lambda: wsc.plot_complex(cx, strongest=args.strongest), folder / "weights")
