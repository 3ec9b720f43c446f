from functools import partial
from itertools import permutations

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import wscjax as wsc
from wscjax.solvers import cholesky
from wscjax.solvers import sparse as sparse_solvers

SOLVERS = ["dense", "sparse", "iterative"]
SOLID = ref.weighted(wsc.from_simplices([*ref.MIXED, (5, 6, 10, 11)]))
LARGEST = wsc.from_simplices([range(8)], order=3)
EVERY_ORDER = pytest.mark.parametrize(
    ("cx", "k"),
    [pytest.param(SOLID, k, id=f"simplices-{k}") for k in range(4)]
    + [pytest.param(ref.polygons(), k, id=f"polygons-{k}") for k in (1, 2)],
)


@EVERY_ORDER
def test_operators_match_dense_numpy(cx, k):
    x = ref.normal(2, cx.sizes[k])
    b, c, w = ref.incidence(cx, k), ref.incidence(cx, k + 1), ref.weights(cx, k)
    ref.close(wsc.incidence(cx, k), b)
    ref.close(wsc.boundary(cx, x, k), x @ b.T)
    ref.close(wsc.coboundary(cx, x, k), x @ c)
    ref.close(wsc.coboundary_adjoint(cx, x, k), x * w @ b.T / ref.weights(cx, k - 1))
    lower, upper = ref.laplacians(cx, k)
    for part, matrix in {"lower": lower, "upper": upper, "full": lower + upper}.items():
        ref.close(wsc.laplacian(cx, k, part), matrix)
        ref.close(wsc.apply_laplacian(cx, x, k, part), x @ matrix.T)
        ref.close(wsc.total_variation(cx, x, k, part), (x * w * (x @ matrix.T)).sum(1))


@pytest.mark.parametrize("solver", SOLVERS)
@EVERY_ORDER
def test_decomposition_and_potentials_match_pseudoinverses(cx, k, solver):
    x = ref.normal(2, cx.sizes[k])
    *parts, converged = wsc.decompose(cx, x, k, solver=solver)
    ref.close(parts, [x @ p.T for p in ref.projectors(cx, k)])
    found = wsc.potentials(cx, x, k, solver=solver)
    b, w = ref.incidence(cx, k), ref.weights(cx, k)
    c = ref.incidence(cx, k + 1) * ref.weights(cx, k + 1)
    ref.close(found.lower, x * w @ b.T @ np.linalg.pinv(b * w @ b.T, 1e-12))
    ref.close(found.upper, x @ c @ np.linalg.pinv(c.T / w @ c, 1e-12))
    assert converged and found.converged


@EVERY_ORDER
def test_spectrum_and_harmonic_basis(cx, k):
    w = ref.weights(cx, k)
    found, matrix = wsc.spectrum(cx, k), sum(ref.laplacians(cx, k))
    ref.close(found.values, np.sort(np.linalg.eigvals(matrix).real))
    ref.close(matrix @ found.vectors, found.vectors * found.values)
    ref.close(found.vectors.T * w @ found.vectors, np.eye(len(w)))
    for projector, part in zip(ref.projectors(cx, k), found[2:5], strict=True):
        ref.close(projector @ found.vectors, found.vectors * part)
    basis = wsc.harmonic_basis(cx, k)
    assert basis.shape == (len(w), wsc.betti(cx)[k])
    ref.close(basis @ basis.T * w, ref.projectors(cx, k)[2])


def test_coinciding_eigenvalues_stay_pure():
    cx = wsc.from_simplices(ref.K4)
    found = wsc.spectrum(cx)
    ref.close(found.values, np.full(6, 4.0))
    ref.close(ref.projectors(cx, 1)[1] @ found.vectors, found.vectors * found.curl)


# Padding every draw to one shape keeps these properties to one compilation.
vertex_sets = st.sets(st.integers(0, 7), min_size=1, max_size=4).map(sorted)
complexes = st.lists(vertex_sets, max_size=14).map(lambda s: [(0, 1), *s])
loops = st.tuples(st.permutations(range(8)), st.integers(3, 8)).map(lambda p: p[0][: p[1]])
polygons = st.lists(loops, min_size=1, max_size=14, unique_by=frozenset)
MOST_SIDES = wsc.from_cells([(0, *middle, 5, 6, 7) for middle in permutations(range(1, 5))])
seeded = settings(max_examples=30, derandomize=True, deadline=None, database=None)
each_kind = pytest.mark.parametrize("kind", ["simplices", "polygons"])
KINDS = {
    "simplices": (complexes, wsc.from_simplices, LARGEST),
    "polygons": (polygons, wsc.from_cells, ref.padded(MOST_SIDES, LARGEST)),
}


@each_kind
@seeded
@given(data=st.data(), seed=st.integers(0, 99))
def test_boundary_adjointness_orthogonality_and_padding(kind, data, seed):
    cells, build, largest = KINDS[kind]
    plain = ref.weighted(build(data.draw(cells)), seed, decades=3)
    cx = ref.padded(plain, largest)
    for k in (1, 2):
        x, y = ref.normal(cx.sizes[k], seed=seed), ref.normal(cx.sizes[k + 1], seed=seed)
        ref.close(wsc.boundary(cx, wsc.boundary(cx, y, k + 1), k), 0)
        ref.close(
            wsc.inner(cx, wsc.coboundary(cx, x, k), y, k + 1),
            wsc.inner(cx, x, wsc.coboundary_adjoint(cx, y, k + 1), k),
        )
        n = int(cx.counts[k])
        x[n:] = np.nan
        for solver in SOLVERS:
            parts = np.array(wsc.decompose(cx, x, k, solver=solver)[:3])
            ref.close(wsc.inner(cx, parts, np.roll(parts, 1, 0), k), 0, 1e-9)
            ref.close(parts[:, :n], [p @ x[:n] for p in ref.projectors(plain, k)], 1e-9)
            assert not parts[:, n:].any()


@each_kind
@seeded
@given(data=st.data(), names=st.permutations(range(8)))
def test_relabelling_moves_the_parts_along(kind, data, names):
    cells, build, largest = KINDS[kind]
    simplices = data.draw(cells)
    cx, names = ref.weighted(build(simplices)), np.array(names) * 7
    edges = names[wsc.simplices(cx, 1)]
    weights = dict(zip(map(tuple, edges), ref.weights(cx, 1), strict=True))
    cx = ref.padded(cx, largest)
    other = ref.padded(build([names[list(s)] for s in simplices], weights), largest)
    move = np.asarray(wsc.align(other, edges, np.eye(len(edges))))
    move = np.r_[move, np.zeros((28 - len(edges), 28))]
    x = ref.normal(28)
    ref.close(wsc.decompose(other, x @ move)[:3], np.array(wsc.decompose(cx, x)[:3]) @ move)
    assert wsc.betti(other).tolist() == wsc.betti(cx).tolist()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_stack_of_different_orders(solver):
    members = [ref.mixed(), wsc.from_simplices(ref.C4), SOLID, wsc.from_simplices([(0,), (1,)])]
    stacked = wsc.stack(members)
    x = ref.normal(3, stacked.sizes[1])
    one = partial(wsc.decompose, solver=solver)
    curls = jax.vmap(jax.vmap(one, (0, None)), (None, 0))(stacked, x).curl
    for i, cx in enumerate(members[:3]):
        n = cx.sizes[1]
        ref.close(curls[:, i, :n], x[:, :n] @ ref.projectors(cx, 1)[1].T)
    assert not curls[:, 3].any()


def test_the_printed_closed_form_for_x0_lacks_its_metric():
    cx = ref.mixed()
    y, b1 = ref.normal(14), ref.incidence(cx, 1)
    laplacian, found = sum(ref.laplacians(cx, 1)), wsc.potentials(cx, y)
    printed = np.linalg.pinv(sum(ref.laplacians(cx, 0))) @ b1 @ y
    curl = ref.projectors(cx, 1)[1] @ y
    assert np.linalg.norm(laplacian @ (y - b1.T @ printed - curl)) > 0.1 * np.linalg.norm(y)
    ref.close(laplacian @ (y - b1.T @ found.lower - curl), 0)


def test_a_triangle_weight_scales_the_upper_laplacian():
    cx = wsc.from_simplices([(0, 1, 2)])
    doubled = wsc.laplacian(wsc.with_weights(cx, 2, [2]), part="upper")
    ref.close(doubled, 2 * np.outer([1, -1, 1], [1, -1, 1]))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("weight", [1e-8, 1e8])
def test_extreme_uniform_weights(weight, solver):
    cx = wsc.from_simplices(ref.C4, dict.fromkeys([*ref.C4, 0, 1, 2, 3], weight))
    parts = wsc.decompose(cx, np.float32([4, 0, 0, 0]), solver=solver)
    assert not parts.curl.any()
    ref.close(parts.harmonic, [1, -1, 1, 1], 1e-5)
    assert wsc.spectrum(cx).harmonic.sum() == 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tiny_triangle_weight_in_float32(solver):
    cx, x = wsc.from_simplices([(0, 1, 2), (1, 2, 3)]), np.float32([1, -2, 3, 5, 1])
    curl = wsc.decompose(wsc.with_weights(cx, 2, [1, 1e-7]), x, solver=solver).curl
    assert curl.dtype == np.float32
    ref.close(curl, ref.projectors(cx, 1)[1] @ x, 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_faint_curl_keeps_six_digits(solver):
    cx = ref.mixed()
    gradient, curl, _ = (p @ ref.normal(14) for p in ref.projectors(cx, 1))
    found = wsc.decompose(cx, gradient + 3e-6 * curl, solver=solver).curl
    ref.close(found / 3e-6, curl, 1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_flows_and_tiny_losses_have_finite_gradients(solver):
    cx = ref.mixed()

    @jax.jit
    @jax.grad
    def slope(w, x, scale):
        return scale * jnp.sum(
            wsc.decompose(wsc.with_weights(cx, 1, w), x, solver=solver).curl ** 2
        )

    w, x = np.float32(cx.weights[1]), np.float32(ref.normal(14))
    assert not slope(w, 0 * x, 1.0).any()
    ref.close(slope(w, x, 1e-13) * 1e13, slope(w, x, 1.0), 1e-4)


def test_failures_are_reported():
    cx, x = ref.mixed(), ref.normal(14)
    assert not wsc.decompose(cx, x, max_iterations=2).converged
    assert not wsc.decompose(cx, x * np.nan).converged
    traced = jax.jit(lambda w: wsc.decompose(wsc.with_weights(cx, 1, w), x, solver="sparse"))
    assert not traced(cx.weights[1].at[0].set(-0.01)).converged
    errors = [
        abs(wsc.decompose(cx, x, tolerance=t).curl - wsc.decompose(cx, x).curl).max()
        for t in (0.3, 1e-8)
    ]
    assert errors[0] > 1e-3 > 1e-7 > errors[1]
    with pytest.raises(ValueError, match="no tolerance"):
        wsc.decompose(cx, x, solver="dense", tolerance=1e-3)


def test_new_values_and_like_complexes_trace_once():
    chex.clear_trace_counter()
    curl = jax.jit(chex.assert_max_traces(lambda cx, x: wsc.decompose(cx, x).curl, n=1))
    for seed in range(20):
        cx = wsc.random_complex(jax.random.key(seed), 20, edges=50, triangles=25)
        x = ref.normal(50, seed=seed)
        ref.close(curl(cx, x), ref.projectors(cx, 1)[1] @ x)


def test_float32_potentials_where_the_host_cannot_factor(monkeypatch):
    monkeypatch.setattr("wscjax.solvers.sparse.factor", lambda *_: None)
    cx, x = ref.mixed(), ref.normal(3, 14)
    found = wsc.potentials(cx, x.astype(np.float32), solver="sparse")
    assert found.converged
    for part, expected in zip(found[:3], wsc.potentials(cx, x, solver="dense"), strict=False):
        ref.close(part, expected, 1e-4)


@pytest.mark.parametrize("supernodal_from", [0, cholesky.SUPERNODAL_FROM])
def test_the_sparse_factorisation_is_trusted_on_a_mesh(supernodal_from, monkeypatch):
    """A faulty factor would go unnoticed but for the time, as conjugate gradients take over."""
    monkeypatch.setattr(cholesky, "SUPERNODAL_FROM", supernodal_from)
    cx = ref.weighted(ref.mesh(40))
    assert sparse_solvers.Projector(cx, 1).lower.direct
    x = ref.normal(3, cx.sizes[1])
    gradient = wsc.decompose(cx, x, solver="sparse").gradient
    ref.close(gradient, x @ ref.projectors(cx, 1)[0].T)
    assert cholesky.sparse_cholesky(sparse.csc_array([[1.0, 1.0], [0.0, 1.0]])) is None
