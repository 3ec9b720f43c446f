import cvxpy as cp
import jax
import numpy as np
import pytest
import reference as ref
from scipy import optimize

import wscjax as wsc

CX = ref.weighted(wsc.random_complex(jax.random.key(0), 15, edges=45))
METHODS = ["variation", "likelihood"]


def smooth_flows(cx, count):
    factor = np.linalg.pinv(ref.incidence(cx, 2) * np.sqrt(ref.weights(cx, 2)), 1e-10)
    return ref.normal(count, cx.sizes[2]) @ factor


def test_theorem_1_solves_problem_p():
    flows = smooth_flows(CX, 7)
    a, w = np.sum((flows @ ref.incidence(CX, 2)) ** 2, 0), cp.Variable(CX.sizes[2])
    cp.Problem(cp.Minimize(a @ w**2), [cp.sum(w) == 1, w >= 0]).solve(cp.CLARABEL)
    ref.close(wsc.learn_weights(CX, flows, "variation").weights, w.value, 1e-6)


def test_only_the_likelihood_converges_to_the_true_weights():
    true, flows = CX.weights[2] / CX.weights[2].sum(), smooth_flows(CX, 50_000)
    theorem, likelihood = (
        np.linalg.norm(wsc.learn_weights(CX, flows, m).weights - true) / np.linalg.norm(true)
        for m in METHODS
    )
    assert theorem > 0.2 and likelihood < 0.02


@pytest.mark.parametrize(("prior", "nu"), [(None, 3), (20.0, 20)])
def test_the_likelihood_is_maximised(prior, nu):
    flows, b = smooth_flows(CX, 8), ref.incidence(CX, 2)
    a, rank = np.sum((flows @ b) ** 2, 0), np.linalg.matrix_rank(b)

    def loss(log_w):
        log_pdet = np.log(np.linalg.eigvalsh(b * np.exp(log_w) @ b.T)[-rank:]).sum()
        return (a + nu * a.sum() / (8 * rank)) @ np.exp(log_w) - 8 * log_pdet - nu * log_w.sum()

    w = np.exp(optimize.minimize(loss, 0 * a, jac="3-point", tol=1e-7).x)
    ref.close(wsc.learn_weights(CX, flows, "likelihood", prior=prior).weights, w / w.sum(), 1e-6)


@pytest.mark.parametrize("snapshots", [1, 1000])
def test_a_large_surface_meets_the_fixed_point_equation(snapshots):
    extra = np.array(ref.K4) + 1000
    cx = ref.weighted(wsc.from_simplices([wsc.simplices(ref.mesh(300), 2), extra]), decades=2)
    flows, b = smooth_flows(cx, snapshots), ref.incidence(cx, 2)
    found, a = wsc.learn_weights(cx, flows, "likelihood"), np.sum((flows @ b) ** 2, 0)
    scaled = b * np.sqrt(np.asarray(found.weights))
    leverage = np.diag(np.linalg.pinv(scaled, 1e-10) @ scaled)
    w = (snapshots * leverage + 3) / (a + 3 * a.sum() / (snapshots * leverage.sum()))
    assert found.converged
    np.testing.assert_allclose(found.weights, w / w.sum(), 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_zero_circulation_is_flagged_and_finite(method):
    cx = wsc.from_simplices([(0, 1, 2), (2, 3, 4)])
    for flow, flags in (([0.1, 0.3, 0.2, 1, 0, 0], [True, False]), ([0.0] * 6, [True, True])):
        found = wsc.learn_weights(cx, flow, method)
        assert found.zero_circulation.tolist() == flags and found.converged
        assert (found.weights > 0).all()
        ref.close(found.weights.sum(), 1)


@pytest.mark.parametrize("method", METHODS)
def test_the_unit_of_flow_does_not_matter(method):
    flows = smooth_flows(CX, 20).astype(np.float32)
    found = [wsc.learn_weights(CX, flows * np.float32(u), method).weights for u in (1, 1e-25, 1e25)]
    ref.close(found[1:], [found[0]] * 2, 1e-4)


def test_stopping_and_bad_input():
    flows = smooth_flows(CX, 100)
    loose, tight = (wsc.learn_weights(CX, flows, "likelihood", tolerance=t) for t in (1e-2, 1e-8))
    assert loose.iterations < tight.iterations and tight.converged
    assert not wsc.learn_weights(CX, flows, "likelihood", max_iterations=1).converged
    with pytest.raises(ValueError, match="prior"):
        wsc.learn_weights(CX, flows, "variation", prior=2)
    with pytest.raises(ValueError, match="choose"):
        wsc.learn_weights(CX, flows, "theorem")
    with pytest.raises(ValueError, match="no triangles"):
        wsc.learn_weights(wsc.from_simplices(ref.C4), np.ones(4))


def test_a_dense_network_meets_the_fixed_point_equation():
    cx = ref.weighted(wsc.from_simplices([range(35)], order=2))
    b = wsc.to_scipy(cx, 2).toarray()

    def inverse(w):
        return np.linalg.pinv(b * np.asarray(w) @ b.T, 1e-10, hermitian=True)

    flows = ref.normal(20, cx.sizes[2]) * np.sqrt(cx.weights[2]) @ b.T @ inverse(cx.weights[2])
    found, a = wsc.learn_weights(cx, flows, "likelihood"), np.sum((flows @ b) ** 2, 0)
    leverage = found.weights * np.sum(b * (inverse(found.weights) @ b), 0)
    w = (20 * leverage + 3) / (a + 3 * a.sum() / (20 * leverage.sum()))
    assert found.converged and cx.sizes[2] > 6000
    np.testing.assert_allclose(found.weights, w / w.sum(), 1e-4)


@pytest.mark.parametrize("kind", [{"band": 0.5}, {"power": 1.0}])
def test_the_likelihood_says_when_its_model_does_not_fit(kind):
    flows = wsc.smooth_flows(jax.random.key(0), CX, 1000, **kind)
    with pytest.warns(RuntimeWarning, match="not smooth.*leave `method` out"):
        assert not wsc.learn_weights(CX, flows, "likelihood").fits
    assert not jax.jit(lambda flows: wsc.learn_weights(CX, flows, "likelihood").fits)(flows)


def test_theorem_1_takes_no_circulation_for_the_least_that_there_is():
    cx = wsc.from_simplices([(0, 1, 2), (3, 4, 5), (6, 7, 8)])
    found = wsc.learn_weights(cx, [1.0, 1, 0, 1, 0, 0, 2, 0, 0], "variation")
    ref.close(found.weights, np.array([1, 1, 1 / 4]) / 2.25)


def test_traced_flows_that_are_not_finite_are_flagged():
    converged = jax.jit(lambda flows: wsc.learn_weights(CX, flows, "variation").converged)
    flows = smooth_flows(CX, 7)
    assert converged(flows) and not converged(np.where(flows == flows.max(), np.nan, flows))


def test_the_result_holds_the_complex_with_its_weights():
    cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)], {(0, 1): 3.0})
    found = wsc.learn_weights(cx, [1.0, 0.0, 0.0, 0.0, 2.0], "variation").complex
    ref.close(found.weights[2], [0.8, 0.2])
    ref.close(found.weights[1], cx.weights[1])
