"""What stands around a matrix: totals and facts that are no nodes, and texts on its direction."""

import difflib
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wscjax.files.tables import vocabulary as vocab
from wscjax.files.tables.cells import Table
from wscjax.files.tables.labels import number_labels
from wscjax.files.tables.links import Links
from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.records import KEYED_MATRIX
from wscjax.files.tables.totals import ROUNDING
from wscjax.files.tables.vocabulary import has_word, is_side, is_total, key, words
from wscjax.files.text import quote

_FAR = 3  # Values over this many times all others are of another kind.
_LONE = 20  # With more labels than this on one side only, the matrix is a rectangle.

_STRONG = {
    "source": "source src origin orig sender sending exporter exporting entry entries boarding "
    "departure departing pickup birth outflow outgoing outbound export emigration supplier seller "
    "herkunft quelle origine origen loser lost loss losse beaten",
    "target": "target tgt destination dest dst receiver receiving recipient importer importing "
    "exit alighting arrival arriving dropoff inflow incoming inbound import immigration buyer "
    "workplace ziel destino destinazione winner winning won win beat",
}
# These name an end only alone, or beside a place: "Current prices" names none.
_TIMELY = {"source": "start previous prior former ago last", "target": "end current present"}
_PLACES = vocab.NODE_WORDS | {
    "residence",
    "address",
    "region",
    "country",
    "county",
    "home",
    "point",
}
_WEAK = {"source": "from out von", "target": "to into in nach"}
_AXES = {"row": "row", "column": "column", "col": "column"}
_OTHER = {"source": "target", "target": "source"}


class Margins(NamedTuple):
    """Masks of the rows, or of the columns."""

    outside: np.ndarray  # No nodes.
    totals: np.ndarray  # Those of them that add up the other lines.


def find_margins(
    values: np.ndarray, sources: list[str], targets: list[str], only_totals: bool
) -> tuple[Margins, Margins]:
    """The margins among the rows, and among the columns."""
    views = ((values, sources, targets), (values.T, targets, sources))
    # A label on both sides is a total on both, or on neither.
    by_label = [dict(zip(view[1], _total_shares(*view), strict=True)) for view in views]
    filled = np.nan_to_num(values)
    # Totals under another name: both last lines are sums, and they meet in the grand total.
    last = min(values.shape) > 3 and _ends_in_sum(filled) and _ends_in_sum(filled.T)

    found = []
    for (_, labels, _), own, other in zip(views, by_label, by_label[::-1], strict=True):
        totals = np.array([own[n] + other.get(n, own[n]) > 1 for n in labels])
        totals[-1] |= last
        found.append(totals)
    return tuple(  # type: ignore[return-value]
        Margins(totals, totals) if only_totals else _with_side_lines(*view, totals, across)
        for view, totals, across in zip(views, found, found[::-1], strict=True)
    )


def require_nodes(links: Links, rows: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse a label on one side only, unless it stands in line with the nodes.

    A cross-tabulation lacks the row of a node that only receives, but keeps its labels in order.
    """
    shared = set(rows) & set(columns)
    lone_rows = [label for label in rows if label not in shared]
    lone_columns = [label for label in columns if label not in shared]
    for label in lone_rows[:_LONE]:
        facing = [c for c in columns[rows.index(label) :][:1] if c in lone_columns]
        for twin in (facing * (len(rows) == len(columns)) + misspelt(label, lone_columns))[:1]:
            raise Unsettled(
                f"{links.rows.name}: the matrix has {quote(label)} only as a row and {quote(twin)} "
                f"only as a column; set `merge` to {quote(f'{label}={twin}')} if those are one "
                "node, or `shape` to matrix if they are two",
                {"merge": [f"{label}={twin}"]},
            )
    size = np.nan_to_num(abs(links.values))
    for side, labels, lone in (("row", rows, lone_rows), ("column", columns, lone_columns)):
        ordered = list(labels) in (sorted(labels), list(number_labels(labels)))
        for label in {labels[0], labels[-1]}.intersection(lone):
            own = np.equal(links.labels, label)[links.ends].any(1)
            if not ordered or size[own].max(initial=0) / _FAR > size[~own].max(initial=0):
                raise Unsettled(
                    f"{links.rows.name}: the matrix has {quote(label)} only as a {side}; set "
                    "`drop` to it if it is no node, or `shape` to matrix if it is one",
                    {"drop": [label]},
                )


def misspelt(label: str, known: Sequence[str]) -> list[str]:
    """The known label that this one may be a slip for, if any. Another number is no slip."""
    numbers = re.findall(r"\d+", label)
    alike = [other for other in known if re.findall(r"\d+", other) == numbers]
    return difflib.get_close_matches(label, alike, 1, cutoff=0.75)


def _total_shares(values: np.ndarray, labels: list[str], across: list[str]) -> np.ndarray:
    """For each row that is named as a total, the share of its entries that bear that out."""
    named = np.array([is_total(label) or not label for label in labels])
    if not named.any():
        return np.zeros(len(labels))
    inner = np.array([not is_total(label) and not is_side(label) for label in across])
    whole = np.nan_to_num(values)[:, inner] * ~named[:, None]
    diagonal = np.equal.outer(np.array(labels, object), np.array(across, object)[inner])
    shares = np.zeros(len(labels))
    for i in np.flatnonzero(named):
        own = np.nan_to_num(values[i, inner])
        for parts in (whole, whole * ~diagonal):
            # A subtotal adds up the run of rows above it, or below it.
            for run in (parts[:i][~named[:i]][::-1], parts[i:][~named[i:]]):
                sums = run.cumsum(0)[min(len(run), 2) - 1 :]
                equal = (abs(sums - own) <= ROUNDING * abs(own)) & (own != 0)
                shares[i] = max(shares[i], equal.sum(1).max(initial=0) / max(np.sum(own != 0), 1))
        covers = own.any() and (own >= (1 - ROUNDING) * (whole * ~diagonal).sum(0)).all()
        plain = key(labels[i]) in vocab.PLAIN_TOTALS
        if labels[i] in across:  # A place sends nothing to itself, while totals meet in their sum.
            corner = values[i, across.index(labels[i])]
            shares[i] += plain and (corner > abs(own).max(initial=0) or (covers and corner != 0))
        else:
            shares[i] += bool(labels[i]) and (covers or key(labels[i]) in vocab.TOTAL_WORDS)
    return shares


def _ends_in_sum(values: np.ndarray) -> bool:
    miss = abs(values[:-1].sum(0) - values[-1]).sum()
    return bool(values[-1].any() and miss <= ROUNDING * abs(values[-1]).sum())


def _with_side_lines(
    values: np.ndarray, labels: list[str], across: list[str], totals: np.ndarray, beside: np.ndarray
) -> Margins:
    """Add the rows without a column that are named as facts, or follow from the flows."""
    place = {label: i for i, label in enumerate(labels)}
    lone = ~np.isin(labels, across) & ~totals
    if not lone.any():
        return Margins(totals, totals)
    outside = totals | (lone & [is_side(label) for label in labels])
    totals = totals.copy()
    inner = ~beside & [label in place or not is_side(label) for label in across]
    shared = np.flatnonzero(inner & np.isin(across, labels))
    flows = np.nan_to_num(values) * np.not_equal.outer(np.array(labels, object), across)
    for i in np.flatnonzero(lone) if lone.sum() <= _LONE and len(shared) > 2 else ():
        own = flows[i, shared]
        inflow = flows[~outside & ~lone][:, shared].sum(0)
        outflow = flows[[place[across[j]] for j in shared]][:, shared].sum(1)
        derived = np.array([inflow, outflow, inflow + outflow, inflow - outflow, outflow - inflow])
        fits = own.any() & (abs(derived - own).sum(1) <= ROUNDING * abs(own).sum())
        outside[i] |= fits.any()
        totals[i] = fits[0]
    return Margins(outside, totals)


class Captions(NamedTuple):
    """The texts around a matrix."""

    corner: str  # Names the rows, and after a slash the columns.
    of_rows: list[str]  # Above or beside the rows' labels, and the heads of the rows' totals.
    of_columns: list[str]  # Above the columns' labels, and the heads of the columns' totals.
    sentences: list[str]  # Titles, comments and footnotes.


def has_targets_in_rows(captions: Captions, rows: str | None, table: Table) -> bool:
    """As the option says, or else the corner and the margins. Without a word they are sources."""
    name, notes = table.name, table.notes
    if rows is not None:
        notes.append(f"Read a matrix whose rows are {rows}, as `rows` says.")
        return rows == "targets"
    if KEYED_MATRIX in notes:
        raise Unsettled(
            f"{name}: the outer keys of a matrix may be its sources or its targets; set `rows` to "
            "sources if they are its columns, as pandas writes by default, or else to targets",
            {"rows": "sources"},
        )
    said = {end: text for text, end in _evidence(captions)}
    titles = {ends[0]: text for text in captions.sentences if (ends := _ends(text))}
    if len(said) > 1 or (not said and "target" in titles):
        raise Unsettled(
            f"{name}: {quote((said or titles)['target'])} suggests that the rows are targets, "
            "which would reverse every flow; set `rows` to targets or to sources",
            {"rows": "targets"},
        )
    way = "sources and whose columns are targets; set `rows` to targets for the reverse"
    if "target" in said:
        way = f"targets, as {quote(said['target'])} says; set `rows` to sources if they are not"
    notes.append(f"Read a matrix whose rows are {way}.")
    return "target" in said


def _evidence(captions: Captions) -> Iterator[tuple[str, str]]:
    """Each text that speaks of the rows or the columns, with the end that it gives the rows."""
    rows, *columns = re.split(r"[\\/|]", captions.corner)
    placed = {
        "row": [rows, *captions.of_rows],
        "column": [*columns, *captions.of_columns],
        None: captions.sentences,
    }
    for place, texts in placed.items():
        for text in texts:
            ends = _ends(text)
            axes = [_AXES[word] for word in _singular(text) if word in _AXES]
            if ends and (axes or place == "row" or (place and len(set(ends)) == 1)):
                yield text, ends[0] if [*axes, place][0] == "row" else _OTHER[ends[0]]


def _ends(text: str) -> list[str]:
    """The ends that a text names, in its order. Small words count where there are no others."""
    found = _singular(text)
    placed = len(found) == 1 or not _PLACES.isdisjoint(found)
    usual = {end: f"{_STRONG[end]} {_TIMELY[end] * placed}".split() for end in _STRONG}
    strong = [end for word in found for end in usual if word in usual[end]]
    brief = len(found) <= 2 and not re.search(r"\d", text)
    telling = brief or not _AXES.keys().isdisjoint(found)
    if len(found) > 1 and not has_word(text, vocab.PLAIN_TOTALS):
        found = [word for word in found if word not in ("in", "out")]
    weak = [end for word in found for end in _WEAK if word in _WEAK[end].split()]
    return strong or weak * telling


def _singular(text: str) -> list[str]:
    return [w if w in ("entries", "previous") else w.removesuffix("s") for w in words(text)]
