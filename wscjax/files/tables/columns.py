"""Which columns of a flow table hold the source, the target, the value and the snapshot."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from wscjax.files.tables.cells import Table
from wscjax.files.tables.headers import key, split_header
from wscjax.files.tables.numbers import is_number
from wscjax.files.text import quote

Column = str | int


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These name an end of an edge on their own, or as one word of a name such as FromNodeId.
END_WORDS = {
    "source": _words("source src from origin orig tail sender exporter init"),
    "target": _words("target tgt to destination dest dst head receiver importer sink term"),
}
INDEX_NAMES = _words("id index idx row no unnamed0") | {""}
_USUAL_NAMES = {
    "value": _words("flow flows value values volume flux amount quantity netflow"),
    "snapshot": _words(
        "snapshot time t date datetime timestamp year quarter month week day hour period step "
        "timestep frame epoch sample trajectory scenario realisation realization"
    ),
    **END_WORDS,
}
_LAST_RESORT_NAMES = {
    "source": _words("start u i o node1 nodea"),
    "target": _words("end v j d node2 nodeb"),
}
_NO_SNAPSHOT = "none"


@dataclass(frozen=True)
class Layout:
    """The rows of data, and the positions of their columns."""

    rows: Table
    names: dict[int, str]
    source: int
    target: int
    value: int
    snapshot: tuple[int, ...]  # Their cells together name a snapshot.
    unused: tuple[int, ...]
    may_have_snapshots: bool  # No snapshot column was found, and the user did not rule one out.


def describe(names: dict[int, str], *columns: int) -> str:
    """List columns by name, or by position where they have none."""
    if not any(names[j] for j in columns):
        return ", ".join(map(str, columns[:20]))
    return quote(*(names[j] or str(j) for j in columns))


def find_layout(
    table: Table,
    notes: list[str],
    source: Column | None,
    target: Column | None,
    value: Column | None,
    snapshot: Column | Sequence[Column] | None,
) -> Layout:
    """Take the columns that the user gives, and find the others by name or by position."""
    given = {"source": source, "target": target, "value": value}
    expected = {key(c) for c in given.values() if isinstance(c, str) and not c.isdecimal()}
    names, rows = split_header(table, notes, expected.union(*_USUAL_NAMES.values()))
    if len(names) < 3:
        raise ValueError(
            f"{rows.where(0)}: a row needs a source, a target and a value, but this one has "
            f"{quote(*rows.row(0))}; add what is missing, or set `delimiter`"
        )
    search = _Search(rows, names)
    found = {role: search.take(role, c) for role, c in given.items() if c is not None}
    snapshots = [search.take("snapshot", c) for c in _snapshot_columns(snapshot, names)]
    missing = [role for role in given if role not in found]

    if not any(names.values()):
        if missing and len(search.free) != len(missing):
            raise ValueError(
                f"{rows.where(0)}: {len(names)} columns ({quote(*rows.row(0))}) and no header; "
                "set `source`, `target`, `value` and any `snapshot` to positions counted from 0"
            )
        found |= {role: search.take(role, search.free[0]) for role in missing}
    else:
        # Beside from_node and to_node, a column called "source" may well be a citation.
        exact = all(role in found or search.named(words) for role, words in END_WORDS.items())
        for role in END_WORDS:
            if role in missing:
                found[role] = search.choose(role, search.ends(role, exact))
        if snapshot is None and (times := search.snapshots()):
            snapshots = [search.choose("snapshot", times)]
        if "value" in missing:
            found["value"] = search.choose("value", search.values())

    roles = {role: [found[role]] for role in given} | {"snapshot": snapshots}
    used = [f"{role} {describe(names, *columns)}" for role, columns in roles.items() if columns]
    unused = [f"not used: {describe(names, *search.free)}"] if search.free else []
    notes.append(f"Columns: {'; '.join(used + unused)}.")
    undecided = snapshot is None and not snapshots
    ends_and_value = (found["source"], found["target"], found["value"])
    return Layout(rows, names, *ends_and_value, tuple(snapshots), tuple(search.free), undecided)


def _snapshot_columns(
    snapshot: Column | Sequence[Column] | None, names: dict[int, str]
) -> Sequence[Column]:
    if isinstance(snapshot, str):
        if snapshot in names.values():
            return [snapshot]
        return [] if snapshot.lower() == _NO_SNAPSHOT else snapshot.split(",")
    if snapshot is None:
        return []
    return snapshot if isinstance(snapshot, Sequence) else [snapshot]


class _Search:
    """The columns that have no role yet."""

    def __init__(self, rows: Table, names: dict[int, str]) -> None:
        self.rows, self.names, self.free = rows, names, list(names)

    def take(self, role: str, column: Column) -> int:
        """Give a role to the column with this name or position."""
        names, text = self.names, str(column).strip()
        matches = [j for j in names if str(j) == text]
        if isinstance(column, str):
            alike = [j for j in names if key(names[j]) == key(text) != ""]
            matches = [j for j in names if names[j] == text] or alike or matches
        if len(matches) != 1:
            raise ValueError(
                f"{self.rows.name} has {'more than one' if matches else 'no'} column {column!r}; "
                f"set `{role}` to one of {describe(names, *names)}, or to a position from 0"
            )
        if matches[0] not in self.free:
            raise ValueError(f"column {column!r} is given for two roles; change `{role}`")
        self.free.remove(matches[0])
        return matches[0]

    def choose(self, role: str, candidates: list[int]) -> int:
        """Give a role to its only candidate."""
        if len(candidates) == 1:
            return self.take(role, candidates[0])
        doubt = f"no column is clearly the {role}"
        if candidates:
            doubt = f"the {role} could be any of {describe(self.names, *candidates)}"
        several = f", to several joined by commas, or to {_NO_SNAPSHOT}" * (role == "snapshot")
        raise ValueError(
            f"{self.rows.name}: {doubt}; set `{role}` to one of its columns "
            f"({describe(self.names, *self.names)}){several}"
        )

    def named(self, keys: frozenset[str]) -> list[int]:
        return [j for j in self.free if key(self.names[j]) in keys]

    def ends(self, role: str, exact: bool) -> list[int]:
        if exact:
            return self.named(END_WORDS[role])
        words = {j: re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", self.names[j]) for j in self.free}
        worded = [j for j in self.free if not END_WORDS[role].isdisjoint(map(str.lower, words[j]))]
        return worded or self.named(_LAST_RESORT_NAMES[role])

    def snapshots(self) -> list[int]:
        """Columns with a usual name; of a year and a month, only the month if the year is one."""
        named = self.named(_USUAL_NAMES["snapshot"])
        varying = [j for j in named if len(set(self.rows.column(j))) > 1]
        return varying or named[:1]

    def values(self) -> list[int]:
        """Columns with a usual name, else those that hold numbers, else all that are left."""
        skipped = {*self.named(INDEX_NAMES), *self.named(_USUAL_NAMES["snapshot"])}
        left = [j for j in self.free if j not in skipped]
        top = self.rows.take(slice(1000))
        numeric = [j for j in left if any(map(is_number, top.column(j)))]
        usual = self.named(_USUAL_NAMES["value"])
        return usual or numeric or left
