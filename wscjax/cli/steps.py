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
from wscjax.files.complexes.reading import holds_complex
from wscjax.files.tables.writing import write_table
from wscjax.interop.columns import edge_columns, label_columns, long_form
from wscjax.topology.record import plural

INPUTS = ("file", "triangles", "edge_weights", "triangle_weights", "positions", "model")


def given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def read(args: argparse.Namespace, complete: bool = True) -> wsc.FlowTable:
    if holds_complex(args.file, **given(args, ["max_bytes"])):
        raise ValueError(f"{args.file} holds a complex but no flows; pass a table, or use info")
    if args.features and args.command not in ("info", "interpolate"):
        raise ValueError(f"{args.command} uses no `features`; drop them, or use interpolate")
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = wsc.read_flows(args.file, **given(args, TABLE_OPTIONS))
    args.warnings += [
        str(warning.message) for warning in caught if str(warning.message) in table.notes
    ]
    if complete:
        table.require_complete()
    args.notes += [note for note in table.notes if note not in args.warnings]
    return table


@contextmanager
def writing(args: argparse.Namespace) -> Iterator[Path]:
    """A folder whose files appear under `--out` all together, and never over an input."""
    names = [name for name in INPUTS if name in args] if "file" in args else []
    with output_folder(args.out, given(args, names).values()) as folder:
        yield folder
        files = sorted(path.name for path in folder.iterdir())
    print(f"wrote {', '.join(files)} in {args.out}")


def require(converged: Any, what: str) -> None:
    if not converged:
        raise ArithmeticError(
            f"{what} did not converge, so nothing was written; "
            "look for weights that span many decades"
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


def write_edges(path: Path, table: wsc.FlowTable, **values: Any) -> None:
    """A row for each snapshot and edge; for one-way links, in the table's order and direction."""
    write_table(path, long_form(table.snapshots, edge_columns(table, values)))


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n")


def save_picture(args: argparse.Namespace, axes: Any, path: Path) -> None:
    from matplotlib import pyplot as plt

    figure = np.ravel(axes)[0].figure
    figure.savefig(path.with_suffix(f".{args.picture}"), dpi=130)
    plt.close(figure)


def run_denoise(args: argparse.Namespace, table: wsc.FlowTable, **options: Any) -> wsc.Denoised:
    found = wsc.denoise(table.complex, table.flows, **options)
    check(args, found.converged, found.flow, "denoising")
    if not found.identified:
        args.notes.append("The flows are too dense to tell noise from them; pass `noise`.")
    if found.approximate:
        args.notes.append("The complex is past the dense limit, so the error bars are approximate.")
    return found


def learned_complex(model: wsc.FlowModel) -> wsc.Complex:
    """The model's complex, with the edge weights of the sparse fit if it has those."""
    cx = model.complex
    return cx if model.variance is None else wsc.with_weights(cx, 1, cx.weights[1] / model.variance)
