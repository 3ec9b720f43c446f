"""Nodes, snapshots and groups of rows that are the sum of the others, and so count twice."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from wscjax.files.tables.columns import Search
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.options import NONE, Options, Unsettled
from wscjax.files.tables.vocabulary import (
    INDEX_NAMES,
    MEASURE_WORDS,
    TOTAL_NAMES,
    TOTAL_WORDS,
    UNIT_NAMES,
    UNITS,
    VERSION_WORDS,
    WORLD_NAMES,
    ZONE_WORDS,
    has_word,
    is_total,
    key,
    words,
)
from wscjax.files.text import count, quote

MOST = 0.8
"""The share of cases from which a pattern is taken to be the table's rule."""
ROUNDING = 0.01
"""A total by name may miss the sum of its rounded parts by this share."""

_EXACT = 0.002  # And a total under any other name by this one.
_SURE = 3  # So many sums of several parts are no coincidence.
_SMALL = 5
_CHECKED = 50  # At most so many snapshots are compared with the others.


class Evidence(NamedTuple):
    """For each member, such as a node, the numbers of groups of rows in which it is..."""

    present: np.ndarray  # beside other members;
    equal: np.ndarray  # their sum;
    sums: np.ndarray  # the sum of two or more;
    covers: np.ndarray  # at least their sum, as a total is where the table leaves parts out;
    largest: np.ndarray  # at least each of them, as a total is where some are subtotals;
    possible: np.ndarray  # expected, if it is a total.


def total_nodes(links: Links, snapshot: np.ndarray) -> list[str]:
    """The nodes, such as World, whose rows are the sums of the rows beside them."""
    if links.sides is not None:
        return []  # A matrix has its totals in the margins.
    named = np.array(list(map(is_total, links.labels)))
    reports = 2 * snapshot + (0 if links.imports is None else links.imports)
    sides = [
        _compare(reports * len(named) + near, far, links.values, named)
        for near, far in (links.ends.T, links.ends.T[::-1])
    ]
    found = Evidence._make(np.sum(sides, axis=0))
    everywhere = np.any(
        [side.covers >= np.maximum(MOST * side.possible, 1) for side in sides], axis=0
    )
    equal = (found.equal >= MOST * found.present) & (found.sums > 0)
    covers = (found.covers >= MOST * found.present) & (found.covers > 0)
    world = np.array([key(label) in WORLD_NAMES for label in links.labels])
    plain = np.array([key(label) in TOTAL_WORDS | TOTAL_NAMES for label in links.labels])
    # Small numbers, and those of both signs, add up to one another by chance.
    telling = not (links.values < 0).any() and (links.values > _SMALL).any()

    sure = (equal & named) | (equal & everywhere & (found.sums >= _SURE)) | (covers & world)
    sure |= world & (found.largest >= MOST * found.present) & (found.largest > 1)
    doubtful = everywhere & ((covers & plain) | (equal & (found.equal > 1) & telling))
    for v in np.flatnonzero(doubtful & ~sure)[:1].tolist():
        raise Unsettled(
            f"{links.rows.name}: {quote(links.labels[v])} may be a node or the total of the "
            f"others; set `drop` to it if it is a total, or to {NONE}",
            {"drop": [links.labels[v]]},
        )
    return [links.labels[v] for v in np.flatnonzero(sure).tolist()]


def total_group(cells: list[str], kind: np.ndarray, values: np.ndarray) -> str | None:
    """The cell, such as "Both sexes", whose row is the total of the other rows of its kind."""
    numbers = {cell: i for i, cell in enumerate(dict.fromkeys(cells))}
    named = np.array(list(map(is_total, numbers)))
    found = _compare(kind, np.array([numbers[cell] for cell in cells]), values, named)
    sure = (found.equal >= MOST * found.present) & (found.sums > 1)
    sure |= named & (found.covers >= MOST * found.present) & (found.covers > 0)
    plain = np.array([key(cell) in TOTAL_WORDS for cell in numbers])
    sure |= plain & (found.largest == found.present) & (found.largest > 0)
    return next((cell for cell, i in numbers.items() if sure[i]), None)


def total_snapshots(links: Links) -> list[int]:
    """The places of the stamps that add up others: all of them, or those of one year."""
    stamps = list(zip(*links.stamps.columns, strict=True))
    forms = [re.sub(r"[0-9]+", "0", " ".join(parts)) for parts in stamps]
    times = Counter(forms)
    named = np.array([any(map(is_total, parts)) for parts in stamps], bool)
    odd = np.array([2 * times[form] <= len(forms) for form in forms], bool)
    found = []
    for m in np.flatnonzero(named if named.any() or odd.sum() > _CHECKED else odd)[:_CHECKED]:
        others = ~named & (np.arange(len(stamps)) != m)
        within = others & [_is_within(parts, stamps[m]) for parts in stamps]
        parts = within if within.any() else others
        own = np.bincount(links.pair, np.where(links.stamp == m, links.values, 0))
        rest = np.bincount(links.pair, np.where(parts[links.stamp], links.values, 0))
        telling = np.nan_to_num(abs(own) + abs(rest)) > 0
        equal = (abs(own - rest) <= (ROUNDING if named[m] else _EXACT) * abs(own))[telling]
        # Among names of all kinds, such as low, mid and high, one may be the sum of two by design.
        terms = np.count_nonzero(links.values[parts[links.stamp]])
        cases = min(len(equal), parts.sum()) if odd.all() else terms
        enough = named[m] or (parts.sum() > 1 and cases >= _SURE)
        if enough and equal.any() and equal.mean() >= MOST:
            found.append(int(m))
    return found


def _is_within(stamp: tuple[str, ...], total: tuple[str, ...]) -> bool:
    """Whether a snapshot such as 2024-01 belongs to a total such as "Total 2024"."""
    return all(
        set(re.findall("[0-9]+", whole)) <= set(re.findall("[0-9]+", part))
        if is_total(whole) or len(total) == 1
        else part == whole
        for part, whole in zip(stamp, total, strict=True)
    )


def _compare(
    group: np.ndarray, member: np.ndarray, values: np.ndarray, named: np.ndarray
) -> Evidence:
    """Compare each member's value in a group with the sum of the rest. An empty value is none."""
    n = len(named)
    cells, cell = np.unique_inverse(group * n + member)
    member = cells % n
    group = np.cumsum(np.diff(cells // n, prepend=-1) > 0) - 1
    values = np.nan_to_num(values)
    own = np.bincount(cell, values / (abs(values).max() or 1))
    rest = np.bincount(group, own)[group] - own
    filled = np.bincount(group, own != 0)
    others = (filled[group] - 1) * (own != 0)

    tolerance = np.where(named[member], ROUNDING, _EXACT) * abs(own)
    equal = (others > 0) & (abs(own - rest) <= tolerance)
    covers = equal | (named[member] & (others > 0) & (abs(own) >= abs(rest)))
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    largest = (others > 0) & (abs(own) == np.maximum.reduceat(abs(own), starts)[group])
    cases = (others > 0, equal, equal & (others > 1), covers, largest)
    counts = (np.bincount(member, case, n) for case in cases)
    # The rows of a group of nodes share one end, which is no member of it.
    possible = np.sum(filled > 0) - np.bincount(cells[starts] // n % n, filled > 0, n)
    return Evidence._make((*counts, possible))


def differing_columns(links: Links, kind: np.ndarray) -> list[int]:
    """The free columns in which rows of one kind differ, but for row numbers and time zones."""
    search = links.columns
    repeated = np.flatnonzero(np.bincount(kind)[kind] > 1)
    if search is None or links.timed_rows or not len(repeated):
        return []
    _, first, group = np.unique(kind[repeated], return_index=True, return_inverse=True)
    numbering = search.named(INDEX_NAMES - {"id"}) if search.has_header else []
    idle = {*numbering, *search.worded(ZONE_WORDS)}
    rows = links.rows.take(repeated)
    columns = ((j, rows.grid([j])) for j in search.free if j not in idle)
    return [j for j, cells in columns if (cells != cells[first[group]]).any()]


def one_measure(
    links: Links, snapshot: np.ndarray, added: bool, options: Options, notes: list[str]
) -> Links:
    """The rows without any that another row totals. Groups that may not be `added` are refused."""
    if (search := links.columns) is None or links.counted or links.contest or links.timed_rows:
        return links
    kind = links.kinds(snapshot)
    for j in _groupings(links, kind):
        kept = _without_parts(links, kind, j, search, notes)
        links = links.take(kept)
        kind = kind[kept]
    groupings = _groupings(links, kind)
    if options.repeats is None:
        _require_one_unit(links, search, groupings)
    for j in groupings:
        if links.imports is None and (receiver := _by_receiver(links, j)) is not None:
            return replace(links, imports=receiver)
    if not (groupings and added):
        return links

    differ = f"rows for the same edge differ in {search.describe(*groupings)}"
    if links.guessed_snapshots and not links.stamps.columns:
        raise Unsettled(
            f"{links.rows.name}: {differ}; set `snapshot` to such a column, or to none to add "
            "them up",
            {"snapshot": search.as_option(groupings)},
        )
    for j in groupings if options.repeats is None and links.stamps.columns else ():
        versions = sum(has_word(cell, VERSION_WORDS) for cell in set(links.rows.column(j)))
        if has_word(search.names[j], MEASURE_WORDS) or versions:
            _refuse(links, search, j, "measures")
    notes.append(f"The {differ}, and were added up.")
    return links


def _groupings(links: Links, kind: np.ndarray) -> list[int]:
    """A column with a new cell in most rows is an identifier or a measurement, not a grouping."""
    distinct = {j: set(links.rows.column(j)) for j in differing_columns(links, kind)}
    return [
        j
        for j, cells in distinct.items()
        if 2 * len(cells) <= len(links) + 2 or any(map(is_total, cells))
    ]


def _without_parts(
    links: Links, kind: np.ndarray, j: int, search: Search, notes: list[str]
) -> np.ndarray:
    """The mask of the rows of a total, and of the parts of one that has no value."""
    cells = links.rows.column(j)
    if (total := total_group(cells, kind, links.values)) is None:
        return np.ones(len(links), bool)
    whole = np.array(cells, object) == total
    totalled = np.bincount(kind, whole & ~np.isnan(links.values))[kind] > 0
    parted = np.bincount(kind, ~whole)[kind] > 0
    kept = np.where(totalled | ~parted, whole, ~whole)
    notes.append(
        f"{quote(total)} in {search.describe(j)} is the total of the other rows, so "
        f"{count(int((~kept).sum()), 'row')} that would count twice were left out."
    )
    return kept


def _require_one_unit(links: Links, search: Search, groupings: list[int]) -> None:
    value = "".join(search.names[j] for j in search.roles.get("value", ()))
    stated = not UNITS.isdisjoint(words(value))  # Then a column of units is another number's.
    for j in search.free:
        of_units = key(search.names[j]) in UNIT_NAMES and not stated
        if of_units or j in groupings:
            cells = {key(cell) or cell for cell in set(links.rows.column(j)) - {""}}
            texts = [cell for cell in cells if not is_number(cell)]
            if len(texts if of_units else UNITS.intersection(texts)) > 1:
                _refuse(links, search, j, "units")


def _refuse(links: Links, search: Search, j: int, what: str) -> NoReturn:
    cells = [cell for cell in dict.fromkeys(links.rows.column(j)) if cell]
    raise Unsettled(
        f"{links.rows.name}: {search.describe(j)} has the {what} {quote(*cells[:5])}, which do "
        "not add up; set `where` to the rows of one",
        {"where": [f"{search.name(j)}={cells[0]}"]},
    )


def _by_receiver(links: Links, j: int) -> np.ndarray | None:
    """If column `j` names the end that reports each row, the mask of the targets' reports."""
    source, target = np.array(links.labels, object)[links.ends].T == links.rows.grid([j]).T
    return target if (source | target).all() else None
