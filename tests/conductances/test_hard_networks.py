"""Flows of low rank, wide weights, gross errors and unknown laws: right, or `undetermined`."""

import networks_reference as ref
import numpy as np
import pytest
from scipy import linalg

import wscjax as wsc
from experiments import networks
from wscjax.conductances import fitting

LATTICE = ref.lattice(5)


def scores(found, truth):
    """The determined weights' errors, in their own deviations."""
    return abs(ref.log_errors(found, truth) / found.std)[~found.undetermined]


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("hard", [{"profiles": 3}, {"profiles": 4, "decades": 5}])
def test_error_bars_hold(hard, noise):
    determined = 0
    for seed in range(3):
        truth, flows = ref.simulate(LATTICE, seed, noise=noise, idle=[0, 7], **hard)
        found = wsc.learn_conductances(LATTICE, flows)
        assert found.converged and found.fits and found.exponent == 1
        determined += scores(found, truth).size
        assert np.sum(scores(found, truth) > 1.96) <= scores(found, truth).size / 10
    assert determined > 20


@pytest.mark.parametrize("seed", [1, 9])
def test_error_bars_hold_where_a_few_loose_weights_shift_the_scale_of_all(seed):
    cx, truth, flows = networks.feeder(np.random.default_rng(seed), decades=5, noise=0.001)
    found = scores(wsc.learn_conductances(cx, flows), truth)
    assert found.size > 25 and np.mean(found < 1.96) >= 0.9


@pytest.mark.parametrize(("noise", "snapshots"), [(0, 60), (0.02, 60), (0.02, 2000)])
def test_one_shared_profile_determines_nothing(noise, snapshots):
    flows = ref.simulate(LATTICE, 0, snapshots, noise, profiles=1)[1]
    found = wsc.learn_conductances(LATTICE, flows)
    assert found.undetermined.all() and found.fits
    assert found.exponent == 1 and found.exponent_std > 0.4  # pipes would fit as well


@pytest.mark.parametrize("gaps", [0, 0.15])
def test_no_weight_that_exact_flows_leave_open_is_determined(gaps):
    truth, flows = ref.simulate(LATTICE, 1, 30, noise=0, idle=[0, 4], profiles=4)
    loops = linalg.null_space(ref.incidence(LATTICE)).T
    free = linalg.null_space(np.vstack([loops * row / truth for row in flows]), rcond=1e-9)
    hidden = np.random.default_rng(0).random(flows.shape) < gaps
    found = wsc.learn_conductances(LATTICE, np.where(hidden, np.nan, flows))
    determined = ~np.asarray(found.undetermined)
    assert found.converged and free.shape[1] > 1 and determined.sum() > 20
    assert np.ptp(free[determined], axis=0).max() < 0.02  # only their common scale is free
    assert scores(found, truth).max() < 1.96


@pytest.mark.parametrize("factor", [10, -1, 1e30])
def test_gross_errors_are_set_aside(factor):
    flows = ref.simulate(LATTICE, 0, snapshots=100, idle=[0])[1]
    clean = wsc.learn_conductances(LATTICE, flows)
    edges = [0, 11, 25]  # the first is in a chain, whose open weights could absorb the error
    flows[abs(flows[:, edges]).argmax(axis=0), edges] *= factor
    found = wsc.learn_conductances(LATTICE, flows)
    assert (clean.outliers, found.outliers) == (0, 3)
    np.testing.assert_array_equal(found.undetermined, clean.undetermined)
    assert scores(found, np.asarray(clean.weights)).max() < 1


def test_mild_errors_in_flows_of_low_rank_bend_no_weight():
    cx, truth, flows = networks.feeder(np.random.default_rng(11), profiles=2, own=0.01, errors=6)
    found = wsc.learn_conductances(cx, flows)
    assert found.outliers == 6 and scores(found, truth).size > 20
    assert scores(found, truth).max() < 1.96


def test_flows_that_obey_no_law_get_weights_that_route_them_well():
    truth, flows = ref.simulate(LATTICE, 0, snapshots=200, noise=1)
    train, test = flows[:24], flows[24:]
    found = wsc.learn_conductances(LATTICE, train)
    assert not found.fits and found.undetermined.all()
    inflow = test @ ref.incidence(LATTICE).T
    misses = [np.std(ref.currents(LATTICE, w, inflow) - test) for w in (found.weights, truth)]
    assert misses[0] < 1.05 * misses[1]


def test_a_bad_meter_spoils_no_other_weight():
    truth, flows = ref.simulate(LATTICE, 0)
    flows[:, 12] += flows[:, 12].std() * np.random.default_rng(1).normal(size=60) / 2
    found = wsc.learn_conductances(LATTICE, flows)
    assert found.fits and np.mean(scores(found, truth) < 1.96) >= 0.9
    assert np.median(abs(ref.log_errors(found, truth))) < 0.01


def test_a_line_that_is_mostly_switched_off_is_learned_from_the_rest():
    truth, flows = ref.simulate(LATTICE, 0, noise=0)
    inflow = flows[:40] @ ref.incidence(LATTICE).T
    flows[:40] = ref.currents(LATTICE, np.where(np.arange(40) == 12, 0, truth), inflow)
    found = wsc.learn_conductances(LATTICE, flows)
    assert not found.undetermined.any()
    assert abs(ref.log_errors(found, truth)).max() < 1e-3


def test_a_linear_network_stays_exactly_linear():
    found = wsc.learn_conductances(LATTICE, ref.simulate(LATTICE, 0, noise=0.05)[1])
    assert (found.exponent, found.exponent_std) == (1, 0)


def test_a_wrong_exponent_does_not_fit():
    flows = ref.simulate(LATTICE, 0, snapshots=20, exponent=1.852)[1]
    found = wsc.learn_conductances(LATTICE, flows, exponent=1)
    assert found.exponent == 1 and not found.fits and found.undetermined.all()


def test_a_stalled_search_has_not_converged(monkeypatch):
    monkeypatch.setattr(fitting, "_backtrack", lambda problem, state, sums, change: 0 * change)
    flows = ref.simulate(LATTICE, 0)[1]
    assert not wsc.learn_conductances(LATTICE, flows, exponent=1, max_iterations=35).converged


def test_loads_that_move_together_leave_their_lines_open(shared):
    table = wsc.read_flows(shared / "faults/networks/shared-profile.csv")
    found = wsc.learn_conductances(table.complex, table.flows)
    names = ["-".join(table.labels[n] for n in edge) for edge in wsc.simplices(table.complex, 1)]
    assert set(np.array(names)[found.undetermined]) == {"dam-elm", "elm-fir", "fir-mill"}


@pytest.mark.slow
def test_the_water_network(shared):
    row = dict(networks.water(shared / "data"))["Net3"]
    assert row["weights"] < 0.05 and abs(row["exponent"] - 1.852) < 0.005
    assert row["converged"] and row["determined"] > 0.5 and row["coverage"] >= 0.9
