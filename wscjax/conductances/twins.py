"""The conductances and outages of parallel lines, from those of the edges that they share."""

import numpy as np

from wscjax.conductances import graph
from wscjax.conductances.law_error import PRIOR_STD
from wscjax.conductances.records import LearnedConductances
from wscjax.conductances.screening import Screening, screen
from wscjax.files.tables import parallel
from wscjax.files.tables.one_way import OneWayLinks
from wscjax.topology.builders import from_simplices
from wscjax.topology.labelling import locate, node_rows, with_weights

LEAST_SHARE = 1e-6
"""That of a line which carries nothing, or runs against its twins."""
STRAYING = 0.5
"""Twins obey no law if they miss their shares by this much of their flows."""


def in_full_service(lines: OneWayLinks, flows: np.ndarray) -> np.ndarray:
    """The edges' flows, with gaps while one of their lines is off and so changes their weight."""
    own = np.nan_to_num(np.asarray(lines.flows), nan=1)
    is_off = (own == 0) & (abs(parallel.division(lines).share) > 0)
    return np.where((parallel.on_edges(lines, is_off) > 0) & (flows != 0), np.nan, flows)


def of_lines(found: LearnedConductances, lines: OneWayLinks) -> LearnedConductances:
    """The record with an entry for each line. Its complex stays that of the edges.

    Twins have one drop, so a line with the share `s` of the flow has the weight `w s^n`.
    """
    exponent = float(found.exponent)
    divided = parallel.division(lines)
    share = np.maximum(divided.share, LEAST_SHARE)
    share_std = np.minimum(exponent * divided.std / share, PRIOR_STD)
    size = np.sqrt(np.mean(np.nan_to_num(np.asarray(lines.flows)) ** 2, 0))
    loose = (share_std > PRIOR_STD / 2) | (divided.scatter > STRAYING * size)
    loose |= (share == LEAST_SHARE) | ~np.asarray(found.fits)

    # Twins on a bridge are a block of their own, whose scale no other edge makes uncertain.
    cx = found.complex
    bridge = graph.blocks(node_rows(cx, 1), cx.sizes[0])[0] < 0
    spur = bridge[lines.edge] & parallel.are_twins(lines)
    block = np.asarray(found.block)[lines.edge]
    block[spur] = block.max() + 1 + np.unique_inverse(lines.edge[spur])[1]
    std = np.hypot(np.where(spur, 0, np.asarray(found.std)[lines.edge]), share_std)
    loose |= ~spur & np.asarray(found.undetermined)[lines.edge]

    log_weights = np.log(np.asarray(found.weights, float)[lines.edge]) + exponent * np.log(share)
    counted = ~loose & (block >= 0)
    sums = np.bincount(block + 1, counted * log_weights)
    scale = sums / np.maximum(np.bincount(block + 1, counted), 1)
    fields: dict = {
        "weights": np.exp(log_weights - scale[block + 1]),
        "std": std,
        "undetermined": loose,
        "block": block,
        "loop_flow": np.asarray(found.loop_flow)[lines.edge] * divided.share,
    }
    return found._replace(**fields)


def screen_lines(found: LearnedConductances, lines: OneWayLinks) -> Screening:
    """Open each line alone. `found` is by line, and the result is in the lines' own directions.

    Each twin but the first goes through a node of its own, by two edges of twice its weight.
    """
    count = len(lines.edge)
    nodes = found.complex.sizes[0]
    further = np.setdiff1d(np.arange(count), lines.of_edge)
    middle = nodes + np.arange(len(further))
    ends = np.r_[lines.ends, np.c_[middle, lines.ends[further, 1]]]
    ends[further, 1] = middle
    cx = from_simplices([ends])
    edge, sign = map(np.asarray, locate(cx, ends))
    line = np.r_[np.arange(count), further][np.argsort(edge)]
    sign = sign[np.argsort(edge)]

    weights = np.asarray(found.weights)[line] * (1 + np.isin(line, further))
    doubt = np.where(found.undetermined, found.std, np.nan)[line]
    flows = np.asarray(lines.flows)[:, line] * sign
    by_edge = screen(with_weights(cx, 1, weights), flows, float(found.exponent), doubt, line)
    first = edge[:count]
    affected = by_edge.affected[first]
    return Screening(
        bridge=by_edge.bridge[first],
        snapshot=by_edge.snapshot[first],
        flow=by_edge.flow[first] * sign[first],
        affected=np.where(affected < 0, -1, line[affected]),
        change=by_edge.change[first] * sign[affected],
        undetermined=by_edge.undetermined[first],
        converged=by_edge.converged,
    )
