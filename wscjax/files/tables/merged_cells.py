"""A label that is merged over several rows, as pandas writes a grouped frame, is each row's."""

import re

_RANGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")


def merged_ranges(xml: bytes) -> list[str]:
    """The ranges, such as A2:A3, that the XML of a sheet merges."""
    return [match[1].decode() for match in _RANGE.finditer(xml)]


def fill_merged(rows: list[list[object]], ranges: list[str]) -> None:
    """Copy each merged label into the rows below it. A file holds it only in the first.

    An amount is not copied, as it would count twice, and a row that shares one is left as it is.
    So is a row with nothing of its own, which only makes the row above it taller.
    """
    from openpyxl.utils import range_boundaries

    if not ranges:
        return
    firsts = [next((j for j, value in enumerate(row) if value is not None), -1) for row in rows]
    first_column = min((j for j in firsts if j >= 0), default=0)
    numbers = {j for row in rows for j, value in enumerate(row) if _is_number(value)}
    last_numbers = max(numbers, default=0)
    labels = {}
    shares_amount = set()
    for left, top, _, bottom in map(range_boundaries, ranges):
        j = left - 1
        if top > len(rows) or j >= len(rows[top - 1]) or (value := rows[top - 1][j]) is None:
            continue
        for i in range(top, min(bottom, len(rows))):
            if (i, j) in labels:
                raise ValueError("merged cells overlap")
            labels[i, j] = value
            # A number is a label, such as a year, only among the groups at the left of the table.
            if _is_number(value) and (firsts[i] < j or first_column < j == last_numbers):
                shares_amount.add(i)
    for (i, j), value in labels.items():
        if firsts[i] >= 0 and i not in shares_amount:
            rows[i] += [None] * (j + 1 - len(rows[i]))
            rows[i][j] = value


def _is_number(value: object) -> bool:
    return type(value) in (int, float)
