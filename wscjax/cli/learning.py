"""`wscjax learn`, and its choice of method."""

import argparse
import warnings
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli import steps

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
    table = steps.read(args, complete=args.method != "model")
    if table.complex.order < 2 and args.method != "model":
        raise ValueError(
            f"{args.file} has no triangles to weigh; add some with `triangles` or `cells`"
        )
    for option, methods in USES_WEIGHTS.items():
        if getattr(args, option) and args.method not in methods:
            raise ValueError(f"the {args.method} method uses no `{option}`; drop that option")
    with steps.writing(args) as folder:
        cx, columns = OTHER_METHODS.get(args.method, by_learn_weights)(args, table, folder)
        if cx.order > 1:
            steps.write_signals(folder / "weights.csv", cx, 2, weight=cx.weights[2], **columns)
        else:
            wsc.write_table(folder / "weights.csv", {name: [] for name in (*"abc", "weight")})
        view = steps.given(args, ["strongest"])
        steps.save_picture(args, lambda: wsc.plot_complex(cx, **view), folder / "weights")
        steps.summary(cx, table)


# Each method writes its own files, and gives the weighted complex and more columns for its table.
Learned = tuple[wsc.Complex, dict[str, Any]]


def by_learn_weights(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # `fits` says it
        found = wsc.learn_weights(table.complex, table.flows, args.method)
    print(f"method: {found.method}")
    steps.check(f"the {found.method} method", found.converged, found.weights)
    if found.fits is not None and not found.fits:
        args.notes.append(MISFITS[found.method])
    if found.method != "equal" and (still := int(found.zero_circulation.sum())):
        args.notes.append(f"{still} triangles have zero circulation; their weights are capped.")

    columns = {"zero_circulation": found.zero_circulation}
    if isinstance(found, wsc.SpectralWeights):
        columns |= {"std": found.std, "undetermined": found.undetermined}
        write_spectrum(args, folder, found)
        steps.note_undetermined(args, found.undetermined)
    return wsc.with_weights(table.complex, 2, found.weights), columns


def write_spectrum(args: argparse.Namespace, folder: Path, found: wsc.SpectralWeights) -> None:
    columns = {"frequency": found.frequencies, "power": found.power, "measured": found.measured}
    real = np.asarray(found.frequencies) > 0
    rows = {name: np.asarray(column)[real] for name, column in columns.items()}
    wsc.write_table(folder / "spectrum.csv", rows)
    steps.save_picture(args, lambda: wsc.plot_spectrum(found), folder / "spectrum")


def by_model(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    model = wsc.fit_flow_model(table.complex, table.flows)
    steps.check("the flow model", model.converged, model.coefficients)
    if np.isinf(model.prior):
        args.notes.append("The snapshots give no reason to change the weights, so they are kept.")
    wsc.save(folder / "model.wsc", model)
    cx = model.learned_complex
    steps.write_signals(folder / "node_weights.csv", cx, 0, weight=cx.weights[0])
    steps.write_signals(folder / "edge_weights.csv", table, 1, weight=cx.weights[1])
    return cx, {}


def by_denoise(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    found = steps.run_denoise(args, table)
    if not found.identified:
        raise ValueError(
            "the sparse model does not fit these flows, and so gives no weights; drop `method`"
        )
    return wsc.with_weights(table.complex, 2, found.weights), {}


def by_selection(args: argparse.Namespace, table: wsc.FlowTable, folder: Path) -> Learned:
    cx, chosen = table.complex, wsc.select_triangles(table.complex, table.flows)
    columns = {"circulation": chosen.circulation, "keep": chosen.keep}
    steps.write_signals(folder / "cliques.csv", cx, 2, **columns)
    kept = compress(wsc.cells(cx), np.asarray(chosen.keep))
    edges = wsc.simplices(cx, 1)
    return wsc.from_cells(kept, edges=edges, labels=cx.labels, positions=cx.positions), {}


OTHER_METHODS = {"model": by_model, "denoise": by_denoise, "triangles": by_selection}
