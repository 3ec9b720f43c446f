from functools import partial

import cvxpy as cp
import jax
import numpy as np
import pytest
import reference as ref
from convex import Algorithm1
from scipy import stats
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

import wscjax as wsc
from experiments import own_weight_rule
from wscjax.paper.solvers import duality
from wscjax.paper.solvers.dictionary import HARMONIC_LENGTH, factor, make_dictionary
from wscjax.paper.solvers.projected_gradient import Feasible, project
from wscjax.studies.flow import sparse_flows, study_complex

CX = study_complex(jax.random.key(0), wsc.FlowStudy())
FLAT = wsc.with_weights(CX, 2, np.ones(96))
NOISE = np.repeat([0.05, 0.3, 1.0], 10)[:, None]
FLOWS = np.asarray(sparse_flows(jax.random.key(1), CX, NOISE, 0.1, (30,))[1])
BATCH = FLOWS[10:14].reshape(2, 2, -1)


def twice(cx, l1, **options):
    """Two iterations on `BATCH`. A tolerance stops them, so that many tests share one program."""
    return wsc.estimate_flow(cx, BATCH, l1, **{"iterations": 60, "tolerance": 1e9} | options)


def check_is_consistent(cx, found, y, l1):
    """The fields make up the flow and the objective, and the harmonic part is harmonic."""
    found = jax.device_get(found)
    curl = (found.weights * found.x2) @ ref.incidence(cx, 2).T / ref.weights(cx, 1)
    ref.close(found.flow, found.x0 @ ref.incidence(cx, 1) + curl + found.harmonic)
    ref.close(found.harmonic @ sum(ref.laplacians(cx, 1)).T, 0, 1e-9)
    penalty = l1 * sum(abs(x).sum() for x in found[1:4])
    ref.close(found.objective[-1], np.sum((found.flow - y) ** 2) + penalty)
    assert (np.diff(found.objective) <= 1e-12 * found.objective[0]).all()
    assert found.converged


@pytest.mark.parametrize(
    "l1", [(0.01,) * 3, (0.5,) * 3, (8.0,) * 3, (1, 0.2, 3), (0, 1, 1), (1, 1, 0)]
)
def test_q1_reaches_the_minimum_for_every_flow(l1):
    found = jax.vmap(lambda y: wsc.estimate_flow(CX, y, np.array(l1, float), learn=False))(FLOWS)
    peer = Algorithm1(CX, l1)
    best = [peer.solve_signals(y, ref.weights(CX, 2))[0] for y in FLOWS]
    assert found.converged.all()
    np.testing.assert_allclose(found.objective[:, -1], best, 1e-4)
    ref.close(found.weights[0], CX.weights[2])


def test_steps_in_float32_limit_no_accuracy():
    """The peer solves the optimality conditions on the pattern of signs that was found."""
    y = FLOWS[15]
    found = wsc.estimate_flow(FLAT, y, np.array([1.0, 1.0, 1e3]), learn=False, accuracy=1e-13)
    x = np.r_[found.x0, found.x2]
    atoms = np.c_[ref.incidence(FLAT, 1).T, ref.incidence(FLAT, 2) / ref.weights(FLAT, 1)[:, None]]
    used, signs = atoms[:, x != 0], np.sign(x[x != 0])
    best = np.linalg.lstsq(used.T @ used, used.T @ y - signs / 2, rcond=1e-10)[0]
    assert found.converged and abs(atoms.T @ (y - used @ best)).max() <= 0.5 + 1e-10
    ref.close(found.flow, used @ best, 1e-10)


def test_a_repaired_dual_point_still_belongs_to_its_subgradient():
    """Otherwise its bound would prove nothing. The harmonic part is free outside its own space."""
    form, rough = jax.jit(lambda cx: factor(make_dictionary(cx, float)[0], True))(CX)
    b1, b2 = ref.incidence(CX, 1), ref.incidence(CX, 2) / ref.weights(CX, 1)[:, None]
    atoms = np.c_[b1.T, b2] / np.linalg.norm(np.c_[b1.T, b2], axis=0)
    harmonic = null_space(sum(ref.laplacians(CX, 1)))
    atoms = np.c_[atoms, HARMONIC_LENGTH * harmonic @ harmonic.T]
    nu = ref.normal(137)
    q = 2 * nu @ atoms
    penalty = abs(q) * (1 + 0.01 * ref.normal(273, seed=1))
    *_, new_nu, new_q = duality.repair(rough, penalty, duality.Pair(None, None, form.rotate(nu), q))
    difference = np.asarray(2 * (form.vectors @ new_nu) @ atoms - new_q)
    ref.close(np.r_[difference[:136], difference[136:] @ harmonic], 0, 1e-7)
    assert np.sum(np.maximum(abs(new_q) - penalty, 0)) < np.sum(np.maximum(abs(q) - penalty, 0)) / 4


def test_batches_of_any_size_agree_to_the_accuracy():
    def objectives(y):
        return jax.vmap(lambda y: wsc.estimate_flow(FLAT, y, 0.5, learn=False).objective)(y)

    in_threes = np.concatenate([objectives(y) for y in np.split(FLOWS, 10)])
    np.testing.assert_allclose(in_threes, objectives(FLOWS), 1e-4)


def test_q1_in_float32():
    found = wsc.estimate_flow(CX, FLOWS.astype(np.float32), 1.0, learn=False)
    peer = Algorithm1(CX, 1.0)
    assert found.converged and found.flow.dtype == found.objective.dtype == np.float32
    best = sum(peer.solve_signals(y, ref.weights(CX, 2))[0] for y in FLOWS)
    np.testing.assert_allclose(found.objective[-1], best, 1e-4)


@pytest.mark.slow
def test_q1_without_a_dense_factorisation():
    cx = ref.weighted(ref.mesh(250), decades=0.5)
    y = np.asarray(sparse_flows(jax.random.key(0), cx, 0.3, 0.1)[1])
    found = wsc.estimate_flow(cx, y, 1.0, learn=False)
    best = Algorithm1(cx, 1.0).solve_signals(y, ref.weights(cx, 2))[0]
    np.testing.assert_allclose(found.objective[-1], best, 1e-4)
    check_is_consistent(cx, wsc.estimate_flow(cx, y, 1.0, iterations=3), y, 1.0)


@pytest.mark.parametrize("total", [None, 96.0])
def test_q2_matches_cvxpy_for_snapshots_that_share_weights(total):
    y, found = BATCH, twice(FLAT, 2.0, bounds=(0.5, 1.5), total=total)
    w, curl = cp.Variable(96), ref.incidence(CX, 2) / ref.weights(CX, 1)[:, None]
    targets = np.reshape(y - found.x0 @ ref.incidence(CX, 1) - found.harmonic, (4, -1))
    pairs = zip(np.reshape(np.array(found.x2), (4, -1)), np.array(targets), strict=True)
    misfit = sum(cp.sum_squares(curl * x2 @ w - target) for x2, target in pairs)
    limits = [w >= 0.5, w <= 1.5] + ([] if total is None else [cp.sum(w) == total])
    best = cp.Problem(cp.Minimize(misfit), limits).solve(cp.CLARABEL)
    np.testing.assert_allclose(np.sum((found.flow - y) ** 2), best, 1e-4)
    assert 0.5 <= found.weights.min() < found.weights.max() <= 1.5
    if total is None:
        is_used = np.r_[wsc.solve_signals(FLAT, y, 2.0).x2, found.x2].any((0, 1))
        assert (np.asarray(found.weights)[~is_used] == 1).all() and not is_used.all()
    else:
        ref.close(found.weights.sum(), total)
    check_is_consistent(CX, found, y, 2.0)


@pytest.mark.parametrize("total", [3.0, 3.1, 20.0, 59.0, 60.0])
def test_projection_onto_a_box_with_a_sum(total):
    w, stiffness, v = 2 * ref.normal(30), np.exp(2 * ref.normal(30, seed=1)), cp.Variable(30)
    problem = cp.Problem(
        cp.Minimize(stiffness @ (v - w) ** 2), [v >= 0.1, v <= 2, cp.sum(v) == total]
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    ref.close(
        jax.jit(project)(w, Feasible(np.full(30, 0.1), np.full(30, 2.0), total), stiffness),
        v.value,
        1e-5,
    )


def test_a_batch_never_rises_and_equals_single_calls():
    run = partial(wsc.estimate_flow, FLAT, l1=1.0)
    batch = jax.device_get(jax.vmap(run)(FLOWS))
    for i, y in enumerate(FLOWS):
        check_is_consistent(CX, jax.tree.map(lambda a, i=i: a[i], batch), y, 1.0)
    ref.close(run(FLOWS[17]).flow, batch.flow[17], 1e-6)
    ref.close(run(FLOWS[17] * 1e-9, l1=1e-9).flow * 1e9, batch.flow[17], 1e-6)
    assert not run(0 * FLOWS[0]).flow.any() and run(0 * FLOWS[0]).converged


def test_padding_changes_no_iterate():
    larger = wsc.random_complex(jax.random.key(0), 50, edges=200)
    plain = wsc.estimate_flow(FLAT, FLOWS[17], 1.0)
    padded = wsc.estimate_flow(ref.padded(FLAT, larger), np.pad(FLOWS[17], (0, 63)), 1.0)
    ref.close(padded.flow, np.pad(plain.flow, (0, 63)), 1e-8)
    ref.close(padded.weights[:96], plain.weights, 1e-6)


@pytest.mark.parametrize("name", ["estimate_flow", "solve_signals"])
def test_the_penalty_is_asked_for(name):
    for function in (getattr(wsc, name), jax.jit(getattr(wsc, name))):
        with pytest.raises(TypeError, match=r"pass the penalty `l1`.*noise.*l1=0"):
            function(CX, FLOWS[0])


def test_without_a_penalty_problem_q_returns_its_input():
    found = wsc.estimate_flow(CX, FLOWS[0], l1=0)
    ref.close(found.flow, FLOWS[0])
    ref.close(found.weights, CX.weights[2])
    check_is_consistent(CX, found, FLOWS[0], 0.0)
    ref.close(wsc.solve_signals(CX, FLOWS[0], 0).x0, found.x0)
    traced = jax.jit(lambda l1: wsc.estimate_flow(CX, FLOWS[0], l1))(0.0)
    ref.close(traced.flow, FLOWS[0])
    assert traced.converged


def test_with_a_penalty_problem_q_needs_bounded_weights():
    values = [
        wsc.estimate_flow(wsc.with_weights(CX, 2, np.full(96, w)), FLOWS[0], 1.0, False).objective[
            -1
        ]
        for w in (1, 10, 100, 1000)
    ]
    assert (np.diff(values) < 0).all()


def test_stopping_rules():
    run = partial(twice, FLAT, 1.0)
    loose, tight = run(tolerance=1e-2), run(tolerance=1e-8)
    assert 2 == run().iterations < loose.iterations < tight.iterations == 60
    assert not tight.converged and not run(tolerance=1e-2, max_steps=1).converged
    check_is_consistent(CX, loose, BATCH, 1.0)


def test_a_random_start_follows_its_key():
    a, b, c = (
        wsc.estimate_flow(FLAT, FLOWS[0], 1.0, bounds=(0.2, 5.0), key=jax.random.key(seed))
        for seed in (0, 0, 1)
    )
    assert (a.weights == b.weights).all() and (a.weights != c.weights).any()
    check_is_consistent(CX, c, FLOWS[0], 1.0)


def test_a_graph_without_triangles():
    cx, y = wsc.from_simplices(ref.C4), np.array([3.0, -2, 4, 1])
    for l1 in (0.0, 0.5):
        check_is_consistent(cx, found := wsc.estimate_flow(cx, y, l1), y, l1)
        assert found.complex.sizes == cx.sizes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": -1.0}, "l1 is -1"),
        ({"l1": [1.0, 2.0]}, "three"),
        ({"bounds": (0, 1)}, "positive"),
        ({"bounds": (2, 1)}, "lower one first"),
        ({"total": 1e-3}, "cannot add up"),
        ({"learn": False, "total": 96}, "learned"),
        ({"learn": False, "accelerate": True}, "`accelerate` concerns learned"),
        ({"iterations": 0}, "1 or more"),
        ({"y": FLOWS[0] * np.nan}, r"flow on \(0, \d+\) is nan.*interpolate"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        wsc.estimate_flow(**{"cx": CX, "y": FLOWS[0], "l1": 1.0} | options)


@pytest.mark.parametrize("total", [None, 96.0])
def test_the_public_steps_make_up_algorithm_1(total):
    cx, y, signals = FLAT, BATCH, None
    for _ in range(2):
        signals = wsc.solve_signals(cx, y, 1.0, start=signals, accuracy=1e-9)
        found = wsc.solve_weights(cx, y, signals, total=total, accuracy=1e-9)
        cx = found.complex
        assert signals.converged and found.converged
    whole = twice(FLAT, 1.0, total=total, accuracy=1e-9)
    # Q2 alone knows no penalty, so its relative accuracy stops it at another step.
    ref.close(found.weights, whole.weights, 1e-3)
    ref.close(signals.x2, whole.x2, 1e-3)
    ref.close(whole.complex.weights[2], whole.weights, 0)


def test_the_steps_refuse_signals_of_other_flows():
    signals = wsc.solve_signals(FLAT, BATCH, 1.0)
    with pytest.raises(ValueError, match="what solve_signals found for these flows"):
        wsc.solve_weights(FLAT, FLOWS[0], signals)
    with pytest.raises(TypeError, match="result of solve_signals"):
        wsc.solve_signals(FLAT, FLOWS[0], 1.0, start=signals.x2)


@pytest.mark.slow
def test_a_rule_of_ones_own_runs_under_vmap():
    errors = own_weight_rule.main()
    assert 0 < min(errors.values()) < max(errors.values()) < 0.3


def test_solve_signals_meets_its_accuracy_or_says_that_it_stopped_short():
    y, peer = BATCH, Algorithm1(CX, 1.0)
    best = sum(peer.solve_signals(flow, ref.weights(CX, 2))[0] for flow in FLOWS[10:14])

    def excess(found):
        return (np.sum((found.flow - y) ** 2) + sum(abs(x).sum() for x in found[1:4])) / best - 1

    rough, fine = (wsc.solve_signals(CX, y, 1.0, accuracy=a) for a in (0.1, 1e-7))
    assert rough.converged and fine.converged
    assert abs(excess(fine)) < 1e-6 < excess(rough) < 0.1
    cold, warm = (wsc.solve_signals(CX, y, 1.0, start=s, max_steps=8) for s in (None, fine))
    assert not cold.converged and excess(cold) > 1e-4
    assert warm.converged and excess(warm) < 1e-6


def test_solve_weights_keeps_to_its_box_and_says_when_it_stops_short():
    y = BATCH
    signals = wsc.solve_signals(FLAT, y, 1.0)
    curl = ref.incidence(CX, 2) / ref.weights(CX, 1)[:, None]
    matrix = np.vstack([curl * x2 for x2 in np.reshape(signals.x2, (4, -1))])
    target = np.ravel(y - signals.x0 @ ref.incidence(CX, 1) - signals.harmonic)
    best = lsq_linear(matrix, target, (0.5, 1.5), "bvls").x
    solve = partial(wsc.solve_weights, FLAT, y, signals, bounds=(0.5, 1.5), accuracy=1e-12)
    found = solve()
    assert found.converged and not solve(max_steps=1).converged
    assert found.weights.min() >= 0.5 and found.weights.max() == 1.5
    ref.close(matrix @ found.weights, matrix @ best, 1e-5)


def test_a_traced_sum_that_the_box_rules_out_is_flagged():
    y = BATCH
    signals = wsc.solve_signals(FLAT, y, 1.0)
    solve = jax.jit(lambda total: wsc.solve_weights(FLAT, y, signals, total=total))
    assert solve(96.0).converged and not solve(1e-3).converged


def test_the_first_weights_lie_in_the_box_and_random_ones_are_log_uniform():
    """The penalty leaves no curl, so the weights stay where they start."""
    given = twice(CX, 1e6, bounds=(1.5, 3.0))
    ref.close(given.weights, np.clip(CX.weights[2], 1.5, 3))
    drawn = wsc.estimate_flow(FLAT, FLOWS[0], 1e6, bounds=(0.2, 5.0), key=jax.random.key(0))
    assert stats.kstest(drawn.weights, stats.loguniform(0.2, 5).cdf).pvalue > 1e-3


def test_long_steps_follow_the_plain_iteration_of_one_triangle():
    """With the circulation `3 a`, Q1 leaves `a - l1 / 6w` on each side, and Q2 gives that back."""
    cx, a, l1 = wsc.from_simplices([(0, 1, 2)]), 2.0, 3.0
    w, expected = 1.0, []
    for stride in (3, 3, 3, 1):
        x2 = (a - l1 / (6 * w)) / w
        w += stride * (a / x2 - w)
        expected.append(l1 * a / w)
    found = wsc.estimate_flow(cx, [a, -a, a], l1, accelerate=True, accuracy=1e-12)
    assert found.converged and found.iterations == 4
    ref.close(found.objective, expected + 6 * expected[-1:], 1e-5)
    ref.close(found.weights, w, 1e-5)


@pytest.mark.parametrize("l1", [4.0, 0.5])
@pytest.mark.slow
def test_four_long_steps_get_as_far_as_ten_plain_ones(l1):
    plain = jax.vmap(partial(wsc.estimate_flow, FLAT, l1=l1))(FLOWS)
    quick = jax.device_get(
        jax.vmap(partial(wsc.estimate_flow, FLAT, l1=l1, accelerate=True))(FLOWS)
    )
    assert np.mean(quick.objective[:, -1] / plain.objective[:, -1]) < 1
    assert np.linalg.norm(quick.flow - plain.flow) < 0.04 * np.linalg.norm(FLOWS)
    for i, y in enumerate(FLOWS):
        check_is_consistent(CX, jax.tree.map(lambda a, i=i: a[i], quick), y, l1)


def test_long_steps_keep_the_box_and_the_sum_and_stop_at_a_tolerance():
    y, options = BATCH, {"bounds": (0.5, 3.0), "total": 96.0, "tolerance": 1e-3}
    found = wsc.estimate_flow(FLAT, y, 2.0, iterations=60, accelerate=True, **options)
    check_is_consistent(CX, found, y, 2.0)
    assert 0.5 <= found.weights.min() < found.weights.max() <= 3 and found.iterations < 21
    ref.close(found.weights.sum(), 96)


@pytest.mark.slow
def test_without_mixed_precision_the_chunks_of_a_sweep_do_not_matter():
    def trial(key, cx, y):
        return wsc.estimate_flow(cx, y, 0.5, mixed_precision=False)

    whole, in_fives = (wsc.sweep(jax.random.key(0), trial, FLOWS, FLAT, chunk=n) for n in (30, 5))
    ref.close(whole.flow, in_fives.flow, 1e-8)
    np.testing.assert_allclose(whole.weights, in_fives.weights, 1e-6)


@pytest.mark.parametrize("function", [wsc.estimate_flow, wsc.solve_signals])
def test_only_mixed_precision_multiplies_in_float32(function):
    for mixed in (True, False):
        program = jax.make_jaxpr(partial(function, FLAT, l1=0.5, mixed_precision=mixed))(FLOWS[0])
        assert ("preferred_element_type=float32" in str(program)) == mixed
