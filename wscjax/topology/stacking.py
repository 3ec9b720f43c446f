"""Padding complexes to one shape, for `vmap`."""

from collections.abc import Iterable
from itertools import zip_longest

import jax
import numpy as np

from wscjax.topology.boundaries import host_sides
from wscjax.topology.builders import builder
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    Pivots,
    Sides,
    check_order,
    has_polygons,
    is_reduced,
    pivots,
)


@builder
def stack(complexes: Iterable[Complex]) -> Complex:
    """One padded `Complex` with a leading axis, to map over with `jax.vmap`.

    A member's simplices come first, and `counts` says how many it has. Padding changes no result:
    padded entries of a signal are ignored, and are zero in every output. Labels and positions are
    kept if all members have the same labels, or positions of one dimension. Members with
    polygons may be mixed with simplicial ones.

    A stack has a length, and is indexed, sliced and iterated as an array is. A member keeps its
    padding, and so fits its row of any result of `vmap` or `sweep`.

    >>> both = wsc.stack([wsc.from_simplices([(0, 1, 2)]), wsc.from_simplices([(0, 1), (2, 3)])])
    >>> both.sizes, jax.vmap(wsc.betti)(both).tolist()
    ((4, 3, 1), [[1, 0, 0], [2, 0, 0]])
    >>> len(both), wsc.simplices(both[-1], 1).tolist()
    (2, [[0, 1], [2, 3]])
    """
    members = list(complexes)
    if not members:
        raise ValueError("there is nothing to stack; pass at least one complex")
    for cx in members:
        check_order(cx, 0)
    sizes = [max(n) for n in zip_longest(*(cx.sizes for cx in members), fillvalue=0)]
    holes = tuple(max(n) for n in zip_longest(*(cx.holes for cx in members), fillvalue=0))

    def by_order(field: str, k: int, shape: tuple[int, ...], fill: int) -> np.ndarray:
        return _pad(
            [getattr(cx, field)[k] if k <= cx.order else None for cx in members], shape, fill
        )

    found = []
    for k in range(1, len(sizes)):
        if all(is_reduced(cx, k) for cx in members):
            rows, columns, ranks = zip(*(pivots(cx, k) for cx in members), strict=True)
            shape = (min(sizes[k - 1 : k + 1]),)
            found.append(Pivots._make((_pad(rows, shape), _pad(columns, shape), np.array(ranks))))
    dimensions = {0 if cx.positions is None else cx.positions.shape[1] for cx in members}
    dimension = max(dimensions) if len(dimensions) == 1 else 0
    points = [cx.positions for cx in members]
    sides = _sides(members) if any(map(has_polygons, members)) else None
    faces = [
        np.zeros((len(members), n, 0), np.int32)
        if sides is not None and k == 2
        else by_order("faces", k, (n, k + 1), 0)
        for k, n in enumerate(sizes)
    ]
    fields = {
        "weights": tuple(by_order("weights", k, (n,), 1) for k, n in enumerate(sizes)),
        "counts": _pad([cx.counts for cx in members], (len(sizes),)),
        "positions": _pad(points, (sizes[0], dimension)) if dimension else None,
        "faces": tuple(faces),
        "sides": sides,
        "ids": _pad([cx.ids for cx in members], (sizes[0], 2)),
        "pivots": tuple(found),
        "ticket": np.zeros(len(members), np.int32),
    }
    labels = members[0].labels if len({cx.labels for cx in members}) == 1 else None
    padded = any(cx.padded or cx.sizes != tuple(sizes) for cx in members)
    return Complex(**jax.device_put(fields), holes=holes, padded=padded, labels=labels)


def _sides(members: list[Complex]) -> Sides:
    """If any member has polygons, the others' triangles are stored as such too."""
    own = [host_sides(cx) if cx.sides is None else cx.sides for cx in members]
    longest = max(len(sides.edge) for sides in own)
    return Sides._make(_pad(column, (longest,)) for column in zip(*own, strict=True))


def _pad(arrays: Iterable[ArrayLike], shape: tuple[int, ...], fill: int = 0) -> np.ndarray:
    """The arrays along a new axis, each lengthened to `shape`. `None` stands for an empty one."""
    arrays = list(arrays)
    dtype = np.result_type(*{a.dtype for a in arrays if a is not None})
    out = np.full((len(arrays), *shape), fill, dtype)
    for row, array in zip(out, arrays, strict=True):
        if array is not None:
            row[: len(array)] = array
    return out
