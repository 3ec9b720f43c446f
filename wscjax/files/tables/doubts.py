"""Signs that a table does not mean what adding up its rows assumes."""

from collections.abc import Sequence

import numpy as np

from wscjax.files.tables.links import Links
from wscjax.files.tables.netting import Slots
from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.snapshots import Snapshots
from wscjax.files.tables.vocabulary import TOTAL_NAMES, TOTAL_WORDS, has_word, key
from wscjax.files.text import quote, warn

MOST = 0.8
"""The share of cases from which a pattern is taken to be the table's rule."""
CLOSE = 0.02
"""How far rounding, or the spread of a quoted rate, may set two values apart."""
METERS = 0.25
"""How far the reports of a line's two ends may differ, by its losses and their errors."""


def doubt_pairs(links: Links, slots: Slots, added: bool, notes: list[str]) -> None:
    """Look at the edges that have exactly two rows in a snapshot."""
    order = np.argsort(slots.slot, kind="stable")
    _, starts, sizes = np.unique(slots.slot[order], return_index=True, return_counts=True)
    first, second = order[starts[sizes == 2]], order[starts[sizes == 2] + 1]
    a, b = links.values[first], links.values[second]
    telling = np.nan_to_num(abs(a) + abs(b)) > 0
    if links.counted or not telling.any():
        return
    edge = slots.edge[first][telling]
    same_way = (slots.sign[first] == slots.sign[second])[telling]
    a = a[telling]
    b = b[telling]
    usual = 2 * len(first) >= len(sizes)
    with np.errstate(over="ignore"):
        inverse = ~same_way & (a > 0) & (abs(a * b - 1) < CLOSE)
        miss = abs(np.where(same_way, a - b, a + b)) / np.maximum(abs(a), abs(b))
    name = links.rows.name
    if usual and inverse.mean() >= MOST and (abs(a[inverse] - 1) > CLOSE).any():
        warn(
            notes,
            f"{name}: reverse rows are reciprocals, as exchange rates are, and were subtracted; "
            "set `log` to use the logarithms of rates.",
        )
    elif added and _are_listed_twice(edge, same_way, miss, usual):
        warn(
            notes,
            f"{name}: pairs are listed twice with much the same flow, as when both ends report it, "
            "so their flow was doubled; set `repeats` to mean to count it once, or to sum.",
        )


def _are_listed_twice(
    edge: np.ndarray, same_way: np.ndarray, miss: np.ndarray, usual: bool
) -> bool:
    """Whether pairs of rows, whose values differ by the share `miss`, report one flow."""
    close = METERS / 2 if len(miss) >= 3 else CLOSE  # One or two pairs may agree by chance.
    if usual and np.mean(miss <= close) >= MOST:
        return True
    # Gross flows are positive both ways, so a reverse row of the other sign is a second report.
    mirrored = ~same_way & (miss <= METERS)
    opposed = ~same_way & (miss < 1)
    pairs = np.bincount(edge)
    steady = (pairs >= 3) & (
        np.bincount(edge, miss <= np.where(same_way, CLOSE, METERS)) >= MOST * pairs
    )
    return bool(
        mirrored.mean() >= 0.5 or steady.any() or (len(edge) >= 6 and opposed.mean() >= 0.9)
    )


def doubt_repeated_times(
    links: Links, snapshots: Snapshots, series: bool, notes: list[str]
) -> None:
    """Warn of a few times that have more rows for a link than the other times have."""
    if links.counted or not (series or links.timed_rows):
        return
    snapshot = snapshots.of(links.stamp)
    pair = links.pair
    _, slot, rows = np.unique(snapshot * len(links) + pair, return_inverse=True, return_counts=True)
    fewest = np.full(pair.max() + 1, 1 if links.timed_rows else len(links))
    np.minimum.at(fewest, pair, rows[slot])
    repeated = np.unique(snapshot[rows[slot] > fewest[pair]])
    wholly = (rows[slot] == 2 * fewest[pair])[np.isin(snapshot, repeated)].all()
    if len(repeated) and (links.timed_rows or wholly or 2 * len(repeated) <= len(snapshots.names)):
        warn(
            notes,
            f"{links.rows.name}: some rows have the same time, such as "
            f"{quote(snapshots.names[repeated[0]])}, as when clocks go back, and were combined; "
            "give each its own, as by an offset from UTC, or set `repeats` to mean or to sum.",
        )


def doubt_cancelling(links: Links, slots: Slots, flows: np.ndarray, notes: list[str]) -> None:
    """Warn if the rows have values, but the net flows have none."""
    net = flows.ravel()[slots.slot]
    gross = abs(links.values[~np.isnan(net)])
    if gross.any() and (abs(net[~np.isnan(net)]) <= 1e-12 * gross).all():
        warn(
            notes,
            f"{links.rows.name}: every flow cancelled against its reverse row, as distances or "
            "other symmetric values do; list each pair once, or set `directed`.",
        )


def doubt_totals(links: Links, snapshot: np.ndarray, notes: list[str]) -> None:
    """Warn of a node, such as World, whose rows are the sums of the rows beside them."""
    if links.counted:
        return
    named = np.array([has_word(n, TOTAL_WORDS) or key(n) in TOTAL_NAMES for n in links.labels])
    totals = np.zeros(len(named), bool)
    for near, far in (links.ends.T, links.ends.T[::-1]):
        group = np.unique(snapshot * len(named) + near, return_inverse=True)[1]
        totals |= _are_totals(group, far, np.nan_to_num(links.values), named)
    if totals.any():
        found = [links.labels[v] for v in np.flatnonzero(totals).tolist()]
        warn(
            notes,
            f"{links.rows.name}: {quote(*found)} is a node, but its flows are the total of the "
            "others'; set `drop` to it if it is their sum.",
        )


def _are_totals(
    group: np.ndarray, node: np.ndarray, values: np.ndarray, named: np.ndarray
) -> np.ndarray:
    """Rows of a group share one end and a snapshot, and `node` is their other end."""
    n = len(named)
    pairs, pair = np.unique(group * n + node, return_inverse=True)
    group, node, own = pairs // n, pairs % n, np.bincount(pair, values / (abs(values).max() or 1))
    rest, others = np.bincount(group, own)[group] - own, np.bincount(group, own != 0)[group] - 1
    equal = (own != 0) & (abs(own - rest) <= CLOSE / 10 * abs(own))
    # A total by name may also cover partners that the table leaves out.
    covers = named[node] & (others > 0) & (abs(own) >= (1 - CLOSE) * abs(rest))
    rows = np.bincount(node, (own != 0) & (others > 0), n)
    hits = np.bincount(node, equal | covers, n)
    sums = np.bincount(node, equal & (others > 1), n)
    present = 2 * hits >= np.sum(np.bincount(group, own != 0) > 1)
    return (hits >= MOST * rows) & (hits > 0) & (named | (present & (hits > 1) & (sums > 0)))


def doubt_groups(links: Links, slots: Slots, notes: list[str]) -> None:
    """Doubt the sums of repeated rows if an unused column splits them into groups."""
    search = links.columns
    if search is None or links.counted or links.matches:
        return
    reports = 0 if links.imports is None else links.imports
    kinds = 4 * slots.slot + 2 * (slots.sign < 0) + reports
    _, first, group = np.unique(kinds, return_index=True, return_inverse=True)
    if len(first) == len(links):
        return
    # A column with a new cell in most rows is an identifier or a measurement, not a grouping.
    columns = ((j, np.array(links.rows.column(j), object)) for j in search.free)
    splitting = [
        j
        for j, cells in columns
        if (cells != cells[first[group]]).any() and 2 * len(set(cells)) <= len(links) + 2
    ]
    if not splitting:
        return
    doubt = f"{links.rows.name}: rows for the same edge differ in {search.describe(*splitting)}"
    if links.guessed_snapshots and not links.stamps.columns:
        raise Unsettled(
            f"{doubt}; set `snapshot` to such a column, or to none to add them up",
            {"snapshot": search.as_option(splitting)},
        )
    if links.stamps.columns:
        warn(notes, f"{doubt} and were added up; filter the table if that is not meant.")


def doubt_snapshots(links: Links, snapshots: Sequence[str], notes: list[str]) -> None:
    """Warn of a guessed column of snapshots that groups hardly any rows."""
    if links.guessed_snapshots and len(snapshots) > max(len(links) / 2, 10):
        warn(
            notes,
            f"{links.rows.name}: {quote(*links.stamps.headers)} gives most rows a snapshot "
            "of their own; set `snapshot` to confirm it, or to none to add them up.",
        )


def doubt_margins(links: Links, slots: Slots, notes: list[str]) -> None:
    """Warn if a pair's margins are added, so that meeting often looks like winning clearly."""
    if len(np.unique(slots.slot)) < len(links):
        warn(
            notes,
            f"{links.rows.name}: the margins of a pair that met again were added; set `repeats` to "
            "mean to rank by least squares over the matches, or to sum to confirm it.",
        )
