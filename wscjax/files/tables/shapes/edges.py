"""A row for each edge, trip or comparison."""

from dataclasses import replace

import numpy as np

from wscjax.files.tables.columns import Search
from wscjax.files.tables.links import Links, stamps_of
from wscjax.files.tables.missing import without_codes
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import Column, Options, Unsettled
from wscjax.files.tables.shapes import amounts, ends, matches
from wscjax.files.tables.vocabulary import PARTNER, REPORTER, has_word
from wscjax.files.text import count, quote

_TAKES = "source target value snapshot link line count minus outcome direction features"
_AMOUNTS = ("value", "exports", "outcome")  # The roles that a row's amount may come from.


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
        imports = amounts.read_imports(links.rows, search.roles["direction"][0])
        return _as_trade(search, links, imports, notes)
    if "exports" in search.roles:
        return _from_two_columns(search, links, options.decimal, notes)
    if options.direction is None and (mixed := amounts.direction_columns(search, mixed=True)):
        raise Unsettled(
            f"{search.rows.name} has imports beside exports; set `direction` to "
            f"{search.describe(mixed[0])} if imports run from target to source, or else to none",
            {"direction": search.name(mixed[0])},
        )
    return links


def _by_position(search: Search, options: Options) -> None:
    if options.direction is not None:
        amounts.take_direction(search, options.direction, given_ends=True)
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
    amounts.take_direction(search, options.direction, given_ends)
    if open_value and not search.roles.keys() & {"value", "minus", "direction"}:
        amounts.take_trade(search)
    if open_value and not search.roles.keys() & {"value", "minus", "exports"}:
        matches.take_outcome(search)

    times = search.times(by_content=False) if options.snapshot is None else []
    if open_value and not search.roles.keys() & _AMOUNTS:
        if "minus" in search.roles:
            search.choose(
                "value", [j for j in search.free if j not in times and search.holds_numbers(j)]
            )
        else:
            amounts.find_value(search, _has_repeats(search, times), notes)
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
            amounts.refuse_ids(search, search.roles[role][0], values)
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
        features=amounts.read_features(search, rows, options.decimal),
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
