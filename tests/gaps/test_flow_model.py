import pickle
from functools import partial

import jax
import numpy as np
import pytest
import reference as ref
from scipy import linalg, optimize, stats

import wscjax as wsc
from experiments import planted_triangles, real_data
from wscjax.solvers import callbacks

KEY = jax.random.key(0)
FLAT = wsc.from_simplices(ref.MIXED)
TRUE = wsc.FlowModel(
    ref.weighted(FLAT, decades=2), ref.normal(14), np.array([2, 1, 0.3]), np.inf, True
)
FLOWS = np.asarray(wsc.sample_flows(jax.random.key(0), TRUE, 4000))
SEEN = np.random.default_rng(0).random(FLOWS.shape) > 0.25


def covariance(model):
    (a, b, c), (lower, upper) = model.coefficients, ref.laplacians(model.complex, 1)
    return np.linalg.inv(
        ref.weights(model.complex, 1)[:, None] * (a * lower + b * upper + c * np.eye(14))
    )


def error(model):
    return np.sum((wsc.interpolate(model, FLOWS[-1000:], SEEN[-1000:]).flow - FLOWS[-1000:]) ** 2)


@pytest.mark.slow
def test_a_fit_that_skips_the_e_step_equals_one_that_cannot_know_there_is_no_gap():
    def fit(flows):
        return wsc.fit_flow_model(FLAT, flows, prior=5.0, tolerance=1e-9)

    skipping, traced = fit(FLOWS[:100]), jax.jit(fit)(FLOWS[:100])
    assert skipping.converged and traced.converged
    ref.close(covariance(skipping), covariance(traced), 1e-6)


def test_samples_have_the_models_moments():
    standard_errors = np.sqrt(np.diag(covariance(TRUE)) / len(FLOWS))
    assert (abs(FLOWS.mean(0) - TRUE.mean) < 3.5 * standard_errors).all()
    ref.close(np.cov(FLOWS.T), covariance(TRUE), 0.05)


@pytest.mark.parametrize("noise", [0.0, 0.4, np.arange(14) % 3 / 2], ids=range(3))
@pytest.mark.parametrize("shared_mask", [False, True])
def test_conditioning_matches_the_covariance_form(noise, shared_mask):
    masks, sigma = SEEN[0] if shared_mask else SEEN[:3], covariance(TRUE)
    y = np.where(masks, FLOWS[:3], np.inf)
    found = wsc.interpolate(TRUE, y, masks, noise=noise)
    density = wsc.log_likelihood(TRUE, y, masks, noise=noise)
    for i, seen in enumerate(np.broadcast_to(masks, y.shape)):
        own = sigma[np.ix_(seen, seen)] + np.diag((noise**2 * np.ones(14))[seen])
        gain = sigma[:, seen] @ np.linalg.inv(own)
        ref.close(found.flow[i], TRUE.mean + gain @ (y[i] - TRUE.mean)[seen], 1e-9)
        ref.close(found.std[i] ** 2, np.diag(sigma - gain @ sigma[seen]), 1e-9)
        ref.close(
            density[i], stats.multivariate_normal(TRUE.mean[seen], own).logpdf(y[i, seen]), 1e-9
        )


@pytest.mark.parametrize("gaps", [False, True])
def test_fitting_approaches_the_true_model_and_its_error_bars(gaps):
    train = np.where(SEEN | (not gaps), FLOWS, np.nan)[:400]
    learned, flat = wsc.fit_flow_model(FLAT, train), wsc.fit_flow_model(FLAT, train, learn=())
    assert learned.converged and flat.converged and learned.prior < flat.prior == np.inf
    assert error(learned) < (1.15 if gaps else 1.05) * error(TRUE) < 0.95 * error(flat)
    assert (
        np.corrcoef(np.log(learned.complex.weights[1]), np.log(TRUE.complex.weights[1]))[0, 1] > 0.8
    )
    found, hidden = wsc.interpolate(learned, FLOWS[-1000:], SEEN[-1000:]), ~SEEN[-1000:]
    ref.check_error_bars((found.flow - FLOWS[-1000:])[hidden], found.std[hidden])
    scaled = wsc.fit_flow_model(FLAT, train * 1e12)
    ref.close(covariance(scaled) / 1e24, covariance(learned), 1e-3)


def test_the_prior_pulls_the_weights_to_the_given_ones():
    priors = 1.0, 400.0, 1e8
    models = [wsc.fit_flow_model(FLAT, FLOWS[:400], prior=prior) for prior in priors]
    assert all(m.converged and m.prior == p for m, p in zip(models, priors, strict=True))
    assert all(model.sample is None for model in models)
    weak, even, strong = (np.std(np.log(model.complex.weights[1])) for model in models)
    assert strong < 1e-3 and 0.1 * weak < even < 0.8 * weak
    ref.close(covariance(models[0]), covariance(TRUE), 0.15)


def test_only_the_listed_orders_are_learned():
    model = wsc.fit_flow_model(FLAT, FLOWS[:400], (1,), prior=1.0)
    assert [bool(np.ptp(np.asarray(w))) for w in model.complex.weights] == [False, True, False]


def test_the_fit_stops_at_its_tolerance_or_its_limit():
    fit = partial(wsc.fit_flow_model, FLAT, FLOWS[:400], ())
    assert fit(tolerance=1e3, max_iterations=1).converged
    assert fit(tolerance=1e-5).converged and not fit(tolerance=1e-5, max_iterations=1).converged


def test_a_fit_that_did_not_converge_flags_what_is_filled_with_it():
    for converged in (True, False):
        found = wsc.interpolate(TRUE._replace(converged=converged), FLOWS[:3], SEEN[:3])
        assert found.converged == converged


def test_variances_past_the_dtype_are_flagged():
    """With nothing observed, the harmonic flows have the variance `1 / c`."""
    vague, nothing = TRUE._replace(coefficients=np.array([2, 1, 1e-20])), np.zeros((3, 14), bool)
    assert not wsc.interpolate(vague, FLOWS[:3], nothing).converged
    with pytest.raises(ArithmeticError, match="too many decades"):
        wsc.log_likelihood(vague, FLOWS[:3], SEEN[:3])
    with pytest.warns(RuntimeWarning, match="too many decades"):
        assert np.isnan(jax.jit(wsc.sample_flows, static_argnums=2)(KEY, vague, 3)).all()


def test_a_plain_draw_is_refused_where_no_callback_can_warn(monkeypatch):
    monkeypatch.setattr(callbacks, "host_or_device", lambda host, device, *args: device(*args))
    with pytest.raises(ArithmeticError, match="too many decades"):
        wsc.sample_flows(KEY, TRUE._replace(coefficients=np.array([2, 1, 1e-20])), 4)


def test_variances_past_float32_come_out_right():
    wide = TRUE._replace(coefficients=np.array([2, 1, 1e-8]))
    sigma = covariance(wide)
    with jax.enable_x64(False):
        model = jax.device_put(jax.device_get(wide))
        draws = wsc.sample_flows(KEY, model, 4000)
        found = wsc.interpolate(model, FLOWS[0], np.zeros(14, bool))
        density = wsc.log_likelihood(model, FLOWS[0])
    assert found.converged and {a.dtype for a in (draws, found.std, density)} == {np.dtype("f")}
    ref.close(np.cov(np.asarray(draws).T), sigma, 0.1)
    ref.close(found.std**2, sigma.diagonal(), 1e-4)
    ref.close(density, wsc.log_likelihood(wide, FLOWS[0]), 1e-4)


def test_nonnegative_fits_keep_estimates_and_samples_along_their_direction():
    direction = np.arange(14) % 3 - 1
    train = np.where(direction * FLOWS[:400] < 0, 0, FLOWS[:400])
    model = wsc.fit_flow_model(FLAT, train, (), direction=direction, nonnegative=True)
    filled = wsc.interpolate(model, train[:3], np.arange(14) % 3 == 1).flow
    for flows in (filled, wsc.sample_flows(jax.random.key(0), model, 400)):
        assert (direction * flows >= 0).all() and (flows[:, direction == 0] < 0).any()


def test_the_flat_fit_maximises_the_likelihood():
    model = wsc.fit_flow_model(FLAT, FLOWS[:400], learn=())

    def loss(logs):
        sigma = covariance(model._replace(coefficients=np.exp(logs)))
        return np.linalg.slogdet(sigma)[1] + np.trace(np.linalg.solve(sigma, np.cov(FLOWS[:400].T)))

    best = np.exp(optimize.minimize(loss, np.zeros(3)).x)
    np.testing.assert_allclose(model.coefficients, best, 0.02)


def test_edges_silent_or_unobserved_in_training_do_not_make_it_diverge():
    train = FLOWS[:100].copy()
    train[:, 3], train[:, 7] = 0, np.nan
    learned = wsc.fit_flow_model(FLAT, train)
    assert np.isfinite(covariance(learned)).all()
    assert error(learned) < 2 * error(wsc.fit_flow_model(FLAT, train, learn=()))
    assert not wsc.fit_flow_model(FLAT, train, max_iterations=1, tolerance=1e-12).converged


def test_one_snapshot_falls_back_on_the_flat_metric():
    cx = ref.mesh(30)
    x = linalg.expm(-sum(ref.laplacians(cx, 1))) @ ref.normal(cx.sizes[1])
    seen = np.arange(len(x)) % 6 > 0
    model = wsc.fit_flow_model(cx, x, observed=seen)
    found = wsc.interpolate(model, x, seen)
    assert (
        found.converged
        and not model.mean.any()
        and all((w == 1).all() for w in model.complex.weights)
    )
    assert np.sum((found.flow - x) ** 2) < 0.2 * np.sum(x[~seen] ** 2)
    assert (found.std > 0).tolist() == (~seen).tolist()
    assert np.isfinite(
        wsc.interpolate(wsc.fit_flow_model(cx, 0 * x, observed=seen), x, seen).flow
    ).all()


def test_edges_observed_once_give_no_false_confidence():
    train = np.where([np.arange(14) < 6, np.arange(14) >= 6], ref.normal(2, 14), np.nan)
    found = wsc.interpolate(wsc.fit_flow_model(FLAT, train, prior=np.inf), train)
    assert 0.3 < found.std[np.isnan(train)].mean() < 3


def test_the_sample_covariance_captures_what_topology_cannot():
    flows = ref.normal(1400, 3) @ ref.normal(3, 14, seed=1) + 0.1 * ref.normal(1400, 14, seed=2)
    model = wsc.fit_flow_model(FLAT, np.where(SEEN[:200], flows[:200], np.nan))
    blended, alone = (
        np.mean((wsc.interpolate(m, flows[400:], SEEN[:1000]).flow - flows[400:]) ** 2)
        for m in (model, model._replace(sample=None))
    )
    oracle = real_data.condition(flows, np.cov(flows.T), flows[400:], SEEN[:1000])
    assert model.share > 0.9 and blended < 1.5 * np.mean((oracle - flows[400:]) ** 2) < alone / 5


def test_a_model_is_whole_and_immutable(tmp_path):
    model = TRUE._replace(lags=(2,), memory=np.ones((1, 14)), level=np.ones(14), spread=2.0, k=1)
    wsc.save(tmp_path / "model.wsc", model)
    for copy in (
        jax.jit(lambda m: m)(model),
        pickle.loads(pickle.dumps(model)),
        wsc.load(tmp_path / "model.wsc"),
        wsc.FlowModel(*model),
        wsc.FlowModel(**model._asdict()),
    ):
        assert (copy.lags, copy.spread, copy.sample) == ((2,), 2, None)
    assert model != model._replace(lags=(1,))
    with pytest.raises(AttributeError):
        model.lags = ()


def test_electricity(shared):
    table = wsc.read_flows(shared / "data/electricity/flows_2024.csv")
    errors = real_data.compare(table.complex, table.flows[:8], table.flows[8:], 20, choose=False)
    assert errors["learned weights"] < errors["given weights"] < errors["Ledoit-Wolf"]
    assert min(errors, key=errors.get) == "with the sample"


def test_planted_triangles_are_recovered_until_noise_hides_them():
    right = planted_triangles.main((0.0, 0.2, 5.0), complexes=3)
    assert right[0] == 1 and right[1] > 0.95 and right[2] < 0.8


def test_selection_of_all_none_or_a_count():
    cx = wsc.random_complex(jax.random.key(0), 15, edges=40)
    white = ref.normal(30, 40)
    assert not wsc.select_triangles(cx, white).keep.any()
    assert wsc.select_triangles(cx, wsc.decompose(cx, white).gradient + 0.05 * white).keep.all()
    found, energy = (
        wsc.select_triangles(cx, white, 4),
        np.mean((white @ ref.incidence(cx, 2)) ** 2, 0),
    )
    ref.close(found.circulation, energy)
    assert found.ranking.tolist() == np.argsort(energy).tolist()
    assert set(np.flatnonzero(found.keep)) == set(np.argsort(energy)[:4])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsc.interpolate(TRUE, FLOWS[0], np.arange(14)), "boolean mask"),
        (lambda: wsc.interpolate(TRUE, FLOWS[0] * np.nan, SEEN[0]), "is nan"),
        (lambda: wsc.fit_flow_model(FLAT, FLOWS * np.nan), "no value is observed"),
        (lambda: wsc.fit_flow_model(FLAT, FLOWS, learn=(3,)), "orders"),
        (lambda: wsc.fit_flow_model(cx := ref.mesh(800), np.ones(cx.sizes[1]), ()), "2,000 edges"),
        (lambda: wsc.fit_flow_model(FLAT, FLOWS, direction=np.ones(14)), "no use for"),
        (lambda: wsc.fit_flow_model(FLAT, FLOWS, nonnegative=True), "are negative"),
        (lambda: wsc.fit_flow_model(FLAT, FLOWS, features=np.ones((3, 2))), "each of 14 edges"),
        (lambda: wsc.interpolate(TRUE._replace(sample=np.eye(14)), FLOWS[0]), "needs share"),
        (lambda: wsc.select_triangles(wsc.from_simplices(ref.C4), np.ones(4)), "clique_complex"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
