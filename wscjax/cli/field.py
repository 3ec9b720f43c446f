"""`wscjax field`: the parts of a vector field, in the shape in which it came, and a picture."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wscjax.cli.field_options import COASTS, FIELD_COLUMNS
from wscjax.cli.steps import given, save_picture, write_json, writing
from wscjax.fields.meshing import given_mesh
from wscjax.fields.samples import (
    NAMES,
    SampleParts,
    Samples,
    decompose_samples,
    first_scene,
    remarks,
)
from wscjax.fields.snapshots import FLAGS, PARTS, Rules, decompose_snapshots
from wscjax.fields.units import Units
from wscjax.files.complexes.reading import holds_complex
from wscjax.files.fields.cf.results import as_dataset
from wscjax.files.fields.columns import TableOptions
from wscjax.files.fields.meshes import MeshField, read_mesh_field, write_mesh_field
from wscjax.files.fields.netcdf import is_netcdf, read_netcdf
from wscjax.files.fields.tables import FieldTable, read_field_table
from wscjax.files.tables.options import NONE
from wscjax.files.tables.writing import write_table
from wscjax.files.text import count
from wscjax.files.unpacking import File, open_file

FOR_TABLES = ("encoding", "delimiter", "decimal", "sheet", "time")


def field(args: argparse.Namespace) -> None:
    options = TableOptions(**given(args, [f.name for f in dataclasses.fields(TableOptions)]))
    if holds_complex(args.file, options.max_bytes):
        return on_mesh(args, options)
    paths = given(args, ["file", "second_file"]).values()
    files = [open_file(path, options.max_bytes, options.sheet) for path in paths]
    if any(map(is_netcdf, files)):
        return on_netcdf(args, files, options)
    return on_table(args, files, options)


def on_table(args: argparse.Namespace, files: list[File], options: TableOptions) -> None:
    refuse(args, ["vectors", "directions"], "a table of points")
    with noting(args) as notes:
        table = read_field_table(files, given(args, FIELD_COLUMNS), options, notes)
    series = [block.samples for block in table.blocks]
    found = decompose(args, series)
    numbers = np.concatenate([block.snapshots for block in table.blocks])
    order = numbers.argsort()
    shares = np.concatenate([parts.shares for parts in found])[order]
    holes = np.concatenate([parts.holes for parts in found])[order]
    snapshots = [table.snapshots[number] for number in numbers[order]]
    with results(args, found, table.used, series[0].units) as folder:
        write_table(folder / "parts.csv", with_parts(table, found))
        by_part = dict(zip(PARTS, shares.T, strict=True))
        write_table(folder / "shares.csv", {"snapshot": snapshots, **by_part, "holes": holes})


def with_parts(table: FieldTable, found: list[SampleParts]) -> dict[str, Any]:
    """The table's rows in their own order, with more columns."""
    rows = np.concatenate([block.rows.ravel() for block in table.blocks])
    order = rows.argsort()
    columns = {}
    for name, column in table.columns.items():
        kept = column if len(column) == len(rows) else [column[row] for row in rows[order]]
        columns[f"given_{name}" if name in NAMES else name] = kept
    for name in NAMES:
        values = np.concatenate([parts.values[name].ravel() for parts in found])[order]
        columns[name] = (values == 1).astype(int) if name in FLAGS else values
    return columns


def on_netcdf(args: argparse.Namespace, files: list[File], options: TableOptions) -> None:
    refuse(args, [*FOR_TABLES, "vectors"], "NetCDF")
    chosen = given(args, [*FIELD_COLUMNS, "directions"])
    layout = read_netcdf(files, chosen, options.missing or (), options.max_bytes)
    args.notes += dict.fromkeys(layout.notes)
    found = decompose(args, layout.series)
    with results(args, found, layout.used, layout.units) as folder:
        as_dataset(layout, found, given(args, ["radius", "hole_radius"])).to_netcdf(
            folder / "parts.nc"
        )


def on_mesh(args: argparse.Namespace, options: TableOptions) -> None:
    if args.second_file is not None:
        raise ValueError(f"{args.file} is a mesh; set `vectors` to the table that goes with it")
    columns = [option for option in FIELD_COLUMNS if option != "mask"]
    refuse(args, [*columns, "directions", "radius", "hole_radius"], "a mesh")
    with noting(args) as notes:
        mesh = read_mesh_field(args.file, args.vectors, args.mask, options, notes)
        found = decompose_mesh(args, mesh)
    values = {"field": mesh.vectors} | {name: rows[0] for name, rows in found.values.items()}
    values |= {name: np.nan_to_num(values[name]) for name in FLAGS}
    with results(args, [found], {"vectors": ",".join(mesh.names)}, mesh.units) as folder:
        write_mesh_field(folder / "parts", mesh, values)


def decompose_mesh(args: argparse.Namespace, field: MeshField) -> SampleParts:
    is_plane = not (np.ptp(field.points[:, 2]) or np.nan_to_num(field.vectors[:, 2]).any())
    axes = slice(2 if is_plane else 3)
    mesh = given_mesh(field.points[:, axes], False, field.triangles)
    vectors = field.vectors[None, :, axes].copy()
    parts = next(decompose_snapshots(mesh, vectors, field.land[None], rules(args)), None)
    if parts is None:
        raise ValueError(f"no triangle of {args.file} has vectors at all its corners; pass some")
    parts.scale(field.units.speed, field.units.length)
    scene = first_scene(mesh, parts, field.units)
    values = dict(parts.values)
    for name in PARTS if is_plane else ():
        values[name] = np.concatenate([values[name], 0 * values[name][..., :1]], -1)
    notes = remarks(values, np.isfinite(field.vectors).all(1)[None])
    return SampleParts(values, parts.shares, np.array([parts.holes]), notes, scene)


def rules(args: argparse.Namespace) -> Rules:
    return Rules(args.gaps, COASTS[args.coast], zeros=args.mask != NONE)


def decompose(args: argparse.Namespace, series: Sequence[Samples]) -> list[SampleParts]:
    return decompose_samples(series, rules(args), args.radius, args.hole_radius)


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


@contextmanager
def results(
    args: argparse.Namespace, found: list[SampleParts], used: Mapping[str, str], units: Units
) -> Iterator[Path]:
    """Print the report, and give a folder for the parts, which gets the summary and picture."""
    args.notes += list(dict.fromkeys(note for parts in found for note in parts.notes))[:5]
    facts = report(args, found, used, units)
    with writing(args) as folder:
        yield folder
        write_json(folder / "summary.json", facts)
        save_picture(args, lambda: draw(args, found), folder / "parts")


def report(
    args: argparse.Namespace, found: list[SampleParts], used: Mapping[str, str], units: Units
) -> dict[str, Any]:
    shares = np.concatenate([parts.shares for parts in found])
    is_done = np.isfinite(shares[:, 0])
    shares, holes = shares[is_done], np.concatenate([parts.holes for parts in found])[is_done]
    if not is_done.all():
        args.notes.append(f"No triangle has values in {count(np.sum(~is_done), 'snapshot')}.")
    if calm := int(np.sum(~shares.any(1))):
        args.notes.append(
            f"Nothing flows in {count(calm, 'snapshot')}, which the shares leave out."
        )
    mean = shares.sum(0) / max(len(shares) - calm, 1)

    def most(name: str, is_counted: Any) -> int:
        return max(int(is_counted(parts.values[name]).any(0).sum()) for parts in found)

    points = most("potential", np.isfinite)
    filled, coast = (most(name, lambda flags: flags == 1) for name in FLAGS)
    named = {
        name: unit for name in ("divergent", "potential", "vorticity") if (unit := units.of(name))
    }
    print(f"used: {', '.join(f'{role} = {name!r}' for role, name in used.items())}")
    print(f"points: {points}")
    print(f"filled / on a coast: {filled} / {coast}")
    print(f"snapshots: {len(shares)}")
    print(f"loops around holes: {' to '.join(map(str, sorted({holes.min(), holes.max()})))}")
    print(f"energy shares, {' / '.join(PARTS)}: {' / '.join(f'{share:.4g}' for share in mean)}")
    if len(named) == 3:
        print(f"units of parts / potentials / derivatives: {' / '.join(named.values())}")
    return {
        "points": points,
        "filled": filled,
        "coast": coast,
        "snapshots": len(shares),
        "holes": int(holes.max()),
        "shares": dict(zip(PARTS, mean.tolist(), strict=True)),
        "used": dict(used),
        "units": {name: unit for name in found[0].values if (unit := units.of(name))},
    }


def draw(args: argparse.Namespace, found: list[SampleParts]) -> Any:
    from wscjax.plots.fields import plot_scene  # matplotlib is slow to load

    if (snapshots := sum(len(parts.shares) for parts in found)) > 1:
        args.notes.append(
            f"The picture shows the first of {snapshots} snapshots that has any flow."
        )
    return plot_scene([parts.scene for parts in found if parts.scene][-1])
