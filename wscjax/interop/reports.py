"""All that `wscjax decompose` says of a table."""

from typing import Any, NamedTuple

import numpy as np

from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.text import quote
from wscjax.interop import rankings
from wscjax.interop.answers import Explanation, as_table, in_rows, shares_of, tabulate
from wscjax.interop.columns import PARTS, cell_stops
from wscjax.operators.decomposition import Decomposition
from wscjax.topology.loops import node_loops
from wscjax.topology.record import Complex


class FlowReport(NamedTuple):
    tables: Explanation
    shares: dict[str, float]
    means: dict[str, tuple[Any, np.ndarray]]
    complex: Complex
    parts: Decomposition
    notes: list[str]
    warnings: list[str]


def report_flows(table: FlowTable, *, currents: bool | None = None) -> FlowReport:
    """`explain` without pandas, and with what holds over all snapshots, as `wscjax decompose` does.

    Returns:
        A record. `tables` is an `Explanation` of columns for `write_table`, whose `loops` are None
        if they cannot be found. `shares` are those of all the energy. `means` has the names and the
        mean values of "inflow", "potential", and the circulations around "cells" and "loops".
        `complex` and `parts` are for `plot_decomposition`; where each snapshot of a ranking has its
        own pairs, they are the last one's. `notes` and `warnings` are sentences.
    """
    table = as_table(table, None)
    currents = table.currents if currents is None else currents
    failures = []

    def find_loops(cx: Complex) -> list[np.ndarray]:
        try:
            return node_loops(cx)
        except ValueError as error:
            failures.append(f"No loops are listed, as {error}.")
            return []

    found, parts = tabulate(table, currents, find_loops)
    notes, warnings = failures[:1], []
    if parts is None:
        shares = _pooled_shares(table, found)
        cx, parts = _last_round(table, notes)
    else:
        shares = shares_of(table, np.array(parts[:3]), currents, pooled=True)
        cx = table.complex

    # Groups that no edge joins spoil a ranking. Among other flows they are worth a note.
    if "group" in found.nodes:
        warnings.append(str(rankings.describe_groups(table, found.nodes["group"])))
    elif sentence := rankings.describe_groups(table, rankings.groups(table.complex)[None]):
        notes.append(sentence)

    tables = in_rows(table, found)
    means = {
        "inflow": (found.nodes["node"], _mean(found.nodes["inflow"])),
        "potential": (found.nodes["node"], _mean(found.nodes["potential"])),
        "cells": (cell_stops(table.complex), _mean(found.triangles["circulation"])),
        "loops": (found.loops["stops"], _mean(found.loops["circulation"])),
    }
    if failures:  # an empty table would say that there are none
        tables = tables._replace(loops=None)
        del means["loops"]
    by_part = dict(zip(PARTS, shares.tolist(), strict=True))
    return FlowReport(tables, by_part, means, cx, parts, notes, warnings)


def _pooled_shares(table: FlowTable, found: Explanation) -> np.ndarray:
    """The shares of all snapshots together, each with its own weights."""
    flows = np.nan_to_num(table.flows)
    energy = np.sum(table.weights * (flows / (abs(flows).max() or 1)) ** 2, 1)
    return np.array([found.shares[name] @ energy for name in PARTS]) / (energy.sum() or 1)


def _last_round(table: FlowTable, notes: list[str]) -> tuple[Complex, Decomposition]:
    """What to draw of snapshots that share no complex: the last one in which any pair met."""
    weights = np.asarray(table.weights)
    last = np.flatnonzero(weights.any(1))[-1]
    if len(weights) > 1:
        notes.append(
            "Each snapshot was decomposed with its own pairs and weights. "
            f"The picture shows {quote(table.snapshots[last])}."
        )
    cx = rankings.own_complex(table.complex, weights[last])
    return cx, rankings.decompose_on_host(cx, table.flows[last, weights[last] > 0][None])


def _mean(values: np.ndarray) -> np.ndarray:
    """Over the snapshots that have each item; zero if none has."""
    return np.nansum(values, 0) / np.maximum(np.sum(~np.isnan(values), 0), 1)
