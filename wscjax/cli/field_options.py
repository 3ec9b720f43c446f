"""The flags of the `field` command."""

import argparse

from wscjax.cli.table_options import TABLE_OPTIONS, flag

FIELD_COLUMNS = {
    "x": "the column of the first coordinate in a plane, by name or 0-based position",
    "y": "the column of the second",
    "longitude": "instead, the column of longitudes, in degrees",
    "latitude": "the column of latitudes",
    "u": "the column or NetCDF variable of components along x, or eastward",
    "v": "that of components along y, or northward",
    "time": "the column, or columns with commas between, that name snapshots",
}


def add_field_options(field: argparse.ArgumentParser) -> None:
    field.add_argument(
        "file", metavar="FILE", help="a table of points and vectors, a mesh, or NetCDF"
    )
    field.add_argument(
        "--vectors",
        metavar="NAME",
        help="on a mesh: its array, its properties as A,B,C, or a table with a row for each vertex",
    )
    field.add_argument(
        "--radius", type=float, help="of the globe (default: the Earth's, in metres)"
    )
    field.add_argument(
        "--hole-radius",
        type=float,
        metavar="R",
        help="among scattered points, a larger empty circle is a hole (default: by their spacing)",
    )
    reading = field.add_argument_group("reading the file")
    for option, meaning in FIELD_COLUMNS.items():
        reading.add_argument(flag(option), metavar="NAME", help=meaning)
    for option in ("missing", "encoding", "delimiter", "decimal", "sheet", "max_bytes"):
        reading.add_argument(flag(option), **TABLE_OPTIONS[option])
