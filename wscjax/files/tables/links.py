"""What every shape of table is turned into: one list of values between two labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search
from wscjax.files.tables.labels import as_label, encode, label_column
from wscjax.files.tables.numbers import parse_cells
from wscjax.files.tables.snapshots import Stamps
from wscjax.files.tables.vocabulary import RATE_UNITS, TALLY_WORDS, VALUE_NAMES, has_word, key


@dataclass(frozen=True)
class Links:
    """`R` values, each from one label to another, in one snapshot."""

    rows: Table  # (R,) the row that each value comes from.
    labels: Sequence[str]
    ends: np.ndarray  # (R, 2) places in `labels`.
    values: np.ndarray  # (R,) NaN where empty.
    stamps: Stamps
    stamp: np.ndarray  # (R,) places in the columns of `stamps`.
    features: dict[str, np.ndarray] = field(default_factory=dict)  # (R,) each.
    counted: bool = False  # Each value is one trip or step.
    matches: bool = False  # Each value is a match's margin, of which a pair has the mean.
    contest: bool = False  # The rows compare their ends, as matches and votes do.
    differences: bool = False  # Each value is one number less another.
    timed_rows: bool = False  # Each row of the table is meant to have a time of its own.
    timed_steps: bool = False  # The dates order the steps of paths, and name no snapshots.
    imports: np.ndarray | None = None  # (R,) true where the receiver reports the value.
    sides: tuple[list[str], list[str]] | None = None  # A matrix's rows and columns.
    columns: Search | None = None  # Of a table with a header, whose unused columns may matter.
    guessed_snapshots: bool = False  # The user neither named them nor ruled them out.
    line: np.ndarray | None = None  # (R,) places in `line_names`, if the table has line ids.
    line_names: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def pair(self) -> np.ndarray:
        """A number for each value's source and target, in that order, and line."""
        return self._numbered(self.ends)

    @cached_property
    def edge(self) -> np.ndarray:
        """A number for each value's two ends, in either order, and line."""
        example = np.zeros(self.pair.max() + 1, np.int64)
        example[self.pair] = np.arange(len(self))
        return self._numbered(np.sort(self.ends[example]), example)[self.pair]

    def _numbered(self, ends: np.ndarray, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        number = np.unique_inverse(ends @ [len(self.labels), 1])[1]
        if self.line is None:
            return number
        return np.unique_inverse(number * len(self.line_names) + self.line[places])[1]

    def kinds(self, snapshot: np.ndarray) -> np.ndarray:
        """A number that values share if one end reports them for one direction and snapshot."""
        report = 0 if self.imports is None else self.imports
        return np.unique_inverse(2 * (snapshot * len(self) + self.pair) + report)[1]

    def header(self, role: str) -> str:
        """The name of the column that has a role, if one has."""
        search = self.columns
        return search.names[search.roles[role][0]] if search and search.roles.get(role) else ""

    def with_stamps(self, kept: np.ndarray | None = None) -> "Links":
        """The values of the stamps that a mask keeps, by default all, with each stamp once."""
        if not self.stamps.columns:
            return self
        links = self if kept is None else self.take(kept[self.stamp])
        numbers: dict[tuple, int] = {}
        stamps = zip(
            zip(*self.stamps.columns, strict=True),
            repeat(True) if kept is None else kept,
            strict=False,
        )
        places = [numbers.setdefault(parts, len(numbers)) if keep else -1 for parts, keep in stamps]
        distinct = self.stamps._replace(columns=list(zip(*numbers, strict=True)))
        return replace(links, stamps=distinct, stamp=np.array(places)[links.stamp])

    def take(self, chosen: np.ndarray) -> "Links":
        """Some of the values, by a mask or by their places."""
        return replace(
            self,
            rows=self.rows.take(chosen),
            ends=self.ends[chosen],
            values=self.values[chosen],
            stamp=self.stamp[chosen],
            features={name: column[chosen] for name, column in self.features.items()},
            imports=None if self.imports is None else self.imports[chosen],
            line=None if self.line is None else self.line[chosen],
        )


def code_ends(tails: Sequence[str], heads: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """The distinct labels, and the `(R, 2)` places of the ends among them."""
    numbers = {label: i for i, label in enumerate(dict.fromkeys(chain(tails, heads)))}
    return list(numbers), np.stack([encode(tails, numbers), encode(heads, numbers)], axis=1)


def occurrence(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come before each."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), int)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts


def stamps_of(rows: Table, names: dict[int, str], columns: Sequence[int]) -> Stamps:
    return Stamps([names[j] for j in columns], [label_column(rows, j, "snapshot") for j in columns])


def parse_grid(rows: Table, cells: np.ndarray, decimal: str | None) -> tuple[Table, np.ndarray]:
    """The row and the number of each cell, row by row. One decimal mark must fit them all."""
    origins = rows.take(np.arange(len(rows)).repeat(cells.shape[1]))
    return origins, parse_cells(origins, cells.ravel().tolist(), decimal)


def are_readings(links: Links) -> bool:
    """Whether the values' column names a rate, such as MW or m3/s."""
    return RATE_UNITS.search(links.header("value")) is not None


def are_tallies(links: Links) -> bool:
    """Whether the columns are named as in trade or travel, or hold small counts."""
    if links.counted or links.sides is not None:
        return True
    if are_readings(links) or links.timed_rows:
        return False
    roles = ("source", "target", "value", "exports")
    if any(has_word(links.header(role), TALLY_WORDS) for role in roles):
        return True
    return are_small_counts(links) and key(links.header("value")) not in VALUE_NAMES


def are_small_counts(links: Links) -> bool:
    """Whether the values are whole and go down to one or two, so that none is likely too."""
    values = links.values[~np.isnan(links.values)]
    return bool(len(values) and 0 < values.min() <= 2 and not (values % 1).any())


def with_lines(links: Links, ids: list[str]) -> Links:
    numbers = {name: i for i, name in enumerate(dict.fromkeys(ids))}
    return replace(links, line=encode(ids, numbers), line_names=list(map(as_label, numbers)))
