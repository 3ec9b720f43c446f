"""`cycle_complex`, against NetworkX and dense ranks."""

import networkx as nx
import numpy as np
import pytest

import wscjax as wsc
from wscjax.topology import ears

GRAPHS = {
    "grid": nx.grid_2d_graph(5, 6),
    "torus": nx.grid_2d_graph(5, 5, periodic=True),
    "wheel": nx.wheel_graph(20),
    "complete": nx.complete_graph(8),
    "bipartite": nx.complete_bipartite_graph(3, 8),
    "petersen": nx.petersen_graph(),
    "parts": nx.disjoint_union_all([nx.cycle_graph(9), nx.path_graph(4), nx.ladder_graph(5)]),
    **{f"random {seed}": nx.gnm_random_graph(25, 42, seed) for seed in range(4)},
}


def edges_of(graph):
    return list(nx.convert_node_labels_to_integers(graph).edges)


def listed(cx):
    return [loop.tolist() for loop in wsc.cells(cx)]


@pytest.mark.parametrize("name", GRAPHS)
def test_the_cells_are_a_basis_near_the_shortest(name):
    edges = edges_of(GRAPHS[name])
    graph = nx.Graph(edges)
    loops = listed(wsc.cycle_complex(edges))
    boundaries = np.zeros((len(loops), len(graph) * 2, len(graph) * 2))
    for boundary, loop in zip(boundaries, loops, strict=True):
        assert len(set(loop)) == len(loop)
        assert nx.is_path(graph, [*loop, loop[0]])
        boundary[loop, np.roll(loop, 1)] = 1
        boundary[np.roll(loop, 1), loop] = -1
    shortest = nx.minimum_cycle_basis(graph)
    assert len(loops) == len(shortest) == np.linalg.matrix_rank(boundaries.reshape(len(loops), -1))
    assert sum(map(len, loops)) <= 1.1 * sum(map(len, shortest))


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(5000), nx.random_regular_graph(4, 1000, 0), nx.complete_graph(60)]
)
def test_no_hole_is_left_and_the_ranks_need_no_elimination(graph):
    assert list(wsc.betti(wsc.cycle_complex(graph.edges, max_core=0))) == [1, 0, 0]


def test_the_order_of_the_edges_plays_no_part():
    edges = np.array(edges_of(GRAPHS["random 0"]))
    shuffled = np.random.default_rng(0).permutation(edges)[:, ::-1]
    assert listed(wsc.cycle_complex(edges)) == listed(wsc.cycle_complex(np.r_[shuffled, edges[:3]]))


def test_forests_get_no_cells():
    assert wsc.cycle_complex([(0, 1), (1, 2), (5, 6)], nodes=[9]).sizes == (6, 3)
    assert wsc.cycle_complex([], nodes=[3, 4]).sizes == (2,)


def test_pairs_take_any_ids_and_weights():
    ring = [(-4, 10**12), (10**12, 7), (7, 3), (3, -4)]
    cx = wsc.cycle_complex(ring, weights={(7, 3): 2.0, (7, 3, -4, 10**12): 5.0})
    assert listed(cx) == [[-4, 3, 7, 10**12]]
    assert cx.weights[1].tolist() == [1, 1, 2, 1]
    assert cx.weights[2].tolist() == [5]


def test_a_complex_keeps_all_but_its_cells():
    given = wsc.from_simplices(
        [(0, 1, 2, 3), (3, 4), (4, 5), (5, 0)],
        {(4,): 3.0, (4, 5): 2.0, (0, 1, 2): 7.0},
        labels="abcdef",
        positions=np.arange(12).reshape(6, 2),
    )
    cx = wsc.cycle_complex(given)
    assert cx.sizes == (6, 9, 4)
    assert cx.labels == given.labels
    np.testing.assert_array_equal(cx.positions, given.positions)
    np.testing.assert_array_equal(cx.weights[0], given.weights[0])
    np.testing.assert_array_equal(cx.weights[1], given.weights[1])
    np.testing.assert_array_equal(cx.weights[2], 1)
    with pytest.raises(ValueError, match="has its own labels"):
        wsc.cycle_complex(given, labels="uvwxyz")


def test_graphs_past_the_limits_are_refused(monkeypatch):
    edges = edges_of(GRAPHS["grid"])
    with pytest.raises(ValueError, match="max_simplices"):
        wsc.cycle_complex(edges, max_simplices=85)
    monkeypatch.setattr(ears, "MAX_STEPS", 100)
    with pytest.raises(ValueError, match="49 edges is too large"):
        wsc.cycle_complex(edges)


def test_los_angeles(shared):
    cx = wsc.cycle_complex(wsc.read_flows(shared / "data/traffic/los_angeles.csv").complex)
    assert cx.sizes[1:] == (7103, 1355)
    assert sum(map(len, wsc.cells(cx))) <= 11_000
