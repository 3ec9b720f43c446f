"""Tables with a row for each point, or for each point and time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wscjax.fields import names
from wscjax.fields.samples import Samples
from wscjax.files.limits import MAX_BYTES, require_few
from wscjax.files.tables.cells import Table, read_table
from wscjax.files.tables.headers import split_header
from wscjax.files.tables.missing import doubt_codes, with_marks
from wscjax.files.tables.numbers import is_number, parse_column
from wscjax.files.tables.vocabulary import has_word, key
from wscjax.files.text import count, quote, warn
from wscjax.files.unpacking import File

_TIMES = "time t date datetime timestamp step frame snapshot year month day hour"
_LEVELS = "z level lev depth height altitude member"
_SNAPSHOT_WORDS = frozenset(f"{_TIMES} {_LEVELS}".split())
_TIMES_AND_Z = frozenset(f"{_TIMES} z".split())
_HEADS = names.COORDINATES | {"u", "v", "w", "vx", "vy", "vz"}


@dataclass(frozen=True)
class TableOptions:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Sequence[str] | None = None
    max_bytes: int = MAX_BYTES


class Columns(NamedTuple):
    """A table's rows of data, and the name of each column by its position."""

    header: dict[int, str]
    rows: Table

    def find(self, option: str, given: str) -> int:
        """The column that an option names, or gives the position of."""
        for matches in (lambda name: name == given, lambda name: key(name) == key(given)):
            if len(found := [j for j, name in self.header.items() if matches(name)]) == 1:
                return found[0]
        if given.isdecimal() and int(given) in self.header:
            return int(given)
        raise ValueError(
            f"`{option}` is {given!r}, but {self.rows.name} has no one column of that name; "
            f"choose from {self.listed}, or give a position from 0"
        )

    def among(self, keys: frozenset[str]) -> int | None:
        found = [j for j, name in self.header.items() if key(name) in keys]
        return found[0] if len(found) == 1 else None

    @property
    def listed(self) -> str:
        return quote(*(name or str(j) for j, name in self.header.items()))


class FieldTable(NamedTuple):
    samples: Samples
    columns: dict[str, Any]  # as they came in
    snapshot: np.ndarray  # (rows,) of each row
    site: np.ndarray  # (rows,)
    snapshots: list[str]  # their names


def read_columns(
    source: str | File, options: TableOptions, notes: list[str], width: int
) -> Columns:
    table = read_table(
        source,
        notes,
        encoding=options.encoding,
        delimiter=options.delimiter,
        sheet=options.sheet,
        max_bytes=options.max_bytes,
        width=width,
    )
    header, rows = split_header(table, notes, _HEADS)
    if len(rows) > 1 and any(header.values()) and not any(map(is_number, rows.row(0))):
        notes.append(f"{rows.where(0)} was taken for units, and skipped.")
        rows = rows.take(slice(1, None))
    return Columns(header, rows)


def read_components(
    table: Columns, columns: Sequence[int], options: TableOptions, notes: list[str]
) -> np.ndarray:
    """`(rows, len(columns))`, with NaN where a value is missing."""
    marked = with_marks(table.rows, options.missing, options.decimal, notes)
    vectors = np.stack([parse_column(marked, j, options.decimal) for j in columns], 1)
    if options.missing is None:
        larger = np.nan_to_num(abs(vectors)).argmax(1)  # a mark may stand in one component alone
        values = vectors[np.arange(len(vectors)), larger]
        doubt_codes(table.rows, values, np.zeros(len(vectors), int), notes)
    return vectors


def read_field_table(
    file: File, chosen: Mapping[str, str], options: TableOptions, notes: list[str]
) -> FieldTable:
    """`chosen` names columns for x, y, longitude, latitude, u, v or time; others are detected."""
    table = read_columns(file, options, notes, width=4)
    if not any(table.header.values()) and len(table.header) == 4 and not chosen:
        warn(notes, f"{file.name} has no header, so it was read as x, y, u and v.")
        table = table._replace(header=dict(zip(table.header, "xyuv", strict=True)))
    rows = table.rows
    coordinates, spherical = _coordinate_columns(table, chosen, notes)
    components = _component_columns(table, chosen)
    if len({*coordinates, *components}) < 4:
        raise ValueError("one column was chosen twice; name two coordinates and two components")
    points = np.stack([parse_column(rows, j, options.decimal) for j in coordinates], 1)
    for i in np.flatnonzero(np.isnan(points).any(1))[:1]:
        raise ValueError(f"{rows.where(i)}: a coordinate is missing; fill it in, or delete the row")
    given = read_components(table, components, options, notes)

    _, first, site = np.unique(points @ [1, 1j], return_index=True, return_inverse=True)
    others = [j for j in table.header if j not in (*coordinates, *components)]
    snapshots, snapshot = _snapshots(table, others, chosen.get("time"), site, notes)
    _refuse_repeats(rows, snapshot * len(first) + site, points)
    require_few(file.name, 2 * len(snapshots) * len(first), "values", options.max_bytes)
    vectors = np.full((len(snapshots), len(first), 2), np.nan)
    vectors[snapshot, site] = given

    numbers = dict(zip((*coordinates, *components), (*points.T, *given.T), strict=True))
    columns: dict[str, Any] = {}
    for j, name in table.header.items():
        name = name if name and name not in columns else f"{name}{j}"
        columns[name] = numbers[j] if j in numbers else rows.column(j)
    return FieldTable(
        Samples(points[first], vectors, spherical), columns, snapshot, site, snapshots
    )


def _coordinate_columns(
    table: Columns, chosen: Mapping[str, str], notes: list[str]
) -> tuple[tuple[int, int], bool]:
    kinds = {
        True: {"longitude": names.LONGITUDES, "latitude": names.LATITUDES},
        False: {"x": names.XS, "y": names.YS},
    }
    named = {kind: axes for kind, axes in kinds.items() if axes.keys() & chosen.keys()}
    if len(named) == 2:
        raise ValueError("the points lie on a plane or a globe; set `x` and `y`, or the other two")
    found = []
    for spherical, axes in (named or kinds).items():
        first, second = (
            table.find(option, chosen[option]) if option in chosen else table.among(keys)
            for option, keys in axes.items()
        )
        if first is not None and second is not None:
            found.append(((first, second), spherical))
    if not found:
        raise ValueError(
            f"cannot tell which of the columns {table.listed} of {table.rows.name} are "
            "coordinates; set `x` and `y`, or `longitude` and `latitude`"
        )
    if len(found) == 2:
        warn(notes, "The vectors were taken to point east and north; else set `x` and `y`.")
    return found[0]


def _component_columns(table: Columns, chosen: Mapping[str, str]) -> tuple[int, int]:
    if "u" in chosen and "v" in chosen:
        return table.find("u", chosen["u"]), table.find("v", chosen["v"])
    taken = {table.find(option, name) for option, name in chosen.items() if option != "time"}
    keys = [key(name) for j, name in table.header.items() if j not in taken]
    pairs = names.component_pairs(keys)
    if len(pairs) != 1 or chosen.keys() & {"u", "v"}:
        raise ValueError(
            f"cannot tell which of the columns {table.listed} of {table.rows.name} are the "
            "vectors' components; set both `u` and `v`"
        )
    return table.find("u", pairs[0][0]), table.find("v", pairs[0][1])


def _snapshots(
    table: Columns, others: list[int], time: str | None, site: np.ndarray, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """Their names in the file's order, and each row's. Unless points recur, there is one."""
    if time is not None:
        columns = [table.find("time", name) for name in time.split(",")]
    elif site.max() + 1 < len(site):
        columns = [j for j in others if has_word(table.header[j], _SNAPSHOT_WORDS)]
        columns = _without_measurements(table.rows, columns, site)
    else:
        columns = []
        _doubt_one_snapshot(table, others, notes)
    if not columns:
        return [""], np.zeros(len(site), int)
    numbers: dict[tuple, int] = {}
    labels = map(tuple, table.rows.grid(columns))
    snapshot = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    return [" ".join(label) for label in numbers], snapshot


def _without_measurements(rows: Table, columns: list[int], site: np.ndarray) -> list[int]:
    """Leave out those that vary within a snapshot, as a sea floor's depth or a temperature T do."""
    if len(columns) < 2:
        return columns
    codes = {j: np.unique(rows.column(j), return_inverse=True)[1] for j in columns}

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


def _doubt_one_snapshot(table: Columns, others: list[int], notes: list[str]) -> None:
    varying = [
        table.header[j]
        for j in others
        if has_word(table.header[j], _TIMES_AND_Z) and len(set(table.rows.column(j))) > 1
    ]
    if varying:
        warn(
            notes,
            f"No point recurs, so the rows were taken for one level at one time, whatever their "
            f"{quote(*varying)}; if they are several fields, put each in a file of its own.",
        )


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
