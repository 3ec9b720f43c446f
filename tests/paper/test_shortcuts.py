"""Steps without the harmonic atoms, and steps in float32, must change no answer."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from convex import Algorithm1
from scipy.linalg import null_space
from scipy.optimize import lsq_linear

import wscjax as wsc
from wscjax.paper.solvers import admm, screening
from wscjax.paper.solvers.dictionary import SHORTCUTS_FROM, factor, make_dictionary

CX = ref.weighted(ref.mesh(20, holes=4), decades=0.5)
NODES, EDGES, TRIANGLES = CX.sizes
ATOMS = np.c_[ref.incidence(CX, 1).T, ref.incidence(CX, 2) / ref.weights(CX, 1)[:, None]]
HARMONIC = null_space(sum(ref.laplacians(CX, 1)))
Y = ref.normal(EDGES) + 5 * HARMONIC[:, 0]
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


@pytest.fixture(scope="module")
def critical():
    """The least penalty on `xh` that leaves it zero, by a linear program on the residual."""
    w2 = ref.weights(CX, 2)
    _, (x0, x2, _) = Algorithm1(CX, (1, 1, 1e3)).solve_signals(Y, w2, **TIGHT)
    residual, q = Y - ATOMS @ np.r_[x0, w2 * x2], cp.Variable(EDGES)
    matches = [HARMONIC.T @ q == 2 * HARMONIC.T @ residual]
    return cp.Problem(cp.Minimize(cp.norm_inf(q)), matches).solve(cp.CLARABEL)


def objective(found, l1):
    norms = [abs(x).sum() for x in (found.x0, found.x2, found.harmonic)]
    return np.sum((found.flow - Y) ** 2) + np.dot(l1, norms)


@pytest.mark.parametrize("share", [0.5, 0.97, 1.03, 3.0])
def test_the_harmonic_part_appears_exactly_below_its_critical_penalty(critical, share):
    l1 = np.array([1, 1, share * critical])
    found = wsc.solve_signals(CX, Y, l1, accuracy=1e-9)
    best, (_, _, xh) = Algorithm1(CX, l1).solve_signals(Y, ref.weights(CX, 2), **TIGHT)
    assert found.converged and EDGES >= SHORTCUTS_FROM
    assert (abs(found.harmonic).max() > 1e-6) == (share < 1)
    ref.close(found.harmonic, xh, 1e-4)
    np.testing.assert_allclose(objective(found, l1), best, 1e-8)


@pytest.mark.parametrize("shares", [(3.0, 0.5), (0.5, 3.0)])
def test_a_warm_start_from_the_other_side_of_it(critical, shares):
    first, l1 = (np.array([1, 1, share * critical]) for share in shares)
    start = wsc.solve_signals(CX, Y, first, accuracy=1e-9)
    found = wsc.solve_signals(CX, Y, l1, start=start, accuracy=1e-9)
    best = Algorithm1(CX, l1).solve_signals(Y, ref.weights(CX, 2), **TIGHT)[0]
    assert found.converged
    np.testing.assert_allclose(objective(found, l1), best, 1e-8)


@jax.jit
def both_loops(l1, max_steps):
    """The states after the attempt and after the whole solve, for each penalty on `xh`."""
    dictionary = make_dictionary(CX, float)[0]
    forms, count = factor(dictionary, True), len(l1)
    stretch = dictionary.scale / jnp.r_[jnp.ones(NODES), CX.weights[2], jnp.ones(EDGES)]
    penalty = jnp.tile(stretch, (count, 1)).at[:, -EDGES:].mul(l1[:, None])
    limits = jnp.full(count, 1e-6), jnp.full(count, max_steps)
    lasso = admm.Lasso(jnp.tile(Y, (count, 1)), penalty, *limits)
    start = admm.init(lasso, jnp.ones(count), jnp.zeros_like(penalty), True)
    tried = screening.attempt(screening.set_up(forms), lasso, start)
    return tried, admm.run(forms, lasso, tried)


def test_the_attempt_settles_a_strong_penalty_and_soon_leaves_a_weak_one(critical):
    tried, last = both_loops(critical * np.array([3, 0.5]), 10_000)
    assert tried.solved.tolist() == [True, False] and last.solved.all()
    assert last.steps[0] == tried.steps[0] and tried.steps[1] == admm.STEPS_PER_CHECK


def test_both_loops_share_max_steps(critical):
    _, last = both_loops(critical * np.array([3, 0.5]), 2 * admm.STEPS_PER_CHECK)
    assert (last.steps == 2 * admm.STEPS_PER_CHECK).all() and not last.solved.any()


@pytest.mark.parametrize(("holes", "decades"), [(0, 0.5), (4, 8)])
def test_no_holes_and_far_apart_edge_weights(holes, decades):
    cx = ref.mesh(20, holes)
    cx = wsc.with_weights(cx, 1, ref.weighted(cx, decades=decades).weights[1])
    found = wsc.solve_signals(cx, Y, 1.0, accuracy=1e-6)
    best = Algorithm1(cx, 1.0).solve_signals(Y, np.ones(cx.sizes[2]), **TIGHT)[0]
    assert found.converged
    np.testing.assert_allclose(objective(found, np.ones(3)), best, 1e-6)


def test_q2_in_float32_limits_no_accuracy():
    """One iteration ends with Q2, whose misfit the peer minimises by an active set."""
    y, box = Y + ref.normal(6, EDGES, seed=1), (0.8, 1.25)
    found = wsc.estimate_flow(CX, y, 1.0, iterations=1, bounds=box, accuracy=1e-20, max_steps=3000)
    matrix = np.vstack([ATOMS[:, NODES:] * x2 for x2 in np.asarray(found.x2)])
    target = np.ravel(y - found.x0 @ ref.incidence(CX, 1) - found.harmonic)
    best = lsq_linear(matrix, target, box, "bvls", tol=1e-14).x
    ref.close(matrix @ found.weights, matrix @ best, 1e-10)


@pytest.mark.slow
def test_derivatives_after_an_attempt_that_stood(critical):
    def energy(y):
        l1 = jnp.array([1, 1, 3 * critical])
        return jnp.sum(wsc.solve_signals(CX, y, l1, accuracy=1e-13).flow ** 2)

    direction, h = ref.normal(EDGES, seed=2), 1e-4
    expected = (energy(Y + h * direction) - energy(Y - h * direction)) / (2 * h)
    np.testing.assert_allclose(jax.grad(energy)(Y) @ direction, expected, 1e-5)
