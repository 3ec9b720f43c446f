"""VTK, Gmsh and STL meshes in the forms that their programs write, whole and cut short."""

import meshio
import numpy as np
import pytest
from vtkmodules import vtkFiltersCore, vtkFiltersSources, vtkIOLegacy, vtkIOXML

import wscjax as wsc

POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0]])
SHELL = meshio.Mesh(POINTS, [("triangle", [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])])
LEGACY = "# vtk DataFile Version 3.0\nmesh\nASCII\nDATASET "
GRID = LEGACY + "UNSTRUCTURED_GRID\nPOINTS 5 float\n0 0 0 1 0 0 0 1 0 1 1 0 2 2 2\n"
GMSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$Entities
0 0 2 0
1 0 0 0 1 1 0 1 7 0
2 0 0 0 1 1 0 0 0
$EndEntities
$Nodes
1 4 1 4
2 1 0 4
1 2 3 4
0 0 0 1 0 0 0 1 0 1 1 0
$EndNodes
$Elements
2 2 1 2
2 1 2 1
1 1 2 3
2 2 2 1
2 2 3 4
$EndElements
"""


@pytest.mark.parametrize(
    ("name", "writer", "settings"),
    [
        ("m.vtu", vtkIOXML.vtkXMLUnstructuredGridWriter, {"SetNumberOfPieces": 2}),
        ("m.vtp", vtkIOXML.vtkXMLPolyDataWriter, {"SetNumberOfPieces": 2}),
        ("lz4.vtu", vtkIOXML.vtkXMLUnstructuredGridWriter, {"SetCompressorType": 2}),
        ("raw.vtu", vtkIOXML.vtkXMLUnstructuredGridWriter, {"SetEncodeAppendedData": 0}),
        ("text.vtk", vtkIOLegacy.vtkUnstructuredGridWriter, {}),
        ("binary.vtk", vtkIOLegacy.vtkUnstructuredGridWriter, {"SetFileType": 2}),
    ],
)
def test_a_sphere_with_normals_as_vtk_writes_it(tmp_path, name, writer, settings):
    sphere = vtkFiltersSources.vtkSphereSource()
    grid = vtkFiltersCore.vtkAppendFilter()
    grid.SetInputConnection(sphere.GetOutputPort())
    writer = writer()
    writer.SetInputConnection((sphere if name.endswith("vtp") else grid).GetOutputPort())
    writer.SetFileName(str(tmp_path / name))
    for setting, value in settings.items():
        getattr(writer, setting)(value)
    writer.Write()
    cx = wsc.read_complex(tmp_path / name)
    assert cx.sizes[2] == 96
    np.testing.assert_allclose(np.linalg.norm(cx.positions, axis=1), 0.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        (GRID + "CELLS 2 9\n4 0 1 2 3\n3 3 4 0\nCELL_TYPES 2\n6 4", (5, 7, 2)),
        (LEGACY + "STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nORIGIN 0 0 0\nSPACING 1 1 1\n", (6, 9, 4)),
    ],
    ids=["strip and polyline", "pixels"],
)
def test_other_cells_of_vtk(read, text, sizes):
    assert read("m.vtk", text).sizes == sizes


@pytest.mark.parametrize(
    "text",
    [
        LEGACY + "POLYDATA\nPOINTS 4 float\n0 0 0 1 0",
        GRID,
        GRID + "CELLS 1 5\n4 0 1 2 4\nCELL_TYPES 1\n1",
        GRID + "CELLS 1 3\n2 0 1\nCELL_TYPES 1\n10\n",
    ],
    ids=["in the points", "before the cells", "in the last type", "too few corners"],
)
def test_vtk_that_is_cut_short(read, capfd, text):
    with pytest.raises(ValueError, match=r"m\.vtk is damaged"):
        read("m.vtk", text)
    assert capfd.readouterr() == ("", "")


def test_gmsh_with_a_surface_in_no_group(read):
    assert read("m.msh", GMSH).sizes == (4, 5, 2)
    with pytest.raises(ValueError, match="damaged"):
        read("m.msh", GMSH[:-16])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("m.msh", GMSH.replace("1 2 3 4\n", "1 2 3 900000000\n")),
        ("m.vtk", LEGACY + "STRUCTURED_POINTS\nDIMENSIONS 20000 20000 1\n"),
        ("m.vtk", LEGACY + "POLYDATA\npoints 900000000 double\n0 0 0\n"),
    ],
    ids=["a far tag", "a vast grid", "many points"],
)
def test_a_header_cannot_reserve_memory(read, name, text):
    with pytest.raises(ValueError, match=r"`max_(bytes|simplices)`"):
        read(name, text, max_bytes=10**6)


@pytest.fixture
def stl(tmp_path):
    def write(binary):
        meshio.write(tmp_path / "written.stl", SHELL, binary=binary)
        return (tmp_path / "written.stl").read_bytes()

    return write


def test_forms_of_stl(read, stl):
    text = stl(binary=False)
    binary = stl(binary=True)
    two_solids = text.replace(b"endfacet\n", b"endfacet\nendsolid a\nsolid b\n", 1)
    forms = [text.upper(), text.replace(b"\n", b"\n\n"), text.replace(b"\n", b"\r"), two_solids]
    forms += [text.decode().encode("utf-8-sig"), b"solid" + binary[5:], binary + b"\n"]
    for data in forms:
        assert read("m.stl", data).sizes == (4, 6, 4)


@pytest.mark.parametrize(("binary", "first"), [(False, 40), (True, 84)])
def test_stl_that_is_cut_short_anywhere(read, stl, binary, first):
    data = stl(binary)
    for end in range(first, len(data) if binary else data.rindex(b"endsolid") + 7):
        with pytest.raises(ValueError, match="export it again"):
            read("m.stl", data[:end])
