"""Tables with a row for each point, or for each point and time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wscjax.fields import names
from wscjax.fields.samples import Samples
from wscjax.fields.units import common_factor, result_units
from wscjax.files.fields.cf.directions import TURNED, widest_turn
from wscjax.files.fields.columns import Columns, TableOptions, joined, read_columns, read_components
from wscjax.files.limits import require_few
from wscjax.files.tables.cells import Table
from wscjax.files.tables.numbers import parse_column
from wscjax.files.tables.options import NONE
from wscjax.files.tables.vocabulary import has_word, is_total
from wscjax.files.text import count, quote
from wscjax.files.unpacking import File

_KINDS = {True: ("longitude", "latitude"), False: ("x", "y")}  # by whether they are on the globe
_COORDINATES = (*_KINDS[True], *_KINDS[False])
_TIMES = frozenset({"time", "date", "datetime", "timestamp", "step", "frame", "snapshot", "zone"})
_TIMES |= {"year", "month", "day", "hour"}
_OTHERS = frozenset(["t", "z", "level", "lev", "depth", "height", "altitude", "member"])
"""These may also be measured at each point, as a temperature T or the sea floor's depth is."""
_FEWEST = 9
"""Rows of a snapshot whose points do not recur. Fewer may be readings along a track."""


class Block(NamedTuple):
    """The snapshots that have rows for the same points."""

    samples: Samples
    snapshots: np.ndarray  # (M,) their numbers
    rows: np.ndarray  # (M, P)


class FieldTable(NamedTuple):
    blocks: list[Block]
    columns: dict[str, Any]  # as they came in
    snapshots: list[str]  # their names
    used: dict[str, str]  # the columns' names, by their roles


def read_field_table(
    files: Sequence[File], chosen: Mapping[str, str], options: TableOptions, notes: list[str]
) -> FieldTable:
    """`chosen` has the user's options for columns; the others are found by their names."""
    table, *second = (read_columns(file, options, notes) for file in files)
    table = joined(table, *second) if second else table
    if not any(table.header.values()):
        chosen = _by_position(table, chosen, options, notes)
    components = _component_columns(table, chosen)
    coordinates, spherical = _coordinate_columns(table, components, chosen, options)
    if len({*coordinates, *components}) < 4:
        raise ValueError("one column was chosen twice; name two coordinates and two components")
    table = _without_idle_rows(table, coordinates, components, options, notes)
    rows = table.rows
    points = np.stack([parse_column(rows, j, options.decimal) for j in coordinates], 1)
    for i in np.flatnonzero(np.isnan(points).any(1))[:1]:
        raise ValueError(f"{rows.where(i)}: a coordinate is missing; fill it in, or delete the row")
    read = read_components(table, components, chosen.get("mask"), options, notes)
    require_few(rows.name, read.vectors.size, "values", options.max_bytes)

    site = np.unique(points @ [1, 1j], return_inverse=True)[1]
    others = [j for j in table.header if j not in (*coordinates, *components)]
    snapshots, snapshot = find_snapshots(table, others, chosen.get("time"), site, notes)
    _refuse_repeats(rows, snapshot * len(site) + site, points)
    total = total_snapshot(snapshots, snapshot, site, read.vectors)
    if total is not None:
        notes.append(
            f"Left out {quote(snapshots[total])}, which is the sum of the other snapshots."
        )

    first, second_unit = map(table.unit, coordinates)
    if not spherical:
        sites = points * [1, common_factor((first, second_unit), "coordinates")]
    else:
        sites = np.degrees(points) if (first or "").startswith("rad") else points
    units = result_units(read.unit, "m" if spherical else first or second_unit)
    blocks = [
        Block(
            Samples(sites[at[0]], read.vectors[at], spherical, units, land=read.land[at]),
            numbers,
            at,
        )
        for numbers, at in _by_points(snapshot, site, total)
    ]

    places = (*components, *coordinates)
    roles = dict(zip(places, ("u", "v", *_KINDS[spherical]), strict=True))
    numbers = dict(zip(places, (*read.given.T, *points.T), strict=True))
    columns: dict[str, Any] = {}
    for j, name in table.header.items():
        name = name or roles.get(j, "")
        name = name if name and name not in columns else f"{name}{j}"
        columns[name] = numbers[j] if j in numbers else rows.cells(j).tolist()
    used = {role: table.header[j] or str(j) for j, role in roles.items()}
    return FieldTable(blocks, columns, snapshots, used)


def _without_idle_rows(
    table: Columns,
    coordinates: tuple[int, int],
    components: tuple[int, int],
    options: TableOptions,
    notes: list[str],
) -> Columns:
    """Less the rows with neither a place nor a vector, and a last one that adds the others up."""
    rows = table.rows
    is_kept = (rows.cells([*coordinates, *components]) != "").any(1)
    labels = [j for j, cell in enumerate(rows.row(len(rows) - 1)) if is_total(cell)]
    if any(np.sum(rows.cells(j) == rows.cells(j)[-1]) == 1 for j in labels):
        *parts, total = np.nan_to_num(parse_column(rows, components[0], options.decimal))
        if abs(sum(parts) - total) <= 0.01 * np.abs(parts).sum():
            is_kept[-1] = False
            notes.append(f"Left out {rows.where(len(rows) - 1)}, which is the sum of the others.")
    return table._replace(rows=rows.take(is_kept)) if is_kept.any() else table


def _by_points(
    snapshot: np.ndarray, site: np.ndarray, left_out: int | None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The numbers of snapshots with the same points, and their rows in the points' order."""
    order = np.lexsort((site, snapshot))
    groups: dict[bytes, dict[int, np.ndarray]] = {}
    for number, rows in enumerate(np.split(order, np.bincount(snapshot).cumsum()[:-1])):
        if number != left_out:
            groups.setdefault(site[rows].tobytes(), {})[number] = rows
    return [(np.array(list(group)), np.array(list(group.values()))) for group in groups.values()]


def _by_position(
    table: Columns, chosen: Mapping[str, str], options: TableOptions, notes: list[str]
) -> Mapping[str, str]:
    """Four columns with no header are two coordinates and two components."""
    taken = {table.find(option, name) for option, name in chosen.items() if option in _COORDINATES}
    rest = [str(j) for j in table.header if j not in taken]
    if len(taken) == len(rest) == 2:
        return dict(zip("uv", rest, strict=True)) | dict(chosen)
    if taken:
        return chosen
    if len(rest) == 4:
        reach = [
            np.nanmax(abs(parse_column(table.rows, int(j), options.decimal))) for j in rest[:2]
        ]
        if min(reach) > 90 or max(reach) > 360:
            notes.append(f"{table.rows.name} has no header, so it was read as x, y, u and v.")
            return dict(zip("xyuv", rest, strict=True)) | dict(chosen)
    raise ValueError(
        f"{table.rows.name} has no header to tell a plane from degrees on the globe; set `x` and "
        "`y`, or `longitude` and `latitude`, to positions from 0"
        + ", and also `u` and `v`"
        * (len(rest) != 4)
    )


def _coordinate_columns(
    table: Columns, components: tuple[int, int], chosen: Mapping[str, str], options: TableOptions
) -> tuple[tuple[int, int], bool]:
    """The two columns, and whether they are on the globe."""
    named = {kind: roles for kind, roles in _KINDS.items() if chosen.keys() & roles}
    if len(named) == 2:
        raise ValueError("the points lie on a plane or a globe; set `x` and `y`, or the other two")
    found = {}
    for spherical, roles in (named or _KINDS).items():
        first, second = (
            table.find(role, chosen[role]) if role in chosen else table.with_role(role)
            for role in roles
        )
        if first is not None and second is not None:
            found[spherical] = first, second
    if not found:
        raise ValueError(
            f"cannot tell which of the columns {table.listed} of {table.rows.name} are "
            "coordinates; set `x` and `y`, or `longitude` and `latitude`"
        )
    if len(found) == 2:
        spherical = _are_eastward(table, components[0], found, options)
        return found[spherical], spherical
    ((spherical, columns),) = found.items()
    return columns, spherical or (not named and (table.unit(columns[0]) or "").startswith("deg"))


def _are_eastward(
    table: Columns, u: int, found: Mapping[bool, tuple[int, int]], options: TableOptions
) -> bool:
    """Of a table with both kinds of coordinates: by the component's name, or if x points east."""
    if re.search("east|zonal", table.key(u)) or "x" in table.key(u):
        return "x" not in table.key(u)
    degrees, plane = (
        np.stack([parse_column(table.rows, j, options.decimal) for j in found[kind]], 1)
        for kind in (True, False)
    )
    known = np.isfinite(degrees + plane).all(1)
    if known.any() and widest_turn(degrees[known], plane[known]) <= TURNED:
        return True
    raise ValueError(
        f"{table.rows.name} has degrees and also an x that does not point east; set `longitude` "
        "and `latitude` if the vectors point east and north, or else `x` and `y`"
    )


def _component_columns(table: Columns, chosen: Mapping[str, str]) -> tuple[int, int]:
    if "u" in chosen and "v" in chosen:
        return table.find("u", chosen["u"]), table.find("v", chosen["v"])
    taken = {table.find(option, name) for option, name in chosen.items() if option in _COORDINATES}
    pairs = names.component_pairs(table.key(j) for j in table.header if j not in taken)
    if len(pairs) != 1 or chosen.keys() & {"u", "v"}:
        raise ValueError(
            f"cannot tell which of the columns {table.listed} of {table.rows.name} are the "
            "vectors' components; set both `u` and `v`"
        )
    return table.find("u", pairs[0][0]), table.find("v", pairs[0][1])


def _refuse_repeats(rows: Table, place: np.ndarray, points: np.ndarray) -> None:
    order = np.argsort(place, kind="stable")
    repeats = np.flatnonzero(np.diff(place[order]) == 0)
    if repeats.size:
        earlier, later = order[repeats[0] : repeats[0] + 2]
        raise ValueError(
            f"{rows.where(later)}: the point {tuple(points[later].tolist())} repeats that of "
            f"{rows.unit} {rows.lines[earlier]}, as in {count(repeats.size, 'row')} in all; "
            "keep one row for each point, or set `time` to the column that tells them apart"
        )


def find_snapshots(
    table: Columns, others: list[int], time: str | None, site: np.ndarray, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """Their names in the file's order, and each row's. `others` are the columns still unused."""
    named = [j for j in others if has_word(table.header[j], _TIMES | _OTHERS)]
    if time is not None:
        columns = [table.find("time", name) for name in time.split(",") if time != NONE]
    elif site.max() + 1 < len(site):
        columns = _without_measurements(table.rows, named, site)
        columns = (
            columns if _numbered(table.rows, columns)[1].max() else _moving(table, named, notes)
        )
    else:
        columns = _moving(table, named, notes)
    return _numbered(table.rows, columns)


def total_snapshot(
    labels: list[str], snapshot: np.ndarray, site: np.ndarray, vectors: np.ndarray
) -> int | None:
    """The snapshot that is the sum of the others, and is named as a total or unlike them."""
    has_digits = [bool(re.search(r"\d", label)) for label in labels]
    for number, label in enumerate(labels if len(labels) > 2 else ()):
        is_odd = not has_digits[number] and has_digits.count(False) == 1
        if is_odd or is_total(label):
            signed = np.where((snapshot == number)[:, None], -1, 1) * np.nan_to_num(vectors)
            miss = np.stack([np.bincount(site, column) for column in signed.T])
            if abs(miss).max() <= 0.01 * abs(signed[snapshot == number]).max():
                return number
    return None


def _numbered(rows: Table, columns: list[int]) -> tuple[list[str], np.ndarray]:
    if not columns:
        return [""], np.zeros(len(rows), int)
    numbers: dict[tuple, int] = {}
    labels = map(tuple, rows.cells(columns))
    snapshot = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    return [" ".join(label) for label in numbers], snapshot


def _moving(table: Columns, named: list[int], notes: list[str]) -> list[int]:
    """The columns that tell snapshots apart, where each has points of its own."""
    columns, unused = [], []
    for j in named:
        snapshot = _numbered(table.rows, [j])[1]
        sizes = np.bincount(snapshot)
        is_blocks = (np.diff(snapshot) >= 0).all() and 2 * sizes.min() >= sizes.max()
        is_time = has_word(table.header[j], _TIMES)
        if np.median(sizes) >= _FEWEST and (is_time or is_blocks):
            columns.append(j)
        elif len(sizes) > 1 and is_time and np.median(sizes) >= 3:
            raise ValueError(
                f"no point recurs, and few rows share a {table.header[j]!r}; set `time` to that "
                f"column if each is a snapshot, or to {NONE} if all rows are one field"
            )
        elif len(sizes) > 1:
            unused.append(table.header[j])
    if unused:
        notes.append(f"Each point has its own {quote(*unused)}, which does not split the field.")
    return columns


def _without_measurements(rows: Table, columns: list[int], site: np.ndarray) -> list[int]:
    """Leave out those that vary within a snapshot, as a sea floor's depth or a temperature T do."""
    if len(columns) < 2:
        return columns
    codes = {j: rows.coded(j).codes for j in columns}

    def distinct(chosen: list[int], groups: np.ndarray) -> int:
        for j in chosen:
            groups = np.unique(groups * len(site) + codes[j], return_inverse=True)[1]
        return int(groups.max()) + 1

    needed = columns
    for j in sorted(columns, key=lambda j: codes[j].max(), reverse=True):
        fewer = [other for other in needed if other != j]
        if distinct(fewer, site) == len(site):
            needed = fewer
    together = np.zeros_like(site)
    snapshots = distinct(needed, together)
    return [j for j in columns if distinct([*needed, j], together) == snapshots]
