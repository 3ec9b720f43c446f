import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from experiments.bayes_limit import compare, decibels
from wscjax.studies.flow import sparse_flows, study_complex

KEY = jax.random.key(0)
SMALL = wsc.FlowStudy(nodes=20, edges=50, triangles=25)
CX = study_complex(KEY, SMALL)
FLAT = wsc.with_weights(CX, 2, np.ones(25))


@pytest.mark.slow
def test_it_is_near_the_bayes_limit_with_honest_error_bars():
    for row in compare(seed=5, levels=(0.1, 0.6), sweeps=600):
        assert row["`denoise`, dB"] < row["Bayes limit, dB"] + 0.7
        assert 0.9 < row["95% intervals cover"] < 0.99
        assert abs(row["learned noise over true"] - 1) < 0.05 and row["converged"]


@pytest.mark.slow
def test_it_learns_the_weights_and_the_density():
    y = sparse_flows(KEY, CX, 0.1, 0.1, (300,))[1]
    found = wsc.denoise(FLAT, y)
    assert np.corrcoef(np.log(found.weights), np.log(CX.weights[2]))[0, 1] > 0.8
    ref.close(found.weights.sum(), 25)
    np.testing.assert_allclose(found.density[:2], 0.1, atol=0.025)
    ref.close(wsc.denoise(CX, y, learn=False).weights, CX.weights[2])


@pytest.mark.slow
def test_single_snapshots_on_200_complexes():
    stack = wsc.stack(study_complex(key, SMALL) for key in jax.random.split(KEY, 200))

    def trial(key, cx, noise):
        x, y = sparse_flows(key, cx, noise, 0.1)
        return x, y, wsc.denoise(cx, y.astype(np.float32))

    x, y, found = wsc.sweep(KEY, trial, [0.01, 0.3], stack, chunk=50)
    assert all(np.isfinite(field).all() for field in jax.tree.leaves(found))
    for i in range(2):
        assert decibels(found.flow[:, i], x[:, i]) < decibels(y[:, i], x[:, i]) - 1


@pytest.mark.parametrize("noise", [None, 0.3])
@pytest.mark.parametrize("kind", ["white", "dense potentials", "smooth"])
def test_dense_flows_come_out_no_worse(kind, noise):
    x = ref.normal(40, 50, seed=1)
    potentials = sparse_flows(KEY, CX, 0.0, 1.0, (40,))[0]
    x = {"white": x, "smooth": 3 * wsc.heat(FLAT, x, 0.3), "dense potentials": potentials}[kind]
    y = x + 0.3 * ref.normal(40, 50)
    found = wsc.denoise(FLAT, y, noise)
    assert decibels(found.flow, x) <= decibels(y, x) + 1e-9
    assert found.identified == (noise is not None)


def test_units_zero_flows_and_stopping():
    y = sparse_flows(KEY, CX, 0.3, 0.1, (40,))[1]
    one, tiny = wsc.denoise(FLAT, y), wsc.denoise(FLAT, y * 1e-30)
    ref.close(np.array(tiny[:2]) * 1e30, one[:2], 1e-8)
    zero = wsc.denoise(FLAT, 0 * y)
    assert not zero.flow.any() and all(np.isfinite(field).all() for field in jax.tree.leaves(zero))
    ref.close(wsc.denoise(FLAT, y, 0.0).flow, y)
    assert one.converged and not one.approximate
    assert not wsc.denoise(FLAT, y, tolerance=0.0).converged
    with pytest.raises(ValueError, match="noise is -1"):
        wsc.denoise(FLAT, y, -1)
    with pytest.raises(ValueError, match="or one for each of the 50 edges"):
        wsc.denoise(FLAT, y, np.ones(40))


@pytest.mark.slow
def test_the_approximation_for_large_complexes():
    cx = ref.weighted(ref.mesh(700, holes=10), decades=0.5)
    x, y = sparse_flows(KEY, cx, 0.3, 0.1, (3,))
    found = wsc.denoise(cx, y)
    assert found.approximate and found.converged
    lasso = min(decibels(wsc.estimate_flow(cx, y, l1, False).flow, x) for l1 in (0.4, 0.8, 1.6))
    assert decibels(found.flow, x) < lasso < decibels(y, x)
    assert 0.85 < np.mean(abs(found.flow - x) < 1.96 * found.std) < 0.99
    holes = wsc.decompose(cx, x).harmonic  # without them, all of the harmonic part is noise
    before, after = (
        np.sum(wsc.decompose(cx, flow).harmonic ** 2)
        for flow in (y - holes, wsc.denoise(cx, y - holes).flow)
    )
    assert after < before / 4


@pytest.mark.parametrize("noise", [None, 0.3])
def test_the_error_bars_and_the_noise_have_their_true_size(noise):
    x, y = sparse_flows(KEY, CX, 0.3, 0.1, (40,))
    found = wsc.denoise(FLAT, y, noise)
    assert found.identified and found.converged
    np.testing.assert_allclose(found.noise, 0.3, 0.1)
    ref.check_error_bars(found.flow - x, found.std)
    assert decibels(found.flow, x) < decibels(y, x) - 3


def test_flows_left_alone_have_the_error_bars_of_their_noise():
    x = 3 * ref.normal(40, 50, seed=1)
    found = wsc.denoise(FLAT, x + 0.3 * ref.normal(40, 50), 0.3)
    ref.check_error_bars(found.flow - x, found.std)


def test_the_given_weights_are_the_first_guess():
    y = sparse_flows(KEY, CX, 0.3, 0.1, (40,))[1]
    flat, informed = (
        np.std(np.log(wsc.denoise(cx, y).weights / CX.weights[2])) for cx in (FLAT, CX)
    )
    assert informed < 0.7 * flat


def test_the_complex_has_the_learned_weights():
    found = wsc.denoise(FLAT, sparse_flows(KEY, CX, 0.3, 0.1, (40,))[1])
    ref.close(found.complex.weights[2], found.weights)
    ref.close(found.complex.weights[1], FLAT.weights[1])


def test_each_edge_has_its_own_noise():
    x, unit = sparse_flows(KEY, CX, 0.0, 0.1, (40,))[0], ref.normal(40, 50)
    noise = np.resize([0, 0.05, 0.05, 0.3, 2], 50)
    y = x + noise * unit
    found = wsc.denoise(FLAT, y, noise)
    assert found.converged and (found.noise == noise).all()
    ref.close(found.flow[:, noise == 0], x[:, noise == 0])
    noisy = noise > 0  # each edge in units of its own noise, so that all count alike
    ref.check_error_bars(*(a[:, noisy] / noise[noisy] for a in (found.flow - x, found.std)))
    assert decibels(found.flow, x) < decibels(y, x) - 15

    dense = ref.normal(40, 50, seed=1)  # with no structure, Wiener's filter is the best
    y = dense + noise * unit
    assert np.std(wsc.denoise(FLAT, y, noise).flow - y / (1 + noise**2)) < 0.15
    with pytest.warns(RuntimeWarning, match="have room for at most"):
        wsc.denoise(FLAT, y, noise[::-1] + 1)


def test_it_says_when_it_runs_out_of_iterations():
    y = sparse_flows(KEY, CX, 0.3, 0.1, (40,))[1]
    assert wsc.denoise(FLAT, y, 0.3).converged
    assert not wsc.denoise(FLAT, y, 0.3, max_iterations=1).converged
