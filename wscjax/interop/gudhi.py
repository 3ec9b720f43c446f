"""GUDHI simplex trees."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import numpy as np

from wscjax.core.optional import require
from wscjax.interop.listing import Listing, check_type, is_weighted
from wscjax.topology.builders import Limits
from wscjax.topology.labelling import simplices
from wscjax.topology.record import ArrayLike, Complex, refuse_polygons


def from_gudhi(
    tree: Any,
    order: int | None = None,
    *,
    labels: Sequence[Hashable] | None = None,
    positions: ArrayLike | None = None,
    **limits: Unpack[Limits],
) -> Complex:
    """The complex of a GUDHI `SimplexTree`, with unit weights.

    Filtration values are not weights; `extract_signal(cx, tree, "filtration", k)` reads them. A
    tree has no labels or positions, so pass them as to `from_simplices`.
    """
    return read(tree).to_complex(order, None, None, labels=labels, positions=positions, **limits)


def to_gudhi(cx: Complex) -> Any:
    """A GUDHI `SimplexTree` on the vertex ids, with all filtration values 0.

    A tree has no place for labels, positions or weights. Weights other than 1 bring a warning.
    """
    refuse_polygons(cx, "to_gudhi")
    tree, ids = require("gudhi").SimplexTree(), simplices(cx, 0)
    if ids.min() < 0 or ids.max() >= 2**31:
        raise ValueError(
            f"vertex ids run from {ids.min()} to {ids.max()}, but GUDHI takes 0 to 2^31 - 1; "
            "number the vertices from 0"
        )
    if is_weighted(cx):
        warnings.warn("a SimplexTree has no place for weights; they are left out", stacklevel=2)
    for k in range(cx.order + 1):
        rows = simplices(cx, k)
        tree.insert_batch(rows.T.astype(np.int32), np.zeros(len(rows)))
    return tree


def read(tree: Any) -> Listing:
    """The listing of a `SimplexTree`."""
    check_type(tree, require("gudhi").SimplexTree)
    cells = {tuple(sorted(ids)): {"filtration": value} for ids, value in tree.get_simplices()}
    nodes = {ids[0]: cells.pop(ids) for ids in list(cells) if len(ids) == 1}
    return Listing(nodes, list(cells), list(cells.values()))
