"""`wscjax interpolate`: saved models, one-way links and forecasts."""

import json

import numpy as np
import pytest
import reference as ref
from scipy import signal
from test_cli import _no_cache, column, command, rows  # noqa: F401

import wscjax as wsc

PATH = wsc.from_simplices([(0, 1), (1, 2), (2, 3)], labels="cbad")
MODEL = wsc.FlowModel(PATH, np.array([1.0, 2, 3]), np.array([2.0, 0, 1]), np.inf, True)


def run(tmp_path, text, *options):
    (tmp_path / "flows.csv").write_text(text)
    return command("interpolate", tmp_path / "flows.csv", "--out", tmp_path / "out", *options)


def test_a_full_table_needs_no_model(tmp_path, capsys):
    assert run(tmp_path, "from,to,flow\na,b,1\nb,c,2\n") == 0
    assert "no model was fitted" in capsys.readouterr().err
    assert [path.name for path in (tmp_path / "out").glob("[!.]*")] == ["interpolated.csv"]
    assert column(tmp_path / "out/interpolated.csv", "flow").tolist() == [1, 2]


def test_a_saved_model_meets_edges_in_another_order_and_direction(tmp_path, capsys):
    wsc.save(tmp_path / "saved.wsc", MODEL)
    assert run(tmp_path, "from,to,flow\na,b,\nb,c,-4\n", "--model", tmp_path / "saved.wsc") == 0
    expected = wsc.interpolate(MODEL, [4, np.nan, np.nan])
    ref.close(column(tmp_path / "out/interpolated.csv", "flow"), -expected.flow[1::-1])
    ref.close(column(tmp_path / "out/interpolated.csv", "std"), expected.std[1::-1])
    assert "trying" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("from,to,flow\na,z,\na,b,1\n", ["--model"], "does not know the edges 'a - z'"),
        ("from,to,flow\na,b,1\n", ["--forecast", 2, "--model"], "cannot forecast"),
        ("from,to,flow\na,b,1\n", ["--nonnegative", "--model"], "settled its --nonnegative"),
        ("from,to,flow\na,b,1\n", ["--forecast", 0], "--forecast is 0"),
        ("from,to,flow\na,b,1\n", ["--forecast", 1], "need a longer table"),
        ("from,to,flow\na,b,-1\nb,c,\nc,d,1\n", ["--nonnegative"], "drop --nonnegative"),
        ("from,to,flow\na,b,1\n", ["--noise", -1], "--noise is -1"),
    ],
)
def test_refusals(tmp_path, capsys, text, options, message):
    wsc.save(tmp_path / "saved.wsc", MODEL)
    saved = [tmp_path / "saved.wsc"] * (options[-1] == "--model")
    assert run(tmp_path, text, *options, *saved) == 1
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_one_way_links_with_features(tmp_path):
    pairs = wsc.simplices(ref.mesh(40), 1)
    pairs, rng = np.vstack([pairs, pairs[::3, ::-1]]), np.random.default_rng(0)
    lanes = rng.integers(4, size=len(pairs))
    flows, gaps = 10 * lanes + rng.random(len(pairs)), np.arange(len(pairs)) % 5 == 0
    cells = np.where(gaps, "", flows.astype(str))
    lines = [f"{a},{b},{x},{n}" for (a, b), x, n in zip(pairs, cells, lanes, strict=True)]
    text = "\n".join(["from,to,flow,lanes", *lines])
    assert run(tmp_path, text, "--directed", "--features", "lanes") == 0
    found = column(tmp_path / "out/interpolated.csv", "flow")
    assert (found >= 0).all() and np.std((found - flows)[gaps]) < 2
    said = json.loads((tmp_path / "out/validation.json").read_text())
    assert said["model"] == "weights from features" and said["baselines"] == ["least divergence"]
    assert len(rows(tmp_path / "out/edge_weights.csv")) == len(pairs)
    assert (tmp_path / "out/weights.png").exists()


@pytest.mark.slow
def test_a_forecast_is_tested_against_the_last_value(tmp_path, capsys):
    swing = 3 * np.sin(np.arange(206)[:, None] * np.pi / 4 + [0, 1])
    y = swing + signal.lfilter([0.1], [1, -0.5], ref.normal(206, 2), axis=0)
    lines = [f"{t},{a},{b}" for t, (a, b) in enumerate(y[:200]) if t != 50]
    text = "\n".join(["step,a>b,b>c", *lines])
    assert run(tmp_path, text, "--forecast", 6) == 0
    flow, std = (column(tmp_path / "out/forecast.csv", name) for name in ("flow", "std"))
    assert (abs(flow - y[200:].ravel()) < 3.5 * std).all() and std.max() < 0.4
    said = capsys.readouterr()
    assert "last value (baseline)" in said.out and "beat the forecast" not in said.err
    saved = (tmp_path / "out/model.wsc").rename(tmp_path / "saved.wsc")
    assert run(tmp_path, text, "--forecast", 6, "--model", saved) == 0
    ref.close(column(tmp_path / "out/forecast.csv", "flow"), flow)
