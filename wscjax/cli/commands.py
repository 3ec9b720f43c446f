"""What each command does."""

import argparse
import dataclasses
import json
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

import wscjax as wsc
from wscjax.atomic import output_folder
from wscjax.cli.main import STUDY_SETTINGS, TABLE_OPTIONS, as_flags
from wscjax.files.writing import write_table
from wscjax.topology.labelling import node_labels, node_rows

PARTS = ("gradient", "curl", "harmonic")


def run(args: argparse.Namespace) -> None:
    """Run a parsed command, in float64 and with compiled programs cached between runs."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError, RuntimeError):  # without a writable home, compile each time
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "wscjax")
            cache.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    jax.config.update("jax_enable_x64", True)
    args.notes = []  # shown at the end, so that an error stands alone
    COMMANDS[args.command](args)
    for note in args.notes:
        print(f"note: {as_flags(note, args)}", file=sys.stderr)


def given(args: argparse.Namespace, names: Any) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def read(args: argparse.Namespace, complete: bool = True) -> wsc.FlowTable:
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
            "look for flows or weights of extreme size"
        )


def summary(cx: wsc.Complex, snapshots: int) -> dict[str, Any]:
    sizes = [*cx.sizes, 0, 0][: max(3, len(cx.sizes))]
    print(f"nodes / edges / triangles: {' / '.join(map(str, sizes))}")
    print(f"snapshots: {snapshots}")
    return {"sizes": sizes, "snapshots": snapshots}


def names(cx: wsc.Complex, k: int) -> dict[str, np.ndarray]:
    """Columns that name the simplices of order `k`."""
    labels = np.array(node_labels(cx), object)[node_rows(cx, k)]
    return dict(zip((("node",), ("source", "target"), "abc")[k], labels.T, strict=True))


def write_flows(path: Path, table: wsc.FlowTable, **values: Any) -> None:
    columns = {"snapshot": np.array(table.snapshots, object).repeat(table.flows.shape[1])}
    for name, column in names(table.complex, 1).items():
        columns[name] = np.tile(column, len(table.snapshots))
    write_table(path, columns | {name: np.ravel(v) for name, v in values.items()})


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(content, indent=2) + "\n")


def save_picture(axes: Any, path: Path) -> None:
    from matplotlib import pyplot as plt

    figure = np.ravel(axes)[0].figure
    figure.savefig(path, dpi=130)
    plt.close(figure)


def info(args: argparse.Namespace) -> None:
    table = read(args, complete=False)
    facts = summary(table.complex, len(table.snapshots))
    facts["betti"] = wsc.betti(table.complex).tolist()
    print(f"Betti numbers: {', '.join(map(str, facts['betti']))}")
    if args.out:
        with writing(args) as folder:
            write_json(folder / "info.json", facts)


def decompose(args: argparse.Namespace) -> None:
    table = read(args)
    cx, found = table.complex, wsc.decompose(table.complex, table.flows)
    require(found.converged, "the decomposition")
    parts = {name: np.asarray(getattr(found, name)) for name in PARTS}
    unit = abs(table.flows).max() or 1.0
    energy = np.array([np.sum((x / unit) ** 2 * np.asarray(cx.weights[1])) for x in parts.values()])
    shares = energy / (energy.sum() or 1.0)
    facts = summary(cx, len(table.snapshots)) | {"shares": dict(zip(PARTS, shares, strict=True))}
    print(f"energy shares, {' / '.join(PARTS)}: {' / '.join(f'{s:.3f}' for s in shares)}")
    with writing(args) as folder:
        write_flows(folder / "components.csv", table, flow=table.flows, **parts)
        write_json(folder / "summary.json", facts)


def learn(args: argparse.Namespace) -> None:
    table = read(args)
    cx = table.complex
    if cx.order < 2:
        raise ValueError(f"{args.file} has no triangles to weigh; add some with `triangles`")
    if args.edge_weights or args.triangle_weights:
        raise ValueError(f"the {args.method} method uses no given weights; drop those options")
    found = wsc.learn_weights(cx, table.flows, args.method)
    require(found.converged, "the likelihood")
    summary(cx, len(table.snapshots))
    if still := int(found.zero_circulation.sum()):
        args.notes.append(
            f"{still} triangles have zero circulation in every snapshot; their weights are capped"
        )
    with writing(args) as folder:
        columns = {"weight": found.weights, "zero_circulation": found.zero_circulation}
        write_table(folder / "weights.csv", names(cx, 2) | jax.device_get(columns))


def study(args: argparse.Namespace) -> None:
    settings = given(args, STUDY_SETTINGS[args.study])
    if not 0 <= args.seed < 2**63:
        raise ValueError(f"`seed` is {args.seed}; choose from 0 to 2^63 - 1")
    key = jax.random.key(args.seed)
    running = {"folder": args.out / f"{args.study}-chunks", **given(args, ["memory"])}
    if args.study == "flow":
        result = wsc.flow_study(key, wsc.FlowStudy(**settings), **running)
    else:
        result = wsc.metric_study(key, wsc.MetricStudy(**settings), **running)
    if (worst := result.table["converged"].min()) < 1:
        args.notes.append(
            f"up to {1 - worst:.1%} of a row's trials did not converge; see that column"
        )
    with writing(args) as folder:
        write_table(folder / f"{args.study}.csv", result.table)
        config = dataclasses.asdict(result.config)
        facts = {"config": config, "seed": args.seed, "versions": result.versions}
        write_json(folder / f"{args.study}.json", facts)
        save_picture(wsc.plot_study(result), folder / f"{args.study}.png")


COMMANDS = {command.__name__: command for command in (info, decompose, learn, study)}
