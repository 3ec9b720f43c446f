"""Meshes with vectors at their vertices, in the same file or in a table beside it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wscjax.core.optional import require
from wscjax.fields.names import component_pairs
from wscjax.files.complexes.reading import complex_format, read_with_node_data
from wscjax.files.fields.tables import Columns, TableOptions, read_columns, read_components
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.vocabulary import key
from wscjax.files.tables.writing import write_table
from wscjax.files.text import quote, warn
from wscjax.topology.labelling import node_rows

_NOT_COMPONENTS = ("nx", "ny", "nz", "normal", "normals", "textureu", "texturev")
_ROUNDING = 0.01  # of the mesh's size


class MeshField(NamedTuple):
    points: np.ndarray  # (N, 3)
    triangles: np.ndarray  # (T, 3)
    vectors: np.ndarray  # (N, 3) NaN where there is none
    kind: str  # what held the vectors: "ply", "vtk" or "table"


def read_mesh_field(
    path: str, vectors: str | None, options: TableOptions, notes: list[str]
) -> MeshField:
    """`vectors` is a table, the name of an array, or names of properties with commas between."""
    in_table = vectors is not None and os.path.isfile(vectors)
    cx, data = read_with_node_data(path, options.max_bytes, wanted=not in_table)
    if cx.order != 2 or cx.positions is None:
        raise ValueError(f"{path} holds {cx}; pass a surface of triangles with coordinates")
    points = _in_space(np.asarray(cx.positions))
    if vectors is not None and in_table:
        found, kind = _from_table(vectors, points, options, notes), "table"
    else:
        if options != TableOptions(max_bytes=options.max_bytes):
            raise ValueError(f"options for tables do not apply to {path}; leave them out")
        found, kind = _from_arrays(path, data, vectors), complex_format(path) or "vtk"
    if len(found) != len(points):
        raise ValueError(
            f"there are {len(found):,} vectors for the {len(points):,} vertices of {path}; "
            "pass one for each vertex, in their order"
        )
    if found.shape[1] == 2 and np.ptp(points[:, 2]):
        raise ValueError(f"{path} is not flat, but the vectors have two components; pass three")
    return MeshField(points, node_rows(cx, 2), _in_space(found), kind)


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


def _in_space(rows: np.ndarray) -> np.ndarray:
    return np.pad(np.asarray(rows, float), ((0, 0), (0, 3 - rows.shape[1])))


def _component_names(known: Mapping[str, object]) -> list[str] | None:
    """The keys of one vector's two or three components, if there is just one such vector."""
    pairs = component_pairs(name for name in known if name not in _NOT_COMPONENTS)
    if len(pairs) != 1:
        return None
    first, second = pairs[0]
    third = "".join(b if a == b else chr(ord(b) + 1) for a, b in zip(first, second, strict=False))
    return [first, second, third][: 3 if third in known else 2]


def _from_table(
    path: str, points: np.ndarray, options: TableOptions, notes: list[str]
) -> np.ndarray:
    table = read_columns(path, options, notes, width=2)
    known = {key(name): j for j, name in table.header.items()}
    if keys := _component_names(known):
        _doubt_order(table, points, options, notes)
        return read_components(table, [known[name] for name in keys], options, notes)
    if len(table.header) not in (2, 3):
        raise ValueError(
            f"cannot tell which of the columns {table.listed} of {path} are the vectors' "
            "components; name them u, v and w"
        )
    return read_components(table, list(table.header), options, notes)


def _doubt_order(
    table: Columns, points: np.ndarray, options: TableOptions, notes: list[str]
) -> None:
    """Rows are matched to vertices by their order, which a table's own coordinates may belie."""
    if len(table.rows) != len(points):
        return
    for name, expected in zip("xyz", points.T, strict=True):
        if (j := table.among(frozenset({name}))) is None:
            continue
        miss = abs(parse_column(table.rows, j, options.decimal) - expected)
        if (is_far := miss > _ROUNDING * np.ptp(points, axis=0).max()).any():
            warn(
                notes,
                f"{table.rows.where(int(is_far.argmax()))}: {name} is not that of the vertex with "
                "this number; rows go by their order, so sort them as the mesh's vertices are.",
            )
            return


def _from_arrays(path: str, data: Mapping[str, np.ndarray], chosen: str | None) -> np.ndarray:
    if chosen is not None:
        names = [chosen] if chosen in data else chosen.split(",")
    else:
        known = {key(name): name for name in data}
        names = [
            name
            for short, name in known.items()
            if data[name].shape[1:] in ((2,), (3,)) and short not in _NOT_COMPONENTS
        ]
        if len(names) != 1:
            names = [] if names else [known[short] for short in _component_names(known) or ()]
    if names and all(name in data for name in names):
        found = np.column_stack([data[name] for name in names])
        if found.shape[1] in (2, 3):
            return found
    listed = f"to one array or three of {quote(*data)}, or " if data else ""
    raise ValueError(
        f"cannot find the vectors in {path}; set `vectors` {listed}to a table with a row for each "
        "vertex"
    )
