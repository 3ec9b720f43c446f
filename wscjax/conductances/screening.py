"""The largest change that each single outage causes, a few outages at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wscjax.conductances import graph, law, pipes
from wscjax.operators.currents import outage
from wscjax.solvers.host import factorize
from wscjax.topology.labelling import node_rows, with_weights
from wscjax.topology.record import Complex

CHUNK = 2**19
"""The most flows after outages to hold at once."""
MINOR = 0.1
"""The share of the opened flow by which undetermined weights may move a predicted change."""
DRAWS = 8
"""Of the undetermined weights, to see how far they move the changes."""


class Screening(NamedTuple):
    """An entry for each opened edge."""

    bridge: np.ndarray  # opening it cuts the network
    snapshot: np.ndarray  # in which it carries most
    flow: np.ndarray  # what it carries then; NaN if it was never measured
    affected: np.ndarray  # the other edge whose flow then changes most; -1 if there is none
    change: np.ndarray  # along that edge; NaN for a bridge, without a flow, or if undetermined
    undetermined: np.ndarray  # the changes depend on a weight that is
    converged: bool


def screen(
    cx: Complex,
    flows: np.ndarray,
    exponent: float,
    doubt: np.ndarray | None = None,
    line: np.ndarray | None = None,
) -> Screening:
    """Open each edge in the snapshot in which it carries most.

    Args:
        cx: The network, with its conductances.
        flows: `(M, E)`, with NaN in the gaps.
        exponent: Of the law.
        doubt: The deviation of each undetermined log weight, and NaN for the other edges.
        line: A number that the edges of one line share. A line is not affected by its own outage.
    """
    edges = cx.sizes[1]
    bridge = graph.blocks(node_rows(cx, 1), cx.sizes[0])[0] < 0
    snapshot = np.nan_to_num(np.abs(flows), nan=-1).argmax(axis=0)
    peak = flows[snapshot, np.arange(edges)]
    carries = ~bridge & (np.abs(peak) > 0)
    undetermined = np.zeros(edges, bool)
    if doubt is not None:
        undetermined = _depend_on_doubt(cx, carries, np.where(bridge, np.nan, doubt))
    to_open = np.flatnonzero(carries & ~undetermined)
    line = np.arange(edges) if line is None else line

    affected = np.full(edges, -1)
    change = np.where(~bridge & (peak == 0), 0.0, np.nan)
    converged = True
    for opened, changes, solved in _changes(cx, flows, exponent, to_open, snapshot):
        rows = np.arange(len(opened))
        changes[line[opened, None] == line] = 0
        affected[opened] = np.abs(changes).argmax(axis=1)
        change[opened] = changes[rows, affected[opened]]
        converged &= solved
    return Screening(bridge, snapshot, peak, affected, change, undetermined, converged)


def _depend_on_doubt(cx: Complex, to_open: np.ndarray, doubt: np.ndarray) -> np.ndarray:
    """The mask of the undetermined edges, and of the outages that their weights move."""
    loose = ~np.isnan(doubt)
    depend = to_open & loose
    if not loose.any():
        return depend
    # The first row is the fit. In the others, each loose weight is one deviation up or down.
    signs = np.random.default_rng(0).choice([-1, 1], (DRAWS, len(doubt)))
    factors = np.exp(np.r_[np.zeros((1, len(doubt))), signs * np.nan_to_num(doubt)])
    unit = np.ones((1, len(doubt)))
    first = np.zeros(len(doubt), int)
    others = np.flatnonzero(to_open & ~loose)
    networks = (with_weights(cx, 1, w) for w in factors * np.asarray(cx.weights[1]))
    screenings = [_changes(network, unit, 1, others, first) for network in networks]
    for (opened, fitted, _), *drawn in zip(*screenings, strict=True):
        variance = np.mean([(changes - fitted) ** 2 for _, changes, _ in drawn], axis=0)
        depend[opened] = variance.max(axis=1) > MINOR**2
    return depend


def _changes(
    cx: Complex, flows: np.ndarray, exponent: float, to_open: np.ndarray, snapshot: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
    """Some edges, a row of changes for each one's outage, and whether the solves converged."""
    edges = cx.sizes[1]
    measured = ~np.isnan(flows)
    mean = np.nansum(flows, axis=0) / np.maximum(measured.sum(axis=0), 1)
    flows = np.where(measured, flows, mean)
    peak = flows[snapshot, np.arange(edges)]
    network = graph.loops_of(node_rows(cx, 1), cx.sizes[0], np.ones(edges, bool))
    size = max(1, min(CHUNK // edges, len(to_open)))
    if len(to_open) > size:  # the chunks then share one factorisation
        cx = factorize(cx)
    for start in range(0, len(to_open), size):
        opened = to_open[start : start + size]
        # Under Ohm's law the changes depend on the opened edge's flow alone.
        after = outage(cx, peak, np.resize(opened, size))  # one size, and so one program
        changes = np.asarray(after.flow)[: len(opened)] - peak
        solved = bool(after.converged)
        if exponent != 1:
            # Newton's method starts from those, and keeps the drops around each loop as they were.
            unit = np.abs(flows).max()
            before = flows[snapshot[opened]][:, network.edges] / unit
            settled, solved = pipes.settle(
                network.gradient,
                np.asarray(cx.weights[1])[network.edges],
                exponent,
                flows=before + changes[:, network.edges] / unit,
                offset=law.power(before, exponent),
                closed=opened[:, None] == network.edges,
            )
            changes[:, network.edges] = unit * (settled - before)
        yield opened, changes, solved
