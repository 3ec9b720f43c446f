"""`wscjax conductances`: from flows to conductances, and to what each outage would change."""

import argparse
import warnings
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import (
    check,
    read,
    require,
    save_picture,
    summary,
    write_json,
    write_signals,
    writing,
)
from wscjax.estimators.conductances.learning import NO_LAW
from wscjax.estimators.conductances.screening import Screening, screen
from wscjax.files.tables.writing import write_table
from wscjax.interop.columns import label_columns

UNUSED = ("edge_weights", "triangle_weights", "triangles", "cells", "directed")
SHOWN = 3
"""How many outages are printed."""


def conductances(args: argparse.Namespace) -> None:
    for option in UNUSED:
        if getattr(args, option):
            raise ValueError(f"conductances uses no `{option}`; drop that option")
    table = read(args, complete=False)
    found = learn(args, table)
    outages = screen(found.complex, table.flows, float(found.exponent))
    require(outages.converged, "the screening of outages")
    columns = outage_columns(table, outages)

    facts = summary(table.complex, table) | report(args, found)
    print_worst(columns)
    with writing(args) as folder:
        write_signals(folder / "conductances.csv", found.complex, 1, **weight_columns(found))
        write_table(folder / "outages.csv", columns)
        write_json(folder / "summary.json", facts)
        save_picture(args, lambda: draw(args, found), folder / "conductances")


def learn(args: argparse.Namespace, table: wsc.FlowTable) -> wsc.LearnedConductances:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NO_LAW)
        found = wsc.learn_conductances(
            table.complex, table.flows, noise=args.noise, exponent=args.exponent
        )
    if (np.asarray(found.block) < 0).all():
        raise ValueError(
            f"no loop of {args.file} has a flow on all its edges, and only loops show "
            "conductances; pass the flows of a meshed network"
        )
    check(args, found.converged, found.weights, "the fit")
    if not found.fits:
        args.warnings.append(f"{NO_LAW}.")
    return found


def report(args: argparse.Namespace, found: wsc.LearnedConductances) -> dict[str, Any]:
    blocks = int(found.block.max()) + 1
    loose = int(np.sum(found.undetermined))
    print(f"misfit: {found.misfit:.2g}, where 0 is the law and 1 is random")
    if args.exponent == "fit":
        print(f"exponent: {found.exponent:.4g} +- {found.exponent_std:.2g}")
    if loose:
        args.notes.append(
            f"The flows leave {loose} of the {len(found.weights)} weights undetermined; "
            "see that column."
        )
    if blocks > 1:
        args.notes.append(f"Each of the {blocks} blocks has its own scale; compare within one.")
    names = ("misfit", "fits", "converged", "exponent", "exponent_std")
    facts = {name: getattr(found, name).item() for name in names}
    return facts | {"blocks": blocks, "undetermined": loose}


def draw(args: argparse.Namespace, found: wsc.LearnedConductances) -> Any:
    from wscjax.plots.conductances import plot_conductances  # matplotlib is slow to load

    return plot_conductances(found, args.strongest)


def weight_columns(found: wsc.LearnedConductances) -> dict[str, Any]:
    weights = np.asarray(found.weights)
    factor = np.exp(1.96 * np.asarray(found.std))
    return {
        "weight": weights,
        "log_std": found.std,
        "low": weights / factor,
        "high": weights * factor,
        "undetermined": found.undetermined,
        "block": found.block,
        "loop_flow": found.loop_flow,
    }


def outage_columns(table: wsc.FlowTable, outages: Screening) -> dict[str, np.ndarray]:
    """The largest change first, and bridges last."""
    ends = label_columns(table.complex, 1)
    snapshots = np.array(table.snapshots, object)[outages.snapshot]
    columns = ends | {
        "bridge": outages.bridge,
        "snapshot": np.where(np.isnan(outages.flow), "", snapshots),
        "flow": outages.flow,
    }
    for end, labels in ends.items():
        columns[f"affected_{end}"] = np.where(outages.affected < 0, "", labels[outages.affected])
    columns["change"] = outages.change
    order = np.argsort(-np.abs(outages.change), kind="stable")
    return {name: column[order] for name, column in columns.items()}


def print_worst(columns: dict[str, np.ndarray]) -> None:
    print(f"bridges, whose outage cuts the network: {columns['bridge'].sum()}")
    for row in range(SHOWN):
        cell = {name: column[row] for name, column in columns.items()}
        if abs(cell["change"]) > 0:
            print(
                f"opening {cell['source']} -> {cell['target']} changes "
                f"{cell['affected_source']} -> {cell['affected_target']} by {cell['change']:.4g}"
            )
