"""Weights of edges, lines or triangles, from a table beside the flows."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.tables import parallel
from wscjax.files.tables.cells import Table, is_table
from wscjax.files.tables.columns import Search, describe
from wscjax.files.tables.labels import as_label
from wscjax.files.tables.numbers import is_number, parse_column
from wscjax.files.tables.one_way import OneWayLinks
from wscjax.files.tables.shapes import ends
from wscjax.files.tables.simplex_tables import WEIGHT_NAMES, SimplexReader, as_row, vertex_labels
from wscjax.files.tables.vocabulary import (
    CONDUCTANCE_WORDS,
    RESISTANCE_WORDS,
    has_word,
    key,
    names_line,
)
from wscjax.files.text import count, quote
from wscjax.topology.labelling import simplices, with_weights
from wscjax.topology.record import Complex


class Weighed(NamedTuple):
    complex: Complex
    lines: OneWayLinks | None  # With their shares of the new weights.
    conductances: bool  # Whether the header calls them that, or resistances.


class Listed(NamedTuple):
    """A weight in each row."""

    rows: Table
    labels: list[tuple[str, ...]]  # Of the vertices; empty if one is dropped.
    weights: list[float]
    ids: list[str] | None
    conductances: bool


def weigh(
    beside: SimplexReader, cx: Complex, k: int, source: Any, lines: OneWayLinks | None = None
) -> Weighed:
    """Set the weights of order `k`. Simplices and lines that are not listed keep theirs."""
    if isinstance(source, Mapping):
        source = [(*as_row(simplex), weight) for simplex, weight in source.items()]
    if not is_table(source) and not (source := list(source)):
        return Weighed(cx, lines, False)
    listed = _read(beside, cx, k, source, lines)
    weights = np.array(cx.weights[k], float)
    of_simplex = _rows_of_simplices(cx, k, listed)
    if left := len(weights) - len(of_simplex):
        kind = "edge" if k == 1 else "triangle"
        beside.notes.append(f"Weight 1 is kept for {count(left, kind)} not in {listed.rows.name}.")
    if lines is None:
        for place, rows in of_simplex.items():
            weights[place] = sum(_parts(listed, rows, 1))
    else:
        own = _of_lines(listed, of_simplex, lines, beside.notes)
        weights = np.bincount(lines.edge, own)
        lines = lines._replace(share=own / weights[lines.edge])
    return Weighed(with_weights(cx, k, weights), lines, listed.conductances)


def _read(
    beside: SimplexReader, cx: Complex, k: int, source: Any, lines: OneWayLinks | None
) -> Listed:
    ids = set(lines.names or ()) if lines else set()
    width = 2 if ids and not is_table(source) and len(as_row(source[0])) == 2 else k + 2
    rows, names = beside.rows(source, ("edge_weights", "triangle_weights")[k - 1], width, is_number)
    if ids and len(names) == 2 and len(rows) > 1 and not is_number(rows.row(0)[-1]):
        names = {j: rows.column(j)[0] for j in names}
        rows = rows.take(slice(1, None))
    search = Search(rows, names)
    named = search.named(WEIGHT_NAMES) or search.worded(CONDUCTANCE_WORDS)
    inverse = [] if named or k > 1 else search.worded(RESISTANCE_WORDS)
    j = search.take("weight", (named or inverse or [max(names)])[0])
    pair = ends.named_ends(search) if k == 1 else []
    others = [i for i in search.free if i not in pair]
    by_id = _id_column(search, others, ids) if k == 1 and len(search.free) != 2 else None
    if by_id is None and k == 1 and search.has_header and len(search.free) == 2 and not pair:
        by_id = next(iter(search.where(names_line)), None)
    if by_id is not None:
        search.free.remove(by_id)
    unclear = by_id is not None and not (named or inverse) and search.has_header
    if len(inverse) > 1 or (unclear and (len(others) > 1 or key(names[j]) in ("x", "r", "brx"))):
        raise ValueError(
            f"{rows.name}: cannot tell the weight among {describe(names, *names)}; name one "
            "column conductance, or reactance or resistance for its inverse"
        )

    own = None if by_id is None else list(map(as_label, rows.column(by_id)))
    if lines and own and not pair and len(search.free) != 2:
        labels = _ends_of_ids(cx, lines, rows, own)
    else:
        columns = vertex_labels(rows, names, pair or search.free, k + 1)
        renamed = (tuple(beside.naming(v) or "" for v in row) for row in zip(*columns, strict=True))
        labels = [row if len(set(row) - {""}) == len(row) else () for row in renamed]
    kept = np.array(list(map(bool, labels)))
    values = np.full(len(rows), np.nan)
    values[kept] = parse_column(rows.take(kept), j, fallback=beside.decimal)
    if inverse:
        values = np.divide(1, values, out=values, where=values > 0)
        beside.notes.append(f"The weights are 1 over {search.describe(j)}.")
    conductances = bool(inverse) or has_word(names[j], CONDUCTANCE_WORDS)
    return Listed(rows, labels, values.tolist(), own, conductances)


def _id_column(search: Search, columns: list[int], ids: set[str]) -> int | None:
    """The column that holds the ids of the flows' lines, or else is named as one of ids."""
    named = [j for j in columns if names_line(search.names[j])]
    for j in named + columns:
        cells = set(map(as_label, search.rows.column(j)))
        if 2 * len(cells & ids) > len(cells):
            return j
    return next(iter(named), None)


def _ends_of_ids(cx: Complex, lines: OneWayLinks, rows: Table, ids: list[str]) -> list[tuple]:
    labels = list(cx.labels or ())
    known = defaultdict(list)
    for name, (tail, head) in zip(lines.names or (), lines.ends.tolist(), strict=True):
        known[name].append((labels[tail], labels[head]))
    for i, name in enumerate(ids):
        if len(known[name]) != 1:
            raise ValueError(
                f"{rows.where(i)}: the flows have {count(len(known[name]), 'line')} called "
                f"{quote(name)}; correct or delete the row, or add the columns source and target"
            )
    return [known[name][0] for name in ids]


def _rows_of_simplices(cx: Complex, k: int, listed: Listed) -> dict[int, list[int]]:
    numbers = {label: v for v, label in enumerate(cx.labels or ())}
    places = {tuple(simplex): place for place, simplex in enumerate(simplices(cx, k).tolist())}
    found = defaultdict(list)
    for i, (labels, weight) in enumerate(zip(listed.labels, listed.weights, strict=True)):
        if not labels:
            continue
        place = places.get(tuple(sorted(numbers.get(label, -1) for label in labels)))
        if place is None:
            raise _refusal(
                listed, i, "is not in the complex; correct its labels, or delete the row"
            )
        if not weight > 0:
            shown = "no weight" if math.isnan(weight) else f"weight {weight:g}"
            raise _refusal(listed, i, f"has {shown}; give it a positive one")
        found[place].append(i)
    return found


def _parts(listed: Listed, rows: list[int], lines: int) -> list[float]:
    """The weights that add up to that of a simplex with so many lines. A copy counts once."""
    if listed.ids is None and 1 < lines == len(rows):
        return [listed.weights[i] for i in rows]
    if listed.ids is None and min(lines, len(rows)) > 1:
        problem = f"has {len(rows)} rows for {lines} lines; give one for each, or a column line"
        raise _refusal(listed, rows[-1], problem)
    given: dict[str, float] = {}
    for i in rows:
        first = given.setdefault(listed.ids[i] if listed.ids else "", listed.weights[i])
        if first != listed.weights[i]:
            twins = ", or name parallel lines in a column line" * (len(listed.labels[i]) == 2)
            raise _refusal(
                listed, i, f"already has weight {first:g}; keep one of the two rows{twins}"
            )
    return list(given.values())


def _of_lines(
    listed: Listed, of_edge: dict[int, list[int]], lines: OneWayLinks, notes: list[str]
) -> np.ndarray:
    """Each line's weight. Without ids to go by, the line that carries more has the larger."""
    names = lines.names or ()
    ids = listed.ids if listed.ids and not set(names).isdisjoint(listed.ids) else None
    carried = np.maximum(parallel.division(lines).share, 1e-9)
    members = defaultdict(list)
    for line in np.argsort(carried, kind="stable").tolist():
        members[lines.edge[line]].append(line)
    weights = np.ones(len(names))
    unlisted = divided = 0
    for edge, rows in of_edge.items():
        twins = members[edge]
        parts = _parts(listed, rows, len(twins))
        if ids:
            known = {names[line]: line for line in twins}
            for i in rows:
                if ids[i] not in known:
                    problem = f"has no line {quote(ids[i])} in the flows; correct or delete the row"
                    raise _refusal(listed, i, problem)
                weights[known[ids[i]]] = listed.weights[i]
            unlisted += len(twins) - len(parts)
        elif len(parts) == len(twins):
            weights[twins] = sorted(parts)
        else:
            weights[twins] = sum(parts) * carried[twins] / carried[twins].sum()
            divided += len(twins) > 1
    if unlisted:
        notes.append(f"Weight 1 is kept for {count(unlisted, 'line')} not in {listed.rows.name}.")
    if divided:
        notes.append(
            f"Took the weight of {count(divided, 'edge')} as that of all its lines together."
        )
    return weights


def _refusal(listed: Listed, i: int, problem: str) -> ValueError:
    kind = "edge" if len(listed.labels[i]) == 2 else "triangle"
    return ValueError(f"{listed.rows.where(i)}: the {kind} {quote(*listed.labels[i])} {problem}")
