"""What the commands share: reading the table, reporting, and writing results."""

import argparse
import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.atomic import output_folder
from wscjax.cli.grammar import TABLE_OPTIONS
from wscjax.files.complexes.reading import complex_format
from wscjax.files.tables.writing import write_table
from wscjax.interop.columns import label_columns
from wscjax.topology.record import plural


def given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def read(args: argparse.Namespace, complete: bool = True) -> wsc.FlowTable:
    if complex_format(args.file):
        raise ValueError(f"{args.file} holds a complex but no flows; pass a table, or use info")
    with warnings.catch_warnings(action="ignore"):  # the notes repeat them
        table = wsc.read_flows(args.file, **given(args, TABLE_OPTIONS))
    if complete:
        table.require_complete()
    args.notes += table.notes
    return table


@contextmanager
def writing(args: argparse.Namespace) -> Iterator[Path]:
    """A folder whose files appear under `--out` all together, and never over an input."""
    names = ("file", "triangles", "edge_weights", "triangle_weights") if "file" in args else ()
    with output_folder(args.out, given(args, names).values()) as folder:
        yield folder
        files = sorted(path.name for path in folder.iterdir())
    print(f"wrote {', '.join(files)} in {args.out}")


def require(converged: Any, what: str) -> None:
    if not converged:
        raise ArithmeticError(
            f"{what} did not converge, so nothing was written; "
            "try another command or `method`, and look for weights that span many decades"
        )


def check(args: argparse.Namespace, converged: Any, result: Any, what: str) -> None:
    """Let a finite estimate through with a note if its solver stopped short."""
    require(np.isfinite(result).all(), what)
    if not converged:
        args.notes.append(f"{what.capitalize()} did not converge; treat the result as rough.")


def summary(cx: wsc.Complex, table: wsc.FlowTable | None = None) -> dict[str, Any]:
    sizes = [*cx.sizes, 0, 0][: max(3, len(cx.sizes))]
    print(f"{' / '.join(map(plural, range(len(sizes))))}: {' / '.join(map(str, sizes))}")
    if table is None:
        return {"sizes": sizes}
    print(f"snapshots: {len(table.snapshots)}")
    return {"sizes": sizes, "snapshots": len(table.snapshots)}


def write_signals(
    path: Path, cx: wsc.Complex, k: int, snapshots: Any = None, **values: Any
) -> None:
    columns = {name: np.ravel(np.asarray(value)) for name, value in values.items()}
    write_table(path, label_columns(cx, k, snapshots) | columns)


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n")


def save_picture(axes: Any, path: Path) -> None:
    from matplotlib import pyplot as plt

    figure = np.ravel(axes)[0].figure
    figure.savefig(path, dpi=130)
    plt.close(figure)


def run_denoise(args: argparse.Namespace, table: wsc.FlowTable, **options: Any) -> wsc.Denoised:
    found = wsc.denoise(table.complex, table.flows, **options)
    check(args, found.converged, found.flow, "denoising")
    if not found.identified:
        args.notes.append("The flows are too dense to tell noise from them; pass `noise`.")
    if found.approximate:
        args.notes.append("The complex is past the dense limit, so the error bars are approximate.")
    return found


def fit_model(args: argparse.Namespace, table: wsc.FlowTable) -> wsc.FlowModel:
    model = wsc.fit_flow_model(table.complex, table.flows)
    check(args, model.converged, model.coefficients, "the flow model")
    if np.isinf(model.prior):
        args.notes.append("The snapshots give no reason to change the weights, so they are kept.")
    return model
