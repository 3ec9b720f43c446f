"""From the cells of a table to flows on a complex."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.limits import require_size
from wscjax.files.tables import absences, netting, one_way, parallel
from wscjax.files.tables.cells import Table
from wscjax.files.tables.cleaning import are_means, are_parallel, clean_links
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.labels import encode, number_labels
from wscjax.files.tables.links import Links
from wscjax.files.tables.options import NONE, Options, listed
from wscjax.files.tables.renaming import Naming
from wscjax.files.tables.simplex_tables import SimplexReader, with_loops
from wscjax.files.tables.snapshots import Snapshots, is_series
from wscjax.files.tables.supply import read_supply
from wscjax.files.tables.vocabulary import CURRENT_WORDS, DROP_WORDS, has_word
from wscjax.files.tables.weights import weigh
from wscjax.files.text import count, quote
from wscjax.topology.builders import clique_complex, from_simplices
from wscjax.topology.labelling import locate, node_rows, with_weights
from wscjax.topology.record import Complex

_NAME = 200  # Bytes for the name of a snapshot, while it is made.


class Setting(NamedTuple):
    """The arguments of `read_flows` that concern the complex and the limits."""

    triangles: Any
    cells: Any
    edge_weights: Any
    triangle_weights: Any
    positions: Any
    supply: Any
    read: Callable[..., Table]  # Reads a file of those, and adds to the notes.
    max_bytes: int
    max_simplices: int


def assemble(table: Table, options: Options, setting: Setting, notes: list[str]) -> FlowTable:
    """Find the links in a table, build their complex, and net their values on its edges."""
    supplies = None if setting.supply is None else setting.read(setting.supply, notes)
    links, snapshots, renaming = clean_links(table, supplies, options, notes)
    mean = are_means(links, options)
    links = _amounts(links, options.log, options.empty)
    # Unless the user says so, it is for the table to show what a series' absent row or step is.
    open_series = is_series(links.stamps, snapshots) and not (links.contest or links.counted)
    open_series &= options.absent is None
    gaps = absences.rows_are_gaps(links, snapshots, notes) if open_series and not mean else None
    open_steps = open_series and gaps is not False
    nodes = compress(links.labels, np.bincount(links.ends.ravel()))
    naming = Naming(nodes, renaming, twins=NONE not in listed(options.merge))
    routed = None
    if options.directed:
        separate = are_parallel(links, options)
        routed = one_way.route(links, snapshots.of(links.stamp), separate, notes)
        links = routed.links

    beside = SimplexReader(partial(setting.read, notes=notes), options.decimal, notes, naming)
    triangles = setting.triangles if setting.cells is None else []
    cx, vertices = _build(links, routed, beside, triangles, setting.max_simplices)
    if setting.cells is not None:
        cx = with_loops(cx, setting.cells, beside, setting.max_simplices)
    snapshots = _all_steps(
        links, snapshots, cx.sizes[1], open_steps, options, setting.max_bytes, notes
    )
    size = (len(snapshots.names), cx.sizes[1])
    slots = netting.Slots(snapshots.of(links.stamp), *locate(cx, vertices[links.ends]), size)
    own, lines = slots, None  # Each line has its own readings and gaps.
    if links.line is not None and routed is None:
        own, lines = parallel.by_line(links, slots, node_rows(cx, 1))
        require_size(
            f"{table.name}: the flows of its lines", 8 * size[0] * own.shape[1], setting.max_bytes
        )
    netting.note_repeats(own, mean, routed is not None or lines is not None, notes)
    flows = _net(links, own, mean, options, notes)
    first_gap = _first_gap(links, flows.ravel()[own.slot], notes)
    absent = _absent(links, own, snapshots, mean, bool(gaps), options, notes)
    if open_steps:
        absent[np.bincount(slots.snapshot, None, size[0]) == 0] = True
    flows[absent] = np.nan

    if lines is not None:
        lines = lines._replace(flows=flows * parallel.signs(lines) + 0.0)
        flows = parallel.on_edges(lines, flows)
        absent = parallel.on_edges(lines, absent) > 0
        cx = with_weights(cx, 1, np.bincount(lines.edge))
        if twins := int(parallel.are_twins(lines).sum()):
            notes.append(
                f"{twins:,} lines are parallel; their flows and weights add up on an edge."
            )
        mean = False

    counts = None
    if mean and setting.edge_weights is None:
        counts = netting.row_counts(links, slots)
        cx = with_weights(cx, 1, np.maximum(counts.sum(0), 1))
        notes.append("Each edge has its number of rows as its weight.")
    currents = parallel.has_twins(lines)
    if setting.edge_weights is not None:
        cx, lines, conductances = weigh(beside, cx, 1, setting.edge_weights, lines)
        amount = links.header("value")
        currents |= conductances or has_word(amount, CURRENT_WORDS)
        currents &= not (has_word(amount, DROP_WORDS) or mean or links.contest)
    if setting.triangle_weights is not None:
        cx = weigh(beside, cx, 2, setting.triangle_weights).complex
    if setting.positions is not None:
        cx = beside.place(cx, setting.positions, routed)
    own_weights = None
    if mean or links.contest:
        met = np.asarray(cx.weights[1]) if counts is None else np.maximum(counts, 1)
        own_weights = np.where(absent, 0.0, met)
    supply = None
    if supplies is not None:
        labels = list(map(str, cx.labels or ()))
        supply = read_supply(supplies, labels, snapshots.names, naming, options, notes)
    return FlowTable(
        complex=cx,
        flows=flows,
        labels=tuple(cx.labels or ()),
        snapshots=snapshots.names,
        first_gap=first_gap,
        times=snapshots.times,
        direction=netting.directions(slots),
        features=netting.edge_features(links, slots, notes),
        feature_names=tuple(links.features),
        links=one_way.on_edges(routed, vertices, slots) if routed else lines,
        weights=own_weights,
        supply=supply,
        currents=currents,
        notes=tuple(notes),
    )


def _all_steps(
    links: Links,
    snapshots: Snapshots,
    edges: int,
    gaps: bool,
    options: Options,
    max_bytes: int,
    notes: list[str],
) -> Snapshots:
    """The snapshots, with the absent steps if those are gaps. Their array of flows must fit."""
    name = links.rows.name
    skipped = absences.absent_steps(snapshots)
    gaps = gaps and absences.steps_are_gaps(links, snapshots, skipped)
    added = int(skipped.sum()) if gaps or options.absent == "unobserved" else 0
    total = len(snapshots.names) + added
    array = f"an array of {total:,} snapshots (check `snapshot`) by {edges:,} edges"
    require_size(f"{name}: {array}", 8 * total * edges, max_bytes)
    require_size(f"{name}: naming {added:,} steps", _NAME * added, max_bytes)
    if links.guessed_snapshots and len(snapshots.names) > max(len(links) / 2, 10) and edges > 2:
        notes.append(
            f"{quote(*links.stamps.headers)} gives most rows a snapshot of their own; set "
            "`snapshot` to none to add them up."
        )
    return absences.with_absent_steps(snapshots, skipped, notes) if added else snapshots


def _amounts(links: Links, log: bool, empty: str) -> Links:
    if log:
        links = netting.logarithms(links)
    if empty == "zero":
        links = replace(links, values=np.where(np.isnan(links.values), 0, links.values))
    return links


def _build(
    links: Links, routed: one_way.Routed | None, beside: SimplexReader, triangles: Any, limit: int
) -> tuple[Complex, np.ndarray]:
    """The complex, and the vertex of each of the links' labels."""
    midpoints = sorted(routed.midpoints) if routed else []
    known = {links.labels[i] for i in np.unique(links.ends)}.difference(midpoints)
    corners = [] if triangles is None else beside.triangles(triangles, known)
    numbers = number_labels(chain(known, *corners))
    _note_labels(tuple(numbers), known, beside.notes)
    numbers |= {label: len(numbers) + i for i, label in enumerate(midpoints)}
    vertices = np.array([numbers.get(label, -1) for label in links.labels])
    edges, labels = vertices[links.ends], tuple(numbers)
    if triangles is None:
        return clique_complex(edges, labels=labels, max_simplices=limit), vertices
    faces = np.stack([encode(corner, numbers) for corner in corners], axis=1)
    return from_simplices([edges, faces], labels=labels, max_simplices=limit), vertices


def _net(
    links: Links, slots: netting.Slots, mean: bool, options: Options, notes: list[str]
) -> np.ndarray:
    if idle := slots.shape[1] - len(np.unique(slots.edge)):
        unobserved = options.absent == "unobserved" or (links.contest and options.absent is None)
        amount = "no value" if unobserved else "zero flow"
        notes.append(f"The triangles add {count(idle, 'edge')} with {amount}.")
    return netting.combine(links, slots, mean, notes)


def _absent(
    links: Links,
    slots: netting.Slots,
    snapshots: Snapshots,
    mean: bool,
    gaps: bool,
    options: Options,
    notes: list[str],
) -> np.ndarray:
    """The `(M, E)` mask of the flows that are unobserved for want of a row."""
    as_gaps = options.absent == "unobserved"
    absent = np.zeros(slots.shape, bool)
    if options.absent == "zero":
        return absent
    if mean or links.contest:
        absent = absences.unmet_pairs(links, slots, snapshots, as_gaps, notes)
    elif as_gaps:
        absent = absences.absent_rows(slots, one_way=links.imports is None)
    elif gaps:
        absent = absences.unreported(links, slots)
    # A matrix has a cell for every pair, if only a zero; and no meter is on a triangle's own edge.
    if links.sides is not None or gaps:
        absent[:, np.bincount(slots.edge, None, slots.shape[1]) == 0] = False
    if as_gaps:
        notes.append(f"Took {count(absent.sum(), 'flow')} with an absent row as unobserved.")
    return absent


def _first_gap(links: Links, flows: np.ndarray, notes: list[str]) -> str | None:
    gaps = np.flatnonzero(np.isnan(links.values) & np.isnan(flows))
    if not len(gaps):
        return None
    place = links.rows.where(gaps[0])
    notes.append(f"Took {count(len(gaps), 'empty value')} as unobserved, from {place}.")
    return place


def _note_labels(labels: Sequence[str], known: set[str], notes: list[str]) -> None:
    if new := [label for label in labels if label not in known]:
        notes.append(f"Vertices of the triangles that no flow touches: {quote(*new)}.")
    if marked := [label for label in labels if label.startswith("#")]:
        notes.append(f"Read {quote(marked[0])} as a label; a comment has a space after its #.")
