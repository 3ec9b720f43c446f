"""Known values on input that is hard in float32: thin triangles, close eigenvalues, offsets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import wscjax as wsc


def single(cx):
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype.kind == "f" else a, cx)


def sliver(height):
    return wsc.hodge_star_weights(
        wsc.delaunay_complex([[0, 0], [1, height], [2, 0], [1, 1]]), method="barycentric"
    )


def path(nodes):
    return wsc.from_simplices([(i, i + 1) for i in range(nodes - 1)])


def dense_heat(cx, x, time):
    half = np.sqrt(ref.weights(cx, 1))
    values, vectors = np.linalg.eigh(half[:, None] * sum(ref.laplacians(cx, 1)) / half)
    return vectors * np.exp(-time * values) @ vectors.T @ (half * x) / half


def test_a_thin_triangle_leaves_the_low_frequencies_right():
    cx, x = sliver(1e-4), ref.normal(6)
    found = wsc.spectrum(single(cx))
    assert found.converged
    np.testing.assert_allclose(found.values[:4], [3, 4, 6.0006, 18.0018], 2e-3)
    ref.close(wsc.heat(single(cx), np.float32(x), 0.1), dense_heat(cx, x, 0.1), 2e-3)

    def output(cx, heat, s):
        return heat(wsc.with_weights(cx, 0, cx.weights[0] * (1 + s)), x.astype(s.dtype), 0.1).sum()

    ahead, behind = (output(cx, dense_heat, np.float64(s)) for s in (1e-2, -1e-2))
    slope = jax.grad(output, 2)(single(cx), wsc.heat, np.float32(0))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-2, 1e-2)


def test_a_spectrum_past_the_dtype_is_flagged_unless_the_filter_does_not_mind():
    cx, x = single(sliver(1e-7)), np.float32(ref.normal(6))
    assert not wsc.spectrum(cx).converged and wsc.spectrum(sliver(1e-7)).converged
    with pytest.raises(ArithmeticError, match="decades"):
        wsc.heat(cx, x, 0.1)
    faint = single(wsc.from_simplices([(0, 1, 2), (2, 3, 4)], {(2, 3, 4): 1e-14}))
    ref.close(wsc.heat(faint, x, 0.1), dense_heat(faint, x, 0.1), 1e-5)


def test_the_spectrum_of_a_complex_with_far_more_triangles_than_edges():
    cx = ref.weighted(wsc.from_simplices([range(13)], order=2))
    ref.close(wsc.spectrum(cx).values, np.sort(np.linalg.eigvals(sum(ref.laplacians(cx, 1))).real))


def test_close_eigenvalues_keep_their_eigenvectors_derivatives():
    cx, x, tilt = path(250), np.cos(np.linspace(1, 9, 250)), np.linspace(-1, 1, 249)
    b = ref.incidence(cx, 1)

    def dense(s):
        return np.sum((x @ np.linalg.eigh(b * (1 + s * tilt) @ b.T)[1][:, :2]) ** 2)

    def energy(s):
        tilted = wsc.with_weights(single(cx), 1, 1 + s * np.float32(tilt))
        return jnp.sum(wsc.fourier(tilted, np.float32(x), 0, 2).coefficients ** 2)

    expected = (dense(1e-4) - dense(-1e-4)) / 2e-4
    np.testing.assert_allclose(jax.grad(energy)(np.float32(0)), expected, 1e-2)


@pytest.mark.parametrize("offset", [0, 1e4])
def test_an_offset_does_not_stop_the_trend_filter_early(offset):
    step = np.repeat([0.0, 1.0], 40)
    found = wsc.trend_filter(path(80), np.float32(offset + step), 0.0, 20.0, k=0)
    assert found.converged  # each half moves by 20 / (2 * 40)
    ref.close(np.asarray(found.flow, float) - offset, 0.25 + 0.5 * step, 2e-3)


def test_the_degree_is_raised_until_it_serves():
    star, x = wsc.from_simplices([(0, i) for i in range(1, 900)]), np.zeros(900)
    x[1:3] = 1, -1  # its frequency is 1

    def run(cx, x=x, **options):
        return wsc.chebyshev_filter(cx, x, lambda v: jnp.exp(-v), k=0, **options)

    ref.close(run(star), x / np.e, 1e-3)
    ref.close(jax.jit(lambda x: run(star, x))(x), x / np.e, 1e-3)
    ref.close(run(star, degree=200), x / np.e, 1e-8)
    with pytest.warns(RuntimeWarning, match="raise `degree`"):
        assert np.isnan(jax.jit(lambda cx: jax.vmap(run)(wsc.stack([star] * 2)))(star)).all()
    with pytest.warns(RuntimeWarning, match="raise `degree`"):
        assert np.isfinite(run(star, degree=40)).all()
    with pytest.raises(ArithmeticError, match="raise `degree`"):
        run(star, degree=40, tolerance=1e-3)
    assert np.isfinite(run(star, tolerance=1)).all()


def test_a_numpy_response_works_or_is_named():
    cx, x = ref.mixed(), ref.normal(14)
    ref.close(wsc.spectral_filter(cx, x, lambda v: np.exp(-v)), dense_heat(cx, x, 1))
    for function in (wsc.spectral_filter, wsc.chebyshev_filter):
        with pytest.raises(TypeError, match=r"response.*jax\.numpy"):
            jax.jit(lambda cx, f=function: f(cx, x, lambda v: np.exp(-v)))(cx)


@pytest.mark.cpu
def test_the_default_solver_exports_for_a_cpu():
    cx = ref.mesh(200)
    x, curl = ref.normal(cx.sizes[1]), jax.jit(lambda x: wsc.decompose(cx, x).curl)
    assert "callback" in curl.lower(x).as_text()
    ref.close(jax.export.export(curl)(x).call(x), ref.projectors(cx, 1)[1] @ x)


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_denoise_stays_finite_on_a_dense_network(shared):
    table = wsc.read_flows(shared / "data/flights/flights-airport.csv")
    found = wsc.denoise(table.complex, table.flows, max_iterations=40)
    # Net flights are whole numbers, and half of them are 1 or less in size.
    assert 0.3 < found.noise < 3 and abs(found.flow - table.flows).max() < 6 * found.noise
