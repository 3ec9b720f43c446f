"""A file's own mesh, by the UGRID conventions, or as FVCOM and ADCIRC wrote it before those."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from wscjax.core.optional import require
from wscjax.fields.meshing import east_and_north, in_degrees, on_sphere
from wscjax.fields.sparse_mesh import averaging, incidence
from wscjax.files.fields.cf.components import Component
from wscjax.files.fields.cf.coordinates import role

TABLES = ("nv", "element")
"""What those two call the table of their faces' corners, which count from 1."""


class Mesh(NamedTuple):
    faces: np.ndarray  # (F, k) corners; a face with fewer repeats its first
    face_dim: Hashable
    at_nodes: Component  # the component as it would be if it lay at the nodes, with no values
    described_by: list[str]  # variables, which go into the results

    @property
    def triangles(self) -> np.ndarray:
        fans = [self.faces[:, [0, j - 1, j]] for j in range(2, self.faces.shape[1])]
        return np.concatenate(fans)


def find_mesh(u: Component) -> Mesh | None:
    """The mesh on whose nodes or faces a component lies."""
    variables = u.data.variables
    topologies = [name for name, a in variables.items() if "face_node_connectivity" in a.attrs]
    name = u.stated("mesh") if u.stated("mesh") in topologies else next(iter(topologies), "")
    stated = variables[name].attrs if name else {}
    table = stated.get("face_node_connectivity") or next((n for n in TABLES if n in variables), "")
    if table not in variables or variables[table].ndim != 2:
        return None
    if u.stated("location") == "edge":
        raise ValueError(
            f"{u.array.name} lies on the mesh's edges; set `u` and `v` to components at its "
            "nodes or faces, or pass the flows along the edges to flow_to_field"
        )

    faces = variables[table]
    face_dim = stated.get("face_dimension")
    if face_dim not in faces.dims:
        face_dim = faces.dims[int(faces.shape[0] in (3, 4) and faces.shape[1] > 4)]
    listed = str(stated.get("node_coordinates", "")).split()
    fitting = [n for n, a in variables.items() if a.ndim == 1 and role(n, a)]
    fitting = [name for name in fitting if face_dim not in variables[name].dims]
    nodes = next((variables[n] for n in (*listed, *fitting) if n in variables), None)
    if nodes is None or not {face_dim, *nodes.dims} & set(u.array.dims):
        return None

    corners = np.asarray(faces.transpose(face_dim, ...), float)
    corners[corners == faces.attrs.get("_FillValue")] = np.nan
    corners -= int(faces.attrs.get("start_index", table in TABLES and np.nanmin(corners) > 0))
    corners = np.where(corners >= 0, corners, corners[:, :1])
    if not ((corners >= 0) & (corners < nodes.size)).all():
        raise ValueError(
            f"{table} names corners that are not among the {nodes.size:,} nodes; correct its "
            "start_index, or drop it to have the points meshed anew"
        )
    parts = " ".join(str(text) for a, text in stated.items() if a.endswith(("ivity", "inates")))
    described_by = [n for n in (name, table, *parts.split()) if n in variables]
    return Mesh(corners.astype(int), face_dim, _at_nodes(u, face_dim, nodes, listed), described_by)


def to_nodes(
    sites: np.ndarray, is_eastward: bool, faces: np.ndarray, components: np.ndarray
) -> np.ndarray:
    """From `(M, F, 2)` to `(M, N, 2)`. A globe's go through space, as east turns at a pole."""
    if not is_eastward:
        return _at_corners(sites, faces, components)
    points = on_sphere(sites)
    at_faces = np.stack(east_and_north(in_degrees(points[faces].mean(1))), 1)
    vectors = _at_corners(points, faces, np.einsum("mfc,fcd->mfd", components, at_faces))
    return np.einsum("mnd,ncd->mnc", vectors, np.stack(east_and_north(sites), 1))


def _at_corners(points: np.ndarray, faces: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """From `(M, F, d)` to `(M, N, d)`, exactly for a linear field. A face may have NaN.

    A node takes the mean of its faces. That lies off the node, most of all at a boundary, so it is
    moved there along the slope of a plane through the faces of the node's neighbours.
    """
    corners = (incidence(faces, len(points)) > 0).astype(float)
    points = points - points.mean(0)
    centres = averaging(corners) @ points
    found = np.empty((len(vectors), len(points), vectors.shape[2]))
    known = np.zeros(0, bool)
    for values, at_nodes in zip(vectors, found, strict=True):
        if not np.array_equal(known, known := np.isfinite(values).all(1)):
            near = averaging(corners[known].T)
            wide = averaging(near @ corners[known]) @ near
            middle = wide @ centres[known]
            spread = _covariances(wide, centres[known], centres[known], middle)
            offset = points - near @ centres[known]
            lever = np.linalg.pinv(spread, 1e-3, hermitian=True) @ offset[..., None]
        slopes = _covariances(wide, centres[known], values[known], middle)
        at_nodes[:] = near @ values[known] + np.sum(lever * slopes, 1)
        at_nodes[near.sum(1) == 0] = np.nan
    return found


def _covariances(mean: Any, x: np.ndarray, y: np.ndarray, middle: np.ndarray) -> np.ndarray:
    products = mean @ (x[:, :, None] * y[:, None]).reshape(len(x), x.shape[1] * y.shape[1])
    return products.reshape(len(middle), x.shape[1], -1) - middle[..., None] * (mean @ y)[:, None]


def _at_nodes(u: Component, face_dim: Hashable, nodes: Any, listed: list[str]) -> Component:
    xr = require("xarray", "decompose_xarray")
    array = u.array
    if face_dim in array.dims:
        axis = array.dims.index(face_dim)
        array = array.isel({face_dim: 0}, drop=True)
        array = array.expand_dims({nodes.dims[0]: nodes.size}, axis)
    attributes = u.array.attrs | {"coordinates": " ".join(listed)}
    array = xr.DataArray(array.variable, array.coords, name=array.name)
    return Component(array.assign_attrs(attributes), u.data)
