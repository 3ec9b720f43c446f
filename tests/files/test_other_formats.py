"""Archives, Parquet, JSON, graphs and meshes, each written by the library that owns the format."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import meshio
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io as matrix_files
from scipy import sparse

import wscjax as wsc

FRAME = pd.DataFrame({"source": [*"bca"], "target": [*"abc"], "weight": [1.5, 2.0, 4.0]})
CSV = FRAME.to_csv(index=False).encode()
FLOWS = [[-1.5, 4, -2]]


@pytest.fixture
def save(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


GRAPH = nx.from_pandas_edgelist(FRAME, edge_attr=True, create_using=nx.DiGraph)
D3 = {
    "nodes": [{"name": name} for name in "cab"],
    "links": [
        {"source": s, "target": t, "value": x} for s, t, x in ((2, 1, 1.5), (0, 2, 2), (1, 0, 4))
    ],
}
TABLES = {
    "t.csv.gz": gzip.compress(CSV),
    "t.bz2": bz2.compress(CSV),
    "t.xz": lzma.compress(CSV),
    "t.zip": zipped({"data/t.csv.gz": gzip.compress(CSV), "README.txt": "", "__MACOSX/t": ""}),
    "t.parquet": FRAME.to_parquet(),
    "indexed.parquet": FRAME.set_index(["source", "target"]).to_parquet(),
    **{f"{o}.json": FRAME.to_json(orient=o) for o in ("records", "columns", "split", "table")},
    "t.jsonl": FRAME.to_json(orient="records", lines=True),
    "lists.json": json.dumps(FRAME.to_dict("list")),
    "d3.json": json.dumps(D3),
    "t.graphml": "\n".join(nx.generate_graphml(GRAPH)),
    "t.gml": "\n".join(nx.generate_gml(GRAPH)),
    "t.net": "\n".join(nx.generate_pajek(GRAPH)),
    "t.net.gz": gzip.compress("\n".join(nx.generate_pajek(GRAPH)).encode()),
}


@pytest.mark.parametrize("name", TABLES)
def test_every_format_gives_the_same_flows(save, name):
    table = wsc.read_flows(save(name, TABLES[name]))
    assert (table.labels, table.flows.tolist()) == (tuple("abc"), FLOWS)


@pytest.mark.parametrize("name", ["t.graphml", "t.gml", "t.net"])
def test_a_graph_is_a_complex_too(save, name):
    cx = wsc.read_complex(save(name, TABLES[name]))
    assert cx.sizes == (3, 3, 1) and sorted(cx.labels) == [*"abc"]


@pytest.mark.parametrize(
    "text",
    [
        'graph [ node [ id 0 label "a" x 1 y 2 ] node [ id 1 label "b" x 3 y 4 ]\n'
        "edge [ source 1 target 0 value 5 ] ]",
        '*Vertices 2\n1 "a" 1 2 box\n2 "b" 3 4 box\n*Arcs\n*Edges\n2 1 5\n',
    ],
)
def test_an_undirected_graph_has_flows_only_if_the_user_says_so(save, text):
    with pytest.raises(ValueError, match=r"undirected.*source='source'"):
        wsc.read_flows(save("graph", text))
    table = wsc.read_flows(save("graph", text), source="source")
    assert table.flows.tolist() == [[-5]] and table.complex.positions.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("remark", ["```json", "// flows"])
def test_a_remark_above_json_is_named(save, remark):
    with pytest.raises(ValueError, match=f"is JSON, which cannot hold '{remark}'"):
        wsc.read_flows(save("t.json", f"{remark}\n{TABLES['records.json']}"))


def test_a_matrix_of_objects_by_rows(save):
    path = save("t.json", json.dumps(nx.to_pandas_adjacency(GRAPH).to_dict("index")))
    with pytest.raises(ValueError, match=r"set `rows` .* to targets"):
        wsc.read_flows(path)
    assert wsc.read_flows(path, rows="targets").flows.tolist() == FLOWS


def test_matrix_market(tmp_path):
    matrix_files.mmwrite(tmp_path / "m.mtx", sparse.coo_array([[0, 0, 4], [1.5, 0, 0], [0, 2, 0]]))
    assert wsc.read_flows(tmp_path / "m.mtx").flows.tolist() == FLOWS


def test_the_choice_of_a_zip_file(save):
    path = save("two.zip", zipped({"a.csv": "x,y,1", "d/b.csv": CSV}))
    with pytest.raises(ValueError, match=r"holds 2 files.*`sheet`.*'a.csv', 'd/b.csv'"):
        wsc.read_flows(path)
    assert wsc.read_flows(path, sheet="b.csv").flows.tolist() == FLOWS
    assert wsc.read_flows(path, sheet=1).flows.tolist() == FLOWS


LONG = b"a,b,1\n" * 100_000


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(LONG),
        zipped({"t.csv": LONG}),
        gzip.compress(zipped({"t.gz": gzip.compress(LONG)})),
        pd.DataFrame({"from": "a", "to": "b", "x": np.ones(100_000)}).to_parquet(),
        json.dumps([{f"k{i}": 1} for i in range(1000)]).encode(),
    ],
    ids=["gzip", "zip", "nested", "parquet", "json"],
)
def test_the_size_limit_holds_after_unpacking(save, data):
    assert len(data) < 50_000
    with pytest.raises(ValueError, match="over the limit of 50,000; raise `max_bytes`"):
        wsc.read_flows(save("t", data), max_bytes=50_000)


POINTS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1.0]])
SHELL = [("triangle", [[0, 2, 1], [0, 1, 3], [1, 2, 3], [0, 3, 2]])]
SOLID = [("tetra", [[0, 1, 2, 3]])]
POLYGONS = (
    "# vtk DataFile Version 3.0\nsquare\nASCII\nDATASET POLYDATA\nPOINTS 4 float\n"
    "0 0 0 1 0 0 1 1 0 0 1 0\nPOLYGONS 1 5\n4 0 1 2 3\n"
)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("name", "form", "cells"),
    [
        ("m.stl", "stl", SHELL),
        ("m.msh", "gmsh22", SHELL),
        ("m.msh", "gmsh", SOLID),
        ("m.vtk", "vtk", SOLID),
        ("m.vtu", "vtu", SHELL),
    ],
)
def test_meshes(tmp_path, save, name, form, cells, binary):
    meshio.write(tmp_path / name, meshio.Mesh(POINTS, cells), form, binary=binary)
    packed = save(f"{name}.gz", gzip.compress((tmp_path / name).read_bytes()))
    for cx in map(wsc.read_complex, [tmp_path / name] + [packed] * binary):
        assert cx.sizes == (4, 6, 4, 1)[: 3 + (cells is SOLID)]
        assert sorted(cx.positions.tolist()) == sorted(POINTS.tolist())


def test_polygonal_data_and_cells_that_are_no_simplices(tmp_path, save):
    assert wsc.read_complex(save("m.vtk", POLYGONS)).sizes == (4, 5, 2)
    with pytest.raises(ValueError, match="a corner that is no point"):
        wsc.read_complex(save("m.vtk", POLYGONS.replace("2 3\n", "2 9\n")))
    pyramid = meshio.Mesh(np.r_[POINTS, [[1, 1, 0]]], [("pyramid", [[0, 1, 4, 2, 3]])])
    pyramid.write(tmp_path / "p.vtu")
    with pytest.raises(ValueError, match="pyramid, which are not simplices"):
        wsc.read_complex(tmp_path / "p.vtu")


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("t.feather", b"ARROW1\0\0", "Feather.*read_feather"),
        ("t.rds", gzip.compress(b"X\n\0\0\0\3", mtime=0), "R data file.*write.csv"),
        ("t.ods", zipped({"mimetype": "a spreadsheet"}), "spreadsheet.*xlsx or CSV"),
        ("t.npz", zipped({"a.npy": ""}), "NumPy"),
        ("t.tar.gz", gzip.compress(b"t.csv" + bytes(600), mtime=0), "tar archive.*tar -xf"),
        ("t.gexf", '<?xml version="1.0"?><gexf/>', "GEXF.*write_graphml"),
        ("t.dot", "digraph { a -> b }", "Graphviz"),
        ("t.graphml", "<graphml><graph>", "damaged or is not GraphML"),
        ("t.gml", "graph [ edge [ source 1 target 2 ] ]", "damaged or is not GML"),
    ],
)
@pytest.mark.parametrize("reader", [wsc.read_flows, wsc.read_complex])
def test_other_formats_are_named(save, reader, name, data, message):
    with pytest.raises(ValueError, match=message):
        reader(save(name, data))


def test_a_missing_library_names_its_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ModuleNotFoundError, match=r"reading STL needs meshio.*wscjax\[meshes\]"):
        wsc.read_complex(save("m.stl", "solid"))
