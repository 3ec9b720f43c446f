"""Hodge stars against the cotangent formula, Voronoi cells and the continuum."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import linalg, spatial

import wscjax as wsc

MAP = np.array([4e5, 5e6])
METHODS = ["barycentric", "cotangent"]
KITE = wsc.from_simplices([(0, 1, 2), (0, 1, 3)], positions=[[0, 0], [4, 0], [2, 1], [2, -1]])


def unit_grid(n, d=2):
    return np.array(list(product(np.linspace(0, 1, n + 1), repeat=d)))


def sphere(n):
    z, angle = 1 - (2 * np.arange(n) + 1) / n, np.pi * (3 - 5**0.5) * np.arange(n)
    points = np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    return wsc.from_simplices(spatial.ConvexHull(points).simplices, positions=points)


def cotangents(cx):
    points, found = np.asarray(cx.positions), {}
    for triangle in wsc.simplices(cx, 2).tolist():
        for apex in triangle:
            edge = tuple(v for v in triangle if v != apex)
            a, b = points[list(edge)] - points[apex]
            angle = np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b))
            found[edge] = found.get(edge, 0) + 0.5 / np.tan(angle)
    return np.array([found[edge] for edge in sorted(found)])


def node_spectrum(cx):
    b, (mass, w) = ref.incidence(cx, 1), (np.asarray(w, float) for w in cx.weights[:2])
    return linalg.eigh(b * w @ b.T, np.diag(mass), eigvals_only=True)


def test_edges_of_a_surface_have_the_cotangent_formula():
    cx = sphere(40)
    assert_allclose(wsc.hodge_star_weights(cx, method="cotangent").weights[1], cotangents(cx))


@pytest.mark.parametrize("d", [2, 3])
def test_inner_nodes_weigh_their_voronoi_cells(d):
    points = unit_grid(4, d)
    inner = np.flatnonzero((abs(points - 0.5) < 0.3).all(1))
    points[inner] += np.random.default_rng(0).uniform(-0.02, 0.02, (len(inner), d))
    found = wsc.hodge_star_weights(wsc.delaunay_complex(points), method="cotangent").weights[0]
    voronoi = spatial.Voronoi(points)
    cells = [voronoi.vertices[voronoi.regions[voronoi.point_region[v]]] for v in inner]
    assert_allclose(found[inner], [spatial.ConvexHull(cell).volume for cell in cells])
    assert found.sum() == pytest.approx(1)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_a_unit_slope_on_a_turned_grid_has_unit_energy(d, x64):
    points = unit_grid(5, d) @ np.linalg.qr(ref.normal(d, d))[0]
    with jax.enable_x64(x64):
        path = wsc.from_simplices([(v, v + 1) for v in range(5)])
        cx = wsc.delaunay_complex(points) if d > 1 else path
        cx = wsc.hodge_star_weights(cx, points, method="cotangent")
        energies = [wsc.total_variation(cx, x, k=0) for x in points.T]
    assert_allclose(energies, 1, atol=1e-4)
    assert all((np.asarray(w) > 0).all() for w in cx.weights)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("mesh", "sizes", "exact"),
    [
        (lambda n: wsc.delaunay_complex(unit_grid(n)), (4, 8, 16), np.pi**2 * np.r_[1, 1, 2, 4]),
        (lambda n: wsc.delaunay_complex(unit_grid(n, 3)), (2, 4, 8), np.pi**2 * np.r_[1, 1, 1, 2]),
        (sphere, (40, 160, 640), np.r_[2, 2, 2, 6, 6, 6, 6, 6]),
    ],
    ids=["square", "cube", "sphere"],
)
def test_eigenvalues_converge_at_second_order(mesh, sizes, exact, x64):
    with jax.enable_x64(x64):
        meshes = [wsc.hodge_star_weights(mesh(n), method="cotangent") for n in sizes]
    errors = np.array([abs(node_spectrum(m)[1 : len(exact) + 1] / exact - 1).max() for m in meshes])
    assert (errors[1:] < errors[:-1] / 3.5).all() and errors[-1] < 0.015


def lattice(n, first, second):
    """Parallelograms with these sides, each cut along its diagonal `second - first`."""
    node = np.arange((n + 1) ** 2).reshape(n + 1, -1)
    a, b, c, d = (x.ravel() for x in (node[:-1, :-1], node[1:, :-1], node[:-1, 1:], node[1:, 1:]))
    return wsc.from_simplices(np.r_[np.c_[a, b, c], np.c_[b, c, d]]), unit_grid(n) @ [first, second]


def cylinder(n):
    cx, points = lattice(n, (1, 0), (0, 2))
    return cx, np.c_[np.cos(points[:, 0]), points[:, 1], np.sin(points[:, 0])]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    ("mesh", "volume"),
    [
        (lambda: lattice(6, (2, 0), (0, 1)), 2),
        (lambda: lattice(6, (30, 40), (-0.8, 0.6)), 50),
        (lambda: lattice(6, (1, 0), (0.3, 1)), 1),
        (lambda: cylinder(6), 2 * 12 * np.sin(1 / 12)),
        (lambda: (wsc.delaunay_complex(p := unit_grid(2, 3) * [1, 2, 5]), p), 10),
    ],
    ids=["oblong", "turned and thin", "skewed", "curved", "boxes"],
)
def test_by_default_unit_slopes_have_the_energy_of_the_volume(mesh, volume, x64):
    def energy(cx, points):
        return wsc.total_variation(wsc.hodge_star_weights(cx, points), points.T, k=0).sum()

    with jax.enable_x64(x64):
        cx, points = mesh()
        found = energy(cx, points), jax.jit(energy)(cx, points)
    assert_allclose(found, cx.order * volume, 2e-4)


def test_by_default_an_obtuse_mesh_is_refused():
    cx, points = lattice(6, (1, 0), (-0.6, 1))
    for wrap in (lambda call: call, jax.jit):
        with pytest.raises(ValueError, match=r"negative.*decompose_field.*floor=.*barycentric"):
            wrap(lambda: wsc.hodge_star_weights(cx, points))()
    traced = jax.jit(wsc.hodge_star_weights)(cx, points)
    assert np.isnan(wsc.total_variation(traced, points[:, 0], k=0))


def test_negative_weights_are_refused_or_raised_on_request():
    def edges(points):
        return wsc.hodge_star_weights(KITE, points, method="cotangent").weights[1]

    with pytest.raises(ValueError, match=r"\(0, 1\) has a negative cotangent weight.*floor"):
        edges(KITE.positions)
    assert np.isnan(jax.jit(edges)(KITE.positions)[0])
    assert np.isnan(jax.jit(jax.grad(lambda p: edges(p).sum()))(KITE.positions)).any()
    raised = wsc.hodge_star_weights(KITE, method="cotangent", floor=0.06)
    assert_allclose(raised.weights[1], [0.06 * 2 / 3 * 4 / 16, *cotangents(KITE)[1:]])
    assert_allclose(raised.weights[0], [4 / 3, 4 / 3, 2 / 3, 2 / 3])


def test_the_gradient_of_area_is_the_cotangent_laplacian_of_the_positions():
    cx = sphere(30)
    gradient = jax.grad(
        lambda p: wsc.hodge_star_weights(cx, p, method="cotangent").weights[0].sum()
    )
    b = ref.incidence(cx, 1)
    assert_allclose(gradient(cx.positions), b * cotangents(cx) @ b.T @ cx.positions, atol=1e-12)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "options",
    [{"method": "barycentric"}, {"method": "cotangent"}, {"method": "cotangent", "floor": 0.01}],
    ids=str,
)
@pytest.mark.slow
def test_padded_stacks_in_strict_modes(options, x64):
    def total(cx, points):
        weights = wsc.hodge_star_weights(cx, points, **options).weights
        return sum(jnp.log(w).sum() for w in weights), weights

    with jax.enable_x64(x64):
        members = [sphere(12), sphere(20)]
        both = wsc.stack(members)
        junk = both.positions.at[0, 12:].set(jnp.nan)
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            function = jax.grad(total, 1, has_aux=True)
            gradients, weights = jax.jit(jax.vmap(function))(both, junk)
            gradient, expected = function(members[0], members[0].positions)
    assert_allclose(gradients[0], np.pad(gradient, ((0, 8), (0, 0))), atol=1e-4 if x64 else 1e-3)
    for found, w in zip(weights, expected, strict=True):
        assert_allclose(found[0, : len(w)], w, rtol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_map_coordinates_in_float32_are_centred_or_refused(method):
    points = 13.7 * unit_grid(4)
    cells = wsc.simplices(wsc.delaunay_complex(points), 2)
    expected = wsc.hodge_star_weights(wsc.from_simplices(cells), points, method=method).weights

    def weights(cx, given=None):
        return wsc.hodge_star_weights(cx, given, method=method).weights

    with jax.enable_x64(False):
        cx = wsc.from_simplices(cells, positions=points + MAP)
        for function in (weights, lambda cx: jax.jit(lambda: weights(cx))()):
            with pytest.raises(ValueError, match=r"too small for float32.*float64 NumPy array"):
                function(cx)
        assert np.isnan(jax.jit(weights)(cx)[1]).all()
        for found in (weights(cx, points + MAP), jax.jit(lambda c: weights(c, points + MAP))(cx)):
            for a, b in zip(found, expected, strict=True):
                assert_allclose(a, b, rtol=1e-5)


def test_a_triangle_too_thin_for_float32_is_refused():
    with jax.enable_x64(False):
        cx = wsc.from_simplices([(0, 1, 2)])
        with pytest.raises(
            ValueError, match=r"\(0, 1, 2\) is flat in float32, or so thin.*float64"
        ):
            wsc.hodge_star_weights(cx, [[0, 0], [1, 1], [0.5, 0.500002]], method="barycentric")
        with pytest.raises(ValueError, match="flat in float32"):
            wsc.hodge_star_weights(cx, [[0, 0], [0.9, 0.3], [0.3, 0.1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "voronoi"}, "choose 'barycentric' or 'cotangent'"),
        ({"method": "barycentric", "floor": 0.1}, "pass method='cotangent'"),
        ({"method": "cotangent", "floor": 0}, "floor is 0"),
        ({"method": "cotangent", "floor": [1, 2]}, "one number"),
        ({"positions": np.full((4, 2), np.nan)}, "not finite"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        wsc.hodge_star_weights(KITE, **options)
