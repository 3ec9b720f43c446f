"""`wscjax decompose`: the parts of the flows, and who their sources, sinks and loops are."""

import argparse
from collections.abc import Sequence
from functools import partial

import numpy as np

import wscjax as wsc
from wscjax.cli.steps import given, read, require, save_picture, summary, write_json, writing
from wscjax.files.tables.writing import write_table
from wscjax.files.text import quote
from wscjax.interop import rankings
from wscjax.interop.answers import as_rows, refuse_means, shares_of, tabulate, tabulate_rounds
from wscjax.interop.columns import cell_stops
from wscjax.interop.lines import PARTS
from wscjax.topology.loops import node_loops
from wscjax.topology.polygons import JOINT
from wscjax.topology.record import plural

LEADING = 3
LONGEST = 8  # nodes of a loop that are printed
FILES = {"edges": "components", "nodes": "nodes", "triangles": "circulation", "loops": "loops"}


def decompose(args: argparse.Namespace) -> None:
    table = read(args)
    cx, args.loops_known = table.complex, True
    if args.currents is None and table.currents:
        args.currents = True
        args.notes.append("Split the flows as currents, with the weights as their conductances.")
    if args.currents:
        refuse_means(table)
    if args.currents and args.edge_weights is None and not table.currents:
        args.notes.append(
            "With equal conductances, currents and drops are the same; pass `edge_weights`."
        )
    if rankings.has_own_weights(table):
        found, converged = tabulate_rounds(table, partial(find_loops, args))
        require(converged, "the decomposition")
        shares = pooled_shares(table, found)
        drawn, parts = last_round(args, table)
    else:
        drawn = cx
        parts = wsc.decompose(cx, table.flows, **given(args, ["currents"]))
        require(parts.converged, "the decomposition")
        found = tabulate(table, parts, find_loops(args, cx), args.currents)
        shares = shares_of(table, np.array(parts[:3]), args.currents, pooled=True)
    report_groups(args, table, found)
    facts = summary(cx, table) | {"shares": dict(zip(PARTS, shares, strict=True))}
    print(f"energy shares, {' / '.join(PARTS)}: {' / '.join(f'{s:.3f}' for s in shares)}")
    print_leaders(table, found, args.loops_known)
    with writing(args) as folder:
        for field, name in FILES.items():
            if name != "loops" or args.loops_known:  # an empty table would say that there are none
                write_table(folder / f"{name}.csv", as_rows(table, getattr(found, field)))
        write_table(folder / "shares.csv", {"snapshot": table.snapshots} | found.shares)
        write_json(folder / "summary.json", facts)
        save_picture(
            args,
            lambda: wsc.plot_decomposition(
                drawn, parts, strongest=args.strongest, currents=args.currents
            ),
            folder / "components",
        )


def find_loops(args: argparse.Namespace, cx: wsc.Complex) -> list[np.ndarray]:
    try:
        return node_loops(cx)
    except ValueError as error:
        args.notes.append(f"No loops are listed, as {error}.")
        args.loops_known = False
        return []


def pooled_shares(table: wsc.FlowTable, found: wsc.Explanation) -> np.ndarray:
    """The shares of all snapshots together, each with its own weights."""
    flows = np.nan_to_num(table.flows)
    energy = np.sum(table.weights * (flows / (abs(flows).max() or 1)) ** 2, 1)
    return np.array([found.shares[name] @ energy for name in PARTS]) / (energy.sum() or 1)


def last_round(
    args: argparse.Namespace, table: wsc.FlowTable
) -> tuple[wsc.Complex, wsc.Decomposition]:
    """What to draw of snapshots that share no complex: the last one in which any pair met."""
    weights = np.asarray(table.weights)
    last = np.flatnonzero(weights.any(1))[-1]
    if len(weights) > 1:
        args.notes.append(
            "Each snapshot was decomposed with its own pairs and weights. "
            f"The picture shows {quote(table.snapshots[last])}."
        )
    cx = rankings.own_complex(table.complex, weights[last])
    return cx, rankings.decompose_on_host(cx, table.flows[last, weights[last] > 0][None])


def report_groups(args: argparse.Namespace, table: wsc.FlowTable, found: wsc.Explanation) -> None:
    """Groups that no edge joins spoil a ranking. Among other flows they are worth a note."""
    if "group" in found.nodes:
        args.warnings.append(rankings.describe_groups(table, found.nodes["group"]))
    elif sentence := rankings.describe_groups(table, rankings.groups(table.complex)[None]):
        args.notes.append(sentence)


def print_leaders(table: wsc.FlowTable, found: wsc.Explanation, loops_known: bool) -> None:
    """The largest few of each answer, as means over the snapshots that have them."""
    least = 1e-12 * np.nanmax(abs(table.flows))  # Anything smaller is rounding.
    if len(table.snapshots) > 1:
        print("means over the snapshots:")
    nodes = found.nodes["node"]
    inflow = mean(found.nodes["inflow"])
    potential = mean(found.nodes["potential"])
    within = ", each within its own group" * ("group" in found.nodes)
    for title, values, sign in (
        ("sources, by net outflow", -inflow, 1),
        ("sinks, by net inflow", inflow, 1),
        (f"highest potentials{within}", potential, 1),
        (f"lowest potentials{within}", potential, -1),
    ):
        print_line(title, [(nodes[i], values[i]) for i in leading(sign * values, least)])
    cells = f"{plural(2, table.complex)}, by circulation"
    kinds = [(cells, cell_stops(table.complex), mean(found.triangles["circulation"]))]
    if loops_known:
        kinds.append(("loops around holes", found.loops["stops"], mean(found.loops["circulation"])))
    for title, rounds, circulation in kinds:
        top = leading(abs(circulation), least)
        print_line(title, [(walk(rounds[i], circulation[i] < 0), abs(circulation[i])) for i in top])


def mean(values: np.ndarray) -> np.ndarray:
    """Over the snapshots that have each item; zero if none has."""
    return np.nansum(values, 0) / np.maximum(np.sum(~np.isnan(values), 0), 1)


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
