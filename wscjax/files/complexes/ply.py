"""PLY meshes, as text or binary. Binary OFF has the same rows of numbers and lists."""

import re
import struct
from array import array
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from wscjax.files.complexes.contents import Contents, Source, worded_lines
from wscjax.files.complexes.meshes import mesh
from wscjax.files.text import quote

_END_HEADER = re.compile(rb"[\r\n][ \t]*end_header[ \t]*(?:\r\n|\n|\r)")
_BINARY = re.compile(rb"[\r\n][ \t]*format[ \t]+binary")
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_INTEGERS = {"char": "b", "uchar": "B", "short": "h", "ushort": "H", "int": "i", "uint": "I"}
_INTEGERS |= {"int8": "b", "uint8": "B", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I"}
_INTEGERS |= {"int64": "q", "uint64": "Q"}
_TYPES = _INTEGERS | {"float": "f", "double": "d", "float32": "f", "float64": "d"}


class Property(NamedTuple):
    name: str
    code: str  # The type of its values, as `struct` writes it, with the byte order.
    counter: str | None = None  # For a list, the type of its length.


class Element(NamedTuple):
    name: str
    rows: int
    properties: list[Property]

    def empty(self) -> dict[str, "Column"]:
        return {p.name: Column(array("d"), array("Q")) for p in self.properties}


class Column(NamedTuple):
    values: Any  # Those of all rows, in turn.
    sizes: Any  # How many each row has.


def binary_columns(source: Source, data: bytes, offset: int, element: Element) -> tuple[dict, int]:
    """The element's properties by name, and the offset after it."""
    start, columns = offset, element.empty()
    least = sum(struct.calcsize(p.counter or p.code) for p in element.properties)
    if element.rows * least > len(data) - offset:
        raise ends_early(source, element)
    numbers = element.rows * len(element.properties)
    source.require_numbers(numbers)
    for row in range(element.rows):
        try:
            for name, code, counter in element.properties:
                size = 1
                if counter:
                    (size,) = struct.unpack_from(counter, data, offset)
                    offset += struct.calcsize(counter)
                    if size * struct.calcsize(code) > len(data) - offset:
                        raise ends_early(source, element)
                    numbers += size
                    source.require_numbers(numbers if row else element.rows * size)
                layout = f"{code[0]}{size}{code[1]}"
                columns[name].values.extend(struct.unpack_from(layout, data, offset))
                columns[name].sizes.append(size)
                offset += struct.calcsize(layout)
        except struct.error:
            raise ends_early(source, element) from None
        if row == 0 and (alike := _all_alike(data, start, element, columns)):
            return alike, start + element.rows * (offset - start)
    return columns, offset


def _text_columns(source: Source, rows: Iterator, element: Element) -> tuple[dict, array]:
    """The element's properties by name, and the line of each row."""
    columns, lines = element.empty(), array("q")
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


def _all_alike(data: bytes, offset: int, element: Element, first: dict) -> dict | None:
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


def read_ply(source: Source) -> Contents:
    """The vertices, faces and edges. Other elements are skipped."""
    data = source.read()
    end = _END_HEADER.search(data)
    offset = end.end() if end and _BINARY.search(data, 0, end.end()) else len(data)
    rows = worded_lines(source.text(data[:offset]))
    binary, elements = _header(source, rows)
    found, lines = {}, {}
    for element in elements:
        if element.name in ("vertex", "face", "edge"):
            source.require_count(element.rows, f"rows of {quote(element.name)}")
        if binary:
            found[element.name], offset = binary_columns(source, data, offset, element)
        else:
            found[element.name], lines[element.name] = _text_columns(source, rows, element)
    if (extra := next(rows, None)) or data[offset:].strip():
        raise left_over(source.at(extra[0]) if extra else source.name)

    def place(kind: str, i: int) -> str:
        is_edge = kind == "face" and i >= len(sizes)
        return source.place(lines, *(("edge", i - len(sizes)) if is_edge else (kind, i)))

    def columns(name: str, *wanted: str) -> Any:
        if missing := [p for p in wanted if p not in found[name]]:
            raise ValueError(f"{source.name}: a {name} has no {quote(*missing)}; export it again")
        return [found[name][p] for p in wanted]

    def table(name: str, *wanted: str) -> np.ndarray:
        if name not in found:
            return np.zeros((0, len(wanted)))
        values, sizes = zip(*columns(name, *wanted), strict=True)
        if np.not_equal(sizes, 1).any():
            raise ValueError(f"{source.name}: {quote(*wanted)} hold lists; export it again")
        return np.column_stack(values)

    points = table("vertex", *("xyz" if "z" in found.get("vertex", ()) else "xy"))
    edges, corners, sizes = table("edge", "vertex1", "vertex2"), [], []
    if "face" in found:
        name = "vertex_index" if "vertex_index" in found["face"] else "vertex_indices"
        [(corners, sizes)] = columns("face", name)
    contents = mesh(points, np.r_[corners, edges.ravel()], np.r_[sizes, [2] * len(edges)], place)
    data_names = [p for p, (_, n) in found.get("vertex", {}).items() if np.equal(n, 1).all()]
    wanted = [p for p in data_names if source.wants_node_data and p not in ("x", "y", "z")]
    return contents._replace(node_data={p: table("vertex", p)[:, 0] for p in wanted})


def _header(source: Source, rows: Iterator[tuple[int, list[str]]]) -> tuple[bool, list[Element]]:
    """Whether the data is binary, and the elements that have any."""
    if next(rows, (0, []))[1] not in (["ply"], ["PLY"]):
        raise ValueError(f"{source.name} does not begin with 'ply'; set `format` to what it is")
    order, elements = "", dict[str, Element]()
    properties: list[Property] = []
    names: set[str] = set()
    for line, words in rows:
        match words:
            case ["comment" | "obj_info", *_]:
                pass
            case ["format", kind, _] if kind in _BYTE_ORDERS and not order:
                order = _BYTE_ORDERS[kind]
            case ["element", "tristrips", count] if count != "0":
                raise ValueError(f"{source.at(line)}: strips are not read; export plain faces")
            case ["element", name, count] if (
                order and re.fullmatch("[0-9]{1,18}", count) and name not in elements
            ):
                properties, names = [], set()
                elements[name] = Element(name, int(count), properties)
            case ["property", *types, name] if (
                elements and name not in names and (codes := _codes(types))
            ):
                properties.append(Property(name, *(order + code for code in codes)))
                names.add(name)
            case ["end_header"] if all(e.properties for e in elements.values() if e.rows):
                return order != "=", [e for e in elements.values() if e.rows]
            case _:
                raise ValueError(
                    f"{source.at(line)}: {quote(' '.join(words))} does not belong here in a PLY "
                    "header; correct the header, or export the mesh again"
                )
    raise ValueError(f"{source.name} ends before 'end_header'; copy or export it again")


def _codes(types: list[str]) -> str:
    """The code of a property's values, then that of its length. Empty if they are unknown."""
    match types:
        case [value] if value in _TYPES:
            return _TYPES[value]
        case ["list", length, value] if length in _INTEGERS and value in _TYPES:
            return _TYPES[value] + _INTEGERS[length]
    return ""
