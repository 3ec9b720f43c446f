"""Models that are made of others, against their densities in SciPy."""

import jax
import numpy as np
import pytest
import reference as ref
from scipy import stats

import wscjax as wsc
from wscjax import gaps

CX = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
PATH = wsc.from_simplices([(0, 2), (2, 3)])
OWN, REST = np.array([1, 4]), np.array([0, 2, 3])
KEY = jax.random.key(0)
Y = ref.normal(3, 5)


def gaussian(cx, seed):
    edges = cx.sizes[1]
    moments = ref.normal(edges, seed=seed), np.cov(ref.normal(edges, 9, seed=seed))
    model = gaps.from_covariance(gaps.Data(cx, np.ones(edges)), *moments)
    return model, stats.multivariate_normal(*moments)


(BASE, OF_BASE), (OTHER, OF_OTHER), (PATCH, OF_PATCH) = map(gaussian, (CX, CX, PATH), (1, 2, 3))
AVERAGED = gaps.Averaged(BASE, ((0.3, OTHER),))
PATCHED = gaps.Patched(BASE, ((OWN, PATCH),))


def test_an_average_is_a_mixture():
    expected = 0.7 * OF_BASE.pdf(Y) + 0.3 * OF_OTHER.pdf(Y)
    ref.close(wsc.log_likelihood(AVERAGED, Y), np.log(expected))
    ref.close(AVERAGED.mean, 0.7 * OF_BASE.mean + 0.3 * OF_OTHER.mean)
    draws = np.asarray(wsc.sample_flows(KEY, AVERAGED, 4000))
    apart = OF_BASE.mean - OF_OTHER.mean
    covariance = 0.7 * OF_BASE.cov + 0.3 * OF_OTHER.cov + 0.21 * np.outer(apart, apart)
    ref.close(draws.mean(0), AVERAGED.mean, 0.08)
    ref.close(np.cov(draws.T), covariance, 0.08)


def test_members_with_time_take_their_shares_of_a_forecast():
    def timed(model, memory):
        return model._replace(lags=(1,), memory=np.full((1, 5), memory), level=np.ones(5))

    def by_hand(mean, memory):
        return mean + memory ** np.array([[1], [2]]) * (Y[-1] - mean)

    base = timed(BASE, 0.9)
    found = wsc.forecast(gaps.Averaged(base, ((0.3, timed(OTHER, -0.5)), (0.2, OTHER))), Y, 2)
    ref.close(found.flow, 0.7 * by_hand(OF_BASE.mean, 0.9) + 0.3 * by_hand(OF_OTHER.mean, -0.5))
    ref.close(found.std, wsc.forecast(base, Y, 2).std)
    assert found.converged


def test_a_patch_has_its_own_edges_and_the_others_follow_them():
    sigma = OF_BASE.cov
    gain = sigma[np.ix_(REST, OWN)] @ np.linalg.inv(sigma[np.ix_(OWN, OWN)])
    left = sigma[np.ix_(REST, REST)] - gain @ sigma[np.ix_(OWN, REST)]

    def residuals(y):
        return (y - OF_BASE.mean)[:, REST] - (y - OF_BASE.mean)[:, OWN] @ gain.T

    expected = OF_PATCH.logpdf(Y[:, OWN]) + stats.multivariate_normal(cov=left).logpdf(residuals(Y))
    ref.close(wsc.log_likelihood(PATCHED, Y), expected)
    draws = np.asarray(wsc.sample_flows(KEY, PATCHED, 4000))
    ref.close(draws[:, OWN].mean(0), OF_PATCH.mean, 0.08)
    ref.close(draws.mean(0), PATCHED.mean, 0.08)
    ref.close(np.cov(draws[:, OWN].T), OF_PATCH.cov, 0.08)
    ref.close(np.cov(residuals(draws).T), left, 0.08)


def test_a_patch_gets_the_noise_of_its_own_edges():
    noise = np.arange(5) / 4
    found = wsc.interpolate(PATCHED, Y, noise=noise)
    ref.close(found.std[:, OWN], wsc.interpolate(PATCH, Y[:, OWN], noise=noise[OWN]).std)


@pytest.mark.parametrize("converged", [True, False])
def test_every_part_must_have_converged_and_the_base_gives_other_attributes(converged):
    other, patch = (model._replace(converged=converged) for model in (OTHER, PATCH))
    for model in (
        gaps.Patched(gaps.Averaged(BASE, ((0.3, other),)), ((OWN, PATCH),)),
        gaps.Averaged(gaps.Patched(BASE, ((OWN, patch),)), ((0.3, OTHER),)),
    ):
        assert model.converged == wsc.interpolate(model, Y, Y > 0).converged == converged
        assert (model.complex, model.lags) == (BASE.complex, ())
