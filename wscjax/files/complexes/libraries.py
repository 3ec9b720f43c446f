"""Formats that other libraries parse: STL, Gmsh and VTK meshes, and graphs."""

import codecs
import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from wscjax.core.optional import require
from wscjax.files.complexes import worker
from wscjax.files.complexes.contents import Contents, Source, worded_lines
from wscjax.files.complexes.meshes import mesh
from wscjax.files.graphs.reading import read_graph
from wscjax.files.limits import Refusal, require_size
from wscjax.files.text import parsing
from wscjax.topology.closure import cliques, unique_rows

_NAMES = {"stl": "STL", "gmsh": "a Gmsh mesh", "vtk": "a VTK mesh"}
_REMEDY = "export it again, or as OBJ or PLY"
# The corners of each kind of cell. Those of higher degree list their corners first.
_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "polygon": None}
_DECLARED = re.compile(rb'(?:NumberOf(?:Points|Cells|Polys)="|\n(?:POINTS|CELLS|POLYGONS) +)(\d+)')
_BYTES_OF_A_POINT = 24
_STL_HEADER = 84  # In a binary file. Its last 4 bytes count the triangles.
_STL_TRIANGLE = 50
_STL_WORDS = 12  # The numbers of a triangle: a normal and three corners.
_WIDE_TEXT = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)


def read_mesh(kind: str, source: Source) -> Contents:
    """A mesh by meshio or VTK. The corners of an STL file are joined where they coincide."""
    parser = "vtkmodules" if kind == "vtk" else "meshio"
    library = require(parser, f"reading {_NAMES[kind]}", "meshes")
    data = source.read()
    if kind == "stl":
        data = _whole_stl(source, data)
    elif kind == "vtk":
        declared = max((int(match[1]) for match in _DECLARED.finditer(data)), default=0)
        source.require_count(declared, "points or cells")
        require_size(f"{source.name}, unpacked,", _BYTES_OF_A_POINT * declared, source.max_bytes)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "mesh")).write_bytes(data)
        with parsing(source.name, _NAMES[kind], _REMEDY):
            if kind == "stl":
                points, blocks, node_data = worker.of_meshio(library.stl.read(path))
            else:
                points, blocks, node_data = _by_worker(kind, path, source)
    source.require_count(len(points) + sum(len(rows) for _, rows in blocks), "points and cells")
    source.require_numbers(points.size + sum(rows.size for _, rows in blocks))
    faces: list[np.ndarray] = []  # Lines and polygons.
    solids: list[np.ndarray] = []
    for name, rows in blocks:
        if (shape := name.rstrip("0123456789")) not in _CORNERS:
            raise ValueError(
                f"{source.name} has cells of the kind {name}, which are not simplices; split them "
                "into tetrahedra first, as ParaView's Tetrahedralize does"
            )
        if len(rows) and shape != "vertex":
            (solids if shape == "tetra" else faces).append(np.asarray(rows)[:, : _CORNERS[shape]])
    corners = np.concatenate([np.zeros(0, int), *(rows.ravel() for rows in faces)])
    sizes = np.repeat([rows.shape[1] for rows in faces], [len(rows) for rows in faces]).astype(int)
    if not len(points):
        return Contents([])
    if any(rows.min() < 0 or rows.max() >= len(points) for rows in solids):
        raise ValueError(f"{source.name}: a cell has a corner that is no point; {_REMEDY}")
    found = mesh(points, corners, sizes, partial(source.place, {}))
    return found._replace(simplices=[*found.simplices, *solids], node_data=node_data)


def read_clique_complex(kind: str, source: Source) -> Contents:
    """The nodes, edges and 3-cliques of a graph. Its edges' attributes are for `read_flows`."""
    graph = read_graph(source.read(), source.name, kind, source.encoding, source.max_bytes)
    numbers = {label: v for v, label in enumerate(graph.nodes)}
    pairs = [sorted((numbers[u], numbers[v])) for u, v, _ in graph.edges if u != v]
    found = [np.arange(len(numbers))[:, None]]
    if pairs:
        edges = unique_rows(np.array(pairs), len(numbers))[0]
        found += [edges, *cliques(edges, len(numbers), 2, source.max_simplices)]
    return Contents(found, graph.nodes, graph.positions)


def _whole_stl(source: Source, data: bytes) -> bytes:
    """An STL file as meshio expects it. That takes for text whatever has not the exact length."""
    triangles = int.from_bytes(data[_STL_HEADER - 4 : _STL_HEADER], "little")
    length = _STL_HEADER + _STL_TRIANGLE * triangles
    # A header may be any text, but a count under 2**24 ends in a zero byte.
    if b"\0" in data[_STL_HEADER - 1 : _STL_HEADER] and not data.startswith(_WIDE_TEXT):
        if len(data) < length or data[length:].strip(b"\0 \t\r\n\x1a"):
            raise ValueError(
                f"{source.name} has {len(data):,} bytes, but the {triangles:,} triangles of its "
                f"header take {length:,}; copy or export it again"
            )
        source.require_numbers(_STL_WORDS * triangles)
        return data[:length]
    text = source.text(data).lower()
    if "vertex" in text and not re.search(r"endfacet\s+endsolid.*\s*\Z", text[-1000:]):
        raise ValueError(f"{source.name} ends before 'endsolid'; copy or export it again")
    rows = (" ".join(words) for _, words in worded_lines(text))
    return "\n".join(rows).encode()


def _by_worker(kind: str, path: Path, source: Source) -> worker.Mesh:
    max_bytes = int(min(source.max_bytes, 2**60))
    command = [sys.executable, "-P", worker.__file__, kind, f"{path}", f"{max_bytes}"]
    command += [worker.WITH_DATA] * source.wants_node_data
    settings = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    run = subprocess.run(
        command, env=os.environ | settings, stdin=subprocess.DEVNULL, capture_output=True
    )
    said = run.stderr.decode(errors="replace").strip()
    if run.returncode == worker.TOO_LARGE or (run.returncode and "bad_alloc" in said):
        raise Refusal(
            f"{source.name} asks for more memory than the limit of {source.max_bytes:,} bytes "
            "allows; raise `max_bytes` if its counts are right"
        )
    if run.returncode:
        raise ValueError(said.rpartition("\n")[2] if run.returncode > 0 else "its reader crashed")
    with np.load(path) as saved:
        blocks = [(str(name), saved[f"arr_{i}"]) for i, name in enumerate(saved["names"])]
        node_data = {str(name): saved[f"data_{i}"] for i, name in enumerate(saved["data_names"])}
        return saved["points"], blocks, node_data
