"""What each command does."""

import argparse
import dataclasses
import inspect
import json
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

import wscjax as wsc
from wscjax.atomic import output_folder
from wscjax.cli.cache import enable_cache
from wscjax.cli.grammar import STUDY_SETTINGS, TABLE_OPTIONS, as_flags
from wscjax.files.complexes.reading import complex_format
from wscjax.files.tables.writing import write_table
from wscjax.interop.columns import label_columns
from wscjax.topology.record import plural

PARTS = ("gradient", "curl", "harmonic")


def run(args: argparse.Namespace) -> None:
    """Run a parsed command, in float64 and with compiled programs cached between runs."""
    enable_cache()
    jax.config.update("jax_enable_x64", True)
    args.notes = []  # shown at the end, so that an error stands alone
    COMMANDS[args.command](args)
    for note in args.notes:
        print(f"note: {as_flags(note, args)}", file=sys.stderr)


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


def info(args: argparse.Namespace) -> None:
    if args.format or complex_format(args.file):
        options = given(args, (*TABLE_OPTIONS, "format", "order"))
        if unused := options.keys() - inspect.signature(wsc.read_complex).parameters.keys():
            raise ValueError(f"`{min(unused)}` is for flow tables, not for {args.file}; drop it")
        with warnings.catch_warnings(record=True, action="always") as caught:
            cx, table = wsc.read_complex(args.file, **options), None
        args.notes += [str(warning.message) for warning in caught]
    elif args.order is not None:
        raise ValueError("`order` is for files of complexes; drop it, or pass `format`")
    else:
        table = read(args, complete=False)
        cx = table.complex
    betti = wsc.betti(cx).tolist()
    facts = summary(cx, table) | {"betti": betti}
    print(f"Betti numbers: {', '.join(map(str, betti))}")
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
    facts = summary(cx, table) | {"shares": dict(zip(PARTS, shares, strict=True))}
    print(f"energy shares, {' / '.join(PARTS)}: {' / '.join(f'{s:.3f}' for s in shares)}")
    with writing(args) as folder:
        write_signals(folder / "components.csv", cx, 1, table.snapshots, flow=table.flows, **parts)
        write_json(folder / "summary.json", facts)
        save_picture(wsc.plot_decomposition(cx, found), folder / "components.png")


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


def learn(args: argparse.Namespace) -> None:
    table = read(args, complete=args.method != "model")
    cx, extra = table.complex, {}
    if cx.order < 2 and args.method != "model":
        raise ValueError(f"{args.file} has no triangles to weigh; add some with `triangles`")
    if args.method not in ("model", "denoise") and (args.edge_weights or args.triangle_weights):
        raise ValueError(f"the {args.method} method uses no given weights; drop those options")
    with writing(args) as folder:
        if args.method == "model":
            model = fit_model(args, table)
            cx = model.complex
            wsc.save(folder / "model.wsc", model)
            for k, name in enumerate(("node_weights.csv", "edge_weights.csv")):
                write_signals(folder / name, cx, k, weight=cx.weights[k])
        elif args.method == "denoise":
            cx = wsc.with_weights(cx, 2, run_denoise(args, table).weights)
        elif args.method == "triangles":
            chosen = wsc.select_triangles(cx, table.flows)
            write_signals(
                folder / "cliques.csv", cx, 2, circulation=chosen.circulation, keep=chosen.keep
            )
            kept = [wsc.simplices(cx, 1), wsc.simplices(cx, 2)[np.asarray(chosen.keep)]]
            cx = wsc.from_simplices(kept, labels=cx.labels)
        else:
            found = wsc.learn_weights(cx, table.flows, args.method)
            check(args, found.converged, found.weights, "the likelihood")
            cx = wsc.with_weights(cx, 2, found.weights)
            extra = {"zero_circulation": found.zero_circulation}
            if still := int(found.zero_circulation.sum()):
                args.notes.append(
                    f"{still} triangles have zero circulation; their weights are capped."
                )
        if cx.order > 1:
            write_signals(folder / "weights.csv", cx, 2, weight=cx.weights[2], **extra)
        else:
            write_table(folder / "weights.csv", {name: [] for name in (*"abc", "weight")})
        save_picture(wsc.plot_complex(cx), folder / "weights.png")
        summary(cx, table)


def denoise(args: argparse.Namespace) -> None:
    table = read(args)
    found = run_denoise(args, table, noise=args.noise)
    summary(table.complex, table)
    print(f"noise: {found.noise:.4g}")
    with writing(args) as folder:
        columns = {"flow": found.flow, "std": found.std, "noisy": table.flows}
        write_signals(folder / "denoised.csv", table.complex, 1, table.snapshots, **columns)


def interpolate(args: argparse.Namespace) -> None:
    table = read(args, complete=False)
    model = fit_model(args, table)
    found = wsc.interpolate(model, table.flows, **given(args, ["noise"]))
    summary(table.complex, table)
    print(f"filled: {np.sum(~table.observed)} of {table.flows.size} values")
    with writing(args) as folder:
        columns = {"flow": found.flow, "std": found.std, "observed": table.observed}
        write_signals(folder / "interpolated.csv", table.complex, 1, table.snapshots, **columns)
        wsc.save(folder / "model.wsc", model)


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
            f"up to {1 - worst:.1%} of a row's trials did not converge; see that column."
        )
    with writing(args) as folder:
        write_table(folder / f"{args.study}.csv", result.table)
        config = dataclasses.asdict(result.config)
        facts = {"config": config, "seed": args.seed, "versions": result.versions}
        write_json(folder / f"{args.study}.json", facts)
        wsc.save(folder / f"{args.study}.wsc", result)
        save_picture(wsc.plot_study(result), folder / f"{args.study}.png")


COMMANDS = {
    command.__name__: command for command in (info, decompose, learn, denoise, interpolate, study)
}
