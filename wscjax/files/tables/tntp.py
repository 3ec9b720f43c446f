"""The links and the trips of the Transportation Networks collection, as rows of cells."""

import re
import sys
from collections.abc import Iterator

from wscjax.files.limits import require_cells
from wscjax.files.text import lines, quote

Rows = Iterator[tuple[int, list[str]]]

_ORIGIN = re.compile(r"^[ \t]*origin[ \t]+(\d+)\b", re.IGNORECASE | re.MULTILINE)
_TRIPS = re.compile(r"\s*(\d+)\s*:\s*([^\s:;]+)\s*(?:;|$)")


def tntp_rows(text: str, name: str, max_bytes: int) -> Rows:
    """The number and the cells of each line of links, or a row for each pair's trips."""
    has_trips = _ORIGIN.search(text) is not None
    # The colon of a pair's trips counts for the cell of their origin.
    spaced = text.replace(":", " : " if has_trips else " ").replace(";", " ")
    require_cells(name, spaced, " ", max_bytes)
    return _trips(text, name) if has_trips else _links(text, name)


def _links(text: str, name: str) -> Rows:
    """There are <metadata>, decorative colons and semicolons, and at times a name too many."""
    width = 0
    for number, line in enumerate(lines(text), 1):
        row = list(map(sys.intern, re.findall(r"[^\s:;]+", line)))
        if row and row[0].isdecimal() and len(row) != (width := width or len(row)):
            raise ValueError(
                f"{name}, line {number}: {len(row)} cells where the first link has {width}; "
                "complete or delete the row"
            )
        if not line.lstrip().startswith("<"):
            yield number, row


def _trips(text: str, name: str) -> Rows:
    """Below `Origin 1` stand pairs such as `2 : 8.0;`. Zero trips make no edge, as in a matrix."""
    yield -1, ["origin", "destination", "flow"]
    origin = ""
    for number, line in enumerate(lines(text), 1):
        line = line.partition("~")[0].strip()
        if line.startswith("<"):
            continue
        at = 0
        if heading := _ORIGIN.match(line):
            origin = heading[1]
            at = heading.end()
        while origin and (pair := _TRIPS.match(line, at)):
            at = pair.end()
            if not re.fullmatch(r"0+\.?0*(?:[eE][-+]?\d+)?", pair[2]):
                yield number, [origin, sys.intern(pair[1]), pair[2]]
        if at < len(line):
            raise ValueError(
                f"{name}, line {number}: {quote(line[at:].strip())} is not like 'Origin 1', or "
                "like '2 : 8.0;' below that; correct or delete it"
            )
