"""The largest change that each single outage causes, a few outages at a time."""

import numpy as np

from wscjax.conductances import law
from wscjax.conductances.graph import Network, loops_of
from wscjax.conductances.learning import lines_and_flows
from wscjax.conductances.projection import Projection
from wscjax.conductances.records import LearnedConductances, Outages
from wscjax.files.tables.flow_table import FlowTable
from wscjax.topology.checks import check_number
from wscjax.topology.labelling import node_rows
from wscjax.topology.record import ArrayLike, Complex, is_concrete

CHUNK = 2**19
"""The most flows after outages to hold at once."""
MINOR = 0.1
"""The share of the opened flow by which undetermined weights may move a predicted change."""
LEAK = 1e-4
"""The share of the opened flow that rounding may lose at a node."""
DRAWS = 8
"""Of the undetermined weights, to see how far they move the changes."""


def screen_outages(
    network: Complex | LearnedConductances,
    flows: ArrayLike | FlowTable,
    *,
    exponent: float | None = None,
) -> Outages:
    """Open each edge in the snapshot where it carries most, and find the largest change elsewhere.

    It runs on the host, in little memory. For all the flows after an outage, use `outage`.

    Args:
        network: A complex whose edge weights are conductances, or what `learn_conductances` found.
            An outage that depends on undetermined weights is not predicted.
        flows: `(..., E)` with NaN in the gaps, or a `FlowTable`, whose lines open one by one.
        exponent: Of the law, as in `learn_conductances`. By default the learned one, or else 1.

    >>> resistors = wsc.from_simplices([(0, 1), (0, 2), (1, 2)], {(0, 2): 2.0})
    >>> abs(wsc.screen_outages(resistors, [1.0, 4.0, 1.0]).change).round(3).tolist()
    [1.0, 4.0, 1.0]
    """
    if not is_concrete(network, flows, exponent):
        raise TypeError("screen_outages runs on the host; under jit, vmap and grad, use outage")
    cx = network.complex if isinstance(network, LearnedConductances) else network
    lines, flows, observed = lines_and_flows(cx, flows, None)
    ends = node_rows(cx, 1) if lines is None else lines.ends
    if isinstance(network, LearnedConductances):
        if (lines is None) != (network.edge is None):
            raise ValueError("pass a table with lines both here and to learn_conductances")
        weights = np.asarray(network.weights, float)
        doubt = np.where(network.undetermined, network.std, 0)
    else:
        weights = np.asarray(cx.weights[1], float)
        weights = weights if lines is None else weights[lines.edge] * lines.share
        doubt = np.zeros_like(weights)
    exponent = getattr(network, "exponent", 1) if exponent is None else exponent
    check_number("`exponent`", exponent, positive=True)
    flows = np.where(observed, np.asarray(flows, float), np.nan).reshape(-1, len(weights))
    loops = loops_of(ends, cx.sizes[0], np.ones(len(ends), bool))
    return _screen(loops, weights, doubt, flows[:, : len(ends)], float(exponent))


def _screen(
    network: Network, weights: np.ndarray, doubt: np.ndarray, flows: np.ndarray, exponent: float
) -> Outages:
    """`doubt` is the deviation of each undetermined log weight, and 0 for the other edges."""
    edges = np.arange(flows.shape[1])
    bridge = ~np.isin(edges, network.edges)
    snapshot = np.nan_to_num(np.abs(flows), nan=-1).argmax(axis=0)
    peak = flows[snapshot, edges]
    carries = ~bridge & (np.abs(peak) > 0)
    undetermined = carries & (doubt[edges] > 0)
    affected = np.full(len(edges), -1)
    change = np.where(~bridge & (peak == 0), 0.0, np.nan)
    converged = True

    # From here on, only the edges on loops count. Each one's mean stands in for its gaps.
    to_open = np.flatnonzero((carries & ~undetermined)[network.edges])
    weights, doubt, flows = (a[..., network.edges] for a in (weights, doubt, flows))
    flows = np.where(np.isnan(flows), np.ma.masked_invalid(flows).mean(0).filled(0), flows)
    # The first row is the fit. In the others, each loose weight is one deviation up or down.
    signs = np.random.default_rng(0).choice([-1, 1], (DRAWS * doubt.any(), len(doubt)))
    variants = [weights, *(weights * np.exp(signs * doubt))]
    ohmic = [Projection(network.gradient, w, 1 / w[None]) for w in variants if len(to_open)]
    size = max(CHUNK // len(edges), 1)
    for start in range(0, len(to_open), size):
        edge = network.edges[to_open[start : start + size]]
        is_opened = edge[:, None] == network.edges
        factors, *drawn = (_shares(variant, is_opened) for variant in ohmic)
        variance = sum(((other - factors) ** 2 for other in drawn), 0 * factors) / DRAWS
        undetermined[edge] = variance.max(axis=1) > MINOR**2
        converged &= bool(np.abs(factors @ network.gradient).max() < LEAK)
        changes = factors * peak[edge, None]
        if exponent != 1:
            # Newton's method starts from those, and keeps the drops around each loop as they were.
            unit = np.abs(flows).max()
            before = flows[snapshot[edge]] / unit
            offset = law.power(before, exponent)
            after = before + changes / unit
            after, settled = law.settle(network, weights, exponent, after, offset, is_opened)
            changes = unit * (after - before)
            converged &= settled
        most = np.where(is_opened, -1, np.abs(changes)).argmax(axis=1)
        affected[edge] = np.where(undetermined[edge], -1, network.edges[most])
        change[edge] = np.where(undetermined[edge], np.nan, changes[np.arange(len(edge)), most])
    return Outages(bridge, snapshot, peak, affected, change, undetermined, converged)


def _shares(ohmic: Projection, is_opened: np.ndarray) -> np.ndarray:
    """The changes for each unit of an opened edge's flow, under Ohm's law."""
    # A battery in the edge drives a current around the loops, which is made to cancel its flow.
    around = ohmic.residual(1.0 * is_opened)
    return -around / around[is_opened][:, None]
