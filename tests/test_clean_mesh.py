"""Unused and duplicate vertices, on meshes whose clean form is known."""

from itertools import combinations

import jax
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import wscjax as wsc

CORNERS = np.eye(4)[:, 1:]
# The surface of a tetrahedron with its own three vertices for each face, after an unused vertex.
SOUP = np.r_[[[0.0, 0, 0]], CORNERS[np.ravel(list(combinations(range(4), 3)))]]
FACES = [(0,), *np.arange(1, 13).reshape(4, 3)]


@pytest.mark.parametrize("x64", [True, False])
def test_loose_triangles_close_up(x64):
    with jax.enable_x64(x64):
        soup = wsc.from_simplices(FACES, labels="-abcdefghijkl", positions=SOUP)
        mesh, kept = wsc.clean_mesh(soup)
        area = wsc.hodge_star_weights(mesh, method="barycentric").weights[0].sum()
    assert wsc.betti(mesh).tolist() == [1, 0, 1]
    assert (kept.tolist(), mesh.labels) == ([1, 2, 3, 6], tuple("abcf"))
    assert_array_equal(mesh.positions, CORNERS)
    assert_allclose(area, 1.5 + 3**0.5 / 2, rtol=1e-6)


def test_the_tolerance_chooses_what_merges():
    soup = wsc.from_simplices(FACES, positions=SOUP + 1e-6 * ref.normal(13, 3))
    assert wsc.clean_mesh(soup)[0].sizes == (12, 12, 4)
    assert wsc.clean_mesh(soup, tolerance=1e-4)[0].sizes == (4, 6, 4)
    assert wsc.clean_mesh(soup, SOUP, tolerance=None)[0].sizes == (12, 12, 4)


def test_weights_and_signals_follow_sparse_ids_through_padding():
    cx = ref.weighted(wsc.from_simplices([(-3,), (5, 7, 2**40), (6,), (7, 9)]))
    padded = jax.tree.map(lambda a: a[0], wsc.stack([cx, wsc.from_simplices([range(7)])]))
    x = ref.normal(6)
    for source in (cx, padded):
        mesh, kept = wsc.clean_mesh(source)
        assert wsc.simplices(cx, 0)[kept, 0].tolist() == [5, 7, 9, 2**40]
        assert_allclose(wsc.apply_laplacian(mesh, x[kept], 0), wsc.apply_laplacian(cx, x, 0)[kept])
        assert_array_equal(mesh.weights[2], cx.weights[2])


def test_collapsed_simplices_and_clashing_weights():
    points = [[0, 0], [1, 0], [1, 0], [5, 5], [5, 5]]
    cx = wsc.from_simplices([(0, 1, 2), (3, 4)], {(0, 1): 2.0, (0, 2): 3.0}, positions=points)
    with pytest.raises(ValueError, match=r"such as \(0, 2\), would merge into one of another"):
        wsc.clean_mesh(cx)
    mesh, kept = wsc.clean_mesh(wsc.with_weights(cx, 1, [2.0, 2.0, 7.0, 9.0]))
    assert (mesh.sizes, kept.tolist(), mesh.weights[1].tolist()) == ((2, 1), [0, 1], [2])


def test_rounded_map_coordinates_merge_nothing():
    points = 0.1 * SOUP + [4e5, 5e6, 0]
    with jax.enable_x64(False):
        soup = wsc.from_simplices(FACES, positions=points)
        with pytest.raises(ValueError, match="distinct vertices could merge"):
            wsc.clean_mesh(soup)
        assert wsc.clean_mesh(soup, points)[0].sizes == (4, 6, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0.1}, "no coordinates"),
        ({"tolerance": -1}, "tolerance is -1"),
        ({"positions": CORNERS}, "each of 13 nodes"),
        ({"positions": SOUP, "tolerance": 2}, "leaves no edge"),
        ({"positions": SOUP, "tolerance": 2, "max_simplices": 5}, "6 pairs"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        wsc.clean_mesh(wsc.from_simplices(FACES), **options)
