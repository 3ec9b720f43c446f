"""What separates the cells of a text table."""

import re
from itertools import dropwhile, islice
from statistics import median_high

from wscjax.files.text import lines

COMMENT = re.compile(r"[#%~]+(?:\s+|$)|```")

_DELIMITERS = "\t;|, "  # From the rarest within a cell.
_TEXT_COMMA = re.compile(r"(?<!\d),|,(?!\d)")
_HEAD = 4_000_000  # The sample is taken from this many characters,
_LINES = 100  # has this many lines,
_LONGEST = 500  # and this many characters of each.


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
    """A line without its quoted text and its padding, and without its middle if it is long."""
    line = re.sub(r'"[^"]*"', "text", line.strip(" \n"))
    line = re.sub(r" *([\t;,| ]) *", r"\1", line)
    return line if len(line) <= _LONGEST else line[: _LONGEST // 2] + line[-_LONGEST // 2 :]
