"""Origin-destination matrices: a row for each source, and a column for each target."""

import re
from itertools import compress
from typing import NamedTuple, NoReturn

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search, without_comments
from wscjax.files.tables.labels import as_label, label_column, twin_key
from wscjax.files.tables.links import Links, code_ends, parse_grid, stamps_of
from wscjax.files.tables.numbers import Mark, are_marks, is_number
from wscjax.files.tables.options import NONE, Options, Unsettled
from wscjax.files.tables.shapes.margins import Captions, find_margins, has_targets_in_rows
from wscjax.files.tables.vocabulary import END_WORDS, SNAPSHOT_NAMES, key
from wscjax.files.text import count, quote

_TOP = 20  # The header is among this many rows.
_LEADING = 3  # The sources are in one of this many columns.
_NIL = ("-", "\u2013", "\u2014")


class Matrix(NamedTuple):
    rows: Table  # Below the header.
    header: list[str] | None  # A name for each column. None if there are no labels at all.
    first: int  # The first column of numbers. The sources are just before it.
    above: tuple[list[str], ...] = ()  # The titles and comments.


def find_matrix(table: Table, insist: bool) -> Matrix | None:
    """The matrix that a table holds. Unless we `insist`, its rows and columns must share labels."""
    if not insist and names_both_ends(table):
        return None
    whole = table
    table = table.take(without_comments(table))
    comments = [
        whole.row(i) for i in range(min(_TOP, len(whole))) if whole.lines[i] not in table.lines
    ]
    comments = [[" ".join(row)] for row in comments]
    if len(table) < 2:
        return _refuse(table) if insist else None
    if bare := _bare(table, insist):
        return bare._replace(above=tuple(comments))
    best, most = None, 0
    for i in range(min(_TOP, len(table) - 1)):
        rows, header = table.take(slice(i + 1, None)), table.row(i)
        if i and _is_data(table.row(i - 1)):
            break
        if len(header) < 2 + (not insist) - (table.widths[i] < rows.widths[0]):
            continue
        if table.delimiter and (rows.lengths[:_TOP] > table.widths[i]).any():
            header = ["", *header]  # R leaves out the corner.
        for first in range(1, min(_LEADING + 1, len(header))):
            if is_number(header[first - 1]):
                continue
            targets = set(map(twin_key, header[first:]))
            sources = set(map(twin_key, set(rows.take(slice(100_000)).column(first - 1))))
            shared = len((targets & sources) - {""})
            clear = shared >= 2 and 2 * shared >= min(len(targets), len(sources))
            score = shared * clear + insist
            columns = range(first, min(len(header), first + _TOP))
            remarks = _remark_columns(rows, header, first) if clear else []
            if score > most and _holds_numbers(
                rows, [j for j in columns if j not in remarks], first
            ):
                best = Matrix(rows, header, first, (*comments, *map(table.row, range(i))))
                most = score
    return best if best or not insist else _refuse(table)


def read_matrix(matrix: Matrix, options: Options, notes: list[str]) -> Links:
    options.allow("snapshot rows", "a matrix")
    rows, header, first, _ = matrix
    search = Search(rows, dict(enumerate((header or [])[:first])))
    search.keep(options.where)
    rows = search.rows
    columns = list(range(first, len(header or rows)))
    width = len(columns)
    footnotes: list[str] = []
    if header is None:
        sources = targets = list(map(str, columns))
    else:
        rows, footnotes = _without_remarks(rows, header, first, notes)
        if remarks := _remark_columns(rows, header, first):
            notes.append(f"Left out the text in {quote(*(header[j] for j in remarks))}.")
        columns = [j for j in columns if j not in remarks]
        sources = label_column(rows, first - 1, "source")
        targets = _spelt_as(sources, [as_label(header[j]) for j in columns], notes)
    misfits = (rows.lengths > first + width) | _is_short(rows, max(columns, default=0) + 1)
    for i in np.flatnonzero(misfits)[:1]:
        raise ValueError(
            f"{rows.where(i)}: {count(rows.widths[i] - first, 'value')} where the matrix has "
            f"{width} columns; complete or correct the row"
        )
    cells = rows.grid(columns)
    labels, ends = code_ends([source for source in sources for _ in targets], targets * len(rows))
    diagonal = (ends[:, 0] == ends[:, 1]).reshape(cells.shape)
    cells[diagonal] = [cell if is_number(cell) else "" for cell in cells[diagonal]]
    nil = np.isin(cells, _NIL)
    cells[nil] = [cell if isinstance(cell, Mark) else "0" for cell in cells[nil]]
    origins, values = parse_grid(rows, cells, options.decimal)
    grid = values.reshape(cells.shape)
    in_rows, in_columns = find_margins(
        grid, sources, targets, only_totals=options.shape is not None
    )
    if margins := [*compress(sources, in_rows.outside), *compress(targets, in_columns.outside)]:
        notes.append(f"Left out the margins {quote(*dict.fromkeys(margins))}.")
    unnamed = np.array([not target for target in targets]) & np.isnan(grid).all(0)
    inner = ~in_rows.outside, ~in_columns.outside & ~unnamed
    keep = np.outer(*inner) & ~diagonal
    sides = list(compress(sources, inner[0])), list(compress(targets, inner[1]))

    names = dict(enumerate((header or [])[: max(first - 1, 0)]))
    stamps = stamps_of(rows, names, _snapshot_columns(names, options, rows.name))
    stamp = np.arange(len(rows)).repeat(len(targets))
    captions = _captions(
        matrix,
        footnotes,
        list(compress(targets, in_columns.totals)),
        list(compress(sources, in_rows.totals)),
    )
    if has_targets_in_rows(captions, options.rows, rows.name, notes):
        ends = ends[:, ::-1]
    confirmed = stamps.columns or options.snapshot is not None or options.repeats is not None
    if not confirmed and len(set(sides[0])) < len(sides[0]):
        raise Unsettled(
            f"{rows.name}: a source has several rows; set `snapshot` to a column that tells them "
            "apart, or to none to add them up",
            {"snapshot": names[0] or 0 if names else NONE},
        )
    links = Links(origins, labels, ends, values, stamps, stamp, sides=sides)
    links = links.take(keep.ravel())
    for i in np.flatnonzero((np.array(labels, object)[links.ends] == "").any(1))[:1]:
        raise ValueError(f"{links.rows.where(i)}: a column has no name; name or delete it")
    return _without_blanks(links, notes)


def _refuse(table: Table) -> NoReturn:
    raise ValueError(
        f"{table.name} is no matrix; give it a row of targets, and then a row of numbers behind "
        "each source, or change `shape`"
    )


def _bare(table: Table, insist: bool) -> Matrix | None:
    """A square of numbers with no labels. A small one could be a list of edges."""
    n = len(table)
    if table.lengths.max() > n or table.widths.min() < n:
        return None
    top = table.take(slice(_TOP)).grid(range(min(n, _TOP)))
    off = top[~np.eye(len(top), dtype=bool)]
    if not all(is_number(cell) or cell in ("", *_NIL) for cell in off):
        return None
    if not top[0, 0] and list(top[0, 1:]) == list(top[1:, 0]):
        return None  # Numbered rows and columns.
    if top[0, 0] and not is_number(top[0, 0]) and top[0, 0] not in _NIL:
        return None
    hollow = all(re.fullmatch(r"[-0.,e+]*|nan?", cell.lower()) for cell in np.diag(top))
    if hollow and n <= 3 and not insist:
        raise Unsettled(
            f"{table.name} is ambiguous: it may be a {n} by {n} matrix or a list of edges; "
            "set `shape` to matrix or to edges",
            {"shape": "matrix"},
        )
    return Matrix(table, None, 0) if insist or n > 4 or hollow else None


def _is_data(row: list[str]) -> bool:
    return len(row) - row.count("") > 2 and any(map(is_number, row))


def names_both_ends(table: Table) -> bool:
    """Whether a row near the top begins as the header of a list of edges does."""
    top = (table.row(i)[:_LEADING] for i in range(min(_TOP, len(table))))
    return any(all(not end.isdisjoint(map(key, row)) for end in END_WORDS.values()) for row in top)


def _remark_columns(rows: Table, header: list[str], first: int) -> list[int]:
    """The columns that hold text but no numbers, and that no row is named after."""
    top = rows.take(slice(_TOP))
    suspects = [j for j in range(first, len(header)) if not any(map(is_number, top.column(j)))]
    if not suspects:
        return []
    sources = set(map(twin_key, set(rows.column(first - 1))))
    return [
        j
        for j in suspects
        if twin_key(header[j]) not in sources
        and (header[j] or any(rows.column(j)))
        and not any(map(is_number, rows.column(j)))
    ]


def _holds_numbers(rows: Table, columns: list[int], first: int) -> bool:
    """Whether the cells are numbers, but for a mark on the diagonal and marks of missing values."""
    cells = rows.take(slice(_TOP)).grid(columns)
    text = np.array([[_is_text(cell) for cell in row] for row in cells], bool)
    if (text.sum(0) <= 1).all():
        return bool(cells.any() and (len(cells) > 1 or not text.any()))
    marks = set(cells[text])
    labels = rows.take(slice(_TOP)).column(first - 1)
    return (
        any(map(is_number, cells.flat))
        and marks.isdisjoint(labels)
        and are_marks(marks)
        and not text[:, 0].all()
    )


def _is_text(cell: str) -> bool:
    return bool(cell) and cell not in _NIL and not is_number(cell)


def _is_short(rows: Table, width: int) -> np.ndarray:
    return (rows.widths < width) & (rows.delimiter is not None)


def _without_remarks(
    rows: Table, header: list[str], first: int, notes: list[str]
) -> tuple[Table, list[str]]:
    """The rows of values; and footnotes and the line that names the index, which have none."""
    targets = set(map(twin_key, header[first:]))
    lone = np.flatnonzero(rows.lengths <= first).tolist()
    remarks = [i for i in lone if twin_key(rows.row(i)[-1]) not in targets]
    if remarks:
        notes.append(f"Skipped {count(len(remarks), 'line')} of the matrix with no values.")
    texts = [" ".join(rows.row(i)) for i in remarks]
    return rows.take(np.delete(np.arange(len(rows)), remarks)), texts


def _spelt_as(sources: list[str], targets: list[str], notes: list[str]) -> list[str]:
    """R spells the column of Red Hill as Red.Hill, and that of 7 as X7."""
    known = set(sources)
    unmatched = known.difference(targets)
    spelling = {twin_key(source): source for source in unmatched}
    if len(spelling) < len(unmatched):
        return targets
    spelt = [t if t in known else spelling.get(twin_key(t), t) for t in targets]
    if changed := [pair for pair in zip(targets, spelt, strict=True) if pair[0] != pair[1]]:
        notes.append(
            f"Matched {count(len(changed), 'column')} to a row of another spelling, such as "
            f"{quote(*changed[0])}."
        )
    return spelt


def _snapshot_columns(names: dict[int, str], options: Options, name: str) -> list[int]:
    """Matrices may be stacked, with their snapshots in columns before the sources."""
    if options.snapshot is None:
        return [j for j in names if key(names[j]) in SNAPSHOT_NAMES]
    if options.snapshot == NONE:
        return []
    wanted = (
        options.snapshot
        if isinstance(options.snapshot, list | tuple)
        else str(options.snapshot).split(",")
    )
    found = [j for c in wanted for j in names if key(str(c)) in (key(names[j]), str(j))]
    if len(found) != len(wanted):
        raise ValueError(f"{name}: `snapshot` must name columns before the sources, or be {NONE}")
    return found


def _captions(
    matrix: Matrix, footnotes: list[str], of_rows: list[str], of_columns: list[str]
) -> Captions:
    """Sort the texts around a matrix by what they describe, after the heads of their totals."""
    rows, header, first, above = matrix
    corner = header[first - 1] if header else ""
    if rows.lengths[0] <= first:
        # A crosstab of pandas names its columns in the corner, and its rows on the next line.
        of_columns = [corner, *of_columns]
        corner = rows.row(0)[-1]
    beside = [cell for j in range(first - 1) for cell in rows.column(j) if cell]
    of_rows = of_rows + beside * (len(set(beside)) == 1)
    of_columns = of_columns + [cell for row in above for cell in row[max(first, 1) :] if cell]
    titles = [cell for row in above for cell in row[: max(first, 1)] if cell]
    about_axes = [text for text in footnotes if re.search(r"(?i)\b(row|column)", text)]
    return Captions(corner, of_rows, of_columns, titles + about_axes)


def _without_blanks(links: Links, notes: list[str]) -> Links:
    """A matrix has a cell for every pair, but only pairs with some flow are edges."""
    empty, n = np.isnan(links.values), len(links.labels)
    below = links.ends[:, 0] > links.ends[:, 1]
    for half in (below, ~below):
        if half.any() and empty[half].all() and not empty[~half].all():
            notes.append("One half of the matrix is empty, so each pair has one value.")
            return _without_blanks(links.take(~half), notes)
    pair = np.unique(np.sort(links.ends) @ [n, 1], return_inverse=True)[1]
    used = np.bincount(pair, links.values != 0) > 0
    if not used.any():
        raise ValueError(f"{links.rows.name}: the matrix has only zeros off its diagonal")
    if idle := int((~used).sum()):
        notes.append(f"Gave no edge to {count(idle, 'pair')} with zeros both ways.")
    return links.take(used[pair])
