from functools import partial

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from scipy import linalg, optimize

import wscjax as wsc
from experiments import learn_edge_weights, simplicial_network, tune_penalty
from wscjax.filters import diffusion
from wscjax.filters.bandlimited import band_mask, band_size

CX = ref.weighted(wsc.from_simplices([*ref.MIXED, (5, 6, 10, 11)]))
E = CX.sizes[1]
KEY = jax.random.key(0)


@pytest.mark.parametrize("k", range(4))
def test_filters_match_matrix_functions(k):
    x, (lower, upper) = ref.normal(2, CX.sizes[k]), ref.laplacians(CX, k)
    (gradient, curl, harmonic), eye = ref.projectors(CX, k), np.eye(CX.sizes[k])
    responses = {"gradient": jnp.cos, "curl": lambda v: 2 * jnp.exp(-v), "harmonic": -3.0}
    expected = linalg.cosm(lower) @ gradient + 2 * linalg.expm(-upper) @ curl - 3 * harmonic
    ref.close(wsc.spectral_filter(CX, x, k=k, **responses), x @ expected.T)
    ref.close(wsc.chebyshev_filter(CX, x, k=k, degree=80, **responses), x @ expected.T, 1e-8)
    expected = x @ linalg.expm(-0.3 * (lower + upper)).T
    ref.close(wsc.heat(CX, x, 0.3, k), expected)
    ref.close(jax.jit(partial(diffusion._by_one_factor, k=k))(CX, x, 0.3)[1], expected)
    ref.close(wsc.chebyshev_filter(CX, x, lambda v: jnp.exp(-0.3 * v), k), expected)
    expected = 2 * eye + lower - 0.5 * lower @ lower + 3 * upper
    ref.close(wsc.polynomial_filter(CX, x, wsc.Polynomial(2, [1, -0.5], [3]), k), x @ expected.T)
    ref.close(
        wsc.tikhonov(CX, x, 0.4, 2.0, k).flow, x @ np.linalg.inv(eye + 0.4 * lower + 2 * upper).T
    )


def test_fourier_keeps_energy_and_parts_when_eigenvalues_coincide():
    cx, x = wsc.from_simplices(ref.K4), ref.normal(3, 6)
    coefficients, spectrum = wsc.fourier(cx, x)
    ref.close(np.sum(coefficients**2, 1), wsc.inner(cx, x, x))
    curl = x @ ref.projectors(cx, 1)[1].T
    ref.close(wsc.inverse_fourier(coefficients * spectrum.curl, spectrum), curl)
    ref.close(wsc.spectral_filter(cx, x, 0, curl=lambda v: 4 / v), curl)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_heat_on_a_large_complex_at_any_time(dtype, tolerance):
    cx = ref.weighted(ref.mesh(200))
    x, laplacian = ref.normal(cx.sizes[1]), sum(ref.laplacians(cx, 1))
    for time in (0.0, 0.01, 1.0, 100.0):
        ref.close(
            wsc.heat(cx, x.astype(dtype), time), linalg.expm(-time * laplacian) @ x, tolerance
        )


def test_design_is_least_squares():
    found = wsc.design_filter(CX, 3, gradient=lambda v: 1 / (1 + v), curl=0.0, harmonic=1.0)
    values, _, gradient, curl, harmonic, _ = map(np.asarray, wsc.spectrum(CX))
    columns = [(part * values) ** p for part in (gradient, curl) for p in (1, 2, 3)]
    best = np.linalg.lstsq(np.c_[np.ones(E), *columns], gradient / (1 + values) + harmonic)[0]
    ref.close(np.r_[*found], best, 1e-8)


@pytest.mark.parametrize("k", [0, 1, 2])
def test_trend_filter_matches_cvxpy(k):
    y, x = ref.normal(CX.sizes[k]), cp.Variable(CX.sizes[k])
    w, above = ref.weights(CX, k), ref.weights(CX, k + 1)
    cost = w @ (x - y) ** 2 + 0.8 * above @ cp.abs(ref.incidence(CX, k + 1).T @ x)
    cost += 0.5 * cp.norm1(ref.incidence(CX, k) * w @ x) if k else 0
    cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    found = wsc.trend_filter(CX, y, 0.5, 0.8, k)
    assert found.converged and not wsc.trend_filter(CX, y, 0.5, 0.8, k, max_iterations=2).converged
    ref.close(found.flow, x.value, 1e-5)


@pytest.mark.parametrize("band", [6, "curl"])
def test_bandlimited_flows_come_back_from_their_samples(band):
    spectrum = wsc.spectrum(CX)
    inside = np.asarray(spectrum.curl) if band == "curl" else np.arange(E) < band
    band, width = inside if band == "curl" else band, int(inside.sum())
    x = wsc.bandlimited(KEY, CX, band, (2000,))
    ref.close(np.mean(wsc.fourier(CX, x).coefficients ** 2, 0), inside * 1.0, 0.12)
    chosen = wsc.sampling_set(CX, band, width)
    found = wsc.reconstruct(CX, np.where(chosen, x[:2], np.nan), chosen, band)
    assert chosen.sum() == width and found.converged
    ref.close(found.flow, x[:2], 1e-9)
    assert not wsc.reconstruct(CX, x[0], wsc.sampling_set(CX, band, width - 1), band).converged

    rows = np.sqrt(ref.weights(CX, 1))[:, None] * np.asarray(spectrum.vectors)[:, inside]
    greedy = np.asarray(wsc.sampling_set(CX, band, width + 3))
    masks = [greedy, *(np.random.default_rng(i).permutation(greedy) for i in range(50))]
    assert np.argmax([np.linalg.det(rows[m].T @ rows[m]) for m in masks]) == 0


def test_fit_filter_finds_coefficients_and_weights():
    true = ref.mixed()
    start = wsc.with_weights(wsc.with_weights(true, 0, np.ones(10)), 2, np.ones(5))
    x = ref.normal(30, 14)
    y = wsc.polynomial_filter(true, x, wsc.Polynomial(1.0, [-0.2, 0.01], [0.5, 0.02]))
    fitted, fixed = wsc.fit_filter(start, x, y, prior=1e-8), wsc.fit_filter(start, x, y, learn=())
    assert fitted.converged and fitted.error < 1e-8 < 1e-2 < fixed.error
    ref.close(wsc.polynomial_filter(fitted.complex, x, fitted.polynomial), y, 1e-3)
    assert np.std(np.log(fitted.complex.weights[2] / true.weights[2])) < 0.01


def test_hodge_stars():
    regular = wsc.from_simplices([(0, 1, 2)], positions=[[0, 0], [2, 0], [1, 3**0.5]])
    ref.close(wsc.hodge_star_weights(regular).weights[1], np.full(3, 0.5 / np.tan(np.pi / 3)))
    obtuse = wsc.hodge_star_weights(regular, [[0, 0], [10, 0], [5, 0.1]], method="barycentric")
    assert all((w > 0).all() for w in obtuse.weights)
    corner = wsc.hodge_star_weights(
        wsc.from_simplices([range(4)]), np.eye(4)[:, 1:], method="barycentric"
    )
    ref.close([corner.weights[0].sum(), corner.weights[3][0]], [1 / 6, 6])


def test_a_third_derivative_is_refused_rather_than_wrong():
    def gain(w):
        return wsc.heat(
            wsc.with_weights(wsc.from_simplices([(0, 1, 2)]), 2, w[None]), [1, -1, 1], 1
        )[0]

    ref.close(jax.grad(jax.grad(gain))(1.0), 9 * np.exp(-3))
    with pytest.raises(NotImplementedError, match="two derivatives"):
        jax.grad(jax.grad(jax.grad(gain)))(1.0)


def test_edge_weights_are_learned_through_decompose():
    first, last = learn_edge_weights.main(nodes=8, edges=16, steps=150)
    assert last < 0.01 * first


@pytest.mark.slow
def test_the_penalty_is_tuned_through_estimate_flow():
    first, last = tune_penalty.main(wsc.FlowStudy(nodes=10, edges=20, triangles=8), steps=12)
    assert last < 0.85 * first


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: wsc.heat(CX, x, -1), "time is -1"),
        (lambda x: wsc.heat(CX, x, np.ones(2)), "vmap"),
        (lambda x: wsc.spectral_filter(CX, x, np.ones(E)), "one real number"),
        (lambda x: wsc.spectral_filter(CX, x, lambda v: 1 / v), "harmonic"),
        (lambda x: wsc.tikhonov(CX, x, -1, 0), "lower is -1"),
        (lambda x: wsc.reconstruct(CX, x, None, 99), "choose from 1"),
        (lambda x: wsc.hodge_star_weights(CX), "no coordinates"),
        (lambda x: wsc.hodge_star_weights(CX, ref.normal(12, 3)), "no simplex of order 3"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones(E))


def test_a_huge_gain_at_zero_does_not_swamp_the_other_frequencies():
    cx, x = wsc.from_simplices([(0, 1, 2)]), np.float32([1, 2, 3])
    ref.close(wsc.spectral_filter(cx, x, lambda v: 1 / (v + 1e-8)), x / 3, 1e-5)
    with pytest.raises(ValueError, match="pole at 0"):
        wsc.chebyshev_filter(cx, x, lambda v: 1 / v, harmonic=0)


def test_trend_filter_with_an_offset_or_an_overwhelming_penalty():
    path = wsc.from_simplices([(0, 1), (1, 2), (2, 3)])
    y = np.float32([1.1, 0.9, 5.1, 4.9])
    ref.close(wsc.trend_filter(path, y + 290, 0, 1, k=0).flow - 290, [1.25, 1.25, 4.75, 4.75], 2e-3)
    flat = wsc.trend_filter(path, y, 0, 1e3, k=0)
    assert flat.converged
    ref.close(flat.flow, [3] * 4, 1e-3)


def test_hodge_stars_of_thin_triangles_in_float32():
    points = np.float32([[0, 0], [1, 1], [2, 2.003]])
    cx = wsc.hodge_star_weights(wsc.from_simplices([(0, 1, 2)]), points, method="barycentric")
    np.testing.assert_allclose(cx.weights[2], 2 / 0.003, 1e-3)


def test_a_float_is_a_fraction_of_the_frequencies_and_an_integer_their_number():
    draw = partial(wsc.bandlimited, KEY, CX, shape=2000)
    ref.close(draw(5.5 / E), draw(6), 0)
    assert [int(band_size(band, 30)[0]) for band in (0.1, np.float32(0.1), 1.0, 1)] == [3, 3, 30, 1]
    total = jnp.int32(30)
    assert jax.jit(lambda: band_size(0.5, total)[0])() == 15
    padded = ref.padded(CX, ref.mesh(20))
    marked, in_range = jax.jit(band_mask, static_argnums=2)(padded, 5.5 / E, 1)
    assert marked.sum() == band_mask(padded, 5.5 / E, 1)[0].sum() == 6 and in_range
    for band in (0, 0.0, 1.5, np.nan, True, [0.5]):
        with pytest.raises(ValueError, match="number of frequencies, or a float for a fraction"):
            draw(band)


def test_the_betti_number_serves_as_a_band():
    x = wsc.bandlimited(KEY, CX, wsc.betti(CX)[1], 3)
    assert x.shape == (3, E) and x.any()
    ref.close(wsc.apply_laplacian(CX, x), 0)


def test_fit_filter_on_nodes_minimises_the_stated_loss_or_says_that_it_stopped_short():
    cx, x, prior = ref.mixed(), ref.normal(30, 10), 0.05
    y = 50 * (x @ ref.laplacians(ref.mixed(seed=1), 0)[1].T + ref.normal(30, 10, seed=1))
    b, w0, w1 = ref.incidence(cx, 1), ref.weights(cx, 0), ref.weights(cx, 1)

    def error(theta):
        columns = np.c_[x.ravel(), (x @ (b * w1 * np.exp(theta) @ b.T) / w0).ravel()]
        return np.linalg.lstsq(columns, y.ravel())[1][0] / np.sum(y**2)

    best = optimize.minimize(lambda t: error(t) + prior * np.mean(t**2), np.zeros(14), tol=1e-9).x
    fit = partial(wsc.fit_filter, cx, x, y, 1, k=0, prior=prior)
    found = fit(tolerance=1e-7)
    assert found.converged and not fit(tolerance=1e-7, max_iterations=1).converged
    ref.close(np.log(found.complex.weights[1] / w1), best, 1e-4)
    np.testing.assert_allclose(found.error, error(best), 1e-4)
    at_once = fit(tolerance=1e3)
    assert at_once.converged and at_once.error > 1.1 * found.error


def test_fit_filter_in_float32_goes_on_where_the_weights_matter_little():
    cx, x = ref.mixed(), ref.normal(30, 10)
    y = x + 0.003 * x @ ref.laplacians(ref.mixed(seed=1), 0)[1].T
    best = wsc.fit_filter(cx, x, y, 1, k=0, prior=1e-4, tolerance=1e-9).complex.weights[1]
    found = wsc.fit_filter(cx, np.float32(x), np.float32(y), 1, k=0)
    assert found.converged and np.ptp(np.log(best / cx.weights[1])) > 0.5
    np.testing.assert_allclose(found.complex.weights[1], best, 0.05)


def test_a_design_that_rounding_spoils_is_refused():
    with pytest.raises(ArithmeticError, match="lower `degree`"):
        wsc.design_filter(ref.mesh(30), 25, lambda v: 1.0 * (v < 3))


def test_a_loose_trend_filter_stops_sooner_and_within_its_tolerance():
    cx, y = wsc.with_weights(CX, 1, np.ones(E)), ref.normal(E)
    best = wsc.trend_filter(cx, y, 0.5, 0.8, 1).flow
    loose = wsc.trend_filter(cx, y, 0.5, 0.8, 1, tolerance=0.1)
    assert loose.converged
    assert 1e-8 < np.sum((loose.flow - best) ** 2) / np.sum((loose.flow - y) ** 2) < 0.1


def test_a_loose_trend_filter_converges_on_uneven_weights():
    y = ref.normal(E)
    best = wsc.trend_filter(CX, y, 0.5, 0.8, 1).flow
    loose = wsc.trend_filter(CX, y, 0.5, 0.8, 1, tolerance=0.1)
    assert loose.converged
    assert CX.weights[1] @ (loose.flow - best) ** 2 < 0.1 * CX.weights[1] @ (loose.flow - y) ** 2


def test_one_flow_that_fails_flags_its_batch():
    y = np.stack([np.zeros(E), ref.normal(E)])
    assert wsc.trend_filter(CX, y, 0.5, 0.8).converged
    assert not wsc.trend_filter(CX, y, 0.5, 0.8, max_iterations=2).converged
    assert wsc.tikhonov(CX, y, 0.4, 2.0, 1).converged
    assert not wsc.tikhonov(CX, y * [[1], [np.nan]], 0.4, 2.0, 1).converged


@pytest.mark.parametrize("k", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_reconstruct_is_the_smallest_weighted_least_squares_fit(k):
    half, y = np.sqrt(ref.weights(CX, k)), ref.normal(2, CX.sizes[k])
    basis = np.linalg.eigh(half[:, None] * sum(ref.laplacians(CX, k)) / half)[1][:, :6]
    most, few = np.arange(len(half)) != 2, np.arange(len(half)) < 3
    for masks, determined in (([most, most], True), ([most, few], False)):
        found = wsc.reconstruct(CX, y, np.array(masks), 6, k)
        assert found.converged == determined
        for flow, given, seen in zip(found.flow, y, masks, strict=True):
            best = np.linalg.lstsq(basis[seen], (half * given)[seen])[0]
            ref.close(flow, basis @ best / half, 1e-8 if seen is most else 1e-2)


def test_a_polynomial_of_matrices_mixes_channels():
    cx, x = ref.mixed(), ref.normal(5, 2, 14)
    taps = ref.normal(4, 3, 2, seed=1)
    lower, upper = (np.asarray(wsc.laplacian(cx, 1, part=part)) for part in ("lower", "upper"))
    powers = np.array([np.eye(14), lower, lower @ lower, upper])
    found = wsc.polynomial_filter(cx, x, wsc.Polynomial(taps[0], taps[1:3], taps[3:]))
    ref.close(found, np.einsum("poi,pef,mif->moe", taps, powers, x))

    residual = wsc.polynomial_filter(cx, x, wsc.Polynomial(1.0, upper=taps[3:, :2]))
    ref.close(residual, x + taps[3, :2] @ x @ upper.T)
    for wrong in (wsc.Polynomial(1.0, taps), wsc.Polynomial(taps[0].T), wsc.Polynomial(taps)):
        with pytest.raises(ValueError, match="mix channels"):
            wsc.polynomial_filter(cx, x, wrong)


@pytest.mark.slow
def test_the_simplicial_network_gains_from_learning_its_weights(optimized):
    errors = simplicial_network.main(nodes=20, edges=60, steps=300)
    assert errors["learned weights"] < errors["equal weights"] < errors["noisy input"]


@pytest.mark.parametrize("name", ["spectral_filter", "chebyshev_filter", "design_filter"])
def test_a_filter_asks_for_a_response(name):
    with pytest.raises(TypeError, match="pass `response`"):
        getattr(wsc, name)(CX, 2 if name == "design_filter" else np.ones(E))
