"""`learn_conductances` against networks whose weights are known."""

import networks_reference as ref
import numpy as np
import pytest

import wscjax as wsc
from experiments import networks

LATTICE = ref.lattice(5)
TRUTH, FLOWS = ref.simulate(LATTICE, 0)


def test_exact_currents_give_exact_weights():
    truth, flows = ref.simulate(LATTICE, 1, snapshots=8, noise=0)
    found = wsc.learn_conductances(LATTICE, flows)
    assert found.converged and found.fits and not found.undetermined.any()
    np.testing.assert_allclose(found.weights, truth / np.exp(np.log(truth).mean()), rtol=1e-5)
    np.testing.assert_array_equal(found.complex.weights[1], found.weights)


def test_weights_that_span_decades_are_not_taken_for_a_misfit():
    triangle = wsc.from_simplices([(0, 1), (0, 2), (1, 2)])
    truth = np.array([1.0, 100.0, 100.0])
    rng = np.random.default_rng(0)
    flows = ref.currents(triangle, truth, rng.normal(size=(50, 3))) * rng.normal(1, 0.01, (50, 3))
    assert abs(ref.log_errors(wsc.learn_conductances(triangle, flows), truth)).max() < 0.02


@pytest.mark.parametrize(("noise", "gaps"), [(0.01, 0), (0.05, 0), (0.01, 0.15)])
def test_error_bars_have_the_size_of_the_errors(noise, gaps):
    scores = []
    for seed in range(4):
        truth, flows = ref.simulate(LATTICE, seed, noise=noise)
        flows[np.random.default_rng(seed).random(flows.shape) < gaps] = np.nan
        found = wsc.learn_conductances(LATTICE, flows)
        assert found.converged
        scores.append(ref.log_errors(found, truth) / found.std)
    assert np.mean(np.abs(scores) < 1.96) >= 0.9
    assert 0.7 < np.std(scores) < 1.2


def test_noise_does_not_bias_the_weights():
    truth, flows = ref.simulate(LATTICE, 2, snapshots=4000, noise=0.1)
    assert abs(ref.log_errors(wsc.learn_conductances(LATTICE, flows), truth)).max() < 0.03


def test_known_noise_levels_discount_bad_meters():
    truth, flows = ref.simulate(LATTICE, 3, noise=0)
    levels = np.where(np.arange(len(truth)) % 8, 0.002, 0.3)
    flows += levels * np.random.default_rng(0).normal(size=flows.shape)
    told = ref.log_errors(wsc.learn_conductances(LATTICE, flows, noise=levels), truth)
    untold = ref.log_errors(wsc.learn_conductances(LATTICE, flows), truth)
    assert np.median(abs(told)) < np.median(abs(untold)) / 3


def test_a_mask_hides_values_as_nan_does():
    observed = np.random.default_rng(0).random(FLOWS.shape) > 0.01
    masked = wsc.learn_conductances(LATTICE, np.where(observed, FLOWS, 1e9), observed=observed)
    with_nan = wsc.learn_conductances(LATTICE, np.where(observed, FLOWS, np.nan))
    np.testing.assert_array_equal(masked.weights, with_nan.weights)
    assert abs(ref.log_errors(masked, TRUTH)).max() < 0.03


def test_bridges_blocks_and_chains_are_marked():
    # A square with a chord, a bridge, and a triangle. Node 3 has no supply.
    edges = [(0, 1), (0, 2), (0, 3), (1, 2), (2, 3), (2, 4), (4, 5), (4, 6), (5, 6)]
    cx = wsc.from_simplices(edges)
    truth, flows = ref.simulate(cx, 0, noise=0.002, idle=[3])
    found = wsc.learn_conductances(cx, flows)
    assert [edges[e] for e in np.flatnonzero(found.undetermined)] == [(0, 3), (2, 3), (2, 4)]
    assert found.block.tolist() == [0, 0, 0, 0, 0, -1, 1, 1, 1]
    assert abs(ref.log_errors(found, truth)[~found.undetermined]).max() < 0.01
    assert found.std[found.undetermined].min() > 0.6

    def chain_over_chord(weights):
        return (1 / weights[2] + 1 / weights[4]) * weights[1]

    assert chain_over_chord(found.weights) == pytest.approx(chain_over_chord(truth), rel=0.01)


def test_components_are_learned_each_on_its_own_scale():
    edges = wsc.simplices(LATTICE, 1)
    cx = wsc.from_simplices(np.vstack([edges, edges + 25]))
    truth, flows = ref.simulate(LATTICE, 1)
    found = wsc.learn_conductances(cx, np.hstack([FLOWS, 1000 * flows]))
    assert np.bincount(found.block).tolist() == [40, 40]
    assert abs(ref.log_errors(found, np.concatenate([TRUTH, truth]))).max() < 0.03


def test_a_tree_determines_nothing():
    found = wsc.learn_conductances(wsc.from_simplices([(0, 1), (1, 2)]), [[1.0, 2.0], [3.0, 1.0]])
    assert found.undetermined.all() and found.converged
    assert found.weights.tolist() == [1, 1] and found.block.tolist() == [-1, -1]


def test_one_snapshot_determines_nothing():
    found = wsc.learn_conductances(LATTICE, FLOWS[0])
    assert found.undetermined.all() and found.fits and np.isfinite(found.weights).all()


def test_an_open_line_carries_nothing_and_an_unmeasured_one_is_marked():
    truth = np.where(np.arange(40) == 12, 0, TRUTH)
    inflow = FLOWS @ ref.incidence(LATTICE).T
    flows = ref.currents(LATTICE, truth, inflow)
    found = wsc.learn_conductances(LATTICE, flows)
    assert np.flatnonzero(found.undetermined).tolist() == [12]
    np.testing.assert_allclose(ref.currents(LATTICE, found.weights, inflow), flows, atol=1e-4)

    found = wsc.learn_conductances(LATTICE, FLOWS, observed=np.arange(40) != 12)
    assert np.flatnonzero(found.undetermined).tolist() == [12] and found.weights[12] == 1


def test_a_phase_shifter_becomes_loop_flow():
    shift = np.eye(40)[12] * 0.2
    loop_flow = shift - ref.currents(LATTICE, TRUTH, ref.incidence(LATTICE) @ shift)
    found = wsc.learn_conductances(LATTICE, FLOWS + loop_flow)
    assert found.fits and abs(ref.log_errors(found, TRUTH)).max() < 0.03
    np.testing.assert_allclose(found.loop_flow, loop_flow, atol=0.01)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_does_not_matter(unit):
    found = wsc.learn_conductances(LATTICE, FLOWS * unit, noise=0.003 * unit)
    usual = wsc.learn_conductances(LATTICE, FLOWS, noise=0.003)
    np.testing.assert_allclose(found.weights, usual.weights, rtol=1e-6)
    np.testing.assert_allclose(found.loop_flow / unit, usual.loop_flow, atol=1e-7)


@pytest.mark.parametrize("exponent", [1.852, "fit", None])
def test_a_pipe_law(exponent):
    truth, flows = ref.simulate(LATTICE, 0, exponent=1.852)
    found = wsc.learn_conductances(LATTICE, flows, exponent=exponent)
    errors = ref.log_errors(found, truth)
    assert found.converged and np.median(abs(errors)) < 0.01
    assert np.mean(abs(errors) < 1.96 * found.std) > 0.85
    assert abs(found.exponent - 1.852) <= 3 * found.exponent_std < 0.03
    assert abs(found.loop_flow).max() < 0.01


@pytest.mark.parametrize("snapshots", [1, 50])
def test_random_flows_do_not_fit(snapshots):
    cx = ref.lattice(8)
    flows = np.random.default_rng(0).normal(size=(snapshots, cx.sizes[1]))
    found = wsc.learn_conductances(cx, flows)
    assert not found.fits and found.undetermined.all()


def test_a_fit_that_is_cut_short_says_so():
    found = wsc.learn_conductances(LATTICE, FLOWS, max_iterations=3)
    assert not found.converged and found.iterations == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flows": FLOWS.T}, "put simplices on the last axis"),
        ({"flows": FLOWS * np.nan}, "no value is observed"),
        ({"flows": FLOWS * np.inf}, "pass finite values"),
        ({"observed": np.ones(3, bool)}, "boolean mask"),
        ({"noise": -1}, "`noise` is -1"),
        ({"noise": np.ones(3)}, "one for each of the 40 edges"),
        ({"exponent": 0}, "`exponent` is 0"),
        ({"exponent": "auto"}, "or 'fit'"),
        ({"max_iterations": 0}, "`max_iterations` is 0"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        wsc.learn_conductances(LATTICE, **{"flows": FLOWS} | options)


def test_the_ac_grids(shared):
    scores = dict(networks.grids(shared / "data"))
    for name, limits in {
        "ieee118": (0.058, 0.0054, 0.075),
        "ieee30": (0.107, 0.0114, 0.047),
    }.items():
        row = scores[f"{name}, learned weights"]
        assert np.all(np.array([row["weights"], row["flows"], row["outages"]]) <= limits)
        assert row["coverage"] >= 0.9


def test_road_traffic_does_not_obey_the_law(shared):
    table = wsc.read_flows(shared / "data/traffic/los_angeles.csv")
    assert not wsc.learn_conductances(table.complex, table.flows).fits
