"""With no method, `learn_weights` chooses one, and is never much worse than equal weights."""

import csv

import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from experiments.any_spectrum import Kind, draw
from wscjax.cli.main import main
from wscjax.weights import learning

(CX,) = wsc.study_complexes(jax.random.key(0), wsc.MetricStudy(nodes=12, edges=36, complexes=1))
KINDS = {"likelihood": Kind(), "spectral": Kind(band=0.5)}


def flows_of(kind, snapshots=300, cx=CX):
    return draw(np.random.default_rng(0), cx, kind, snapshots)[1]


def error(weights, cx=CX):
    true = np.asarray(cx.weights[2] / cx.weights[2].sum())
    return np.linalg.norm(np.asarray(weights) - true, axis=-1) / np.linalg.norm(true)


@pytest.mark.parametrize("method", KINDS)
def test_it_gives_the_weights_of_the_method_that_it_names(method):
    flows = flows_of(KINDS[method])
    found, named = wsc.learn_weights(CX, flows), wsc.learn_weights(CX, flows, method)
    assert found.method == named.method == method and found.fits and found.converged
    ref.close(found.weights, named.weights)
    assert error(found.weights) < 0.25


@pytest.mark.parametrize("method", KINDS)
def test_a_steady_flow_beside_the_snapshots_changes_little(method):
    flows = flows_of(KINDS[method])
    found = wsc.learn_weights(CX, flows + 3 * flows.std() * ref.normal(36))
    assert found.method == method and found.fits
    assert error(found.weights) < 1.1 * error(wsc.learn_weights(CX, flows).weights) + 0.01


def test_one_flow_that_is_repeated_determines_nothing():
    found = wsc.learn_weights(CX, np.tile(ref.normal(36), (300, 1)))
    assert found.converged and found.undetermined.all()
    ref.close(found.weights, np.full(CX.sizes[2], 1 / CX.sizes[2]))


def test_the_likelihoods_error_bars_have_the_size_of_its_errors():
    rng = np.random.default_rng(0)
    fits = [wsc.learn_weights(CX, draw(rng, CX, Kind(), 300)[1]) for _ in range(20)]
    assert np.mean([found.method == "likelihood" for found in fits]) > 0.8
    ref.check_error_bars([f.weights - CX.weights[2] for f in fits], [f.std for f in fits])
    b, found = ref.incidence(CX, 2), fits[0]
    frequencies = np.linalg.eigvalsh(b * found.weights @ b.T)[-np.linalg.matrix_rank(b) :]
    ref.close(found.power[: len(frequencies)], 1 / frequencies / np.sum(1 / frequencies))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_member_of_a_batch_gets_its_own_method(dtype):
    flows = np.array([flows_of(kind) for kind in KINDS.values()], dtype)
    with jax.enable_x64(dtype == np.float64):
        found = jax.jit(jax.vmap(wsc.learn_weights, (None, 0)))(jax.device_get(CX), flows)
    assert found.method.tolist() == list(KINDS) and found.weights.dtype == dtype
    assert found.converged.all() and found.fits.all()
    for weights, std, kind in zip(found.weights, found.std, KINDS.values(), strict=True):
        assert (abs(weights - wsc.learn_weights(CX, flows_of(kind)).weights) < std + 1e-4).all()


@pytest.mark.parametrize("method", ["likelihood", "variation"])
def test_past_the_spectral_limit_other_flows_leave_the_weights_equal(method, monkeypatch):
    cx = ref.mesh(150)
    cx = wsc.with_weights(cx, 2, np.random.default_rng(0).uniform(0.05, 1, cx.sizes[2]))
    monkeypatch.setattr(learning, "MAX_TRIANGLES", 10)
    if method == "variation":
        monkeypatch.setattr(learning, "DENSE_LIMIT", 0.5)
        monkeypatch.setattr(learning, "largest_matrix", lambda cx: (1, 1))
    equal = np.full(cx.sizes[2], 1 / cx.sizes[2])

    smooth = wsc.learn_weights(cx, flows_of(Kind(), 100, cx))
    assert smooth.method == method and smooth.fits and error(smooth.weights, cx) < 0.2
    for kind in (Kind(band=0.5), Kind(band=0.5, high=True), Kind(decay=0.0)):
        found = wsc.learn_weights(cx, flows_of(kind, 100, cx))
        assert found.method == "equal" and not found.fits
        ref.close(found.weights, equal)
    uneven = wsc.with_weights(cx, 2, 10 ** np.random.default_rng(0).uniform(-1.5, 1.5, len(equal)))
    assert wsc.learn_weights(uneven, flows_of(Kind(), 100, uneven)).method == method
    few = wsc.learn_weights(cx, flows_of(Kind(), 5, cx))
    assert error(few.weights, cx) < 1.05 * error(equal, cx)


@pytest.mark.parametrize("method", KINDS)
def test_the_command_chooses_alike(tmp_path, capsys, method):
    header = ",".join(f"{a}>{b}" for a, b in wsc.simplices(CX, 1).tolist())
    flows = np.c_[np.arange(300), flows_of(KINDS[method])]
    np.savetxt(tmp_path / "flows.csv", flows, "%.17g", ",", header=f"step,{header}", comments="")
    words = ["learn", f"{tmp_path}/flows.csv", "--picture=none", f"--out={tmp_path}/out"]
    assert main(words) == 0
    assert f"method: {method}" in capsys.readouterr().out
    with (tmp_path / "out/weights.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert error([float(row["weight"]) for row in rows]) < 0.25 and "std" in rows[0]
