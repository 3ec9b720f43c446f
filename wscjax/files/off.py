"""OFF meshes, as text or binary."""

import re
from array import array
from itertools import islice

import numpy as np

from wscjax.files.contents import Contents, Source, worded_lines
from wscjax.files.elements import Element, Property, binary_columns, ends_early, left_over
from wscjax.files.meshes import mesh
from wscjax.files.text import quote

# The keyword is optional, and the ModelNet collection runs it into the first count.
_HEADER = re.compile(r"(?:(?:ST)?C?N?OFF ?)?([0-9]{1,18}) ([0-9]{1,18})(?: [0-9]+)?", re.IGNORECASE)
_BINARY = re.compile(rb"OFF BINARY[^\n]*\n(.{4})(.{4}).{4}", re.DOTALL)


def read_off(source: Source) -> Contents:
    """The vertices and faces. Colours, normals and textures are skipped."""
    data = source.read()
    if header := _BINARY.match(data):
        return _read_binary(source, data, header)
    rows = worded_lines(source.text(data))
    line, words = next(rows, (1, []))
    if len(words) == 1:
        words += next(rows, (0, []))[1]
    if not (counts := _HEADER.fullmatch(" ".join(words))):
        raise ValueError(
            f"{source.at(line)}: {quote(' '.join(words))} is not an OFF header; begin with 'OFF' "
            "and the counts of vertices, faces and edges, or set `format`"
        )
    vertex, face = _elements(source, *map(int, counts.groups()))
    points, corners, sizes, lines = array("d"), array("q"), array("q"), array("q")
    width = 0
    for line, words in islice(rows, vertex.rows + face.rows):
        is_vertex = len(lines) < vertex.rows
        try:
            if is_vertex:
                x, y, z, *_ = map(float, words)
                points.extend((x, y, z))
                fits = len(words) == (width := width or len(words))
            else:
                sizes.append(size := int(words[0]))
                corners.extend(map(int, words[1 : size + 1]))
                fits = 0 < size < len(words) <= size + 5  # A colour has up to four numbers.
        except (ValueError, OverflowError):
            fits = False
        if not fits:
            kind = "vertex such as '0.5 0 1'" if is_vertex else "face such as '3 0 1 2'"
            raise ValueError(
                f"{source.at(line)}: {quote(' '.join(words))} is not a {kind}; "
                "correct the line, or the counts in the header"
            )
        lines.append(line)
    if len(lines) < vertex.rows + face.rows:
        raise ends_early(source, vertex if len(lines) < vertex.rows else face)
    for line, _ in rows:
        raise left_over(source.at(line))
    return mesh(
        np.reshape(points, (-1, 3)),
        corners,
        sizes,
        lambda i: source.at(lines[i]),
        lambda i: source.at(lines[vertex.rows + i]),
    )


def _elements(source: Source, vertices: int, faces: int) -> tuple[Element, Element]:
    source.require_count(vertices + faces, "vertices and faces")
    lists = [Property("corners", ">i", ">i"), Property("colour", ">f", ">i")]
    coordinates = [Property(axis, ">f") for axis in "xyz"]
    return Element("vertex", vertices, coordinates), Element("face", faces, lists)


def _read_binary(source: Source, data: bytes, header: re.Match[bytes]) -> Contents:
    vertex, face = _elements(source, *map(int.from_bytes, header.groups()))
    axes, offset = binary_columns(source, data, header.end(), vertex)
    lists, offset = binary_columns(source, data, offset, face)
    if data[offset:].strip():
        raise left_over(source.name)
    return mesh(
        np.column_stack([axis.values for axis in axes.values()]),
        *lists["corners"],
        lambda i: f"{source.name}, vertex {i}",
        lambda i: f"{source.name}, face {i}",
    )
