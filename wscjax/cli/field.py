"""`wscjax field`: the parts of a vector field, in the shape in which it came, and a picture."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

import wscjax as wsc
from wscjax.cli.field_options import FIELD_COLUMNS
from wscjax.cli.steps import given, require, save_picture, write_json, writing
from wscjax.fields.samples import PARTS, SCALARS, SampleParts, Samples, decompose_samples
from wscjax.files.complexes.reading import holds_complex
from wscjax.files.fields.meshes import MeshField, read_mesh_field, write_mesh_field
from wscjax.files.fields.netcdf import is_netcdf, read_netcdf
from wscjax.files.fields.tables import TableOptions, read_field_table
from wscjax.files.tables.writing import write_table
from wscjax.files.text import count
from wscjax.files.unpacking import File, open_file
from wscjax.interop.xarray import Layout

FOR_TABLES = ("encoding", "delimiter", "decimal", "sheet")


def field(args: argparse.Namespace) -> None:
    options = TableOptions(**given(args, [f.name for f in dataclasses.fields(TableOptions)]))
    if holds_complex(args.file, options.max_bytes):
        return on_mesh(args, options)
    file = open_file(args.file, options.max_bytes, options.sheet)
    if is_netcdf(file):
        return on_netcdf(args, file, options)
    return on_table(args, file, options)


def on_table(args: argparse.Namespace, file: File, options: TableOptions) -> None:
    refuse(args, ["vectors"], "a table of points")
    with noting(args) as notes:
        table = read_field_table(file, given(args, FIELD_COLUMNS), options, notes)
    found, facts = decompose(args, table.samples)
    parts = {name: values[table.snapshot, table.site] for name, values in found.values.items()}
    kept = {f"given_{name}" if name in parts else name: a for name, a in table.columns.items()}
    with writing(args) as folder:
        write_table(folder / "parts.csv", kept | parts)
        shares = dict(zip(PARTS, found.shares.T, strict=True))
        write_table(
            folder / "shares.csv", {"snapshot": table.snapshots, **shares, "holes": found.holes}
        )
        write_json(folder / "summary.json", facts)
        save_picture(args, lambda: draw(args, table.samples, found), folder / "parts")


def on_netcdf(args: argparse.Namespace, file: File, options: TableOptions) -> None:
    refuse(args, [*FOR_TABLES, "vectors", "x", "y", "longitude", "latitude", "time"], "NetCDF")
    u, v = read_netcdf(file, given(args, "uv"), options.missing or (), options.max_bytes)
    layout = Layout(u, v)
    args.warnings += layout.doubts
    found, facts = decompose(args, layout.samples)
    with writing(args) as folder:
        layout.dataset(found, args.radius, args.hole_radius).to_netcdf(folder / "parts.nc")
        write_json(folder / "summary.json", facts)
        save_picture(args, lambda: draw(args, layout.samples, found), folder / "parts")


def on_mesh(args: argparse.Namespace, options: TableOptions) -> None:
    refuse(args, [*FIELD_COLUMNS, "radius", "hole_radius"], "a mesh")
    with noting(args) as notes:
        mesh = read_mesh_field(args.file, args.vectors, options, notes)
        cx, nodes = valued_part(args, mesh)
        is_plane = not (np.ptp(mesh.points[:, 2]) or mesh.vectors[nodes, 2].any())
        axes = slice(2 if is_plane else 3)
        points = mesh.points[nodes, axes]
        parts = wsc.decompose_field(cx, mesh.vectors[nodes, axes], points)
    require(parts.converged, "the decomposition")
    if not parts.orientable:
        args.notes.append("The surface has one side, and so no stream function or vorticity.")

    values = {"field": mesh.vectors}
    for name, attribute in (PARTS | {name: name for name in SCALARS}).items():
        if (found := getattr(parts, attribute)) is not None:
            found = np.pad(found, ((0, 0), (0, is_plane * 1))) if name in PARTS else found
            values[name] = np.full((len(mesh.points), *found.shape[1:]), np.nan)
            values[name][nodes] = found
    facts = report(len(nodes), np.asarray(parts.shares)[None], np.asarray(wsc.betti(cx))[1:2])
    with writing(args) as folder:
        write_mesh_field(folder / "parts", mesh, values)
        write_json(folder / "summary.json", facts)
        save_picture(args, lambda: wsc.plot_field(parts, cx, points), folder / "parts")


def valued_part(args: argparse.Namespace, mesh: MeshField) -> tuple[wsc.Complex, np.ndarray]:
    """The triangles whose corners have vectors, and those corners."""
    has_value = ~np.isnan(mesh.vectors).any(1)
    triangles = mesh.triangles[has_value[mesh.triangles].all(1)]
    if not len(triangles):
        raise ValueError(f"no triangle of {args.file} has vectors at all its corners; pass some")
    nodes = np.unique(triangles)
    if left_out := int(has_value.sum()) - len(nodes):
        args.warnings.append(f"{left_out:,} of the vertices are in no triangle, and have no parts.")
    return wsc.from_simplices(triangles), nodes


def refuse(args: argparse.Namespace, options: Sequence[str], kind: str) -> None:
    for option in given(args, options):
        raise ValueError(f"`{option}` does not apply to {kind}; drop that option")


@contextmanager
def noting(args: argparse.Namespace) -> Iterator[list[str]]:
    """A list for a reader's notes. Those that it also issues as warnings are shown as such."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield notes
    args.warnings += [str(warning.message) for warning in caught]
    args.notes += [note for note in notes if note not in args.warnings]


def decompose(args: argparse.Namespace, samples: Samples) -> tuple[SampleParts, dict[str, Any]]:
    found = decompose_samples(samples, args.radius, args.hole_radius)
    args.warnings += found.doubts
    is_done = np.isfinite(found.shares[:, 0])
    if not is_done.all():
        args.notes.append(f"No triangle has values in {count(np.sum(~is_done), 'snapshot')}.")
    points = int(np.isfinite(found.values["potential"]).any(0).sum())
    return found, report(points, found.shares[is_done], found.holes[is_done])


def report(points: int, shares: np.ndarray, holes: np.ndarray) -> dict[str, Any]:
    mean = shares.mean(0)
    print(f"points: {points}")
    print(f"snapshots: {len(shares)}")
    print(f"loops around holes: {' to '.join(map(str, sorted({holes.min(), holes.max()})))}")
    print(f"energy shares, {' / '.join(PARTS)}: {' / '.join(f'{share:.4g}' for share in mean)}")
    facts = {"points": points, "snapshots": len(shares), "holes": int(holes.max())}
    return facts | {"shares": dict(zip(PARTS, mean.tolist(), strict=True))}


def draw(args: argparse.Namespace, samples: Samples, found: SampleParts) -> Any:
    from wscjax.plots.fields import plot_sites  # matplotlib is slow to load

    first = int(np.isfinite(found.shares[:, 0]).argmax())
    if len(found.shares) > 1:
        args.notes.append(f"The picture shows snapshot {first + 1} of {len(found.shares)}.")
    values = {name: rows[first] for name, rows in found.values.items()}
    return plot_sites(
        samples.sites, samples.spherical, values, found.shares[first], args.hole_radius
    )
