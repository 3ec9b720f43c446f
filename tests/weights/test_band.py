"""Noiseless bands: exact where the band fixes the weights, and honest where it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from experiments.any_spectrum import Kind, draw
from experiments.noiseless_bands import free_directions

STUDY = wsc.study_complexes(jax.random.key(1), wsc.MetricStudy())[:16]
STACK = wsc.stack(STUDY)
(SMALL,) = wsc.study_complexes(jax.random.key(0), wsc.MetricStudy(nodes=9, edges=22, complexes=1))


def fit(i, snapshots, kind=Kind(band=0.5), seed=0):  # noqa: B008
    """The fit on a complex of the stack, without its padding; the true weights; the flows."""
    cx, flows = draw(np.random.default_rng(seed), STUDY[i], kind, snapshots)
    found = wsc.learn_weights(jax.tree.map(lambda a: a[i], STACK), flows, "spectral")
    assert found.converged and found.fits
    n = cx.sizes[2]
    found = jax.tree.map(lambda a: np.asarray(a[:n] if a.ndim else a), found)
    return found, np.asarray(cx.weights[2], float), flows


def error(found, true):
    return np.linalg.norm(found.weights - true) / np.linalg.norm(true)


@pytest.mark.parametrize("snapshots", [pytest.param(10, marks=pytest.mark.slow), 100])
@pytest.mark.parametrize("i", [4, 6])
def test_it_is_exact_where_only_the_scale_is_free(i, snapshots):
    assert free_directions(STUDY[i]).shape[1] == 1
    found, true, _ = fit(i, snapshots)
    assert error(found, true) < 1e-10 and not found.undetermined.any()
    assert np.linalg.norm(found.std) < 1e-6 * np.linalg.norm(true)


@pytest.mark.parametrize("snapshots", [10, 100, 10_000])
@pytest.mark.parametrize("i", [0, 2, 8])
@pytest.mark.slow
def test_all_its_error_lies_in_the_free_directions_and_within_its_bars(i, snapshots):
    free = free_directions(STUDY[i])
    found, true, _ = fit(i, snapshots)
    assert free.shape[1] > 1 and error(found, true) > 1e-5
    ref.close(free @ (found.weights @ free), found.weights, 1e-9)
    assert np.mean(abs(found.weights - true) < 1.96 * found.std) > 0.8


def test_faint_noise_hides_no_free_direction():
    """Noise lifts this complex's ten zero eigenvalues of `H` by amounts that differ fiftyfold."""
    found, true, _ = fit(15, 1000, Kind(band=0.5, noise=1e-9), seed=1015)
    assert error(found, true) < 0.05
    assert np.mean(abs(found.weights - true) < 1.96 * found.std) > 0.8


@pytest.mark.slow
def test_it_is_exact_to_rounding_in_float32():
    cx, flows = draw(np.random.default_rng(0), STUDY[4], Kind(band=0.5), 100)
    with jax.enable_x64(False):
        found = wsc.learn_weights(jax.device_get(cx), np.float32(flows), "spectral")
    assert found.converged and found.weights.dtype == np.float32
    assert error(jax.device_get(found), np.asarray(cx.weights[2])) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("island", [False, True])
def test_derivatives_along_bands_match_finite_differences(island):
    """The flows move with the weights that make them, and so stay in a band."""
    cx = SMALL
    if island:  # inside the band, so that its weight is a free direction
        cx = wsc.from_simplices([*wsc.simplices(SMALL, 2), (20, 21, 22)])
        cx = wsc.with_weights(cx, 2, np.r_[SMALL.weights[2], 0.02])
    change, probe = ref.normal(cx.sizes[2], seed=1), ref.normal(cx.sizes[2])

    @jax.jit
    @jax.value_and_grad
    def score(s):
        moved = wsc.with_weights(cx, 2, cx.weights[2] * jnp.exp(s * change))
        flows = wsc.smooth_flows(jax.random.key(0), moved, 100, band=0.5)
        found = wsc.learn_weights(cx, flows, "spectral", tolerance=1e-7)
        return jnp.where(found.converged, found.weights @ probe, jnp.nan)

    (_, slope), (ahead, _), (behind, _) = map(score, (0.0, 1e-4, -1e-4))
    assert abs(slope) > 1e-3
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-4, 1e-3)
