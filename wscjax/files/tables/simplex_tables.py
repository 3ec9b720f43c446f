"""The tables beside the flows, which name their nodes by label: triangles, loops and positions."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any

import jax
import numpy as np

from wscjax.files.tables.cells import Table, typed_table
from wscjax.files.tables.columns import Search, split_header
from wscjax.files.tables.formats import is_table, read_table
from wscjax.files.tables.labels import as_label, as_seen, label_column
from wscjax.files.tables.numbers import is_number, parse_column
from wscjax.files.tables.one_way import Routed
from wscjax.files.tables.options import Options
from wscjax.files.tables.renaming import Naming
from wscjax.files.tables.shapes.margins import misspelt
from wscjax.files.tables.vocabulary import ANY_END, END_WORDS, INDEX_NAMES, key
from wscjax.files.tables.writing import unescape
from wscjax.files.text import Undecodable, count, quote
from wscjax.topology.cell_builders import fill
from wscjax.topology.cycles import cycle_basis
from wscjax.topology.labelling import locate, simplices, with_weights
from wscjax.topology.polygons import JOINT, as_loops, canonical
from wscjax.topology.record import Complex

WEIGHT_NAMES = frozenset({"weight", "weights", "w"})
_NEW = 20  # So many new vertices of the triangles are checked for slips.
_VERTEX_NAMES = {2: tuple(END_WORDS.values()), 3: ({"a"}, {"b"}, {"c"})}
_X = {"x", "lon", "lng", "long", "longitude", "easting"}
_Y = {"y", "lat", "latitude", "northing"}
_ARROW = JOINT.strip()
_LOOP_NAMES = frozenset({"loop", "cell", "polygon", "cycle"})


def read_beside(source: Any, options: Options, notes: list[str]) -> Table:
    """A table beside the flows may be a command's result, which is UTF-8 whatever they are."""
    with suppress(Undecodable):
        return read_table(source, notes, options.max_bytes)
    return read_table(source, notes, options.max_bytes, options.encoding)


@dataclass(frozen=True)
class Beside:
    """Reads those tables, from files or from memory."""

    options: Options
    notes: list[str]
    naming: Naming

    def search(self, source: Any, option: str, width: int, is_data: Callable = is_number) -> Search:
        """The rows of a file or a frame; or of a list, which must each have `width` entries."""
        if is_table(source):
            table = read_beside(source, self.options, self.notes)
            is_header = table.row(0)[:4] == ["a", "b", "c", "weight"]  # Whatever the labels are.
            return split_header(table, ANY_END, is_number if is_header else is_data)
        rows = typed_table(f"`{option}`", map(as_row, source), first=0)
        for i in np.flatnonzero(rows.widths != width)[:1]:
            raise ValueError(f"{rows.where(i)}: give {width} entries, not {quote(*rows.row(i))}")
        return Search(rows, dict.fromkeys(range(width), ""))

    def numbers(self, rows: Table, j: int) -> np.ndarray:
        """The flows' `decimal` settles only numbers that could be read in two ways."""
        return parse_column(rows, j, fallback=self.options.decimal)

    def simplices(self, search: Search, columns: list[int], size: int) -> list[tuple[str, ...]]:
        """The nodes in each row, or none if a dropped or merged node takes the simplex with it."""
        rows, names = search.rows, search.names
        chosen = [j for usual in _VERTEX_NAMES[size] for j in columns if key(names[j]) in usual]
        if len(chosen) != size:
            others = (INDEX_NAMES | WEIGHT_NAMES) if search.has_header else ()
            chosen = [j for j in columns if key(names[j]) not in others]
        if len(chosen) != size:
            raise ValueError(
                f"{rows.where(0)}: cannot tell {size} vertices from columns {search.describe()}; "
                f"use the header {'source,target' if size == 2 else 'a,b,c'}, then weight if it "
                "has one"
            )
        found = []
        corners = (label_column(rows, j, "vertex").each(str, object) for j in chosen)
        for i, simplex in enumerate(zip(*corners, strict=True)):
            if len(set(simplex)) < size:
                raise ValueError(f"{rows.where(i)}: {quote(*simplex)} repeats a vertex; correct it")
            nodes = tuple(map(self.naming, simplex))
            found.append(nodes if len(set(nodes) - {""}) == size else ())
        return found

    def triangles(self, source: Any, known: set[str]) -> list[tuple[str, ...]]:
        """Triples of labels. `known` are those of the flows, which no header holds."""
        if not is_table(source) and not (source := list(source)):
            return []
        # The usual header could be a triangle too. It is taken for one only if all three exist.
        data = known if set("abc") <= known else known - set("abc")

        def is_data(cell: str) -> bool:
            return self.naming(as_label(cell)) in data or cell.isdecimal()

        search = self.search(source, "triangles", 3, is_data)
        rows = search.rows
        triangles = list(filter(None, self.simplices(search, search.free, 3)))
        if triangles and known.isdisjoint(chain(*triangles)):
            raise ValueError(
                f"{rows.where(0)}: no triangle has a label of the flow table; "
                f"name their vertices as it does, such as {quote(min(known))}"
            )
        for label in sorted(set(chain(*triangles)) - known)[:_NEW]:
            for node in misspelt(label, sorted(known)) if self.naming.twins else ():
                raise ValueError(
                    f"{rows.name}: no flow touches {quote(label)}, which may be a slip for "
                    f"{quote(node)}; correct it, or set `merge` to none if it is a node of its own"
                )
        if is_table(source) and not search.has_header and rows.row(0) == list("abc"):
            self.notes.append(f"{rows.where(0)} was read as the triangle a, b, c, not a header.")
        return triangles

    def place(self, cx: Complex, source: Any, routed: Routed | None) -> Complex:
        """Set the positions. The midpoint of a one-way link lies a little to its right."""
        if isinstance(source, Mapping):
            source = [(label, *as_row(point)) for label, point in source.items()]
        search = self.search(source, "positions", 3)
        axes = search.worded(_X)[:1] + search.worded(_Y)[:1]
        search.leave(axes := axes if len(axes) == 2 else search.free[1:])
        if len(axes) != 2 or not search.free:
            raise ValueError(
                f"{search.rows.where(0)}: cannot tell a node and its place from columns "
                f"{search.describe()}; use the header node,x,y or node,lon,lat"
            )
        labels = list(map(str, cx.labels or ()))
        columns = (search.rows.coded(j).each(as_label, object) for j in search.free)
        nodes = max(columns, key=lambda column: len(set(labels).intersection(column)))
        places = np.transpose([self.numbers(search.rows, j) for j in axes])
        given = dict(compress(zip(nodes, places, strict=True), ~np.isnan(places).any(1)))
        points = {spell(v): given[v] for spell in (as_seen, self.naming, str) for v in given}
        for middle, (tail, head) in routed.midpoints.items() if routed else ():
            if tail in points and head in points:
                a, b = points[tail], points[head]
                points[middle] = (a + b) / 2 + 0.15 * (b - a)[::-1] * [1, -1]
        if missing := [label for label in labels if label not in points]:
            raise ValueError(
                f"`positions` has no place for {quote(*missing)}; add a row for each node"
            )
        with jax.ensure_compile_time_eval():
            return replace(cx, positions=jax.device_put(np.array([points[v] for v in labels])))

    def with_loops(self, graph: Complex, source: Any) -> Complex:
        """The graph with a basis of its cycles filled, or the loops of a file, frame or list."""
        limit = self.options.max_simplices
        if isinstance(source, str) and source == "cycles":
            return fill(graph, cycle_basis(graph, max_simplices=limit), max_simplices=limit)
        if is_table(source):
            rows, walks, weights = self._walks(read_beside(source, self.options, self.notes))
        elif source := list(source):
            rows, weights = typed_table("`cells`", map(as_row, source), first=0), None
            walks = [_walk(rows, row) for row in rows.top(len(rows))]
        else:
            return graph
        walks = [list(map(self.naming, walk)) for walk in walks]
        kept = [i for i, walk in enumerate(walks) if all(walk)]
        numbers = {str(label): v for v, label in enumerate(graph.labels or ())}
        edges = set(map(tuple, simplices(graph, 1).tolist()))
        loops = [_vertices(rows.where(i), walks[i], numbers, edges) for i in kept]
        if lost := len(walks) - len(kept):
            self.notes.append(f"Left out {count(lost, 'loop')} with a dropped node.")
        seen: dict[bytes, int] = {}
        for i, loop in zip(kept, canonical(as_loops(loops))[0].as_bytes(), strict=True):
            if (first := seen.setdefault(loop, i)) != i:
                earlier = f"{rows.unit} {rows.lines[first]}"
                raise ValueError(f"{rows.where(i)}: the loop of {earlier} again; keep one")

        cx = fill(graph, as_loops(loops), max_simplices=limit)
        if weights is None or not loops:
            return cx
        for i in np.flatnonzero(~(weights > 0))[:1]:
            raise ValueError(f"{rows.where(i)}: the loop's weight is not positive; correct it")
        return with_weights(cx, 2, weights[kept][np.argsort(locate(cx, loops)[0])])

    def _walks(self, table: Table) -> tuple[Table, list[list[str]], np.ndarray | None]:
        """The rows, the labels along each, and any weights.

        A row is a label in each cell, or a walk such as "A > B > C > D" in the column `loop`.
        """
        table = table.without_comments
        rows = table.top(len(table))
        labels = (chain(_walk(table, row), *(_walk(table, [c]) for c in row)) for row in rows)
        first = next((i for i, row in enumerate(labels) if any(map(self.naming.knows, row))), None)
        if first is None:
            raise ValueError(
                f"{table.name} has no loop of the flow table's nodes; name them as it does"
            )
        heads = [list(map(key, row)) for row in rows[:first]]
        names = next((head for head in heads if (_LOOP_NAMES | WEIGHT_NAMES) & set(head)), [])
        # Any other row with room for a loop is one, whose nodes are mistyped.
        roomy = (i for i in range(first) if heads[i] != names and len(_walk(table, rows[i])) > 2)
        first = next((i for i in roomy if not _is_heading(rows[i])), first)
        table = table.take(slice(first, None))

        weight = next((j for j, name in enumerate(names) if name in WEIGHT_NAMES), None)
        walks = []
        for row in rows[first:]:
            whole = [c for c in compress(row, map(_LOOP_NAMES.__contains__, names)) if _ARROW in c]
            walks.append(_walk(table, whole[:1] or [c for j, c in enumerate(row) if j != weight]))
        return table, walks, None if weight is None else self.numbers(table, weight)


def as_row(item: Any) -> Any:
    return (item,) if isinstance(item, str) or not np.iterable(item) else item


def _is_heading(row: list[str]) -> bool:
    """Whether a row names its columns, as a, b, c or node1, node2, node3."""
    numbered = len({key(cell).rstrip("0123456789") for cell in row}) == 1
    counted = [key(cell)[-1:] for cell in row[:3]] in (list("012"), list("123"))
    return (numbered and counted and not row[0].isdecimal()) or row[:3] == list("abc")


def _walk(rows: Table, cells: list[str]) -> list[str]:
    """The labels in one row's cells, without the first one again at the end."""
    cells = [cell for cell in cells if cell]
    if rows.delimiter == " " and _ARROW in cells:
        cells = [" ".join(cells)]
    if len(cells) == 1:
        cells = unescape(cells[0]).split(JOINT if JOINT in cells[0] else _ARROW)
    walk = [as_label(cell.strip()) for cell in cells]
    return walk[:-1] if len(walk) > 1 and walk[0] == walk[-1] else walk


def _vertices(where: str, walk: list, numbers: dict[str, int], edges: set[tuple]) -> list[int]:
    loop = f"{where}: the loop {quote(JOINT.join(walk))}"
    if unknown := [label for label in walk if label not in numbers]:
        raise ValueError(
            f"{loop} has {quote(*unknown)}, which no flow touches; correct it, or put '# ' before "
            "a title"
        )
    if len(walk) < 3:
        raise ValueError(f"{loop} has under three nodes; complete it, or delete the row")
    if len(set(walk)) < len(walk):
        raise ValueError(f"{loop} repeats a node; split it there into two loops")
    for tail, head in zip(walk, walk[1:] + walk[:1], strict=True):
        if tuple(sorted((numbers[tail], numbers[head]))) not in edges:
            raise ValueError(
                f"{loop} steps from {quote(tail)} to {quote(head)}, which the flows do not join; "
                "list its nodes in order around it, or give that edge a row"
            )
    return [numbers[label] for label in walk]
