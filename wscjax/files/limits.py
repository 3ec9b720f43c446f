"""What `max_bytes` allows, and counting what a file holds before it is parsed.

Memory and time go to cells rather than bytes: a cell of two bytes takes a hundred once it is read.
So `max_bytes` also bounds how many things a file holds, and quick counts refuse it early.
"""

import sys
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import AnyStr

import numpy as np

MAX_BYTES = 500_000_000

BYTES_OF = {
    "words": 12,
    "numbers": 12,
    "cells": 25,
    "lines": 25,
    "values": 25,
    "elements": 25,
    "keys and values": 50,
    "nodes and edges": 200,
    "styles and names": 1000,
}
"""The share of `max_bytes` that each thing takes."""

_SMALL = 25_000_000  # Things whose shares add up to this are allowed under any `max_bytes`.
_MEMORY_OF_A_BYTE = 8  # Reading takes 4 for each byte of those shares, and JAX needs the rest.
_BLOCK = 1 << 16
_ENTITY_GROWTH = 100  # The XML parser lets entities make a document this many times longer.


class Refusal(ValueError):
    """A file that is not read although it may be whole, so it must not be called damaged."""


def require_size(what: str, size: int, max_bytes: int) -> None:
    """Refuse something of more than `max_bytes`."""
    if size > max_bytes:
        raise Refusal(
            f"{what} takes {size:,} bytes, over the limit of {max_bytes:,}; "
            "raise `max_bytes` if there is memory for it"
        )


def most(things: str, max_bytes: int) -> int:
    """How many of these things a file may hold.

    >>> most("cells", MAX_BYTES)
    20000000
    """
    allowed = min(max_bytes, _memory_cap() // _MEMORY_OF_A_BYTE)
    return max(allowed, _SMALL) // BYTES_OF[things]


def _memory_cap() -> int:
    """The bytes that this process may use, as `ulimit -v` or a cluster's scheduler sets them."""
    if sys.platform == "win32":
        return sys.maxsize
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return sys.maxsize if cap == resource.RLIM_INFINITY else cap


def require_few(name: str, number: int, things: str, max_bytes: int) -> None:
    """Refuse a file that holds `number` things or more, if that is too many."""
    limit = most(things, max_bytes)
    if number <= limit:
        return
    remedy = f"if there is memory raise `max_bytes` to {BYTES_OF[things]} times their number"
    if limit == most(things, sys.maxsize):
        remedy = f"raise this process's cap of {_memory_cap():,} bytes of memory"
    raise Refusal(
        f"{name} has {number:,} {things} or more, over the limit of {limit:,}; use a part of it, "
        f"or {remedy}"
    )


def _require_total(name: str, counts: Iterable[int], things: str, max_bytes: int) -> None:
    for total in accumulate(counts):
        require_few(name, total, things, max_bytes)


def require_lines(name: str, data: bytes, max_bytes: int) -> None:
    """Refuse text of too many lines, even if they are empty."""
    counts = (max(block.count(b"\n"), block.count(b"\r")) for block in _blocks(data))
    _require_total(name, counts, "lines", max_bytes)


def require_short_lines(name: str, text: str, max_bytes: int) -> None:
    """Refuse a line so long that it alone could hold too many cells."""
    longest = most("cells", max_bytes)
    start = 0
    while start + longest < len(text):
        if (end := text.rfind("\n", start, start + longest + 1)) < 0:
            line = text.count("\n", 0, start) + 1
            raise Refusal(
                f"{name}, line {line}: its length is over the limit of {longest:,} characters; "
                "raise `max_bytes` if there is memory for it"
            )
        start = end + 1


def require_words(name: str, text: str, max_bytes: int, things: str = "words") -> None:
    """Refuse text of too many words."""
    _require_total(name, map(_count_words, _blocks(text)), things, max_bytes)


def require_cells(name: str, text: str, delimiter: str, max_bytes: int) -> None:
    """Refuse delimited text of too many cells, empty ones included."""
    require_short_lines(name, text, max_bytes)
    blocks = _outside_quotes(text)
    marks = (block.count(delimiter) + block.count("\n") for block in blocks)
    counts = map(_count_words, blocks) if delimiter == " " else marks
    _require_total(name, counts, "cells", max_bytes)


def require_json_values(name: str, text: str, max_bytes: int) -> None:
    """Refuse JSON of too many values. A list or an object takes more memory, and counts twice."""
    text = text.replace("\\\\", "").replace('\\"', "")  # An escaped quotation mark ends no text.
    counts = (sum(map(block.count, ",[{")) for block in _outside_quotes(text))
    _require_total(name, counts, "values", max_bytes)


def count_elements(xml: bytes) -> int:
    """At most how many elements a piece of XML holds."""
    if b"<!ENTITY" in xml:
        return _ENTITY_GROWTH * len(xml) // len("<a/>")
    return xml.count(b"<") - xml.count(b"</")


def _blocks(text: AnyStr) -> Iterator[AnyStr]:
    return (text[start : start + _BLOCK] for start in range(0, len(text), _BLOCK))


def _outside_quotes(text: str) -> Iterator[str]:
    """The text in blocks, with one quotation mark in the place of each quotation."""
    inside = 0
    for block in _blocks(text):
        pieces = block.split('"')
        yield '"'.join(pieces[inside::2])
        inside = (inside + len(pieces) - 1) % 2


def _count_words(block: str) -> int:
    is_space = np.frombuffer(f" {block}".encode(errors="replace"), np.uint8) <= ord(" ")
    return int(np.count_nonzero(is_space[:-1] & ~is_space[1:]))
