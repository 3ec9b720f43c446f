"""Complexes from files: which reader a file needs, and the complex of what it finds."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import jax
import numpy as np

from wscjax.files.complexes.contents import Contents, Source
from wscjax.files.complexes.hif import read_hif
from wscjax.files.complexes.libraries import read_clique_complex, read_mesh
from wscjax.files.complexes.obj import read_obj
from wscjax.files.complexes.off import read_off
from wscjax.files.complexes.ply import read_ply
from wscjax.files.complexes.simplex_lists import BENSON_NAME, read_benson, read_list
from wscjax.files.graphs.reading import KINDS, graph_format
from wscjax.files.limits import MAX_BYTES
from wscjax.files.unpacking import File, open_file, plain_name
from wscjax.files.unsupported import refuse_known
from wscjax.topology.builders import Limits, from_simplices
from wscjax.topology.cell_builders import fill
from wscjax.topology.closure import MAX_SIMPLICES
from wscjax.topology.polygons import as_loops
from wscjax.topology.record import Complex
from wscjax.topology.reduction import MAX_CORE

READERS: dict[str, Callable[[Source], Contents]] = {
    "obj": read_obj,
    "off": read_off,
    "ply": read_ply,
    "hif": read_hif,
    "benson": read_benson,
    "simplices": read_list,
}
READERS |= {kind: partial(read_mesh, kind) for kind in ("stl", "gmsh", "vtk")}
READERS |= {kind: partial(read_clique_complex, kind) for kind in KINDS}
_SUFFIXES = {f".{name}": name for name in ("obj", "off", "ply", "hif", "simplices", "stl", "vtk")}
_SUFFIXES |= {".json": "hif", ".msh": "gmsh", ".vtu": "vtk", ".vtp": "vtk"}


def read_complex(
    path: str | os.PathLike[str],
    order: int | None = None,
    *,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    max_bytes: int = MAX_BYTES,
    max_simplices: int = MAX_SIMPLICES,
    max_core: int = MAX_CORE,
    polygons: bool = False,
    weights: bool = True,
) -> Complex:
    r"""Read a mesh, a graph, a HIF file, Benson's pair of files, or a simplex on each line.

    The vertices of a mesh are numbered from 0 in the order of the file, its coordinates become
    `positions`, and its polygons are split into triangles. Elsewhere integers are vertex ids and
    anything else becomes `labels`. A graph gives its clique complex, up to triangles.

    Args:
        path: The file, which may be compressed; for Benson's format, either of the two.
        order: Leaves out the simplices above this order.
        format: "obj", "off", "ply", "stl", "gmsh", "vtk", "graphml", "gml", "pajek", "mtx", "hif",
            "benson" or "simplices". By default the file's name decides, or for a graph its content;
            anything else means "simplices".
        encoding: That of a text file which is not UTF-8.
        delimiter: What separates the vertices in a simplex list. By default it is detected.
        max_bytes: A larger file is refused, as is one with more cells or words than this allows.
        max_simplices: A larger complex is refused.
        max_core: As in `from_simplices`.
        polygons: Keeps a mesh's polygons as cells, and does not split them.
        weights: False leaves out the weights of a HIF file, which may be zero or negative there.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "square.obj")
    ...     _ = path.write_text("v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nf 1 2 3 4")
    ...     wsc.read_complex(path)
    Complex(4 nodes, 5 edges, 2 triangles)
    """
    if format is not None and format.lower() not in READERS:
        raise ValueError(f"`format` {format!r} is unknown; choose from {', '.join(READERS)}")
    source = Source(os.fspath(path), max_bytes, encoding, delimiter, max_simplices, order, max_core)
    return read_source(dataclasses.replace(source, polygons=polygons, weights=weights), format)[0]


def read_source(source: Source, format: str | None = None) -> tuple[Complex, Mapping]:
    """A complex and, if the source wants them, the arrays at the vertices of a PLY or VTK file."""
    if not (format := format or complex_format(source.name)):
        file = open_file(source.name, source.max_bytes)
        source = dataclasses.replace(source, data=file.data)
        if not (format := complex_format(file.name) or graph_format(file.data)):
            refuse_known(plain_name(file.name), file.data)
    found = READERS[(format or "simplices").lower()](source)
    if not any(rows.size for rows in found.simplices):
        raise ValueError(f"{source.name} holds no vertices; export it again, or set `format`")
    if found.unsplit and not source.polygons:
        raise ValueError(found.unsplit)
    try:
        cx = _build(source, found)
    except ValueError as error:
        raise ValueError(f"{source.name}: {error}") from None
    with jax.ensure_compile_time_eval():
        return dataclasses.replace(cx, positions=jax.device_put(found.positions)), found.node_data


def _build(source: Source, found: Contents) -> Complex:
    order = source.order
    limits: Limits = {"max_simplices": source.max_simplices, "max_core": source.max_core}
    if not source.polygons:
        return from_simplices(found.simplices, found.weights, order, labels=found.labels, **limits)
    if found.faces is None or any(rows.shape[1] > 3 for rows in found.simplices):
        raise ValueError("it is no mesh of a surface, and so has no `polygons`; leave that out")
    loops = as_loops([loop for rows in found.faces if rows.shape[1] > 2 for loop in rows])
    lines = [rows for rows in found.faces if rows.shape[1] == 2]
    sides = np.c_[loops.vertices, loops.stepped(1)]
    graph = from_simplices([found.simplices[0], sides, *lines], order=order, **limits)
    return fill(graph, loops, **limits) if order is None or order > 1 else graph


def complex_format(path: str | os.PathLike[str]) -> str | None:
    """The format of a complex that a file's name stands for, or None if it may be a flow table.

    >>> [complex_format(name) for name in ("bunny.PLY", "email-nverts.txt", "flows.txt")]
    ['ply', 'benson', None]
    """
    name = plain_name(os.fspath(path))
    suffix = os.path.splitext(name)[1].lower()
    return "benson" if BENSON_NAME.search(name) else _SUFFIXES.get(suffix)


def holds_complex(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> bool:
    """Whether a file is a mesh or complex. JSON, and what a zip holds, may be that or a table."""
    name = os.fspath(path)
    unclear = name.lower().endswith(".zip") or plain_name(name.lower()).endswith(".json")
    if not unclear or (file := _peek(name, max_bytes)) is None:
        return not unclear and complex_format(name) is not None
    if file.suffix == ".json":
        return b'"incidences"' in file.data.replace(b"\0", b"")
    return complex_format(file.name) is not None


def holds_graph(path: str | os.PathLike[str], max_bytes: int = MAX_BYTES) -> bool:
    """Whether a file is in a format for graphs, and so is a complex as well as a table."""
    file = _peek(os.fspath(path), max_bytes)
    return file is not None and graph_format(file.data) is not None


def _peek(name: str, max_bytes: int) -> File | None:
    """A pipe can be read only once, and what is wrong with a file is for its reader to say."""
    with suppress(ValueError, OSError):
        return open_file(name, max_bytes) if os.path.isfile(name) else None
    return None
