"""Finding a table's header, and giving roles to its columns as the user says or by their names."""

import fnmatch
from collections import defaultdict
from collections.abc import Callable, Collection, Container, Sequence, Set
from typing import Any

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import COMMENT, Table
from wscjax.files.tables.codes import in_turn
from wscjax.files.tables.dates import readings
from wscjax.files.tables.labels import label_column
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.options import NONE, Column, Columns, Options, Unsettled, listed
from wscjax.files.tables.snapshots import CALENDARS, Snapshots
from wscjax.files.tables.vocabulary import has_word, key
from wscjax.files.text import count, quote

_TOP = 100  # The header is among this many rows, not counting comments.
SAMPLE = 1000
"""The rows that tell what a column holds."""


class Search:
    """The rows of data, and the columns that have no role yet."""

    def __init__(self, rows: Table, names: dict[int, str]) -> None:
        self.rows, self.names, self.free = rows, names, list(names)
        self.roles: dict[str, list[int]] = {}

    def __getitem__(self, role: str) -> int:
        return self.roles[role][0]

    def having(self, *roles: str) -> list[int]:
        """The columns that have any of these roles."""
        return [j for role in roles for j in self.roles.get(role, ())]

    def header(self, role: str) -> str:
        """The name of the column that has a role, if one has."""
        return self.names[self[role]] if role in self.roles else ""

    @property
    def has_header(self) -> bool:
        return any(self.names.values())

    def below_first_row(self) -> "Search":
        """The same columns, named by what was taken for the first row of data."""
        first = self.rows.take(slice(1)).cells(list(self.names))[0]
        return Search(self.rows.take(slice(1, None)), dict(zip(self.names, first, strict=True)))

    def keep(self, where: Any) -> None:
        """Keep the rows that meet each request COLUMN=TEXT; of several for a column, any."""
        wanted = defaultdict(list)
        for request in map(str, listed(where)):
            if "=" not in request:
                raise ValueError(f"`where` has {quote(request)}; write COLUMN=TEXT")
            column, _, text = request.partition("=")
            wanted[self.find("where", column)].append(text.strip())
        for j, texts in wanted.items():
            cells = self.rows.coded(j)
            if unknown := set(texts).difference(cells.texts):
                raise ValueError(
                    f"{self.rows.name}: no row has {quote(*unknown)} in {self.describe(j)}; give "
                    f"`where` one such as {quote(*cells.texts[:5])}"
                )
            self.rows = self.rows.take(cells.each(texts.__contains__))

    def describe(self, *columns: int) -> str:
        """List some columns, or all, by name; or by position where they have none."""
        columns = columns or tuple(self.names)
        if not any(self.names[j] for j in columns):
            return ", ".join(map(str, columns[:20]))
        return quote(*(self.names[j] or str(j) for j in columns))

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
                f"set `{role}` to one of {self.describe()}, or to a position from 0"
            )
        return matches[0]

    def take(self, role: str, column: Column) -> int:
        """Give a role to the column with this name or position."""
        if (j := self.find(role, column)) not in self.free:
            raise ValueError(f"column {column!r} is given for two roles; change `{role}`")
        self.free.remove(j)
        self.roles.setdefault(role, []).append(j)
        return j

    def take_given(self, options: Options, *roles: str) -> None:
        """Give these roles to the columns that the user names for them."""
        for role in roles:
            if (column := getattr(options, role)) is not None:
                self.take(role, column)

    def take_several(self, role: str, columns: Columns | None) -> list[int]:
        """Take a list of columns, or names joined by commas, in which `*` matches any text."""
        names = self.names.values()
        # A pattern such as "f*" is not meant to take the columns "from" and "flow".
        spared = self.named(vocab.VALUE_NAMES | vocab.ANY_END)
        if isinstance(columns, str) and columns not in names:
            columns = [] if columns.lower() == NONE else columns.split(",")
        taken = []
        for column in listed(columns):
            matches = [column]
            if isinstance(column, str) and "*" in column and column not in names:
                alike = [j for j in self.free if fnmatch.fnmatch(self.names[j], column)]
                matches = [j for j in alike if j not in spared] or matches
            taken += [self.take(role, match) for match in matches]
        return taken

    def leave(self, columns: Container[int]) -> None:
        """Take columns out of the search, without giving them a role."""
        self.free = [j for j in self.free if j not in columns]

    def choose(self, role: str, candidates: list[int], remedy: str = "", hint: Any = None) -> int:
        """Give a role to its only candidate. A refusal suggests the first, or else `hint`."""
        if len(candidates) == 1:
            return self.take(role, candidates[0])
        doubt, first = f"no column is clearly the {role}", {}
        if candidates:
            doubt = f"the {role} could be any of {self.describe(*candidates)}"
            first = {role: self.name(candidates[0])}
        choice = f"set `{role}` to one of its columns ({self.describe()}){remedy}"
        raise Unsettled(f"{self.rows.name}: {doubt}; {choice}", first if hint is None else hint)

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

    def where(self, test: Callable[[str], Any]) -> list[int]:
        """The free columns whose names pass a test."""
        return [j for j in self.free if test(self.names[j])]

    def named(self, keys: Set[str]) -> list[int]:
        return self.where(lambda name: key(name) in keys)

    def worded(self, among: Set[str]) -> list[int]:
        return self.where(lambda name: has_word(name, among))

    def sample(self, j: int) -> list[str]:
        """The filled cells at the top of a column."""
        return [cell for cell in self.rows.take(slice(SAMPLE)).cells(j).tolist() if cell]

    def holds_numbers(self, j: int) -> bool:
        return any(map(is_number, dict.fromkeys(self.sample(j))))

    def holds_dates(self, j: int) -> bool:
        cells = self.sample(j)[:20]
        return bool(cells) and not is_number(cells[0]) and bool(readings(cells))

    def times(self, by_content: bool) -> list[int]:
        """Columns with a usual name; of a year and a month, only the month if the year is one."""
        named = self.named(vocab.SNAPSHOT_NAMES)
        if not named and by_content:
            dated = [j for j in self.free if self.holds_dates(j)]
            named = [j for j in dated if has_word(self.names[j], vocab.TIME_WORDS)][:1] or dated[:1]
        varying = [j for j in named if len(self.rows.coded(j).texts) > 1]
        return varying or named[:1]

    def snapshots(self, columns: Sequence[int]) -> Snapshots:
        """The snapshots that these columns name."""
        parts = [label_column(self.rows, j, "snapshot") for j in columns]
        first, of = in_turn(np.zeros(len(self.rows), int), *(part.codes for part in parts))
        stamps = [tuple(part.at(i) for part in parts) for i in first.tolist()]
        return Snapshots([self.names[j] for j in columns], stamps, of)


def split_header(table: Table, names: Collection[str], is_data: Callable = is_number) -> Search:
    """The rows of data, checked for width, below the names of their columns.

    The header is a row with two of the keys in `names`, or else a row that stands above the first
    one with a cell that `is_data`. Without a header every name is empty. Columns with neither name
    nor content are left out.
    """
    content = np.flatnonzero(~table.is_comment)
    at = 0 if table.lines[0] < 0 else _find_header(table, content[:_TOP], names, is_data)
    if at is None:
        header = []
        untitled = (n for n, i in enumerate(content) if _filled(table.row(i)) > 1)
        body = content[next(untitled, 0) :]
    else:
        header, body = _names(table, at), content[content > at]
    if not len(body):
        raise ValueError(f"{table.name} has no rows of data; export the table again")

    pattern = list(map(is_data, table.row(body[0])))
    for i in content[content < body[0]].tolist():
        if i != at and any(pattern) and list(map(is_data, table.row(i))) == pattern:
            raise ValueError(f"{table.where(i)}: data above the header; move or delete it")
    notes = table.notes
    if at is None and table.row(body[0]) == ["0", "1", "2"]:
        notes.append(f"{table.where(body[0])} was read as data; if 0, 1, 2 is a header, delete it.")
    if at is not None and table.lines[at] > 0 and len(header) == 3 and is_data(header[2]):
        notes.append(f"{table.where(at)} was read as a header; if it is data, add one above it.")
    if skipped := len(table) - len(body) - (at is not None):
        notes.append(f"Skipped {count(skipped, 'title or comment line')} of {table.name}.")

    rows = table.take(body)
    width = len(header) or int(min(rows.widths[0], rows.lengths.max()))
    if table.delimiter is None:
        width = max(width, int(rows.lengths.max()))
    else:
        _require_width(rows, width, "the header" if header else f"line {rows.lines[0]}")
    header += [""] * (width - len(header))
    used = {j for row in rows.top(_TOP) for j, cell in enumerate(row) if cell}
    return Search(rows, {j: name for j, name in enumerate(header) if name or j in used})


def first_row_as_header(table: Table) -> Search:
    """The same for a header of numbers, which looks like data: the first row that is no title."""
    rows = table.without_comments
    full = rows.lengths >= max(np.median(rows.lengths) if len(rows) else 0, 2)
    at = int(full.argmax()) if full.any() else 0
    if len(rows) < at + 2:
        raise ValueError(f"{table.name} has no rows of data below a header; export it again")
    header, rows = rows.row(at), rows.take(slice(at + 1, None))
    if table.delimiter is not None:
        _require_width(rows, len(header), "the header")
    return Search(rows, dict(enumerate(header)))


def _find_header(table: Table, top: Any, names: Collection[str], is_data: Callable) -> int | None:
    def is_named(i: int) -> bool:
        row = _names(table, i)
        known = {cell for cell in row if cell and key(cell) in names}
        if len(known) < 2 or (_filled(row) > 2 and not any(map(is_data, row))):
            return len(known) >= 2
        # "source,sink,5" is data if those labels come again; "from,to,2024" is a header.
        return i < top[-1] and not any(map(is_data, known)) and known.isdisjoint(table.below(i))

    def fits(i: int, below: int) -> bool:
        return table.lengths[below] <= len(_names(table, i)) <= table.widths[below]

    if not len(top):
        return None
    if named := [i for i in top if is_named(i)]:
        return int(next((i for i in named if i + 1 < len(table) and fits(i, i + 1)), named[0]))
    full = [i for i in top if _filled(table.row(i)) > 2]
    first = next((i for i in full if any(map(is_data, table.row(i)))), None)
    if above := [i for i in full if first is None or i < first]:
        return int(next((i for i in above if first is not None and fits(i, first)), above[0]))
    # A comment just above the first row may be the header, as NumPy and TNTP write it.
    comment = int(top[0]) - 1
    return comment if comment >= 0 and is_named(comment) and fits(comment, top[0]) else None


def _names(table: Table, i: int) -> list[str]:
    """Row `i` without the mark that makes it a comment."""
    first, *rest = table.row(i)
    mark = COMMENT.match(first)
    if mark is None or i + 1 == len(table):
        return [first, *rest]
    first = first[mark.end() :]
    return [first, *rest] if first or len(rest) < table.widths[i + 1] else rest


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _require_width(rows: Table, width: int, model: str) -> None:
    for i in np.flatnonzero((rows.lengths > width) | (rows.widths < width))[:1]:
        remedy = "complete or delete the row"
        if rows.lengths[i] > width:
            remedy = f"put quotation marks around a cell that holds {rows.delimiter!r}"
        raise ValueError(
            f"{rows.where(i)}: {count(rows.widths[i], 'cell')} ({quote(*rows.row(i))}) where "
            f"{model} has {width}; {remedy}, or set `delimiter`"
        )
