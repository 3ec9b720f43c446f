"""The public parts of the flow model: that they compose, and that one's own take their place."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import optimize, signal

import wscjax as wsc
from experiments import own_fit, own_folds, own_prior
from wscjax import gaps

CX = wsc.from_simplices(ref.MIXED)
KEY = jax.random.key(0)
STEPS = np.arange(200)
FLOWS = signal.lfilter([1], [1, -0.7], ref.normal(200, 14) + ref.normal(200, 1, seed=1), axis=0)
SEEN = np.random.default_rng(0).random(FLOWS.shape) > 0.15
DATA = gaps.Data(CX, FLOWS, observed=SEEN, times=STEPS)
SHORT = gaps.Data(CX, FLOWS[:40], observed=SEEN[:40])


def constant(mean, deviation=1.0):
    """The fit that learns nothing."""
    return lambda key, data: gaps.from_covariance(data, mean, deviation**2 * np.eye(14))


def every_third(key, data):
    return [np.broadcast_to(STEPS[:, None] % 3 == turn, FLOWS.shape) for turn in range(3)]


def test_the_flat_calls_are_the_parts_with_key_zero():
    fit = gaps.in_time(gaps.by_likelihood(learn=(1, 2)), lags=(1, 2))
    released = wsc.fit_flow_model(CX, FLOWS[:40], (1, 2), observed=SEEN[:40], lags=(1, 2))
    jax.tree.map(np.testing.assert_array_equal, fit(KEY, SHORT), released)
    other = wsc.fit_flow_model(
        CX, FLOWS[:40], (), observed=SEEN[:40], lags=(1, 2), key=jax.random.key(1)
    )
    assert 0 < abs(other.memory - released.memory).max() < 0.1


def test_each_random_part_follows_its_key():
    model = gaps.linear_in_time(KEY, DATA)
    parts = [
        lambda key: gaps.like_gaps(key, DATA)[0].hidden,
        lambda key: gaps.like_gaps(key, gaps.Data(CX, FLOWS))[0].hidden,
        lambda key: gaps.in_time(gaps.per_edge_mean, [1])(key, SHORT).memory,
        lambda key: wsc.interpolate(model, FLOWS[:9], SEEN[:9], key=key).std,
    ]
    for part in parts:
        first, again, other = (part(jax.random.key(seed)) for seed in (1, 1, 2))
        assert np.array_equal(first, again) and not np.array_equal(first, other)
        assert np.array_equal(first, part(jax.random.PRNGKey(1)))


def test_more_draws_leave_less_to_the_key():
    def scatter(draws):
        fit = gaps.in_time(gaps.ledoit_wolf(), [1], draws=draws)
        return np.std([fit(jax.random.key(seed), SHORT).sample for seed in range(8)], 0).mean()

    assert 0.25 < scatter(9) / scatter(1) < 0.45  # a third, in theory


def test_validation_reports_the_errors_on_the_hidden_values():
    tested = gaps.validate(KEY, constant(np.ones(14), 0.5), DATA, every_third)
    misses = abs(FLOWS - 1)[SEEN]
    assert tested.hidden == SEEN.sum()
    ref.close(tested.error, np.sum(misses**2) / np.sum(FLOWS[SEEN] ** 2))
    ref.close(tested.coverage, np.mean(misses <= 0.98))
    np.testing.assert_allclose(tested.spread, np.quantile(misses, 0.95) / 0.98, 0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_calibrated_forecasts_cover_where_the_models_own_bars_do_not(dtype):
    """The innovations have heavy tails, and grow threefold before the last fifth."""
    size = np.where(np.arange(900) < 380, 1, 3)[:, None]
    innovations = size * np.random.default_rng(1).standard_t(5, (900, 14))
    y = signal.lfilter([1], [1, -0.7], innovations, axis=0).astype(dtype)
    fit = gaps.in_time(gaps.per_edge_mean, [1])
    data = gaps.Data(CX, np.concatenate([y[:320], y[400:480]]), times=np.arange(400))
    model = gaps.calibrate(KEY, fit, data, gaps.last_steps(3))

    def coverage(model):
        origins = np.arange(500, 890, 5)
        found = wsc.forecast(model, y[origins[:, None] + np.arange(-4, 0)], 3)
        assert found.converged and found.std.dtype == dtype
        return np.mean(abs(found.flow - y[origins[:, None] + np.arange(3)]) < 1.96 * found.std)

    assert coverage(fit(KEY, data)) < 0.8 and model.spread is None
    assert 0.9 < coverage(model) < 0.98


def test_a_backtest_shows_the_fit_only_the_past_and_forecasts_from_each_origin():
    shown = []

    def walk(key, data):
        shown.append(data)
        return gaps.linear_in_time(key, data)

    ramp = gaps.Data(CX, np.tile(STEPS[:100, None], 14), times=STEPS[:100])
    tested = gaps.validate(KEY, walk, ramp, gaps.last_steps(2))
    origins = np.arange(80, 99)
    assert [data.times for data in shown] == [tuple(range(80))] and tested.hidden == 19 * 2 * 14
    ref.close(tested.error, 19 * (1 + 4) / np.sum(origins**2 + (origins + 1) ** 2), 1e-4)


def test_the_choice_can_be_made_for_forecasts():
    fits = {"mean": gaps.per_edge_mean, "memory": gaps.in_time(gaps.per_edge_mean, [1])}
    chosen = gaps.choose(KEY, DATA, fits, gaps.last_steps(1))
    assert chosen.name == "memory" and 0.7 < chosen.model.forecast_spread < 1.3
    np.testing.assert_allclose([*chosen.errors.values()], [1 - 0.7**2, 1], 0.3)


def test_near_ties_are_averaged_and_clear_losers_are_not(tmp_path):
    """Two fits are equally wrong in opposite ways, so about half of each is right."""
    y = ref.normal(200, 14, seed=4)
    data = gaps.Data(CX, y - y.mean(), observed=SEEN)
    fits = {name: constant(np.full(14, mean)) for name, mean in {"a": 1, "b": -1, "c": 3}.items()}
    chosen = gaps.choose(KEY, data, fits)
    hidden = np.concatenate([data.flows[fold.hidden] for fold in gaps.like_gaps(KEY, data)])
    assert chosen.shares == pytest.approx(
        {"a": (1 + hidden.mean()) / 2, "b": (1 - hidden.mean()) / 2}
    )
    assert chosen.baselines == () and chosen == wsc.ChosenModel(*chosen)

    wsc.save(tmp_path / "chosen.wsc", chosen)
    for copy in (chosen, wsc.load(tmp_path / "chosen.wsc"), pickle.loads(pickle.dumps(chosen))):
        assert copy.shares == chosen.shares
    for fill in (wsc.interpolate, jax.jit(wsc.interpolate)):
        found = fill(copy.model, y, SEEN)
        ref.close(found.flow, np.where(SEEN, y, chosen.shares["a"] - chosen.shares["b"]), 1e-8)
        ref.check_error_bars((found.flow - y)[~SEEN], found.std[~SEEN])


def test_the_best_of_a_fits_settings_is_reported():
    fits = {"level": [constant(np.full(14, mean)) for mean in (5, 0, -4)]}
    chosen = gaps.choose(KEY, DATA, fits)
    assert chosen.errors == pytest.approx({"level": 1}) and not chosen.model.mean.any()


def test_calibration_reaches_the_overrides_and_spares_edges_that_it_cannot_test():
    data = DATA.hide(np.arange(14) == 2)

    def too_wide(key, data):
        model = gaps.choose(key, data, {"mean": gaps.per_edge_mean}).model
        ((edges, usual),) = model.overrides
        return model._replace(overrides=((edges, usual._replace(spread=10 * usual.spread)),))

    def scattered(key, data):
        return [np.random.default_rng(1).random(FLOWS.shape) < 0.2]

    models = too_wide(KEY, data), gaps.calibrate(KEY, too_wide, data, scattered)
    before, after = (wsc.interpolate(model, FLOWS, data.observed) for model in models)
    tested = ~SEEN & (np.arange(14) != 2)
    ref.check_error_bars((after.flow - FLOWS)[tested], after.std[tested])
    ref.close(after.std[:, 2], before.std[:, 2])


def test_a_model_of_uneven_times_keeps_their_unit():
    times = np.cumsum(np.random.default_rng(0).uniform(5, 15, 200))
    walk = gaps.linear_in_time(KEY, gaps.Data(CX, FLOWS, times=times))
    seen = np.array([[True], [False], [True]])
    near, far = (wsc.interpolate(walk, FLOWS[:3], seen, times=[0, t, 2 * t]) for t in (3, 12))
    ref.close(far.std[1], 2 * near.std[1], 1e-3)


def test_further_draws_are_not_taken_for_further_snapshots():
    data = gaps.Data(CX, FLOWS[:24])

    def models(draws):
        fits = gaps.ledoit_wolf(), gaps.by_likelihood(prior=gaps.Prior(20))
        return [gaps.in_time(fit, [1], draws=draws)(KEY, data) for fit in fits]

    (shrunk, learned), (shrunk_of_ten, learned_of_ten) = models(1), models(10)
    ref.close(shrunk_of_ten.sample, shrunk.sample, 0.15)
    ref.close(learned_of_ten.complex.weights[1], learned.complex.weights[1], 0.1)


def test_a_model_without_time_that_wins_a_backtest_forecasts_its_mean():
    chosen = gaps.choose(KEY, DATA, {"mean": gaps.per_edge_mean}, gaps.last_steps(2))
    ref.close(wsc.forecast(chosen.model, FLOWS, 2).flow, np.tile(chosen.model.mean, (2, 1)))


def test_a_choice_without_a_finite_estimate_is_an_error():
    broken = gaps.per_edge_mean(KEY, DATA)._replace(mean=np.full(14, np.nan))
    with pytest.raises(ArithmeticError, match="no candidate"):
        gaps.choose(KEY, DATA, {"broken": lambda *_: broken})


def test_a_fit_that_does_not_converge_gives_way_to_one_that_does():
    def stuck(key, data):
        return gaps.ledoit_wolf()(key, data)._replace(converged=np.False_)

    chosen = gaps.choose(KEY, DATA, {"stuck": stuck, "plain": gaps.least_divergence(0.01)})
    assert chosen.errors["stuck"] < chosen.errors["plain"]
    assert chosen.name == "plain" and chosen.model.converged and not chosen.model.averaged
    assert not gaps.choose(KEY, DATA, {"stuck": stuck}).model.converged


def test_a_minimiser_of_ones_own_finds_the_same_model():
    def by_scipy(value_and_gradient, start):
        found = optimize.minimize(value_and_gradient, start, jac=True, tol=1e-7)
        return found.x, found.success

    ours, theirs = (
        gaps.by_likelihood(prior=gaps.Prior(20), solver=solver)(KEY, DATA)
        for solver in (gaps.LBFGS(1e-7), by_scipy)
    )
    assert ours.converged and theirs.converged
    ref.close(theirs.complex.weights[1], ours.complex.weights[1], 1e-4)
    stuck = gaps.by_likelihood((), solver=lambda _, start: (start, False))
    assert not stuck(KEY, DATA).converged


def test_a_penalty_of_ones_own_takes_the_place_of_the_squares():
    def fit(factor):
        def penalty(cx, changes):
            return factor * sum(jnp.sum(change**2) for change in changes.values())

        prior = gaps.Prior(20, penalty if factor else None)
        return np.log(gaps.by_likelihood(prior=prior)(KEY, DATA).complex.weights[1])

    ref.close(fit(0.5), fit(None), 1e-8)
    assert fit(500).std() < 0.05 * fit(None).std()


def test_the_solvers_agree_and_one_of_ones_own_is_used():
    model = gaps.ledoit_wolf()(KEY, DATA)
    exact = wsc.interpolate(model, FLOWS[:9], SEEN[:9], solver=gaps.Direct())
    drawn = wsc.interpolate(model, FLOWS[:9], SEEN[:9], solver=gaps.Iterative(draws=400))
    ref.close(drawn.flow, exact.flow, 1e-8)
    np.testing.assert_allclose(drawn.std, exact.std, 0.02)
    assert not np.array_equal(drawn.std, exact.std)

    def prior_alone(key, model, readings):
        return gaps.Posterior(0 * readings.flows, 4.0 * ~readings.observed, True)

    found = wsc.interpolate(model, FLOWS, SEEN, solver=prior_alone)
    ref.close(found.flow, np.where(SEEN, FLOWS, model.mean))
    ref.close(found.std, 2.0 * ~SEEN)


@pytest.mark.slow
def test_data_and_fits_work_under_vmap_and_grad():
    fit = gaps.in_time(gaps.per_edge_mean, [1])

    def error(y, key):
        data = gaps.Data(CX, y, observed=SEEN[:30], times=STEPS[:30])
        return jnp.sum((gaps.fill(fit(key, data), data) - y) ** 2)

    y, change = FLOWS[:30], ref.normal(30, 14, seed=5)
    keys = jax.random.split(KEY)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(error), (None, 0)))(y, keys)
    for key, value, slope in zip(keys, values, slopes, strict=True):
        ref.close(value, error(y, key), 1e-4)
        rise = error(y + 1e-2 * change, key) - error(y - 1e-2 * change, key)
        ref.close(np.vdot(slope, change), rise / 2e-2, 1e-2)


def test_nonnegative_data_holds_every_fit_to_its_sign():
    data = gaps.Data(CX, abs(FLOWS), observed=SEEN, nonnegative=True)
    negative = wsc.FlowModel(CX, -np.ones(14), np.array([0, 0, 1.0]), np.inf, True)
    ref.close(gaps.validate(KEY, lambda *_: negative, data).error, 1)
    assert (gaps.least_divergence(0.1)(KEY, data).sign == 1).all()


def test_a_models_repr_shows_all_its_parts():
    inner = gaps.per_edge_mean(KEY, DATA)
    model = gaps.in_time(gaps.ledoit_wolf(), [1, 2])(KEY, DATA)
    text = repr(gaps.Averaged(model._replace(spread=1.5), ((0.25, inner),)))
    for part in ("14 edges", "lags=(1, 2)", "memory=float64[2, 14]", "sample=float64[14, 14]"):
        assert part in text
    assert "spread=1.5" in text and "averaged=((0.25, FlowModel(" in text and "pull" not in text
    jax.jit(lambda model: (repr(model), None)[1])(model)


def test_the_examples_of_ones_own_parts():
    assert next(iter(own_fit.main())) == "two factors"
    assert max(own_folds.main().values()) < 0.2
    errors = own_prior.main()
    assert errors["like their neighbours"] < 0.7 * errors["default"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gaps.per_edge_mean(DATA, KEY), "one random key"),
        (lambda: gaps.per_edge_mean(0, DATA), "one random key"),
        (lambda: gaps.per_edge_mean(KEY, FLOWS), "pass gaps.Data"),
        (lambda: gaps.by_likelihood(prior=3.0), "pass gaps.Prior"),
        (lambda: gaps.by_likelihood(solver="bfgs"), "pass gaps.LBFGS"),
        (lambda: gaps.by_likelihood((), prior=gaps.Prior(3)), "concerns learned weights"),
        (lambda: gaps.validate(KEY, gaps.by_likelihood, DATA), "must be called"),
        (
            lambda: wsc.interpolate(gaps.per_edge_mean(KEY, DATA), FLOWS, solver=gaps.Direct),
            "call it",
        ),
        (lambda: gaps.Prior(-1), "finite and positive"),
        (lambda: gaps.in_time(gaps.per_edge_mean, ()), "no lags"),
        (lambda: gaps.in_time(gaps.per_edge_mean, draws=0), "whole number, 1 or"),
        (lambda: gaps.in_time(gaps.linear_in_time, [1])(KEY, DATA), "single snapshots"),
        (lambda: gaps.Iterative(draws=0), "whole number, 1 or"),
        (lambda: gaps.last_steps(0), "whole number, 1 or"),
        (lambda: gaps.least_divergence(0), "finite and positive"),
        (lambda: gaps.ledoit_wolf(-1), "0 or more"),
        (lambda: gaps.from_covariance(DATA, np.zeros(3), np.eye(14)), r"pass \(14,\)"),
        (lambda: gaps.from_covariance(DATA, np.zeros(14), np.ones((14, 14))), "definite"),
        (lambda: gaps.from_covariance(DATA, np.zeros(14), np.tri(14) + np.eye(14)), "symmetric"),
        (lambda: gaps.validate(KEY, lambda *_: FLOWS, DATA), "return a FlowModel"),
        (lambda: gaps.validate(KEY, gaps.per_edge_mean, DATA, [SEEN]), "is a function"),
        (lambda: gaps.validate(KEY, gaps.per_edge_mean, DATA, lambda *_: SEEN), "list of boolean"),
        (lambda: gaps.validate(KEY, gaps.per_edge_mean, DATA, lambda *_: [~SEEN]), "no known"),
        (lambda: gaps.validate(KEY, gaps.per_edge_mean, DATA, gaps.last_steps(200)), "longer"),
        (lambda: gaps.choose(KEY, DATA, [gaps.per_edge_mean]), "must be a dict"),
        (lambda: DATA.hide(np.arange(14)), "boolean mask"),
        (
            lambda: wsc.interpolate(gaps.linear_in_time(KEY, DATA), FLOWS, solver=gaps.Direct()),
            "pass gaps.Iterative",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
