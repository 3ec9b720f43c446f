"""`wscjax conductances`."""

import json

import jax
import networks_reference as ref
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import wscjax as wsc
from wscjax.cli.main import main

EDGES = [(0, 1), (0, 2), (0, 3), (1, 2), (2, 3), (3, 4)]
NETWORK = wsc.from_simplices(EDGES)


@pytest.fixture(autouse=True)
def _no_cache():
    """Commands that run in this process must not turn its compilation cache on."""
    jax.config.update("jax_compilation_cache_dir", "")


def run(folder, flows, *flags, edges=EDGES):
    lines = [
        f"{time},{'abcde'[tail]},{'abcde'[head]},{'' if np.isnan(flow) else flow}"
        for time, row in enumerate(flows)
        for (tail, head), flow in zip(edges, row, strict=True)
    ]
    (folder / "flows.csv").write_text("\n".join(["time,source,target,flow", *lines]))
    return main(["conductances", str(folder / "flows.csv"), "--out", str(folder / "out"), *flags])


def test_from_flows_to_conductances_outages_and_a_picture(tmp_path, capsys):
    truth, flows = ref.simulate(NETWORK, 0, noise=0.001)
    flows[3, 1] = np.nan
    assert run(tmp_path, flows) == 0
    assert "warning" not in capsys.readouterr().err
    assert (tmp_path / "out/conductances.png").stat().st_size > 10_000

    table = pd.read_csv(tmp_path / "out/conductances.csv")
    assert table.undetermined.tolist() == [False] * 5 + [True]
    np.testing.assert_allclose(table.weight[:5] / table.weight[0], truth[:5] / truth[0], rtol=0.01)
    np.testing.assert_allclose(np.log(table.high / table.low), 2 * 1.96 * table.log_std)

    outages = pd.read_csv(tmp_path / "out/outages.csv")
    assert outages.bridge.tolist() == [False] * 5 + [True]
    assert outages.change[:5].abs().is_monotonic_decreasing and np.isnan(outages.change[5])
    names = ["abcde"[tail] + "abcde"[head] for tail, head in EDGES]
    for row in outages[:5].itertuples():
        before = flows[row.snapshot]
        weights = np.where(np.array(names) == row.source + row.target, 0, truth)
        change = ref.currents(NETWORK, weights, ref.incidence(NETWORK) @ before) - before
        affected = names.index(row.affected_source + row.affected_target)
        assert row.change == pytest.approx(change[affected], rel=0.01)


def test_the_exponent_is_found(tmp_path, capsys):
    flows = ref.simulate(NETWORK, 0, noise=0.001, exponent=2)[1]
    assert run(tmp_path, flows, "--noise", "0.0005", "--picture", "none") == 0
    facts = json.loads((tmp_path / "out/summary.json").read_text())
    assert facts["exponent"] == pytest.approx(2, abs=0.01) and facts["converged"]
    assert f"exponent: {facts['exponent']:.4g} +-" in capsys.readouterr().out
    assert not (tmp_path / "out/conductances.png").exists()


def test_flows_that_obey_no_law_give_no_error_bars_and_no_outages(tmp_path, capsys):
    assert run(tmp_path, np.random.default_rng(0).normal(size=(50, 6)), "--picture", "none") == 3
    assert "warning: these flows do not obey" in capsys.readouterr().err
    table = pd.read_csv(tmp_path / "out/conductances.csv")
    assert table.undetermined.all() and table.low.isna().all()
    assert pd.read_csv(tmp_path / "out/outages.csv").change.isna().all()


def results(file, out):
    assert main(["conductances", str(file), "--out", str(out), "--picture", "none"]) == 0
    return (pd.read_csv(out / f"{name}.csv", index_col=0) for name in ("conductances", "outages"))


def test_no_outage_is_predicted_from_undetermined_weights(shared, tmp_path):
    _, outages = results(shared / "faults/networks/shared-profile.csv", tmp_path)
    assert outages.undetermined.all() and outages.change.isna().all()


def test_an_undetermined_weight_withholds_only_the_outages_that_it_moves():
    # Two ways round from 0 to 1, of which the undetermined one is weak or strong.
    cx = wsc.from_simplices([(0, 1), (0, 2), (0, 3), (1, 2), (1, 3)])
    blank = wsc.learn_conductances(cx, np.zeros(5))._replace(undetermined=np.arange(5) == 2)
    for weight, withheld in ((0.001, False), (1, True)):
        learned = blank._replace(weights=np.array([1, 1, weight, 1, 1.0]))
        found = wsc.screen_outages(learned, np.ones(5))
        assert found.undetermined[[0, 2]].tolist() == [withheld, True]
        assert np.isnan(found.change[0]) == withheld


def test_one_circuit_of_two_opens_alone(shared, tmp_path):
    weights, outages = results(shared / "faults/networks/double-circuit.csv", tmp_path)
    assert not (weights.undetermined.any() or outages.bridge.any())
    assert outages.affected_line["L1"] == "L2"
    assert outages.change["L1"] == pytest.approx(28.3, abs=0.05)
    assert outages.change["L5"] == pytest.approx(outages.flow["L5"])


@pytest.mark.parametrize("exponent", [1, 2])
def test_unequal_and_opposite_twins_against_a_new_solve(tmp_path, exponent):
    ends = np.array([(0, 1), (1, 0), (0, 2), (2, 1), (2, 3), (1, 3), (3, 4), (3, 4), (4, 5)])
    truth = np.array([1, 3, 2, 0.5, 1, 2, 1, 4, 1])
    incidence = np.eye(6)[ends[:, 1]] - np.eye(6)[ends[:, 0]]

    def flow(potential, weights):
        drive = weights * (potential @ incidence.T)
        return np.sign(drive) * abs(drive) ** (1 / exponent)

    rng = np.random.default_rng(0)
    potentials = rng.normal(size=(40, 6))
    exact = flow(potentials, truth)
    flows = exact * rng.normal(1, 0.001, exact.shape)
    flows[5, 0] = np.nan
    rows = [(t, f"L{i}", *ends[i], flows[t, i]) for t in range(40) for i in range(9)]
    pd.DataFrame(rows, columns=["step", "line", "from", "to", "flow"]).to_csv(tmp_path / "f.csv")
    weights, outages = results(tmp_path / "f.csv", tmp_path / "out")

    assert weights.undetermined.tolist() == [False] * 8 + [True]
    for block in (slice(6), slice(6, 8)):
        right = truth[block] / np.exp(np.log(truth[block]).mean())
        np.testing.assert_allclose(weights.weight[block], right, rtol=0.01)
    assert outages.bridge.sort_index().tolist() == [False] * 8 + [True]
    for row in outages[:8].itertuples():
        left = np.where(weights.index == row.Index, 0, truth)
        before = exact[row.snapshot]
        solved = optimize.least_squares(
            lambda u, left=left, before=before: (flow(u, left) - before) @ incidence,
            potentials[row.snapshot],
        )
        change = flow(solved.x, left) - before
        assert row.change == pytest.approx(change[int(row.affected_line[1])], rel=0.01)


@pytest.mark.parametrize(
    ("edges", "flags", "message"),
    [
        (EDGES[:3], [], "only loops show conductances"),
        (EDGES, ["--exponent", "9"], "--exponent is 9.0"),
        (EDGES, ["--noise", "-1"], "--noise is -1.0"),
        (EDGES, ["--directed"], "uses no --directed"),
    ],
)
def test_bad_input_is_one_line(tmp_path, capsys, edges, flags, message):
    flows = ref.simulate(NETWORK, 0, snapshots=4)[1][:, : len(edges)]
    assert run(tmp_path, flows, *flags, edges=edges) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
