from itertools import combinations, permutations

import jax
import networkx as nx
import numpy as np
import pytest
import reference as ref
from scipy import sparse
from scipy.spatial.distance import pdist

import wscjax as wsc


def as_set(cx, k):
    return set(map(tuple, wsc.simplices(cx, k).tolist()))


@pytest.mark.parametrize("triangle", list(permutations((3668, 5308, 5900))))
def test_vertex_order_does_not_matter(triangle):
    cx = wsc.from_simplices([triangle])
    assert cx.sizes == (3, 3, 1)
    assert wsc.simplices(cx, 2).tolist() == [[3668, 5308, 5900]]
    assert not np.any(wsc.incidence(cx, 1) @ wsc.incidence(cx, 2))


def test_wide_and_negative_ids_survive_32_bit_mode():
    with jax.enable_x64(False):
        cx = wsc.from_simplices([(2**62, -7, 2**33)])
    assert wsc.simplices(cx, 2).tolist() == [[-7, 2**33, 2**62]]
    assert cx.weights[1].dtype == np.float32


@pytest.mark.parametrize("order", [None, 0, 1, 2, 3])
def test_closure_matches_itertools(order):
    rng = np.random.default_rng(0)
    given = [rng.choice(3000, n, replace=False) for n in (1, 2, 8, 5, *[3] * 400)]
    cx = wsc.from_simplices(given, order=order)
    assert cx.order == (7 if order is None else order)
    for k in range(cx.order + 1):
        expected = sorted({face for s in given for face in combinations(sorted(s), k + 1)})
        np.testing.assert_array_equal(wsc.simplices(cx, k), expected)


def test_every_given_weight_is_kept():
    weights = {(0, 1, 2): 2.0, (2, 1): 3.0, (2, 3, 4): 4.0}
    cx = wsc.from_simplices(list(weights), weights)
    assert cx.weights[2].tolist() == [2, 4]
    assert cx.weights[1].tolist() == [1, 1, 3, 1, 1, 1]


def test_order_cuts_the_weights_too():
    cx = wsc.from_simplices([(0, 1, 2)], {(0, 1, 2): 2.0, (0, 1): 3.0}, order=1)
    assert cx.order == 1 and cx.weights[1].tolist() == [3, 1, 1]


def test_cliques_match_networkx():
    graph = nx.gnm_random_graph(30, 170, seed=0)
    cx = wsc.clique_complex(graph.edges, order=4, nodes=[99])
    found = [tuple(sorted(c)) for c in nx.enumerate_all_cliques(graph)] + [(99,)]
    for k in range(5):
        assert as_set(cx, k) == {c for c in found if len(c) == k + 1}


def test_a_dense_random_graph_and_a_star():
    graph = nx.gnm_random_graph(634, 18624, seed=0)
    triangles = sum(nx.triangles(graph).values()) // 3
    assert wsc.clique_complex(graph.edges).sizes == (634, 18624, triangles)
    star = np.c_[np.full(10**5, 50_000), np.delete(np.arange(10**5 + 1), 50_000)]
    assert wsc.clique_complex(star).sizes == (10**5 + 1, 10**5)


def test_points():
    points = np.random.default_rng(0).random((40, 3))
    rips = wsc.rips_complex(points, 0.3)
    pairs = np.array(list(combinations(range(40), 2)))
    np.testing.assert_array_equal(wsc.simplices(rips, 1), pairs[pdist(points) <= 0.3])
    np.testing.assert_array_equal(rips.positions, points)
    assert wsc.betti(wsc.delaunay_complex(points)).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize("seed", range(3))
def test_random_complex_has_exact_counts(seed):
    cx = wsc.random_complex(jax.random.key(seed), 40, edges=137, triangles=96)
    assert cx.sizes == (40, 137, 96)
    assert wsc.betti(cx)[0] == 1
    ends = np.asarray(cx.positions)[wsc.simplices(cx, 1)]
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    ref.close(np.sort(lengths), np.sort(pdist(cx.positions))[:137])


@pytest.mark.parametrize("convert", [np.asarray, sparse.coo_array])
def test_incidence_matrices_in_any_order_and_orientation(convert):
    cx = ref.weighted(wsc.from_simplices([(0, 1, 2, 3), (2, 3, 4), (4, 5), (6,)]))
    rng = np.random.default_rng(0)
    shuffles = [np.eye(7)] + [
        rng.permutation(np.diag(rng.choice([-1, 1], n))) for n in cx.sizes[1:]
    ]
    matrices = [convert(shuffles[k - 1] @ ref.incidence(cx, k) @ shuffles[k].T) for k in (1, 2, 3)]
    weights = [abs(s) @ w for s, w in zip(shuffles, cx.weights, strict=True)]
    built, given = wsc.from_incidence(*matrices, weights=weights)
    for k, n in enumerate(cx.sizes):
        ref.close(built.weights[k], cx.weights[k])
        ref.close(wsc.align(built, given[k], shuffles[k] @ ref.normal(n)), ref.normal(n))


def test_align():
    edges = [(2, 1), (0, 2), (1, 0)]
    cx = wsc.from_simplices([(0, 1, 2)])
    assert wsc.align(cx, edges, [1, 2, 3]).tolist() == [-3, 2, -1]
    assert wsc.align(cx, [(0, 1), (1, 0)], [[5, 2], [1, 1]]).tolist() == [[3, 0, 0], [0, 0, 0]]
    assert wsc.align(cx, [(1, 2, 0), (0, 2, 1)], [5, 1]).tolist() == [4]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([(0, 1, 2), (3,)], [2, 0, 0]),
        ([(v,) for v in range(5)], [5]),
        (ref.K4, [1, 0, 1]),
        (ref.MIXED, [2, 2, 1]),
        (list(combinations(range(6), 5)), [1, 0, 0, 0, 1]),
    ],
)
def test_betti(given, expected):
    assert wsc.betti(wsc.from_simplices(given)).tolist() == expected


@pytest.mark.parametrize(("vertices", "size", "count"), [(12, 3, 70), (45, 3, 1000), (16, 4, 500)])
def test_pivots_of_random_complexes_form_invertible_blocks(vertices, size, count):
    rng = np.random.default_rng(0)
    cx = wsc.from_simplices([rng.choice(vertices, size, replace=False) for _ in range(count)])
    for k, (rows, columns, rank) in enumerate(cx.pivots, 1):
        matrix = ref.incidence(cx, k)
        block = matrix[np.ix_(rows[:rank], columns[:rank])]
        assert rank == np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(block)


def test_a_core_past_the_limit_leaves_decompose_working():
    rng = np.random.default_rng(0)
    cx = wsc.from_simplices([rng.choice(25, 3, replace=False) for _ in range(270)], max_core=0)
    with pytest.raises(ValueError, match="max_core"):
        wsc.betti(cx)
    x = ref.normal(cx.sizes[1])
    ref.close(wsc.decompose(cx, x).curl, ref.projectors(cx, 1)[1] @ x, 1e-9)


TRIANGLE = [(0, 1, 2)]
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsc.from_simplices([]), "no simplices"),
        (lambda: wsc.from_simplices([0, 1]), "not a simplex"),
        (lambda: wsc.from_simplices([(0, 1, 1)]), r"\(0, 1, 1\) repeats"),
        (lambda: wsc.from_simplices([(0, 1.5)]), "integer"),
        (lambda: wsc.from_simplices([("a", "b")]), "labels"),
        (lambda: wsc.from_simplices([range(40)]), "20,000,000.*order"),
        (lambda: wsc.from_simplices([range(5000)], order=2), "20,000,000.*order"),
        (lambda: wsc.from_simplices(TRIANGLE, {(0, 2): 0}), r"\(0, 2\) has weight 0"),
        (lambda: wsc.from_simplices(TRIANGLE, {(0, 2): -1}), r"\(0, 2\) has weight -1"),
        (lambda: wsc.from_simplices(TRIANGLE, {(0, 1, 2): np.nan}), r"\(0, 1, 2\) has weight nan"),
        (lambda: wsc.from_simplices(TRIANGLE, {(0, 5): 1}), r"\(0, 5\) is not in"),
        (lambda: wsc.from_simplices(TRIANGLE, {(0, 1): 1, (1, 0): 2}), "two weights"),
        (lambda: wsc.from_simplices(TRIANGLE, labels="ab"), "2 entries"),
        (lambda: wsc.clique_complex([(0, 0)]), "repeats"),
        (lambda: wsc.clique_complex(combinations(range(30), 2), 9, max_simplices=9999), "9,999"),
        (lambda: wsc.from_incidence([[1], [1]]), "column 0 of B_1"),
        (lambda: wsc.from_incidence([[1, 1], [-1, -1]]), "same simplex"),
        (lambda: wsc.delaunay_complex([[0, 0], [1, 1], [2, 2]]), "span"),
        (lambda: wsc.random_complex(KEY, 5, edges=11), "4 to 10"),
        (lambda: wsc.random_complex(KEY, 5), "radius"),
        (lambda: wsc.with_weights(ref.mixed(), 2, [1.0]), r"\(1,\).*\(5,\)"),
        (lambda: wsc.divergence(ref.mixed(), [1.0, 2.0]), r"\(2,\).*14 edges"),
        (lambda: wsc.betti(wsc.stack([ref.mixed()])), "vmap"),
        (lambda: wsc.laplacian(ref.mixed(), 3), "from 0 to 2"),
        (lambda: wsc.decompose(ref.mixed(), np.ones(14), tolerance=-1.0), "tolerance is -1"),
        (lambda: wsc.heat(wsc.from_simplices([(0,)]), [], 1.0), "no edges"),
        (lambda: wsc.FlowStudy(draws=2.5), "whole number"),
        (lambda: wsc.stack([]), "nothing"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
