"""Sites that lie on a grid: its rows and columns, where it closes, and its poles."""

from typing import NamedTuple

import numpy as np

ABSENT = -1
GAP = 1.75
"""A step so many times as long as those beside it skips a row or a column that has no site."""
SAME = 1e-3
"""Coordinates that differ by less than this share of a step are the same."""
ALIKE = 1.25
"""Steps within this factor of each other are of one spacing."""
MANY = 8
"""So many steps of one length are no accident."""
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
    doubts: list[str]  # sentences that a user should read


def find_grid(sites: np.ndarray, spherical: bool) -> Grid | None:
    """The grid of sites `(x, y)`, or `(longitude, latitude)`; or None if they are scattered."""
    rows = _axis(sites[:, 1])
    if len(rows.values) < 2:
        return None
    is_pole = spherical & (90 - abs(rows.values) <= SAME * np.diff(rows.values).min())
    at_pole = is_pole[rows.place]
    eastings = np.where(at_pole, sites[at_pole.argmin(), 0], sites[:, 0])  # a pole adds no column
    columns = _longitudes(eastings) if spherical else _axis(eastings)
    shape = len(rows.values), len(columns.values)
    if shape[1] < 2 or shape[0] * shape[1] > SPARSEST * len(sites):
        return None

    crossing = rows.place * shape[1] + np.where(at_pole, 0, columns.place)
    crossings, node = np.unique(crossing, return_inverse=True)
    nodes = np.full(shape, ABSENT)
    nodes.flat[crossings] = np.arange(len(crossings))
    nodes[is_pole] = nodes[is_pole, :1]
    if _mixes_grids(nodes != ABSENT, columns) or _mixes_grids(nodes.T != ABSENT, rows):
        return None
    latitudes = np.where(is_pole, 90 * np.sign(rows.values), _unrounded(rows))
    places = np.c_[_unrounded(columns)[crossings % shape[1]], latitudes[crossings // shape[1]]]

    below = np.flatnonzero(rows.joined)
    cells = _cells(nodes[below], nodes[below + 1], columns.joined)
    used = np.unique(grid_triangles(cells, np.ones(len(places), bool)))
    if len(used) < 0.8 * len(places):
        return None
    grid = Grid(places, node, cells, {}, _doubt_gaps(columns, rows, spherical))
    if spherical and columns.joined.all():
        for last, before, pole in ((0, 1, -90), (-1, -2, 90)):
            step = abs(rows.values[last] - rows.values[before])
            if not is_pole[last] and abs(pole - rows.values[last]) <= ALIKE * step:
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


def _mixes_grids(has_site: np.ndarray, axis: Axis) -> bool:
    """Whether a line of sites keeps its own spacing where it passes crossings that have none.

    Those are no land. They come from a stray point, a finer patch, or the rows of a reduced grid.
    """
    for line in has_site:
        places = np.flatnonzero(line)
        steps = np.diff(axis.values[places])
        passes = np.diff(places) > 1
        if len(steps) >= MANY and passes.all() and steps.max() <= ALIKE * steps.min():
            return True
        plain = np.where(~passes & axis.joined[places[:-1]], steps, 0)
        if (passes & (steps <= ALIKE * _longer_neighbour(plain))).any():
            return True
    return False


def _doubt_gaps(columns: Axis, rows: Axis, spherical: bool) -> list[str]:
    """A long step may be land that a table leaves out, or only an uneven grid."""
    doubts = []
    names = ("longitude", "latitude") if spherical else ("x", "y")
    for name, axis in zip(names, (columns, rows), strict=True):
        is_gap = ~axis.joined
        if name == "longitude":  # the widest gap is the outside
            steps = np.diff(axis.values, append=axis.values[0] + 360)
            is_gap[(is_gap * steps).argmax()] = False
        else:
            is_gap[-1] = False
        for first in np.flatnonzero(is_gap)[:1]:
            start, stop = np.roll(axis.values, -first)[:2]
            doubts.append(
                f"The grid was cut between {name} {start:.10g} and {stop:.10g}, as that step is "
                "far longer than those beside it; if the field goes on there, interpolate it."
            )
    return doubts


def _longer_neighbour(steps: np.ndarray) -> np.ndarray:
    padded = np.pad(steps, 1)
    return np.maximum(padded[:-2], padded[2:])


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
    return Grid(sites, grid.node, np.r_[grid.cells, cells], grid.caps | {pole: ring}, grid.doubts)


def _axis(coordinates: np.ndarray) -> Axis:
    values, place = _levels(coordinates, _tolerance(coordinates))
    steps = np.diff(values)
    beside = _longer_neighbour(steps)
    return Axis(values, place, np.r_[(steps <= GAP * beside) | (beside == 0), False])


def _unrounded(axis: Axis) -> np.ndarray:
    """The values, with even steps where rounding explains the rest, as in 0.08, 0.17, 0.25."""
    runs = np.split(axis.values, np.flatnonzero(~axis.joined[:-1]) + 1)
    return np.concatenate([_even_if_rounded(run) for run in runs])


def _even_if_rounded(values: np.ndarray) -> np.ndarray:
    steps = np.diff(values)
    if len(steps) < MANY or np.ptp(steps) <= SAME * steps.min():
        return values
    digit = 10 ** np.round(np.log10(np.ptp(steps)))  # rounded steps differ by one in the last digit
    is_rounded = abs(values / digit - np.round(values / digit)).max() < 0.1
    number = np.arange(len(values))
    even = np.polyval(np.polyfit(number, values, 1), number)
    is_near = abs(even - values).max() < 0.75 * digit < steps.min() / 4
    return even if is_rounded and is_near else values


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
