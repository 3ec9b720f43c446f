"""Parallel lines on a complex, which has at most one edge between two nodes.

They share that edge. Its flow is the sum of their flows, and its weight that of their conductances.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from wscjax.files.tables.codes import Coded, in_turn
from wscjax.files.tables.links import Links
from wscjax.files.tables.netting import Slots
from wscjax.files.tables.one_way import OneWayLinks

_STRAY = 10  # A reading so many times further from its share than is usual is left out of the fit.


class Division(NamedTuple):
    """How each edge's flow divides among its lines, by the snapshots that have them all."""

    share: np.ndarray  # (L,) that of the weight, if no snapshot tells.
    std: np.ndarray  # (L,) of the share; infinite if fewer than three snapshots tell.
    scatter: np.ndarray  # (L,) the root mean square of a line's flow less its share.


def by_line(links: Links, ids: Coded, slots: Slots, ends: np.ndarray) -> tuple[Slots, OneWayLinks]:
    """Slots with a column for each line, and the lines, as yet without their flows.

    `ends` are the edges' vertices. An edge that has no row is a line without a name.
    """
    first, line = in_turn(links.edge)
    idle = np.flatnonzero(slots.on_edges() == 0)
    edge = np.r_[slots.edge[first], idle]
    sign = np.r_[slots.sign[first], np.ones(len(idle))]
    lines = OneWayLinks(
        ends=np.where(sign[:, None] > 0, ends[edge], ends[edge, ::-1]),
        edge=edge,
        of_edge=np.unique(edge, return_index=True)[1],
        names=(*map(ids.at, first), *[""] * len(idle)),
        share=1 / np.bincount(edge)[edge],
    )
    return slots._replace(edge=line, shape=(slots.shape[0], len(edge))), lines


def signs(lines: OneWayLinks) -> np.ndarray:
    """1 for each line that runs along its edge, and -1 for one against it."""
    return np.where(lines.ends[:, 0] < lines.ends[:, 1], 1, -1)


def are_twins(lines: OneWayLinks) -> np.ndarray:
    """The mask of the lines that share their edge."""
    return np.bincount(lines.edge)[lines.edge] > 1


def has_twins(lines: OneWayLinks | None) -> bool:
    return lines is not None and bool(are_twins(lines).any())


def on_edges(lines: OneWayLinks, values: np.ndarray) -> np.ndarray:
    """From `(M, L)` to the `(M, E)` sums over each edge's lines."""
    places = np.arange(len(lines.edge)), lines.edge
    return values @ sparse.csr_array((np.ones(len(lines.edge)), places))


def along_edges(lines: OneWayLinks) -> np.ndarray:
    """The `(M, L)` flows of the lines, each in its edge's direction."""
    return np.asarray(lines.flows) * signs(lines)


def division(lines: OneWayLinks) -> Division:
    """Fit `flow = share * total` by least squares, without stray readings and days off."""
    share = np.array(lines.share)
    std = np.where(are_twins(lines), np.inf, 0)
    scatter = np.zeros(len(share))
    flows = along_edges(lines)
    by_edge = np.split(np.argsort(lines.edge), np.cumsum(np.bincount(lines.edge))[:-1])
    for twins in (group for group in by_edge if len(group) > 1):
        own = flows[:, twins]
        own = own[abs(own.sum(1)) > 0]
        in_service = ((own != 0) == own.any(0)).all(1)
        own = own[in_service] if in_service.any() else own
        if not len(own):
            continue
        unit = abs(own).max()
        own = own / unit
        total = own.sum(1, keepdims=True)
        size = np.maximum(abs(total), np.median(abs(total)))
        miss = (abs(own - np.median(own / total, 0) * total) / size).max(1)
        usual = miss <= _STRAY * np.median(miss) + 1e-12
        own = own[usual]
        total = total[usual]
        energy = np.sum(total**2)
        share[twins] = np.sum(own * total, 0) / energy
        residual = own - share[twins] * total
        scatter[twins] = unit * np.sqrt(np.mean(residual**2, 0))
        if len(own) > 2:  # The jackknife's deviation, which holds for noise of any size.
            influence = residual * total / np.maximum(energy - total**2, 1e-12 * energy)
            std[twins] = np.sqrt(np.sum(influence**2, 0))
    return Division(share, std, scatter)


def with_twins_filled(lines: OneWayLinks, totals: np.ndarray) -> np.ndarray:
    """The edges' flows, also where a gap in one line follows from its twins."""
    flows = along_edges(lines)
    divided = division(lines)
    seen = on_edges(lines, ~np.isnan(flows) * np.where(divided.std < np.inf, divided.share, 0))
    known = on_edges(lines, np.nan_to_num(flows))
    follows = np.isnan(totals) & (seen > _STRAY * on_edges(lines, divided.std[None]) + 1e-9)
    return np.divide(known, seen, out=totals.copy(), where=follows)
