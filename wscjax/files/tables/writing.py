"""Writing tables that are safe to open in a spreadsheet."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wscjax.core.atomic import atomic_file

# Text that a spreadsheet would run as a formula, or a reader skip as a comment, is written behind
# an apostrophe. So is such text behind apostrophes of its own, which keeps the escape reversible.
_ACTIVE = re.compile(r"'*(?:[=+\-@\t\r]|[#%~]+(?:\s|$)|```)")
# A spreadsheet that splits at semicolons or tabs sees no quotation marks around our cells. So a
# cell may also begin within the text, and a formula there gets an apostrophe too.
_INNER_FORMULA = re.compile(r"""(?<=[;\t\r\n])(?=['" ]*[=+\-@])""")
_INNER_ESCAPE = re.compile(r"""(?<=[;\t\r\n])'(?=['" ]*[=+\-@])""")
_SIGNED_NUMBER = re.compile(r"-(?:[0-9]+(?:\.[0-9]+)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_ROWS_AT_ONCE = 50_000


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula.

    >>> [escape(text) for text in ("=1+1", "@x", "-1", "AT", "x;=5+5")]
    ["'=1+1", "'@x", '-1', 'AT', "'x;'=5+5"]
    """
    is_active = _ACTIVE.match(text) and not _SIGNED_NUMBER.fullmatch(text)
    if is_active or _INNER_FORMULA.search(text):
        return "'" + _INNER_FORMULA.sub("'", text)
    return text


def unescape(text: str) -> str:
    """Undo `escape`."""
    if text.startswith("'") and (_ACTIVE.match(text) or _INNER_ESCAPE.search(text)):
        return _INNER_ESCAPE.sub("", text[1:])
    return text


def write_table(
    path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any] | np.ndarray]
) -> None:
    """Write named columns of one length as a UTF-8 CSV file, atomically.

    Floats keep every digit, NaN and None become empty cells, and text passes through `escape`.
    """
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"a table needs columns of one length, but got lengths {lengths}")
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_cell, columns)) + "\n")
        for start in range(0, max(lengths.values()), _ROWS_AT_ONCE):
            block = (_cells(column[start : start + _ROWS_AT_ONCE]) for column in columns.values())
            file.write("\n".join(map(",".join, zip(*block, strict=True))) + "\n")


def _cells(column: Any) -> list[str]:
    values = column.tolist() if hasattr(column, "tolist") else column
    texts = {text: _cell(text) for text in {value for value in values if isinstance(value, str)}}
    return [texts[value] if isinstance(value, str) else _cell(value) for value in values]


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None or value != value else str(value)
    text = escape(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
