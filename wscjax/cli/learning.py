"""`wscjax learn`, and its choice of method."""

import argparse
import warnings
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import (
    check,
    read,
    run_denoise,
    save_picture,
    summary,
    write_signals,
    writing,
)

MISFITS = {
    "likelihood": "These flows are not smooth, as the likelihood assumes, so its weights can be "
    "worse than equal ones; leave `method` out.",
    "spectral": "The snapshots are not independent draws of any spectrum, so they count for less.",
    "equal": "These flows are not smooth, and the complex is too large for the spectral method, so "
    "the weights are left equal; fit a part of it.",
}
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
            wsc.write_table(folder / "weights.csv", {name: [] for name in (*"abc", "weight")})
        save_picture(
            args, lambda: wsc.plot_complex(cx, strongest=args.strongest), folder / "weights"
        )
        summary(cx, table)


# Each method writes its own files, and gives the weighted complex and more columns for its table.
Learned = tuple[wsc.Complex, dict[str, Any]]


def by_learn_weights(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # `fits` says it
        found = wsc.learn_weights(table.complex, table.flows, args.method)
    print(f"method: {found.method}")
    check(args, found.converged, found.weights, f"the {found.method} method")
    if found.fits is not None and not found.fits:
        args.notes.append(MISFITS[found.method])
    if found.method != "equal" and (still := int(found.zero_circulation.sum())):
        args.notes.append(f"{still} triangles have zero circulation; their weights are capped.")

    columns = {"zero_circulation": found.zero_circulation}
    if isinstance(found, wsc.SpectralWeights):
        columns |= {"std": found.std, "undetermined": found.undetermined}
        write_spectrum(args, folder, found)
        if loose := int(found.undetermined.sum()):
            args.notes.append(
                f"The flows leave {loose} of the {len(found.weights)} weights undetermined; "
                "see that column."
            )
    return wsc.with_weights(table.complex, 2, found.weights), columns


def write_spectrum(args: argparse.Namespace, folder: Path, found: wsc.SpectralWeights) -> None:
    columns = {"frequency": found.frequencies, "power": found.power, "measured": found.measured}
    real = np.asarray(found.frequencies) > 0
    wsc.write_table(
        folder / "spectrum.csv", {name: np.asarray(a)[real] for name, a in columns.items()}
    )
    save_picture(args, lambda: wsc.plot_spectrum(found), folder / "spectrum")


def by_model(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    model = wsc.fit_flow_model(table.complex, table.flows)
    check(args, model.converged, model.coefficients, "the flow model")
    if np.isinf(model.prior):
        args.notes.append("The snapshots give no reason to change the weights, so they are kept.")
    wsc.save(folder / "model.wsc", model)
    cx = model.learned_complex
    write_signals(folder / "node_weights.csv", cx, 0, weight=cx.weights[0])
    wsc.write_table(
        folder / "edge_weights.csv", wsc.to_columns(table, {"weight": cx.weights[1]}, 1)
    )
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
