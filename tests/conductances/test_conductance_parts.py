"""The parts of the fit, against NetworkX, dense algebra and finite differences."""

import networks_reference as ref
import networkx as nx
import numpy as np
import pytest
from scipy import linalg

import wscjax as wsc
from wscjax.conductances import fitting, gauss_newton, graph, objective, screening
from wscjax.conductances.projection import Projection
from wscjax.conductances.records import Problem
from wscjax.conductances.uncertainty import information


@pytest.mark.parametrize("seed", range(5))
def test_blocks_and_series_are_those_of_networkx(seed):
    network = nx.gnm_random_graph(40, 44, seed)
    ends = np.array(network.edges)
    block, circulation = graph.blocks(ends, 40)
    found = {frozenset(ends[block == one].ravel().tolist()) for one in range(block.max() + 1)}
    assert found == {frozenset(b) for b in nx.biconnected_components(network) if len(b) > 2}

    bridges = set(map(frozenset, nx.bridges(network)))
    assert set(map(frozenset, ends[block < 0].tolist())) == bridges
    for edge in np.flatnonzero(block >= 0):
        rest = nx.restricted_view(network, [], [tuple(ends[edge])])
        in_series = set(map(frozenset, nx.bridges(rest))) - bridges | {frozenset(ends[edge])}
        alike = abs(circulation) == abs(circulation[edge])
        assert set(map(frozenset, ends[alike].tolist())) == in_series


@pytest.fixture(params=[0, 0.1], ids=["complete", "gaps"])
def at_a_point(request):
    cx = ref.lattice(4)
    truth, flows = ref.simulate(cx, 0, snapshots=12)
    observed = np.random.default_rng(0).random(flows.shape) >= request.param
    network = graph.loops_of(wsc.simplices(cx, 1), 16, np.ones(24, bool))
    squares = np.mean(flows**2, axis=0)
    problem = Problem(network, flows * observed, observed, squares, np.zeros(24), True, 11 / 12)
    state = fitting.init(problem, 1.0)._replace(log_weights=np.log(truth) / 2)
    return cx, problem, *objective.terms(problem, state)


def test_a_patch_has_the_projector_of_the_whole_network():
    cx = ref.lattice(6)
    rng = np.random.default_rng(0)
    weights, precision = 10 ** rng.uniform(0, 3, (2, 60))
    network = graph.loops_of(wsc.simplices(cx, 1), 36, np.ones(60, bool))
    currents = linalg.orth((ref.incidence(cx) * weights * np.sqrt(precision)).T)
    patch = np.arange(20, 40)  # a strip, which cuts the rest in two
    projection = Projection(network.gradient, weights, precision[None])
    found = projection.hat_matrix(patch, precision, exact=True)
    np.testing.assert_allclose(found, currents[patch] @ currents[patch].T, atol=1e-8)


def test_the_objective_is_that_of_a_cycle_basis(at_a_point):
    cx, _, state, sums = at_a_point
    a = linalg.null_space(ref.incidence(cx)).T / np.exp(state.log_weights)
    for term in sums:
        precisions = np.broadcast_to(term.projection.precision, term.rows.shape)
        expected = sum(
            (a @ row) @ np.linalg.solve((a / precision) @ a.T, a @ row)
            for row, precision in zip(term.rows, precisions, strict=True)
        )
        assert term.projection.misfit(term.rows) == pytest.approx(expected, rel=1e-7)


def test_the_gradient_is_that_of_finite_differences(at_a_point):
    _, problem, state, sums = at_a_point
    descent = sum(gauss_newton.pull_back(term, term.rows - term.fitted) for term in sums)
    descent -= objective.prior_precision(problem, state) * objective.from_prior_mean(problem, state)
    differences = [
        objective.move(problem, state, sums, step)[1]
        - objective.move(problem, state, sums, -step)[1]
        for step in 1e-5 * np.eye(25)
    ]
    np.testing.assert_allclose(-2 * descent, np.array(differences) / 2e-5, rtol=1e-5, atol=1e-4)


def test_the_information_is_that_of_the_joint_problem_with_the_offset(at_a_point):
    cx, _, state, sums = at_a_point
    loops = linalg.null_space(ref.incidence(cx)).T / np.exp(state.log_weights)
    deviations, mean = sums

    def on_loops(precision):
        return np.linalg.inv((loops / precision) @ loops.T)

    precisions = [
        on_loops(row) for row in np.broadcast_to(deviations.projection.precision, (12, 24))
    ]
    slopes = [loops * row for row in deviations.fitted + mean.fitted]
    centre = np.linalg.solve(
        sum(precisions), sum(p @ s for p, s in zip(precisions, slopes, strict=True))
    )
    expected = sum(
        (s - centre).T @ p @ (s - centre) for p, s in zip(precisions, slopes, strict=True)
    )
    expected += centre.T @ on_loops(mean.projection.precision[0]) @ centre
    found = information(sums, np.arange(24))[0]
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


def test_patches_give_what_one_matrix_does(monkeypatch):
    cx = ref.lattice(12)
    flows = ref.simulate(cx, 0, snapshots=30)[1]
    whole = wsc.learn_conductances(cx, flows)
    monkeypatch.setattr(graph, "ONE_PATCH", 0)
    monkeypatch.setattr(graph, "PATCH", 35)
    patched = wsc.learn_conductances(cx, flows)
    assert patched.converged
    assert abs(np.log(patched.weights / whole.weights) / whole.std).max() < 0.5
    assert np.median(abs(np.log(patched.std / whole.std))) < 0.1


@pytest.mark.parametrize("exponent", [1, 1.852, 0.6])
def test_screening_agrees_with_solving_each_outage_anew(exponent, monkeypatch):
    monkeypatch.setattr(screening, "CHUNK", 5 * 13)
    cx = wsc.from_simplices([*wsc.simplices(ref.lattice(3), 1).tolist(), (8, 9)])
    truth, flows = ref.simulate(cx, 0, snapshots=3, noise=0, exponent=exponent)
    found = wsc.screen_outages(wsc.with_weights(cx, 1, truth), flows, exponent=exponent)
    assert found.converged
    assert np.flatnonzero(found.bridge).tolist() == [12] and np.isnan(found.change[12])
    b = ref.incidence(cx)
    for edge in range(12):
        before = flows[abs(flows[:, edge]).argmax()]
        rest = np.arange(13) != edge
        change = np.zeros(13)
        change[rest] = ref.pipe_flows(b[:, rest], truth[rest], b @ before, exponent) - before[rest]
        assert abs(found.change[edge]) == pytest.approx(abs(change).max(), rel=1e-4)
        assert found.change[edge] == pytest.approx(change[found.affected[edge]], rel=1e-4)


def test_lines_of_which_nothing_is_observed_are_refused(tmp_path):
    path = tmp_path / "grid.csv"
    path.write_text("line,from,to,mw\nL1,a,c,1\nL2,c,a,-3\nL3,a,b,1\nL4,b,c,1\n")
    with pytest.raises(ValueError, match="no value is observed"):
        wsc.learn_conductances(wsc.read_flows(path), observed=np.zeros(4, bool))
