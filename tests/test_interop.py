"""Conversions, checked against the other libraries' own matrices and Betti numbers."""

import sys
from itertools import combinations

import gudhi
import jax
import networkx as nx
import numpy as np
import pytest
import toponetx as tnx
import xgi
from numpy.testing import assert_allclose, assert_array_equal

import wscjax as wsc
from wscjax.topology.labelling import node_labels

CELLS = [(0, 1, 2, 3), (2, 3, 4), (4, 5), (5, 6), (4, 6), (7,)]
NAMES = ["q", "NA", "007", "z", "b", "$a$", "東京", "a"]
LIBRARIES = ["networkx", "toponetx", "xgi"]


def example(labels=NAMES):
    rng = np.random.default_rng(0)
    cx = wsc.from_simplices(CELLS, labels=labels, positions=rng.random((8, 3)))
    for k, n in enumerate(cx.sizes):
        cx = wsc.with_weights(cx, k, rng.uniform(0.5, 2, n))
    return cx


def named(cx, k):
    rows = wsc.simplices(cx, k).tolist()
    return [tuple(cx.labels[v] if cx.labels else v for v in row) for row in rows]


def contents(cx):
    weights = {
        frozenset(cell): w
        for k in range(cx.order + 1)
        for cell, w in zip(named(cx, k), cx.weights[k].tolist(), strict=True)
    }
    return weights, dict(zip(node_labels(cx), cx.positions.tolist(), strict=True))


def padded(cx):
    other = wsc.from_simplices([range(5), *combinations(range(4, 9), 2)])
    return jax.tree.map(lambda a: a[0], wsc.stack([cx, other]))


@pytest.mark.parametrize("labels", [None, NAMES, [(i % 3, -i) for i in range(8)]])
@pytest.mark.parametrize("library", LIBRARIES)
def test_round_trip(library, labels):
    cx = example(labels)
    back = getattr(wsc, f"from_{library}")(getattr(wsc, f"to_{library}")(cx))
    assert contents(back) == contents(cx)


@pytest.mark.parametrize("k", [0, 1, 2])
@pytest.mark.parametrize("library", LIBRARIES)
def test_signals_keep_their_orientation(library, k):
    cx = example()
    x = np.random.default_rng(1).normal(size=(2, cx.sizes[k]))
    out = getattr(wsc, f"to_{library}")(cx, {"x": x}, k)
    assert_allclose(wsc.extract_signal(cx, out, "x", k), x)


@pytest.mark.parametrize("library", [*LIBRARIES, "gudhi"])
def test_padding_is_not_exported(library):
    cx = wsc.from_simplices(CELLS)
    assert (
        getattr(wsc, f"from_{library}")(getattr(wsc, f"to_{library}")(padded(cx))).sizes == cx.sizes
    )


def test_networkx_matrices():
    graph = nx.relabel_nodes(nx.karate_club_graph(), lambda v: f"n{v}")
    cx = wsc.from_networkx(graph, weight="weight")
    assert cx.labels == tuple(graph)
    assert 3 * cx.sizes[2] == sum(nx.triangles(graph).values())
    assert_allclose(wsc.laplacian(cx, 0), nx.laplacian_matrix(graph).toarray())
    out = wsc.to_networkx(cx)
    assert_array_equal(wsc.incidence(cx, 1), nx.incidence_matrix(out, oriented=True).toarray())
    assert "wscjax_simplices" not in out.graph
    assert [wsc.from_networkx(graph, k, weight=None).order for k in range(5)] == [0, 1, 2, 3, 4]


def test_networkx_flows_have_the_net_inflows_of_the_graph():
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from([(9**15, 1, 2), (1, 9**15, 5), (1, -4, 1), (1, -4, 3)], "cars")
    cx = wsc.from_networkx(graph)
    net = [graph.in_degree(v, "cars") - graph.out_degree(v, "cars") for v in node_labels(cx)]
    assert_array_equal(wsc.incidence(cx, 1) @ wsc.extract_signal(cx, graph, "cars"), net)


def test_missing_values_need_a_default():
    graph = nx.DiGraph([(1, 0, {"f": 2}), (1, 2)])
    cx = wsc.from_networkx(graph)
    with pytest.raises(ValueError, match=r"\(1, 2\).*default=0"):
        wsc.extract_signal(cx, graph, "f")
    assert_array_equal(wsc.extract_signal(cx, graph, "f", default=np.nan), [-2, np.nan])


def test_self_loops_are_reported():
    with pytest.warns(UserWarning, match="1 self-loops"):
        assert wsc.from_networkx(nx.Graph([(0, 0), (0, 1)])).sizes == (2, 1)


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph])
@pytest.mark.parametrize(
    ("new", "copy"), [(NAMES[::-1], True), (range(8), True), ([(v,) for v in NAMES], False)]
)
def test_triangles_follow_renamed_nodes(new, copy, kind):
    x, expected = np.arange(1.0, 6), example(list(new))
    graph = kind(wsc.to_networkx(example(), {"x": x}, 2))
    graph = nx.relabel_nodes(graph, dict(zip(NAMES, new, strict=True)), copy).copy()
    assert contents(wsc.from_networkx(graph)) == contents(expected)
    assert_array_equal(wsc.extract_signal(expected, graph, "x", 2), x)


def test_swapping_two_names_moves_the_filled_triangle():
    graph = wsc.to_networkx(wsc.from_simplices([(0, 1, 2), (1, 3), (2, 3)]))
    assert named(wsc.from_networkx(nx.relabel_nodes(graph, {0: 3, 3: 0})), 2) == [(1, 2, 3)]


def test_a_subgraph_keeps_the_simplices_that_it_holds():
    graph, weights = wsc.to_networkx(example()), contents(example())[0]
    for part, gone in [
        (graph.subgraph(NAMES[1:]), {"q"}),
        (nx.restricted_view(graph, [], [("z", "b")]), {"z", "b"}),
    ]:
        with pytest.warns(UserWarning, match="of the graph's 6 listed simplices"):
            found = contents(wsc.from_networkx(part))[0]
        assert found == {cell: w for cell, w in weights.items() if not gone <= cell}


def test_joined_exports_are_refused():
    graph = wsc.to_networkx(example())
    with pytest.raises(ValueError, match="graphs are joined"):
        wsc.from_networkx(nx.disjoint_union(graph, graph))


def test_simplices_listed_by_name_alone():
    graph = nx.Graph(["ab", "ac", "bc", "bd", "cd"], wscjax_simplices=[(("a", "b", "c"), {})])
    assert named(wsc.from_networkx(graph), 2) == [("a", "b", "c")]
    graph.remove_node("a")
    with pytest.raises(ValueError, match="lost one of its edges"):
        wsc.from_networkx(graph)


def test_toponetx_matrices():
    source = tnx.SimplicialComplex([[NAMES[v] for v in cell] for cell in CELLS])
    cx = wsc.from_toponetx(source)
    for k in (1, 2, 3):
        assert_array_equal(wsc.incidence(cx, k), source.incidence_matrix(k).toarray())
    assert_array_equal(wsc.laplacian(cx, 1), source.hodge_laplacian_matrix(1).toarray())


def test_exported_gradients_are_gradients_in_the_other_library():
    cx, height = example(), dict(zip(NAMES, np.arange(8.0) ** 2, strict=True))
    signals = {"slope": wsc.incidence(cx, 1).T @ np.array([*height.values()])}
    out = wsc.to_toponetx(cx, signals)
    nodes, edges, matrix = out.incidence_matrix(1, index=True)
    assert_allclose(matrix.T @ [height[v] for (v,) in nodes], [out[e]["slope"] for e in edges])
    out = wsc.to_xgi(cx, signals)
    matrix, nodes, edges = xgi.boundary_matrix(out, 1, index=True)
    slopes = [out.edges[e]["slope"] for e in edges.values()]
    assert_allclose(matrix.T @ [height[v] for v in nodes.values()], slopes)


def test_xgi_matrices():
    cx = wsc.from_xgi(xgi.SimplicialComplex([[NAMES[v] for v in cell] for cell in CELLS[:-1]]))
    for k in (1, 2, 3):
        assert_array_equal(wsc.incidence(cx, k), xgi.boundary_matrix(wsc.to_xgi(cx), k))


def test_a_hypergraph_is_closed_and_cut():
    source = xgi.Hypergraph([([0, 1, 2, 3], {"w": 5}), ([1, 0], {"w": 2}), ([3], {"w": 7})])
    cx = wsc.from_xgi(source, 1, weight="w")
    assert [w.tolist() for w in cx.weights] == [[1, 1, 1, 7], [2, 1, 1, 1, 1, 1]]


def test_gudhi_betti_numbers_and_filtration():
    points = np.random.default_rng(2).random((40, 2))
    tree = gudhi.RipsComplex(points=points, max_edge_length=0.25).create_simplex_tree(2)
    cx = wsc.from_gudhi(tree, labels=[f"p{i}" for i in range(40)], positions=points)
    out = wsc.to_gudhi(cx)
    for each in (tree, out):
        each.compute_persistence(persistence_dim_max=True)
        assert each.betti_numbers() == wsc.betti(cx).tolist()
    assert out.num_simplices() == tree.num_simplices()
    assert all((w == 1).all() for w in cx.weights)
    lengths = np.linalg.norm(wsc.incidence(cx, 1).T @ cx.positions, axis=1)
    assert_allclose(wsc.extract_signal(cx, tree, "filtration"), lengths)
    with pytest.warns(UserWarning, match="no place for weights"):
        wsc.to_gudhi(example())


def test_scipy_matrices_and_round_trip():
    cx = example()
    for source in (cx, padded(cx)):
        for k in range(4):
            for matrix, part in {"laplacian": "full", "lower": "lower", "upper": "upper"}.items():
                found = wsc.to_scipy(source, k, matrix).toarray()
                assert_allclose(found, wsc.laplacian(cx, k, part), atol=1e-12)
    back, _ = wsc.from_incidence(*(wsc.to_scipy(cx, k) for k in (1, 2, 3)), weights=cx.weights)
    for k in range(4):
        assert_array_equal(wsc.to_scipy(back, k).toarray(), wsc.incidence(cx, k))
        assert_array_equal(back.weights[k], cx.weights[k])
    assert wsc.to_scipy(cx, 4).shape == (1, 0)


EDGE = wsc.from_simplices([(0, 1)])
HEAVY = [(0, 1, {"weight": 2})]


def test_opposite_edges_may_share_a_weight():
    assert wsc.from_networkx(nx.Graph(HEAVY).to_directed(), weight="weight").weights[1] == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsc.from_networkx(nx.Graph(HEAVY)), "weight=None"),
        (lambda: wsc.from_toponetx(tnx.SimplicialComplex(nx.Graph(HEAVY))), "weight=None"),
        (lambda: wsc.from_xgi(xgi.Hypergraph([([0, 1], {"weight": 2})])), "weight=None"),
        (lambda: wsc.from_networkx(nx.Graph(HEAVY), weight="w"), r"choose from \['weight'\]"),
        (lambda: wsc.from_networkx(nx.MultiGraph(HEAVY * 2), weight="weight"), "more than one"),
        (
            lambda: wsc.from_networkx(nx.DiGraph([*HEAVY, (1, 0, {"weight": 3})]), weight="weight"),
            "more than one",
        ),
        (lambda: wsc.from_networkx(nx.Graph([(0, 1, {"w": "x"})]), weight="w"), "numbers"),
        (lambda: wsc.from_networkx(nx.Graph([(0, 1, {"w": 0})]), weight="w"), "positive"),
        (lambda: wsc.from_networkx(nx.path_graph(2), position="xy"), "2 of 2 nodes"),
        (lambda: wsc.from_networkx(nx.Graph()), "no simplices"),
        (lambda: wsc.from_networkx(nx.complete_graph(30), max_simplices=999), "max_simplices"),
        (lambda: wsc.from_xgi(nx.Graph()), "convert it to a xgi"),
        (lambda: wsc.extract_signal(EDGE, nx.Graph(HEAVY), "weight"), "DiGraph"),
        (lambda: wsc.extract_signal(example(), nx.DiGraph(HEAVY), "weight"), "node 0 is not in"),
        (lambda: wsc.extract_signal(EDGE, {}, "f"), "got a dict"),
        (lambda: wsc.to_networkx(EDGE, [1.0]), "must map names"),
        (lambda: wsc.to_networkx(EDGE, {"weight": [1.0]}), "other than 'weight'"),
        (lambda: wsc.to_toponetx(wsc.from_simplices([(0, 1)], labels=[1, "a"])), "one type"),
        (lambda: wsc.to_gudhi(wsc.from_simplices([(0, 2**40)])), "number the vertices"),
        (lambda: wsc.to_scipy(EDGE, 1, "adjacency"), "choose 'incidence'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("library", [*LIBRARIES, "gudhi"])
def test_an_absent_library_names_its_extra(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=rf"wscjax\[{library}\]"):
        getattr(wsc, f"to_{library}")(EDGE)


KEYWORDS = ["rank", "cell", "self", "node", "u_of_edge", "elements", "regular", "check_skeleton"]
KEYWORDS += ["simplex", "attr", "data", "key", "name", "id", "idx", "members", "is_maximal", 7]


@pytest.mark.parametrize("k", range(3))
@pytest.mark.parametrize("library", [*LIBRARIES, "polygons"])
def test_a_signal_may_be_named_like_a_keyword_of_the_library(library, k):
    cx = example()
    if library == "polygons":
        cx, library = wsc.from_cells([(0, 1, 2, 3), (2, 3, 4)], labels=NAMES), "toponetx"
    signals = {name: i + np.arange(cx.sizes[k], dtype=float) for i, name in enumerate(KEYWORDS)}
    exported = getattr(wsc, f"to_{library}")(cx, signals, k)
    assert getattr(wsc, f"from_{library}")(exported).sizes == cx.sizes
    for name, signal in signals.items():
        assert_array_equal(wsc.extract_signal(cx, exported, name, k), signal)


def test_a_signal_is_not_overwritten_by_the_list_of_triangles():
    with pytest.raises(ValueError, match="rename that signal"):
        wsc.to_networkx(example(), {"wscjax_node": np.ones(8)}, 0)


def test_a_cell_of_two_vertices_is_no_edge():
    source = tnx.CellComplex()
    source.add_edge(0, 1, flow=2.0)
    source.add_cell([0, 1], rank=2, flow=5.0)
    with pytest.raises(ValueError, match=r"cell \(0, 1\) has two vertices"):
        wsc.from_toponetx(source)
    assert wsc.extract_signal(wsc.from_toponetx(source, 1), source, "flow").tolist() == [2]
