"""Files and lists of loops that name their nodes by label, as the polygons of a flow table."""

from typing import Any

import numpy as np

from wscjax.files.tables.cells import Table, is_table, typed_table
from wscjax.files.tables.headers import without_comments
from wscjax.files.tables.labels import as_label
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.simplex_tables import WEIGHT_NAMES, SimplexReader
from wscjax.files.tables.vocabulary import key
from wscjax.files.tables.writing import unescape
from wscjax.files.text import count, quote
from wscjax.topology.cell_builders import fill
from wscjax.topology.cycles import cycle_basis
from wscjax.topology.labelling import locate, simplices, with_weights
from wscjax.topology.polygons import JOINT, as_loops, canonical
from wscjax.topology.record import Complex

CYCLES = "cycles"
_ARROW = JOINT.strip()
_LOOP_NAMES = frozenset({"loop", "cell", "polygon", "cycle"})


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
