"""The dense fit ends at the maximum of the likelihood, however few values are seen."""

import itertools

import jax
import numpy as np
import pytest
import reference as ref
from scipy import linalg, optimize, stats

import wscjax as wsc
from wscjax.core.arrays import stage, xp
from wscjax.gaps.fits import marginal, maximum, objective

COMPLETE = wsc.clique_complex(list(itertools.combinations(range(12), 2)))
MESH = ref.mesh(20)


def gradients(cx, snapshots, seed=0):
    return ref.normal(snapshots, cx.sizes[0], seed=seed) @ ref.incidence(cx, 1)


def curls(cx, snapshots):
    return ref.normal(snapshots, cx.sizes[2]) @ ref.incidence(cx, 2).T


def noisy(flows, noise=1e-4):
    return flows + noise * ref.normal(*flows.shape, seed=5)


def some_of(shape, share):
    return np.random.default_rng(1).random(shape) < share


def fill(cx, y):
    return wsc.interpolate(wsc.fit_flow_model(cx, y), y)


def error(found, flows, seen):
    return np.linalg.norm((found.flow - flows)[~seen]) / np.linalg.norm(flows[~seen])


@pytest.mark.parametrize(("dtype", "unit"), [(float, 1), (float, 1e-9), (np.float32, 1e5)])
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_gradient_follows_from_a_few_of_its_values(dtype, unit, noise):
    flows, seen = unit * noisy(gradients(COMPLETE, 1), noise), some_of((1, 66), 0.35)
    with jax.enable_x64(dtype is float):
        found = fill(jax.device_get(COMPLETE), np.where(seen, flows, np.nan).astype(dtype))
    assert found.converged and found.flow.dtype == dtype and error(found, flows, seen) < 1e-3
    assert (found.std < 1e-3 * unit).all()


@pytest.mark.slow
def test_it_does_so_under_jit_in_float32():
    flows, seen = noisy(gradients(COMPLETE, 1)), some_of((1, 66), 0.35)
    found = jax.jit(fill)(COMPLETE, np.float32(np.where(seen, flows, np.nan)))
    assert found.converged and error(found, flows, seen) < 1e-3


@pytest.mark.parametrize(
    ("cx", "flows", "share"),
    [
        (COMPLETE, noisy(gradients(COMPLETE, 1), 1e-3), 0.25),
        (COMPLETE, noisy(curls(COMPLETE, 1), 1e-2), 0.9),
        (MESH, noisy(gradients(MESH, 1), 1e-2), 0.5),
        (MESH, noisy(curls(MESH, 1), 1e-3), 0.75),
        (MESH, noisy(0 * curls(MESH, 1), 1), 0.3),
    ],
)
def test_no_other_coefficients_are_likelier(cx, flows, share):
    y, seen = flows[0], some_of(cx.sizes[1], share)
    terms = np.array([*ref.laplacians(cx, 1), np.eye(len(y))])

    def deviance(logarithms):
        own = np.linalg.inv(np.tensordot(np.exp(logarithms.clip(-8, 18)), terms, 1))[seen][:, seen]
        return np.linalg.slogdet(own)[1] + y[seen] @ np.linalg.solve(own, y[seen])

    model = wsc.fit_flow_model(cx, y, observed=seen)
    starts = [(0, 0, 0), (-3, 9, 0), (9, -3, 0)]
    least = min(optimize.minimize(deviance, start, method="Powell").fun for start in starts)
    assert model.converged and deviance(np.log(model.coefficients)) < least + 1


@pytest.mark.parametrize(
    ("snapshots", "masks", "change", "dtype"),
    [(3, 3, 1, float), (3, 1, 0, float), (4, 1, 0.01, np.float32)],
)
def test_rates_of_several_days_on_pairs_that_are_seldom_or_never_quoted(
    snapshots, masks, change, dtype
):
    flows = noisy(gradients(COMPLETE, 1) + change * gradients(COMPLETE, snapshots, seed=1))
    seen = np.broadcast_to(some_of((masks, 66), 0.45), flows.shape)
    found = fill(COMPLETE, np.where(seen, flows, np.nan).astype(dtype))
    assert found.converged and error(found, flows, seen) < 1e-3


def test_many_snapshots_that_are_exactly_conserved():
    cx = wsc.clique_complex(list(itertools.combinations(range(7), 2)))
    flows = ref.normal(10, cx.sizes[2], seed=1) @ ref.incidence(cx, 2).T
    seen = some_of(flows.shape, 0.8)
    found = fill(cx, np.where(seen, flows, np.nan))
    assert found.converged and np.median(abs(found.flow - flows)[~seen]) < 1e-6


def test_seldom_seen_noise_gets_no_false_confidence():
    flows, seen = ref.normal(8, 66), some_of((8, 66), 0.25)
    found = wsc.interpolate(wsc.fit_flow_model(COMPLETE, flows, (), observed=seen), flows, seen)
    assert found.converged and error(found, flows, seen) < 1.1
    assert np.mean((abs(found.flow - flows) < 1.96 * found.std)[~seen]) > 0.9


def test_the_loss_and_its_gradient_are_those_of_one_gaussian_of_all_readings():
    cx, flows, seen = ref.mixed(), 2 + ref.normal(5, 14), some_of((5, 14), 0.6)
    seen[:, 3], seen[2] = False, np.arange(14) != 3

    @stage()
    def at(cx, y, seen, x):
        family = objective.family_of(cx, 1, np.float64, (), 5, None)
        problem = marginal.Problem(family, maximum.init(family, y, y[0]).of_mean, y, seen)
        theta, of_mean = marginal.split(problem, x)
        q, r = map(objective.precision_at, problem[:2], (theta, of_mean))
        priors = sum(xp.log1p(own[:3] ** 2 / 14).sum() for own in (theta, of_mean)) / 2
        return marginal.negative_log_posterior(problem, x), q, r, priors

    def by_scipy(x):
        _, q, r, priors = at(cx, seen * flows, seen, x)
        joint = np.kron(np.eye(5), linalg.inv(q)) + np.kron(np.ones((5, 5)), linalg.inv(r))
        own = joint[np.ix_(seen.ravel(), seen.ravel())]
        return (priors - stats.multivariate_normal(cov=own).logpdf(flows[seen])) / 5

    x, other = ref.normal(2, sum(cx.sizes[:3]) + 6, seed=2)
    here, there = (at(cx, seen * flows, seen, point)[0] for point in (x, other))
    ref.close(here.value - there.value, by_scipy(x) - by_scipy(other), 1e-9)
    slope = (by_scipy(x + 1e-5 * other) - by_scipy(x - 1e-5 * other)) / 2e-5
    ref.close(here.gradient @ other, slope, 1e-6)


def test_a_limit_on_the_steps_is_not_convergence():
    y = np.where(some_of(66, 0.35), noisy(gradients(COMPLETE, 1)), np.nan)
    assert not wsc.fit_flow_model(COMPLETE, y, max_iterations=2).converged
