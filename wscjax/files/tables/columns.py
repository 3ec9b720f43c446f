"""Giving roles to the columns of a table, as the user says or by their names."""

import fnmatch
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.dates import readings
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.options import NONE, Column, Columns, Unsettled, listed
from wscjax.files.tables.snapshots import CALENDARS
from wscjax.files.tables.vocabulary import (
    END_WORDS,
    SNAPSHOT_NAMES,
    TIME_WORDS,
    VALUE_NAMES,
    has_word,
    key,
)
from wscjax.files.text import quote

SAMPLE = 1000
"""The rows that tell what a column holds."""


class Search:
    """The rows of data, and the columns that have no role yet."""

    def __init__(self, rows: Table, names: dict[int, str]) -> None:
        self.rows, self.names, self.free = rows, names, list(names)
        self.roles: dict[str, list[int]] = {}

    @property
    def has_header(self) -> bool:
        return any(self.names.values())

    def keep(self, where: Any) -> None:
        """Keep the rows that meet each request COLUMN=TEXT; of several for a column, any."""
        wanted = defaultdict(list)
        for request in map(str, listed(where)):
            if "=" not in request:
                raise ValueError(f"`where` has {quote(request)}; write COLUMN=TEXT")
            column, _, text = request.partition("=")
            wanted[self.find("where", column)].append(text.strip())
        for j, texts in wanted.items():
            cells = self.rows.column(j)
            if unknown := set(texts).difference(cells):
                raise ValueError(
                    f"{self.rows.name}: no row has {quote(*unknown)} in {self.describe(j)}; give "
                    f"`where` one such as {quote(*list(dict.fromkeys(cells))[:5])}"
                )
            self.rows = self.rows.take(np.array([cell in texts for cell in cells]))

    def describe(self, *columns: int) -> str:
        return describe(self.names, *columns)

    def note(self) -> str:
        """A sentence on the role of each column."""
        used = [f"{role} {self.describe(*columns)}" for role, columns in self.roles.items()]
        unused = [f"not used: {self.describe(*self.free)}"] if self.free else []
        return f"Columns: {'; '.join(used + unused)}."

    def find(self, role: str, column: Column) -> int:
        """The column with this name or position."""
        names, text = self.names, str(column).strip()
        matches = [j for j in names if str(j) == text]
        if isinstance(column, str):
            alike = [j for j in names if key(names[j]) == key(text) != ""]
            matches = [j for j in names if names[j] == text] or alike or matches
        if len(matches) != 1:
            raise ValueError(
                f"{self.rows.name} has {'more than one' if matches else 'no'} column {column!r}; "
                f"set `{role}` to one of {self.describe(*names)}, or to a position from 0"
            )
        return matches[0]

    def take(self, role: str, column: Column) -> int:
        """Give a role to the column with this name or position."""
        if (j := self.find(role, column)) not in self.free:
            raise ValueError(f"column {column!r} is given for two roles; change `{role}`")
        self.free.remove(j)
        self.roles.setdefault(role, []).append(j)
        return j

    def take_several(self, role: str, columns: Columns | None) -> list[int]:
        """The same for a list, or for names joined by commas, in which `*` matches any text."""
        names = self.names.values()
        # A pattern such as "f*" is not meant to take the columns "from" and "flow".
        spared = self.named(VALUE_NAMES.union(*END_WORDS.values()))
        if isinstance(columns, str) and columns not in names:
            columns = [] if columns.lower() == NONE else columns.split(",")
        elif isinstance(columns, str | int):
            columns = [columns]
        taken = []
        for column in () if columns is None else columns:
            matches: list[Column] = [column]
            if isinstance(column, str) and "*" in column and column not in names:
                alike = [j for j in self.free if fnmatch.fnmatch(self.names[j], column)]
                matches = [j for j in alike if j not in spared] or matches
            taken += [self.take(role, match) for match in matches]
        return taken

    def choose(
        self,
        role: str,
        candidates: list[int],
        otherwise: str = "",
        suggested: Mapping[str, Any] | None = None,
    ) -> int:
        """Give a role to its only candidate. A refusal suggests the first, unless told what."""
        if len(candidates) == 1:
            return self.take(role, candidates[0])
        doubt = f"no column is clearly the {role}"
        if candidates:
            doubt = f"the {role} could be any of {self.describe(*candidates)}"
        if suggested is None:
            suggested = {role: self.name(candidates[0])} if candidates else {}
        raise Unsettled(
            f"{self.rows.name}: {doubt}; set `{role}` to one of its columns "
            f"({self.describe(*self.names)}){otherwise}",
            suggested,
        )

    def name(self, j: int) -> Column:
        """What an option calls a column: its name, or its position if the name will not do."""
        name = self.names[j]
        return name if name and list(self.names.values()).count(name) == 1 else j

    def as_option(self, columns: list[int]) -> str:
        """The same for an option that takes several columns."""
        names = [str(self.name(j)) for j in columns]
        return ",".join(str(j) if "," in n else n for j, n in zip(columns, names, strict=True))

    def choose_snapshots(self, candidates: list[int]) -> list[int]:
        """The only candidate, or several that make one time, such as a year and a month."""
        keys = {key(self.names[j]): j for j in candidates}
        for calendar in CALENDARS:
            if len(calendar) == len(candidates) and set(calendar) == keys.keys():
                return [self.take("snapshot", keys[name]) for name in calendar]
        several = f", to several joined by commas, or to {NONE}"
        together = {"snapshot": self.as_option(candidates)}
        return [self.choose("snapshot", candidates, several, together)] if candidates else []

    def where(self, test: Callable[[str], bool]) -> list[int]:
        """The free columns whose names pass a test."""
        return [j for j in self.free if test(self.names[j])]

    def named(self, keys: frozenset[str]) -> list[int]:
        return self.where(lambda name: key(name) in keys)

    def worded(self, among: frozenset[str]) -> list[int]:
        return self.where(lambda name: has_word(name, among))

    def sample(self, j: int) -> list[str]:
        """The filled cells at the top of a column."""
        return [cell for cell in self.rows.take(slice(SAMPLE)).column(j) if cell]

    def holds_numbers(self, j: int) -> bool:
        return any(map(is_number, self.sample(j)))

    def holds_dates(self, j: int) -> bool:
        cells = self.sample(j)[:20]
        return bool(cells) and not is_number(cells[0]) and bool(readings(cells))

    def times(self, by_content: bool) -> list[int]:
        """Columns with a usual name; of a year and a month, only the month if the year is one."""
        named = self.named(SNAPSHOT_NAMES)
        if not named and by_content:
            dated = [j for j in self.free if self.holds_dates(j)]
            named = [j for j in dated if has_word(self.names[j], TIME_WORDS)][:1] or dated[:1]
        varying = [j for j in named if len(set(self.rows.column(j))) > 1]
        return varying or named[:1]


def describe(names: dict[int, str], *columns: int) -> str:
    """List columns by name, or by position where they have none."""
    if not any(names[j] for j in columns):
        return ", ".join(map(str, columns[:20]))
    return quote(*(names[j] or str(j) for j in columns))
