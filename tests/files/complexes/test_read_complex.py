"""Complexes from meshes, HIF, Benson's files and simplex lists; and HIF from complexes."""

import json
import struct

import jax
import numpy as np
import pytest

import wscjax as wsc
from wscjax.files.complexes.reading import complex_format
from wscjax.topology.labelling import node_labels

# A square with a triangle on one side, and a point that no face uses.
POINTS = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0.5, 0], [9, 9, 9]]
FACES = [[0, 1, 2, 3], [1, 4, 2]]
POINT_LINES = "".join("{} {} {}\n".format(*point) for point in POINTS)
VERTICES = "".join(f"v {line}\n" for line in POINT_LINES.splitlines())
OBJ = VERTICES + "f 1 2 3 4\nf 2 5 3\n"
OFF = "OFF\n6 2 0\n" + POINT_LINES + "4 0 1 2 3\n3 1 4 2\n"
PLY_HEADER = (
    "ply\nformat {} 1.0\ncomment by a test\nelement vertex 6\nproperty float x\nproperty float y\n"
    "property float z\nelement face {}\nproperty list uchar int vertex_indices\nend_header\n"
)
PLY = PLY_HEADER.format("ascii", 2) + OFF.split("\n", 2)[2]


def binary_ply(order="<", faces=FACES):
    kind = "binary_little_endian" if order == "<" else "binary_big_endian"
    rows = (struct.pack(f"{order}B{len(face)}i", len(face), *face) for face in faces)
    points = np.array(POINTS, f"{order}f4").tobytes()
    return PLY_HEADER.format(kind, len(faces)).encode() + points + b"".join(rows)


def binary_off():
    faces = struct.pack(">6i5i3f", 4, *FACES[0], 0, 3, *FACES[1], 3, 1, 0, 0)
    return b"OFF BINARY\n" + struct.pack(">3i18f", 6, 2, 0, *np.ravel(POINTS)) + faces


def hif(edges, /, **sections):
    incidences = [{"edge": e, "node": v} for e, nodes in enumerate(edges) for v in nodes]
    return json.dumps({"incidences": incidences, **sections})


def triangles(cx):
    names = dict(zip(wsc.simplices(cx, 0)[:, 0].tolist(), node_labels(cx), strict=True))
    return [[names[v] for v in row] for row in wsc.simplices(cx, 2).tolist()]


@pytest.mark.parametrize(
    ("name", "order", "sizes", "betti"),
    [
        ("meshes/torus.obj", None, (3840, 11520, 7680), [1, 2, 1]),
        ("meshes/moebius.obj", None, (280, 728, 448), [1, 1, 0]),
        ("meshes/bob_small.ply", None, (250, 750, 500), [1, 2, 1]),
        ("hif/diseasome.json", 2, (516, 550, 195), [150, 15, 26]),
        ("samples/toy-nverts.txt", None, (8, 10, 5, 1), [2, 0, 0, 0]),
        ("samples/toy-simplices.txt", None, (8, 10, 5, 1), [2, 0, 0, 0]),
    ],
)
def test_real_files(shared, name, order, sizes, betti):
    cx = wsc.read_complex(shared / "data" / name, order)
    assert (cx.sizes, wsc.betti(cx).tolist()) == (sizes, betti)


MESHES = {
    "plain.obj": OBJ,
    "textured.OBJ": "mtllib a.mtl\no x\n" + VERTICES + "vt 0 0\nvn 0 0 1\nusemtl a\ns off\n"
    "f 1/1/1 2/2/1 3/3/1 4/4/1\nf 2//1 5//1 3//1 # roof\n",
    "relative.obj": VERTICES + "f -6 -5 -4 -3\nf -5 -2 -4\n",
    "continued.obj": VERTICES + "f 1 2 \\\n 3 4\nf 2\\\n5 3\n",
    "long-names.obj": "g a \\\n b \\\n f\n" + VERTICES + "vt 0 \\\n 1\nf 1 2 3 4\nf 2 5 3 \\",
    "folder.obj": "mtllib C:\\meshes\\\n" + VERTICES + "g roof\\\nf 1 2 \\\n3 4\nf 2 5 3",
    "degenerate.obj": OBJ + "f 2 5 3 3\nf 1 2 1\nf 6 6 6\n",
    "two-sided.obj": OBJ + "f 4 3 2 1\nf 2 3 4 1\n",
    "legacy.obj": ("# Würfel\n" + OBJ).replace("\n", "\r").encode("cp1252"),
    "remark.obj": f"# \u00e9\n{OBJ}".encode("cp1252"),
    "plain.off": OFF,
    "modelnet.off": OFF.replace("OFF\n", "OFF"),
    "bare.off": OFF.replace("OFF\n", "# no keyword\n\n"),
    "coloured.off": "COFF 6 2 7\n" + OFF.split("\n", 2)[2].replace("\n", " 0.5 0 0 1\n"),
    "dimension.off": OFF.replace("OFF\n", "nOFF\n3\n"),
    "normals.off": "noff\n6 2 0\n" + POINT_LINES.replace("\n", " 0 0 1\n") + "4 0 1 2 3\n3 1 4 2",
    "homogeneous.off": "4OFF 6 2 0\n"
    + "".join(f"{2 * x} {2 * y} {2 * z} 2\n" for x, y, z in POINTS)
    + "4 0 1 2 3\n3 1 4 2",
    "binary.off": binary_off(),
    "plain.ply": PLY,
    "windows.ply": PLY.replace("\n", "\r\n").replace("vertex_indices", "vertex_index"),
    "comment.ply": PLY.replace("by a test", "from format binary_big_endian, before end_header"),
    "spaced.ply": binary_ply().replace(b"format ", b"format\t ").replace(b"end_h", b" end_h"),
    "little.ply": binary_ply(),
    "big.ply": binary_ply(">"),
    "triangles.ply": binary_ply(">", [[0, 1, 2], [0, 2, 3], [1, 4, 2]]),
    "growing.ply": binary_ply("<", FACES[::-1]),
}


@pytest.mark.parametrize("name", MESHES)
def test_meshes(read, name):
    cx = read(name, MESHES[name])
    assert cx.sizes == (6, 7, 3)
    assert triangles(cx) == [[0, 1, 2], [0, 2, 3], [1, 2, 4]]
    assert cx.positions.tolist() == POINTS


@pytest.mark.parametrize("dimension", [2, 3, 5])
def test_points_that_gudhi_wrote(tmp_path, dimension):
    points = np.random.default_rng(0).random((4, dimension))
    pytest.importorskip("gudhi").write_points_to_off_file(str(tmp_path / "x.off"), points)
    np.testing.assert_array_equal(wsc.read_complex(tmp_path / "x.off").positions, points)


def test_edges_and_point_clouds(read):
    edges = "element edge 1\nproperty int vertex1\nproperty int vertex2\nend_header"
    assert read("x.ply", PLY.replace("end_header", edges) + "4 5\n").sizes == (6, 8, 3)
    assert read("x.ply", binary_ply(faces=[])).sizes == (6,)
    assert wsc.simplices(read("x.obj", VERTICES + "l 3 1 2"), 1).tolist() == [[0, 1], [0, 2]]


def test_splitting_keeps_the_topology(read):
    # Both quads would take the diagonal from 1 to 3, and the polyline already is one.
    assert wsc.betti(read("x.obj", VERTICES + "f 1 2 3 4\nf 1 4 3 5")).tolist() == [2, 0, 0]
    assert wsc.betti(read("x.obj", VERTICES + "f 1 2 3 4\nl 1 3")).tolist() == [3, 1, 0]
    crossed = VERTICES + "f 1 2 3 4\nl 1 3\nl 2 4"
    with pytest.raises(ValueError, match=r"cannot be split.*`polygons`"):
        read("x.obj", crossed)
    assert read("x.obj", crossed, polygons=True).sizes == (6, 6, 1)


@pytest.mark.parametrize("turn", range(4))
def test_the_triangles_of_a_concave_polygon_have_its_area(read, turn):
    dart = np.roll([1, 2, 3, 4], turn)
    cx = read("x.obj", "v 0 0 0\nv 2 1 0\nv 4 0 0\nv 2 3 0\nf " + " ".join(map(str, dart)))
    a, b, c = np.asarray(cx.positions)[np.transpose(triangles(cx))]
    assert abs(np.cross(b - a, c - a)).sum() / 2 == 4


@pytest.mark.parametrize(
    "text",
    [
        "3 1 2\n3 10\n7\n",
        "# a comment\n\n1\t2\t3\n3\t10 \t# and another\n7",
        "a,b,c\r\n1,2,3\r\n3,10,\r\n7,,\r\n1,2,3\r\n",
        '"V1","V2","V3"\n1,2,3\n3,10,NA\n7,NA,NA\n',
        "1;2;3.0\n3;10;\n7;;\n",
        "1.000e+00 2.000e+00 3.000e+00\n3.000e+00 1.000e+01\n7.000e+00",
        "(1, 2, 3)\n(3, 10)\n(7,)\n",
        "[1 2 3]\n[ 3 10]\n[7]\n",
    ],
)
def test_lists_of_ids(read, text):
    cx = read("x.txt", text)
    assert (cx.sizes, cx.labels, triangles(cx)) == ((5, 4, 1), None, [[1, 2, 3]])
    assert node_labels(cx) == [1, 2, 3, 7, 10]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("a b c\nn10 n2", ("a", "b", "c", "n2", "n10")),
        ("7 007\n7 NA\nNA x", ("007", "7", "NA", "x")),
        (
            "from,to\nNew York,Los Angeles\nSan José,NA",
            ("Los Angeles", "NA", "New York", "San José"),
        ),
        ("('x', 'y')\n('y', 'z')", ("x", "y", "z")),
        ('"Paris, TX",Rome\nRome,Oslo', ("Oslo", "Paris, TX", "Rome")),
    ],
)
def test_lists_of_labels(read, text, labels):
    assert read("x.txt", text).labels == labels


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("My two triangles\n1 2 3\n2 3 4", (4, 5, 2)),
        ("My list,,\nx,y,z", (3, 3, 1)),
        ("New York,,\nOslo,,\nx,y,z", (5, 3, 1)),
        ("a,b,c\nx,y,z", (6, 6, 2)),
        ("a,b,c\nElm,Oak,Ash", (3, 3, 1)),
        ("v1,v2,v3\nv4,v5,v6", (6, 6, 2)),
        ("v1,v2,v3\nx,y,z", (3, 3, 1)),
    ],
)
def test_a_first_row_is_a_simplex_only_if_it_is_like_the_others(read, text, sizes):
    assert read("x.txt", text).sizes == sizes


@pytest.mark.parametrize("text", ["1 2 3\n2 3 l", "l 2 3\n2 3 4"])
def test_a_word_among_numbers_is_named(read, text):
    with pytest.warns(UserWarning, match="'l' is not a whole number"):
        assert read("x.txt", text).sizes == (4, 5, 2)


@pytest.mark.parametrize("cell", ["#DIV/0!", "inf"])
def test_a_failed_calculation_is_no_vertex(read, cell):
    with pytest.raises(ValueError, match=f"line 2: '{cell}' is no vertex"):
        read("x.txt", f"1,2,3\n2,3,{cell}")


def test_benson(read, tmp_path):
    with pytest.raises(ValueError, match=r"needs .*x-nverts\.txt, which is missing"):
        read("x-simplices.txt", "5\n6\n7\n7\n6\n")
    assert read("x-nverts.txt", "3\n2\n").sizes == (3, 3, 1)
    assert triangles(wsc.read_complex(tmp_path / "x-simplices.txt")) == [[5, 6, 7]]
    assert read("plain-simplices.txt", "5 6\n7\n").sizes == (3, 1)
    for sizes, message in [
        ("3\n1\n", "counts 4 vertices but .* has 5"),
        ("6\n-1\n", "line 1: a simplex cannot have 6"),
        ("1\n4\n", r"simplices\.txt, line 2: a vertex is repeated"),
        ("3\ntwo\n", "line 2: 'two' is not a whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            read("x-nverts.txt", sizes)


def test_hif_labels_and_weights(read):
    nodes = [{"node": "z", "weight": 2}, {"node": "alone"}]
    edges = [{"edge": 0, "attrs": {"weight": 3}}, {"edge": 1, "weight": 4}, {"edge": "empty"}]
    text = hif([["z", 1, "1", "z"], [1, "z"], ["z", 1]], nodes=nodes, edges=edges)
    cx = read("x.json", text)
    assert cx.labels == ("z", "alone", "1", 1)
    assert [w.tolist() for w in cx.weights] == [[2, 1, 1, 1], [1, 4, 1], [3]]
    assert read("x.hif", text, order=1).weights[1].tolist() == [1, 4, 1]


@pytest.mark.parametrize(
    "unusable", [{"weight": 0}, {"weight": -1.5}, {"attrs": {"weight": "9 kg"}}]
)
def test_hif_weights_that_are_not_positive_are_refused_or_left_out(read, unusable):
    text = hif(["abc", "ab"], edges=[{"edge": 0, "weight": 3}, {"edge": 1, **unusable}])
    with pytest.raises(ValueError, match=r"edges\[1\]: the weight is .*`weights`"):
        read("x.json", text)
    cx = read("x.json", text, weights=False)
    assert [w.tolist() for w in cx.weights] == [[1, 1, 1], [1, 1, 1], [1]]


def test_xgi_reads_the_weights_of_written_hif(tmp_path):
    xgi = pytest.importorskip("xgi")
    cx = wsc.from_simplices([(0, 1, 2), (3,)], {(3,): 5.0, (0, 2): 2.0, (0, 1, 2): 0.25})
    wsc.write_hif(tmp_path / "x.json", cx)
    found = xgi.read_hif(tmp_path / "x.json")
    assert found.nodes.attrs("weight").asdict() == {0: 1, 1: 1, 2: 1, 3: 5}
    assert found.edges.attrs("weight").aslist() == [1, 2, 1, 0.25]
    jax.tree.map(np.testing.assert_array_equal, wsc.from_xgi(found).weights, cx.weights)


def test_hif_warns_of_what_it_leaves_out(read):
    with pytest.warns(UserWarning, match="directions or weights"):
        read("x.json", '{"incidences": [{"edge": 0, "node": 1, "direction": "head"}]}')
    with pytest.warns(UserWarning, match="positions that are missing"):
        read("x.json", hif([[1, 2]], nodes=[{"node": 1, "attrs": {"pos": [0, 1]}}]))


@pytest.mark.parametrize(
    "labels", [None, ["é", "007", "=1", "a"], [9, 7, 8, 0], [(0, ("a", 1.5)), 0.5, "0.5", 1]]
)
def test_hif_round_trip(tmp_path, labels):
    weights = {(1,): 0.1, (0, 1): 1 / 3, (0, 1, 2): 1e-300}
    cx = wsc.from_simplices([(0, 1, 2), (3,)], weights, labels=labels, positions=POINTS[:4])
    wsc.write_hif(tmp_path / "x.json", cx)
    back = wsc.read_complex(tmp_path / "x.json")
    assert back.labels == cx.labels
    jax.tree.map(np.testing.assert_array_equal, back, cx)


def test_written_hif_fits_the_schema(shared, tmp_path):
    jsonschema = pytest.importorskip("jsonschema")
    schema = json.loads((shared / "data/hif/hif_schema.json").read_text())
    for labels in (None, "abc", [(0, 1), 0.5, "c"]):
        cx = wsc.from_simplices([(0, 1, 2)], {(0, 1): 2.0}, labels=labels, positions=POINTS)
        wsc.write_hif(tmp_path / "x.json", cx)
        document = json.loads((tmp_path / "x.json").read_text())
        assert not list(jsonschema.Draft7Validator(schema).iter_errors(document))


def test_hif_keeps_wide_ids_and_drops_padding(tmp_path):
    both = wsc.stack([wsc.from_simplices([(-5, 2**62)]), wsc.from_simplices([(0, 1, 2)])])
    wsc.write_hif(tmp_path / "x.json", jax.tree.map(lambda x: x[0], both))
    with pytest.raises(ValueError, match="several complexes"):
        wsc.write_hif(tmp_path / "x.json", both)
    cx = wsc.read_complex(tmp_path / "x.json")
    assert (cx.sizes, node_labels(cx)) == ((2, 1), [-5, 2**62])


BAD = [
    ("obj", "", "holds no vertices"),
    ("obj", OBJ + "f 1 2 7", "line 9: a corner is not one of the 6"),
    ("obj", OBJ + "f 0 1 2", "line 9: a corner"),
    ("obj", OBJ + "f 1 2", "line 9: cannot read 'f 1 2'"),
    ("obj", OBJ + "f 1 2 " + "9" * 30, "line 9: cannot read"),
    ("obj", OBJ + "f 1 2 3 1 4 5", "line 9: a vertex is repeated"),
    ("obj", OBJ + "surf 0 1 0 1 1 2 3 4", "line 9: .*polygon mesh"),
    ("obj", "v 0,5 0 1", "line 1: cannot read"),
    ("obj", "\nv nan 0 1", "line 2: a coordinate is not finite"),
    ("off", OBJ, "line 1: .* is not an OFF header"),
    ("off", OFF.replace("6 2", "7 1"), "line 9: .* is not a vertex"),
    ("off", OFF.replace("6 2", "5 3"), "line 8: .* is not a face"),
    ("off", OFF.replace("6 2", "6 1"), "line 10: more data"),
    ("off", OFF.replace("6 2", "6 3"), "ends before the 3 rows of 'face'"),
    ("off", "OFF\n1000000000000 1 0\n", "`max_simplices`"),
    ("off", "nOFF\n0 1 0 0\n", "line 1: 'nOFF' is not an OFF header"),
    ("off", "nOFF\n4 1 0 0\n1 2 3", "line 3: .* is not a vertex of 4 numbers"),
    ("off", "4OFF\n1 0 0\n1 2 3 0", "line 3: '1 2 3 0' is not a vertex"),
    ("off", binary_off()[:-1], "ends before"),
    ("ply", OFF, "does not begin with 'ply'"),
    ("ply", PLY[:70], "line 5: 'proper.*' does not belong"),
    ("ply", PLY.replace("float y", "float x"), "line 6: .* does not belong"),
    ("ply", PLY.replace("float x", "float u"), "a vertex has no 'x'"),
    ("ply", PLY.replace("3 1 4 2", "3 1 4"), "line 18: '3 1 4' is not a 'face'"),
    ("ply", PLY.replace("3 1 4 2", "3 1 4 2.5"), "line 18: a corner"),
    ("ply", PLY.replace("face 2", "tristrips 2"), "strips are not read"),
    ("ply", PLY.replace("face 2", "face 1"), "line 18: more data"),
    ("ply", binary_ply()[:-1], "ends before the 2 rows"),
    ("ply", binary_ply().replace(b"face 2", b"face 19999999"), "ends before"),
    ("ply", binary_ply().replace(b"face 2", b"face 99999999999"), "`max_simplices`"),
    ("ply", binary_ply(faces=[[0, 1, 2], [0, 1, -1]]), "face 1: a corner"),
    ("json", '{\n"incidences": [}', "line 2: not valid JSON"),
    ("json", "[" * 100_000, "nested too deeply"),
    ("json", '{"nodes": []}', "no 'incidences'"),
    ("json", hif([[1, None]]), r"incidences\[1\]: 'node' is missing"),
    ("json", hif([[1, 2]], edges=[{"edge": 0, "weight": "x"}]), r"edges\[0\]: the weight is 'x'"),
    ("json", hif([[1]], nodes=[{"node": 1, "weight": 10**400}]), "positive, finite"),
    ("json", hif([[1]], nodes=[{"node": 1, "weight": w} for w in (2, 3)]), "already have weight 2"),
    ("txt", "# nothing\n", "holds no vertices"),
    ("txt", "1 2\n3 4 3", "line 2: a vertex is repeated"),
    ("txt", "1 2 0.5", "line 1: '0.5' is not a vertex id"),
    ("txt", "1,2,3\n4 5", "line 2: '4 5' holds several"),
    ("txt", "[(0, 1, 2), (2, 3)]", "one simplex on each line"),
    ("csv", "source,target,weight\n1,2,3", "line 1: the column 'weight'"),
    ("csv", ",a,b\n0,1,2", "leave out the index"),
    ("txt", " ".join(map(str, range(40))), "lower `order`"),
    ("gltf", '{"asset": {}}', "as OBJ or PLY"),
    ("stl", "solid x", "holds no vertices"),
]


@pytest.mark.parametrize(("suffix", "content", "message"), BAD, ids=[bad[2] for bad in BAD])
def test_bad_files(read, suffix, content, message):
    with pytest.raises(ValueError, match=message) as error:
        read(f"x.{suffix}", content)
    assert f"x.{suffix}" in str(error.value) and "\n" not in str(error.value)


def test_options(read):
    assert read("x.txt", "[[0, 1, 2], [2, 3]]").sizes == (4, 4, 1)
    assert read("mesh.dat", OBJ, format="obj", order=1).sizes == (6, 7)
    assert read("x.txt", "a b,c d", delimiter="space").labels == ("a", "b,c", "d")
    assert read("x.txt", "Łódź Gdańsk".encode("cp1250"), encoding="cp1250").labels[1] == "Łódź"
    for option in (
        {"format": "step"},
        {"max_bytes": 9},
        {"max_simplices": 5},
        {"max_simplices": 15},
    ):
        with pytest.raises(ValueError, match=f"`{next(iter(option))}`"):
            read("x.obj", OBJ, **option)


def test_names_of_flow_tables_are_not_claimed():
    names = ["a.csv", "a.txt", "a.tntp", "a.xlsx", "inverts.txt", "obj", "a.json/flows"]
    assert not any(map(complex_format, names))
