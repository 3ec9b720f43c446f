"""`wscjax decompose`: the parts of the flows, and who their sources, sinks and loops are."""

import argparse
from collections.abc import Sequence

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import read, require, save_picture, summary, write_json, writing
from wscjax.files.tables.writing import write_table
from wscjax.interop.answers import JOINT, PARTS, tabulate
from wscjax.interop.columns import long_form
from wscjax.solvers.sparse import energy_shares
from wscjax.topology.loops import node_loops

LEADING = 3
LONGEST = 8  # nodes of a loop that are printed
FILES = {"edges": "components", "nodes": "nodes", "triangles": "circulation", "loops": "loops"}


def decompose(args: argparse.Namespace) -> None:
    table = read(args)
    cx, parts = table.complex, wsc.decompose(table.complex, table.flows)
    require(parts.converged, "the decomposition")
    try:
        loops = node_loops(cx)
    except ValueError as error:
        loops = []
        args.notes.append(f"No loops are listed, as {error}.")
    found = tabulate(table, parts, loops)
    shares = energy_shares(cx, np.array(parts[:3]))
    facts = summary(cx, table) | {"shares": dict(zip(PARTS, shares, strict=True))}
    print(f"energy shares, {' / '.join(PARTS)}: {' / '.join(f'{s:.3f}' for s in shares)}")
    print_leaders(table, found, loops)
    with writing(args) as folder:
        for field, name in FILES.items():
            write_table(folder / f"{name}.csv", long_form(table.snapshots, getattr(found, field)))
        write_table(folder / "shares.csv", {"snapshot": table.snapshots} | found.shares)
        write_json(folder / "summary.json", facts)
        axes = wsc.plot_decomposition(cx, parts, strongest=args.strongest)
        save_picture(args, axes, folder / "components")


def print_leaders(table: wsc.FlowTable, found: wsc.Explanation, loops: list[np.ndarray]) -> None:
    """The largest few of each answer, as means over the snapshots."""
    least = 1e-12 * abs(table.flows).max()  # Anything smaller is rounding.
    if len(table.snapshots) > 1:
        print("means over the snapshots:")
    nodes = found.nodes["node"]
    inflow, potential = (found.nodes[name].mean(0) for name in ("inflow", "potential"))
    for title, values, sign in (
        ("sources, by net outflow", -inflow, 1),
        ("sinks, by net inflow", inflow, 1),
        ("highest potentials", potential, 1),
        ("lowest potentials", potential, -1),
    ):
        print_line(title, [(nodes[i], values[i]) for i in leading(sign * values, least)])
    corners = np.transpose([found.triangles[name] for name in "abc"])
    labels = np.array(table.labels, object)
    for title, rounds, circulation in (
        ("triangles, by circulation", corners, found.triangles["circulation"].mean(0)),
        ("loops around holes", [labels[v] for v in loops], found.loops["circulation"].mean(0)),
    ):
        top = leading(abs(circulation), least)
        print_line(title, [(walk(rounds[i], circulation[i] < 0), abs(circulation[i])) for i in top])


def leading(values: np.ndarray, least: float) -> list[int]:
    return [i for i in np.argsort(-values, kind="stable")[:LEADING] if values[i] > least]


def walk(nodes: Sequence[str] | np.ndarray, backwards: bool) -> str:
    """A closed walk in the direction of its flow."""
    closed = [*nodes, nodes[0]][:: -1 if backwards else 1]
    if len(closed) > LONGEST + 1:
        closed[LONGEST - 1 : -1] = [f"({len(closed) - LONGEST} more)"]
    return JOINT.join(closed)


def print_line(title: str, items: list[tuple[str, float]]) -> None:
    listed = ", ".join(f"{name} ({number(value)})" for name, value in items)
    print(f"  {title}: {' '.join(listed.split()) or 'none'}")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
