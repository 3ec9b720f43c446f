"""Complexes of polygons: building, converting, saving and drawing them."""

import dataclasses
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
import reference as ref
import toponetx as tnx
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from matplotlib.collections import PolyCollection

import wscjax as wsc

CX = ref.polygons()
HOUSE = wsc.from_cells(
    [(3, 2, 1, 0), (2, 3, 4)],
    {(1, 2, 3, 0): 2.0, (4, 3): 0.5, (1,): 4.0},
    edges=[(4, 5)],
    labels="abcdef",
    positions=[[0, 0], [2, 0], [2, 2], [0, 2], [1, 3], [2, 4]],
)


def same(a, b):
    b = dataclasses.replace(b, holes=a.holes) if a.padded else b  # a stack's bounds may be looser
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


def listed(cx):
    return [loop.tolist() for loop in wsc.cells(cx)]


def test_loops_are_stored_in_one_form_with_their_weights():
    assert repr(HOUSE) == "Complex(6 nodes, 7 edges, 2 polygons)"
    assert listed(HOUSE) == [[0, 1, 2, 3], [2, 3, 4]]
    assert [w.tolist() for w in HOUSE.weights] == [
        [1, 4, 1, 1, 1, 1],
        [1, 1, 1, 1, 1, 0.5, 1],
        [2, 1],
    ]
    assert wsc.align(HOUSE, [(4, 2, 3), (1, 0, 3, 2)], [5.0, 7.0]).tolist() == [-7, 5]
    assert listed(wsc.from_cells([(7, -2, 2**40, 0), (0, 7, 3)])) == [[-2, 7, 0, 2**40], [0, 3, 7]]


def test_triangles_alone_give_the_simplicial_complex():
    same(wsc.from_cells(np.array(ref.K4)[::-1, ::-1]), wsc.from_simplices(ref.K4))
    same(wsc.from_cells([], edges=ref.C4), wsc.from_simplices(ref.C4))


@pytest.mark.parametrize(
    ("loops", "message"),
    [
        ([(0, 1, 2, 3), (4, 5, 6, 5, 7)], r"loop 1, \(4, 5, 6, 5, 7\), repeats the vertex 5"),
        ([(0, 1, 2, 0)], "without closing the loop"),
        ([(0, 1, 2, 3), (4, 5)], r"loop 1, \(4, 5\), has under three"),
        ([(0, 1, 2, 3), (0, 1, 4), (2, 1, 0, 3)], r"loop 2, \(2, 1, 0, 3\), is the same .* loop 0"),
        (["abcd"], "integer vertex ids"),
        ([(0, 1, 2.5)], "integer vertex ids"),
        ([{0, 1, 2, 3}], "has no order"),
        ([0, 1, 2, 3], "is not a loop"),
    ],
)
def test_a_bad_loop_is_named(loops, message):
    with pytest.raises(ValueError, match=message):
        wsc.from_cells(loops)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(1, 40))
def test_ranks_and_holes_are_exact(seed, cells):
    rng = np.random.default_rng(seed)
    loops = {
        frozenset(loop := rng.permutation(9)[: rng.integers(3, 8)]): loop for _ in range(cells)
    }
    cx = jax.device_get(wsc.from_cells(loops.values()))
    b1, b2 = ref.incidence(cx, 1), ref.incidence(cx, 2)
    rows, columns, rank = cx.pivots[1]
    assert (
        rank
        == np.linalg.matrix_rank(b2)
        == np.linalg.matrix_rank(b2[rows[:rank]][:, columns[:rank]])
    )
    np.testing.assert_array_equal(wsc.to_scipy(cx, 2).toarray(), b2)
    filled = wsc.from_cells([*wsc.cells(cx), *wsc.hole_loops(cx)])
    assert filled.sizes[2] - cx.sizes[2] == b1.shape[1] - np.linalg.matrix_rank(b1) - rank
    assert np.linalg.matrix_rank(ref.incidence(filled, 2)) == rank + len(wsc.hole_loops(cx))


def test_toponetx_has_the_same_matrices(shared):
    known = json.loads((shared / "oracles/toponetx_cells.json").read_text())["complexes"]
    for case in known.values():
        cx = wsc.from_cells(case["cells"], edges=case["edges"])
        again, given = wsc.from_incidence(case["B1"], case["B2"])
        same(cx, again)
        b2 = wsc.align(cx, case["edges"], wsc.align(cx, case["cells"], np.array(case["B2"])).T)
        np.testing.assert_array_equal(b2.T, wsc.to_scipy(cx, 2).toarray())
        ref.close(
            *(wsc.align(cx, loops, np.arange(len(loops))) for loops in (given[2], case["cells"]))
        )
        assert wsc.betti(cx).tolist() == case["betti"]
        ref.close(np.linalg.eigvalsh(wsc.laplacian(cx)), case["L1_eigenvalues"])


def test_matrices_in_another_order_and_orientation():
    b1, b2 = ref.incidence(CX, 1), ref.incidence(CX, 2)
    flip = np.where(np.arange(14) % 3, 1, -1)
    weights = [CX.weights[0], CX.weights[1], CX.weights[2][::-1]]
    same(wsc.from_incidence(b1 * flip, -flip[:, None] * b2[:, ::-1], weights=weights)[0], CX)
    for column in (abs(b2[:, 0]), 2 * b2[:, 0], b2[:, 0] + b2[:, 4], b2[:, 1] + b2[:, 3] * 2):
        with pytest.raises(ValueError, match="column 1 of B_2 is not the boundary"):
            wsc.from_incidence(b1, np.c_[b2[:, 0], column])


def test_a_cell_complex_of_toponetx_both_ways():
    exported = wsc.to_toponetx(HOUSE, {"spin": [3.0, -4.0]}, k=2)
    assert isinstance(exported, tnx.CellComplex)
    same(wsc.from_toponetx(exported), HOUSE)
    assert wsc.extract_signal(HOUSE, exported, "spin", k=2).tolist() == [3, -4]
    flow = np.arange(7.0)
    ref.close(wsc.extract_signal(HOUSE, wsc.to_toponetx(HOUSE, {"x": flow}), "x"), flow)

    theirs = tnx.CellComplex([[3, 2, 1, 0], [2, 3, 4]])
    theirs.add_edge(4, 5)
    cx = wsc.from_toponetx(theirs)
    ref.close(wsc.laplacian(cx), theirs.hodge_laplacian_matrix(1).toarray())
    assert wsc.from_toponetx(theirs, order=1).sizes == (6, 7)


def test_a_mesh_is_split_unless_asked(tmp_path):
    path = tmp_path / "mesh.off"
    corners = "\n".join(f"{x} {y} 0" for x, y in np.asarray(HOUSE.positions))
    path.write_text(f"OFF\n6 4 0\n{corners}\n4 3 2 1 0\n4 0 1 2 3\n3 2 3 4\n2 4 5\n")
    assert wsc.read_complex(path).sizes == (6, 8, 3)
    cx = wsc.read_complex(path, polygons=True)
    assert listed(cx) == listed(HOUSE) and cx.sizes == (6, 7, 2)
    ref.close(cx.positions[:, :2], HOUSE.positions)
    (tmp_path / "list.simplices").write_text("0 1 2 3\n")
    with pytest.raises(ValueError, match="has no `polygons`"):
        wsc.read_complex(tmp_path / "list.simplices", polygons=True)


def test_a_moebius_strip_of_quads(shared):
    cx = wsc.read_complex(shared / "data/meshes/moebius.obj", polygons=True)
    assert cx.sizes == (280, 504, 224) and wsc.betti(cx).tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("hodge_star_weights", wsc.hodge_star_weights),
        ("clean_mesh", wsc.clean_mesh),
        ("to_gudhi", wsc.to_gudhi),
        ("to_xgi", wsc.to_xgi),
        ("to_networkx", wsc.to_networkx),
        ("write_hif", lambda cx: wsc.write_hif("unwritten.json", cx)),
        ("decompose_field", lambda cx: wsc.decompose_field(cx, np.ones((6, 2)))),
        ("list them with cells", lambda cx: wsc.simplices(cx, 2)),
    ],
)
def test_what_has_no_meaning_refuses_by_name(name, call):
    with pytest.raises(ValueError, match=name) as refusal:
        call(HOUSE)
    assert "polygons" in str(refusal.value)


def test_degree_weights_keep_the_spectrum_within_one():
    cx = wsc.degree_weights(CX)
    ref.close(cx.weights[2], [1 / 4, 1 / 4, 1 / 4, 1 / 6, 1 / 3])
    assert np.linalg.eigvals(sum(ref.laplacians(cx, 1))).real.max() <= 1 + 1e-12


def version(path):
    return json.loads(zipfile.ZipFile(path).read("wscjax.json"))["version"]


def test_polygons_are_saved_in_version_2(tmp_path):
    path = tmp_path / "saved.wsc"
    solid = wsc.from_simplices([(0, 1, 2, 3)])
    mixed = wsc.stack([CX, solid, wsc.from_simplices(ref.C4)])
    for cx in (HOUSE, mixed, ref.padded(solid, CX), ref.padded(HOUSE, CX)):
        wsc.save(path, {"inside": [cx]})
        assert version(path) == 2
        same(wsc.load(path)["inside"][0], cx)


def test_version_2_opens():
    house, both = wsc.load(Path(__file__).parent / "fixtures/polygons-v2.wsc")
    same(house, HOUSE)
    assert jax.vmap(wsc.betti)(both).tolist() == [[1, 0, 0], [1, 0, 1]]


def test_a_sweep_over_both_kinds_resumes(tmp_path):
    def trial(key, cx, _):
        return wsc.total_variation(cx, np.ones(14))

    members = [CX, ref.mixed()]
    expected = [ref.weights(cx, 2) @ ref.incidence(cx, 2).sum(0) ** 2 for cx in members]
    for _ in range(2):
        found = wsc.sweep(
            jax.random.key(0),
            trial,
            complexes=wsc.stack(members),
            draws=1,
            folder=tmp_path,
            progress=False,
        )
        ref.close(found.ravel(), expected)


def test_labelled_results_name_each_loop():
    assert wsc.to_frame(HOUSE, k=2).to_dict("list") == {
        "loop": ["a > b > c > d > a", "c > d > e > c"],
        "weight": [2, 1],
    }
    flow = wsc.align(HOUSE, [(0, 1), (1, 2), (2, 3), (3, 0)], np.ones(4))
    found = wsc.explain(HOUSE, flow).triangles
    assert found["circulation"].tolist() == [4, 1] and found["loop"][0] == "a > b > c > d > a"


def test_pictures_fill_each_polygon():
    ax = wsc.plot_complex(HOUSE)
    (filled,) = (c for c in ax.collections if isinstance(c, PolyCollection))
    drawn = {frozenset(map(tuple, path.vertices.tolist())) for path in filled.get_paths()}
    points = np.asarray(HOUSE.positions)
    assert drawn == {frozenset(map(tuple, points[loop].tolist())) for loop in listed(HOUSE)}
    assert "polygon weight" in [other.get_ylabel() for other in ax.figure.axes]
    assert wsc.plot_complex(CX, strongest=9).texts
    plt.close("all")
