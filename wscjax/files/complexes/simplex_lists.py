"""Lists with the vertices of one simplex in each row, and Benson's pair of files."""

import dataclasses
import os
import re
import warnings
from array import array
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

from wscjax.files.complexes.contents import Contents, Source, distinct_by_size, worded_lines
from wscjax.files.tables.cells import COMMENT, Table
from wscjax.files.tables.codes import Coded
from wscjax.files.tables.formats import read_table
from wscjax.files.tables.labels import as_label, number_labels
from wscjax.files.tables.vocabulary import ANY_END, INDEX_NAMES, key
from wscjax.files.text import quote
from wscjax.files.unpacking import File

_ID = re.compile(r"-?(?:0|[1-9][0-9]{0,18})")
_NUMBER = re.compile(r"[-+]?(?:(?:0|[1-9][0-9]*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+][0-9]{1,3})?")
_UNSPLIT = re.compile(r"[-0-9]+[\s,;|][-0-9\s,;|]*|[^\n]*\n.*", re.DOTALL)
_BROKEN = re.compile(r"(?i)#\S+[!?]|[-+]?inf(?:inity)?")  # What a failed calculation leaves.
_VERTEX_NAME = re.compile(r"(?:v|n|node|vertex)[0-9]|[a-d]")
_OTHER_NAMES = INDEX_NAMES | {"weight", "weights", "value", "flow", "time"}
_GAPS = frozenset({"NA", "N/A", "n/a", "#N/A", "NaN", "nan"})  # These pad short rows of numbers.
_TITLE_ROWS = 5
BENSON_NAME = re.compile(r"(?<![a-z])(nverts|simplices)(?=\.txt$)", re.IGNORECASE)


def read_list(source: Source) -> Contents:
    """Whole numbers are vertex ids. If any cell is something else, all are labels."""
    file = File(source.name, source.read(), None)
    table = read_table(file, [], source.max_bytes, source.encoding, source.delimiter)
    cells, rows = _vertex_cells(table)
    ids = {cell: _as_id(cell) for cell in dict.fromkeys(cells)}
    words = {cell for cell, vertex in ids.items() if vertex is None}
    start = _skip_header(table, cells, rows, words - _GAPS)
    cells, rows = cells[start:], rows[start:]
    labels = None
    names = {cell: as_label(cell) for cell in dict.fromkeys(cells)} if words else {}
    texts = list(filter(words.__contains__, names))
    if _GAPS.issuperset(texts):
        filled = ~np.isin(cells, texts)
        cells, rows = cells[filled], rows[filled]
    else:
        _check_labels(source, table, cells, rows, texts)
        numbers = number_labels(names.values())
        labels, ids = list(numbers), {cell: numbers[name] for cell, name in names.items()}
    vertices = np.fromiter(map(ids.get, cells), np.int64)
    return Contents(distinct_by_size(vertices, np.bincount(rows), table.where), labels)


def _as_id(cell: str) -> int | None:
    """The id in "7", "7.0" or "7.000e+00". A label such as "007" has none."""
    if _ID.fullmatch(cell):
        return int(cell) if abs(int(cell)) < 2**63 else None
    whole = _NUMBER.fullmatch(cell) and abs(value := Decimal(cell)) < 2**53 and value == int(value)
    return int(value) if whole else None


def _vertex_cells(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The cells without comments, gaps and brackets, and the row of each."""
    coded = Coded(table.texts.tolist(), table.codes)
    places = np.flatnonzero(coded.each(bool))
    rows = np.searchsorted(table.starts, places, "right") - 1
    comments = np.r_[0, coded.each(COMMENT.match).cumsum()]  # Before each cell.
    kept = comments[places + 1] == comments[table.starts[rows]]
    cells, rows = table.texts[table.codes[places[kept]]], rows[kept]
    if len(cells) and cells[0][0] in "([{" and cells[-1][-1] in ")]}":
        opens = np.array([cell[0] in "([{" for cell in cells])
        for i in rows[opens != (np.diff(rows, prepend=-1) > 0)][:1]:
            raise ValueError(f"{table.where(i)}: brackets differ; put one simplex on each line")
        cells = np.array([cell.strip("()[]{} ").strip("'\"") for cell in cells], object)
    return cells[cells != ""], rows[cells != ""]


def _skip_header(table: Table, cells: np.ndarray, rows: np.ndarray, texts: set[str]) -> int:
    """How many cells are titles or names of columns. `texts` are those that are not numbers."""
    bounds = np.r_[np.flatnonzero(np.diff(rows, prepend=-1))[: _TITLE_ROWS + 1], len(cells)]
    top = [cells[a:b] for a, b in pairwise(bounds[: _TITLE_ROWS + 1])]
    if len(top) < 2:
        return 0
    if not table.row(rows[0])[0] and table.row(rows[-1])[0]:
        place = table.where(rows[0])
        raise ValueError(f"{place}: the first column has no name; leave out the index")
    titles = int(np.argmax([2 * sum(cell in texts for cell in row) <= len(row) for row in top]))
    if titles and not texts.isdisjoint(cells[bounds[titles] :]):
        titles = 0
    header = top[max(titles - 1, 0)]
    names, start = {key(cell) for cell in header}, bounds[max(titles, 1)]
    if not set(header).isdisjoint(cells[start:]) and not titles:
        return 0
    vertices = {name for name in names if _VERTEX_NAME.fullmatch(name) or name in ANY_END}
    if len(vertices) > 1 and (others := [cell for cell in header if key(cell) in _OTHER_NAMES]):
        raise ValueError(
            f"{table.where(rows[start - 1])}: the column {quote(*others)} holds no vertices; "
            "delete it, or read a flow table with read_flows"
        )
    if names <= ANY_END or titles:
        return start
    if len(header) == 1:  # A title, unless other nodes stand alone too.
        return start * (" " in header[0] and 1 not in np.bincount(rows[start:]))
    # A row such as a,b,c or v1,v2,v3 is a header, unless the other labels are spelt like that.
    alike = {_spelling(cell) for cell in header} & {_spelling(cell) for cell in set(cells[start:])}
    return start * (names == vertices and table.delimiter != " " and not alike)


def _spelling(label: str) -> str:
    return "a" if re.fullmatch("[a-z]", label) else re.sub("[0-9]+", "0", label)


def _check_labels(source: Source, table: Table, cells: Any, rows: Any, texts: list[str]) -> None:
    """Refuse cells that are values or several vertices, and warn of a few words among numbers."""

    def found(cell: str) -> str:
        return f"{table.where(rows[(cells == cell).argmax()])}: {quote(cell)}"

    guessed_spaces = table.delimiter == " " and source.delimiter is None
    for cell in texts:
        if _NUMBER.fullmatch(cell) and not cell.lstrip("-").isdecimal():
            raise ValueError(f"{found(cell)} is not a vertex id; delete any column of values")
        if _UNSPLIT.fullmatch(cell) or (guessed_spaces and re.search("[,;|]", cell)):
            raise ValueError(
                f"{found(cell)} holds several vertices; use one separator throughout, "
                "or set `delimiter`"
            )
    words = [cell for cell in texts if not cell.isdecimal()]
    if words and 2 * len(words) < len(set(cells)) and len(texts) < len(set(cells)):
        for word in filter(_BROKEN.fullmatch, words):
            raise ValueError(f"{found(word)} is no vertex; correct the cell, or leave it empty")
        remark = "is not a whole number, so all vertices were read as labels."
        warnings.warn(f"{found(words[0])} {remark}", stacklevel=5)


def read_benson(source: Source) -> Contents:
    """The simplices, given either file. Without its partner, a file of rows is a plain list."""
    if not (match := BENSON_NAME.search(source.name)):
        raise ValueError(f"{source.name} must be named NAME-nverts.txt or NAME-simplices.txt")
    case = str.upper if match[0].isupper() else str.lower
    names = [BENSON_NAME.sub(case(part), source.name) for part in ("nverts", "simplices")]
    given = match[0].lower() == "simplices"
    names[given] = source.name
    if os.path.exists(source.name) and not os.path.exists(partner := names[not given]):
        plain = read_list(source)
        if given and any(rows.shape[1] > 1 for rows in plain.simplices):
            return plain
        raise ValueError(f"{source.name} needs {partner}, which is missing; put it there")
    counts, members = (dataclasses.replace(source, name=name) for name in names)
    (sizes, size_lines), (vertices, lines) = _integers(counts), _integers(members)
    for i in np.flatnonzero((sizes < 1) | (sizes > len(vertices)))[:1]:
        raise ValueError(
            f"{counts.at(size_lines[i])}: a simplex cannot have {sizes[i]} of the "
            f"{len(vertices):,} vertices in {members.name}; copy both files again"
        )
    if sizes.sum() != len(vertices):
        raise ValueError(
            f"{counts.name} counts {sizes.sum():,} vertices but {members.name} has "
            f"{len(vertices):,}; copy both files again"
        )
    return Contents(distinct_by_size(vertices, sizes, lambda i: members.at(lines[sizes[:i].sum()])))


def _integers(source: Source) -> tuple[np.ndarray, array]:
    """The numbers in a file, and the line of each."""
    values, lines = array("q"), array("q")
    for line, words in worded_lines(source.text(source.read())):
        try:
            values.extend(map(int, words))
        except (ValueError, OverflowError):
            raise ValueError(
                f"{source.at(line)}: {quote(' '.join(words))} is not a whole number of up to "
                "18 digits; correct or delete the line"
            ) from None
        lines.extend([line] * len(words))
    return np.asarray(values), lines
