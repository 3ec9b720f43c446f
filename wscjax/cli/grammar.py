"""The commands and their flags. This imports no JAX, so that `--help` is quick."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from wscjax import __version__

SWITCH: dict[str, Any] = {"action": "store_true", "default": None}
TABLE_OPTIONS: dict[str, dict[str, Any]] = {
    "source": {"help": "the column where flows start, by name or 0-based position"},
    "target": {"help": "the column where flows end"},
    "value": {"help": "the column of amounts"},
    "snapshot": {"help": "the column, or columns, that name snapshots; 'none' adds all rows up"},
    "shape": {
        "choices": ("edges", "matrix", "links", "periods", "paths"),
        "help": "a row for each edge, a matrix, a column for each link or for each period, or "
        "sequences of nodes (default: detected)",
    },
    "rows": {
        "choices": ("sources", "targets"),
        "help": "what the rows of a matrix are (default: sources, unless its corner says 'to')",
    },
    "link": {"help": "the column that holds both ends, as in 'A -> B'"},
    "node": {"help": "for paths, the column of each step's node, or of whole sequences"},
    "route": {"help": "for paths, the column that names each path"},
    "step": {"help": "for paths, the column that orders the steps (default: the rows' order)"},
    "count": SWITCH | {"help": "each row is one unit of flow"},
    "minus": {"metavar": "COLUMN", "help": "subtract this column from the value"},
    "outcome": {
        "metavar": "COLUMN",
        "help": "the column that says who won: a score such as 2-0, a name, a side or 'draw'",
    },
    "direction": {"metavar": "COLUMN", "help": "the column that says import or export, or 'none'"},
    "log": SWITCH | {"help": "take the logarithms of the values, as for exchange rates"},
    "repeats": {"choices": ("sum", "mean"), "help": "how the rows of one pair combine"},
    "empty": {"choices": ("unobserved", "zero"), "help": "what an empty value stands for"},
    "absent": {
        "choices": ("unobserved", "zero"),
        "help": "what an absent row stands for; 'unobserved' also makes gaps of absent steps",
    },
    "missing": {
        "action": "append",
        "metavar": "MARK",
        "help": "a mark that stands for an empty value, such as -999 or '<5', or 'none' if such "
        "numbers are real; may be repeated",
    },
    "dates": {
        "choices": ("day-first", "month-first", "year-first", "text"),
        "help": "how to read dates such as 01/02/2024",
    },
    "merge": {
        "action": "append",
        "metavar": "OLD=NEW",
        "help": "give a node another's name, or 'twins' for all that differ only in case and "
        "punctuation; may be repeated",
    },
    "drop": {"action": "append", "metavar": "NODE", "help": "leave a node out; may be repeated"},
    "directed": SWITCH | {"help": "each row is a one-way link; opposite rows are not netted"},
    "features": {
        "metavar": "A,B,...",
        "help": "columns that describe each edge; * matches any text",
    },
    "positions": {"metavar": "FILE", "help": "rows of node, x, y, for the pictures"},
    "triangles": {"metavar": "FILE", "help": "the triangles to fill (default: all 3-cliques)"},
    "cells": {
        "metavar": "FILE",
        "help": "polygons to fill instead: a file with a loop on each row, or 'cycles' for a short "
        "basis of all cycles",
    },
    "edge_weights": {"metavar": "FILE", "help": "rows of source, target, weight"},
    "triangle_weights": {"metavar": "FILE", "help": "rows of a, b, c, weight"},
    "encoding": {"help": "the text encoding (default: UTF-8, else a reported guess)"},
    "delimiter": {"help": "one character, 'tab' or 'space' (default: detected)"},
    "decimal": {"help": "the decimal mark, '.' or ',' (default: detected)"},
    "sheet": {"help": "the title or position of a workbook's sheet or a zip's file"},
    "max_bytes": {
        "type": int,
        "metavar": "N",
        "help": "the limit on a file's size, of which each cell takes 25",
    },
    "max_simplices": {"type": int, "metavar": "N", "help": "the limit on the complex's size"},
}
FIELD_COLUMNS = {
    "x": "the column of the first coordinate in a plane, by name or 0-based position",
    "y": "the column of the second",
    "longitude": "instead, the column of longitudes, in degrees",
    "latitude": "the column of latitudes",
    "u": "the column or NetCDF variable of components along x, or eastward",
    "v": "that of components along y, or northward",
    "time": "the column, or columns with commas between, that name snapshots",
}
METHODS = {
    "auto": "whichever of the next three suits the size and the data (default)",
    "spectral": "triangle weights of flows of any spectrum, such as bandlimited ones",
    "likelihood": "triangle weights of smooth flows",
    "variation": "the paper's Theorem 1",
    "denoise": "triangle weights of sparse, noisy flows",
    "model": "node, edge and triangle weights of a Gaussian model",
    "triangles": "which 3-cliques to fill",
}
SHARED_SETTINGS = {
    "nodes": (int, None, "nodes of each complex"),
    "edges": (int, None, "edges of each complex"),
    "complexes": (int, None, "random complexes"),
    "draws": (int, None, "draws on each complex"),
}
STUDY_SETTINGS = {
    "flow": SHARED_SETTINGS
    | {
        "triangles": (int, None, "triangles of each complex"),
        "noise": (float, "+", "standard deviations of the noise"),
        "density": (float, None, "the chance that a coefficient is not zero"),
        "l1": (float, None, "the shared penalty"),
        "penalties": (float, "+", "the penalties to tune over"),
        "tuning_draws": (int, None, "draws on each complex for tuning"),
        "iterations": (int, None, "iterations of Algorithm 1"),
    },
    "metric": SHARED_SETTINGS
    | {
        "snapshots": (int, "+", "numbers of snapshots"),
        "band": (float, None, "the fraction of frequencies in the first panel"),
        "likelihood_draws": (
            int,
            None,
            "draws on each complex for the likelihood; 0 leaves it out",
        ),
        "spectral_complexes": (int, None, "complexes for the spectral method; 0 leaves it out"),
        "spectral_draws": (int, None, "draws on each of those"),
    },
}


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"wscjax: error: {message}; see '{self.prog} --help'\n")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def exponent(text: str) -> float | str:
    try:
        return text if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'fit'") from None


def build_parser() -> argparse.ArgumentParser:
    parser = Parser("wscjax", description="Signal processing on weighted simplicial complexes.")
    parser.add_argument("--version", action="version", version=f"wscjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(group: Any, name: str, purpose: str, out: str | None) -> argparse.ArgumentParser:
        sub = group.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        where = f"the folder to write to (default: {out or 'none'})"
        sub.add_argument("--out", type=Path, metavar="DIR", default=out, help=where)
        return sub

    def on_table(name: str, purpose: str) -> argparse.ArgumentParser:
        sub = command(commands, name, purpose, None if name == "info" else f"results/{name}")
        sub.add_argument("file", metavar="FILE", help="a table of flows")
        reading = sub.add_argument_group("reading the table")
        for option, settings in TABLE_OPTIONS.items():
            reading.add_argument(flag(option), **settings)
        return sub

    def drawing(sub: argparse.ArgumentParser, network: bool = True) -> argparse.ArgumentParser:
        sub.add_argument(
            "--picture",
            choices=("png", "svg", "pdf", "none"),
            default="png",
            help="the pictures' format, or none to skip them",
        )
        if network:
            sub.add_argument(
                "--strongest", type=int, metavar="N", help="draw only the N strongest edges"
            )
        return sub

    info = on_table("info", "show the sizes and Betti numbers of a flow table, mesh or complex")
    info.add_argument(
        "--format",
        help="obj, off, ply, stl, gmsh, vtk, graphml, gml, pajek, mtx, hif, benson "
        "or simplices (default: by name)",
    )
    info.add_argument("--polygons", **SWITCH, help="keep a mesh's polygons, and do not split them")
    info.add_argument("--order", type=int, help="leave out a complex's simplices above this order")
    info.add_argument(
        "--max-core", type=int, metavar="N", help="the limit on the work for a complex's ranks"
    )
    parts = drawing(
        on_table("decompose", "split flows into parts, and find their sources and loops")
    )
    parts.add_argument(
        "--currents",
        **SWITCH,
        help="the flows are currents, and the edge weights their conductances",
    )
    drawing(on_table("learn", "learn weights from flows")).add_argument(
        "--method",
        choices=METHODS,
        default="auto",
        help="; ".join(f"{name}: {meaning}" for name, meaning in METHODS.items()),
    )
    network = drawing(
        on_table("conductances", "learn conductances from flows, and screen each edge's outage")
    )
    network.add_argument(
        "--noise", type=float, help="the meters' standard deviation (default: learned)"
    )
    network.add_argument(
        "--exponent",
        type=exponent,
        default=1.0,
        metavar="N",
        help="the power of the flow to which a drop is proportional, such as 1.852 for water "
        "pipes, or 'fit' (default: 1)",
    )
    on_table("denoise", "remove white noise from flows, with error bars").add_argument(
        "--noise", type=float, help="the noise's standard deviation (default: learned)"
    )
    filling = drawing(on_table("interpolate", "fill in a table's empty values, with error bars"))
    filling.add_argument(
        "--noise", type=float, help="the standard deviation of the other values' noise (default: 0)"
    )
    filling.add_argument("--model", metavar="FILE", help="use this model.wsc, and fit nothing")
    filling.add_argument(
        "--nonnegative",
        action=argparse.BooleanOptionalAction,
        help="keep estimates from being negative (default: with --directed, if no value is)",
    )
    filling.add_argument(
        "--supply", metavar="TABLE", help="each node's measured outflow less inflow, wide or long"
    )
    filling.add_argument("--forecast", type=int, metavar="N", help="also forecast the next N steps")

    purpose = "split a vector field into its divergent, rotational and harmonic parts"
    field = drawing(command(commands, "field", purpose, "results/field"), network=False)
    field.add_argument(
        "file", metavar="FILE", help="a table of points and vectors, a mesh, or NetCDF"
    )
    field.add_argument(
        "--vectors",
        metavar="NAME",
        help="on a mesh: its array, its properties as A,B,C, or a table with a row for each vertex",
    )
    field.add_argument(
        "--radius", type=float, help="of the globe (default: the Earth's, in metres)"
    )
    field.add_argument(
        "--hole-radius",
        type=float,
        metavar="R",
        help="among scattered points, a larger empty circle is a hole (default: by their spacing)",
    )
    reading = field.add_argument_group("reading the file")
    for option, meaning in FIELD_COLUMNS.items():
        reading.add_argument(flag(option), metavar="NAME", help=meaning)
    for option in ("missing", "encoding", "delimiter", "decimal", "sheet", "max_bytes"):
        reading.add_argument(flag(option), **TABLE_OPTIONS[option])

    study = commands.add_parser("study", help="reproduce a figure of the paper")
    studies = study.add_subparsers(dest="study", required=True, metavar="STUDY")
    purposes = {"flow": "recover noisy flows (Figure 1)", "metric": "recover weights (Figure 2)"}
    for name, purpose in purposes.items():
        sub = drawing(command(studies, name, purpose, f"results/{name}"), network=False)
        sub.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
        sub.add_argument("--memory", type=int, metavar="BYTES", help="the budget of each device")
        for setting, (kind, count, meaning) in STUDY_SETTINGS[name].items():
            sub.add_argument(flag(setting), type=kind, nargs=count, help=meaning)
    studies.choices["flow"].add_argument(
        "--no-mixed-precision",
        dest="mixed_precision",
        action="store_false",
        help="keep every step in float64: slower, but --memory and the cores then change no result",
    )
    return parser
