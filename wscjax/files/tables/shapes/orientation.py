"""Whether the rows of a matrix are its sources or its targets, and what speaks against that."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from wscjax.files.tables.records import KEYED_MATRIX
from wscjax.files.tables.vocabulary import END_WORDS, TOTAL_NAMES, TOTAL_WORDS, has_word, words
from wscjax.files.text import quote, warn

ROWS = ("sources", "targets")

_STRONG = {
    "source": "source origin sender sending exporter exporting entry entries boarding departure "
    "departing start pickup previous prior former ago last birth outflow outgoing outbound export "
    "emigration supplier seller herkunft quelle origine origen",
    "target": "target destination dest receiver receiving recipient importer importing exit "
    "alighting arrival arriving end dropoff current present inflow incoming inbound import "
    "immigration buyer workplace ziel destino destinazione",
}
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
    """As the option says, or a corner such as "to" or "destination\\origin". Else they do not."""
    if rows is not None:
        notes.append(f"Read a matrix whose rows are {rows}, as `rows` says.")
        return rows == "targets"
    label = re.split(r"[\\/|]", captions.corner)[0]
    named = [end for end, usual in END_WORDS.items() if has_word(label, usual)]
    if named == ["target"]:
        notes.append(
            f"Read a matrix whose rows are targets, as {quote(captions.corner)} says; "
            "set `rows` to sources if they are not."
        )
        return True
    notes.append(
        "Read a matrix whose rows are sources and whose columns are targets; "
        "set `rows` to targets for the reverse."
    )
    if KEYED_MATRIX in notes:
        warn(
            notes,
            f"{name}: its outer keys were taken as its columns, and so as targets; set `rows` to "
            "sources to confirm that, or to targets if flows start at the outer keys.",
        )
    against = [text for text, end in _evidence(captions, bool(named)) if end == "target"]
    if against:
        warn(
            notes,
            f"{name}: the rows were read as sources, but {quote(against[0])} suggests that they "
            "are targets, which would reverse every flow; set `rows` to targets or to sources.",
        )
    return False


def _evidence(captions: Captions, settled: bool) -> Iterator[tuple[str, str | None]]:
    """Each text, with the end that it gives the rows. A `settled` corner outweighs mere titles."""
    rows, *columns = re.split(r"[\\/|]", captions.corner)
    of_rows = [rows, *captions.of_rows]
    of_columns = [*columns, *captions.of_columns]
    for text in (*of_rows, *of_columns, *captions.sentences):
        ends = _ends(text)
        axes = [_AXES[word] for word in _singular(words(text)) if word in _AXES]
        if ends and axes:
            yield text, ends[0] if axes[0] == "row" else _OTHER[ends[0]]
        elif text in of_columns:
            yield text, _OTHER[ends[0]] if len(set(ends)) == 1 else None
        elif ends and (text in of_rows or not settled):
            yield text, ends[0]


def _ends(text: str) -> list[str]:
    """The ends that a text names, in its order. Small words count where there are no others."""
    found = list(_singular(words(text)))
    strong = [end for word in found for end in _STRONG if word in _STRONG[end].split()]
    brief = len(found) <= 2 and not re.search(r"\d", text)
    telling = brief or not _AXES.keys().isdisjoint(found)
    if len(found) > 1 and not has_word(text, TOTAL_WORDS | TOTAL_NAMES):
        found = [word for word in found if word not in ("in", "out")]
    weak = [end for word in found for end in _WEAK if word in _WEAK[end].split()]
    return strong or weak * telling


def _singular(found: Iterable[str]) -> Iterator[str]:
    return (word if word in ("entries", "previous") else word.removesuffix("s") for word in found)
