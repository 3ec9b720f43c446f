"""Between a `Complex` and what it means: plain fields that no release will change."""

import dataclasses
import operator
from typing import Any, Unpack

import jax
import numpy as np

from wscjax.topology.builders import Limits, from_simplices
from wscjax.topology.cell_builders import fill
from wscjax.topology.labelling import own_loops, simplices, with_weights
from wscjax.topology.polygons import Loops, as_loops
from wscjax.topology.record import Complex, Labels, Pivots, Sides, has_polygons
from wscjax.topology.stacking import stack


def pack(cx: Complex) -> dict[str, Any]:
    """The fields to save. Those of a stack keep their leading axes and their padding.

    Polygons are the vertices of all `loops` in a row, and their `lengths`. Their table is zero.
    """
    host = jax.device_get(_checked(cx))
    batch = host.counts.shape[:-1]
    tables = [np.zeros((*batch, n, k + 1), np.int64) for k, n in enumerate(cx.sizes)]
    polygons = {}
    if cx.sides is not None:
        polygons["loops"] = np.zeros(cx.sides.edge.shape, np.int64)
        polygons["lengths"] = np.zeros(cx.weights[2].shape, np.int64)
    for index in np.ndindex(batch):
        member = jax.tree.map(operator.itemgetter(index), host)
        for k, table in enumerate(tables):
            if has_polygons(member, k):
                for name, values in zip(polygons, own_loops(member), strict=True):
                    polygons[name][index][: len(values)] = values
            else:
                table[index][: member.counts[k]] = simplices(member, k)
    return polygons | {
        "simplices": tables,
        "counts": np.asarray(host.counts),
        "weights": list(cx.weights),
        "positions": cx.positions,
        "labels": None if cx.labels is None else list(cx.labels),
    }


def unpack(fields: dict[str, Any], **limits: Unpack[Limits]) -> Complex:
    """Undo `pack`, working out again all that it left out."""
    tables, counts, labels = fields["simplices"], fields["counts"], fields["labels"]
    batch, sizes = counts.shape[:-1], tuple(table.shape[-2] for table in tables)
    # An array without entries can have any length, at no cost in the file.
    if any(table.shape != (*batch, sizes[k], k + 1) for k, table in enumerate(tables)):
        raise ValueError("its simplices do not match their counts; save it again")
    members = []
    for index in np.ndindex(batch):
        rows = [tables[k][index][:n] for k, n in enumerate(counts[index])]
        loops = _loops(fields, index) if "loops" in fields else None
        members.append(_member(rows, loops, labels, limits))
    cx = members[0]
    sides = fields["loops"].shape[-1] if "loops" in fields else None
    if batch or cx.sizes != sizes or sides != (cx.sides and len(cx.sides.edge)):
        stacked = jax.device_get(stack([*members, _padding(sizes, cx.labels, sides)]))
        cx = jax.device_put(jax.tree.map(lambda x: x[:-1].reshape(batch + x.shape[1:]), stacked))
    cx = dataclasses.replace(cx, weights=tuple(fields["weights"]), positions=fields["positions"])
    if cx.sizes != sizes or (cx.positions is not None and cx.positions.shape[-2] != sizes[0]):
        raise ValueError("its weights or positions do not match its simplices; save it again")
    return _checked(cx)


def _loops(fields: dict[str, Any], index: tuple[int, ...]) -> Loops:
    vertices = fields["loops"][index]
    lengths = fields["lengths"][index][: fields["counts"][index][2]]
    if (lengths < 3).any() or lengths.sum(dtype=float) > len(vertices):
        raise ValueError("its loops do not match their lengths; save it again")
    return as_loops(Loops(vertices[: lengths.sum()], lengths).listed())


def _member(rows: list[np.ndarray], loops: Loops | None, labels: Any, limits: Limits) -> Complex:
    """One complex, which must come out in the order in which it was saved."""
    if loops is not None and (loops.lengths > 3).any():
        rows = rows[:2]
        member = fill(from_simplices(rows, labels=labels, **limits), loops, **limits)
        is_same = all(map(np.array_equal, own_loops(member), loops))
    else:
        if loops is not None:  # a simplicial member of a stack that holds polygons
            rows[2] = loops.vertices.reshape(-1, 3)
        member = from_simplices(rows, labels=labels, **limits)
        is_same = True
    if not (is_same and all(np.array_equal(simplices(member, k), a) for k, a in enumerate(rows))):
        raise ValueError("its simplices are incomplete or out of order; save it again")
    return member


def _checked(cx: Complex) -> Complex:
    """The complex, if its weights are positive and finite."""
    for k, w in enumerate(cx.weights):
        cx = with_weights(cx, k, w)
    return cx


def _padding(sizes: tuple[int, ...], labels: Labels | None, sides: int | None) -> Complex:
    """A complex of padding alone, which makes a stack take its sizes."""
    none = np.zeros(0, np.int32)
    fields: dict[str, Any] = {
        "weights": tuple(np.ones(n) for n in sizes),
        "counts": np.zeros(len(sizes), np.int32),
        "faces": tuple(none.reshape(0, k + 1) for k in range(len(sizes))),
        "ids": np.zeros((0, 2), np.uint32),
        "pivots": (Pivots._make((none, none, np.int32(0))),) * (len(sizes) - 1),
        "ticket": np.int32(0),
        "sides": None if sides is None else Sides._make(np.zeros((3, sides), np.int32)),
    }
    return Complex(**fields, positions=None, holes=(), padded=False, labels=labels)
