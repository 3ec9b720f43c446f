"""A row for each edge, trip or comparison."""

import re
from dataclasses import replace

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.columns import Search
from wscjax.files.tables.links import Links
from wscjax.files.tables.missing import without_codes
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import NONE, OF_EDGES, Options, Unsettled
from wscjax.files.tables.shapes import ends, matches
from wscjax.files.tables.vocabulary import has_word, is_id, key, names_line, words
from wscjax.files.text import count, quote

_AMOUNTS = ("value", "exports", "outcome")  # The roles that a row's amount may come from.
_ENDS = ("source", "target")
_DIRECTIONS = vocab.EXPORTS | vocab.IMPORTS
_MAX_CATEGORIES = 50
_SERIAL = 8  # So many whole numbers in a row are no coincidence.


def read_edges(search: Search, options: Options) -> Links:
    options.allow(OF_EDGES, "a list of edges")
    if options.count and options.given() & {"value", "minus"}:
        raise ValueError("`count` makes each row one unit; drop it, or drop `value` and `minus`")
    if options.outcome is not None and options.given() & {"value", "minus", "count"}:
        raise ValueError("`outcome` gives the margin; drop it, or `value`, `minus` and `count`")
    if search.rows.undirected and options.source is None and options.target is None:
        raise Unsettled(
            f"{search.rows.name} is undirected, so its values may not be flows; set `source` to "
            "source if each runs from the first end written, or read it as a complex",
            {"source": "source"},
        )
    ends.take_given(search, options)
    search.take_given(options, "value", "minus", "outcome")
    search.take_several("snapshot", options.snapshot)
    search.take_several("features", options.features)
    if options.direction != NONE:
        search.take_given(options, "direction")
    (_by_name if search.has_header else _by_position)(search, options)
    links = _links(search, options)
    if search.having("direction", "exports"):
        return _as_trade(search, links, options.decimal)
    if options.direction is None and (mixed := _direction_columns(search, mixed=True)):
        raise Unsettled(
            f"{search.rows.name} has imports beside exports; set `direction` to "
            f"{search.describe(mixed[0])} if imports run from target to source, or else to none",
            {"direction": search.name(mixed[0])},
        )
    return links


def _by_position(search: Search, options: Options) -> None:
    if not search.having(*_ENDS, "link") and len(search.free) < 3:
        for j in ends.link_columns(search)[:1]:
            search.take("link", j)
    needed = [] if "link" in search.roles else [*_ENDS]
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
        likely = {}  # The ends by their labels, and the last numbers as the value.
        for role in missing:
            numeric = list(filter(search.holds_numbers, search.free))
            found = numeric[-1:] if role == "value" else ends.suggest(search, role, []).values()
            likely[role] = search.take(role, [*found, *search.free][0])
        raise Unsettled(
            f"{rows.where(0)}: {len(search.names)} columns ({first}) and no header; set `source`, "
            "`target`, `value` and any `snapshot` to positions counted from 0, or set `shape`, or "
            "`links` if the first row has the ids of lines",
            likely,
        )
    for role in missing:
        search.take(role, search.free[0])


def _by_name(search: Search, options: Options) -> None:
    given_ends = bool(search.having(*_ENDS))
    open_value = not options.count and not search.having("value", "outcome")
    if open_value and not search.having("minus"):
        matches.take_scores(search)
    if not (given_ends or search.having("link") or ends.are_named(search)):
        matches.take_sides(search)
    ends.find(search)
    if not given_ends and matches.sides(search) == ["away", "home", "away", "home"]:
        search.roles.update(source=search.roles["target"], target=search.roles["source"])
    # Between reporters and partners, a column or two may tell imports from exports.
    reported = any(has_word(search.header(end), vocab.REPORTER | vocab.PARTNER) for end in _ENDS)
    if reported and options.direction is None:
        for j in _direction_columns(search, mixed=given_ends)[:1]:
            search.take("direction", j)
    if open_value and not search.having("value", "minus", "direction"):
        named = (search.worded(side - {"x", "m"}) for side in (vocab.EXPORTS, vocab.IMPORTS))
        exports, imports = (list(filter(search.holds_numbers, columns)) for columns in named)
        if len(exports) == len(imports) == 1 and exports != imports:
            search.take("exports", *exports)
            search.take("imports", *imports)
    if open_value and not search.having("value", "minus", "exports"):
        matches.take_outcome(search)

    rows = search.rows
    times = search.times(by_content=False) if options.snapshot is None else []
    # A date that one trip or match has to itself does not make a snapshot of the whole network.
    are_events = 2 * rows.distinct(times) > len(rows) if times else False
    places = search.having(*_ENDS, "link", "snapshot")
    if open_value and not search.having(*_AMOUNTS):
        if search.having("minus"):
            numeric = filter(search.holds_numbers, search.free)
            search.choose("value", [j for j in numeric if j not in times])
        else:
            _find_value(search, places + times * (not are_events))
            matches.require_result(search)
    counted = not search.having(*_AMOUNTS)
    if options.snapshot is None and not times and not counted and rows.distinct(places) < len(rows):
        times = search.times(by_content=True)
    if not (matches.are_results(search) or (counted and are_events)):
        search.choose_snapshots(times)


def _links(search: Search, options: Options) -> Links:
    valued = search.having(*_AMOUNTS)
    links = ends.read(search, valued, options.drop)
    rows, values = links.rows, links.values
    if not valued:
        rows.notes.append(f"Counted each of {count(len(rows), 'row')} as one unit of flow.")
    elif search.having("outcome"):
        values = matches.read_margins(search, links)
    else:
        matches.refuse_scores(search)
        values = parse_column(rows, valued[0], options.decimal)
        if options.value is None:
            _refuse_ids(search, valued[0], values)
    if search.having("minus"):
        both = np.r_[values, parse_column(rows, search["minus"], options.decimal)]
        twice = rows.take(np.tile(np.arange(len(rows)), 2))
        values = np.subtract(*without_codes(twice, both, None, options.missing).reshape(2, -1))
    links = replace(
        links,
        values=values,
        snapshots=search.snapshots(search.having("snapshot")),
        features=read_features(search, options.decimal),
        counted=not valued,
        matches=matches.is_contest(search) and not matches.counts_wins(search),
        contest=matches.is_contest(search),
        differences=bool(search.having("minus", "outcome")),
        columns=search,
        guessed_snapshots=options.snapshot is None and not matches.are_results(search),
    )
    if not matches.are_results(search):
        return links
    _, target, value, _ = matches.sides(search)
    to_winner = search.having("outcome") or target == value
    side, rank = ("winner", "higher") if to_winner else ("loser", "lower")
    rows.notes.append(f"Each margin flows to the {side}, so a better team has a {rank} potential.")
    if unplayed := np.isnan(values).sum():
        rows.notes.append(f"Skipped {count(unplayed, 'row')} with no score.")
    if unplayed == len(rows):
        raise ValueError(f"{rows.name}: no match has a result; fill them in, or check the columns")
    return links.take(~np.isnan(values))


def _as_trade(search: Search, links: Links, decimal: str | None) -> Links:
    """Exports run from the reporter to its partner, and imports the other way."""
    rows = links.rows
    if search.having("direction"):
        cells = rows.coded(search["direction"])
        for cell in (cell for cell in cells.texts if key(cell) not in _DIRECTIONS):
            raise ValueError(
                f"{rows.show(cells, cell)} is neither import nor export; correct it, or change "
                "`direction`"
            )
        imports = cells.each(lambda cell: key(cell) in vocab.IMPORTS)
    else:
        values = np.r_[links.values, parse_column(rows, search["imports"], decimal)]
        links = replace(links.take(np.tile(np.arange(len(rows)), 2)), values=values)
        imports = np.arange(len(links)) >= len(rows)
    source, target = (search.header(end) or search.header("link") for end in _ENDS)
    backward = imports ^ (has_word(source, vocab.PARTNER) or has_word(target, vocab.REPORTER))
    rows.notes.append(f"Took {count(imports.sum(), 'import')} to run towards the reporter.")
    places = np.where(backward[:, None], links.ends[:, ::-1], links.ends)
    return replace(links, ends=places, imports=imports)


def _direction_columns(search: Search, mixed: bool) -> list[int]:
    """The free columns that say import or export in each row; if `mixed`, both."""
    found = []
    for j in search.free:
        if any(key(cell) in _DIRECTIONS for cell in search.sample(j)[:1]):
            keys = set(map(key, search.rows.coded(j).texts))
            has_both = keys & vocab.EXPORTS and keys & vocab.IMPORTS
            found += [j] if keys <= _DIRECTIONS and (has_both or not mixed) else []
    return found


def _find_value(search: Search, alike: list[int]) -> None:
    """Give a column the role of the value, unless the rows are trips, which repeat in `alike`."""
    names, rows = search.names, search.rows
    remedy = ", or set `count` to count the rows"
    keys = set(map(key, names.values()))
    entering = {name for name, beside in vocab.LINE_RESULTS.items() if beside in keys}
    if usual := search.named(vocab.VALUE_NAMES) or search.named(entering):
        search.choose("value", usual, remedy)
        return
    skipped = search.named(vocab.INDEX_NAMES | vocab.SNAPSHOT_NAMES) + search.where(is_id)
    skipped += matches.fixture_columns(search) + search.worded(vocab.PLACE_WORDS)
    left = [j for j in search.free if j not in skipped]
    numeric = list(filter(search.holds_numbers, left))
    numeric = [j for j in numeric if not names_line(names[j])] or numeric
    are_facts = numeric and all(has_word(names[j], vocab.TRIP_WORDS) for j in numeric)
    if are_facts and rows.distinct(alike) < len(rows):
        facts = search.describe(*numeric)
        rows.notes.append(f"{facts} is no flow, and was not used; set `value` to add it up.")
        return
    # A column without numbers may be empty, or have cells such as 12 kg.
    spoilt = (j for j in left if all(re.match(r"\W{0,3}\d|[=#]", c) for c in search.sample(j)))
    candidates = numeric or [j for j in spoilt if not search.holds_dates(j)]
    times = [j for j in search.having("snapshot") + search.free if key(names[j]) in ("time", "t")]
    if candidates or any(map(search.holds_numbers, times)):
        # The likeliest is named as an amount, or else is not named after an end.
        usual = search.worded(vocab.VALUE_NAMES | {"count", "trips", "total"})
        of_ends = search.worded(vocab.ANY_END)
        likely = sorted(candidates, key=lambda j: (j not in usual, j in of_ends))
        hint = {"value": search.name(likely[0])} if likely else {"count": True}
        search.choose("value", candidates, remedy, matches.suggest_margin(search, numeric) or hint)


def _refuse_ids(search: Search, j: int, values: np.ndarray) -> None:
    """Refuse values that were not asked for, if they are named as ids or count up like them."""
    name = search.names[j]
    usual = vocab.VALUE_NAMES | vocab.TALLY_WORDS | vocab.UNITS | vocab.MARGIN_WORDS
    amount = has_word(name, usual | {"weight", "count"})
    if amount or vocab.RATE_UNITS.search(name) or (values % 1 != 0).any():
        return
    steps = np.diff(np.sort(values))
    # With rows left out, ids skip a few numbers, but stay close together far from zero.
    close = len(values) > 3 and values.min() >= 100 and steps.min() > 0 and steps.mean() < 2.5
    serial = bool(name) and (close or (len(values) >= _SERIAL and (steps == 1).all()))
    if serial and "snapshot" in search.roles:  # A series may rise so, but has no repeated rows.
        columns = search.having(*_ENDS, "link", "snapshot")
        serial = search.rows.distinct(columns) < len(values)
    if serial or not vocab.SERIAL_WORDS.isdisjoint(words(name)[-1:]):
        raise Unsettled(
            f"{search.rows.name}: the values in column {search.describe(j)} look like ids; set "
            "`count` to count the rows, or `value` to that column if they are amounts",
            {"count": True},
        )


def read_features(search: Search, decimal: str | None) -> dict[str, np.ndarray]:
    """Each column of numbers, and for a column of text a 0 or 1 for each of its categories."""
    rows, features = search.rows, {}
    for j in search.having("features"):
        name, cells = search.names[j] or str(j), rows.coded(j)
        if not (kinds := sorted(filter(None, cells.texts))):
            raise ValueError(f"{rows.name}: column {quote(name)} is empty; drop it from `features`")
        if 2 * sum(bool(re.match(r"[-+(.]?\d", kind)) for kind in kinds) > len(kinds):
            features[name] = parse_column(rows, j, decimal)
        elif len(kinds) <= _MAX_CATEGORIES:
            features |= {f"{name}={kind}": cells.each(kind.__eq__, float) for kind in kinds}
        else:
            raise ValueError(
                f"{rows.name}: column {quote(name)} has {len(kinds):,} different texts, past the "
                f"limit of {_MAX_CATEGORIES} categories; drop it from `features`"
            )
    return features
