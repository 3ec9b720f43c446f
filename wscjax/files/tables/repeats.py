"""Rows that report one flow twice, and values whose reverse rows cannot be subtracted."""

from dataclasses import replace

import numpy as np

from wscjax.files.tables.codes import distinct, in_turn, number
from wscjax.files.tables.links import Links
from wscjax.files.tables.options import Options, Unsettled
from wscjax.files.tables.totals import MOST, differing_columns
from wscjax.files.tables.vocabulary import CURRENCIES, PART_WORDS, PRICE_WORDS, has_word
from wscjax.files.text import count, quote

_CLOSE = 0.02  # How far rounding, or the spread of a quoted rate, may set two values apart.
_METERS = 0.25  # How far the reports of a line's two ends may differ, by its losses and errors.
_HABIT = 3  # Fewer cases show no habit.
_REMEDY = "set `repeats` to mean to count it once, or to sum"


def each_report_once(links: Links, parallel: bool, options: Options) -> Links:
    """The links without copies and second reports, unless the user says how repeats combine.

    With `parallel`, repeated rows are links of their own.
    """
    if not options.directed and options.repeats != "sum":
        _refuse_rates(links)
    if options.repeats is not None:
        return links
    links = _without_copies(links, parallel)
    if options.directed or links.edge.max() == links.pair.max():  # No row has a reverse.
        return links
    couples = _couples(links, opposite=True)
    _refuse_symmetry(links, *couples[:2])
    return _from_both_ends(links, *couples)


def _couples(links: Links, opposite: bool) -> tuple[np.ndarray, np.ndarray, bool]:
    """The first and second rows of couples, and whether most rows come in twos.

    A couple is an edge's only two rows in a snapshot, not both zero: of one kind, or `opposite`.
    """
    key = number(links.snapshot, links.edge) if opposite else links.kind
    twice = np.bincount(key) == 2
    rows = np.flatnonzero(twice[key])
    first, second = rows[np.argsort(key[rows], kind="stable")].reshape(-1, 2).T
    telling = np.nan_to_num(abs(links.values[first]) / 2 + abs(links.values[second]) / 2) > 0
    telling &= (links.ends[first, 0] != links.ends[second, 0]) == opposite
    return first[telling], second[telling], twice.mean() >= 0.5


def _refuse_rates(links: Links) -> None:
    """Refuse reciprocals, and prices between currencies: rates multiply along a path."""
    if (links.values <= 0).any():
        return
    first, second, usual = _couples(links, opposite=True)
    with np.errstate(over="ignore"):
        inverse = abs(links.values[first] * links.values[second] - 1) < _CLOSE
    uneven = abs(links.values[first][inverse] - 1) > _CLOSE
    reciprocal = usual and uneven.any() and inverse.mean() >= MOST
    priced = has_word(links.header("value"), PRICE_WORDS)
    quoted = priced and len(CURRENCIES.intersection(map(str.lower, links.labels))) > 1
    if reciprocal or quoted or has_word(links.header("value"), {"exchangerate", "fx"}):
        raise Unsettled(
            f"{links.rows.name}: the values are rates of exchange, which multiply and do not add; "
            "set `log` to use their logarithms, or `repeats` to sum if they are amounts",
            {"log": True},
        )


def _refuse_symmetry(links: Links, first: np.ndarray, second: np.ndarray) -> None:
    """Refuse several values that each equal their reverse, as distances do."""
    values = links.values[first]
    paired = 2 * len(first) == np.count_nonzero(np.nan_to_num(links.values))
    if paired and len(np.unique(values)) > 1 and (values == links.values[second]).all():
        raise Unsettled(
            f"{links.rows.name}: every value equals its reverse, as distances do, so all flows "
            "would cancel; list each pair once, or set `directed`, or `repeats` to sum to net them",
            {"directed": True},
        )


def _from_both_ends(links: Links, first: np.ndarray, second: np.ndarray, usual: bool) -> Links:
    """Turn the rows of the far end around, and mark them as a second report of the same flow.

    Gross flows are positive both ways, so it is a reverse row of the other sign that shows this.
    """
    if links.imports is not None or not (links.values < 0).any() or not len(first):
        return links
    miss = _miss(links.values[first], -links.values[second])
    mirrored = miss <= _METERS
    two_ended = _is_habit(links, first, mirrored)
    if len(miss) >= 2 * _HABIT:
        throughout = mirrored.mean() >= 0.5
    else:  # A few small numbers may be opposite by chance.
        large = (abs(links.values[first]) >= 10) & (miss <= _METERS / 2)
        throughout = mirrored.mean() >= MOST and (usual or large.all())
    if throughout:
        two_ended = np.bincount(links.edge, links.values < 0) > 0
    elif len(miss) >= 2 * _HABIT and np.mean(miss < 1) >= 0.9:
        raise Unsettled(
            f"{links.rows.where(second[0])}: reverse rows have the other sign, as when both ends "
            f"report one flow, but not the same size; {_REMEDY}",
            {"repeats": "mean"},
        )
    two_ended &= np.bincount(links.edge[first], minlength=len(two_ended)) > 0
    if not two_ended.any():
        return links

    far = two_ended[links.edge] & links.is_backward
    slot = number(links.snapshot, links.edge)
    empty = np.isnan(links.values)
    needless = two_ended[links.edge] & empty & (np.bincount(slot, ~empty)[slot] > 0)
    ends = np.where(far[:, None], links.ends[:, ::-1], links.ends)
    values = np.where(far, -links.values, links.values)
    return replace(links, ends=ends, values=values, imports=far).take(~needless)


def _without_copies(links: Links, parallel: bool) -> Links:
    """Leave out a reading that is written twice, and refuse other repeats that may be no parts."""
    kind, snapshot, series = links.kind, links.snapshot, links.snapshots.is_series
    if kind.max() + 1 == len(links):
        return links
    search = links.columns
    differing = [search.names[j] for j in differing_columns(links)] if search else []
    if any(has_word(name, PART_WORDS) for name in differing):
        return links

    rows = np.bincount(kind)[kind]
    originals = in_turn(kind, np.unique_inverse(np.nan_to_num(links.values))[1])[0]
    copied = len(originals) == kind.max() + 1  # Each repeated row has the value of the first.
    times = distinct(snapshot)
    dense = series and times >= _HABIT and kind.max() + 1 >= MOST * times * (links.pair.max() + 1)
    metered = series and links.are_readings
    if links.timed_rows or metered or (dense and not differing and not links.are_tallies):
        fewest = np.full(links.pair.max() + 1, 1 if links.timed_rows else len(links))
        np.minimum.at(fewest, links.pair, rows)
        extra = rows > fewest[links.pair]
        doubled = (rows == 2 * fewest[links.pair])[np.isin(snapshot, snapshot[extra])].all()
        rare = 2 * distinct(snapshot[extra]) <= times
        if extra.any() and copied and (rare or doubled) and fewest.max() == 1 == rows.min():
            links.rows.notes.append(
                f"Left out {count(len(links) - len(originals), 'value')} that an earlier row has "
                f"for the same time, from {links.rows.where(np.flatnonzero(extra)[-1])} back; "
                "set `repeats` to sum to add them."
            )
            return links.take(originals)
        if extra.any() and (rare or doubled or links.timed_rows):
            i = int(extra.argmax())
            time = links.snapshots.names[snapshot[i]]
            raise Unsettled(
                f"{links.rows.where(i)}: a link has several rows at {quote(time)}, as when clocks "
                "go back; give the times their offsets from UTC, or set `repeats` to mean or sum",
                {"repeats": "mean"},
            )
    if links.line and not differing and (links.guessed_snapshots or links.snapshots.headers):
        i = int(np.flatnonzero(rows > 1)[-1])
        twice = f"{links.rows.where(i)}: the line {quote(links.line.at(i))}"
        if not copied:
            raise Unsettled(
                f"{twice} has several rows in one snapshot; set `snapshot`, or `repeats` to mean "
                "or sum",
                {"repeats": "mean"},
            )
        left = count(len(links) - len(originals), "row")
        links.rows.notes.append(f"{twice} is listed twice; left out {left} as copies.")
        return links.take(originals)
    if not parallel:
        _refuse_twice(links, copied and not differing, dense)
    return links


def _refuse_twice(links: Links, copied: bool, dense: bool) -> None:
    """Refuse rows that agree with their repeats more than separate trips or sales would."""
    first, second, usual = _couples(links, opposite=False)
    values = links.values[first]
    if not len(first) or (links.header("value") and links.are_tallies and abs(values).max() < 10):
        return
    miss = _miss(values, links.values[second])
    close = _METERS / 2 if len(miss) >= _HABIT and not links.are_tallies else _CLOSE
    varied = len(np.unique(values)) > 1
    digits = max(len(f"{value:.6e}".lstrip("-")[:8].rstrip("0")) - 1 for value in values[:100])
    if (
        (varied and usual and np.mean(miss <= close) >= MOST)
        or (varied and _is_habit(links, first, miss <= _CLOSE).any())
        or (copied and (digits >= _HABIT or (dense and abs(values).max() >= 10)))
    ):
        i = second[miss.argmin()]
        raise Unsettled(
            f"{links.rows.where(i)}: a pair is listed twice with much the same flow, as in a copy "
            f"or when both ends report it; {_REMEDY}",
            {"repeats": "mean"},
        )


def _miss(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """By what share two values differ."""
    larger = np.maximum(abs(a), abs(b))
    return abs(a / larger - b / larger)


def _is_habit(links: Links, rows: np.ndarray, holds: np.ndarray) -> np.ndarray:
    """For each edge, whether something holds for most of its several rows among these."""
    edges = links.edge.max() + 1
    cases = np.bincount(links.edge[rows], None, edges)
    return (cases >= _HABIT) & (np.bincount(links.edge[rows], holds, edges) >= MOST * cases)
