"""Rows of numbers and lists of numbers, as PLY and binary OFF files hold them."""

import struct
from array import array
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.complexes.contents import Source
from wscjax.files.text import quote


class Property(NamedTuple):
    name: str
    code: str  # The type of its values, as `struct` writes it, with the byte order.
    counter: str | None = None  # For a list, the type of its length.


class Element(NamedTuple):
    name: str
    rows: int
    properties: list[Property]


class Column(NamedTuple):
    values: Any  # Those of all rows, in turn.
    sizes: Any  # How many each row has.


def binary_columns(
    source: Source, data: bytes, offset: int, element: Element
) -> tuple[dict[str, Column], int]:
    """The element's properties by name, and the offset after it."""
    start, columns = offset, _empty(element)
    least = sum(struct.calcsize(p.counter or p.code) for p in element.properties)
    if element.rows * least > len(data) - offset:
        raise ends_early(source, element)
    numbers = element.rows * len(element.properties)
    source.require_numbers(numbers)
    for row in range(element.rows):
        try:
            for (_, code, counter), column in zip(
                element.properties, columns.values(), strict=True
            ):
                size = 1
                if counter:
                    (size,) = struct.unpack_from(counter, data, offset)
                    offset += struct.calcsize(counter)
                    if size * struct.calcsize(code) > len(data) - offset:
                        raise ends_early(source, element)
                    numbers += size
                    source.require_numbers(numbers if row else element.rows * size)
                layout = f"{code[0]}{size}{code[1]}"
                column.values.extend(struct.unpack_from(layout, data, offset))
                column.sizes.append(size)
                offset += struct.calcsize(layout)
        except struct.error:
            raise ends_early(source, element) from None
        if row == 0 and (alike := _all_alike(data, start, element, columns)):
            return alike, start + element.rows * (offset - start)
    return columns, offset


def text_columns(
    source: Source, rows: Iterator[tuple[int, list[str]]], element: Element
) -> tuple[dict[str, Column], array]:
    """The element's properties by name, and the line of each row."""
    columns, lines = _empty(element), array("q")
    for _, (line, words) in zip(range(element.rows), rows, strict=False):
        lines.append(line)
        with suppress(ValueError, IndexError, OverflowError):
            at = 0
            for (_, _, counter), column in zip(element.properties, columns.values(), strict=True):
                size, at = (int(words[at]), at + 1) if counter else (1, at)
                column.values.extend(map(float, words[at : at + size]))
                column.sizes.append(size)
                at += size if size >= 0 else len(words)
            if at == len(words):
                continue
        raise ValueError(
            f"{source.at(line)}: {quote(' '.join(words))} is not a {quote(element.name)} of "
            f"{quote(*columns)}; correct the line, or the counts in the header"
        )
    if len(lines) < element.rows:
        raise ends_early(source, element)
    return columns, lines


def ends_early(source: Source, element: Element) -> ValueError:
    return ValueError(
        f"{source.name} ends before the {element.rows:,} rows of {quote(element.name)} that its "
        "header promises; copy or export it again"
    )


def left_over(place: str) -> ValueError:
    return ValueError(f"{place}: more data than the header promises; correct its counts")


def _empty(element: Element) -> dict[str, Column]:
    return {p.name: Column(array("d"), array("Q")) for p in element.properties}


def _all_alike(
    data: bytes, offset: int, element: Element, first: dict[str, Column]
) -> dict[str, Column] | None:
    """All rows at once, if their lists are as long as those of the first."""
    fields: list[tuple] = []
    for name, code, counter in element.properties:
        fields += [(f"{name} size", counter)] if counter else []
        fields.append((name, code, (first[name].sizes[0],)))
    if element.rows * np.dtype(fields).itemsize > len(data) - offset:
        return None
    table, columns = np.frombuffer(data, fields, element.rows, offset), {}
    for name, _, counter in element.properties:
        size = first[name].sizes[0]
        if counter and (table[f"{name} size"] != size).any():
            return None
        with np.errstate(invalid="ignore"):  # Damaged floats can be signalling NaNs.
            columns[name] = Column(table[name].astype(float).ravel(), np.full(len(table), size))
    return columns
