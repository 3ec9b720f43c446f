"""Which amount a row of a list of edges stands for: a value, a difference, or one trip."""

import re

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import NONE, Column
from wscjax.files.tables.vocabulary import (
    AWAY,
    EXPORTS,
    HOME,
    ID_WORDS,
    IMPORTS,
    INDEX_NAMES,
    PARTNER,
    PLACE_WORDS,
    REPORTER,
    SCORE_CODES,
    SCORES,
    SNAPSHOT_NAMES,
    TRIP_WORDS,
    VALUE_NAMES,
    has_word,
    key,
    words,
)
from wscjax.files.text import quote, warn

_COUNT = ", or set `count` to count the rows"
_MAX_CATEGORIES = 50


def take_scores(search: Search) -> None:
    """In results of matches, the value is the home side's score less the other's."""
    sides = []
    for side, name in ((HOME, "home"), (AWAY, "away")):
        coded = search.where(lambda column, name=name: SCORE_CODES.get(key(column)) == name)  # type: ignore[misc]
        sides.append(coded or [j for j in search.worded(side) if j in search.worded(SCORES)])
    if all(len(columns) == 1 for columns in sides):
        search.take("value", sides[0][0])
        search.take("minus", sides[1][0])


def side_of(name: str) -> str | None:
    """Whether a column is of the "home" or the "away" side of a match."""
    return (
        "home"
        if has_word(name, HOME)
        else "away"
        if has_word(name, AWAY)
        else SCORE_CODES.get(key(name))
    )


def take_trade(search: Search) -> None:
    """Give roles to a column of exports beside one of imports."""
    sides = [search.worded(side - {"x", "m"}) for side in (EXPORTS, IMPORTS)]
    sides = [[j for j in columns if search.holds_numbers(j)] for columns in sides]
    if all(len(columns) == 1 for columns in sides) and sides[0] != sides[1]:
        search.take("exports", sides[0][0])
        search.take("imports", sides[1][0])


def take_direction(search: Search, column: Column | None, given_ends: bool) -> None:
    """Find the column that tells imports from exports, in a table of reporters and partners."""
    if column is not None:
        if column != NONE:
            search.take("direction", column)
        return
    ends = [
        search.names[search.roles[role][0]] for role in ("source", "target") if role in search.roles
    ]
    if not any(has_word(name, REPORTER | PARTNER) for name in ends):
        return
    for j in direction_columns(search, mixed=given_ends)[:1]:
        search.take("direction", j)


def direction_columns(search: Search, mixed: bool) -> list[int]:
    """The free columns that say import or export in each row; if `mixed`, both."""
    found = []
    for j in search.free:
        if search.sample(j) and _kind(search.sample(j)[0]):
            kinds = set(map(_kind, set(search.rows.column(j))))
            found += [j] * (None not in kinds and len(kinds) > mixed)
    return found


def read_imports(rows: Table, j: int) -> np.ndarray:
    """True where column `j` marks a row as an import."""
    cells = rows.column(j)
    kinds = {cell: _kind(cell) for cell in dict.fromkeys(cells)}
    for cell in (cell for cell, kind in kinds.items() if kind is None):
        raise ValueError(
            f"{rows.where(cells.index(cell))}: {quote(cell)} is neither import nor export; "
            "correct it, or change `direction`"
        )
    return np.array([kinds[cell] == "import" for cell in cells], bool)


def find_value(search: Search, repeated: bool, notes: list[str]) -> None:
    """Give a column the role of the value, unless the rows are trips to count."""
    if usual := search.named(VALUE_NAMES):
        search.choose("value", usual, _COUNT)
        return
    skipped = {
        *search.named(INDEX_NAMES),
        *search.named(SNAPSHOT_NAMES),
        *search.worded(PLACE_WORDS),
    }
    left = [j for j in search.free if j not in skipped and not is_id(search.names[j])]
    numeric = [j for j in left if search.holds_numbers(j)]
    facts = [j for j in numeric if has_word(search.names[j], TRIP_WORDS)]
    if repeated and facts and facts == numeric:
        warn(
            notes,
            f"{search.rows.name}: each row was counted as one trip, and {search.describe(*facts)} "
            "not used; set `count` to confirm that, or `value` to add up a column.",
        )
        return
    candidates = numeric or [j for j in left if _may_hold_amounts(search, j)]
    times = [*search.roles.get("snapshot", ()), *search.named(SNAPSHOT_NAMES)]
    if candidates or any(
        key(search.names[j]) in ("time", "t") and search.holds_numbers(j) for j in times
    ):
        search.choose("value", candidates, _COUNT)


def is_id(name: str) -> bool:
    return key(name) in ID_WORDS or not ID_WORDS.isdisjoint(words(name)[-1:] + words(name)[:1])


def doubt_id(search: Search, j: int, values: np.ndarray, notes: list[str]) -> None:
    """Warn if the values are named as ids, or count up like them."""
    serial = len(values) >= 8 and key(search.names[j]) not in VALUE_NAMES
    serial = serial and bool((np.diff(np.sort(values)) == 1).all())
    if serial or is_id(search.names[j]):
        warn(
            notes,
            f"{search.rows.name}: the values, in column {search.describe(j)}, look like ids; "
            "set `count` to count the rows instead, or `value` to another column.",
        )


def read_features(search: Search, rows: Table, decimal: str | None) -> dict[str, np.ndarray]:
    """Each column of numbers, and for a column of text a 0 or 1 for each of its categories."""
    features = {}
    for j in search.roles.get("features", ()):
        name, cells = search.names[j] or str(j), np.array(rows.column(j), object)
        kinds = sorted(set(cells) - {""})
        if not kinds:
            raise ValueError(f"{rows.name}: column {quote(name)} is empty; drop it from `features`")
        if 2 * sum(bool(re.match(r"[-+(.]?\d", kind)) for kind in kinds) > len(kinds):
            features[name] = parse_column(rows, j, decimal)
        elif len(kinds) <= _MAX_CATEGORIES:
            features |= {f"{name}={kind}": (cells == kind).astype(float) for kind in kinds}
        else:
            raise ValueError(
                f"{rows.name}: column {quote(name)} has {len(kinds):,} different texts, past the "
                f"limit of {_MAX_CATEGORIES} categories; drop it from `features`"
            )
    return features


def _kind(cell: str) -> str | None:
    return "export" if key(cell) in EXPORTS else "import" if key(cell) in IMPORTS else None


def _may_hold_amounts(search: Search, j: int) -> bool:
    """Whether a column without numbers is empty, or has cells such as 12 kg."""
    cells = search.sample(j)
    spoilt = all(re.match(r"\W{0,3}\d|[=#]", cell) for cell in cells)
    return spoilt and not search.holds_dates(j)
