"""Factoring the gaps' block alone: sparsely on a large complex, and in narrow blocks if traced."""

import jax
import numpy as np
import pytest
import reference as ref
from scipy import sparse

import wscjax as wsc
from wscjax.gaps.inference import scattered
from wscjax.gaps.inference.solvers import Readings

LARGE = ref.mesh(700)


def check(model, y, seen, found, tolerance):
    cx, (a, b, c) = model.complex, model.coefficients
    lower, upper = (wsc.to_scipy(cx, 1, part) for part in ("lower", "upper"))
    own = sparse.diags_array(c / model.variance)
    q = (sparse.diags_array(ref.weights(cx, 1)) @ (a * lower + b * upper + own)).tocsr()
    for z, known, flow, std in zip(y - model.mean, seen, *found[:2], strict=True):
        covariance = np.linalg.inv(q[~known][:, ~known].toarray())
        z[~known] = -covariance @ (q[~known] @ np.where(known, z, 0))
        np.testing.assert_allclose(flow, model.mean + z, tolerance, tolerance)
        np.testing.assert_allclose(np.asarray(std)[~known] ** 2, covariance.diagonal(), tolerance)
        assert not np.asarray(std)[known].any()


def problem(cx, shares, coefficients=(1, 1, 0.1)):
    edges = cx.sizes[1]
    variance = np.random.default_rng(0).uniform(0.5, 2, edges)
    model = wsc.FlowModel(cx, ref.normal(edges), np.array(coefficients), np.inf, True, variance)
    seen = np.random.default_rng(1).random((len(shares), edges)) >= np.c_[shares]
    return model, ref.normal(len(shares), edges, seed=2), seen


@pytest.mark.parametrize(
    ("cx", "coefficients", "dtype"),
    [
        (LARGE, (1, 1, 0.1), np.float64),  # with equal weights, many entries cancel
        (ref.weighted(LARGE), (3, 0, 1), np.float64),
        (ref.weighted(LARGE), (1, 2, 0.1), np.float32),
    ],
)
def test_scattered_gaps_of_a_large_complex_get_exact_error_bars(cx, coefficients, dtype):
    model, y, seen = problem(cx, [0.1, 0, 0.3], coefficients)
    found = wsc.interpolate(model, y.astype(dtype), seen)
    assert cx.sizes[1] > 2000 and found.converged and found.std.dtype == dtype
    check(model, y, seen, found, 1e-9 if dtype == np.float64 else 1e-4)


def test_gaps_that_would_fill_the_factor_are_left_to_the_draws():
    star = wsc.from_simplices([(0, leaf) for leaf in range(1, 2100)])
    for cx, share in ((LARGE, 1), (star, 0.5)):
        model, y, seen = problem(cx, [share])
        assert scattered.solver_for(model, Readings(y, seen, 0.0)) is None


def test_each_width_of_block_serves_under_vmap_with_masks_of_its_own():
    model, y, seen = problem(ref.weighted(ref.mesh(22)), [0.05, 0.25, 0.7, 0, 0, 0.05])
    assert y.shape[1] >= 50
    lanes = (a.reshape(2, 3, -1) for a in (y, seen))
    found = jax.jit(jax.vmap(wsc.interpolate, (None, 0, 0)))(model, *lanes)
    check(model, y, seen, [np.reshape(a, y.shape) for a in found[:2]], 1e-9)
