"""Sources, rankings and the loops around holes."""

import networkx as nx
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from wscjax.topology import loops as search

PROJECTIVE_PLANE = "012 023 034 045 015 124 235 134 245 135"


def chains(cx, loops):
    return [np.asarray(wsc.align(cx, np.c_[v, np.roll(v, -1)], np.ones(len(v)))) for v in loops]


def assert_basis(cx, loops):
    """Closed, simple, and with the triangles' boundaries they span every cycle."""
    b1, b2 = (wsc.to_scipy(cx, k).toarray() if k <= cx.order else None for k in (1, 2))
    cycles = np.array(chains(cx, loops)).reshape(-1, cx.sizes[1]).T
    assert not (b1 @ cycles).any() and all(len(set(v)) == len(v) for v in loops)
    filled = np.zeros((cx.sizes[1], 0)) if b2 is None else b2
    rank = np.linalg.matrix_rank
    assert rank(np.c_[filled, cycles]) == cx.sizes[1] - rank(b1)
    assert len(loops) == cx.sizes[1] - rank(b1) - (rank(filled) if filled.size else 0)


@pytest.mark.parametrize("seed", range(6))
def test_the_loops_are_a_shortest_basis(seed):
    graph = nx.gnm_random_graph(22, 36 + 4 * seed, seed)
    shortest = sorted(map(len, nx.minimum_cycle_basis(graph)))
    hollow, filled = wsc.from_simplices(graph.edges), wsc.clique_complex(graph.edges)
    assert list(map(len, wsc.hole_loops(hollow))) == shortest
    assert list(map(len, wsc.hole_loops(filled))) == [n for n in shortest if n > 3]
    assert_basis(filled, wsc.hole_loops(filled))


@pytest.mark.parametrize("limits", [{}, {"REACH": 10}, {"EFFORT": -3800}])
def test_a_search_that_is_cut_short_still_gives_a_basis(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(search, name, value)
    cx = wsc.clique_complex(nx.gnm_random_graph(90, 200, 0).edges)
    assert_basis(cx, wsc.hole_loops(cx))


def test_dense_graphs_need_no_search(monkeypatch):
    monkeypatch.setattr(search, "_search", None)
    for graph, girth in (
        (nx.gnp_random_graph(20, 0.8, 0), 3),
        (nx.complete_bipartite_graph(5, 6), 4),
    ):
        cx = wsc.from_simplices(graph.edges)
        assert set(map(len, wsc.hole_loops(cx))) == {girth}
        assert_basis(cx, wsc.hole_loops(cx))


def test_surfaces():
    grid = np.arange(35).reshape(5, 7)
    right, below = np.roll(grid, 1, 1), np.roll(grid, 1, 0)
    corner = np.roll(right, 1, 0)
    torus = np.r_[np.dstack([grid, right, corner]), np.dstack([grid, below, corner])]
    assert list(map(len, wsc.hole_loops(wsc.from_simplices(torus.reshape(-1, 3))))) == [5, 7]
    # Its loop that no surface fills is filled when walked twice, so flows see no hole there.
    plane = [tuple(map(int, face)) for face in PROJECTIVE_PLANE.split()]
    found = wsc.hole_loops(wsc.from_simplices([*plane, (0, 7), (7, 8), (0, 8)]))
    assert [loop.tolist() for loop in found] == [[0, 7, 8]]
    assert wsc.hole_loops(wsc.from_simplices([(0,)])) == []


def test_the_tables_agree_with_dense_algebra():
    cx = ref.mixed()
    b1, b2, w = ref.incidence(cx, 1), ref.incidence(cx, 2), np.asarray(cx.weights[1])
    flows = ref.normal(2, cx.sizes[1])
    found = wsc.explain(cx, flows)
    potential = flows * w @ b1.T @ np.linalg.pinv(b1 * w @ b1.T)
    ref.close(found.nodes.potential, potential.ravel())
    ref.close(found.nodes.inflow, (flows @ b1.T).ravel())
    ref.close(found.triangles.circulation, (flows @ b2).ravel())
    ref.close(
        found.loops.circulation, (flows @ np.transpose(chains(cx, wsc.hole_loops(cx)))).ravel()
    )
    ref.close(found.shares.gradient, (potential @ b1) ** 2 @ w / (flows**2 @ w))
    assert len(found.loops) == 2 * wsc.betti(cx)[1] > 0


def test_ranking_is_least_squares_over_the_matches(tmp_path):
    rng = np.random.default_rng(0)
    sides = np.array([rng.choice(6, 2, replace=False) for _ in range(40)])
    goals = rng.poisson(1 + sides / 2)
    rows = "".join(f"{h},{a},{x},{y}\n" for (h, a), (x, y) in zip(sides, goals, strict=True))
    (tmp_path / "m.csv").write_text("home_team,away_team,home_score,away_score\n" + rows)
    design = np.eye(6)[sides[:, 0]] - np.eye(6)[sides[:, 1]]
    massey = np.linalg.lstsq(design, goals[:, 0] - goals[:, 1])[0]
    ref.close(wsc.explain(wsc.read_flows(tmp_path / "m.csv")).nodes.potential, massey)


def test_bad_input():
    cx = ref.mixed()
    with pytest.raises(TypeError, match="needs flows"):
        wsc.explain(cx)
    with pytest.raises(ValueError, match="interpolate"):
        wsc.explain(cx, np.full(cx.sizes[1], np.nan))
