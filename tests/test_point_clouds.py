"""Delaunay and Rips complexes on grids and in map coordinates."""

import math
from itertools import product

import jax
import numpy as np
import pytest
from scipy import spatial

import wscjax as wsc

MAP = np.array([4e5, 5e6, 300.0, 0.0])


def grid(*shape):
    return np.array(list(product(*map(range, shape))), float)


def turned(points, seed=0):
    d = points.shape[1]
    return points @ np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0]


def volumes(cx, points):
    corners = points[wsc.simplices(cx, cx.order)]
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(cx.order)


def is_ball(cx):
    return wsc.betti(cx).tolist() == [1] + [0] * cx.order


def spheres_are_empty(cx, points):
    corners = points[wsc.simplices(cx, cx.order)]
    sides = corners[:, 1:] - corners[:, :1]
    centres = np.linalg.solve(2 * sides, (sides**2).sum(2, keepdims=True))[..., 0]
    nearest = spatial.KDTree(points).query(corners[:, 0] + centres)[0]
    return (nearest > np.linalg.norm(centres, axis=1) * (1 - 1e-9)).all()


PLACINGS = {
    "plain": lambda p: p,
    "turned": turned,
    "on a map": lambda p: 0.1 * p + MAP[: p.shape[1]],
    "turned on a map": lambda p: turned(0.1 * p) + MAP[: p.shape[1]],
    "turned in float32": lambda p: turned(0.1 * p).astype(np.float32),
    "tiny": lambda p: 1e-30 * turned(p),
}


@pytest.mark.parametrize("placing", PLACINGS)
@pytest.mark.parametrize("shape", [(2, 2), (30, 17), (2, 2, 2), (3, 3, 3), (9, 8, 7), (3, 3, 2, 2)])
def test_a_grid_is_filled_face_to_face(shape, placing):
    points = np.random.default_rng(0).permutation(grid(*shape))
    with jax.enable_x64(False):
        cx = wsc.delaunay_complex(PLACINGS[placing](points))
    found = volumes(cx, points)  # on the exact grid, where a flat cell has none
    assert found.min() > 0.99 / math.factorial(len(shape))
    assert found.sum() == pytest.approx(math.prod(n - 1 for n in shape))
    assert is_ball(cx) and spheres_are_empty(cx, points)


def test_a_cylindrical_grid():
    radius, step, z = (grid(3, 12, 4) + np.array([1, 0, 0])).T
    points = np.c_[radius * np.cos(step * np.pi / 6), radius * np.sin(step * np.pi / 6), z]
    cx = wsc.delaunay_complex(points)
    assert volumes(cx, points).min() > 0.01
    assert volumes(cx, points).sum() == pytest.approx(3 * 3**2 * 3)  # a dodecagon has area 3 r^2
    assert is_ball(cx) and spheres_are_empty(cx, points)


@pytest.mark.parametrize("d", [2, 3])
def test_map_coordinates_change_no_simplex(d):
    points = 10 * np.random.default_rng(1).random((300, d))
    with jax.enable_x64(False):
        delaunay, rips = (
            wsc.delaunay_complex(points + MAP[:d]),
            wsc.rips_complex(points + MAP[:d], 1),
        )
    expected = sorted(np.sort(spatial.Delaunay(points).simplices).tolist())
    assert wsc.simplices(delaunay, d).tolist() == expected
    close = np.triu(spatial.distance.cdist(points, points) <= 1, 1)
    assert wsc.simplices(rips, 1).tolist() == np.argwhere(close).tolist()


@pytest.mark.parametrize("placing", ["on a map", "turned on a map", "turned in float32"])
def test_the_spacing_of_a_grid_joins_all_neighbours(placing):
    assert wsc.rips_complex(PLACINGS[placing](grid(9, 7)), 0.1).sizes == (63, 8 * 7 + 9 * 6)
    assert wsc.rips_complex(PLACINGS[placing](grid(9, 7)), 0.0999).sizes == (63,)


@pytest.mark.parametrize("build", [wsc.delaunay_complex, lambda p: wsc.rips_complex(p, 1.0)])
def test_map_coordinates_that_arrive_in_float32_are_refused(build):
    points = 10 * np.random.default_rng(0).random((50, 2)) + MAP[:2]
    with pytest.raises(ValueError, match="float32 and far from the origin"):
        build(points.astype(np.float32))


def test_only_repeats_stay_lone():
    points = np.random.default_rng(0).random((30, 2))
    cx = wsc.delaunay_complex(np.r_[points, points[::-1]])
    assert cx.sizes[0] == 60 and np.unique(wsc.simplices(cx, 1)).tolist() == list(range(30))
    with pytest.warns(UserWarning, match="1 points.*only by rounding"):
        cx = wsc.delaunay_complex([[0, 0], [1, 0], [0, 1], [0.3, 0.3], [0.1 + 0.2, 0.3]])
    assert cx.sizes == (5, 6, 3)


def test_clusters_that_cannot_be_resolved_are_refused():
    plot = np.random.default_rng(0).random((100, 2))
    with pytest.raises(ValueError, match=r"such as point \d+.*each cluster alone"):
        wsc.delaunay_complex(np.r_[plot, plot + 1e8])


def test_a_tilted_plane_has_no_tetrahedra():
    with pytest.raises(ValueError, match="must span"):
        wsc.delaunay_complex(turned(grid(4, 4, 1)) + MAP[:3])
