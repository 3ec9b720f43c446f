"""The manual's recipes for network solvers, each against its library if that is installed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import wscjax as wsc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
MANUAL = (Path(__file__).parents[1] / "docs/currents.md").read_text("utf-8")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(title):
    names = {"wsc": wsc}
    exec(re.search(rf"^\*\*{title}.*?^```py\n(.*?)^```", MANUAL, re.M | re.S)[1], names)
    return names


def test_pandapower():
    pandapower = pytest.importorskip("pandapower")
    pandapower.to_json(pytest.importorskip("pandapower.networks").case118(), "grid.json")
    found = follow("pandapower")
    lines = found["table"].links
    assert len(lines.names) > found["table"].complex.sizes[1]
    np.testing.assert_allclose(lines.flows[0], found["net"].res_line.p_from_mw)


def test_pypsa():
    network = pytest.importorskip("pypsa").Network()
    network.set_snapshots(pd.date_range("2031-01-01", periods=4, freq="h"))
    network.add("Bus", list("abc"))
    network.add("Line", list("0123"), bus0=list("abac"), bus1=list("bcca"), x=[1, 2, 3, 4])
    network.add("Generator", "dam", bus="a")
    network.add("Load", "mill", bus="c", p_set=pd.Series([5, 6, 7, 8.5], network.snapshots))
    network.export_to_netcdf("grid.nc")
    found = follow("PyPSA")
    np.testing.assert_allclose(wsc.explain(found["table"]).edges.curl, 0, atol=1e-9)
    found["network"].export_to_csv_folder("grid")
    saved = wsc.read_flows("grid/lines-p0.csv", links="grid/lines.csv")
    np.testing.assert_allclose(saved.links.flows, found["network"].lines_t.p0)


def test_matpower():
    pytest.importorskip("matpowercaseframes")
    from pypower import api

    case = api.case118()
    text = "function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
    for name in ("bus", "gen", "branch"):
        rows = ("\t".join(map(str, row)) + ";\n" for row in case[name].tolist())
        text += f"mpc.{name} = [\n{''.join(rows)}];\n"
    Path("grid.m").write_text(text)
    with pytest.raises(ValueError, match="MATPOWER case"):
        wsc.read_flows("grid.m")
    solved = api.rundcpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))[0]
    np.testing.assert_allclose(follow("MATPOWER")["table"].links.flows[0], solved["branch"][:, 13])


def test_epanet():
    wntr = pytest.importorskip("wntr")
    town = wntr.network.WaterNetworkModel("Net3")
    town.options.time.duration = 24 * 3600
    wntr.network.write_inpfile(town, "town.inp")
    with pytest.raises(ValueError, match="EPANET"):
        wsc.read_flows("town.inp")
    found = follow("EPANET")
    lines = found["table"].links
    assert list(lines.names) == town.pipe_name_list
    np.testing.assert_allclose(lines.flows, found["flows"][town.pipe_name_list], rtol=1e-6)
