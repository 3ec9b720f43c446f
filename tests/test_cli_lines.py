"""The commands on parallel lines."""

import numpy as np
import pandas as pd
import pytest
from test_cli import _no_cache, command  # noqa: F401

import wscjax as wsc


@pytest.mark.parametrize(
    ("flows", "weights"), [("twin-flows", "twin-weights"), ("amps", "amps-weights")]
)
def test_currents_have_no_curl(shared, tmp_path, flows, weights):
    flows, weights = (shared / f"faults/networks/{name}.csv" for name in (flows, weights))
    options = ["--edge-weights", weights, "--picture=none", "--out", tmp_path]
    assert command("decompose", flows, *options) == 0
    found = pd.read_csv(tmp_path / "components.csv")
    np.testing.assert_allclose(np.sort(found.gradient), np.sort(pd.read_csv(flows).iloc[:, -1]))
    np.testing.assert_allclose(pd.read_csv(tmp_path / "circulation.csv").circulation, 0, atol=1e-12)


def test_a_gap_in_one_twin_is_filled_from_the_other(tmp_path):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(30, 1)) * [10, -30, 5] + rng.normal(0, 0.01, (30, 3))
    flows = pd.DataFrame(truth, columns=["L1", "L2", "L3"])
    flows.loc[4, "L2"] = np.nan
    flows.to_csv(tmp_path / "f.csv")
    (tmp_path / "ends.csv").write_text("line,from,to\nL1,a,b\nL2,b,a\nL3,b,c")
    options = ["--links", tmp_path / "ends.csv", "--out", tmp_path / "out"]
    assert command("interpolate", tmp_path / "f.csv", *options) == 0
    found = pd.read_csv(tmp_path / "out/interpolated.csv")
    error = abs(found.flow - truth.ravel())
    assert found.line[~found.observed].tolist() == ["L2"]
    assert error[found.observed].max() < 1e-12 and not found["std"][found.observed].any()
    assert error[13] < 3 * found["std"][13] < 0.15


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::RuntimeWarning")
def test_each_circuit_of_the_ieee_118_bus_case_opens_as_in_pypower():
    from pypower import api

    def solve(opened=()):
        case = api.case118()
        case["branch"][list(opened), 10] = 0
        return api.rundcpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))[0]["branch"]

    def read(branch):
        frame = pd.DataFrame(branch[:, [0, 1, 13]], columns=["from", "to", "mw"])
        frame["reactance"] = branch[:, 3] * np.where(branch[:, 8] == 0, 1, branch[:, 8])
        frame = frame.rename_axis("line")
        return wsc.read_flows(frame, value="mw", edge_weights=frame)

    table = read(solve())
    lines = table.links
    twins = np.flatnonzero(lines.share < 1)
    after = wsc.outage(table.complex, table.flows[0], lines.edge[twins], share=lines.share[twins])
    assert len(twins) == 14 and after.converged
    for line, flow in zip(twins[:6], after.flow, strict=False):
        np.testing.assert_allclose(flow, read(solve([line])).flows[0], atol=1e-7)
