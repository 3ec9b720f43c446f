"""Origin-destination matrices: a row for each source, and a column for each target."""

import re
from dataclasses import replace
from itertools import chain, compress, islice
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import Mark, Table
from wscjax.files.tables.codes import Coded
from wscjax.files.tables.columns import SAMPLE, Search
from wscjax.files.tables.labels import as_label, label_column, twin_key
from wscjax.files.tables.links import Links
from wscjax.files.tables.missing import find_codes
from wscjax.files.tables.numbers import are_marks, is_number, parse_cells
from wscjax.files.tables.options import NONE, Options, Unsettled
from wscjax.files.tables.shapes.margins import Captions, find_margins, has_targets_in_rows
from wscjax.files.tables.vocabulary import key, may_name_line, names_line
from wscjax.files.text import count, quote

_TOP = 20  # The header is among this many rows.
_LEADING = 3  # The sources are in one of this many columns.
_NIL = ("-", "\u2013", "\u2014")


class Matrix(NamedTuple):
    rows: Table  # Below the header.
    header: list[str]  # A name for each column; empty if there are no labels at all.
    first: int  # The first column of numbers. The sources are just before it.
    above: list[list[str]]  # The titles and comments.


def find_matrix(table: Table, insist: bool) -> Matrix | None:
    """The matrix that a table holds. Unless we `insist`, its rows and columns must share labels."""
    if not insist and names_both_ends(table):
        return None
    comments = [[" ".join(row)] for row in compress(table.top(_TOP), table.is_comment)]
    table = table.without_comments
    if len(table) > 1 and _is_bare(table, insist):
        return Matrix(table, [], 0, comments)
    best, most = None, 0
    for i in range(min(_TOP, len(table) - 1)):
        rows, header = table.take(slice(i + 1, None)), table.row(i)
        before = list(filter(None, table.row(i - 1))) if i else []
        if len(before) > 2 and any(map(is_number, before)):  # That was data.
            break
        if len(header) < 2 + (not insist) - (table.widths[i] < rows.widths[0]):
            continue
        if table.delimiter and (rows.lengths[:_TOP] > table.widths[i]).any():
            header = ["", *header]  # R leaves out the corner.
        for first in range(1, min(_LEADING + 1, len(header))):
            if is_number(header[first - 1]):
                continue
            targets = set(map(twin_key, header[first:]))
            labels = dict.fromkeys(rows.take(slice(100_000)).cells(first - 1))
            # Further down, only those that are spelt as in the header are looked at.
            likely = chain(islice(labels, SAMPLE + len(header)), labels.keys() & header)
            sources = set(map(twin_key, likely))
            shared = len((targets & sources) - {""})
            clear = shared >= 2 and 2 * shared >= min(len(targets), len(sources))
            score = shared * clear + insist
            remarks = _remark_columns(rows, header, first) if clear else []
            columns = [j for j in range(first, len(header))[:_TOP] if j not in remarks]
            if score > most and _holds_numbers(rows.take(slice(_TOP)), columns, first):
                best = Matrix(rows, header, first, comments + table.top(i))
                most = score
    if insist and not best:
        raise ValueError(
            f"{table.name} is no matrix; give it a row of targets, and then a row of numbers "
            "behind each source, or change `shape`"
        )
    return best


def read_matrix(matrix: Matrix, options: Options) -> Links:
    options.allow("snapshot rows", "a matrix")
    rows, header, first, _ = matrix
    search = Search(rows, dict(enumerate(header[:first])))
    search.keep(options.where)
    rows, notes = search.rows, rows.notes
    columns = list(range(first, len(header or rows)))
    width = len(columns)
    sources = targets = list(map(str, columns))
    footnotes = []
    if header:
        # Footnotes, and the line that names the index, have no values.
        is_text = rows.lengths <= first
        heads = set(map(twin_key, header[first:]))
        is_text[is_text] = [twin_key(rows.row(i)[-1]) not in heads for i in np.flatnonzero(is_text)]
        if footnotes := [" ".join(rows.row(i)) for i in np.flatnonzero(is_text)]:
            notes.append(f"Skipped {count(len(footnotes), 'line')} of the matrix with no values.")
        rows = rows.take(~is_text)
        if remarks := _remark_columns(rows, header, first):
            notes.append(f"Left out the text in {quote(*(header[j] for j in remarks))}.")
        columns = [j for j in columns if j not in remarks]
        sources = label_column(rows, first - 1, "source").each(str, object).tolist()
        targets = _spelt_as(sources, [as_label(header[j]) for j in columns], notes)
    is_short = (rows.widths <= max(columns, default=0)) & (rows.delimiter is not None)
    for i in np.flatnonzero((rows.lengths > first + width) | is_short)[:1]:
        raise ValueError(
            f"{rows.where(i)}: {count(rows.widths[i] - first, 'value')} where the matrix has "
            f"{width} columns; complete or correct the row"
        )
    row = np.arange(len(rows)).repeat(len(columns))
    ends = Coded.of(sources).take(row), Coded.of(targets).tile(len(rows))
    links = Links.between(rows.take(row), *ends)
    diagonal = np.equal(*links.ends.T).reshape(len(rows), len(columns))
    grid = _values(rows, columns, diagonal, options.decimal)
    in_rows, in_columns = find_margins(grid, sources, targets, only_totals=bool(options.shape))
    if margins := [*compress(sources, in_rows.outside), *compress(targets, in_columns.outside)]:
        notes.append(f"Left out the margins {quote(*dict.fromkeys(margins))}.")
    unnamed = np.array([not target for target in targets]) & np.isnan(grid).all(0)
    inner = ~in_rows.outside, ~in_columns.outside & ~unnamed
    sides = list(compress(sources, inner[0])), list(compress(targets, inner[1]))
    if header and options.shape is None:
        _refuse_series(rows.name, header[first - 1], *sides, grid[np.ix_(*inner)])

    # Matrices may be stacked, with their snapshots in columns before the sources.
    search = Search(rows, dict(enumerate(header[:first][:-1])))
    try:
        times = search.take_several("snapshot", options.snapshot)
    except ValueError:
        remedy = "`snapshot` must name columns before the sources, or be none"
        raise ValueError(f"{rows.name}: {remedy}") from None
    times = search.named(vocab.SNAPSHOT_NAMES) if options.snapshot is None else times
    links = replace(links, values=grid.ravel(), snapshots=search.snapshots(times).take(row))
    totals = [*compress(targets, in_columns.totals)], [*compress(sources, in_rows.totals)]
    if has_targets_in_rows(_captions(matrix, footnotes, *totals), options.rows, rows):
        links = replace(links, ends=links.ends[:, ::-1])
    confirmed = times or options.snapshot is not None or options.repeats is not None
    if not confirmed and len(set(sides[0])) < len(sides[0]):
        raise Unsettled(
            f"{rows.name}: a source has several rows; set `snapshot` to a column that tells them "
            "apart, or to none to add them up",
            {"snapshot": search.name(0) if search.names else NONE},
        )
    links = replace(links, sides=sides).take((np.outer(*inner) & ~diagonal).ravel())
    for i in np.flatnonzero(np.equal(links.labels, "")[links.ends].any(1))[:1]:
        raise ValueError(f"{links.rows.where(i)}: a column has no name; name or delete it")
    return _without_blanks(links)


def _values(rows: Table, columns: list[int], diagonal: np.ndarray, decimal: Any) -> np.ndarray:
    """The numbers, where a dash is zero, and any text on the diagonal is an empty value."""
    places = rows.places(columns)
    places[diagonal] = [i if is_number(rows.texts[i]) else -1 for i in places[diagonal]]
    texts, codes = Coded.among(rows.texts, places % len(rows.texts))
    texts = ["0" if text in _NIL and not isinstance(text, Mark) else text for text in texts]
    return parse_cells(rows, Coded(texts, codes), decimal)


def _refuse_series(name: str, corner: str, rows: list, columns: list, grid: np.ndarray) -> None:
    """Refuse numbered steps by numbered lines, whose numbers only seem to be shared labels."""
    if not all(map(str.isdecimal, rows + columns)):
        return
    values = grid.ravel()
    signed = ((values < 0) & ~find_codes(values).any(0)).any()
    # A line carries a flow at any step, but a place has no net flow to itself.
    has_diagonal = np.nan_to_num(grid[np.equal.outer(np.array(rows, str), columns)]).any()
    stated = key(corner) in vocab.SNAPSHOT_NAMES or names_line(corner)
    oblong = max(grid.shape) >= 2 * min(grid.shape) and (values % 1 > 0).any()
    steps = rows == list(map(str, range(len(rows)))) and len(rows) != len(columns)
    unsaid = key(corner) in vocab.INDEX_NAMES or may_name_line(corner)
    if (steps and (signed or oblong)) or (has_diagonal and (stated or (signed and unsaid))):
        raise ValueError(
            f"{name} has numbered rows and columns; if those are times and lines, set `links` to "
            "a table of each line's id, source and target, and else `shape` to matrix"
        )


def _is_bare(table: Table, insist: bool) -> bool:
    """Whether it is a square of numbers with no labels. A small one could be a list of edges."""
    n = len(table)
    if table.lengths.max() > n or table.widths.min() < n:
        return False
    top = table.take(slice(_TOP)).cells(range(min(n, _TOP)))
    off = top[~np.eye(len(top), dtype=bool)]
    if not all(is_number(cell) or cell in ("", *_NIL) for cell in (top[0, 0], *off)):
        return False
    if not top[0, 0] and list(top[0, 1:]) == list(top[1:, 0]):
        return False  # Numbered rows and columns.
    hollow = all(re.fullmatch(r"[-0.,e+]*|nan?", cell.lower()) for cell in np.diag(top))
    if hollow and n <= 3 and not insist:
        raise Unsettled(
            f"{table.name} is ambiguous: it may be a {n} by {n} matrix or a list of edges; "
            "set `shape` to matrix or to edges",
            {"shape": "matrix"},
        )
    return insist or n > 4 or hollow


def names_both_ends(table: Table) -> bool:
    """Whether a row near the top begins as the header of a list of edges does."""
    top = (set(map(key, row[:_LEADING])) for row in table.top(_TOP))
    return any(all(keys & end for end in vocab.END_WORDS.values()) for keys in top)


def _remark_columns(rows: Table, header: list[str], first: int) -> list[int]:
    """The columns that hold text but no numbers, and that no row is named after."""
    top = rows.take(slice(_TOP))
    suspects = [j for j in range(first, len(header)) if not any(map(is_number, top.cells(j)))]
    if not suspects:
        return []
    sources = set(map(twin_key, rows.coded(first - 1).texts))
    texts = {j: rows.coded(j).texts for j in suspects if twin_key(header[j]) not in sources}
    return [j for j in texts if (header[j] or any(texts[j])) and not any(map(is_number, texts[j]))]


def _holds_numbers(top: Table, columns: list[int], first: int) -> bool:
    """Whether the cells are numbers, but for a mark on the diagonal and marks of missing values."""
    cells = Coded.among(top.texts, top.places(columns))
    marks = {cell for cell in cells.texts if cell and cell not in _NIL and not is_number(cell)}
    text = cells.each(marks.__contains__)
    if (text.sum(0) <= 1).all():
        return any(cells.texts) and (len(top) > 1 or not marks)
    are_labels = text[:, 0].all() or not marks.isdisjoint(top.cells(first - 1))
    return any(map(is_number, cells.texts)) and are_marks(marks) and not are_labels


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


def _captions(matrix: Matrix, footnotes: list[str], of_rows: list, of_columns: list) -> Captions:
    """Sort the texts around a matrix by what they describe, after the heads of their totals."""
    rows, header, first, above = matrix
    corner = header[first - 1] if header else ""
    if rows.lengths[0] <= first:
        # A crosstab of pandas names its columns in the corner, and its rows on the next line.
        of_columns = [corner, *of_columns]
        corner = rows.row(0)[-1]
    beside = [cell for j in range(first - 1) for cell in rows.cells(j) if cell]
    of_rows = of_rows + beside * (len(set(beside)) == 1)
    of_columns = of_columns + [cell for row in above for cell in row[max(first, 1) :] if cell]
    titles = [cell for row in above for cell in row[: max(first, 1)] if cell]
    about_axes = [text for text in footnotes if re.search(r"(?i)\b(row|column)", text)]
    return Captions(corner, of_rows, of_columns, titles + about_axes)


def _without_blanks(links: Links) -> Links:
    """A matrix has a cell for every pair, but only pairs with some flow are edges."""
    empty = np.isnan(links.values)
    below = links.ends[:, 0] > links.ends[:, 1]
    for half in (below, ~below):
        if half.any() and empty[half].all() and not empty[~half].all():
            links.rows.notes.append("One half of the matrix is empty, so each pair has one value.")
            return _without_blanks(links.take(~half))
    used = np.bincount(links.edge, links.values != 0) > 0
    if not used.any():
        raise ValueError(f"{links.rows.name}: the matrix has only zeros off its diagonal")
    if idle := np.count_nonzero(~used):
        links.rows.notes.append(f"Gave no edge to {count(idle, 'pair')} with zeros both ways.")
    return links.take(used[links.edge])
