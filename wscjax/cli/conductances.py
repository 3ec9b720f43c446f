"""`wscjax conductances`: from flows to conductances, and to what each outage would change."""

import argparse
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli import steps
from wscjax.files.text import count

UNUSED = ("edge_weights", "triangle_weights", "triangles", "cells", "directed")
SHOWN = 3
"""How many outages are printed."""
NO_LAW = (
    "these flows do not obey Kirchhoff's voltage law with any weights that were found, so no "
    "weight is determined; if they are that noisy, pass `noise`, and leave `exponent` to be found"
)


def conductances(args: argparse.Namespace) -> None:
    for option in UNUSED:
        if getattr(args, option):
            raise ValueError(f"conductances uses no `{option}`; drop that option")
    table = steps.read(args, complete=False)
    found = learn(args, table)
    outages = wsc.screen_outages(found, table)
    steps.check("the screening of outages", outages.converged)
    names = wsc.to_columns(table, {"weight": table.complex.weights[1]}, 1)
    del names["weight"]
    columns = outage_columns(names, table.snapshots, outages)

    facts = steps.summary(table.complex, table) | report(args, found, outages)
    print_worst(columns)
    with steps.writing(args) as folder:
        wsc.write_table(folder / "conductances.csv", names | weight_columns(found))
        wsc.write_table(folder / "outages.csv", columns)
        steps.write_json(folder / "summary.json", facts)
        picture = folder / "conductances"
        view = steps.given(args, ["strongest"])
        steps.save_picture(args, lambda: wsc.plot_conductances(found, **view), picture)


def learn(args: argparse.Namespace, table: wsc.FlowTable) -> wsc.LearnedConductances:
    found = wsc.learn_conductances(table, **steps.given(args, ["noise", "exponent"]))
    if (np.asarray(found.block) < 0).all():
        raise ValueError(
            f"no loop of {args.file} has a flow on all its edges, and only loops show "
            "conductances; pass the flows of a meshed network"
        )
    steps.check("the fit", found.converged or not found.fits, found.weights)
    if not found.fits:
        args.status = steps.DOUBTFUL
        args.warnings.append(f"{NO_LAW}. No outage is predicted, and the status is {args.status}.")
    return found


def report(
    args: argparse.Namespace, found: wsc.LearnedConductances, outages: wsc.Outages
) -> dict[str, Any]:
    blocks = int(found.block.max()) + 1
    loose = int(np.sum(found.undetermined))
    outliers = int(found.outliers or 0)
    withheld = int(outages.undetermined.sum())
    print(f"misfit: {found.misfit:.2g}, where 0 is the law and 1 is random")
    spread = f" +- {found.exponent_std:.2g}" if found.exponent_std > 0 else ""
    print(f"exponent: {found.exponent:.4g}{spread}")
    if outliers:
        args.notes.append(f"Set {count(outliers, 'value')} aside as gross errors.")
    steps.note_undetermined(args, found.undetermined)
    if withheld and found.fits:
        args.notes.append(f"Gave no prediction for {count(withheld, 'outage')} that they bear on.")
    if blocks > 1:
        args.notes.append(f"Each of the {blocks} blocks has its own scale; compare within one.")
    names = ("misfit", "fits", "converged", "exponent", "exponent_std")
    facts = {name: getattr(found, name).item() for name in names}
    return facts | {"blocks": blocks, "undetermined": loose, "outliers": outliers}


def weight_columns(found: wsc.LearnedConductances) -> dict[str, Any]:
    """Weights that do not fit have no error bars."""
    weights = np.asarray(found.weights)
    std = np.where(found.fits, found.std, np.nan)
    factor = np.exp(1.96 * std)
    columns = {"weight": weights, "log_std": std, "low": weights / factor, "high": weights * factor}
    names = ("undetermined", "block", "loop_flow")
    return columns | {name: np.asarray(getattr(found, name)) for name in names}


def outage_columns(names: dict, snapshots: tuple, outages: wsc.Outages) -> dict[str, np.ndarray]:
    """The largest change first, and last those that have none."""
    when = np.array(snapshots, object)[outages.snapshot]
    columns = names | {
        "bridge": outages.bridge,
        "snapshot": np.where(np.isnan(outages.flow), "", when),
        "flow": outages.flow,
    }
    for name, labels in names.items():
        columns[f"affected_{name}"] = np.append(labels.astype(object), "")[outages.affected]
    columns["change"] = outages.change
    columns["undetermined"] = outages.undetermined
    order = np.argsort(-np.abs(outages.change), kind="stable")
    return {name: column[order] for name, column in columns.items()}


def print_worst(columns: dict[str, np.ndarray]) -> None:
    def name(row: int, prefix: str) -> str:
        ends = f"{columns[prefix + 'source'][row]} -> {columns[prefix + 'target'][row]}"
        return f"line {columns[prefix + 'line'][row]} ({ends})" if "line" in columns else ends

    print(f"bridges, whose outage cuts the network: {columns['bridge'].sum()}")
    for row, change in enumerate(columns["change"][:SHOWN]):
        if abs(change) > 0:
            print(f"opening {name(row, '')} changes {name(row, 'affected_')} by {change:.4g}")
