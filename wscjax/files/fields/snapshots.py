"""Which rows of a table of points belong to one snapshot."""

import re

import numpy as np

from wscjax.files.fields.columns import Columns
from wscjax.files.tables.cells import Table
from wscjax.files.tables.options import NONE
from wscjax.files.tables.vocabulary import has_word, is_total
from wscjax.files.text import quote

_TIMES = frozenset({"time", "date", "datetime", "timestamp", "step", "frame", "snapshot", "zone"})
_TIMES |= {"year", "month", "day", "hour"}
_OTHERS = frozenset(["t", "z", "level", "lev", "depth", "height", "altitude", "member"])
"""These may also be measured at each point, as a temperature T or the sea floor's depth is."""
_FEWEST = 9
"""Rows of a snapshot whose points do not recur. Fewer may be readings along a track."""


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
    labels = map(tuple, rows.grid(columns))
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
