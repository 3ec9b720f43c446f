"""A row for each edge, trip or comparison."""

from dataclasses import replace

import numpy as np

from wscjax.files.tables.columns import Search
from wscjax.files.tables.links import Links, stamps_of
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import Options
from wscjax.files.tables.shapes import amounts, ends
from wscjax.files.tables.vocabulary import PARTNER, REPORTER, has_word
from wscjax.files.text import count, quote, warn

_TAKES = "source target value snapshot link count minus direction features"


def read_edges(search: Search, options: Options, notes: list[str]) -> Links:
    options.allow(_TAKES, "a list of edges")
    if options.count and options.given() & {"value", "minus"}:
        raise ValueError("`count` makes each row one unit; drop it, or drop `value` and `minus`")
    ends.take_given(search, options)
    for role in ("value", "minus"):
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
        warn(
            notes,
            f"{search.rows.name}: imports were added to exports; set `direction` to "
            f"{search.describe(mixed[0])} if imports run from target to source, or else to none.",
        )
    return links


def _by_position(search: Search, options: Options) -> None:
    if options.direction is not None:
        amounts.take_direction(search, options.direction, given_ends=True)
    if not search.roles.keys() & {"source", "target", "link"} and len(search.free) < 3:
        for j in ends.link_columns(search)[:1]:
            search.take("link", j)
    needed = [] if "link" in search.roles else ["source", "target"]
    missing = [
        role for role in needed + ["value"] * (not options.count) if role not in search.roles
    ]
    rows, first = search.rows, quote(*search.rows.row(0))
    if len(search.free) < len(missing):
        raise ValueError(
            f"{rows.where(0)}: a row needs a source, a target and a value, but this one has "
            f"{first}; add what is missing, or set `delimiter`, or set `count` to count the rows"
        )
    if not rows.row(0)[0] and "source" in missing:
        raise ValueError(
            f"{rows.where(0)}: the first cell is empty; fill it in, or set `shape` to matrix"
        )
    if missing and len(search.free) > len(missing):
        raise ValueError(
            f"{rows.where(0)}: {len(search.names)} columns ({first}) and no header; set `source`, "
            "`target`, `value` and any `snapshot` to positions counted from 0, or set `shape`"
        )
    for role in missing:
        search.take(role, search.free[0])


def _by_name(search: Search, options: Options, notes: list[str]) -> None:
    given_ends = bool(search.roles.keys() & {"source", "target"})
    open_value = not options.count and "value" not in search.roles
    if open_value and "minus" not in search.roles:
        amounts.take_scores(search)
    ends.find(search)
    if not given_ends and _sides(search) == ["away", "home", "away", "home"]:
        search.roles["source"], search.roles["target"] = (
            search.roles["target"],
            search.roles["source"],
        )
    amounts.take_direction(search, options.direction, given_ends)
    if open_value and not search.roles.keys() & {"value", "minus", "direction"}:
        amounts.take_trade(search)

    times = search.times(by_content=False) if options.snapshot is None else []
    if open_value and not search.roles.keys() & {"value", "exports"}:
        if "minus" in search.roles:
            search.choose(
                "value", [j for j in search.free if j not in times and search.holds_numbers(j)]
            )
        else:
            amounts.find_value(search, _has_repeats(search, times), notes)
    counted = not search.roles.keys() & {"value", "exports"}
    if options.snapshot is None and not times and not counted and _has_repeats(search, []):
        times = search.times(by_content=True)
    # A date that one trip or match has to itself does not make a snapshot of the whole network.
    if not (_are_matches(search) or (counted and _are_events(search, times))):
        search.choose_snapshots(times)


def _links(search: Search, options: Options, notes: list[str]) -> Links:
    role = next((role for role in ("value", "exports") if role in search.roles), None)
    rows, labels, places = ends.read(search, role is None, notes)
    values = np.ones(len(rows))
    if role is None:
        notes.append(f"Counted each of {count(len(rows), 'row')} as one unit of flow.")
    else:
        values = parse_column(rows, search.roles[role][0], options.decimal)
        amounts.doubt_id(search, search.roles[role][0], values, notes)
    if "minus" in search.roles:
        values = values - parse_column(rows, search.roles["minus"][0], options.decimal)
    links = Links(
        rows,
        labels,
        places,
        values,
        stamps_of(rows, search.names, search.roles.get("snapshot", ())),
        np.arange(len(rows)),
        features=amounts.read_features(search, rows, options.decimal),
        counted=role is None,
        matches=_are_matches(search) and options.minus is None,
        columns=search,
        guessed_snapshots=options.snapshot is None and not _are_matches(search),
    )
    if not _are_matches(search):
        return links
    sides = _sides(search)
    way = (
        "winner, so a better team has a higher"
        if sides[1] == sides[2]
        else "loser, so a better team has a lower"
    )
    notes.append(f"Each margin flows to the {way} potential.")
    if unplayed := int(np.isnan(values).sum()):
        notes.append(f"Skipped {count(unplayed, 'row')} with no score.")
    return links.take(~np.isnan(values))


def _sides(search: Search) -> list[str | None]:
    """Of which side of a match the source, the target, the value and `minus` are."""
    columns = (search.roles.get(role) for role in ("source", "target", "value", "minus"))
    return [amounts.side_of(search.names[j[0]]) if j else None for j in columns]


def _are_matches(search: Search) -> bool:
    return all(_sides(search))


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
