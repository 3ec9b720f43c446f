"""From the cells of a table to flows on a complex."""

from dataclasses import replace
from itertools import chain, compress

import numpy as np

from wscjax.files.limits import require_size
from wscjax.files.tables import absences, one_way, parallel
from wscjax.files.tables.cells import Table
from wscjax.files.tables.cleaning import are_means, are_parallel, clean_links
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.labels import number_labels
from wscjax.files.tables.links import Links
from wscjax.files.tables.netting import Slots, combine, edge_features
from wscjax.files.tables.options import Options
from wscjax.files.tables.renaming import Naming
from wscjax.files.tables.simplex_tables import Beside, read_beside
from wscjax.files.tables.supply import read_supply
from wscjax.files.tables.vocabulary import CURRENT_WORDS, DROP_WORDS, has_word
from wscjax.files.tables.weights import weigh
from wscjax.files.text import count, quote
from wscjax.topology.builders import clique_complex, from_simplices
from wscjax.topology.labelling import locate, node_rows, with_weights
from wscjax.topology.record import Complex


def assemble(table: Table, options: Options) -> FlowTable:
    """Find the links in a table, build their complex, and net their values on its edges."""
    notes = table.notes
    supplies = None if options.supply is None else read_beside(options.supply, options, notes)
    links, renaming = clean_links(table, supplies, options)
    mean = are_means(links, options)
    links = _amounts(links, options)
    # Unless the user says so, it is for the table to show what a series' absent row or step is.
    open_series = links.snapshots.is_series and not (links.contest or links.counted)
    open_series &= options.absent is None
    gaps = absences.rows_are_gaps(links) if open_series and not mean else None
    open_steps = open_series and gaps is not False
    nodes = set(compress(links.labels, np.bincount(links.ends.ravel())))
    beside = Beside(options, notes, Naming(nodes, options.merge, renaming))
    routed = one_way.route(links, are_parallel(links, options)) if options.directed else None
    links = routed.links if routed else links

    # The complex, and one flow for each of its edges or lines in each snapshot.
    cx, vertices, edge, sign = _build(links, nodes, routed, beside)
    links = absences.with_absent_steps(links, cx.sizes[1], open_steps, options)
    slots = Slots(links.snapshot, edge, sign, (len(links.snapshots.stamps), cx.sizes[1]))
    own, lines = slots, None  # Each line has its own readings and gaps.
    if links.line and not routed:
        own, lines = parallel.by_line(links, links.line, slots, node_rows(cx, 1))
        size = 8 * own.shape[0] * own.shape[1]
        require_size(f"{table.name}: the flows of its lines", size, options.max_bytes)
    flows = combine(links, own, mean, separate=bool(routed or lines))
    if idle := np.sum(own.on_edges() == 0):
        unobserved = options.absent == "unobserved" or (links.contest and options.absent is None)
        amount = "no value" if unobserved else "zero flow"
        notes.append(f"The triangles add {count(idle, 'edge')} with {amount}.")
    empty = np.flatnonzero(np.isnan(links.values) & np.isnan(flows.ravel()[own.slot]))
    if first_gap := links.rows.where(empty[0]) if len(empty) else None:
        notes.append(f"Took {count(len(empty), 'empty value')} as unobserved, from {first_gap}.")
    absent = absences.unobserved(links, own, mean, bool(gaps), options.absent)
    if open_steps:
        absent[np.bincount(slots.snapshot, None, len(flows)) == 0] = True
    flows[absent] = np.nan

    if lines:
        lines = lines._replace(flows=flows * parallel.signs(lines) + 0.0)
        flows = parallel.on_edges(lines, flows)
        absent = parallel.on_edges(lines, absent) > 0
        cx = with_weights(cx, 1, np.bincount(lines.edge))
        if twins := parallel.are_twins(lines).sum():
            notes.append(f"{twins} lines are parallel; their flows and weights add up on an edge.")
        mean = False

    # The weights, and what else the user gives beside the flows.
    counts = None
    currents = parallel.has_twins(lines)
    if options.edge_weights is not None:
        cx, lines, conductances = weigh(beside, cx, 1, options.edge_weights, lines)
        currents |= conductances or has_word(links.header("value"), CURRENT_WORDS)
        currents &= not (has_word(links.header("value"), DROP_WORDS) or mean or links.contest)
    elif mean:
        counts = slots.add(~np.isnan(links.values))
        cx = with_weights(cx, 1, np.maximum(counts.sum(0), 1))
        notes.append("Each edge has its number of rows as its weight.")
    if options.triangle_weights is not None:
        cx = weigh(beside, cx, 2, options.triangle_weights)[0]
    positions = table.positions if options.positions is None else options.positions
    if positions is not None:
        cx = beside.place(cx, positions, routed)
    met = np.asarray(cx.weights[1]) if counts is None else np.maximum(counts, 1)
    labels = tuple(map(str, cx.labels or ()))
    snapshots = tuple(links.snapshots.names)
    return FlowTable(
        complex=cx,
        flows=flows,
        labels=labels,
        snapshots=snapshots,
        first_gap=first_gap,
        times=timeline.in_steps if (timeline := links.snapshots.timeline) else None,
        direction=1.0 * (slots.on_edges(sign > 0) > 0) - (slots.on_edges(sign < 0) > 0),
        supply=read_supply(supplies, labels, snapshots, beside) if supplies else None,
        features=edge_features(links, slots),
        feature_names=tuple(links.features),
        links=one_way.on_edges(routed, vertices, slots) if routed else lines,
        weights=np.where(absent, 0.0, met) if mean or links.contest else None,
        currents=currents,
        notes=tuple(notes),
    )


def _amounts(links: Links, options: Options) -> Links:
    if options.log:
        for i in np.flatnonzero(links.values <= 0)[:1]:
            raise ValueError(
                f"{links.rows.where(i)}: {links.values[i]:g} has no logarithm; give a positive "
                "rate, leave the cell empty, or drop `log`"
            )
        links = replace(links, values=np.log(links.values))
    return replace(links, values=np.nan_to_num(links.values)) if options.empty == "zero" else links


def _build(
    links: Links, nodes: set[str], routed: one_way.Routed | None, beside: Beside
) -> tuple[Complex, np.ndarray, np.ndarray, np.ndarray]:
    """The complex, the vertex of each label, and the edge and the sign of each value."""
    options = beside.options
    triangles = [] if options.triangles is None else beside.triangles(options.triangles, nodes)
    numbers = number_labels(chain(nodes, *triangles))
    if new := [label for label in numbers if label not in nodes]:
        beside.notes.append(f"Vertices of the triangles that no flow touches: {quote(*new)}.")
    if marked := [quote(label) for label in numbers if label.startswith("#")]:
        beside.notes.append(f"Read {marked[0]} as a label; a comment has a space after its #.")
    for midpoint in sorted(routed.midpoints) if routed else ():
        numbers[midpoint] = len(numbers)
    vertices = np.array([numbers.get(label, -1) for label in links.labels])
    pairs = vertices[links.ends[links.example]]
    settings = {"labels": tuple(numbers), "max_simplices": options.max_simplices}
    if options.triangles is None and options.cells is None:
        cx = clique_complex(pairs, **settings)
    else:
        faces = np.array([numbers[label] for label in chain(*triangles)], int).reshape(-1, 3)
        cx = from_simplices([pairs, faces], **settings)
    if options.cells is not None:
        cx = beside.with_loops(cx, options.cells)
    edge, sign = locate(cx, pairs)
    return cx, vertices, edge[links.pair], sign[links.pair]
