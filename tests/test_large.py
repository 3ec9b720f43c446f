"""Complexes past the dense sizes, checked on signals whose parts are known by construction."""

import gc
from functools import cache, partial

import jax
import networkx as nx
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from wscjax.solvers import host
from wscjax.studies.flow import sparse_flows

RNG = partial(np.random.default_rng, 0)
KINDS = {
    "mesh": lambda: ref.mesh(33_000),
    "hundreds of holes": lambda: ref.mesh(5000, holes=400),
    "mostly triangles": lambda: wsc.clique_complex(nx.gnm_random_graph(200, 6000, seed=0).edges),
    "expander": lambda: wsc.clique_complex(nx.gnm_random_graph(5000, 30_000, seed=0).edges),
    "hubs": lambda: wsc.clique_complex(nx.powerlaw_cluster_graph(1500, 4, 0.7, seed=0).edges),
    "book": lambda: wsc.from_simplices([(0, 1, v) for v in range(2, 20_000)]),
    "components": lambda: wsc.from_simplices(np.arange(9000).reshape(-1, 3)),
    "tetrahedra": lambda: wsc.delaunay_complex(RNG().random((1200, 3))),
}


@cache
def build(kind):
    return ref.weighted(KINDS[kind](), decades=4)


@pytest.mark.parametrize(
    ("kind", "k", "solver"),
    [(kind, 1, "auto") for kind in KINDS]
    + [("tetrahedra", 2, "auto"), ("components", 0, "auto"), ("hundreds of holes", 1, "iterative")],
)
def test_known_parts_come_back(kind, k, solver):
    cx = build(kind)
    gradient = wsc.coboundary(cx, ref.normal(2, cx.sizes[k - 1]), k - 1) if k else 0
    curl = wsc.coboundary_adjoint(cx, ref.normal(2, cx.sizes[k + 1]), k + 1)
    curl /= abs(curl).max()
    parts = wsc.decompose(cx, gradient + curl, k, solver=solver)
    assert parts.converged
    ref.close(parts.gradient, gradient, 1e-8)
    ref.close(parts.curl, curl, 1e-8)


def test_a_large_mesh_has_its_holes_and_weights():
    cx = build("mesh")
    assert wsc.betti(cx).tolist() == [1, 1 - cx.sizes[0] + cx.sizes[1] - cx.sizes[2], 0]
    x = ref.normal(5, cx.sizes[1])
    harmonic = wsc.decompose(cx, x).harmonic
    assert abs(harmonic).max() > 0.01
    ref.close(wsc.circulation(cx, harmonic), 0)
    ref.close(wsc.boundary(cx, harmonic * cx.weights[1], 1), 0, 1e-8)
    inverse = 1 / np.sum(wsc.circulation(cx, x) ** 2, 0)
    ref.close(wsc.learn_weights(cx, x, "variation").weights, inverse / inverse.sum())
    expected = wsc.coboundary(cx, wsc.divergence(cx, x), 0)
    expected += wsc.coboundary_adjoint(cx, wsc.circulation(cx, x), 2)
    ref.close(wsc.apply_laplacian(cx, x), expected)


def test_potentials_of_a_pure_gradient_without_a_factorisation():
    cx = KINDS["mostly triangles"]()
    x0 = ref.normal(200)
    found = wsc.potentials(cx, wsc.coboundary(cx, x0, 0))
    assert found.converged
    ref.close(found.lower, x0 - x0.mean())
    ref.close(found.upper, 0)


@pytest.mark.parametrize("kind", ["mesh", "torus", "torus unfactored", "cliques"])
@pytest.mark.slow
def test_lowest_eigenpairs_match_the_dense_spectrum(kind, monkeypatch):
    if kind.endswith("unfactored"):
        monkeypatch.setattr(host.sparse, "factor", lambda a, w: None)
    if kind.startswith("torus"):  # its symmetry repeats eigenvalues many times
        at = np.arange(361).reshape(19, 19)
        corners = [(at, np.roll(at, 1, a), np.roll(at, (1, 1), (0, 1))) for a in (0, 1)]
        cx = wsc.from_simplices([np.stack(c, -1).reshape(-1, 3) for c in corners])
    elif kind == "mesh":
        cx = ref.weighted(ref.mesh(360))
    else:
        cx = ref.weighted(wsc.clique_complex(nx.gnm_random_graph(120, 2000, seed=0).edges))
    found, whole = wsc.spectrum(cx, count=20), wsc.spectrum(cx)
    assert found.converged
    ref.close(found.values, whole.values[:20], 1e-8)
    rows = found.vectors.T
    ref.close(wsc.apply_laplacian(cx, rows), rows * found.values[:, None], 1e-6)
    ref.close(wsc.inner(cx, rows[:, None], rows[None]), np.eye(20), 1e-7)
    ref.close(wsc.decompose(cx, rows).curl, rows * found.curl[:, None], 1e-6)


@pytest.mark.slow
def test_algorithm_1_at_ten_thousand_edges():
    cx = ref.mesh(3400)
    x, y = sparse_flows(jax.random.key(0), cx, 0.3, 0.05)
    found = wsc.estimate_flow(cx, y, 1.5, iterations=2)
    assert cx.sizes[1] > 10_000 and found.converged
    assert np.linalg.norm(found.flow - x) < 0.7 * np.linalg.norm(y - x)


def test_a_factorisation_is_reused_checked_and_freed(monkeypatch):
    plain = ref.weighted(ref.mesh(300))
    x, before = ref.normal(plain.sizes[1]), len(host._kept)
    expected, kept = wsc.decompose(plain, x).curl, wsc.factorize(plain)
    other = wsc.with_weights(kept, 1, np.ones(len(x)))
    ref.close(wsc.decompose(other, x).curl, ref.projectors(other, 1)[1] @ x)
    monkeypatch.setattr(host.sparse, "Projector", None)  # factoring again would now fail
    ref.close(wsc.decompose(kept, x).curl, expected)
    slope = jax.grad(lambda x, cx: wsc.decompose(cx, x).curl[0])(x, kept)
    ref.close(slope, ref.projectors(plain, 1)[1][0])
    del kept, other
    gc.collect()
    assert len(host._kept) == before


def test_the_callback_for_accelerators_agrees(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    cx, x = ref.mixed(), ref.normal(3, 14)
    found = jax.vmap(lambda x: host.split(cx, x, 1, in_range=False))(x)
    ref.close(found[1], x @ ref.projectors(cx, 1)[1].T)


def test_the_callback_for_accelerators_keeps_float64_that_one_thread_asked_for(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    cx, x = ref.mixed(), ref.normal(3, 14)

    def callback(function, shapes, *args, **options):
        """As on the runtime's own thread, which has the process's setting."""

        def narrowing(*args):
            with jax.enable_x64(False):
                return [jax.device_put(a) for a in function(*jax.device_put(jax.device_get(args)))]

        return real(narrowing, shapes, *args, **options)

    real = jax.pure_callback
    monkeypatch.setattr(jax, "pure_callback", callback)
    found = jax.jit(lambda x: host.split(cx, x, 1, in_range=False))(x)
    ref.close(found[1], x @ ref.projectors(cx, 1)[1].T, 1e-12)


@pytest.mark.parametrize("function", [wsc.laplacian, wsc.spectrum, partial(wsc.incidence, k=2)])
def test_dense_functions_refuse_with_an_alternative(function):
    with pytest.raises(ValueError, match=r"limit of 6,000 by 6,000 entries; (use|ask)"):
        function(build("mesh"))
