"""Weights of edges, lines or triangles, from a table beside the flows."""

import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.tables import parallel
from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import Table
from wscjax.files.tables.formats import is_table
from wscjax.files.tables.labels import as_label
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.one_way import OneWayLinks
from wscjax.files.tables.renaming import Naming
from wscjax.files.tables.shapes.ends import named_ends
from wscjax.files.tables.simplex_tables import WEIGHT_NAMES, Beside, as_row
from wscjax.files.tables.vocabulary import has_word, key, names_line
from wscjax.files.text import count, quote
from wscjax.topology.labelling import simplices, with_weights
from wscjax.topology.record import Complex


class Listed(NamedTuple):
    """A weight in each row."""

    rows: Table
    labels: list[tuple[str, ...]]  # Of the vertices; empty if one is dropped.
    weights: list[float]
    ids: list[str] | None
    conductances: bool  # Whether the header calls them that, or resistances.

    def refusal(self, i: int, problem: str) -> ValueError:
        kind = "edge" if len(self.labels[i]) == 2 else "triangle"
        return ValueError(f"{self.rows.where(i)}: the {kind} {quote(*self.labels[i])} {problem}")


def weigh(
    beside: Beside, cx: Complex, k: int, source: Any, lines: OneWayLinks | None = None
) -> tuple[Complex, OneWayLinks | None, bool]:
    """Set the weights of order `k`. Simplices and lines that are not listed keep theirs.

    Also gives the lines with their shares of the weights, and whether those are conductances.
    """
    if isinstance(source, Mapping):
        source = [(*as_row(simplex), weight) for simplex, weight in source.items()]
    if not is_table(source) and not (source := list(source)):
        return cx, lines, False
    labels = np.array(cx.labels, object)
    listed = _read(beside, labels, k, source, lines)
    places = {frozenset(nodes): i for i, nodes in enumerate(labels[simplices(cx, k)].tolist())}
    of_simplex = defaultdict(list)
    for i in compress(range(len(listed.rows)), listed.labels):
        if (place := places.get(frozenset(listed.labels[i]))) is None:
            raise listed.refusal(i, "is not in the complex; correct its labels, or delete the row")
        if not (weight := listed.weights[i]) > 0:
            shown = "no weight" if math.isnan(weight) else f"weight {weight:g}"
            raise listed.refusal(i, f"has {shown}; give it a positive one")
        of_simplex[place].append(i)

    weights = np.array(cx.weights[k], float)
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
    return with_weights(cx, k, weights), lines, listed.conductances


def _read(beside: Beside, labels: Any, k: int, source: Any, lines: OneWayLinks | None) -> Listed:
    ends_of = defaultdict(list)
    for name, ends in zip(lines.names or (), labels[lines.ends], strict=True) if lines else ():
        ends_of[name].append(tuple(ends))
    naming = Naming(ends_of, beside.options.merge)
    width = 2 if lines and not is_table(source) and len(as_row(source[0])) == 2 else k + 2
    search = beside.search(source, ("edge_weights", "triangle_weights")[k - 1], width)
    is_short = lines and len(search.names) == 2 and len(search.rows) > 1
    if is_short and not is_number(search.rows.row(0)[-1]):
        search = search.below_first_row()
    rows, names = search.rows, search.names
    named = search.named(WEIGHT_NAMES) or search.worded(vocab.CONDUCTANCE_WORDS)
    inverse = [] if named or k > 1 else search.worded(vocab.RESISTANCE_WORDS)
    j = search.take("weight", (named or inverse or [max(names)])[0])
    pair = named_ends(search) if k == 1 else []

    # A column of ids holds those of the flows' lines, or else is named as one.
    others = [i for i in search.free if i not in pair] if k == 1 else []
    by_id = [i for i in others if names_line(names[i])]
    ids = {i: rows.coded(i).map(as_label).map(naming.spell) for i in by_id + others * bool(lines)}
    if len(search.free) != 2:
        fitting = (i for i in ids if 2 * len(ends_of.keys() & ids[i].texts) > len(ids[i].texts))
        by_id = [*fitting, *by_id]
    search.leave(by_id[:1])
    unclear = by_id and not (named or inverse) and search.has_header
    if len(inverse) > 1 or (unclear and (len(others) > 1 or key(names[j]) in ("x", "r", "brx"))):
        raise ValueError(
            f"{rows.name}: cannot tell the weight among {search.describe()}; name one column "
            "conductance, or reactance or resistance for its inverse"
        )

    own = ids[by_id[0]].each(str, object).tolist() if by_id else None
    if lines and own and not pair and len(search.free) != 2:
        for i in (i for i, name in enumerate(own) if len(ends_of[name]) != 1):
            raise ValueError(
                f"{rows.where(i)}: the flows have {count(len(ends_of[own[i]]), 'line')} called "
                f"{quote(own[i])}; correct or delete the row, or add the columns source and target"
            )
        nodes = [ends_of[name][0] for name in own]
    else:
        nodes = beside.simplices(search, pair or search.free, k + 1)
    kept = np.array(list(map(bool, nodes)))
    values = np.full(len(rows), np.nan)
    values[kept] = beside.numbers(rows.take(kept), j)
    if inverse:
        values = np.divide(1, values, out=values, where=values > 0)
        beside.notes.append(f"The weights are 1 over {search.describe(j)}.")
    conductances = bool(inverse) or has_word(names[j], vocab.CONDUCTANCE_WORDS)
    return Listed(rows, nodes, values.tolist(), own, conductances)


def _parts(listed: Listed, rows: list[int], lines: int) -> list[float]:
    """The weights that add up to that of a simplex with so many lines. A copy counts once."""
    if listed.ids is None and 1 < lines == len(rows):
        return [listed.weights[i] for i in rows]
    if listed.ids is None and min(lines, len(rows)) > 1:
        problem = f"has {len(rows)} rows for {lines} lines; give one for each, or a column line"
        raise listed.refusal(rows[-1], problem)
    given: dict[str, float] = {}
    for i in rows:
        first = given.setdefault(listed.ids[i] if listed.ids else "", listed.weights[i])
        if first != listed.weights[i]:
            twins = ", or name parallel lines in a column line" * (len(listed.labels[i]) == 2)
            raise listed.refusal(
                i, f"already has weight {first:g}; keep one of the two rows{twins}"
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
                    raise listed.refusal(i, problem)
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
        edges = count(divided, "edge")
        notes.append(f"Took the weight of {edges} as that of all its lines together.")
    return weights
