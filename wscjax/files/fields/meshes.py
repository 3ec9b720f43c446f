"""Meshes with vectors at their vertices, in the same file or in a table beside it."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import spatial

from wscjax.core.optional import require
from wscjax.fields.names import component_pairs
from wscjax.fields.sparse_mesh import with_z
from wscjax.fields.units import Units, result_units
from wscjax.files.complexes.contents import Source
from wscjax.files.complexes.reading import complex_format, read_source
from wscjax.files.fields import masks
from wscjax.files.fields.columns import Columns, TableOptions, read_columns, read_components
from wscjax.files.tables.vocabulary import key
from wscjax.files.tables.writing import write_table
from wscjax.files.text import quote
from wscjax.files.unpacking import open_file
from wscjax.topology.labelling import node_rows

_NOT_VECTORS = re.compile(r"n[xyz]|normal[xyz]|\w*normals?|texture\w*|tcoords|uv|rgb|colou?rs?")


class MeshField(NamedTuple):
    points: np.ndarray  # (N, 3)
    triangles: np.ndarray  # (T, 3)
    vectors: np.ndarray  # (N, 3) NaN where there is none
    land: np.ndarray  # (N,) where the file states it
    kind: str  # what held the vectors: "ply", "vtk" or "table"
    names: list[str]  # of the arrays or columns that did
    units: Units = Units()


def read_mesh_field(
    path: str, vectors: str | None, mask: str | None, options: TableOptions, notes: list[str]
) -> MeshField:
    """`vectors` is a table, the name of an array, or names of properties with commas between."""
    in_table = vectors is not None and os.path.isfile(vectors)
    cx, data = read_source(Source(path, options.max_bytes, wants_node_data=not in_table))
    if cx.order != 2 or cx.positions is None:
        raise ValueError(f"{path} holds {cx}; pass a surface of triangles with coordinates")
    points, triangles = with_z(np.asarray(cx.positions, float)), node_rows(cx, 2)
    if vectors is not None and in_table:
        table = read_columns(open_file(vectors, options.max_bytes, options.sheet), options, notes)
        field = _from_table(table, points, triangles, mask)
    else:
        if options != TableOptions(missing=options.missing, max_bytes=options.max_bytes):
            raise ValueError(f"options for tables do not apply to {path}; leave them out")
        names = _vector_names(path, data, vectors)
        found = np.column_stack([data[name] for name in names]).astype(float)
        found = masks.without_codes(found, options.missing or (), notes)
        plain = (name for name in data if data[name].ndim == 1 and masks.may_be_mask(name, mask))
        masks.require_mask(mask, flags := {name: masks.Flags(data[name]) for name in plain})
        land = masks.apply_masks(found, flags, mask, notes)
        field = MeshField(points, triangles, found, land, complex_format(path) or "vtk", names)
    if field.vectors.shape[1] == 2 and np.ptp(points[:, 2]):
        raise ValueError(f"{path} is not flat, but the vectors have two components; pass three")
    if np.isinf(field.vectors).any():
        raise ValueError("some vectors are infinite; mark them as missing")
    return field._replace(vectors=with_z(np.asarray(field.vectors, float)))


def write_mesh_field(stem: Path, field: MeshField, values: Mapping[str, np.ndarray]) -> None:
    """Vectors `(N, 3)` and numbers `(N,)` at the vertices, in the kind of file that came in."""
    if field.kind == "vtk":
        meshio = require("meshio", "writing a VTK mesh", "meshes")
        mesh = meshio.Mesh(field.points, [("triangle", field.triangles)], dict(values))
        meshio.vtu.write(stem.with_suffix(".vtu"), mesh)
        return
    columns = dict(zip("xyz", field.points.T, strict=True))
    for name, array in values.items():
        heads = [name] if array.ndim == 1 else [f"{name}_{component}" for component in "uvw"]
        columns |= dict(zip(heads, np.atleast_2d(array.T), strict=True))
    if field.kind == "ply":
        _write_ply(stem.with_suffix(".ply"), columns, field.triangles)
    else:
        write_table(stem.with_suffix(".csv"), columns)


def _write_ply(path: Path, columns: Mapping[str, np.ndarray], triangles: np.ndarray) -> None:
    vertices = np.column_stack(list(columns.values())).astype("<f8")
    faces = np.empty(len(triangles), [("size", "u1"), ("corners", "<i4", 3)])
    faces["size"] = 3
    faces["corners"] = triangles
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property double {name}" for name in columns),
        f"element face {len(faces)}",
        "property list uchar int vertex_indices",
        "end_header\n",
    ]
    path.write_bytes("\n".join(header).encode() + vertices.tobytes() + faces.tobytes())


def _component_names(known: Iterable[str]) -> list[str] | None:
    """The keys of one vector's two or three components, if there is just one such vector."""
    names = [name for name in known if not _NOT_VECTORS.fullmatch(name)]
    pairs = component_pairs(names)
    if pairs == [("u", "v")] and "w" not in names:  # beside another pair, they are a texture's
        pairs = component_pairs(name for name in names if name != "u") or pairs
    if len(pairs) != 1:
        return None
    first, second = pairs[0]
    third = "".join(b if a == b else chr(ord(b) + 1) for a, b in zip(first, second, strict=False))
    return [first, second, third][: 3 if third in names else 2]


def _from_table(table: Columns, points: np.ndarray, triangles: Any, mask: str | None) -> MeshField:
    known = {table.key(j): j for j in table.header}
    usual = ["u", "v", "w"][: 2 + ("w" in known)]
    keys = usual if {"u", "v"} <= known.keys() else _component_names(known)
    if not keys and len(table.header) not in (2, 3):
        raise ValueError(
            f"cannot tell which of the columns {table.listed} of {table.rows.name} are the "
            "vectors' components; name them u, v and w"
        )
    columns = [known[name] for name in keys] if keys else list(table.header)
    read = read_components(table, columns, mask)
    axes = {k: known[name] for k, name in enumerate("xyz") if keys and name in known}
    vertex = _vertices(table, axes if len(axes) > 1 else {}, points)
    vectors, land = np.full((len(points), len(columns)), np.nan), np.zeros(len(points), bool)
    vectors[vertex], land[vertex] = read.vectors, read.land
    units = result_units(read.unit, table.unit(axes[0]) if 0 in axes else None)
    names = [table.header[j] or str(j) for j in columns]
    return MeshField(points, triangles, vectors, land, "table", names, units)


def _vertices(table: Columns, axes: Mapping[int, int], points: np.ndarray) -> np.ndarray:
    """Each row's vertex: by the coordinates in the columns `axes`, or with none by its order."""
    rows = table.rows
    if not axes:
        if len(rows) != len(points):
            raise ValueError(
                f"there are {len(rows):,} vectors for {len(points):,} vertices; pass one for each "
                "vertex in their order, or add the columns x, y and z"
            )
        return np.arange(len(points))
    places = table.numbers(axes.values())
    points = points[:, list(axes)]
    distances, nearest = spatial.KDTree(points).query(np.nan_to_num(places), 2)
    if len(rows) == len(points):  # rows in the vertices' order may have few digits
        miss = np.linalg.norm(places - points, axis=1)
        if (miss <= np.minimum(3 * distances[:, 0], 0.01 * np.ptp(points, axis=0).max())).all():
            return np.arange(len(points))
    vertex = nearest[:, 0]
    is_lost = ~(3 * distances[:, 0] < distances[:, 1]) | (np.bincount(vertex)[vertex] > 1)
    for i in np.flatnonzero(is_lost | np.isnan(places).any(1))[:1]:
        raise ValueError(
            f"{rows.where(i)}: the point {tuple(places[i].tolist())} is not that of one vertex "
            "alone; export the table with the mesh's coordinates, or with none to go by the order"
        )
    return vertex


def _vector_names(path: str, data: Mapping[str, np.ndarray], chosen: str | None) -> list[str]:
    if chosen is not None:
        names = [chosen] if chosen in data else chosen.split(",")
    else:
        known = {key(name): name for name in data if not _NOT_VECTORS.fullmatch(key(name))}
        names = [name for name in known.values() if data[name].shape[1:] in ((2,), (3,))]
        if len(names) != 1:
            names = [] if names else [known[short] for short in _component_names(known) or ()]
        if names == ["u", "v"] and all(0 <= data[n].min() < data[n].max() <= 1 for n in names):
            raise ValueError(
                f"u and v of {path} lie between 0 and 1, as a texture's coordinates do; set "
                "`vectors` to u,v if they are the vectors, or to a table with a row for each vertex"
            )
    if names and all(name in data for name in names):
        width = sum(data[name].size // len(data[name]) for name in names)
        if width in (2, 3):
            return names
    listed = f"to one array or three of {quote(*data)}, or " if data else ""
    raise ValueError(
        f"cannot find the vectors in {path}; set `vectors` {listed}to a table with a row for each "
        "vertex"
    )
