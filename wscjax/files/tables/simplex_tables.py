"""Triangles, loops and positions that name their nodes by label, from files or memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any

import jax
import numpy as np

from wscjax.files.tables.cells import Table, is_table, typed_table
from wscjax.files.tables.columns import describe, split_header, without_comments
from wscjax.files.tables.labels import as_label, as_seen, label_column
from wscjax.files.tables.numbers import is_number, parse_column
from wscjax.files.tables.one_way import Routed
from wscjax.files.tables.renaming import Naming
from wscjax.files.tables.shapes.margins import misspelt
from wscjax.files.tables.vocabulary import END_WORDS, INDEX_NAMES, has_word, key
from wscjax.files.tables.writing import unescape
from wscjax.files.text import count, quote
from wscjax.topology.cell_builders import fill
from wscjax.topology.cycles import cycle_basis
from wscjax.topology.labelling import locate, simplices, with_weights
from wscjax.topology.polygons import JOINT, as_loops, canonical
from wscjax.topology.record import Complex

WEIGHT_NAMES = frozenset({"weight", "weights", "w"})
_NEW = 20  # So many new vertices of the triangles are checked for slips.
_VERTEX_NAMES = {2: tuple(END_WORDS.values()), 3: ({"a"}, {"b"}, {"c"})}
_AXES = (
    frozenset({"x", "lon", "lng", "long", "longitude", "easting"}),
    frozenset({"y", "lat", "latitude", "northing"}),
)
CYCLES = "cycles"
_ARROW = JOINT.strip()
_LOOP_NAMES = frozenset({"loop", "cell", "polygon", "cycle"})


@dataclass(frozen=True)
class SimplexReader:
    """Reads the tables that accompany a flow table."""

    read: Callable[..., Table]
    decimal: str | None  # Settles numbers that could be read in two ways.
    notes: list[str]
    naming: Naming

    def triangles(self, source: Any, known: set[str]) -> list[list[str]]:
        """Three columns of labels. `known` are those of the flows, which no header holds."""
        if not is_table(source) and not (source := list(source)):
            return [[], [], []]
        # The usual header could be a triangle too. It is taken for one only if all three exist.
        letters = {"a", "b", "c"}
        data = known if letters <= known else known - letters

        def is_data(cell: str) -> bool:
            return self.naming(as_label(cell)) in data or cell.isdecimal()

        rows, names = self.rows(source, "triangles", 3, is_data)
        rows, columns = self._renamed(rows, vertex_labels(rows, names, list(names), 3))
        if not len(rows):
            return [[], [], []]
        if known.isdisjoint(chain(*columns)):
            raise ValueError(
                f"{rows.where(0)}: no triangle has a label of the flow table; "
                f"name their vertices as it does, such as {quote(min(known))}"
            )
        for label in sorted(set(chain(*columns)) - known)[:_NEW]:
            for node in misspelt(label, sorted(known)) if self.naming.twins else ():
                raise ValueError(
                    f"{rows.name}: no flow touches {quote(label)}, which may be a slip for "
                    f"{quote(node)}; correct it, or set `merge` to none if it is a node of its own"
                )
        if is_table(source) and not any(names.values()) and rows.row(0) == sorted(letters):
            self.notes.append(f"{rows.where(0)} was read as the triangle a, b, c, not a header.")
        return columns

    def place(self, cx: Complex, source: Any, routed: Routed | None) -> Complex:
        """Set the positions. The midpoint of a one-way link lies a little to its right."""
        labels = [str(label) for label in cx.labels or ()]
        given = self._points(source, set(labels))
        points = {self.naming(label): point for label, point in given.items()} | given
        points = {as_seen(label): point for label, point in given.items()} | points
        if routed:
            names = routed.links.labels
            for name, (tail, head) in zip(routed.midpoints, routed.detours.tolist(), strict=True):
                if names[tail] in points and names[head] in points:
                    a, b = points[names[tail]], points[names[head]]
                    points[name] = (a + b) / 2 + 0.15 * (b - a)[::-1] * [1, -1]
        if missing := [label for label in labels if label not in points]:
            raise ValueError(
                f"`positions` has no place for {quote(*missing)}; add a row for each node"
            )
        with jax.ensure_compile_time_eval():
            return replace(cx, positions=jax.device_put(np.array([points[n] for n in labels])))

    def _points(self, source: Any, known: set[str]) -> dict[str, np.ndarray]:
        if isinstance(source, Mapping):
            source = [(label, *as_row(point)) for label, point in source.items()]
        rows, names = self.rows(source, "positions", 3, is_number)
        axes = [next((j for j in names if has_word(names[j], axis)), -1) for axis in _AXES]
        axes = axes if min(axes) >= 0 else list(names)[1:]
        others = [j for j in names if j not in axes]
        if len(axes) != 2 or not others:
            raise ValueError(
                f"{rows.where(0)}: cannot tell a node and its place from columns "
                f"{describe(names, *names)}; use the header node,x,y or node,lon,lat"
            )
        columns = ([as_label(cell) for cell in rows.column(j)] for j in others)
        labels = max(columns, key=lambda column: len(known.intersection(column)))
        points = np.transpose([parse_column(rows, j, fallback=self.decimal) for j in axes])
        return {n: p for n, p in zip(labels, points, strict=True) if not np.isnan(p).any()}

    def _renamed(self, rows: Table, columns: list[list[str]]) -> tuple[Table, list[list[str]]]:
        """Without the simplices that a dropped or merged node takes with it."""
        new = [[self.naming(label) or "" for label in column] for column in columns]
        kept = np.array([len(set(row) - {""}) == len(new) for row in zip(*new, strict=True)], bool)
        return rows.take(kept), [list(compress(column, kept)) for column in new]

    def rows(
        self, source: Any, option: str, width: int, is_data: Callable[[str], bool]
    ) -> tuple[Table, dict[int, str]]:
        if is_table(source):
            table = self.read(source)
            if table.row(0)[:4] == ["a", "b", "c", "weight"]:
                is_data = is_number  # This is a header, whatever the labels are.
            names, rows = split_header(table, self.notes, set().union(*END_WORDS.values()), is_data)
            return rows, names
        rows = typed_table(f"`{option}`", map(as_row, source), first=0)
        for i in np.flatnonzero(rows.widths != width)[:1]:
            raise ValueError(f"{rows.where(i)}: give {width} entries, not {quote(*rows.row(i))}")
        return rows, dict.fromkeys(range(width), "")


def as_row(item: Any) -> Any:
    return (item,) if isinstance(item, str) or not np.iterable(item) else item


def vertex_labels(
    rows: Table, names: dict[int, str], free: list[int], size: int
) -> list[list[str]]:
    """The `size` columns of vertices: those with the usual names, or else all that can be."""
    chosen = [j for usual in _VERTEX_NAMES[size] for j in free if key(names[j]) in usual]
    if len(chosen) != size:
        others = (INDEX_NAMES | WEIGHT_NAMES) if any(names.values()) else ()
        chosen = [j for j in free if key(names[j]) not in others]
    if len(chosen) != size:
        raise ValueError(
            f"{rows.where(0)}: cannot tell {size} vertices from columns {describe(names, *names)}; "
            f"use the header {'source,target' if size == 2 else 'a,b,c'}, then weight if it has one"
        )
    columns = [label_column(rows, j, "vertex") for j in chosen]
    for i, simplex in enumerate(zip(*columns, strict=True)):
        if len(set(simplex)) < size:
            raise ValueError(f"{rows.where(i)}: {quote(*simplex)} repeats a vertex; correct it")
    return columns


def with_loops(graph: Complex, source: Any, beside: SimplexReader, limit: int) -> Complex:
    """The graph with a basis of its cycles filled, or with the loops of a file, frame or list."""
    if isinstance(source, str) and source == CYCLES:
        return fill(graph, cycle_basis(graph, max_simplices=limit), max_simplices=limit)
    if not is_table(source) and not (source := list(source)):
        return graph
    numbers = {str(label): v for v, label in enumerate(graph.labels or ())}
    rows, walks, weights = _walks(source, beside)
    edges = set(map(tuple, simplices(graph, 1).tolist()))

    loops, kept = [], []
    for i, walk in enumerate(walks):
        renamed = [beside.naming(label) for label in walk]
        if all(renamed):  # A dropped node takes its loops with it.
            loops.append(_vertices(rows.where(i), renamed, numbers, edges))
            kept.append(i)
    if len(kept) < len(walks):
        beside.notes.append(
            f"Left out {count(len(walks) - len(kept), 'loop')} with a dropped node."
        )
    _refuse_twins(rows.take(np.array(kept, int)), loops)

    cx = fill(graph, as_loops(loops), max_simplices=limit)
    if weights is None or not loops:
        return cx
    for i in np.flatnonzero(~(weights > 0))[:1]:
        raise ValueError(f"{rows.where(i)}: the loop's weight is not positive; correct it")
    return with_weights(cx, 2, weights[kept][np.argsort(locate(cx, loops)[0])])


def _walks(source: Any, beside: SimplexReader) -> tuple[Table, list[list[str]], np.ndarray | None]:
    """The rows, the labels along each, and any weights.

    A row is a label in each cell, or a walk such as "A > B > C > D" in the column `loop`.
    """
    if not is_table(source):
        listed = ([item] if isinstance(item, str) else item for item in source)
        rows = typed_table("`cells`", listed, first=0)
        return rows, [_walk(rows, rows.row(i)) for i in range(len(rows))], None

    rows = beside.read(source)
    rows = rows.take(without_comments(rows))
    with_nodes = (i for i in range(len(rows)) if any(map(beside.naming.knows, _labels(rows, i))))
    if (first := next(with_nodes, None)) is None:
        raise ValueError(f"{rows.name} has no loop of the flow table's nodes; name them as it does")
    heads = [[key(cell) for cell in rows.row(i)] for i in range(first)]
    names = next((head for head in heads if (_LOOP_NAMES | WEIGHT_NAMES) & set(head)), [])
    # Any other row with room for a loop is one, whose nodes are mistyped.
    loops = (
        i
        for i, head in enumerate(heads)
        if head != names and len(_walk(rows, rows.row(i))) > 2 and not _is_heading(rows, i)
    )
    first = next(loops, first)
    rows = rows.take(slice(first, None))

    weight = next((j for j, name in enumerate(names) if name in WEIGHT_NAMES), None)
    weights = None if weight is None else parse_column(rows, weight, fallback=beside.decimal)
    walks = []
    for i in range(len(rows)):
        cells = {j: cell for j, cell in enumerate(rows.row(i)) if j != weight}
        named = [cells.get(j, "") for j, name in enumerate(names) if name in _LOOP_NAMES]
        whole = [cell for cell in named if _ARROW in cell]
        walks.append(_walk(rows, whole[:1] or list(cells.values())))
    return rows, walks, weights


def _is_heading(rows: Table, i: int) -> bool:
    """Whether a row names its columns, as a, b, c or node1, node2, node3."""
    cells = rows.row(i)
    numbered = len({key(cell).rstrip("0123456789") for cell in cells}) == 1
    counted = [key(cell)[-1:] for cell in cells[:3]] in (list("012"), list("123"))
    return (numbered and counted and not cells[0].isdecimal()) or cells[:3] == list("abc")


def _labels(rows: Table, i: int) -> list[str]:
    """All that might be a label in a row."""
    return [*_walk(rows, rows.row(i)), *(v for cell in rows.row(i) for v in _walk(rows, [cell]))]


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


def _refuse_twins(rows: Table, loops: list[list[int]]) -> None:
    seen: dict[bytes, int] = {}
    for i, loop in enumerate(canonical(as_loops(loops))[0].as_bytes()):
        if (first := seen.setdefault(loop, i)) != i:
            raise ValueError(
                f"{rows.where(i)}: the loop of {rows.unit} {rows.lines[first]} again; keep one"
            )
