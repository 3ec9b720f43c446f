"""`wscjax conductances`."""

import json

import jax
import networks_reference as ref
import numpy as np
import pandas as pd
import pytest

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


def test_the_exponent_is_fitted(tmp_path):
    flows = ref.simulate(NETWORK, 0, noise=0.001, exponent=2)[1]
    assert run(tmp_path, flows, "--exponent", "fit", "--noise", "0.0005", "--picture", "none") == 0
    facts = json.loads((tmp_path / "out/summary.json").read_text())
    assert facts["exponent"] == pytest.approx(2, abs=0.01) and facts["converged"]
    assert not (tmp_path / "out/conductances.png").exists()


def test_flows_that_obey_no_law_get_a_warning(tmp_path, capsys):
    assert run(tmp_path, np.random.default_rng(0).normal(size=(50, 6)), "--picture", "none") == 0
    assert "warning: these flows do not obey" in capsys.readouterr().err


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
