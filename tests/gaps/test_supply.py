"""Filling gaps with each node's measured supply, on flows whose true covariance is known."""

import csv
import json

import jax
import numpy as np
import pandas as pd
import pytest
import reference as ref
from scipy import signal
from test_cli import _no_cache, column, command  # noqa: F401

import wscjax as wsc
from wscjax import gaps
from wscjax.core.arrays import stage
from wscjax.gaps.inference import meters

CX = wsc.from_simplices(ref.MIXED[:-1], labels="abcdefghi")
B = ref.incidence(CX, 1)
KEY = jax.random.key(0)
STEPS = np.arange(300)
FLOWS = 1 + 0.6 * signal.lfilter([1], [1, -0.8], ref.normal(350, 14), axis=0)[50:]  # variance 1
NOISE = 0.1
SUPPLY = -FLOWS @ B.T + NOISE * ref.normal(300, 9, seed=1)
SEEN = np.random.default_rng(0).random(FLOWS.shape) > 0.15


def best(seen):
    """The posterior mean of each snapshot alone, under the true model."""
    filled = np.where(seen, FLOWS, 1)
    for flow, supply, known in zip(filled, SUPPLY, seen, strict=True):
        a = B[:, ~known]
        flow[~known] -= np.linalg.solve(
            a.T @ a + NOISE**2 * np.eye(a.shape[1]), a.T @ (supply + B @ flow)
        )
    return filled


def error(flow, seen=SEEN):
    return np.mean(np.asarray(flow - FLOWS)[~seen] ** 2)


def filled(supply, seen=SEEN, **options):
    data = gaps.Data(CX, FLOWS, observed=seen, supply=supply, **options)
    return gaps.fill(gaps.by_balance(KEY, data), data)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("snapshots", [12, 300])
def test_few_snapshots_come_close_to_the_true_model(snapshots, dtype):
    every = slice(None, None, 300 // snapshots)
    y = FLOWS.astype(dtype)
    model = gaps.by_balance(
        KEY, gaps.Data(CX, y[every], observed=SEEN[every], supply=SUPPLY[every])
    )
    found = wsc.interpolate(model, y, SEEN, supply=SUPPLY)
    assert found.converged and found.flow.dtype == dtype and found.flow.shape == FLOWS.shape
    assert error(found.flow) < (2 if snapshots == 12 else 1.3) * error(best(SEEN)) < 0.1


@pytest.mark.slow
def test_an_edge_that_is_never_measured_follows_from_its_ends():
    seen = SEEN & (np.arange(14) != 8)
    assert error(filled(SUPPLY, seen), seen) < 1.5 * error(best(seen), seen) < 0.1
    fits = {"mean": gaps.per_edge_mean, "supply": gaps.by_balance}
    chosen = gaps.choose(KEY, gaps.Data(CX, FLOWS, observed=seen, supply=SUPPLY), fits)
    found = wsc.interpolate(chosen.model, FLOWS, seen, supply=SUPPLY)
    assert error(found.flow, seen) < 2 * error(best(seen), seen)


def test_gaps_and_missing_nodes_in_the_supply():
    supply = np.where(np.random.default_rng(1).random(SUPPLY.shape) < 0.1, np.nan, SUPPLY)
    supply[:, 4] = np.nan
    assert error(best(SEEN)) < error(filled(supply)) < 0.15


@pytest.mark.parametrize("times", [None, STEPS])
@pytest.mark.parametrize("nonsense", [0, 25, 1e6])
def test_a_spell_of_nonsense_costs_little_more_than_a_gap(nonsense, times):
    in_spell = (abs(STEPS - 100) < 30)[:, None] & (np.arange(9) == 3)
    spoiled = filled(np.where(in_spell, nonsense, SUPPLY), times=times)
    absent = filled(np.where(in_spell, np.nan, SUPPLY), times=times)
    assert error(spoiled) < 2 * error(absent)
    if times is not None:  # at either end of a spell, a gap can hide whose fault it is
        elsewhere = SEEN | (abs(STEPS - 100) == 29)[:, None]
        assert error(spoiled, elsewhere) < 1.2 * error(absent, elsewhere)


def test_the_misses_of_the_meters_are_those_of_the_covariance_form():
    covariance = np.cov(ref.normal(7, 20))
    y = ref.normal(1, 7, seed=1)
    seen = np.array([[1, 0, 1, 1, 1, 0, 1]], bool)
    noise = np.array([[0.5, 0.3, 0.0]])
    expected = np.linalg.inv((covariance + np.diag([0, 0, 0, 0, *noise[0]]))[seen[0]][:, seen[0]])
    scores = stage()(meters._force_and_precision)
    for run in (scores, jax.jit(scores)):
        force, precision = run(np.linalg.inv(covariance), y * seen, seen, noise)
        ref.close(force[0], np.insert((expected @ y[seen])[-2:], 1, 0))
        ref.close(precision[0], np.insert(expected.diagonal()[-2:], 1, 0))


def test_the_opposite_sign_is_noticed_and_does_no_harm():
    with pytest.warns(RuntimeWarning, match="opposite sign"):
        ref.close(filled(-SUPPLY), filled(SUPPLY), 1e-8)


@pytest.mark.parametrize("supply", [SUPPLY / 1000, np.roll(SUPPLY, 3, 1)], ids=["unit", "nodes"])
def test_a_supply_that_does_not_balance_is_doubted_and_does_no_harm(supply):
    with pytest.warns(RuntimeWarning, match="check its unit"):
        data = gaps.Data(CX, FLOWS, observed=SEEN, supply=supply)
    chosen = gaps.choose(KEY, data, {"mean": gaps.per_edge_mean, "supply": gaps.by_balance})
    assert error(gaps.fill(chosen.model, data)) < 1.05 * error(np.ones(14))


def test_a_supply_of_zero_on_conserved_flows_raises_no_doubt():
    loops = (FLOWS - FLOWS @ np.linalg.pinv(B) @ B).astype(np.float32)
    data = gaps.Data(CX, loops, observed=np.arange(14) != 3, supply=0 * SUPPLY)
    ref.close(gaps.fill(gaps.by_balance(KEY, data), data), loops, 0.02)


@pytest.mark.slow
def test_the_choice_joins_supply_and_time_and_its_model_is_saved(tmp_path):
    chosen = wsc.choose_flow_model(CX, FLOWS, observed=SEEN, times=STEPS, supply=SUPPLY)
    assert (
        chosen.name.startswith("supply") and chosen.errors[chosen.name] < chosen.errors["time"] / 4
    )
    wsc.save(tmp_path / "model.wsc", chosen.model)
    model = wsc.load(tmp_path / "model.wsc")
    found = wsc.interpolate(model, FLOWS, SEEN, times=STEPS, supply=SUPPLY)
    assert error(found.flow) < error(best(SEEN))
    ref.check_error_bars((found.flow - FLOWS)[~SEEN], found.std[~SEEN])
    with pytest.raises(ValueError, match="pass `supply`"):
        wsc.interpolate(model, FLOWS, SEEN)


def test_a_model_with_supply_forecasts_the_flows():
    data = gaps.Data(CX, FLOWS, supply=SUPPLY)
    model = gaps.with_supply(gaps.in_time(gaps.by_balance, [1]))(KEY, data)
    future = wsc.forecast(model, FLOWS[-5:], 1)
    ref.close(future.flow[0], 1 + 0.8 * (FLOWS[-1] - 1), 0.1)
    np.testing.assert_allclose(future.std.mean(), 0.6, 0.1)


@pytest.mark.slow
def test_under_jit_and_grad():
    def squared_error(supply):
        data = gaps.Data(CX, FLOWS[:20], observed=SEEN[:20], supply=supply, times=STEPS[:20])
        return ((gaps.fill(gaps.by_balance(KEY, data), data) - FLOWS[:20]) ** 2).sum()

    supply = np.where(np.eye(20, 9), np.nan, SUPPLY[:20])
    change = 1e-6 * ref.normal(20, 9, seed=4)
    value, slope = jax.jit(jax.value_and_grad(squared_error))(supply)
    ref.close(value, squared_error(supply), 1e-6)
    rise = squared_error(supply + change) - squared_error(supply - change)
    np.testing.assert_allclose(np.vdot(slope, change), rise / 2, 1e-3)


def test_the_command(tmp_path, capsys):
    hours = pd.date_range("2026-01-01", periods=300, freq="h", name="time")
    links = [f"{CX.labels[a]}>{CX.labels[b]}" for a, b in wsc.simplices(CX, 1)]
    order = np.random.default_rng(0).permutation(300)  # so that no fit with time is tried
    pd.DataFrame(np.where(SEEN, FLOWS, np.nan)[order], hours, links).to_csv(tmp_path / "flows.csv")
    demand = pd.DataFrame(-SUPPLY[order], hours, list("abcdefghi")).assign(z=1.0)
    demand.iloc[50:80, 2] = 40
    demand.to_csv(tmp_path / "supply.csv")
    arguments = ["interpolate", tmp_path / "flows.csv", "--supply", tmp_path / "supply.csv"]
    assert command(*arguments, "--out", tmp_path / "out") == 0

    said = capsys.readouterr()
    assert "opposite sign" in said.err and "left out 'z'" in said.err
    assert "root mean square: c (" in said.out
    assert json.loads((tmp_path / "out/validation.json").read_text())["model"].startswith("supply")
    flow = column(tmp_path / "out/interpolated.csv", "flow").reshape(300, 14)
    assert error(flow[np.argsort(order)]) < 1.2 * error(best(SEEN))
    imbalance = column(tmp_path / "out/imbalance.csv", "imbalance").reshape(300, 9)
    ref.close(imbalance, flow @ B.T - demand.values[:, :9])
    with (tmp_path / "out/imbalance.csv").open() as file:
        suspect = [row["node"] for row in csv.DictReader(file) if row["suspect"] in ("1", "True")]
    assert suspect == ["c"] * 30

    again = ["--model", tmp_path / "out/model.wsc", "--out", tmp_path / "next"]
    assert command(*arguments, *again) == 0
    ref.close(column(tmp_path / "next/interpolated.csv", "flow"), flow.ravel())
    assert command(*arguments[:2], *again) == 1 and "--supply" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gaps.Data(CX, FLOWS, supply=SUPPLY[:, :5]), r"pass \(300, 9\)"),
        (lambda: gaps.Data(CX, FLOWS, supply=np.nan * SUPPLY), "no value"),
        (lambda: gaps.Data(CX, FLOWS, supply=np.inf * SUPPLY), "is infinite"),
        (lambda: gaps.Data(CX, SUPPLY, supply=SUPPLY, k=0), "k is 0"),
        (lambda: gaps.by_balance(KEY, gaps.Data(CX, FLOWS)), "has no supply"),
        (
            lambda: gaps.in_time(gaps.by_balance, [1])(KEY, gaps.Data(CX, FLOWS, supply=SUPPLY)),
            "with_supply outside",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
