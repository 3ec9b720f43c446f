"""What every shape of table is turned into: one list of values between two labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.codes import Coded, number
from wscjax.files.tables.columns import Search
from wscjax.files.tables.snapshots import Snapshots
from wscjax.files.tables.vocabulary import RATE_UNITS, TALLY_WORDS, VALUE_NAMES, has_word, key


@dataclass(frozen=True)
class Links:
    """`R` values, each from one label to another, in one snapshot."""

    rows: Table  # (R,) the row that each value comes from.
    labels: Sequence[str]
    ends: np.ndarray  # (R, 2) places in `labels`.
    values: np.ndarray  # (R,) NaN where empty.
    snapshots: Snapshots
    columns: Search | None = None  # Of a table with a header, whose unused columns may matter.
    features: dict[str, np.ndarray] = field(default_factory=dict)  # (R,) each.
    line: Coded | None = None  # (R,) if the table has line ids.
    imports: np.ndarray | None = None  # (R,) true where the receiver reports the value.
    sides: tuple[list[str], list[str]] | None = None  # A matrix's rows and columns.
    counted: bool = False  # Each value is one trip or step.
    matches: bool = False  # Each value is a match's margin, of which a pair has the mean.
    contest: bool = False  # The rows compare their ends, as matches and votes do.
    differences: bool = False  # Each value is one number less another.
    timed_rows: bool = False  # Each row of the table is meant to have a time of its own.
    timed_steps: bool = False  # The dates order the steps of paths, and name no snapshots.
    guessed_snapshots: bool = False  # The user neither named them nor ruled them out.

    @classmethod
    def between(cls, rows: Table, tails: Coded, heads: Coded) -> "Links":
        """One unit from each tail to its head, all in one snapshot."""
        labels, places = Coded.of(tails.texts + heads.texts)
        ends = np.c_[places[tails.codes], places[len(tails.texts) + heads.codes]]
        snapshots = Snapshots([], [()], np.zeros(len(ends), int))
        return cls(rows, labels, ends, np.ones(len(ends)), snapshots)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def snapshot(self) -> np.ndarray:
        return self.snapshots.of

    @cached_property
    def pair(self) -> np.ndarray:
        """A number for each value's source and target, in that order, and line."""
        return number(*self.ends.T, *([self.line.codes] if self.line else []))

    @cached_property
    def example(self) -> np.ndarray:
        """The place of one value of each pair."""
        example = np.zeros(self.pair.max() + 1, int)
        example[self.pair] = np.arange(len(self))
        return example

    @cached_property
    def edge(self) -> np.ndarray:
        """A number for each value's two ends, in either order, and line."""
        line = [self.line.codes[self.example]] if self.line else []
        return number(*np.sort(self.ends[self.example]).T, *line)[self.pair]

    @cached_property
    def kind(self) -> np.ndarray:
        """A number that values share if one end reports them for one direction and snapshot."""
        return number(self.snapshot, self.pair, *([] if self.imports is None else [self.imports]))

    @property
    def is_backward(self) -> np.ndarray:
        """True where a value runs from the later label to the earlier."""
        rank = np.argsort(np.argsort(np.array(self.labels, object)))
        return rank[self.ends[:, 0]] > rank[self.ends[:, 1]]

    def header(self, role: str) -> str:
        return self.columns.header(role) if self.columns else ""

    def take(self, chosen: np.ndarray) -> "Links":
        """Some of the values, by a mask or by their places."""
        return replace(
            self,
            rows=self.rows.take(chosen),
            ends=self.ends[chosen],
            values=self.values[chosen],
            snapshots=self.snapshots.take(chosen),
            features={name: column[chosen] for name, column in self.features.items()},
            imports=None if self.imports is None else self.imports[chosen],
            line=self.line and self.line.take(chosen),
        )

    # A table tallies events, such as trips and sales, or lists the readings of meters. Among
    # tallies a repeated row is one more event, and an absent row is none. A meter has one reading
    # at each time, so its absent row is a gap.

    @property
    def are_readings(self) -> bool:
        """Whether the values' column names a rate, such as MW or m3/s."""
        return RATE_UNITS.search(self.header("value")) is not None

    @property
    def are_tallies(self) -> bool:
        """Whether the columns are named as in trade or travel, or hold small counts."""
        if self.counted or self.sides is not None:
            return True
        if self.are_readings or self.timed_rows:
            return False
        roles = ("source", "target", "value", "exports")
        named = any(has_word(self.header(role), TALLY_WORDS) for role in roles)
        return named or (self.are_small_counts and key(self.header("value")) not in VALUE_NAMES)

    @property
    def are_small_counts(self) -> bool:
        """Whether the values are whole and go down to one or two, so that none is likely too."""
        values = self.values[~np.isnan(self.values)]
        return bool(len(values) and 0 < values.min() <= 2 and not (values % 1).any())
