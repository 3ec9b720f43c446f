"""Whether the rows of a matrix are its sources or its targets, by the texts around it."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from wscjax.files.tables.options import Unsettled
from wscjax.files.tables.records import KEYED_MATRIX
from wscjax.files.tables.vocabulary import NODE_WORDS, TOTAL_NAMES, TOTAL_WORDS, has_word, words
from wscjax.files.text import quote

ROWS = ("sources", "targets")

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
_PLACES = NODE_WORDS | {"residence", "address", "region", "country", "county", "home", "point"}
_WEAK = {"source": "from out von", "target": "to into in nach"}
_AXES = {"row": "row", "column": "column", "col": "column"}
_OTHER = {"source": "target", "target": "source"}


class Captions(NamedTuple):
    """The texts around a matrix."""

    corner: str  # Names the rows, and after a slash the columns.
    of_rows: list[str]  # Above or beside the rows' labels, and the heads of the rows' totals.
    of_columns: list[str]  # Above the columns' labels, and the heads of the columns' totals.
    sentences: list[str]  # Titles, comments and footnotes.


def has_targets_in_rows(captions: Captions, rows: str | None, name: str, notes: list[str]) -> bool:
    """As the option says, or else the corner and the margins. Without a word they are sources."""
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
    if "target" in said:
        notes.append(
            f"Read a matrix whose rows are targets, as {quote(said['target'])} says; "
            "set `rows` to sources if they are not."
        )
        return True
    notes.append(
        "Read a matrix whose rows are sources and whose columns are targets; "
        "set `rows` to targets for the reverse."
    )
    return False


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
            axes = [_AXES[word] for word in _singular(words(text)) if word in _AXES]
            if ends and (axes or place == "row" or (place and len(set(ends)) == 1)):
                yield text, ends[0] if [*axes, place][0] == "row" else _OTHER[ends[0]]


def _ends(text: str) -> list[str]:
    """The ends that a text names, in its order. Small words count where there are no others."""
    found = list(_singular(words(text)))
    placed = len(found) == 1 or not _PLACES.isdisjoint(found)
    usual = {end: f"{_STRONG[end]} {_TIMELY[end] * placed}".split() for end in _STRONG}
    strong = [end for word in found for end in usual if word in usual[end]]
    brief = len(found) <= 2 and not re.search(r"\d", text)
    telling = brief or not _AXES.keys().isdisjoint(found)
    if len(found) > 1 and not has_word(text, TOTAL_WORDS | TOTAL_NAMES):
        found = [word for word in found if word not in ("in", "out")]
    weak = [end for word in found for end in _WEAK if word in _WEAK[end].split()]
    return strong or weak * telling


def _singular(found: Iterable[str]) -> Iterator[str]:
    return (word if word in ("entries", "previous") else word.removesuffix("s") for word in found)
