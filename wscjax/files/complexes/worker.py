"""A program that reads one VTK or Gmsh mesh, and saves its points and cells for `libraries`.

VTK can crash on a damaged file, and both it and meshio reserve whatever a header asks for. So
they run in a process of their own, with a bound on its memory. It imports nothing of wscjax.
"""

import mmap
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

TOO_LARGE = 3
"""The exit status if memory ran out. For any other failure, the last line gives the cause."""

Blocks = list[tuple[str, np.ndarray]]
"""For each kind of cell, its name in meshio and a row of points for each cell."""
Mesh = tuple[np.ndarray, Blocks, dict[str, np.ndarray]]
"""The points, the cells, and arrays at the points."""
WITH_DATA = "with-data"
"""The last argument, if those arrays are wanted."""

# VTK's numbers for its kinds of cell. Those of higher degree list their corners first.
_VTK_NUMBERS = {
    "vertex": (0, 1, 2),
    "line": (3, 21, 35, 68, 75),
    "polyline": (4,),
    "triangle": (5, 22, 34, 69, 76),
    "strip": (6,),
    "polygon": (7,),
    "pixel": (8,),
    "quad": (9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
    "polyhedron": (15, 16, 41, 42),
}
_VTK_VERTEX = 1
_RUNS = {"polyline": ("line", 2), "strip": ("triangle", 3)}  # So many neighbours make one cell.
_FEWEST_CORNERS = {"line": 2, "triangle": 3, "quad": 4, "tetra": 4}
_VTK_NAMES = {number: name for name, numbers in _VTK_NUMBERS.items() for number in numbers}
_GMSH_SECTION = re.compile(rb"^\$(MeshFormat|Nodes|Elements)\s.*?\$End\1", re.DOTALL | re.MULTILINE)
_SLACK = 200_000_000  # Memory for a small file, whatever `max_bytes` is.


def main(kind: str, path: Path, max_bytes: int, with_data: bool) -> None:
    """Replace the file with its arrays: the points, and then the blocks of cells."""
    try:
        if kind == "gmsh":
            points, blocks, data = _read_gmsh(path, max_bytes)
        else:
            points, blocks, data = _read_vtk(path, max_bytes, with_data)
        arrays: dict[str, Any] = {f"data_{i}": array for i, array in enumerate(data.values())}
        arrays["data_names"] = np.array(list(data), str)
        arrays["names"] = np.array([name for name, _ in blocks], str)
        with path.open("wb") as file:
            np.savez(file, *(rows for _, rows in blocks), points=points, **arrays)
    except MemoryError:
        sys.exit(TOO_LARGE)
    except Exception as error:
        sys.exit(" ".join(str(error).split()) or type(error).__name__)


def _bound_memory(max_bytes: int) -> None:
    """Allow twice `max_bytes` more than the libraries have taken, where the system can."""
    with suppress(ImportError, OSError, ValueError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limit = pages * mmap.PAGESIZE + 2 * max_bytes + _SLACK
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def _read_gmsh(path: Path, max_bytes: int) -> Mesh:
    """Only the nodes and elements: meshio fails on groups or data that cover some cells."""
    import meshio

    sections = list(_GMSH_SECTION.finditer(path.read_bytes()))
    if sorted(section[1] for section in sections) != [b"Elements", b"MeshFormat", b"Nodes"]:
        raise ValueError("it needs one $Nodes and one $Elements")
    path.write_bytes(b"".join(section[0] + b"\n" for section in sections))
    del sections
    _bound_memory(max_bytes)
    return of_meshio(meshio.gmsh.read(path))


def of_meshio(found: Any) -> Mesh:
    return found.points, [(block.type, block.data) for block in found.cells], {}


def _read_vtk(path: Path, max_bytes: int, with_data: bool) -> Mesh:
    """All pieces of a data set of any kind."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow
    from vtkmodules.vtkFiltersCore import vtkAppendFilter, vtkTriangleFilter

    reader = _vtk_reader(path)
    remarks = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(remarks)
    _bound_memory(max_bytes)
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    if with_data and reader.IsA("vtkDataSetReader"):
        reader.ReadAllScalarsOn()
        reader.ReadAllVectorsOn()
        reader.ReadAllFieldsOn()
    if not with_data and hasattr(reader, "GetPointDataArraySelection"):
        reader.GetPointDataArraySelection().DisableAllArrays()
        reader.GetCellDataArraySelection().DisableAllArrays()
    reader.Update()
    shape = reader.GetOutputDataObject(0)
    if "allocate" in remarks.GetOutput():
        raise MemoryError
    if re.search("(?i)error", remarks.GetOutput()) or reader.GetErrorCode() or shape is None:
        raise ValueError("VTK cannot read its points and cells")
    is_legacy_grid = reader.IsA("vtkDataSetReader") and shape.IsA("vtkUnstructuredGrid")
    if is_legacy_grid and not shape.GetNumberOfCells() and b"CELL_TYPES" not in path.read_bytes():
        raise ValueError("it ends before CELL_TYPES")
    if not shape.GetNumberOfPoints():
        return np.zeros((0, 3)), [], {}

    def filtered(step: Any) -> Any:
        step.SetInputData(shape)
        step.Update()
        return step.GetOutput()

    if shape.IsA("vtkPolyData"):
        for cells in (shape.GetPolys(), shape.GetLines(), shape.GetStrips()):
            corners = vtk_to_numpy(cells.GetConnectivityArray())
            if len(corners) and not 0 <= corners.min() <= corners.max() < shape.GetNumberOfPoints():
                raise ValueError("a cell has a corner that is no point")
        shape = filtered(vtkTriangleFilter())
    if not shape.IsA("vtkUnstructuredGrid"):
        shape = filtered(vtkAppendFilter())
    points = vtk_to_numpy(shape.GetPoints().GetData())
    if not shape.GetNumberOfCells():
        return points, [], {}
    corners = vtk_to_numpy(shape.GetCells().GetConnectivityArray())
    offsets = vtk_to_numpy(shape.GetCells().GetOffsetsArray())
    kinds = np.fromiter(map(shape.GetCellType, range(len(offsets) - 1)), np.uint8)
    return points, _vtk_blocks(kinds, offsets, corners), _vtk_data(shape) if with_data else {}


def _vtk_data(shape: Any) -> dict[str, np.ndarray]:
    """The arrays at the points. Those on cells are averaged to the points."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkFiltersCore import vtkCellDataToPointData

    averaging = vtkCellDataToPointData()
    averaging.SetInputData(shape)
    averaging.SetContributingCellOption(averaging.DataSetMax)  # Not a surface's boundary lines.
    averaging.Update()
    found: dict[str, np.ndarray] = {}
    for data in (averaging.GetOutput().GetPointData(), shape.GetPointData()):
        arrays = filter(None, map(data.GetArray, range(data.GetNumberOfArrays())))
        found |= {array.GetName() or "": vtk_to_numpy(array) for array in arrays}
    return found


def _vtk_reader(path: Path) -> Any:
    from vtkmodules import vtkIOLegacy, vtkIOXML

    with path.open("rb") as file:
        head = file.read(5000)
    if declared := re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", head):
        if (kind := declared[1].decode()).startswith("P") and kind != "PolyData":
            raise ValueError("it only names other files")
        return getattr(vtkIOXML, f"vtkXML{kind}Reader")()
    with path.open("ab") as file:  # If a number is the last byte, VTK makes up those that follow.
        file.write(b"\n")
    return vtkIOLegacy.vtkDataSetReader()


def _vtk_blocks(kinds: np.ndarray, offsets: np.ndarray, corners: np.ndarray) -> Blocks:
    """Cell `i` has the corners from `offsets[i]` to `offsets[i + 1]`."""
    sizes = np.diff(offsets)
    blocks = []
    for kind in np.unique(kinds).tolist():
        name = _VTK_NAMES.get(kind, f"{kind} of VTK")
        for size in np.unique(sizes[kinds == kind]):
            starts = offsets[:-1][(kinds == kind) & (sizes == size)]
            rows = corners[starts[:, None] + np.arange(size)]
            if kind == _VTK_VERTEX and size != 1:  # As when the last type, 10, is cut short.
                raise ValueError("a cell does not fit its type")
            if size < _FEWEST_CORNERS.get(name, 0):
                raise ValueError("a cell has too few corners for its type")
            if name == "pixel":
                blocks.append(("quad", rows[:, [0, 1, 3, 2]]))
            elif name in _RUNS:
                runs = np.lib.stride_tricks.sliding_window_view(rows, _RUNS[name][1], axis=1)
                blocks.append((_RUNS[name][0], runs.reshape(-1, runs.shape[-1])))
            else:
                blocks.append((name, rows))
    return blocks


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), int(sys.argv[3]), WITH_DATA in sys.argv[4:])
