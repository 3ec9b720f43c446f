"""From a file of any format that is read, or from a pandas frame, to rows of text cells."""

import csv
import datetime
import os
import re
import sys
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from wscjax.files.graphs.reading import graph_format, read_graph
from wscjax.files.limits import MAX_BYTES, most, require_cells, require_few, require_lines
from wscjax.files.tables.delimiters import find_delimiter
from wscjax.files.tables.parquet import read_parquet
from wscjax.files.tables.records import graph_values, is_json, json_values
from wscjax.files.tables.tntp import tntp_rows
from wscjax.files.tables.unusable import Unusable
from wscjax.files.tables.vocabulary import END_WORDS, words
from wscjax.files.tables.workbooks import read_sheet
from wscjax.files.text import decode, lines
from wscjax.files.unpacking import File, is_zip, open_file, plain_name
from wscjax.files.unsupported import refuse_known

_MESHES = (".obj", ".off", ".ply", ".stl", ".msh", ".vtk", ".vtu", ".vtp")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}

Rows = Iterable[tuple[int, list[str]]]


class Number(str):
    """A cell that its workbook or frame holds as a number: its decimal mark is not in doubt."""

    __slots__ = ()


@dataclass(frozen=True)
class Table:
    """The non-empty rows of a table, as trimmed text. Rows may differ in length."""

    name: str
    delimiter: str | None  # None if cells have fixed places, so that a short row shifts nothing.
    unit: str  # What `lines` counts: "line" or "row".
    cells: np.ndarray  # (1 + n_cells,) an empty cell, then the cells of each row in turn.
    starts: np.ndarray  # (n_rows,) where each row begins in `cells`.
    lengths: np.ndarray  # (n_rows,) cells up to the last filled one.
    widths: np.ndarray  # (n_rows,) cells as written, with empty ones at the end.
    lines: np.ndarray  # (n_rows,) where each row begins in the file; -1 for a frame's header.
    positions: Mapping[str, np.ndarray] | None = None  # Of the nodes, if a graph's file has them.
    undirected: bool = False  # Whether the rows are the edges of such a graph.

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, i: int) -> list[str]:
        """The cells of row `i`, up to its last filled one."""
        return list(self.cells[self.starts[i] : self.starts[i] + self.lengths[i]])

    def column(self, j: int) -> list[str]:
        """Cell `j` of every row; empty where a row is shorter."""
        return list(self.cells[np.where(j < self.lengths, self.starts + j, 0)])

    def grid(self, columns: Sequence[int]) -> np.ndarray:
        """Several columns, as an array with a row for each row."""
        j = np.array(columns, int)
        return self.cells[np.where(j < self.lengths[:, None], self.starts[:, None] + j, 0)]

    def take(self, rows: slice | np.ndarray) -> "Table":
        """The table of some of the rows."""
        fields = ("starts", "lengths", "widths", "lines")
        return replace(self, **{field: getattr(self, field)[rows] for field in fields})

    def where(self, i: int) -> str:
        """The place of row `i`, to begin a message with."""
        return f"{self.name}, {self.unit} {self.lines[i]}"


def is_table(source: object) -> bool:
    """Whether `read_table` takes `source`: a path, or a pandas frame or series."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "reset_index")


def read_table(
    source: Any,
    notes: list[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | int | None = None,
    max_bytes: int = MAX_BYTES,
) -> Table:
    """Read a file, whose content tells its kind, or a frame."""
    if not (is_table(source) or isinstance(source, File)):
        raise TypeError(f"expected a path or a pandas frame, but got {type(source).__name__}")
    if not isinstance(source, str | os.PathLike | File):
        return typed_table("the frame", _frame_values(source), first=-1)
    file = source if isinstance(source, File) else open_file(source, max_bytes, sheet)
    name, data = file.name, file.data
    if file is not source and file.suffix in _MESHES:
        raise ValueError(f"{name} is a mesh, which holds no flows; read it with read_complex")
    if not (kind := graph_format(data)):
        refuse_known(plain_name(name), data)
    if is_zip(data):
        return typed_table(*read_sheet(data, name, notes, file.sheet, max_bytes), first=1)
    if file.sheet is not None:
        raise ValueError(f"{name} is not a workbook; leave `sheet` out")
    if kind:
        return _graph_table(file, kind, encoding, max_bytes)
    if data.startswith(b"PAR1\x15"):
        return typed_table(name, _frame_values(read_parquet(data, name, max_bytes)), first=-1)
    require_lines(name, data, max_bytes)
    text = decode(data, name, encoding)
    if delimiter is None and is_json(text, name):
        return typed_table(name, json_values(text, name, notes, max_bytes), first=-1)
    if delimiter is None and (file.suffix == ".tntp" or "<END OF METADATA>" in text[:9999]):
        return _collect(name, None, "line", tntp_rows(text, name, max_bytes))
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter) or find_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"`delimiter` must be one character, tab or space, not {delimiter!r}")
    require_cells(name, text, delimiter, max_bytes)
    return _collect(name, delimiter, "line", _delimited_rows(text, name, delimiter, max_bytes))


def typed_table(name: str, values: Iterable[Iterable[object]], first: int) -> Table:
    """The table of rows of Python values, numbered from `first`."""
    return _collect(name, None, "row", enumerate((list(map(_as_cell, v)) for v in values), first))


def _graph_table(file: File, kind: str, encoding: str | None, max_bytes: int) -> Table:
    graph = read_graph(file.data, file.name, kind, encoding, max_bytes)
    table = typed_table(file.name, graph_values(graph, file.name, max_bytes), first=-1)
    table = replace(table, undirected=not graph.directed)
    if graph.positions is None:
        return table
    return replace(table, positions=dict(zip(graph.nodes, graph.positions, strict=True)))


def _as_cell(value: object) -> str:
    """The text of a typed value. The number 7.0 is "7", and midnight is left off a date."""
    if isinstance(value, float | np.floating):
        return "" if value != value else Number(repr(float(value)).removesuffix(".0"))
    if isinstance(value, Unusable):
        return value
    if isinstance(value, Decimal):
        return Number(value)
    if isinstance(value, bytes):
        text = value.decode(errors="replace")
        value = value.hex() if "\ufffd" in text else text
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return "" if value is None else sys.intern(str(value).strip())


def _collect(name: str, delimiter: str | None, unit: str, rows: Rows) -> Table:
    cells, shapes = [""], array("q")
    for line, row in rows:
        width = len(row)
        while row and not row[-1]:
            row.pop()
        if row:
            shapes.extend((len(cells), len(row), width, line))
            cells += row
    if not shapes:
        raise ValueError(f"{name} is empty; export the table again")
    return Table(name, delimiter, unit, np.array(cells, object), *np.reshape(shapes, (-1, 4)).T)


def _split(text: Iterable[str], delimiter: str, strict: bool) -> Any:
    if delimiter == " ":
        text = (line.replace("\t", " ").strip(" \n") + "\n" for line in text)
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimited_rows(text: str, name: str, delimiter: str, max_bytes: int) -> Rows:
    reader = _split(lines(text), delimiter, strict=True)
    line = 1
    cells = 0
    limit = most("cells", max_bytes)
    usual_length = csv.field_size_limit(min(limit, 2**31 - 1))
    try:
        for row in reader:
            cells += len(row)
            if cells > limit:  # A stray quotation mark hides cells from `require_cells`.
                require_few(name, cells, "cells", max_bytes)
            yield line, list(map(sys.intern, map(str.strip, row)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {line}: cannot split it at {delimiter!r} ({error}); "
            "close any open quotation mark, or set `delimiter`"
        ) from None
    finally:
        csv.field_size_limit(usual_length)  # It is a setting of the whole process.


def _frame_values(frame: Any) -> Iterator[Iterable[object]]:
    """The names of the columns, if they have any, then the rows.

    The index counts too if it has a name or dates, or labels the rows of a matrix, a wide table
    or pandapower's results.
    """
    if frame.ndim == 1 or any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif _has_labels_in_index(frame):
        frame = frame.rename_axis(index="").reset_index(allow_duplicates=True)
    elif _has_names(frame) and (
        frame.index.dtype.name.startswith(("datetime", "period")) or "p_from_mw" in frame.columns
    ):
        frame = frame.assign(**{"": frame.index})  # Last, so that the columns keep their positions.
    yield map(str, frame.columns) if _has_names(frame) else ()
    yield from frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)


def _has_names(frame: Any) -> bool:
    return list(frame.columns) != list(range(frame.shape[1]))


def _has_labels_in_index(frame: Any) -> bool:
    names = list(map(str, frame.columns))
    if not _has_names(frame) or frame.index.nlevels > 1:
        return False
    if frame.index.isin(frame.columns).sum() > 1:
        return True
    numeric = all(dtype.kind in "iuf" for dtype in frame.dtypes)
    has_ends = any(not END_WORDS["source"].isdisjoint(words(name)) for name in names)
    return numeric and frame.index.dtype.kind not in "iu" and not has_ends
