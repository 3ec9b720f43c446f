"""OFF meshes, as text or binary."""

import re
from array import array
from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from wscjax.files.complexes.contents import Contents, Source, worded_lines
from wscjax.files.complexes.meshes import mesh
from wscjax.files.complexes.ply import Element, Property, binary_columns, ends_early, left_over
from wscjax.files.text import quote

# The keyword is optional, and the ModelNet collection runs it into the first count.
# A small `n` announces the dimension, and a `4` a last coordinate that divides the others.
_KEYWORD = re.compile(r"(?i:(?:ST)?C?)N?(?P<homogeneous>4)?(?P<any_dimension>n)?(?i:OFF)")
_COUNTS = re.compile(r"([0-9]{1,18}) ([0-9]{1,18})(?: [0-9]+)?")
_DIMENSION = re.compile(r"[1-9][0-9]{0,5}")
_BINARY = re.compile(rb"OFF BINARY[^\n]*\n(.{4})(.{4}).{4}", re.DOTALL)


def read_off(source: Source) -> Contents:
    """The vertices and faces. Colours, normals and textures are skipped."""
    data = source.read()
    if header := _BINARY.match(data):
        return _read_binary(source, data, header)
    rows = worded_lines(source.text(data))
    vertices, faces, dimension, homogeneous = _header(source, rows)
    vertex, face = _elements(source, vertices, faces)
    needed = dimension + homogeneous
    points, corners, sizes, lines = array("d"), array("q"), array("q"), array("q")
    width = 0
    for line, words in islice(rows, vertex.rows + face.rows):
        is_vertex = len(lines) < vertex.rows
        try:
            if is_vertex:
                point = list(map(float, words))[:needed]
                points.extend([x / point[-1] for x in point[:-1]] if homogeneous else point)
                fits = needed <= len(words) == (width := width or len(words))
            else:
                sizes.append(size := int(words[0]))
                corners.extend(map(int, words[1 : size + 1]))
                fits = 0 < size < len(words) <= size + 5  # A colour has up to four numbers.
        except (ValueError, OverflowError, ZeroDivisionError):
            fits = False
        if not fits:
            kind = f"vertex of {needed} numbers" if is_vertex else "face such as '3 0 1 2'"
            raise ValueError(
                f"{source.at(line)}: {quote(' '.join(words))} is not a {kind}; "
                "correct the line, or the counts in the header"
            )
        lines.append(line)
    if len(lines) < vertex.rows + face.rows:
        raise ends_early(source, vertex if len(lines) < vertex.rows else face)
    for line, _ in rows:
        raise left_over(source.at(line))
    place = partial(source.place, {"vertex": lines, "face": lines[vertex.rows :]})
    return mesh(np.reshape(points, (-1, dimension)), corners, sizes, place)


def _header(source: Source, rows: Iterator[tuple[int, list[str]]]) -> tuple[int, int, int, bool]:
    """The counts of vertices and faces, the dimension, and whether coordinates are homogeneous."""
    line, words = next(rows, (1, []))
    text = " ".join(words)
    keyword = _KEYWORD.match(text)
    rest = text[keyword.end() if keyword else 0 :].split() or next(rows, (0, []))[1]
    dimension = "3"
    # Before two or three counts, `nOFF` may be `NOFF` in small letters, which announces normals.
    if keyword and keyword["any_dimension"] and len(rest) in (1, 4):
        dimension, rest = rest[0], rest[1:] or next(rows, (0, []))[1]
    if not (counts := _COUNTS.fullmatch(" ".join(rest))) or not _DIMENSION.fullmatch(dimension):
        raise ValueError(
            f"{source.at(line)}: {quote(text)} is not an OFF header, or lacks its counts; begin "
            "with 'OFF' and the counts of vertices, faces and edges, or set `format`"
        )
    return int(counts[1]), int(counts[2]), int(dimension), bool(keyword and keyword["homogeneous"])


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
    points = np.column_stack([axis.values for axis in axes.values()])
    return mesh(points, lists["corners"].values, lists["corners"].sizes, partial(source.place, {}))
