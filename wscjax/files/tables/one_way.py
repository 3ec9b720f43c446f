"""One-way links on a complex, which has at most one edge between two nodes.

A link whose two nodes already have an edge goes through a node of its own, by two edges that both
carry its flow.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wscjax.files.tables.codes import in_turn, occurrence
from wscjax.files.tables.links import Links
from wscjax.files.tables.netting import Slots
from wscjax.files.text import count


class OneWayLinks(NamedTuple):
    """A table's lines, or its links if it was read with `directed`, in the order of its rows.

    Each runs from its first end to its second. Parallel lines share an edge; links do not.
    """

    ends: np.ndarray  # (L, 2) the vertices where each starts and ends.
    edge: np.ndarray  # (L,) an edge that carries its flow.
    of_edge: np.ndarray  # (E,) the link that each edge carries, or -1; of lines, the first.
    names: tuple[str, ...] | None = None  # The ids, if the table has any.
    flows: np.ndarray | None = None  # (M, L) of lines, each in its own direction; NaN in gaps.
    share: np.ndarray | None = None  # (L,) of lines: each one's part of its edge's weight.


class Routed(NamedTuple):
    links: Links  # With a value for each edge that a link goes by.
    link: np.ndarray  # The link of each of those values.
    ends: np.ndarray  # (L, 2) places in `links.labels`.
    first: np.ndarray  # (L,) the place of each link's first value.
    midpoints: dict[str, tuple[str, str]]  # The labels at the ends of each one's link.


def route(links: Links, parallel: bool) -> Routed:
    """Give each link its edges. If `parallel`, repeated rows in a snapshot are separate links."""
    n = len(links.labels)
    first, link = in_turn(links.pair, *([occurrence(links.kind)] if parallel else []))
    ends = links.ends[first]

    # The direct edge goes to the link from the earlier label, whatever the order of the rows.
    order = np.argsort(links.is_backward[first], kind="stable")
    detours = np.sort(order[occurrence((np.sort(ends) @ [n, 1])[order]) > 0])
    middle = np.full(len(ends), -1)
    middle[detours] = n + np.arange(len(detours))
    taken, midpoints = set(links.labels), {}
    for tail, head in np.array(links.labels, object)[ends[detours]]:
        name = f"{tail}>{head}"
        while name in taken or name in midpoints:
            name += "'"
        midpoints[name] = tail, head
    if len(detours):
        links.rows.notes.append(f"Gave a midpoint to {count(len(detours), 'link')} beside another.")

    second = np.flatnonzero(middle[link] >= 0)
    routed = links.take(np.r_[np.arange(len(links)), second])
    routed.ends[second, 1] = routed.ends[len(links) :, 0] = middle[link[second]]
    routed = replace(routed, labels=[*links.labels, *midpoints])
    return Routed(routed, np.r_[link, link[second]], ends, first, midpoints)


def on_edges(routed: Routed, vertices: np.ndarray, slots: Slots) -> OneWayLinks:
    """The links in the numbering of the complex. `vertices` numbers the labels."""
    of_edge = np.full(slots.shape[1], -1)
    of_edge[slots.edge] = routed.link
    line = routed.links.line
    names = tuple(map(line.at, routed.first)) if line else None
    return OneWayLinks(vertices[routed.ends], slots.edge[routed.first], of_edge, names)
