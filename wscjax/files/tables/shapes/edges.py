"""A row for each edge, trip or comparison."""

import re
from dataclasses import replace

import numpy as np

from wscjax.files.tables.cells import Table
from wscjax.files.tables.columns import Search
from wscjax.files.tables.links import Links, stamps_of
from wscjax.files.tables.missing import without_codes
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import NONE, Column, Options, Unsettled
from wscjax.files.tables.shapes import ends, matches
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
from wscjax.files.text import count, quote

_TAKES = "source target value snapshot link line count minus outcome direction features"
_AMOUNTS = ("value", "exports", "outcome")  # The roles that a row's amount may come from.
_COUNT = ", or set `count` to count the rows"
_MAX_CATEGORIES = 50
_SERIAL = 8  # So many whole numbers in a row are no coincidence.


def read_edges(search: Search, options: Options, notes: list[str]) -> Links:
    options.allow(_TAKES, "a list of edges")
    if options.count and options.given() & {"value", "minus"}:
        raise ValueError("`count` makes each row one unit; drop it, or drop `value` and `minus`")
    if options.outcome is not None and options.given() & {"value", "minus", "count"}:
        raise ValueError(
            "`outcome` gives the margin; drop it, or drop `value`, `minus` and `count`"
        )
    if search.rows.undirected and options.source is None and options.target is None:
        raise Unsettled(
            f"{search.rows.name} is undirected, so its values may not be flows; set `source` to "
            "source if each runs from the first end written, or read it as a complex",
            {"source": "source"},
        )
    ends.take_given(search, options)
    for role in ("value", "minus", "outcome"):
        if (column := getattr(options, role)) is not None:
            search.take(role, column)
    search.take_several("snapshot", options.snapshot)
    search.take_several("features", options.features)
    if search.has_header:
        _by_name(search, options, notes)
    else:
        _by_position(search, options)
    links = _links(search, options, notes)
    if "direction" in search.roles:
        imports = read_imports(links.rows, search.roles["direction"][0])
        return _as_trade(search, links, imports, notes)
    if "exports" in search.roles:
        return _from_two_columns(search, links, options.decimal, notes)
    if options.direction is None and (mixed := direction_columns(search, mixed=True)):
        raise Unsettled(
            f"{search.rows.name} has imports beside exports; set `direction` to "
            f"{search.describe(mixed[0])} if imports run from target to source, or else to none",
            {"direction": search.name(mixed[0])},
        )
    return links


def _by_position(search: Search, options: Options) -> None:
    if options.direction is not None:
        take_direction(search, options.direction, given_ends=True)
    if not search.roles.keys() & {"source", "target", "link"} and len(search.free) < 3:
        for j in ends.link_columns(search)[:1]:
            search.take("link", j)
    needed = [] if "link" in search.roles else ["source", "target"]
    if not options.count and options.outcome is None:
        needed.append("value")
    missing = [role for role in needed if role not in search.roles]
    rows, first = search.rows, quote(*search.rows.row(0))
    if len(search.free) < len(missing):
        raise Unsettled(
            f"{rows.where(0)}: a row needs a source, a target and a value, but this one has "
            f"{first}; add what is missing, or set `delimiter`, or set `count` to count the rows",
            {"count": True} if len(search.free) == len(missing) - 1 else {},
        )
    if not rows.row(0)[0] and "source" in missing:
        raise Unsettled(
            f"{rows.where(0)}: the first cell is empty; fill it in, or set `shape` to matrix, or "
            "`links` if the first row has the ids of lines",
            {"shape": "matrix"},
        )
    if missing and len(search.free) > len(missing):
        raise Unsettled(
            f"{rows.where(0)}: {len(search.names)} columns ({first}) and no header; set `source`, "
            "`target`, `value` and any `snapshot` to positions counted from 0, or set `shape`, or "
            "`links` if the first row has the ids of lines",
            _likely_positions(search, missing),
        )
    for role in missing:
        search.take(role, search.free[0])


def _likely_positions(search: Search, missing: list[str]) -> dict[str, Column]:
    """Columns for the missing roles: ends by their labels, and the last numbers as the value."""
    trial = Search(search.rows, search.names)
    trial.free = list(search.free)
    trial.roles = dict(search.roles)
    found: dict[str, Column] = {}
    for role in missing:
        numeric = [j for j in trial.free if trial.holds_numbers(j)]
        likely = numeric[-1:] if role == "value" else [*ends.suggest(trial, role, []).values()]
        found[role] = trial.take(role, likely[0] if likely else trial.free[0])
    return found


def _by_name(search: Search, options: Options, notes: list[str]) -> None:
    given_ends = bool(search.roles.keys() & {"source", "target"})
    open_value = not options.count and not search.roles.keys() & {"value", "outcome"}
    if open_value and "minus" not in search.roles:
        matches.take_scores(search)
    if not (given_ends or "link" in search.roles or ends.are_named(search)):
        matches.take_sides(search)
    ends.find(search)
    if not given_ends and matches.sides(search) == ["away", "home", "away", "home"]:
        search.roles["source"], search.roles["target"] = (
            search.roles["target"],
            search.roles["source"],
        )
    take_direction(search, options.direction, given_ends)
    if open_value and not search.roles.keys() & {"value", "minus", "direction"}:
        take_trade(search)
    if open_value and not search.roles.keys() & {"value", "minus", "exports"}:
        matches.take_outcome(search)

    times = search.times(by_content=False) if options.snapshot is None else []
    if open_value and not search.roles.keys() & _AMOUNTS:
        if "minus" in search.roles:
            search.choose(
                "value", [j for j in search.free if j not in times and search.holds_numbers(j)]
            )
        else:
            find_value(search, _has_repeats(search, times), notes)
            matches.require_result(search)
    counted = not search.roles.keys() & _AMOUNTS
    if options.snapshot is None and not times and not counted and _has_repeats(search, []):
        times = search.times(by_content=True)
    # A date that one trip or match has to itself does not make a snapshot of the whole network.
    if not (matches.are_results(search) or (counted and _are_events(search, times))):
        search.choose_snapshots(times)


def _links(search: Search, options: Options, notes: list[str]) -> Links:
    role = next((role for role in _AMOUNTS if role in search.roles), None)
    valued = search.roles[role] if role else []
    rows, labels, places = found = ends.read(search, valued, options.drop, notes)
    values = np.ones(len(rows))
    if role is None:
        notes.append(f"Counted each of {count(len(rows), 'row')} as one unit of flow.")
    elif role == "outcome":
        values = matches.read_margins(search, found, notes)
    else:
        matches.refuse_scores(search)
        values = parse_column(rows, search.roles[role][0], options.decimal)
        if options.value is None:
            refuse_ids(search, search.roles[role][0], values)
    if "minus" in search.roles:
        less = parse_column(rows, search.roles["minus"][0], options.decimal)
        both = rows.take(np.tile(np.arange(len(rows)), 2))
        values = without_codes(both, np.r_[values, less], None, options.missing, notes)
        values = values[: len(rows)] - values[len(rows) :]
    links = Links(
        rows,
        labels,
        places,
        values,
        stamps_of(rows, search.names, search.roles.get("snapshot", ())),
        np.arange(len(rows)),
        features=read_features(search, rows, options.decimal),
        counted=role is None,
        matches=matches.is_contest(search) and not matches.counts_wins(search),
        contest=matches.is_contest(search),
        differences=bool(search.roles.keys() & {"minus", "outcome"}),
        columns=search,
        guessed_snapshots=options.snapshot is None and not matches.are_results(search),
    )
    if not matches.are_results(search):
        return links
    sides = matches.sides(search)
    way = (
        "winner, so a better team has a higher"
        if role == "outcome" or sides[1] == sides[2]
        else "loser, so a better team has a lower"
    )
    notes.append(f"Each margin flows to the {way} potential.")
    if unplayed := int(np.isnan(values).sum()):
        notes.append(f"Skipped {count(unplayed, 'row')} with no score.")
    if unplayed == len(rows):
        raise ValueError(f"{rows.name}: no match has a result; fill them in, or check the columns")
    return links.take(~np.isnan(values))


def _has_repeats(search: Search, times: list[int]) -> bool:
    """Whether two rows have the same ends, and the same cells in the columns `times`."""
    columns = [j for role in ("source", "target", "link") for j in search.roles.get(role, ())]
    if not _are_events(search, times):
        columns += [*times, *search.roles.get("snapshot", ())]
    return len(set(zip(*map(search.rows.column, columns), strict=True))) < len(search.rows)


def _are_events(search: Search, times: list[int]) -> bool:
    return 2 * len(set(zip(*map(search.rows.column, times), strict=True))) > len(search.rows)


def _from_two_columns(search: Search, links: Links, decimal: str | None, notes: list[str]) -> Links:
    received = parse_column(links.rows, search.roles["imports"][0], decimal)
    both = links.take(np.tile(np.arange(len(links)), 2))
    both = replace(both, values=np.r_[links.values, received])
    return _as_trade(search, both, np.arange(len(both)) >= len(links), notes)


def _as_trade(search: Search, links: Links, imports: np.ndarray, notes: list[str]) -> Links:
    """Exports run from the reporter to its partner, and imports the other way."""
    source, target = (
        search.names[search.roles.get(r, search.roles.get("link", []))[0]]
        for r in ("source", "target")
    )
    backward = imports ^ (has_word(source, PARTNER) or has_word(target, REPORTER))
    notes.append(f"Took {count(int(imports.sum()), 'import')} to run towards the reporter.")
    places = np.where(backward[:, None], links.ends[:, ::-1], links.ends)
    return replace(links, ends=places, imports=imports)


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
