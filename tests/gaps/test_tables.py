"""The functions take a `FlowTable` as it is."""

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref

import wscjax as wsc
from wscjax import gaps

KEY = jax.random.key(0)
FLOWS = 5 + np.cumsum(ref.normal(16, 3), 0) / 4
GAPS = np.where(np.eye(16, 3, -4), np.nan, FLOWS)


@pytest.fixture
def read(tmp_path):
    def read(flows, columns=("a>b", "a>c", "b>c"), **options):
        hours = pd.date_range("2026-01-01", periods=len(flows), freq="h", name="time")
        pd.DataFrame(flows, hours, list(columns)).to_csv(tmp_path / "flows.csv")
        if "supply" in options:
            pd.DataFrame(options["supply"], hours).to_csv(tmp_path / "supply.csv")
            options["supply"] = tmp_path / "supply.csv"
        return wsc.read_flows(tmp_path / "flows.csv", **options)

    return read


def same(found, expected):
    jax.tree.map(ref.close, found, expected)


def test_a_table_brings_its_times(read):
    table = read(GAPS)
    model = wsc.fit_flow_model(table, learn=())
    same(model, wsc.fit_flow_model(table.complex, GAPS, (), times=table.times))
    assert model.lags and not wsc.fit_flow_model(table, learn=(), lags=()).lags
    same(wsc.forecast(model, table, 2), wsc.forecast(model, GAPS, 2))
    same(gaps.fill(model._replace(interval=3600.0), table), wsc.interpolate(model, GAPS).flow)
    assert gaps.choose(KEY, table, {"lines": gaps.linear_in_time}).lags == (1,)


def test_a_table_brings_its_supply(read):
    outflows = {"c": -FLOWS[:, 1] - FLOWS[:, 2], "a": FLOWS[:, 0] + FLOWS[:, 1]}
    table = read(GAPS, supply=outflows)
    found = wsc.interpolate(wsc.fit_flow_model(table, lags=()), table)
    np.testing.assert_allclose(found.flow, FLOWS, atol=0.05)
    imbalance = gaps.imbalances(table, FLOWS + np.eye(3)[0]).imbalance
    np.testing.assert_allclose(imbalance, np.tile([-1, np.nan, 0], (16, 1)), atol=1e-9)


def test_a_table_brings_its_one_way_links(read):
    table = read(GAPS, ("a>b", "b>a", "b>c"), directed=True)
    data = gaps.Data(table)
    assert data.link.tolist() == table.links.of_edge.tolist()
    assert data.sign.tolist() == table.direction.tolist()
    assert gaps.Data(table, nonnegative=False).sign is gaps.Data(read(GAPS)).sign is None


def test_a_model_meets_a_table_of_some_of_its_edges_in_another_order(read):
    cx = wsc.from_simplices([(0, 1), (1, 2), (2, 3)], labels="cbad")
    model = wsc.FlowModel(cx, [1.0, 2, 3], [2.0, 0, 1], np.inf, True)
    table = read(GAPS[:, :2], ("a>b", "b>c"))
    placed = np.c_[-GAPS[:, 1::-1], np.full(16, np.nan)]
    found = wsc.interpolate(model, table, noise=[0.1, 0.7])
    expected = wsc.interpolate(model, placed, noise=[0.7, 0.1, 0])
    same(found[:2], (-expected.flow[:, 1::-1], expected.std[:, 1::-1]))
    same(wsc.log_likelihood(model, table), wsc.log_likelihood(model, placed))
    with pytest.raises(ValueError, match="does not know the edges 'a - c'"):
        wsc.interpolate(model, read(GAPS))


def test_a_series_that_is_too_short_is_not_backtested(read):
    tested = gaps.backtest(KEY, read(FLOWS[:6]), 4)
    assert tested.errors == {} and tested.best.lags == (1,) and tested.best.forecast_spread is None


def test_a_table_comes_alone(read):
    table = read(GAPS)
    for arguments in ((table, GAPS), (table.complex,)):
        with pytest.raises(TypeError, match="or a FlowTable alone"):
            wsc.choose_flow_model(*arguments)
