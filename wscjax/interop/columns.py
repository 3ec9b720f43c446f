"""The columns that name simplices in a table. They need no pandas."""

from collections.abc import Hashable, Sequence
from string import ascii_lowercase

import numpy as np

from wscjax.topology.labelling import node_labels, node_rows
from wscjax.topology.record import Complex


def label_columns(
    cx: Complex, k: int, snapshots: Sequence[Hashable] | None = None
) -> dict[str, np.ndarray]:
    """`node`, or `source` and `target`, or `a`, `b`, `c`, ..., in signal order without padding.

    With `snapshots` the rows repeat for each, after a column `snapshot`.
    """
    labels = np.fromiter(node_labels(cx), object)[node_rows(cx, k)]
    headers = (("node",), ("source", "target"), ascii_lowercase[: k + 1])[min(k, 2)]
    return for_each(snapshots, dict(zip(headers, labels.T, strict=True)))


def for_each(
    snapshots: Sequence[Hashable] | None, columns: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The columns once for each snapshot, if there are any, after a column that names it."""
    if snapshots is None:
        return columns
    rows = len(next(iter(columns.values())))
    repeated = {name: np.tile(column, len(snapshots)) for name, column in columns.items()}
    return {"snapshot": np.fromiter(snapshots, object).repeat(rows)} | repeated
