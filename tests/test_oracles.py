"""Numbers that other people published."""

import json

import numpy as np
import pytest
import reference as ref

import wscjax as wsc


@pytest.fixture
def oracle(shared):
    return lambda name: json.loads((shared / "oracles" / f"{name}.json").read_text())


def build(data):
    cx = wsc.from_simplices(data["edges"] + data["triangles"])
    assert wsc.simplices(cx, 1).tolist() == data["edges"]
    return cx


def test_weighted_drifter_laplacian(oracle):
    data = oracle("drifters_weighted_L1")
    cx = wsc.degree_weights(build(data))
    half = np.sqrt(ref.weights(cx, 1))[:, None]
    expected, entries = np.zeros((320, 320)), data["L1_symmetric_coo"]
    expected[entries["row"], entries["col"]] = entries["val"]
    ref.close(half * wsc.laplacian(cx) / half.T, expected)
    ref.close(wsc.spectrum(cx).values[:200], data["smallest_200_eigenvalues"])
    basis, theirs = half * wsc.harmonic_basis(cx), np.array(data["harmonic_basis"])
    ref.close(basis @ basis.T, theirs @ theirs.T)
    flows = np.zeros((339, 320))
    for row, pairs in zip(flows, data["flows_sparse"], strict=True):
        for edge, value in pairs:
            row[edge] += value
    harmonic = wsc.decompose(cx, flows / half.T).harmonic * half.T
    ref.close(harmonic, data["harmonic_coordinates"] @ theirs.T)


def test_pytspl(oracle):
    data = oracle("pytspl_7node")
    cx = build(data)
    ref.close(wsc.divergence(cx, data["flow"]), data["divergence"])
    ref.close(wsc.circulation(cx, data["flow"]), data["circulation"])
    parts, found = wsc.decompose(cx, data["flow"]), wsc.spectrum(cx)
    for name in ("gradient", "curl", "harmonic"):
        np.testing.assert_allclose(getattr(parts, name), data[name], atol=0.00501)
    for name, upper in (("denoised_L1", data["mu"]), ("denoised_L1_down", 0)):
        denoised = wsc.tikhonov(cx, data["noisy"], data["mu"], upper).flow
        np.testing.assert_allclose(denoised, data[name], atol=0.00501)
    ref.close(found.values[found.gradient], data["gradient_eigenvalues"], 1e-8)
    ref.close(found.values[found.curl], data["curl_eigenvalues"])
    ref.close(abs(wsc.harmonic_basis(cx).T @ np.array(data["harmonic_vector"])), [1], 1e-7)


@pytest.mark.parametrize("name", ["torus", "rp2", "klein"])
def test_sage_surfaces(oracle, name):
    surface = oracle("sage_surfaces")["surfaces"][name]
    assert wsc.betti(wsc.from_simplices(surface["triangles"])).tolist() == surface["betti"]


def test_toponetx(oracle):
    data = oracle("toponetx_laplacians")
    cx = build(data)
    laplacian = np.asarray(wsc.laplacian(cx, 1))
    ref.close(wsc.incidence(cx, 2).T, data["B2T"])
    ref.close(abs(laplacian), data["abs_L1"])
    ref.close(abs(wsc.laplacian(cx, 2)), data["abs_L2"])
    sums = abs(laplacian).sum(1)
    ref.close(laplacian / np.sqrt(np.outer(sums, sums)), data["normalized_L1"], 1e-6)
