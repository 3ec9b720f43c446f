"""Columns without a role that split the rows of one link into groups, such as sexes or units."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from wscjax.files.tables.columns import Search
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.options import Options, Unsettled
from wscjax.files.tables.totals import total_group
from wscjax.files.tables.vocabulary import (
    INDEX_NAMES,
    MEASURE_WORDS,
    UNIT_NAMES,
    UNITS,
    VERSION_WORDS,
    ZONE_WORDS,
    has_word,
    is_total,
    key,
    words,
)
from wscjax.files.text import count, quote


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
