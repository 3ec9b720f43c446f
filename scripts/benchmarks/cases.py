"""The benchmarks. Each returns our call, the peer's, and how far their answers are apart."""

import math
import sys
import timeit
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from field_peer import decompose_points
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import wscjax as wsc


class Case(NamedTuple):
    ours: Callable
    peer: Callable
    compare: Callable[..., str]
    calls: int = 1  # in a row for one timing, if a call is too short to time


def distance(ours, theirs) -> str:
    error = max(
        np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, theirs, strict=True)
    )
    return f"{error:.0e}"


def study_flows() -> tuple[wsc.Complex, np.ndarray]:
    """400 flows of the flow study on one complex, 80 at each noise level; and equal weights."""
    config = wsc.FlowStudy(complexes=1)
    (cx,) = wsc.study_complexes(jax.random.key(0), config)
    noise = np.repeat(config.noise, 80)[:, None]
    flows = np.asarray(wsc.sparse_flows(jax.random.key(1), cx, noise, config.density, (400,))[1])
    return wsc.with_weights(cx, 2, np.ones(96)), flows


def algorithm_1(l1: float) -> Case:
    """Ten iterations on each of those flows."""
    from convex import Algorithm1

    cx, flows = study_flows()
    ours = jax.jit(jax.vmap(wsc.estimate_flow, (None, 0, None)))
    peer = Algorithm1(cx, l1)
    peer.run(flows[0])  # compiles its two problems

    def compare(found, objectives) -> str:
        assert found.converged.all()
        return f"{np.mean(found.objective[:, -1] / np.array(objectives)) - 1:+.0e}"

    return Case(lambda: ours(cx, flows, l1), lambda: [peer.run(y) for y in flows], compare)


def variant(l1: float, **options: bool) -> Case:
    """Those ten iterations with an option, beside our own without it."""
    cx, flows = study_flows()

    def run(**given: bool) -> Callable:
        batched = jax.vmap(partial(wsc.estimate_flow, **given), (None, 0, None))
        return partial(jax.jit(batched), cx, flows, l1)

    plain, changed = run(), run(**options)
    plain()  # compiles it

    def compare(found, expected) -> str:
        assert found.converged.all() and expected.converged.all()
        return f"{np.mean(found.objective[:, -1] / expected.objective[:, -1]) - 1:+.0e}"

    return Case(changed, plain, compare)


def metric_study() -> Case:
    """Theorem 1's errors: 100 complexes, 100 draws, six numbers of snapshots, both panels."""
    key, config = jax.random.key(0), wsc.MetricStudy(likelihood_draws=0, spectral_complexes=0)

    def peer() -> np.ndarray:
        rng, m = np.random.default_rng(0), np.array(config.snapshots)
        errors = np.empty((config.complexes, config.draws, 2, len(m)))
        for out, cx in zip(errors, wsc.study_complexes(key, config), strict=True):
            b, w = wsc.to_scipy(cx, 2).toarray(), np.asarray(cx.weights[2])
            values, vectors = np.linalg.eigh(b * w @ b.T)
            rank = np.sum(values > 1e-12 * values[-1])
            factor = (vectors[:, -rank:] / np.sqrt(values[-rank:])).T @ b
            normal, (i, j) = np.zeros((config.draws, rank, rank)), np.triu_indices(rank, 1)
            normal[:, i, j] = rng.standard_normal((config.draws, len(i)), np.float32)
            dof = m[:, None] - np.arange(rank)
            chi = rng.chisquare(dof.clip(1), (config.draws, *dof.shape)) * (dof > 0)
            for panel, n in enumerate((rank, math.ceil(config.band * rank))):
                f, c = factor[:n], chi[..., :n]
                mixed = (normal[:, :n, :n].reshape(-1, n) @ f).reshape(config.draws, n, -1)
                heads = {j: mixed[:, :j] for j in m.clip(max=n)}
                squares = {j: np.einsum("djt,djt->dt", h, h) for j, h in heads.items()}
                a = np.stack([squares[j] for j in m.clip(max=n)], 1)
                a += 2 * np.sqrt(c) @ (mixed * f) + c @ f**2
                estimate = 1 / a / np.sum(1 / a, -1, keepdims=True)
                out[:, panel] = np.linalg.norm(estimate - w, axis=-1) / np.linalg.norm(w)
        return errors.mean((0, 1)).ravel()

    def ours() -> np.ndarray:
        table = wsc.metric_study(key, config, progress=False).table
        means, rows = table["mean"], table["method"] == "Theorem 1"
        return np.concatenate([means[rows & (table["panel"] == p)] for p in ("smooth", "band")])

    return Case(ours, peer, lambda a, b: distance([a], [b]))


def pursuit(flows: int) -> Case:
    """Nine wavelets for each flow, on a planar network of about 85 edges."""
    from sklearn.linear_model import orthogonal_mp, orthogonal_mp_gram

    triangles, w, x = mesh(99, flows, decades=2)
    atoms = np.asarray(wsc.wavelets(wsc.with_weights(wsc.from_simplices(triangles), 1, w)))
    atoms = atoms[atoms.any(1)]
    atoms = atoms / np.linalg.norm(atoms, axis=1, keepdims=True)

    def by_gram(x: np.ndarray) -> np.ndarray:
        gram, products = np.asfortranarray(atoms @ atoms.T), atoms @ x.T
        return orthogonal_mp_gram(gram, products, n_nonzero_coefs=9).T @ atoms

    def plain(x: np.ndarray) -> np.ndarray:
        return orthogonal_mp(atoms.T, x.T, n_nonzero_coefs=9, precompute=False).T @ atoms

    peer = min(by_gram, plain, key=lambda f: min(timeit.repeat(partial(f, x[:300]), number=1)))
    return Case(
        lambda: wsc.sparse_code(atoms, x, 9).flow,
        partial(peer, x),
        lambda ours, theirs: distance([ours], [theirs]),
    )


def mesh(edges: int, flows: int, decades: float = 4) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Delaunay mesh less five triangles; edge weights and flows in lexicographic order."""
    rng = np.random.default_rng(0)
    triangles = Delaunay(rng.random((edges // 3, 2))).simplices
    triangles = np.delete(triangles, rng.choice(len(triangles), 5, replace=False), 0)
    count = coboundaries(triangles)[0].shape[0]
    return triangles, 10 ** (decades * (rng.random(count) - 0.5)), rng.normal(size=(flows, count))


def coboundaries(triangles: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """`B1'` and `B2'`, by vectorised NumPy."""
    t, n = np.sort(triangles, 1).astype(np.int64), int(triangles.max()) + 1
    keys, faces = np.unique(t[:, [1, 0, 0]] * n + t[:, [2, 2, 1]], return_inverse=True)

    def matrix(columns: np.ndarray, signs: list[float]) -> sparse.csr_array:
        starts = np.arange(0, columns.size + 1, len(signs))
        return sparse.csr_array((np.tile(signs, len(starts) - 1), columns.ravel(), starts))

    return matrix(np.c_[keys // n, keys % n], [-1.0, 1.0]), matrix(faces, [1.0, -1.0, 1.0])


def our_decomposition(triangles: np.ndarray, w: np.ndarray, x: np.ndarray) -> tuple:
    return wsc.decompose(wsc.with_weights(wsc.from_simplices(triangles), 1, w), x)[:3]


def decomposition(edges: int, flows: int, cholmod: bool = False) -> Case:
    """From a triangle list to the three parts, by default as if that extra were not installed."""
    if not cholmod:
        sys.modules["cvxopt"] = None
    triangles, w, x = mesh(edges, flows)

    def solve(matrix: sparse.sparray, b: np.ndarray) -> np.ndarray:
        options = {"diag_pivot_thresh": 0, "relax": 1, "panel_size": 4}
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options, options={"SymmetricMode": True})
        return np.hstack([lu.solve(b[:, i : i + 8]) for i in range(0, b.shape[1], 8)])

    def peer() -> tuple:
        d0, d1 = coboundaries(triangles)
        d0, columns = d0[:, 1:], np.ascontiguousarray(x.T)
        divergence, lift = d0.T @ sparse.diags_array(w), sparse.diags_array(1 / w) @ d1.T
        gradient = (d0 @ solve(divergence @ d0, divergence @ columns)).T
        curl = (lift @ solve(d1 @ lift, d1 @ columns)).T
        return gradient, curl, x - gradient - curl

    return Case(partial(our_decomposition, triangles, w, x), peer, distance)


def field(edges: int) -> Case:
    """From random points in a square, and vectors there, to the parts."""
    sys.modules["cvxopt"] = None
    points = np.random.default_rng(0).random((edges // 3, 2))
    vectors = np.sin(points @ [[5, 2], [7, -3]])

    def ours() -> tuple:
        return wsc.decompose_field(wsc.delaunay_complex(points), vectors)[:2]

    def afresh() -> tuple:
        # The last mesh's factors are kept, so another one must come between two timings.
        wsc.decompose_field(wsc.delaunay_complex(points[:3]), vectors[:3]).curl.block_until_ready()
        return ours()

    return Case(afresh, partial(decompose_points, points, vectors), distance)


def against_hodgex() -> Case:
    """The same at 1e4 edges and unit weights."""
    import hodgex

    triangles, w, x = mesh(10**4, 1, decades=0)

    def peer() -> tuple:
        t = np.sort(triangles, 1)
        edges = np.unique(t[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2), axis=0)
        lists = [list(map(tuple, a.tolist())) for a in (edges, t)]
        cx = hodgex.SimplicialComplex2(int(t.max()) + 1, *lists)
        return hodgex.hodge_decompose_edge(x[0], *cx.boundary_matrices())

    return Case(partial(our_decomposition, triangles, w, x[0]), peer, distance)


def laplacian(edges: int, flows: int) -> Case:
    """`L1` on flows. The peer gets them edges first, in blocks of the width that suits it best."""
    triangles, w, x = mesh(edges, flows)
    cx, (d0, d1) = wsc.with_weights(wsc.from_simplices(triangles), 1, w), coboundaries(triangles)
    matrix = (d0 @ d0.T @ sparse.diags_array(w) + sparse.diags_array(1 / w) @ d1.T @ d1).tocsr()

    def peer(blocks: list[np.ndarray]) -> list[np.ndarray]:
        return [matrix @ block for block in blocks]

    layouts = [
        partial(peer, [np.ascontiguousarray(rows.T) for rows in np.split(x, flows // width)])
        for width in (1, 4, 8, 16, 32)
        if width <= flows
    ]
    return Case(
        partial(wsc.apply_laplacian, cx, jax.device_put(x)),
        min(layouts, key=lambda layout: min(timeit.repeat(layout, number=1, repeat=9))),
        lambda found, blocks: distance(found, np.hstack(blocks).T),
        calls=max(3, 10**7 // (edges * flows)),
    )


CASES = {
    "flow": ("Algorithm 1, 400 flows, `l1` = 4", "CVXPY", partial(algorithm_1, 4.0)),
    "flow-weak": ("The same, `l1` = 0.5", "CVXPY", partial(algorithm_1, 0.5)),
    "flow-quick": ("`accelerate`, `l1` = 4", "ours", partial(variant, 4.0, accelerate=True)),
    "flow-quick-weak": ("The same, `l1` = 0.5", "ours", partial(variant, 0.5, accelerate=True)),
    "flow-64": (
        "No mixed precision, `l1` = 4",
        "ours",
        partial(variant, 4.0, mixed_precision=False),
    ),
    "metric": ("Metric study, Theorem 1", "NumPy", metric_study),
    "pursuit": ("`sparse_code`, 10,000 flows, 9 atoms", "scikit-learn", partial(pursuit, 10**4)),
    "mesh": ("Decomposition, 1e5 edges, 1 flow", "`splu`", partial(decomposition, 10**5, 1)),
    "mesh-64": ("Decomposition, 1e5 edges, 64 flows", "`splu`", partial(decomposition, 10**5, 64)),
    "mesh-large": ("Decomposition, 1e6 edges, 1 flow", "`splu`", partial(decomposition, 10**6, 1)),
    "mesh-cholmod": ("The same, with CHOLMOD", "`splu`", partial(decomposition, 10**6, 1, True)),
    "field": ("Vector field, 1e6 edges, from points", "`splu`", partial(field, 10**6)),
    "hodgex": ("Decomposition, 1e4 edges, 1 flow", "hodgex", against_hodgex),
    "lap-small": ("`apply_laplacian`, 1e4 edges, 1 flow", "CSR", partial(laplacian, 10**4, 1)),
    "lap-small-32": ("The same, 32 flows", "CSR", partial(laplacian, 10**4, 32)),
    "lap-one": ("The same, 1e5 edges, 1 flow", "CSR", partial(laplacian, 10**5, 1)),
    "laplacian": ("The same, 1e5 edges, 32 flows", "CSR", partial(laplacian, 10**5, 32)),
}
