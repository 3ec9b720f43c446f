"""`infer_cells`, against dense least squares, all cycles of small graphs, and planted cells."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest

import wscjax as wsc
from wscjax.cell_inference import trees
from wscjax.cell_inference.graph import graph_of, loop_of

GRID = wsc.from_simplices(nx.convert_node_labels_to_integers(nx.grid_2d_graph(6, 6)).edges)
# The first three overlap, so other loops have the same span.
PLANTED = [
    [0, 1, 2, 8, 7, 6],
    [2, 3, 9, 15, 14, 8],
    [6, 7, 8, 14, 13, 12],
    [22, 23, 29, 35, 34, 28],
]


def boundaries(cx, loops):
    index = {(a, b): e for e, (a, b) in enumerate(wsc.simplices(cx, 1).tolist())}
    matrix = np.zeros((len(index), len(loops)))
    for column, loop in enumerate(loops):
        for a, b in itertools.pairwise([*loop, loop[0]]):
            matrix[index[min(a, b), max(a, b)], column] = np.sign(b - a)
    return matrix


def energy_left(cx, flows, loops):
    """By the best gradient and curl together, in the norm of the weights."""
    w = np.asarray(cx.weights[1])[:, None]
    ends = wsc.simplices(cx, 1)
    nodes = np.eye(ends.max() + 1)
    design = np.sqrt(w) * np.c_[nodes[ends[:, 1]] - nodes[ends[:, 0]], boundaries(cx, loops) / w]
    target = np.sqrt(w) * flows.T
    return np.sum((target - design @ np.linalg.lstsq(design, target)[0]) ** 2)


def weighted(cx, rng):
    return wsc.with_weights(cx, 1, np.exp(rng.normal(size=cx.sizes[1])))


def planted_flows(cx, rng, noise, snapshots=24):
    w = np.asarray(cx.weights[1])
    curl = rng.normal(size=(snapshots, len(PLANTED))) @ boundaries(cx, PLANTED).T / w
    gradient = np.diff(rng.normal(size=(snapshots, 36))[:, wsc.simplices(cx, 1)])[..., 0]
    return curl + gradient + noise * rng.normal(size=curl.shape) / np.sqrt(w)


def listed(loops):
    return sorted(loop.tolist() for loop in loops)


def noise_on(cx, snapshots=3):
    return np.random.default_rng(0).normal(size=(snapshots, cx.sizes[1]))


@pytest.mark.parametrize(("snapshots", "max_length"), [(1, None), (5, 5), (200, None)])
def test_gains_and_residual_are_those_of_least_squares(snapshots, max_length):
    parts = nx.disjoint_union(nx.gnm_random_graph(15, 34, 0), nx.wheel_graph(6))
    cx = weighted(wsc.from_simplices(parts.edges), np.random.default_rng(0))
    flows = noise_on(cx, snapshots)
    found = wsc.infer_cells(cx, flows, 6, max_length=max_length)
    left = np.array([energy_left(cx, flows, found.loops[:k]) for k in range(7)])
    np.testing.assert_allclose(found.gains, -np.diff(left) / left[0], rtol=1e-8)
    np.testing.assert_allclose(found.residual**2, left[-1] / left[0], rtol=1e-8)
    assert listed(found.loops) == listed(wsc.cells(found.complex))
    assert max(map(len, found.loops)) <= (max_length or 21)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_length", [3, None])
def test_one_cell_is_the_best_of_all_cycles(seed, max_length):
    graph = nx.gnm_random_graph(7, 13, seed)
    cx = weighted(wsc.from_simplices(graph.edges), np.random.default_rng(seed))
    flows = noise_on(cx)
    found = wsc.infer_cells(cx, flows, 1, max_length=max_length, side_cost=0)
    least = min(energy_left(cx, flows, [loop]) for loop in nx.simple_cycles(graph, max_length))
    assert energy_left(cx, flows, found.loops) == pytest.approx(least)


@pytest.mark.parametrize("noise", [0, 0.2])
@pytest.mark.parametrize("count", [4, None])
def test_planted_cells_and_their_number_are_found(noise, count):
    rng = np.random.default_rng(0)
    cx = weighted(GRID, rng)
    found = wsc.infer_cells(cx, planted_flows(cx, rng, noise), count)
    assert listed(found.loops) == PLANTED
    assert (len(found.held_out) > 4) == (count is None)


def rings(lengths):
    """Each shares a node with the next."""
    firsts = np.cumsum([0, *lengths]) - np.arange(len(lengths) + 1)
    return [list(range(first, first + n)) for first, n in zip(firsts, lengths, strict=False)]


SQUARES = [[n, n + 1, n + 5, n + 4] for n in (0, 1, 2, 4, 5, 6)]


@pytest.mark.parametrize(("noise", "dtype"), [(0, np.float32), (0, float), (0.05, float)])
@pytest.mark.parametrize(
    ("loops", "eddies"),
    [
        (rings([4, 4]), 2),
        (rings([3, 7]), 2),
        (rings([5]), 1),
        (rings([3, 4, 5]), 2),
        (rings([3] * 22), 20),
        (SQUARES, 6),
    ],
)
def test_eddies_on_all_cycles_or_nearly_all_are_no_noise(loops, eddies, noise, dtype):
    rng = np.random.default_rng(0)
    cx = wsc.from_simplices([pair for loop in loops for pair in nx.cycle_graph(loop).edges])
    steady = np.diff(rng.normal(size=cx.sizes[0])[wsc.simplices(cx, 1)])[:, 0]
    flows = rng.normal(size=(20, eddies)) @ boundaries(cx, loops[:eddies]).T + steady
    found = wsc.infer_cells(cx, (flows + noise * noise_on(cx, 20)).astype(dtype))
    assert listed(found.loops) == loops[:eddies]


def test_noise_on_few_cycles_or_without_its_gradient_is_no_eddy():
    cx = wsc.from_simplices([e for loop in rings([4, 4]) for e in nx.cycle_graph(loop).edges])
    assert wsc.infer_cells(cx, noise_on(cx, 20)).loops == []
    flows = planted_flows(GRID, np.random.default_rng(0), 0.2)
    assert listed(wsc.infer_cells(GRID, wsc.decompose(GRID, flows).harmonic).loops) == PLANTED


def test_noise_alone_gets_no_cells():
    found = wsc.infer_cells(GRID, noise_on(GRID, 16))
    assert found.loops == []
    assert found.held_out[0] == pytest.approx(1)


def test_the_limit_on_the_number_warns():
    with pytest.warns(RuntimeWarning, match="raise `max_count`"):
        found = wsc.infer_cells(GRID, planted_flows(GRID, np.random.default_rng(0), 0), max_count=2)
    assert len(found.loops) == 2


def test_the_cost_of_sides_keeps_cells_from_following_noise():
    flows = planted_flows(GRID, np.random.default_rng(0), 3.0)
    free = wsc.infer_cells(GRID, flows, 4, side_cost=0)
    assert sum(map(len, wsc.infer_cells(GRID, flows, 4).loops)) < sum(map(len, free.loops))


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_float32_in_any_unit(unit):
    flows = (unit * planted_flows(GRID, np.random.default_rng(0), 0)).astype(np.float32)
    found = wsc.infer_cells(GRID, flows.reshape(2, 12, -1))
    assert listed(found.loops) == PLANTED
    assert found.gains.dtype == found.residual.dtype == np.float32


def test_the_graph_is_kept_and_its_cells_are_not():
    cx = wsc.from_simplices(
        [(1, 2, 3), (3, 4), (4, 1)],
        {(4,): 2.0, (1, 3): 3.0},
        labels="abcde",
        positions=np.arange(10).reshape(5, 2),
    )
    found = wsc.infer_cells(cx, boundaries(cx, [[1, 2, 3, 4]])[:, 0], 1).complex
    assert listed(wsc.cells(found)) == [[1, 2, 3, 4]]
    assert found.labels == cx.labels
    np.testing.assert_array_equal(found.positions, cx.positions)
    np.testing.assert_array_equal(found.weights[0], cx.weights[0])
    np.testing.assert_array_equal(found.weights[1], cx.weights[1])


def test_none_and_all_of_the_cells():
    none = wsc.infer_cells(GRID, noise_on(GRID), 0)
    assert (none.complex.sizes, none.gains.shape, none.residual) == ((36, 60), (0,), 1)
    every = wsc.infer_cells(GRID, noise_on(GRID, 30), 25)
    assert np.linalg.matrix_rank(boundaries(GRID, every.loops)) == 25
    assert every.residual < 1e-12


def test_a_forest_has_no_cells():
    path = wsc.from_simplices([(0, 1), (1, 2)])
    assert wsc.infer_cells(path, noise_on(path), max_length=4).complex.sizes == (3, 2)
    with pytest.raises(ValueError, match="only 0 independent cycles"):
        wsc.infer_cells(path, noise_on(path), 1)


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_flows_without_circulation(size):
    flows = size * np.diff(noise_on(GRID)[:, wsc.simplices(GRID, 1)])[..., 0]
    assert wsc.infer_cells(GRID, flows).loops == []
    with pytest.warns(RuntimeWarning, match="no circulation left for 2 of the 2"):
        found = wsc.infer_cells(GRID, flows, 2)
    assert (found.gains.tolist(), found.residual) == ([0, 0], 0)


@pytest.mark.parametrize("max_length", [3, 4, 5])
def test_all_short_cycles_can_be_had_and_no_more(max_length):
    graph = nx.disjoint_union(nx.gnm_random_graph(30, 52, 1), nx.cycle_graph(6))
    cx = wsc.from_simplices(graph.edges)
    rank = np.linalg.matrix_rank(boundaries(cx, list(nx.simple_cycles(graph, max_length))))
    assert len(wsc.infer_cells(cx, noise_on(cx), rank, max_length=max_length).loops) == rank
    with pytest.raises(ValueError, match=f"only {rank} independent cycles of at most"):
        wsc.infer_cells(cx, noise_on(cx), rank + 1, max_length=max_length)


@pytest.mark.parametrize(
    ("flows", "options", "message"),
    [
        (np.ones(60), {}, "one snapshot leaves none"),
        (np.ones(60), {"count": 26}, "at most 25"),
        (np.ones(60), {"count": -1}, "whole number, 0 or more"),
        (np.ones(60), {"count": 1.5}, "whole number, 0 or more"),
        (np.ones(60), {"count": 1, "max_length": 2}, "whole number, 3 or more"),
        (np.ones(60), {"count": 1, "side_cost": -1}, "side_cost is -1"),
        (np.ones(59), {"count": 1}, "has 60 edges"),
        (np.ones((0, 60)), {"count": 1}, "at least one snapshot"),
        (np.r_[np.nan, np.ones(59)], {"count": 1}, r"\(0, 1\) is nan.*interpolate"),
    ],
)
def test_bad_input_is_refused(flows, options, message):
    with pytest.raises(ValueError, match=message):
        wsc.infer_cells(GRID, flows, **options)


def test_it_refuses_tracing_and_compiles_nothing(caplog):
    with pytest.raises(TypeError, match="runs on the host"):
        jax.jit(lambda flows: wsc.infer_cells(GRID, flows, 1).gains)(np.ones(60))
    cx = wsc.from_simplices(nx.wheel_graph(23).edges)
    with jax.log_compiles():
        wsc.infer_cells(cx, noise_on(cx), 3)
    assert "Compiling" not in caplog.text


def test_sums_around_fundamental_cycles():
    parts = nx.disjoint_union(nx.gnm_random_graph(40, 60, 0), nx.cycle_graph(70))
    ends = np.array(sorted(map(sorted, parts.edges)))
    graph = graph_of(ends, len(parts))
    values = np.random.default_rng(0).normal(size=(len(ends), 2))
    tree = trees.strongest_tree(graph, values[:, 0])
    cells = np.array([trees.fundamental_cycle(tree, i, len(ends)) for i in range(len(tree.chords))])
    assert len(cells) == len(nx.cycle_basis(parts))
    assert all(loop_of(graph, cell) for cell in cells)
    np.testing.assert_allclose(trees.circulations(tree, values), cells @ values)
    np.testing.assert_allclose(trees.totals(tree, values), abs(cells) @ values)
