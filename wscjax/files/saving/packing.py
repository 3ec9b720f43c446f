"""Between a `Complex` and what it means: plain fields that no release will change."""

import dataclasses
import operator
from typing import Any, Unpack

import jax
import numpy as np

from wscjax.topology.builders import Limits, from_simplices
from wscjax.topology.labelling import simplices, with_weights
from wscjax.topology.record import Complex, Labels, Pivots
from wscjax.topology.stacking import stack


def pack(cx: Complex) -> dict[str, Any]:
    """The fields to save. Those of a stack keep their leading axes and their padding."""
    host = jax.device_get(_checked(cx))
    batch = host.counts.shape[:-1]
    tables = [np.zeros((*batch, n, k + 1), np.int64) for k, n in enumerate(cx.sizes)]
    for index in np.ndindex(batch):
        member = jax.tree.map(operator.itemgetter(index), host)
        for k, table in enumerate(tables):
            table[index][: member.counts[k]] = simplices(member, k)
    return {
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
        members.append(member := from_simplices(rows, labels=labels, **limits))
        if not all(np.array_equal(simplices(member, k), given) for k, given in enumerate(rows)):
            raise ValueError("its simplices are incomplete or out of order; save it again")
    cx = members[0]
    if batch or cx.sizes != sizes:
        stacked = jax.device_get(stack([*members, _padding(sizes, cx.labels)]))
        cx = jax.device_put(jax.tree.map(lambda x: x[:-1].reshape(batch + x.shape[1:]), stacked))
    cx = dataclasses.replace(cx, weights=tuple(fields["weights"]), positions=fields["positions"])
    if cx.sizes != sizes or (cx.positions is not None and cx.positions.shape[-2] != sizes[0]):
        raise ValueError("its weights or positions do not match its simplices; save it again")
    return _checked(cx)


def _checked(cx: Complex) -> Complex:
    """The complex, if its weights are positive and finite."""
    for k, w in enumerate(cx.weights):
        cx = with_weights(cx, k, w)
    return cx


def _padding(sizes: tuple[int, ...], labels: Labels | None) -> Complex:
    """A complex of padding alone, which makes a stack take its sizes."""
    none = np.zeros(0, np.int32)
    fields: dict[str, Any] = {
        "weights": tuple(np.ones(n) for n in sizes),
        "counts": np.zeros(len(sizes), np.int32),
        "faces": tuple(none.reshape(0, k + 1) for k in range(len(sizes))),
        "ids": np.zeros((0, 2), np.uint32),
        "pivots": (Pivots._make((none, none, np.int32(0))),) * (len(sizes) - 1),
        "ticket": np.int32(0),
    }
    return Complex(**fields, positions=None, holes=(), padded=False, labels=labels)
