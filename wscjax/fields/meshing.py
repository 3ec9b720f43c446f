"""From sites on a plane or a globe, gridded or scattered, to nodes and triangles, on the host."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import spatial

from wscjax.fields.grids import find_grid, grid_triangles
from wscjax.topology.coordinates import rounding
from wscjax.topology.delaunay import delaunay_cells

NEIGHBOURS = 8
"""The spacing at a point is the distance to the last of so many neighbours."""


class SiteMesh(NamedTuple):
    """Sites at one place, such as a pole's row or the longitudes 0 and 360, share a node."""

    points: np.ndarray  # (N, 2), or (N, 3) on the unit sphere
    node: np.ndarray  # (P,) of each site
    triangles: Callable[[np.ndarray], np.ndarray]  # among the nodes that a mask marks
    caps: dict[int, np.ndarray]  # each pole that is no site, and the ring of nodes around it
    doubts: list[str]  # sentences that a user should read


def mesh_sites(sites: np.ndarray, spherical: bool, hole_radius: float | None = None) -> SiteMesh:
    """The mesh of `(x, y)`, or of `(longitude, latitude)` in degrees."""
    if grid := find_grid(sites, spherical):
        if hole_radius is not None:
            raise ValueError(
                "the points lie on a grid, whose holes are its cells with no value; "
                "leave `hole_radius` out"
            )
        points = on_sphere(grid.sites) if spherical else grid.sites
        return SiteMesh(
            points, grid.node, partial(grid_triangles, grid.cells), grid.caps, grid.doubts
        )

    if spherical:
        sites = np.c_[np.where(abs(sites[:, 1]) == 90, 0, sites[:, 0] % 360), sites[:, 1]]
        hole_radius = hole_radius and np.sin(np.radians(min(hole_radius, 89)))
    _, first, node = np.unique(sites @ [1, 1j], return_index=True, return_inverse=True)
    points = on_sphere(sites[first]) if spherical else sites[first]
    cells = _spherical_cells(points) if spherical else delaunay_cells(points, rounding(points))
    cells = cells[~_are_holes(points, cells, hole_radius)]
    return SiteMesh(points, node, lambda has_value: cells[has_value[cells].all(1)], {}, [])


def on_sphere(sites: np.ndarray) -> np.ndarray:
    east, north = east_and_north(sites)
    return np.cross(east, north)


def east_and_north(sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors in space. At a pole they are the limits along the site's own meridian."""
    longitude, latitude = np.radians(sites.T)
    east = np.c_[-np.sin(longitude), np.cos(longitude), np.zeros(len(sites))]
    inward = -np.sin(latitude)
    north = np.c_[inward * np.cos(longitude), inward * np.sin(longitude), np.cos(latitude)]
    return east, north


def _spherical_cells(points: np.ndarray) -> np.ndarray:
    middle = points.mean(0)
    if (points @ middle > 0).all():
        # A stereographic map keeps Delaunay's triangles, and the digits of a small region.
        middle /= np.linalg.norm(middle)
        across = np.linalg.svd(middle[None])[2][1:]
        flat = points @ across.T / (1 + points @ middle)[:, None]
        return delaunay_cells(flat, rounding(points))
    try:
        hull = spatial.ConvexHull(points)
    except spatial.QhullError:
        raise ValueError("the points lie on one circle; pass points that cover an area") from None
    return hull.simplices[hull.equations[:, 3] < -1e-9]  # the others pass the centre, or hide it


def _are_holes(points: np.ndarray, cells: np.ndarray, hole_radius: float | None) -> np.ndarray:
    """Delaunay's triangles also span islands and bays. Their empty circles are large."""
    corners = points[cells]
    sides = np.pad(corners - np.roll(corners, 1, 1), ((0, 0), (0, 0), (0, 3 - points.shape[1])))
    sides /= (unit := abs(sides).max())
    twice_area = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    with np.errstate(divide="ignore"):
        radius = unit * np.linalg.norm(sides, axis=2).prod(1) / (2 * twice_area)
    if hole_radius is not None:
        return radius > hole_radius
    last = min(NEIGHBOURS + 1, len(points))
    smallest = np.full(len(points), np.inf)
    np.minimum.at(smallest, cells, radius[:, None])
    usual = np.minimum(np.median(radius), smallest[cells].max(1))  # points may crowd at a wall
    doubtful = np.flatnonzero(radius > 3 * usual)
    spacing = spatial.KDTree(points).query(corners[doubtful], [last])[0].max((1, 2), initial=0)
    is_hole = np.zeros(len(cells), bool)
    is_hole[doubtful] = radius[doubtful] > 2 * spacing
    return _widened(points, cells, is_hole)


def _widened(points: np.ndarray, cells: np.ndarray, is_hole: np.ndarray) -> np.ndarray:
    """An obtuse triangle's circle lies beyond its long side, so a hole goes on there."""
    is_hole = is_hole.copy()
    new = np.flatnonzero(is_hole)
    while new.size:
        corners = points[cells[new]]
        squares = np.sum((np.roll(corners, 1, 1) - np.roll(corners, 2, 1)) ** 2, -1)
        is_obtuse = 2 * squares.max(1) > squares.sum(1)
        long_sides = _sides(cells[new])[is_obtuse, squares[is_obtuse].argmax(1)]
        near = np.flatnonzero(~is_hole & np.isin(cells, cells[new]).any(1))
        new = near[np.isin(_sides(cells[near]), long_sides).any(1)]
        is_hole[new] = True
    return is_hole


def _sides(cells: np.ndarray) -> np.ndarray:
    """`(T, 3)` a number for the edge that faces each corner."""
    ends = np.stack([np.roll(cells, 1, 1), np.roll(cells, 2, 1)], -1)
    return np.sort(ends) @ np.array([2**32, 1], np.int64)
