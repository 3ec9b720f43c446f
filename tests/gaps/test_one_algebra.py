"""A plain call runs in NumPy and a traced one in JAX. Both must give the same numbers."""

from functools import cache, partial

import jax
import numpy as np
import pytest
import reference as ref
from scipy import signal

import wscjax as wsc
from wscjax import gaps
from wscjax.core.arrays import stage, xp
from wscjax.gaps.fits import objective
from wscjax.gaps.inference import blocks, iterative

CX = ref.mixed()
KEY = jax.random.key(3)
NOISE = ref.normal(60, 14) + ref.normal(60, 1, seed=1)
FLOWS = 2 + signal.lfilter([1], [1, -0.8], NOISE, axis=0)
SEEN = np.random.default_rng(0).random(FLOWS.shape) > 0.2
FITS = {
    "per_edge_mean": gaps.per_edge_mean,
    "linear_in_time": gaps.linear_in_time,
    "least_divergence": gaps.least_divergence(0.3),
    "ledoit_wolf": gaps.ledoit_wolf(2),
    "in_time": gaps.in_time(gaps.ledoit_wolf(0), (1, 3), draws=2),
    "by_likelihood": gaps.by_likelihood(solver=gaps.LBFGS(1e-8)),
}
CASES = [pytest.param(n, marks=[pytest.mark.slow] * (n == "by_likelihood")) for n in FITS]


def seen_in(y):
    return np.pad(SEEN, ((0, 0), (0, y.shape[1] - 14)))


def fitted(name, y, cx=CX):
    return FITS[name](KEY, gaps.Data(cx, y, observed=seen_in(y)))


def filled(name, y, cx=CX):
    return wsc.interpolate(fitted(name, y, cx), y, seen_in(y), solver=solver_for(name))


def solver_for(name):
    return gaps.Iterative(draws=3) if "time" in name else None


@cache
def reference(name):
    return filled(name, FLOWS)


@pytest.mark.parametrize("name", CASES)
def test_a_plain_call_and_a_jitted_one_agree(name):
    """The baselines' models are filled by the same code as the others', so there they suffice."""
    is_filled = name in ("ledoit_wolf", "in_time", "by_likelihood")
    run = partial(filled if is_filled else fitted, name)
    plain, jitted = run(FLOWS), jax.jit(run)(FLOWS)
    assert plain.converged and jitted.converged
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(plain))
    tolerance = 1e-3 if name == "in_time" else 1e-6  # draws are solved roughly
    jax.tree.map(partial(ref.close, tolerance=tolerance), plain, jitted)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("name", FITS)
def test_float32_stays_float32_and_is_close(name, x64):
    expected = reference(name)
    fit = gaps.by_likelihood() if name == "by_likelihood" else FITS[name]
    with jax.enable_x64(x64):
        y = FLOWS.astype(np.float32)
        model = fit(KEY, gaps.Data(jax.device_get(CX), y, observed=SEEN))
        found = wsc.interpolate(model, y, SEEN, solver=solver_for(name))
    numbers = jax.tree.leaves((model._replace(complex=None, converged=None), found[:2]))
    assert found.converged and {leaf.dtype for leaf in numbers} == {np.dtype(np.float32)}
    ref.close(found.flow, expected.flow, 3e-3)
    ref.close(found.std, expected.std, 3e-3)


@pytest.mark.parametrize("name", ["least_divergence", "ledoit_wolf", "by_likelihood"])
def test_padding_changes_nothing(name):
    larger = wsc.clique_complex([(a, b) for a in range(11) for b in range(a) if a - b < 3])
    found = filled(name, np.pad(FLOWS, ((0, 0), (0, 5))), ref.padded(CX, larger))
    expected = reference(name)
    assert not found.flow[:, 14:].any()
    ref.close(found.flow[:, :14], expected.flow, 1e-6)
    ref.close(found.std[:, :14], expected.std, 1e-6)


def test_a_plain_fit_and_fill_of_a_new_shape_compile_nothing():
    fit = gaps.in_time(gaps.by_likelihood(prior=gaps.Prior(5)), (1, 2))
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def run(y):
        wsc.interpolate(fit(KEY, gaps.Data(CX, y)), y)

    run(np.where(SEEN, FLOWS, np.nan))  # the random numbers' programs serve all shapes
    jax.monitoring.register_event_duration_secs_listener(note)
    run(np.where(SEEN, FLOWS, np.nan)[:47])
    assert not compiled
    jax.jit(lambda x: x + 47)(0.0)
    assert compiled
    jax.monitoring.unregister_event_duration_listener(note)


def test_a_stage_shares_no_memory_with_its_caller_and_leaves_no_state_behind():
    @stage()
    def first_and_kind(x):
        if x is None:
            raise ValueError("no array")
        return x, isinstance(xp.zeros(1), np.ndarray)

    given = np.zeros(1024)
    same, is_numpy = first_and_kind(given)
    given += 1
    assert is_numpy and not same.any() and not jax.jit(first_and_kind)(given)[1]
    with pytest.raises(ValueError, match="no array"):
        first_and_kind(None)
    assert isinstance(xp.zeros(1), jax.Array)


@pytest.mark.parametrize("k", [0, 1, 2])
def test_the_gradient_by_hand_is_that_of_the_loss(k):
    larger = wsc.clique_complex([(a, b) for a in range(11) for b in range(a) if a - b < 3])
    cx = ref.padded(CX, larger)

    @stage()
    def family_on(cx):
        family = objective.family_of(cx, k, np.float64, (0, 1, 2), 9, None)
        return objective.with_prior(family, xp.array(4.0), 9)

    family = family_on(cx)
    covariance = np.cov(ref.normal(cx.sizes[k], 30)) * np.outer(family.real, family.real)

    def loss(theta):
        return objective.loss_at(family, covariance, theta)[:2]

    theta = ref.normal(len(family.scale), seed=1)
    automatic, by_hand = jax.jit(jax.grad(loss, has_aux=True))(theta)
    ref.close(by_hand, automatic, 1e-10)


def test_snapshots_with_any_number_of_gaps_land_in_their_own_rows(monkeypatch):
    monkeypatch.setattr(blocks, "BATCH", 60)
    covariance = np.cov(ref.normal(14, 30))
    seen = np.random.default_rng(1).random((60, 14)) < np.linspace(-0.1, 1.1, 60)[:, None]
    seen = np.random.default_rng(2).permutation(seen)
    model = gaps.from_covariance(gaps.Data(CX, FLOWS), np.zeros(14), covariance)
    found = wsc.interpolate(model, FLOWS, seen)
    for y, known, flow, std in zip(FLOWS, seen, found.flow, found.std, strict=True):
        gain = covariance[:, known] @ np.linalg.inv(covariance[np.ix_(known, known)])
        ref.close(flow, gain @ y[known], 1e-9)
        ref.close(std**2, np.diag(covariance - gain @ covariance[known]), 1e-9)
    ref.close(gaps.fill(model, gaps.Data(CX, FLOWS, observed=seen)), found.flow, 1e-9)


@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_the_preconditioner_is_the_exact_inverse_for_independent_edges(noise):
    model = gaps.in_time(gaps.per_edge_mean, (1, 2, 7))(KEY, gaps.Data(CX, FLOWS))
    durations = np.random.default_rng(0).uniform(0.5, 2, 60)

    @stage()
    def there_and_back(model, seen, u):
        system = iterative.build(model, seen, noise, durations)
        u = u * (system.scale != 0)
        image = system.scale * system.energy.apply(system.scale * u) + system.fixed * u
        return u, system.precondition(image.reshape(2, -1)).reshape(u.shape)

    ref.close(*there_and_back(model, np.stack([SEEN, ~SEEN]), ref.normal(2, 67, 14)), 1e-9)
