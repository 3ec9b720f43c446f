"""Which amount a row of a list of edges stands for: a value, a difference, or one trip."""

import re

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import NONE, Column, Unsettled
from wscjax.files.tables.shapes import matches
from wscjax.files.tables.vocabulary import (
    END_WORDS,
    EXPORTS,
    ID_WORDS,
    IMPORTS,
    INDEX_NAMES,
    LINE_RESULTS,
    MARGIN_WORDS,
    PARTNER,
    PLACE_WORDS,
    RATE_UNITS,
    REPORTER,
    SERIAL_WORDS,
    SNAPSHOT_NAMES,
    TALLY_WORDS,
    TRIP_WORDS,
    UNITS,
    VALUE_NAMES,
    has_word,
    key,
    names_line,
    words,
)
from wscjax.files.text import quote

_COUNT = ", or set `count` to count the rows"
_MAX_CATEGORIES = 50
_SERIAL = 8  # So many whole numbers in a row are no coincidence.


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
    keys = set(map(key, search.names.values()))
    entering = frozenset(name for name, beside in LINE_RESULTS.items() if beside in keys)
    if usual := search.named(VALUE_NAMES) or search.named(entering):
        search.choose("value", usual, _COUNT)
        return
    skipped = {
        *search.named(INDEX_NAMES),
        *search.named(SNAPSHOT_NAMES),
        *search.worded(PLACE_WORDS),
        *matches.fixture_columns(search),
    }
    left = [j for j in search.free if j not in skipped and not is_id(search.names[j])]
    numeric = [j for j in left if search.holds_numbers(j)]
    numeric = [j for j in numeric if not names_line(search.names[j])] or numeric
    facts = [j for j in numeric if has_word(search.names[j], TRIP_WORDS)]
    if repeated and facts and facts == numeric:
        notes.append(
            f"{search.describe(*facts)} is no flow, and was not used; set `value` to add it up."
        )
        return
    candidates = numeric or [j for j in left if _may_hold_amounts(search, j)]
    times = [*search.roles.get("snapshot", ()), *search.named(SNAPSHOT_NAMES)]
    if candidates or any(
        key(search.names[j]) in ("time", "t") and search.holds_numbers(j) for j in times
    ):
        suggested = matches.suggest_margin(search, numeric) or _suggest_value(search, candidates)
        search.choose("value", candidates, _COUNT, suggested)


def _suggest_value(search: Search, candidates: list[int]) -> dict[str, object]:
    """The first column that is named as an amount, or else that is not named after an end."""
    of_ends = search.worded(END_WORDS["source"] | END_WORDS["target"])
    usual = search.worded(VALUE_NAMES | {"count", "trips", "total"})
    likeliest = sorted(candidates, key=lambda j: (j not in usual, j in of_ends))
    return {"value": search.name(likeliest[0])} if likeliest else {"count": True}


def is_id(name: str) -> bool:
    return key(name) in ID_WORDS or not ID_WORDS.isdisjoint(words(name)[-1:] + words(name)[:1])


def refuse_ids(search: Search, j: int, values: np.ndarray) -> None:
    """Refuse values that were not asked for, if they are named as ids or count up like them."""
    name = search.names[j]
    amount = has_word(name, VALUE_NAMES | TALLY_WORDS | UNITS | MARGIN_WORDS | {"weight", "count"})
    if amount or RATE_UNITS.search(name) or (values % 1 != 0).any():
        return
    steps = np.diff(np.sort(values))
    # With rows left out, ids skip a few numbers, but stay close together far from zero.
    close = len(values) > 3 and values.min() >= 100 and steps.min() > 0 and steps.mean() < 2.5
    serial = bool(name) and (close or (len(values) >= _SERIAL and (steps == 1).all()))
    if serial and "snapshot" in search.roles:  # A series may rise so, but has no repeated rows.
        roles = ("source", "target", "link", "snapshot")
        columns = (search.rows.column(j) for role in roles for j in search.roles.get(role, ()))
        serial = len(set(zip(*columns, strict=True))) < len(values)
    if serial or not SERIAL_WORDS.isdisjoint(words(name)[-1:]):
        raise Unsettled(
            f"{search.rows.name}: the values in column {search.describe(j)} look like ids; set "
            "`count` to count the rows, or `value` to that column if they are amounts",
            {"count": True},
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
