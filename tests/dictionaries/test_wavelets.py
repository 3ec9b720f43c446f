"""Wavelets and Slepians against dense NumPy."""

import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc

CX = ref.mixed()
SOLID = ref.weighted(wsc.from_simplices([*ref.MIXED, (5, 6, 10, 11)]))
ORDERS = [
    pytest.param(CX, 1, id="edges"),
    pytest.param(ref.polygons(), 2, id="polygons"),
    pytest.param(SOLID, 0, id="nodes"),
    pytest.param(ref.polygons(), 1, id="edges of polygons", marks=pytest.mark.slow),
    pytest.param(SOLID, 2, id="triangles", marks=pytest.mark.slow),
    pytest.param(SOLID, 3, id="tetrahedra", marks=pytest.mark.slow),
]


def by_definition(cx, k, scales=3, ratio=6.0):
    """From the squared kernels, as docs/sparse.md gives them."""
    half, w = np.sqrt(ref.weights(cx, k)), ref.weights(cx, k)
    below, above = abs(ref.incidence(cx, k)), abs(ref.incidence(cx, k + 1))
    unsigned = (
        (below.T / ref.weights(cx, k - 1)) @ below * w,
        (above * ref.weights(cx, k + 1)) @ above.T / w[:, None],
    )
    bands, scaled = [], []
    for laplacian, bound in zip(ref.laplacians(cx, k), unsigned, strict=True):
        top = np.linalg.norm(half * (bound @ (1 / half)), 32) or 1
        scaled.append(half[:, None] * laplacian / half / top)
        values, vectors = np.linalg.eigh(scaled[-1])
        assert values.max() <= 1 + 1e-12
        kept = [1, *(1 / (1 + (values * ratio**j) ** 2) for j in range(1, scales + 1))]
        bands += [vectors * np.sqrt(kept[j] - kept[j + 1]) @ vectors.T for j in range(scales)]
    values, vectors = np.linalg.eigh(sum(scaled))
    bands.append(vectors / np.hypot(1, values * ratio**scales) @ vectors.T)
    return np.vstack(bands) / half


@pytest.mark.parametrize(("cx", "k"), ORDERS)
def test_a_tight_frame_of_pure_atoms_dense_and_by_series(cx, k):
    atoms, w, n = np.asarray(wsc.wavelets(cx, k)), ref.weights(cx, k), cx.sizes[k]
    ref.close(atoms, by_definition(cx, k), 1e-6)  # the definition loses half its digits near zero
    ref.close(atoms.T @ atoms * w, np.eye(n))
    gradient, curl, _ = ref.projectors(cx, k)
    ref.close(atoms[: 3 * n] @ gradient.T, atoms[: 3 * n])
    ref.close(atoms[3 * n : 6 * n] @ curl.T, atoms[3 * n : 6 * n])

    x, any_coefficients = ref.normal(2, n), ref.normal(2, 7, n, seed=1)
    coefficients = wsc.wavelet_transform(cx, x, k)
    ref.close(np.reshape(coefficients, (2, -1)), x * w @ atoms.T, 1e-9)
    ref.close(wsc.inverse_wavelet_transform(cx, coefficients, k), x, 1e-9)
    found = wsc.inverse_wavelet_transform(cx, any_coefficients, k)
    ref.close(found, any_coefficients.reshape(2, -1) @ atoms, 1e-9)


def test_an_edge_in_no_cell_has_exactly_zero_curl_atoms():
    curls = np.asarray(wsc.wavelets(CX)).reshape(7, 14, 14)[3:6]
    in_a_cell = ref.incidence(CX, 2).any(1)
    assert (curls.any(2) == in_a_cell).all() and (curls.any(1) == in_a_cell).all()


def test_other_banks_and_a_loose_series():
    bank, x = {"scales": 5, "ratio": 2.0}, ref.normal(14)
    atoms = np.asarray(wsc.wavelets(CX, **bank))
    ref.close(atoms, by_definition(CX, 1, **bank), 1e-6)
    exact = atoms @ (ref.weights(CX, 1) * x)
    rough = np.ravel(wsc.wavelet_transform(CX, x, **bank, tolerance=1e-3))
    assert 1e-7 < np.linalg.norm(rough - exact) / np.linalg.norm(exact) < 4e-3


@pytest.mark.slow
def test_float32_on_a_mesh_past_the_dense_limit():
    cx = ref.weighted(ref.mesh(3000), decades=2)
    x = ref.normal(cx.sizes[1]).astype(np.float32)
    with pytest.raises(ValueError, match="use wavelet_transform"):
        wsc.wavelets(cx)
    coefficients = wsc.wavelet_transform(cx, x)
    assert coefficients.dtype == np.float32
    assert np.sum(coefficients**2) == pytest.approx(np.sum(ref.weights(cx, 1) * x**2), 1e-4)
    ref.close(wsc.inverse_wavelet_transform(cx, coefficients), x, 1e-4)


@pytest.mark.parametrize(("cx", "k"), ORDERS)
def test_slepians_are_the_eigenvectors_of_the_band_and_the_region(cx, k):
    half, region = np.sqrt(ref.weights(cx, k)), np.arange(cx.sizes[k]) % 2 == 0
    gradient, _, harmonic = ref.projectors(cx, k)
    band = half[:, None] * (np.eye(len(half)) - harmonic if k == 0 else gradient) / half
    spectrum = wsc.spectrum(cx, k)
    found = wsc.slepians(cx, region, spectrum.curl if k == 0 else spectrum.gradient, k)

    rank, atoms = round(np.trace(band)), np.asarray(found.atoms) * half
    assert found.converged and not atoms[rank:].any()
    ref.close(found.concentration, np.linalg.eigvalsh(band * region @ band)[::-1])
    ref.close(atoms @ (band * region @ band), np.asarray(found.concentration)[:, None] * atoms)
    ref.close(atoms.T @ atoms, band)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wsc.wavelets(CX, scales=0), "1 or more"),
        (lambda: wsc.wavelets(CX, ratio=1), "above 1"),
        (lambda: wsc.wavelets(CX, scales=9), "lower `scales`"),
        (lambda: wsc.wavelets(CX, 3), "no tetrahedra"),
        (lambda: jax.jit(lambda s: wsc.wavelets(CX, scales=s))(2), "traced `scales`"),
        (lambda: wsc.wavelet_transform(CX, np.ones(14), tolerance=0), "Python number from"),
        (lambda: wsc.inverse_wavelet_transform(CX, np.ones((4, 14))), "2 \\* scales \\+ 1"),
        (lambda: wsc.slepians(CX, [0, 1], 3), "boolean mask over the 14 edges"),
        (lambda: wsc.slepians(CX, np.zeros(14, bool), 3), "region is empty"),
        (lambda: wsc.slepians(CX, np.ones(14, bool), np.zeros(3, bool)), "band is empty"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
