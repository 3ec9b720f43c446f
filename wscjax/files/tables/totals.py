"""Nodes, snapshots and groups of rows that are the sum of others, and so would count twice."""

import re
from collections import Counter
from dataclasses import replace
from itertools import chain, compress
from typing import NamedTuple, NoReturn

import numpy as np
from scipy import sparse

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.codes import distinct, number
from wscjax.files.tables.columns import Search
from wscjax.files.tables.links import Links
from wscjax.files.tables.numbers import is_number
from wscjax.files.tables.options import NONE, Options, Unsettled
from wscjax.files.tables.vocabulary import has_word, is_total, key, words
from wscjax.files.text import count, quote

MOST = 0.8
"""The share of cases from which a pattern is taken to be the table's rule."""
ROUNDING = 0.01
"""A total by name may miss the sum of its rounded parts by this share."""

_EXACT = 0.002  # And a total under any other name by this one.
_SURE = 3  # So many sums of several parts are no coincidence.
_SMALL = 5
_CHECKED = 50  # At most so many snapshots, or nodes, are compared with the others,
_SUMS = 400  # and so many sums tell the parts of a subtotal.
_UNLIKELY = 1e-3  # A subtotal is in doubt below this chance, and beyond doubt below its square.


class Evidence(NamedTuple):
    """For each member, such as a node, the numbers of groups of rows in which it is..."""

    present: np.ndarray  # beside other members;
    equal: np.ndarray  # their sum;
    sums: np.ndarray  # the sum of two or more;
    covers: np.ndarray  # at least their sum, as a total is where the table leaves parts out;
    largest: np.ndarray  # at least each of them, as a total is where some are subtotals.


def total_nodes(links: Links) -> list[str]:
    """The nodes, such as World or EU27, whose rows are the sums of rows beside them."""
    n = len(links.labels)
    named = np.array(list(map(is_total, links.labels)))
    report = 2 * links.snapshot + (0 if links.imports is None else links.imports)
    tables = []
    everywhere = np.zeros(n, bool)
    for near, far in (links.ends.T, links.ends.T[::-1]):
        group = number(report, near)
        table, filled = _by_group(group, far, links.values, n)
        # The rows of a group share one end, which is no member of it.
        owner = np.zeros(len(filled), int)
        owner[group] = near
        possible = filled.sum() - np.bincount(owner, filled, n)
        tables.append((table, side := _compare(table, named)))
        everywhere |= side.covers >= np.maximum(MOST * possible, 1)
    found = Evidence._make(np.sum([side for _, side in tables], axis=0))
    equal = (found.equal >= MOST * found.present) & (found.sums > 0)
    covers = (found.covers >= MOST * found.present) & (found.covers > 0)
    world = np.array([key(label) in vocab.WORLD_NAMES for label in links.labels])
    plain = np.array([key(label) in vocab.PLAIN_TOTALS for label in links.labels])
    # Small numbers, and those of both signs, add up to one another by chance.
    telling = not (links.values < 0).any() and (links.values > _SMALL).any()

    sure = (equal & named) | (equal & everywhere & (found.sums >= _SURE)) | (covers & world)
    sure |= world & (found.largest >= MOST * found.present) & (found.largest > 1)
    doubtful = everywhere & ((covers & plain) | (equal & (found.equal > 1) & telling))
    if links.sides is not None:  # A matrix has its totals in the margins.
        sure = doubtful = np.zeros(n, bool)
    chance = _subtotals([table for table, _ in tables], sure | named)
    sure = sure | (chance < _UNLIKELY**2)
    for label in compress(links.labels, (doubtful | (chance < _UNLIKELY)) & ~sure):
        raise Unsettled(
            f"{links.rows.name}: {quote(label)} may be a node or the total of others; set `drop` "
            f"to it if it is a total, or to {NONE}",
            {"drop": [label]},
        )
    if totals := list(compress(links.labels, sure)):
        links.rows.notes.append(f"The flows of {quote(*totals)} are the total of others'.")
    return totals


def _subtotals(tables: list[sparse.csr_array], is_sum: np.ndarray) -> np.ndarray:
    """For each node, a bound on the chance that others add up to it as well as some do."""
    chance = np.ones(len(is_sum))
    if sum(np.sum(np.diff(table.indptr) > 2) for table in tables) < _SURE:
        return chance
    table = sparse.vstack(tables, "csr")
    by_node = table.tocsc()
    is_signed = (table.data < 0).any()
    largest = np.argsort(abs(table).sum(0))[-_CHECKED:]  # Inner subtotals come first.
    # One subtotal may hide the parts of another, so after a find the rest have a second turn.
    for v in chain(largest, (v for v in largest if chance.min() < _UNLIKELY <= chance[v])):
        start, stop = by_node.indptr[v : v + 2]
        column = slice(start, stop, 1 + (stop - start) // _SUMS)
        beside, own = table[by_node.indices[column]], by_node.data[column]
        may_be_part = np.bincount(beside.indices, None, len(is_sum)) > 0
        may_be_part &= ~is_sum & (chance >= _UNLIKELY)
        if not is_signed:  # Then no part exceeds the whole.
            exceeds = beside.data > (1 + ROUNDING) * own.repeat(np.diff(beside.indptr))
            may_be_part[beside.indices[exceeds]] = False
        may_be_part[v] = False
        if 2 <= may_be_part.sum() <= len(own):
            chance[v] = _chance_of_sum(beside[:, may_be_part].toarray(), own)
    return chance


def _chance_of_sum(others: np.ndarray, own: np.ndarray) -> float:
    """Solve `others @ chosen = own` by least squares, and weigh the choice of 0 or 1 nearest it."""
    unit = np.maximum(abs(others).max(1), abs(own))
    scaled = others / unit[:, None]
    gram = scaled.T @ scaled + 1e-12 * np.eye(scaled.shape[1])
    parts = others[:, np.linalg.solve(gram, scaled.T @ (own / unit)) > 0.5]
    last_digit = np.diff(np.unique(np.float32(np.r_[0, others.ravel(), own]))).min(initial=1)
    tolerance = np.clip(last_digit, _EXACT * abs(own), ROUNDING * abs(own))
    equal = abs(parts.sum(1) - own) <= tolerance
    sums = equal & (np.count_nonzero(parts, 1) > 1)
    if equal.mean() < MOST or sums.sum() < _SURE:
        return 1
    if np.ptp(parts[sums] / own[sums, None], axis=0).max() < 5 * ROUNDING:
        return 1  # Flows in fixed proportions show one sum, however often.
    each = np.clip(last_digit / abs(np.unique(own[sums])), _EXACT, 1)
    return 2.0 ** others.shape[1] * each.prod()  # Any subset of the others might have fitted.


def total_snapshots(links: Links) -> list[int]:
    """The places of the stamps that add up others: all of them, or those of one year."""
    stamps = links.snapshots.stamps
    forms = [re.sub(r"[0-9]+", "0", " ".join(parts)) for parts in stamps]
    times = Counter(forms)
    named = np.array([any(map(is_total, parts)) for parts in stamps], bool)
    odd = np.array([2 * times[form] <= len(forms) for form in forms], bool)
    found = []
    for m in np.flatnonzero(named if named.any() or odd.sum() > _CHECKED else odd)[:_CHECKED]:
        others = ~named & (np.arange(len(stamps)) != m)
        within = others & [_is_within(parts, stamps[m]) for parts in stamps]
        parts = within if within.any() else others
        own = np.bincount(links.pair, np.where(links.snapshot == m, links.values, 0))
        rest = np.bincount(links.pair, np.where(parts[links.snapshot], links.values, 0))
        telling = np.nan_to_num(abs(own) + abs(rest)) > 0
        equal = (abs(own - rest) <= (ROUNDING if named[m] else _EXACT) * abs(own))[telling]
        # Among names of all kinds, such as low, mid and high, one may be the sum of two by design.
        terms = np.count_nonzero(links.values[parts[links.snapshot]])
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


def differing_columns(links: Links) -> list[int]:
    """The free columns in which rows of one kind differ, but for row numbers and time zones."""
    search = links.columns
    kinds = links.kind.max() + 1
    if search is None or links.timed_rows or kinds == len(links):
        return []
    numbering = search.named(vocab.INDEX_NAMES - {"id"}) if search.has_header else []
    idle = {*numbering, *search.worded(vocab.ZONE_WORDS)}
    columns = (j for j in search.free if j not in idle)
    return [j for j in columns if distinct(links.kind, links.rows.coded(j).codes) > kinds]


def one_measure(links: Links, added: bool, options: Options) -> Links:
    """The rows without any that another row totals. Groups that may not be `added` are refused."""
    if (search := links.columns) is None or links.timed_rows:
        return links
    for j in _groupings(links):
        links = _without_parts(links, j, search)
    groupings = _groupings(links)
    if options.repeats is None:
        _require_one_unit(links, search, groupings)
    for j in groupings if links.imports is None else ():
        source, target = links.rows.cells(j) == np.array(links.labels, object)[links.ends].T
        if (source | target).all():  # The column names the end that reports each row.
            return replace(links, imports=target)
    if not (groupings and added):
        return links

    differ = f"rows for the same edge differ in {search.describe(*groupings)}"
    if links.guessed_snapshots and not links.snapshots.headers:
        raise Unsettled(
            f"{links.rows.name}: {differ}; set `snapshot` to such a column, or to none to add "
            "them up",
            {"snapshot": search.as_option(groupings)},
        )
    for j in groupings if options.repeats is None and links.snapshots.headers else ():
        versions = any(has_word(cell, vocab.VERSION_WORDS) for cell in links.rows.coded(j).texts)
        if has_word(search.names[j], vocab.MEASURE_WORDS) or versions:
            _refuse(links, search, j, "measures")
    links.rows.notes.append(f"The {differ}, and were added up.")
    return links


def _groupings(links: Links) -> list[int]:
    """A column with a new cell in most rows is an identifier or a measurement, not a grouping."""
    texts = {j: links.rows.coded(j).texts for j in differing_columns(links)}
    return [j for j in texts if 2 * len(texts[j]) <= len(links) + 2 or any(map(is_total, texts[j]))]


def _without_parts(links: Links, j: int, search: Search) -> Links:
    """Keep the rows of a total, such as "Both sexes", and the parts of one that has no value."""
    texts, member = links.rows.coded(j)
    named = np.array(list(map(is_total, texts)))
    plain = np.array([key(text) in vocab.TOTAL_WORDS for text in texts])
    found = _compare(_by_group(links.kind, member, links.values, len(texts))[0], named)
    sure = (found.equal >= MOST * found.present) & (found.sums > 1)
    sure |= named & (found.covers >= MOST * found.present) & (found.covers > 0)
    sure |= plain & (found.largest == found.present) & (found.largest > 0)
    if not sure.any():
        return links
    whole = member == sure.argmax()
    totalled = np.bincount(links.kind, whole & ~np.isnan(links.values)) > 0
    parted = np.bincount(links.kind, ~whole) > 0
    kept = (totalled | ~parted)[links.kind] == whole
    links.rows.notes.append(
        f"{quote(texts[sure.argmax()])} in {search.describe(j)} is the total of the other rows, so "
        f"{count((~kept).sum(), 'row')} that would count twice were left out."
    )
    return links.take(kept)


def _require_one_unit(links: Links, search: Search, groupings: list[int]) -> None:
    # If the value's name states its unit, a column of units is another number's.
    stated = not vocab.UNITS.isdisjoint(words(search.header("value")))
    for j in search.free:
        of_units = key(search.names[j]) in vocab.UNIT_NAMES and not stated
        if of_units or j in groupings:
            cells = {key(cell) or cell for cell in links.rows.coded(j).texts if cell}
            texts = [cell for cell in cells if not is_number(cell)]
            if len(texts if of_units else vocab.UNITS.intersection(texts)) > 1:
                _refuse(links, search, j, "units")


def _refuse(links: Links, search: Search, j: int, what: str) -> NoReturn:
    cells = list(filter(None, links.rows.coded(j).texts))
    raise Unsettled(
        f"{links.rows.name}: {search.describe(j)} has the {what} {quote(*cells[:5])}, which do "
        "not add up; set `where` to the rows of one",
        {"where": [f"{search.name(j)}={cells[0]}"]},
    )


def _by_group(
    group: np.ndarray, member: np.ndarray, values: np.ndarray, members: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """The members' values in each group that has several, and the mask of those that have any."""
    values = np.where(np.isnan(values), 0, values)
    entries = values / (abs(values).max() or 1), (group, member)
    table = sparse.csr_array(entries, shape=(group.max() + 1, members))
    table.eliminate_zeros()
    sizes = np.diff(table.indptr)
    return table[sizes > 1], sizes > 0


def _compare(table: sparse.csr_array, named: np.ndarray) -> Evidence:
    """Compare each member's value in a group with the sum of the rest."""
    own, member, sizes = table.data, table.indices, np.diff(table.indptr)
    rest = np.add.reduceat(own, table.indptr[:-1]).repeat(sizes) - own
    size = abs(own)
    equal = abs(own - rest) <= np.where(named, ROUNDING, _EXACT)[member] * size
    covers = equal | (named[member] & (size >= abs(rest)))
    largest = size == np.maximum.reduceat(size, table.indptr[:-1]).repeat(sizes)
    cases = (slice(None), equal, equal & (sizes > 2).repeat(sizes), covers, largest)
    return Evidence._make(np.bincount(member[case], None, len(named)) for case in cases)
