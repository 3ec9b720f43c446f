"""What the commands share: reading the table, reporting, and writing results."""

import argparse
import json
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.folder import edited_results, replacing
from wscjax.cli.messages import EXAMPLE, as_arguments
from wscjax.cli.outputs import inputs
from wscjax.cli.table_options import TABLE_OPTIONS
from wscjax.files.complexes.reading import holds_complex
from wscjax.files.tables.options import Unsettled
from wscjax.topology.record import plural

DOUBTFUL = 3
"""The exit status of results that are written, though some did not converge or do not fit."""


def given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def read(args: argparse.Namespace, complete: bool = True) -> wsc.FlowTable:
    """The table of a command. If it must be `complete`, only a ranking's pairs may be absent."""
    if holds_complex(args.file, **given(args, ["max_bytes"])):
        raise ValueError(f"{args.file} holds a complex but no flows; pass a table, or use info")
    if args.features and args.command not in ("info", "interpolate"):
        raise ValueError(f"{args.command} uses no `features`; drop them, or use interpolate")
    try:
        supply = getattr(args, "supply", None)
        table = wsc.read_flows(args.file, supply=supply, **given(args, TABLE_OPTIONS))
    except Unsettled as refusal:
        raise ValueError(with_example(refusal, complete)) from None
    args.notes += table.notes
    if complete and args.absent is None and (present := table.without_absent_steps()) is not table:
        args.notes.append("The absent steps have no results here; interpolate fills them.")
        table = present
    if complete and (args.command != "decompose" or table.weights is None):
        table.require_complete()
    return table


def with_example(refusal: Unsettled, complete: bool) -> str:
    """A refusal with its suggestions as flags. A `complete` table may have no gaps."""
    cause = refusal.cause
    suggested = dict(refusal.suggested)
    if refusal.gaps and complete:
        cause += ". Also, this command needs every value; set `empty` to zero, or use interpolate"
        suggested["empty"] = "zero"
    return f"{cause}{EXAMPLE}{as_arguments(suggested)}" if suggested else cause


@contextmanager
def writing(args: argparse.Namespace) -> Iterator[Path]:
    """A folder whose files take the place of the last run's under `--out`, all together."""
    with replacing(args.out, inputs(args)) as folder:
        yield folder
        files = sorted(os.listdir(folder))
        before, edited = set(os.listdir(args.out)), edited_results(args.out)
    print(f"wrote {', '.join(files)} in {args.out}")
    if gone := sorted(name for name in before - set(os.listdir(args.out)) if name[0] != "."):
        args.notes.append(f"Removed an earlier run's {', '.join(gone)}.")
    if edited:
        args.notes.append(f"Kept an earlier run's {', '.join(edited)}, which you have changed.")


def progress(line: str) -> None:
    print(f"... {line}", file=sys.stderr, flush=True)


def check(what: str, converged: Any, result: Any = ()) -> None:
    """Refuse a result whose solver stopped short, or that is not finite."""
    if not (converged and np.isfinite(result).all()):
        raise ArithmeticError(
            f"{what} did not converge, so nothing was written; "
            "look for values or weights that span many decades"
        )


def note_undetermined(args: argparse.Namespace, undetermined: Any) -> None:
    if loose := int(np.sum(undetermined)):
        args.notes.append(
            f"The flows leave {loose} of the {len(undetermined)} weights undetermined; "
            "see that column."
        )


def summary(cx: wsc.Complex, table: wsc.FlowTable | None = None) -> dict[str, Any]:
    sizes = [*cx.sizes, 0, 0][: max(3, len(cx.sizes))]
    print(f"{' / '.join(plural(k, cx) for k in range(len(sizes)))}: {' / '.join(map(str, sizes))}")
    if table is None:
        return {"sizes": sizes}
    print(f"snapshots: {len(table.snapshots)}")
    return {"sizes": sizes, "snapshots": len(table.snapshots)}


def write_signals(path: Path, on: wsc.Complex | wsc.FlowTable, k: int, **values: Any) -> None:
    """On a table, the rows have its snapshots' names, and its lines' order and direction."""
    wsc.write_table(path, wsc.to_columns(on, values, k))


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n")


def save_picture(args: argparse.Namespace, draw: Callable[[], Any], path: Path) -> None:
    """Save the figure of the axes that `draw` gives, unless the command is to skip its pictures."""
    if args.picture == "none":
        return
    from matplotlib import pyplot as plt

    figure = np.ravel(draw())[0].figure
    figure.savefig(path.with_suffix(f".{args.picture}"), dpi=130)
    plt.close(figure)


def run_denoise(args: argparse.Namespace, table: wsc.FlowTable, **options: Any) -> wsc.Denoised:
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = wsc.denoise(table.complex, table.flows, **options)
    doubts = [str(warning.message) for warning in caught if "room for" in str(warning.message)]
    check("denoising", found.converged, found.flow)
    if not found.identified and not doubts:
        doubts = [
            "the flows are not sparse enough to tell noise from them, so they are unchanged; "
            "pass `noise` if you know it"
        ]
    args.warnings += [f"{doubt}." for doubt in doubts]
    if found.approximate:
        args.notes.append("The complex is past the dense limit, so the error bars are approximate.")
    return found
