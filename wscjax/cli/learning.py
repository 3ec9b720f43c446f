"""`wscjax learn`, and its choice of method."""

import argparse
import math
import warnings
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import (
    check,
    learned_complex,
    read,
    run_denoise,
    save_picture,
    summary,
    write_signals,
    writing,
)
from wscjax.estimators.weights.learning import MISFIT, NO_SPECTRUM
from wscjax.estimators.weights.likelihood import largest_matrix
from wscjax.estimators.weights.spectral.estimate import MAX_TRIANGLES
from wscjax.files.tables.writing import write_table
from wscjax.operators.matrices import DENSE_LIMIT
from wscjax.topology.record import is_reduced

ENOUGH = 10
"""Snapshots from which the likelihood notices a bandlimited spectrum."""
USES_WEIGHTS = {
    "edge_weights": ("auto", "spectral", "denoise", "model"),
    "triangle_weights": ("denoise", "model"),
}


def learn(args: argparse.Namespace) -> None:
    table = read(args, complete=args.method != "model")
    if table.complex.order < 2 and args.method != "model":
        raise ValueError(
            f"{args.file} has no triangles to weigh; add some with `triangles` or `cells`"
        )
    for option, methods in USES_WEIGHTS.items():
        if getattr(args, option) and args.method not in methods:
            raise ValueError(f"the {args.method} method uses no `{option}`; drop that option")
    with writing(args) as folder:
        cx, columns = OTHER_METHODS.get(args.method, by_learn_weights)(args, table, folder)
        if cx.order > 1:
            write_signals(folder / "weights.csv", cx, 2, weight=cx.weights[2], **columns)
        else:
            write_table(folder / "weights.csv", {name: [] for name in (*"abc", "weight")})
        save_picture(
            args, lambda: wsc.plot_complex(cx, strongest=args.strongest), folder / "weights"
        )
        summary(cx, table)


# Each method writes its own files, and gives the weighted complex and more columns for its table.
Learned = tuple[wsc.Complex, dict[str, Any]]


def by_learn_weights(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    method, reason = choose(args, table) if args.method == "auto" else (args.method, None)
    found, misfit = attempt(table, method)
    if misfit and table.complex.sizes[2] > MAX_TRIANGLES:
        args.notes.append(
            "These flows are not smooth in the way that the likelihood assumes, and the complex is "
            "too large for the spectral method; treat the weights as rough."
        )
    elif misfit and args.method == "auto":
        method, reason = "spectral", "the flows do not have the spectrum of smooth ones"
        found = attempt(table, method)[0]
    elif misfit:
        args.notes.append(sentence(MISFIT))
    print(f"method: {method}" + (f", as {reason}" if reason else ""))

    check(args, found.converged, found.weights, f"the {method} method")
    if still := int(found.zero_circulation.sum()):
        args.notes.append(f"{still} triangles have zero circulation; their weights are capped.")
    columns = {"zero_circulation": found.zero_circulation}
    if isinstance(found, wsc.SpectralWeights):
        columns |= {"std": found.std, "undetermined": found.undetermined}
        write_spectrum(args, folder, found)
        if not found.fits:
            args.notes.append(sentence(NO_SPECTRUM))
        if loose := int(found.undetermined.sum()):
            args.notes.append(
                f"The flows leave {loose} of the {len(found.weights)} weights undetermined; "
                "see that column."
            )
    return wsc.with_weights(table.complex, 2, found.weights), columns


def choose(args: argparse.Namespace, table: wsc.FlowTable) -> tuple[str, str]:
    """The method to try first, and why. The likelihood is quick, and knows when it does not fit."""
    cx = table.complex
    if args.edge_weights:
        return "spectral", "it alone uses edge weights"
    if not is_reduced(cx, 2) or math.prod(largest_matrix(cx)) > DENSE_LIMIT**2:
        args.notes.append("Theorem 1 needs many smooth flows, and is biased on dense networks.")
        return "variation", "the complex is too large for the others"
    if cx.sizes[2] > MAX_TRIANGLES:
        return "likelihood", f"the spectral method stops at {MAX_TRIANGLES:,} triangles"
    if len(table.flows) < ENOUGH:
        return "spectral", "there are too few snapshots to check the likelihood's model"
    return "likelihood", "the flows show no departure from its model"


def attempt(table: wsc.FlowTable, method: Any) -> tuple[wsc.LearnedWeights, bool]:
    """A method's result, and whether it said that the flows do not fit its model."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = wsc.learn_weights(table.complex, table.flows, method)
    return found, any(str(warning.message) == MISFIT for warning in caught)


def sentence(message: str) -> str:
    return f"{message[0].upper()}{message[1:]}."


def write_spectrum(args: argparse.Namespace, folder: Path, found: wsc.SpectralWeights) -> None:
    columns = {"frequency": found.frequencies, "power": found.power, "measured": found.measured}
    real = np.asarray(found.frequencies) > 0
    write_table(folder / "spectrum.csv", {name: np.asarray(a)[real] for name, a in columns.items()})
    save_picture(args, lambda: wsc.plot_spectrum(found), folder / "spectrum")


def by_model(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    model = wsc.fit_flow_model(table.complex, table.flows)
    check(args, model.converged, model.coefficients, "the flow model")
    if np.isinf(model.prior):
        args.notes.append("The snapshots give no reason to change the weights, so they are kept.")
    wsc.save(folder / "model.wsc", model)
    cx = learned_complex(model)
    for k, name in enumerate(("node_weights.csv", "edge_weights.csv")):
        write_signals(folder / name, cx, k, weight=cx.weights[k])
    return cx, {}


def by_denoise(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    return wsc.with_weights(table.complex, 2, run_denoise(args, table).weights), {}


def by_selection(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    cx, chosen = table.complex, wsc.select_triangles(table.complex, table.flows)
    write_signals(folder / "cliques.csv", cx, 2, circulation=chosen.circulation, keep=chosen.keep)
    kept = compress(wsc.cells(cx), np.asarray(chosen.keep))
    edges = wsc.simplices(cx, 1)
    return wsc.from_cells(kept, edges=edges, labels=cx.labels, positions=cx.positions), {}


OTHER_METHODS = {"model": by_model, "denoise": by_denoise, "triangles": by_selection}
