"""Wavefront OBJ meshes."""

import re
from array import array
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from wscjax.files.complexes.contents import Contents, Source, worded_lines
from wscjax.files.complexes.meshes import mesh
from wscjax.files.text import quote

_KEYWORD = re.compile(r"[A-Za-z_]{2,}|[gops]")
_GEOMETRY = re.compile(r"[vfl](?: [-+.0-9][-+./0-9eE]*\\?)*(?: \\)?")
_FREE_FORM = ("cstype", "curv", "curv2", "surf")


def read_obj(source: Source) -> Contents:
    """The vertices, faces and polylines. Textures, normals and groups are skipped."""
    text = source.text(source.read())
    source.require_count(text.count("\nv ") + text.count("\nf "), "vertices and faces")
    points, (corners, sizes, point_lines, face_lines) = array("d"), (array("q") for _ in range(4))
    for line, (keyword, *words) in _statements(text):
        try:
            if keyword == "v":
                x, y, z, *_ = map(float, words)
                points.extend((x, y, z))
                point_lines.append(line)
            elif keyword in ("f", "l") and len(words) >= (3 if keyword == "f" else 2):
                given = [int(word.partition("/")[0]) for word in words]
                run = [v - 1 if v >= 0 else v + len(point_lines) for v in given]
                for face in (run,) if keyword == "f" else pairwise(run):
                    corners.extend(face)
                    sizes.append(len(face))
                    face_lines.append(line)
            elif keyword in _FREE_FORM or not _KEYWORD.fullmatch(keyword):
                raise ValueError(keyword)
        except (ValueError, OverflowError):
            raise ValueError(
                f"{source.at(line)}: cannot read {quote(' '.join([keyword, *words]))}; export a "
                "polygon mesh, with lines such as 'v 0.5 0 1' and 'f 1 2 3'"
            ) from None
    place = partial(source.place, {"vertex": point_lines, "face": face_lines})
    return mesh(np.reshape(points, (-1, 3)), corners, sizes, place)


def _statements(text: str) -> Iterator[tuple[int, list[str]]]:
    """The lines, joined where one goes on after a backslash."""
    start, begun = 0, list[str]()
    for line, words in worded_lines(text):
        # A name or a Windows path may end in a backslash, and must not swallow a vertex or a face.
        if begun and len(words) > 1 and _GEOMETRY.fullmatch(" ".join(words)):
            yield start, begun
            begun = []
        if begun:
            line, words = start, begun + words
        if words[-1].endswith("\\"):
            start, begun = line, words[:-1] + words[-1].rstrip("\\").split()
        else:
            begun = []
            yield line, words
    if begun:
        yield start, begun
