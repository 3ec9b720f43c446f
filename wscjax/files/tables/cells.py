"""A table as rows of text cells."""

import datetime
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from wscjax.files.tables.codes import Coded, in_turn
from wscjax.files.text import quote

COMMENT = re.compile(r"[#%~]+(?:\s+|$)|```")


class Number(str):
    """A cell that its workbook or frame holds as a number: its decimal mark is not in doubt."""

    __slots__ = ()


class Mark(str):
    """A cell that the user says stands for an empty value. As a label it keeps its text."""


class Unusable(str):
    """A cell that is no label, such as an uncalculated formula. It does no harm unless used."""

    problem: str  # Its place, what is wrong with it, and the remedy.

    def __new__(cls, text: str, problem: str = "") -> "Unusable":
        cell = super().__new__(cls, text)
        cell.problem = problem
        return cell


@dataclass(frozen=True)
class Table:
    """The non-empty rows of a table, as trimmed text. Rows may differ in length."""

    name: str
    texts: np.ndarray  # The last is empty. A text may be listed more than once.
    codes: np.ndarray  # Each cell's place in `texts`, row by row, and at last an empty cell.
    starts: np.ndarray  # (n_rows,) where each row begins in `codes`.
    lengths: np.ndarray  # (n_rows,) cells up to the last filled one.
    widths: np.ndarray  # (n_rows,) cells as written, with empty ones at the end.
    lines: np.ndarray  # (n_rows,) where each row begins in the file; -1 for a frame's header.
    unit: str = "row"  # What `lines` counts: "line" or "row".
    delimiter: str | None = None  # None if cells have fixed places, so a short row shifts nothing.
    positions: Mapping[str, np.ndarray] | None = None  # Of the nodes, if a graph's file has them.
    undirected: bool = False  # Whether the rows are the edges of such a graph.
    notes: list[str] = field(default_factory=list)  # Of the whole reading, which adds to them.
    _coded: dict[int, Coded] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, i: int | np.integer) -> list[str]:
        """The cells of row `i`, up to its last filled one."""
        return self.texts[self.codes[self.starts[i] : self.starts[i] + self.lengths[i]]].tolist()

    def top(self, rows: int) -> list[list[str]]:
        return list(map(self.row, range(min(rows, len(self)))))

    def below(self, i: int) -> np.ndarray:
        """All cells that the file has after row `i`."""
        return self.texts[self.codes[self.starts[i] + self.widths[i] :]]

    def places(self, columns: int | Sequence[int]) -> np.ndarray:
        """The codes in a column `(n_rows,)`, or in several. A short row has empty cells."""
        inside = np.greater.outer(self.lengths, columns)
        return self.codes[np.where(inside, np.add.outer(self.starts, np.array(columns, int)), -1)]

    def cells(self, columns: int | Sequence[int]) -> np.ndarray:
        """The same as texts."""
        return self.texts[self.places(columns)]

    def coded(self, j: int) -> Coded:
        """Column `j`, with each of its texts once."""
        if j not in self._coded:
            self._coded[j] = Coded.among(self.texts, self.places(j)).map(lambda text: text)
        return self._coded[j]

    def groups(self, columns: Iterable[int]) -> tuple[np.ndarray, np.ndarray]:
        """The first row of each set that agrees in these columns, and the set of each row."""
        return in_turn(np.zeros(len(self), int), *(self.coded(j).codes for j in columns))

    def distinct(self, columns: Iterable[int]) -> int:
        return len(self.groups(columns)[0])

    def take(self, rows: slice | np.ndarray) -> "Table":
        """The table of some of the rows."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        fields = ("starts", "lengths", "widths", "lines")
        return replace(self, **{name: getattr(self, name)[rows] for name in fields})

    @cached_property
    def is_comment(self) -> np.ndarray:
        return self.coded(0).each(COMMENT.match) & (self.unit == "line")

    @property
    def without_comments(self) -> "Table":
        return self.take(~self.is_comment)

    def where(self, i: int | np.integer) -> str:
        """The place of row `i`, to begin a message with."""
        return f"{self.name}, {self.unit} {self.lines[i]}"

    def show(self, cells: Coded, text: str) -> str:
        """The same for the first of some cells that has this text, with the text."""
        return f"{self.where(cells.row_of(text))}: {quote(text)}"


def table_of(name: str, texts: Iterable[str], codes: Any, widths: Any, lines: Any) -> Table:
    """The table whose rows have so many of the cells `texts[codes]` each, less its empty rows."""
    known = np.array([*texts, ""], object)
    codes = np.r_[np.asarray(codes, np.int32), np.int32(len(known) - 1)]
    widths = np.asarray(widths, int)
    starts = np.cumsum(widths) - widths
    ends = np.arange(1, len(codes) + 1, dtype=np.int32) * known.astype(bool)[codes]
    lengths = np.minimum(np.maximum.accumulate(ends)[starts + widths - 1] - starts, widths)
    if not (lengths > 0).any():
        raise ValueError(f"{name} is empty; export the table again")
    return Table(name, known, codes, starts, lengths, widths, np.asarray(lines)).take(lengths > 0)


def typed_table(name: str, rows: Iterable[Iterable[object]], first: int = -1) -> Table:
    """The table of rows of Python values, numbered from `first`."""
    cells: list[str] = []
    ends = [0]
    for row in rows:
        cells += map(as_cell, row)
        ends.append(len(cells))
    return table_of(name, cells, range(len(cells)), np.diff(ends), first + np.arange(len(ends) - 1))


def as_cell(value: object) -> str:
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
