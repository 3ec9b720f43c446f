"""`choose_flow_model` and `wscjax interpolate` on series whose true posterior is known.

All tables have one shape, so that the tests share their compiled programs.
"""

import csv
import json
import re

import jax
import numpy as np
import pytest
import reference as ref
from scipy import signal

import wscjax as wsc
from wscjax.cli.main import main

STEPS, AHEAD, MEMORY = 300, 3, 0.8
PAIRS = wsc.simplices(wsc.from_simplices(ref.MIXED), 1)
SEEN = np.random.default_rng(0).random((STEPS, 14)) > 0.15


def series(innovations):
    """Each edge keeps `MEMORY` of its last value. The first 50 steps, which settle, are cut."""
    return signal.lfilter([1], [1, -MEMORY], innovations, axis=0)[50:]


INNOVATIONS = 20 * ref.normal(50 + STEPS, 14)
REMEMBERING = series(INNOVATIONS)
FACTORS = ref.normal(2, 14, seed=1)
CORRELATED = ref.normal(STEPS, 2) @ FACTORS + 0.5 * ref.normal(STEPS, 14, seed=2)


@pytest.fixture(autouse=True)
def _no_cache():
    """Commands that run in this process must not turn its compilation cache on."""
    jax.config.update("jax_compilation_cache_dir", "")


def write(folder, flows):
    header = ",".join(["step", *(f"n{a}>n{b}" for a, b in PAIRS)])
    cells = np.where(np.isnan(flows), "", flows.astype(str))
    lines = [",".join([str(step), *row]) for step, row in enumerate(cells)]
    (folder / "flows.csv").write_text("\n".join([header, *lines]))
    return folder / "flows.csv"


def command(folder, flows, *options):
    arguments = ["interpolate", write(folder, flows), "--out", folder / "out", *options]
    arguments += ["--picture", "none"]
    assert main(list(map(str, arguments))) == 0


def flow_and_std(path):
    with path.open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(r["source"], r["target"]) for r in rows[:14]] == [(f"n{a}", f"n{b}") for a, b in PAIRS]
    return [np.reshape([float(r[name]) for r in rows], (-1, 14)) for name in ("flow", "std")]


def posterior_std(covariance, seen):
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    return np.sqrt(abs(np.diag(covariance - gain @ covariance[seen])))


def reported_errors(printed):
    """Of the forecast, and of repeating the last value."""
    report = printed[printed.index("forecasts of the last fifth") :]
    return [float(re.search(rf"(\S+) +{name}", report)[1]) for name in ("time", "last value")]


@pytest.mark.slow
def test_the_command_fills_and_forecasts_a_series_as_its_true_model_does(tmp_path):
    seen = SEEN | (np.arange(STEPS) == STEPS - 1)[:, None]
    command(tmp_path, np.where(seen, REMEMBERING, np.nan), "--forecast", AHEAD)
    flow, std = flow_and_std(tmp_path / "out/interpolated.csv")
    lag = abs(np.arange(STEPS) - np.arange(STEPS)[:, None])
    covariance = 20**2 * MEMORY**lag / (1 - MEMORY**2)
    best = np.transpose([posterior_std(covariance, column) for column in seen.T])[~seen]
    assert not std[seen].any()
    ref.check_error_bars((flow - REMEMBERING)[~seen], std[~seen])
    np.testing.assert_allclose(np.median(std[~seen] / best), 1, 0.15)

    report = json.loads((tmp_path / "out/validation.json").read_text())
    assert report["model"] in ("time", "linear in time")  # in theory they tie to within 1%
    energy = np.mean(REMEMBERING**2)
    np.testing.assert_allclose(report["errors"]["time"], np.mean(best**2) / energy, 0.2)

    flow, std = flow_and_std(tmp_path / "out/forecast.csv")
    kept = MEMORY ** np.arange(1, AHEAD + 1)[:, None]
    best = np.sqrt(covariance[0, 0] * (1 - kept**2))
    assert np.sqrt(np.mean(((flow - kept * REMEMBERING[-1]) / best) ** 2)) < 0.25
    np.testing.assert_allclose(np.median(std / best, 1), 1, 0.2)


def test_the_test_of_a_forecast_gives_the_errors_of_theory(tmp_path, capsys):
    command(tmp_path, REMEMBERING, "--forecast", AHEAD)
    said, kept = capsys.readouterr(), MEMORY ** np.arange(1, AHEAD + 1)
    model, last_value = reported_errors(said.out)
    np.testing.assert_allclose(
        [model, last_value], [1 - np.mean(kept**2), 2 - 2 * kept.mean()], 0.2
    )
    assert model < last_value and "beat the forecast" not in said.err


def test_a_forecast_answers_for_a_change_in_the_last_fifth(tmp_path, capsys):
    """There the flows become random walks, with steps three times as large."""
    flows, change = REMEMBERING.copy(), STEPS * 4 // 5
    flows[change:] = flows[change - 1] + 3 * np.cumsum(INNOVATIONS[50 + change :], 0)
    command(tmp_path, flows, "--forecast", AHEAD)
    assert "repeating the last value beat the forecast" in capsys.readouterr().err
    std = flow_and_std(tmp_path / "out/forecast.csv")[1]
    assert 0.9 * 60 < np.median(std[0]) < 4 * 60


@pytest.fixture(scope="module")
def cx(tmp_path_factory):
    """The complex that the command builds."""
    return wsc.read_flows(write(tmp_path_factory.mktemp("table"), REMEMBERING)).complex


def test_the_choice_reports_true_errors_and_scales_its_bars_to_them(cx):
    chosen = wsc.choose_flow_model(cx, np.where(SEEN, CORRELATED, np.nan), times=range(STEPS))
    assert chosen.name == min(chosen.errors, key=chosen.errors.get) and not chosen.model.lags
    assert 0.02 * SEEN.sum() < chosen.hidden < SEEN.sum()
    found = wsc.interpolate(chosen.model, CORRELATED, SEEN)
    ref.check_error_bars((found.flow - CORRELATED)[~SEEN], found.std[~SEEN])

    covariance, energy = FACTORS.T @ FACTORS + 0.25 * np.eye(14), np.mean(CORRELATED**2)
    best = np.mean(np.array([posterior_std(covariance, seen) for seen in SEEN])[~SEEN] ** 2)
    assert np.mean((found.flow - CORRELATED)[~SEEN] ** 2) < 1.2 * best
    # Of independent snapshots, the mean misses all, and a line adds half or more of that again.
    expected = {chosen.name: best / energy, "per-edge mean": 1, "linear in time": 1.55}
    np.testing.assert_allclose([chosen.errors[n] for n in expected], [*expected.values()], 0.25)
    assert {"per-edge mean", "linear in time", "Ledoit-Wolf"} < set(chosen.baselines)
    assert "given weights" in chosen.errors.keys() - chosen.baselines
