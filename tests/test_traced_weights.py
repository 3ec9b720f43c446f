"""A weight that cannot be refused, as it is traced, counts as absent or shows in the result."""

import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc

CX = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
HOLLOW = wsc.from_simplices([(0, 1), (0, 2), (1, 2, 3)])
X, JOINT = ref.normal(5), ref.normal(11)

FLAGGED = {
    "decompose": lambda cx: wsc.decompose(cx, X).converged,
    "sparse": lambda cx: wsc.decompose(cx, X, solver="sparse").converged,
    "iterative": lambda cx: wsc.decompose(cx, X, solver="iterative").converged,
    "potentials": lambda cx: wsc.potentials(cx, X).converged,
    "spectrum": lambda cx: wsc.spectrum(cx).converged,
    "dirac_decompose": lambda cx: wsc.dirac_decompose(cx, JOINT).converged,
    "estimate_flow": lambda cx: wsc.estimate_flow(cx, X, 0).converged,
    "spectral_filter": lambda cx: ~jax.numpy.isnan(wsc.spectral_filter(cx, X, curl=0)).all(),
    "design_filter": lambda cx: ~jax.numpy.isnan(wsc.design_filter(cx, 1, curl=0).upper).all(),
    "tikhonov": lambda cx: wsc.tikhonov(cx, X, 1.0, 2.0).converged,
    "trend_filter": lambda cx: wsc.trend_filter(cx, X, 1.0, 2.0, max_iterations=2000).converged,
    "fit_filter": lambda cx: wsc.fit_filter(cx, X[None], X[None] ** 2, 1, learn=()).converged,
    "betti": lambda cx: wsc.betti(cx).max() >= 0,
}


@pytest.mark.parametrize("name", FLAGGED)
def test_a_weight_that_is_not_positive_is_flagged(name):
    @jax.jit
    def is_trusted(weights):
        cx = CX
        for k, w in enumerate(weights):
            cx = wsc.with_weights(cx, k, w)
        return FLAGGED[name](cx)

    assert is_trusted([np.array(w) for w in CX.weights])
    for k in range(3):
        for value in (0, -0.01, np.nan, np.inf):
            weights = [np.array(w) for w in CX.weights]
            weights[k][0] = value
            assert not is_trusted(weights), (k, value)


@pytest.mark.parametrize(
    "function",
    [
        wsc.laplacian,
        lambda cx: wsc.apply_laplacian(cx, X),
        lambda cx: wsc.total_variation(cx, X),
        lambda cx: wsc.tikhonov(cx, X, 1.0, 2.0).flow,
        lambda cx: wsc.wavelet_transform(cx, X, scales=1),
    ],
)
def test_in_a_function_of_the_laplacian_a_triangle_of_weight_zero_is_absent(function):
    found = jax.jit(lambda w: function(wsc.with_weights(CX, 2, w)))(np.array([0.0, 1.0]))
    ref.close(found, function(HOLLOW))
