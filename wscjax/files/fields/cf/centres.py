"""Bringing staggered components to the centres of their cells, and naming those."""

from itertools import product
from typing import Any

import numpy as np

from wscjax.fields.meshing import in_degrees, on_sphere
from wscjax.fields.staggering import Faces, find_faces
from wscjax.files.fields.cf.components import Component
from wscjax.files.fields.cf.coordinates import GLOBE, PLANE, Location, located, role
from wscjax.files.fields.cf.directions import x_axis


def with_face_coordinates(u: Component) -> Component:
    """A staggered component gets coordinates, if its file has only those of the cells' centres."""
    planes = {name: a for name, a in u.data.variables.items() if a.ndim > 1}
    roles = {name: role(name, a, name in u.data.coords) for name, a in planes.items()}
    has_own = any(roles[name] and set(a.dims) <= set(u.array.dims) for name, a in planes.items())
    if has_own or u.array.ndim < 2:
        return u
    shape = np.array(u.array.shape[-2:])
    near = {roles[name]: a for name, a in planes.items() if abs(shape - a.shape[-2:]).sum() == 1}
    if not near.keys() >= set(GLOBE) or near["longitude"].dims != near["latitude"].dims:
        return u

    # The faces are to the centres what the centres are to the faces.
    sites = np.stack([near[name].values for name in GLOBE], -1).astype(float)
    more = shape - sites.shape[-3:-1]
    axis = int(abs(more).argmax()) - 2
    between = Faces(axis, -1 if more[axis] > 0 else 0, shape[axis], False)
    degrees = in_degrees(between.centres(on_sphere(sites)))
    dims = (*near["longitude"].dims[:-2], *u.array.dims[-2:])
    data = u.data.copy()
    for k, name in enumerate(GLOBE):
        data[f"face_{name}"] = dims, degrees[..., k], {"standard_name": name}
    return Component(u.array, data)


def are_same(first: Location, second: Location) -> bool:
    """Whether two components lie at the same points, to within rounding."""
    if first.sites.shape != second.sites.shape or first.spherical != second.spherical:
        return False
    points = first.points
    rows = np.nan_to_num(points).reshape(-1, points.shape[-1])
    step = np.median(np.linalg.norm(np.diff(rows, axis=0), axis=1)) if len(rows) > 1 else 0
    return not (np.linalg.norm(points - second.points, axis=-1) > 0.01 * step).any()


def staggered(u: Component, at_u: Location, at_v: Location) -> tuple[Faces, Faces]:
    """How the two components lie on the cells' faces."""
    faces = None
    if len(at_u.space) == len(at_v.space) == 2 and at_u.spherical == at_v.spherical:
        faces = find_faces(at_u.points[0], at_v.points[0], x_axis(u, at_u))
    if faces is None:
        raise ValueError(
            f"the components lie at different points, of the shapes {at_u.sites.shape[1:-1]} and "
            f"{at_v.sites.shape[1:-1]}, that are not half a cell apart; bring them to the same "
            "ones, as with xarray's interp"
        )
    return faces


def centres(
    u: Component, v: Component, at_u: Location, at_v: Location, faces: tuple[Faces, Faces]
) -> tuple[Location, dict[str, Any]]:
    """The cells' centres, and their coordinates for the results: the file's own, if it has them."""
    points = faces[0].centres(at_u.points)
    if np.isnan(points).any():
        points = np.where(np.isnan(points), faces[1].centres(at_v.points), points)
    space = list(at_u.space)
    space[faces[0].axis] = at_v.space[faces[0].axis]
    sites = in_degrees(points) if at_u.spherical else points
    found = at_u._replace(sites=sites, space=space, stepped=None)

    # On a straight grid, the centres have the x of v and the y of u.
    sources = [(v, space[faces[0].axis]), (u, space[faces[1].axis])]
    axes = {n: a.variable for c, d in sources for n, a in c.array.coords.items() if a.dims == (d,)}
    roles = tuple(at_u.named)
    named = dict(zip(roles, (at_v.named[roles[0]], at_u.named[roles[1]]), strict=True))
    if axes.keys() >= set(named.values()):
        return found._replace(named=named), axes
    if stated := _stated_centres(u, found):
        own = {name: u.data.variables[name] for name in stated.named.values()}
        return stated._replace(plane=at_u.plane, radius=at_u.radius), own

    roles = GLOBE if found.spherical else PLANE
    units = ("degrees_east", "degrees_north") if found.spherical else (found.unit, found.unit)
    sites = np.moveaxis(found.sites if found.moving else found.sites[0], -1, 0)
    for name, unit, values in zip(roles, units, sites, strict=True):
        axes[f"centre_{name}"] = ([*found.moving, *space], values, {"units": unit} if unit else {})
    return found._replace(named={name: f"centre_{name}" for name in roles}), axes


def _stated_centres(u: Component, expected: Location) -> Location | None:
    roles = GLOBE if expected.spherical else PLANE
    variables = u.data.variables
    shape = expected.sites.shape[1:-1]
    options = [
        [name for name, a in variables.items() if a.shape[-2:] == shape and role(name, a) == wanted]
        for wanted in roles
    ]
    points = expected.points
    step = np.nanmedian(np.linalg.norm(np.diff(points, axis=2), axis=-1))
    for first, second in product(*options):
        if variables[first].dims == variables[second].dims:
            at = located(u.data, (first, second), roles, variables[first].dims)
            if at.sites.shape == expected.sites.shape:
                miss = np.linalg.norm(at.points - points, axis=-1)
                if np.nanmedian(miss) < 0.15 * step:
                    return at
    return None
