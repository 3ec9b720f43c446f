"""Tables in text: what separates their cells, and the Transportation Networks collection's TNTP."""

import csv
import re
from array import array
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, dropwhile, islice
from statistics import median_high

import numpy as np

from wscjax.files.limits import most, require_cells, require_few
from wscjax.files.tables.cells import COMMENT, Table, table_of
from wscjax.files.tables.codes import Coded
from wscjax.files.text import lines, quote

Rows = Iterator[tuple[int, list[str]]]
"""The line on which each row begins, and its cells."""

_DELIMITERS = "\t;|, "  # From the rarest within a cell.
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_TEXT_COMMA = re.compile(r"(?<!\d),|,(?!\d)")
_HEAD = 4_000_000  # The sample is taken from this many characters,
_LINES = 100  # has this many lines,
_LONGEST = 500  # and this many characters of each.
_BLOCK = 2**18
_ORIGIN = re.compile(r"^[ \t]*origin[ \t]+(\d+)\b", re.IGNORECASE | re.MULTILINE)
_TRIPS = re.compile(r"\s*(\d+)\s*:\s*([^\s:;]+)\s*(?:;|$)")


def read_delimited(text: str, name: str, delimiter: str | None, max_bytes: int) -> Table:
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = _DELIMITER_NAMES.get(delimiter or "", delimiter) or find_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"`delimiter` must be one character, tab or space, not {delimiter!r}")
    require_cells(name, text, delimiter, max_bytes)
    usual_length = csv.field_size_limit(min(most("cells", max_bytes), 2**31 - 1))
    try:
        return _collect(name, _split(text, name, delimiter), delimiter, max_bytes)
    finally:
        csv.field_size_limit(usual_length)  # It is a setting of the whole process.


def read_tntp(text: str, name: str, max_bytes: int) -> Table:
    """A row for each line of links, or for each pair's trips."""
    has_trips = _ORIGIN.search(text) is not None
    # The colon of a pair's trips counts for the cell of their origin.
    spaced = text.replace(":", " : " if has_trips else " ").replace(";", " ")
    require_cells(name, spaced, " ", max_bytes)
    return _collect(name, (_trips if has_trips else _links)(text, name), None, max_bytes)


def find_delimiter(text: str) -> str:
    """The mark that most of the first lines have. Among several, CleverCSV chooses."""
    content = (line for line in lines(text[:_HEAD]) if line.strip() and not COMMENT.match(line))
    sample = [_shortened(line) for line in islice(content, _LINES)] or [""]
    usual = {mark: median_high(line.count(mark) for line in sample) for mark in _DELIMITERS}
    marks = [mark for mark in _DELIMITERS if usual[mark]]
    if " " in marks and any(usual[mark] > 1 for mark in marks[:-1]):
        marks.remove(" ")  # It is part of a label or a time.
    if marks == [",", " "] and usual[" "] > 1 and not any(map(_TEXT_COMMA.search, sample)):
        marks.remove(",")  # It is a decimal mark.
    if len(marks) < 2:  # Importing CleverCSV takes longer than reading most tables.
        return marks[0] if marks else ","

    import clevercsv

    rows = dropwhile(lambda title: all(title.count(m) != usual[m] for m in marks), sample)
    dialect = clevercsv.Detector().detect("\n".join(rows), marks)
    return (dialect and dialect.delimiter) or marks[0]


def _shortened(line: str) -> str:
    """A line without its quoted text, without its middle if it is long, and without padding."""
    line = re.sub(r'"[^"]*"', "text", line.strip(" \n"))
    line = line if len(line) <= _LONGEST else line[: _LONGEST // 2] + line[-_LONGEST // 2 :]
    return re.sub(r" *([\t;,| ]) *", r"\1", line)


def _collect(name: str, rows: Rows, delimiter: str | None, max_bytes: int) -> Table:
    """Number the cells block by block: one dictionary for all would outgrow the CPU's cache."""
    widths: list[int] = []
    numbers: list[int] = []

    def counted() -> Iterator[list[str]]:
        for line, row in rows:
            widths.append(len(row))
            numbers.append(line)
            yield row

    cells = chain.from_iterable(counted())
    texts: list[str] = []
    codes = array("i")
    while (block := Coded.of(islice(cells, _BLOCK))).texts:
        codes.frombytes((len(texts) + block.codes).astype(np.intc).tobytes())
        texts += map(str.strip, block.texts)
        # A stray quotation mark hides cells from `require_cells`.
        require_few(name, len(codes), "cells", max_bytes)
    return replace(table_of(name, texts, codes, widths, numbers), unit="line", delimiter=delimiter)


def _split(text: str, name: str, delimiter: str) -> Rows:
    source = lines(text)
    if delimiter == " ":
        source = (line.replace("\t", " ").strip(" \n") + "\n" for line in source)
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, line {line}: cannot split it at {delimiter!r} ({error}); "
            "close any open quotation mark, or set `delimiter`"
        ) from None


def _links(text: str, name: str) -> Rows:
    """There are <metadata>, decorative colons and semicolons, and at times a name too many."""
    width = 0
    for number, line in enumerate(lines(text), 1):
        row = re.findall(r"[^\s:;]+", line)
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
                yield number, [origin, pair[1], pair[2]]
        if at < len(line):
            raise ValueError(
                f"{name}, line {number}: {quote(line[at:].strip())} is not like 'Origin 1', or "
                "like '2 : 8.0;' below that; correct or delete it"
            )
