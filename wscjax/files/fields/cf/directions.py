"""The directions of components that run along a grid, in terms of east and north."""

import numpy as np

from wscjax.fields.meshing import east_and_north, on_sphere
from wscjax.fields.staggering import along_lines
from wscjax.files.fields.cf.components import Component, stated_directions
from wscjax.files.fields.cf.coordinates import Location, grid_mapping
from wscjax.files.tables.vocabulary import has_word

DIRECTIONS = {"east": ("eastward", "northward"), "grid": ("along x", "along y")}
TURNED = np.radians(3)
"""On a grid that is turned less than this from east, unlabelled components count as eastward."""
_ALONG_X = frozenset({"x", "i", "xi", "nx", "ni", "lon", "nlon", "rlon", "longitude", "east", "we"})


def find_directions(
    u: Component, at: Location, chosen: str | None, staggered_axis: int | None = None
) -> tuple[str, np.ndarray | None]:
    """One of `DIRECTIONS`; and the components' axes, unless those are the sites' own."""
    stated = chosen or stated_directions(u, staggered_axis is not None)
    if stated not in (None, *DIRECTIONS):
        raise ValueError(f"`directions` is {stated!r}; choose 'east' or 'grid'")
    if stated == "east":
        if not at.spherical and grid_mapping(u):
            raise ValueError(
                f"{u.array.name} is eastward, but its projection {grid_mapping(u)!r} is absent or "
                "unknown; pass all of the dataset, or set `directions` to grid if y points north"
            )
        return "east", None

    is_straight = all(u.data.variables[name].ndim == 1 for name in at.named.values())
    is_projected = "x" in at.named and at.plane is not None
    if not at.spherical:
        is_turned = staggered_axis is not None and not is_straight
        return "grid", grid_axes(u, at, staggered_axis) if is_turned else None
    if is_straight and len(at.space) == 2 and not is_projected:
        return stated or "east", None

    axes = grid_axes(u, at, staggered_axis)
    if stated or is_projected:
        if axes is None and at.plane and grid_mapping(u):
            raise ValueError(
                f"{u.array.name} runs along a map's x, but its points are in no grid; set `x` and "
                "`y`, or `directions` to east"
            )
        return "grid", axes
    if axes is None or len(at.space) != 2:
        return "east", None
    if (angle := abs(np.arctan2(axes[..., 0, 1], axes[..., 0, 0])).max()) > TURNED:
        raise ValueError(
            f"the grid is turned by up to {np.degrees(angle):.0f} degrees, and nothing says "
            f"whether {u.array.name} points east or along it; set `directions` to east or grid"
        )
    return "east", None


def x_axis(u: Component, at: Location) -> int:
    """Which of the last two dimensions, -1 or -2, runs along the grid's x."""
    first = u.data.variables[(at.plane or list(at.named.values()))[0]]
    before = at.space[-2]
    is_before = first.dims == (before,) if first.ndim == 1 else has_word(str(before), _ALONG_X)
    return -2 if is_before else -1


def grid_axes(u: Component, at: Location, axis: int | None = None) -> np.ndarray | None:
    """`(G, ..., 2, 2)` the unit vectors along x and y. None if the sites are in no array."""
    points = at.points
    if at.stepped is not None:
        along = [on_sphere(sites) - points for sites in at.stepped()]
    elif len(at.space) < 2 or min(at.sites.shape[-3:-1]) < 2:
        return None
    else:
        axis = axis or x_axis(u, at)
        along = [along_lines(points, axis), along_lines(points, -3 - axis)]
    vectors = np.stack(along, -2)
    if at.spherical:
        vectors = vectors @ np.stack(east_and_north(at.sites), -1)

    own = [u.data.variables[name] for name in at.plane or at.named.values()]
    if at.stepped is None and all(a.ndim == 1 for a in own):  # x and y may fall as the index grows
        vectors *= np.array([[np.sign(np.median(np.diff(a.values.astype(float))))] for a in own])
    elif at.stepped is None:
        vectors[..., 1, :] = vectors[..., 0, ::-1] * [-1, 1]
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    vectors /= np.where(lengths > 0, lengths, 1)
    is_known = abs(np.linalg.det(np.nan_to_num(vectors))) > 0.01
    return np.where(is_known[..., None, None], vectors, np.eye(2))


def widest_turn(degrees: np.ndarray, plane: np.ndarray) -> float:
    """The widest angle between x and east, from a plane that is fitted to points of the globe."""
    points = on_sphere(degrees)
    along_x = np.linalg.lstsq(plane - plane.mean(0), points - points.mean(0))[0][0]
    east, north = east_and_north(degrees)
    return float(abs(np.arctan2(north @ along_x, east @ along_x)).max())
