"""Formats that other libraries parse: STL, Gmsh and VTK meshes, and graphs."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from wscjax.files.complexes.contents import Contents, Source
from wscjax.files.complexes.meshes import mesh
from wscjax.files.graphs import read_graph
from wscjax.files.text import parsing, require_size
from wscjax.optional import require
from wscjax.topology.closure import cliques, unique_rows

_NAMES = {"stl": "STL", "gmsh": "a Gmsh mesh", "vtk": "a VTK mesh"}
_REMEDY = "export it again, or as OBJ or PLY"
# The corners of each kind of cell. Those of higher degree list their corners first.
_CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "polygon": None}
_DECLARED = re.compile(rb'(?:NumberOf\w+="|\n(?:POINTS|CELLS|POLYGONS) +)(\d+)')
_BYTES_OF_A_POINT = 24


def read_mesh(kind: str, source: Source) -> Contents:
    """A mesh by meshio. The corners of an STL file are joined where they coincide."""
    data = source.read()
    declared = max(map(int, _DECLARED.findall(data)), default=0)  # The arrays may be compressed.
    source.require_count(declared, "points or cells")
    require_size(f"{source.name}, unpacked,", _BYTES_OF_A_POINT * declared, source.max_bytes)
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "mesh")).write_bytes(data)
        with parsing(source.name, _NAMES[kind], _REMEDY):
            polygonal = kind == "vtk" and re.search(
                rb'(?i)DATASET\s+POLYDATA|"PolyData"', data[:2000]
            )
            points, blocks = (_by_vtk if polygonal else _by_meshio)(path, kind, data)
    faces, solids = _sort_cells(source, blocks)
    corners = np.concatenate([np.zeros(0, int), *(rows.ravel() for rows in faces)])
    sizes = np.repeat([rows.shape[1] for rows in faces], [len(rows) for rows in faces]).astype(int)
    if not len(points):
        return Contents([])
    if any(rows.min() < 0 or rows.max() >= len(points) for rows in solids):
        raise ValueError(f"{source.name}: a cell has a corner that is no point; {_REMEDY}")
    places = (lambda i, what=what: f"{source.name}, {what} {i}" for what in ("point", "cell"))
    found = mesh(points, corners, sizes, *places)  # type: ignore[call-arg, arg-type]
    return found._replace(simplices=[*found.simplices, *solids])


def read_clique_complex(kind: str, source: Source) -> Contents:
    """The nodes, edges and 3-cliques of a graph. Its edges' attributes are for `read_flows`."""
    graph = read_graph(source.read(), source.name, kind, [], source.encoding, source.max_simplices)
    numbers = {label: v for v, label in enumerate(graph.nodes)}
    pairs = [sorted((numbers[u], numbers[v])) for u, v, _ in graph.edges if u != v]
    found = [np.arange(len(numbers))[:, None]]
    if pairs:
        edges = unique_rows(np.array(pairs), len(numbers))[0]
        found += [edges, *cliques(edges, len(numbers), 2, source.max_simplices)]
    return Contents(found, graph.nodes, graph.positions)


def _by_meshio(
    path: Path, kind: str, data: bytes
) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    meshio = require("meshio", f"reading {_NAMES[kind]}", "meshes")
    module = "vtu" if kind == "vtk" and data.lstrip().startswith(b"<") else kind
    with contextlib.redirect_stderr(io.StringIO()):  # Remarks on data that a complex does not hold.
        found = getattr(meshio, module).read(path)
    return found.points, [(block.type, block.data) for block in found.cells]


def _by_vtk(path: Path, kind: str, data: bytes) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """Polygonal data, which meshio does not read."""
    legacy, xml, filters, arrays = (
        require(f"vtkmodules.{name}", "reading VTK's polygonal data", "meshes")
        for name in ("vtkIOLegacy", "vtkIOXML", "vtkFiltersCore", "util.numpy_support")
    )
    is_xml = data.lstrip().startswith(b"<")
    reader, faults = xml.vtkXMLPolyDataReader() if is_xml else legacy.vtkPolyDataReader(), []
    reader.AddObserver("ErrorEvent", lambda *_: faults.append("VTK's reader failed"))
    reader.SetFileName(str(path))
    reader.Update()
    if faults or reader.GetErrorCode() or not reader.GetOutput().GetNumberOfPoints():
        raise ValueError("VTK cannot read its points and cells")
    shape = reader.GetOutput()
    points = arrays.vtk_to_numpy(shape.GetPoints().GetData())
    for cells in (shape.GetPolys(), shape.GetLines(), shape.GetStrips()):
        corners = arrays.vtk_to_numpy(cells.GetConnectivityArray())
        if len(corners) and not 0 <= corners.min() <= corners.max() < len(points):
            raise ValueError("a cell has a corner that is no point")
    splitter = filters.vtkTriangleFilter()
    splitter.SetInputData(shape)
    splitter.Update()
    split = splitter.GetOutput()
    blocks = (("line", 2, split.GetLines()), ("triangle", 3, split.GetPolys()))
    return points.copy(), [
        (name, arrays.vtk_to_numpy(cells.GetConnectivityArray()).reshape(-1, size).copy())
        for name, size, cells in blocks
    ]


def _sort_cells(
    source: Source, blocks: list[tuple[str, np.ndarray]]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The lines and polygons, and the tetrahedra."""
    faces: list[np.ndarray] = []
    solids: list[np.ndarray] = []
    for name, rows in blocks:
        if (shape := name.rstrip("0123456789")) not in _CORNERS:
            raise ValueError(
                f"{source.name} has cells of the kind {name}, which are not simplices; split them "
                "into tetrahedra first, as ParaView's Tetrahedralize does"
            )
        if len(rows) and shape != "vertex":
            (solids if shape == "tetra" else faces).append(np.asarray(rows)[:, : _CORNERS[shape]])
    return faces, solids
