"""`wscjax conductances`: from flows to conductances, and to what each outage would change."""

import argparse
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import (
    DOUBTFUL,
    check,
    given,
    read,
    require,
    save_picture,
    summary,
    write_json,
    writing,
)
from wscjax.conductances import twins
from wscjax.conductances.learning import NO_LAW
from wscjax.conductances.screening import Screening, screen
from wscjax.files.tables.parallel import signs
from wscjax.files.tables.writing import write_table
from wscjax.files.text import count
from wscjax.interop.columns import edge_names

UNUSED = ("edge_weights", "triangle_weights", "triangles", "cells", "directed")
SHOWN = 3
"""How many outages are printed."""


def conductances(args: argparse.Namespace) -> None:
    for option in UNUSED:
        if getattr(args, option):
            raise ValueError(f"conductances uses no `{option}`; drop that option")
    table = read(args, complete=False)
    found = learn(args, table)
    if table.links is None:
        doubt = np.where(found.undetermined, found.std, np.nan)
        outages = screen(found.complex, table.flows, float(found.exponent), doubt)
    else:
        outages = twins.screen_lines(found, table.links)
    require(outages.converged, "the screening of outages")
    columns = outage_columns(table, outages)

    facts = summary(table.complex, table) | report(args, found, outages)
    print_worst(columns)
    with writing(args) as folder:
        write_table(folder / "conductances.csv", weight_columns(table, found))
        write_table(folder / "outages.csv", columns)
        write_json(folder / "summary.json", facts)
        save_picture(args, lambda: draw(args, found), folder / "conductances")


def learn(args: argparse.Namespace, table: wsc.FlowTable) -> wsc.LearnedConductances:
    """The fit, with an entry for each of the table's lines if it names any."""
    lines = table.links
    flows = table.flows if lines is None else twins.in_full_service(lines, table.flows)
    found = wsc.learn_conductances(table.complex, flows, **given(args, ["noise", "exponent"]))
    found = found if lines is None else twins.of_lines(found, lines)
    if (np.asarray(found.block) < 0).all():
        raise ValueError(
            f"no loop of {args.file} has a flow on all its edges, and only loops show "
            "conductances; pass the flows of a meshed network"
        )
    check(args, found.converged or not found.fits, found.weights, "the fit")
    if not found.fits:
        args.status = DOUBTFUL
        args.warnings.append(f"{NO_LAW}. No outage is predicted, and the status is {DOUBTFUL}.")
    return found


def report(
    args: argparse.Namespace, found: wsc.LearnedConductances, outages: Screening
) -> dict[str, Any]:
    blocks = int(found.block.max()) + 1
    loose = int(np.sum(found.undetermined))
    outliers = 0 if found.outliers is None else int(found.outliers)
    withheld = int(outages.undetermined.sum())
    print(f"misfit: {found.misfit:.2g}, where 0 is the law and 1 is random")
    spread = f" +- {found.exponent_std:.2g}" if found.exponent_std > 0 else ""
    print(f"exponent: {found.exponent:.4g}{spread}")
    if outliers:
        args.notes.append(f"Set {count(outliers, 'value')} aside as gross errors.")
    if loose:
        args.notes.append(
            f"The flows leave {loose} of the {len(found.weights)} weights undetermined; "
            "see that column."
        )
    if withheld and found.fits:
        args.notes.append(f"Gave no prediction for {count(withheld, 'outage')} that they bear on.")
    if blocks > 1:
        args.notes.append(f"Each of the {blocks} blocks has its own scale; compare within one.")
    names = ("misfit", "fits", "converged", "exponent", "exponent_std")
    facts = {name: getattr(found, name).item() for name in names}
    return facts | {"blocks": blocks, "undetermined": loose, "outliers": outliers}


def draw(args: argparse.Namespace, found: wsc.LearnedConductances) -> Any:
    from wscjax.plots.conductances import plot_conductances  # matplotlib is slow to load

    return plot_conductances(found, args.strongest)


def weight_columns(table: wsc.FlowTable, found: wsc.LearnedConductances) -> dict[str, Any]:
    """Weights that do not fit have no error bars."""
    weights = np.asarray(found.weights)
    std = np.where(found.fits, found.std, np.nan)
    factor = np.exp(1.96 * std)
    return edge_names(table) | {
        "weight": weights,
        "log_std": std,
        "low": weights / factor,
        "high": weights * factor,
        "undetermined": np.asarray(found.undetermined),
        "block": np.asarray(found.block),
        "loop_flow": np.asarray(found.loop_flow) * (signs(table.links) if table.links else 1),
    }


def outage_columns(table: wsc.FlowTable, outages: Screening) -> dict[str, np.ndarray]:
    """The largest change first, and last those that have none."""
    names = edge_names(table)
    snapshots = np.array(table.snapshots, object)[outages.snapshot]
    columns = names | {
        "bridge": outages.bridge,
        "snapshot": np.where(np.isnan(outages.flow), "", snapshots),
        "flow": outages.flow,
    }
    for name, labels in names.items():
        columns[f"affected_{name}"] = np.where(outages.affected < 0, "", labels[outages.affected])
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
