"""`wscjax decompose`: the parts of the flows, and who their sources, sinks and loops are."""

import argparse
from collections.abc import Sequence

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import read, save_picture, summary, write_json, writing
from wscjax.topology.record import plural

LEADING = 3
LONGEST = 8  # nodes of a loop that are printed
FILES = ("components", "nodes", "circulation", "loops", "shares")


def decompose(args: argparse.Namespace) -> None:
    table = read(args)
    currents = table.currents if args.currents is None else args.currents
    found = wsc.report_flows(table, currents=currents)
    if currents and args.currents is None:
        args.notes.append("Split the flows as currents, with the weights as their conductances.")
    if currents and args.edge_weights is None and not table.currents:
        args.notes.append(
            "With equal conductances, currents and drops are the same; pass `edge_weights`."
        )
    args.notes += found.notes
    args.warnings += found.warnings

    facts = summary(table.complex, table) | {"shares": found.shares}
    shares = (f"{share:.3f}" for share in found.shares.values())
    print(f"energy shares, {' / '.join(found.shares)}: {' / '.join(shares)}")
    print_leaders(table, found.means, "group" in found.tables.nodes)

    def draw() -> list:
        view = {"strongest": args.strongest, "currents": currents}
        return wsc.plot_decomposition(found.complex, found.parts, **view)

    with writing(args) as folder:
        for name, columns in zip(FILES, found.tables, strict=True):
            if columns is not None:
                wsc.write_table(folder / f"{name}.csv", columns)
        write_json(folder / "summary.json", facts)
        save_picture(args, draw, folder / "components")


def print_leaders(table: wsc.FlowTable, means: dict, has_groups: bool) -> None:
    """The largest few of each answer."""
    least = 1e-12 * np.nanmax(abs(table.flows))  # Anything smaller is rounding.
    if len(table.snapshots) > 1:
        print("means over the snapshots:")
    (nodes, inflow), (_, potential) = means["inflow"], means["potential"]
    within = ", each within its own group" * has_groups
    for title, values, sign in (
        ("sources, by net outflow", -inflow, 1),
        ("sinks, by net inflow", inflow, 1),
        (f"highest potentials{within}", potential, 1),
        (f"lowest potentials{within}", potential, -1),
    ):
        print_line(title, [(nodes[i], values[i]) for i in leading(sign * values, least)])
    titles = {"cells": f"{plural(2, table.complex)}, by circulation", "loops": "loops around holes"}
    for kind in sorted(titles.keys() & means):
        stops, circulation = means[kind]
        top = leading(abs(circulation), least)
        walks = [(walk(stops[i], circulation[i] < 0), abs(circulation[i])) for i in top]
        print_line(titles[kind], walks)


def leading(values: np.ndarray, least: float) -> list[int]:
    return [i for i in np.argsort(-values, kind="stable")[:LEADING] if values[i] > least]


def walk(nodes: Sequence[str] | np.ndarray, backwards: bool) -> str:
    """A closed walk in the direction of its flow."""
    closed = [*nodes, nodes[0]][:: -1 if backwards else 1]
    if len(closed) > LONGEST + 1:
        closed[LONGEST - 1 : -1] = [f"({len(closed) - LONGEST} more)"]
    return " > ".join(closed)


def print_line(title: str, items: list[tuple[str, float]]) -> None:
    listed = ", ".join(f"{name} ({number(value)})" for name, value in items)
    print(f"  {title}: {' '.join(listed.split()) or 'none'}")


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
