"""Dense NumPy versions of the mathematics, and complexes to try them on."""

from itertools import combinations

import jax
import numpy as np
from scipy.spatial import Delaunay

import wscjax as wsc

C4 = [(0, 1), (1, 2), (2, 3), (0, 3)]
K4 = list(combinations(range(4), 3))
# Two holes, a hollow tetrahedron, a flap, a tail and a lone node.
MIXED = [*K4, (2, 3, 4), (4, 5), (5, 6), (3, 6), (6, 7), (0, 7), (7, 8), (9,)]


# Cells of three to six sides, some that share several and three that enclose a void; and a hole.
LOOPS = [(0, 1, 2, 3), (0, 3, 2, 4), (0, 1, 2, 4), (2, 4, 5), (1, 2, 5, 6, 7, 8)]


def polygons(seed=0):
    """As many nodes, edges and cells as `mixed` has."""
    return weighted(wsc.from_cells(LOOPS, edges=[(4, 9), (9, 6)]), seed)


def close(actual, expected, tolerance=1e-10):
    """Assert agreement relative to the largest expected entry, or to 1 if that is smaller."""
    scale = max(1.0, np.abs(np.asarray(expected)).max(initial=0))
    np.testing.assert_allclose(actual, expected, 0, tolerance * scale, equal_nan=False)


def weighted(cx, seed=0, decades=1.0):
    rng = np.random.default_rng(seed)
    for k, n in enumerate(cx.sizes):
        cx = wsc.with_weights(cx, k, 10 ** (decades * (rng.random(n) - 0.5)))
    return cx


def mixed(seed=0):
    return weighted(wsc.from_simplices(MIXED), seed)


def mesh(nodes, holes=3, seed=0):
    rng = np.random.default_rng(seed)
    triangles = rng.permutation(Delaunay(rng.random((nodes, 2))).simplices)
    return wsc.from_simplices([triangles[holes:], triangles[:, :2], triangles[:, 1:]])


def padded(cx, larger):
    """`cx` with the padding that it gets beside `larger`."""
    with jax.ensure_compile_time_eval():
        both = jax.device_get(wsc.stack([cx, larger]))
    return jax.device_put(jax.tree.map(lambda leaf: leaf[0], both))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def weights(cx, k):
    return np.asarray(cx.weights[k]) if 0 <= k <= cx.order else np.ones(0)


def incidence(cx, k):
    if k > cx.order:
        return np.zeros((int(cx.counts[k - 1]) if k - 1 <= cx.order else 0, 0))
    rows = {tuple(s): i for i, s in enumerate(wsc.simplices(cx, k - 1))} if k else {}
    if k == 2:
        matrix = np.zeros((len(rows), len(wsc.cells(cx))))
        for j, loop in enumerate(wsc.cells(cx)):
            for tail, head in zip(loop, np.roll(loop, -1), strict=True):
                matrix[rows[min(tail, head), max(tail, head)], j] = 1 if tail < head else -1
        return matrix
    columns = wsc.simplices(cx, k)
    matrix = np.zeros((len(rows), len(columns)))
    for j, simplex in enumerate(columns if k else []):
        for i in range(k + 1):
            matrix[rows[tuple(np.delete(simplex, i))], j] = (-1) ** i
    return matrix


def laplacians(cx, k):
    b, c, w = incidence(cx, k), incidence(cx, k + 1), weights(cx, k)
    return (b.T / weights(cx, k - 1)) @ b * w, (c * weights(cx, k + 1)) @ c.T / w[:, None]


def projectors(cx, k):
    """The gradient, curl and harmonic projectors."""
    half = np.sqrt(weights(cx, k))[:, None]
    spans = incidence(cx, k).T * half, incidence(cx, k + 1) / half
    gradient, curl = (a @ np.linalg.pinv(a, 1e-11) * half.T / half for a in spans)
    return gradient, curl, np.eye(len(half)) - gradient - curl


def check_error_bars(errors, std):
    """Assert that error bars are neither too narrow nor too wide for a few hundred errors or more.

    Coverage alone says little of bars that are too wide, so their size is held to the errors' too.
    """
    errors, std = np.asarray(errors, float), np.asarray(std, float)
    coverage = np.mean(abs(errors) < 1.96 * std)
    width = np.sqrt(np.mean(std**2) / np.mean(errors**2))
    assert 0.9 < coverage < 0.99 and 0.75 < width < 1.33, f"{coverage=:.3f}, {width=:.3f}"
