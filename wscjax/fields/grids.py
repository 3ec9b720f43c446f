"""Sites that lie on a grid: its rows and columns, where it closes, and its poles."""

from typing import NamedTuple

import numpy as np

ABSENT = -1
GAP = 1.75
"""A step so many times as long as those beside it skips a row or a column that has no site."""
SAME = 1e-3
"""Coordinates that differ by less than this share of a step are the same."""
SPARSEST = 100
"""With more crossings than this for each site, the sites are scattered."""


class Axis(NamedTuple):
    values: np.ndarray  # (n,) ascending
    place: np.ndarray  # (P,) of each site among them
    joined: np.ndarray  # (n,) whether cells lie between each value and the next, cyclically


class Grid(NamedTuple):
    sites: np.ndarray  # (N, 2) of the nodes
    node: np.ndarray  # (P,) of each given site
    cells: np.ndarray  # (C, 4) nodes around each cell, or ABSENT
    caps: dict[int, np.ndarray]  # each pole that was added, and the ring of nodes around it


def find_grid(sites: np.ndarray, spherical: bool) -> Grid | None:
    """The grid of sites `(x, y)`, or `(longitude, latitude)`; or None if they are scattered."""
    columns = _longitudes(sites[:, 0]) if spherical else _axis(sites[:, 0])
    rows = _axis(sites[:, 1])
    shape = len(rows.values), len(columns.values)
    if min(shape) < 2 or shape[0] * shape[1] > SPARSEST * len(sites):
        return None

    is_pole = spherical & (90 - abs(rows.values) <= SAME * np.diff(rows.values).min())
    crossing = rows.place * shape[1] + np.where(is_pole[rows.place], 0, columns.place)
    crossings, node = np.unique(crossing, return_inverse=True)
    nodes = np.full(shape, ABSENT)
    nodes.flat[crossings] = np.arange(len(crossings))
    nodes[is_pole] = nodes[is_pole, :1]
    latitudes = np.where(is_pole, 90 * np.sign(rows.values), rows.values)
    places = np.c_[columns.values[crossings % shape[1]], latitudes[crossings // shape[1]]]

    below = np.flatnonzero(rows.joined)
    cells = _cells(nodes[below], nodes[below + 1], columns.joined)
    used = np.unique(grid_triangles(cells, np.ones(len(places), bool)))
    if len(used) < 0.8 * len(places):
        return None
    grid = Grid(places, node, cells, {})
    if spherical and columns.joined.all():
        for last, before, pole in ((0, 1, -90), (-1, -2, 90)):
            step = abs(rows.values[last] - rows.values[before])
            if not is_pole[last] and abs(pole - rows.values[last]) <= (1 + 10 * SAME) * step:
                grid = _with_cap(grid, nodes[last], pole)
    return grid


def grid_triangles(cells: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """Two triangles in each cell whose corners have values, and one where a corner has none."""
    is_there = np.r_[has_value, False][cells]
    has_diagonal = is_there[:, 0] & is_there[:, 2]
    triangles = []
    for corners, chosen in (
        ([0, 1, 2], has_diagonal),
        ([0, 2, 3], has_diagonal),
        ([0, 1, 3], ~has_diagonal),
        ([1, 2, 3], ~has_diagonal),
    ):
        triangles.append(cells[chosen & is_there[:, corners].all(1)][:, corners])
    found = np.concatenate(triangles)
    return found[(found != np.roll(found, 1, 1)).all(1)]  # a cell at a pole has it twice


def _cells(below: np.ndarray, above: np.ndarray, joined: np.ndarray) -> np.ndarray:
    corners = below, np.roll(below, -1, -1), np.roll(above, -1, -1), above
    return np.stack(corners, -1)[..., joined, :].reshape(-1, 4)


def _with_cap(grid: Grid, ring: np.ndarray, latitude: float) -> Grid:
    """A global grid that stops one step short of a pole has no hole there."""
    if (ring == ABSENT).any():
        return grid
    pole = len(grid.sites)
    cells = _cells(ring, np.full_like(ring, pole), np.ones(len(ring), bool))
    sites = np.r_[grid.sites, [[0, latitude]]]
    return Grid(sites, grid.node, np.r_[grid.cells, cells], grid.caps | {pole: ring})


def _axis(coordinates: np.ndarray) -> Axis:
    values, place = _levels(coordinates, _tolerance(coordinates))
    steps = np.diff(values)
    beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])[: len(steps)]
    return Axis(values, place, np.r_[(steps <= GAP * beside) | (beside == 0), False])


def _longitudes(degrees: np.ndarray) -> Axis:
    """The step from the last longitude to the first is one like any other, or else the outside."""
    tolerance = _tolerance(degrees)
    values, place = _levels((degrees + tolerance) % 360 - tolerance, tolerance)
    steps = np.diff(values, append=values[0] + 360)
    beside = np.maximum(np.roll(steps, 1), np.roll(steps, -1))
    return Axis(values, place, (steps <= GAP * beside) & (steps < 180))


def _tolerance(coordinates: np.ndarray) -> float:
    steps = np.diff(np.unique(coordinates))
    return SAME * np.sort(steps)[(len(steps) - 1) // 2] if len(steps) else 0.0


def _levels(coordinates: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    distinct, place = np.unique(coordinates, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance
    return distinct[is_new], (is_new.cumsum() - 1)[place]
