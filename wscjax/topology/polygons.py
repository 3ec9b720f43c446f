"""Loops of vertices on the host: checking them, and putting them in the one form that is stored."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wscjax.core.entry import masked_as_nan
from wscjax.topology.boundaries import host_sides
from wscjax.topology.closure import ranges
from wscjax.topology.record import ArrayLike, Complex

JOINT = " > "


class Loops(NamedTuple):
    """Loops of any lengths, one after another."""

    vertices: np.ndarray  # (S,)
    lengths: np.ndarray  # (C,)

    @property
    def starts(self) -> np.ndarray:
        return self.lengths.cumsum() - self.lengths

    @property
    def owner(self) -> np.ndarray:
        """The loop of each entry."""
        return np.arange(len(self.lengths)).repeat(self.lengths)

    def stepped(self, start: np.ndarray | int, direction: np.ndarray | int = 1) -> np.ndarray:
        """The vertices, if each loop is walked from its place `start` in that direction."""
        first = self.starts[self.owner]
        place = start + direction * (np.arange(len(first)) - first)
        return self.vertices[first + place % self.lengths[self.owner]]

    def listed(self) -> list[np.ndarray]:
        return np.split(self.vertices, self.lengths.cumsum())[:-1]

    def as_bytes(self) -> list[bytes]:
        """They sort as the loops do, if no vertex is negative."""
        data = self.vertices.astype(">u8").tobytes()
        ends = (8 * self.lengths.cumsum()).tolist()
        return [data[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def take(self, chosen: np.ndarray) -> "Loops":
        """The loops at these places."""
        lengths = self.lengths[chosen]
        return Loops(self.vertices[ranges(self.starts[chosen], lengths)[1]], lengths)


def as_loops(given: Iterable[ArrayLike]) -> Loops:
    """Checked loops of vertex ids, from sequences or from the rows of an array."""
    if getattr(given, "ndim", 0) == 2 and not np.ma.is_masked(given):
        rows = np.asarray(given)
        vertices, lengths = rows.ravel(), np.full(len(rows), rows.shape[1])
    else:
        listed = [_as_loop(item) for item in given]
        vertices = np.concatenate(listed) if listed else np.zeros(0, int)
        lengths = np.array([len(loop) for loop in listed], int)
    if vertices.dtype.kind not in "iuf" or not np.all(vertices == np.round(vertices)):
        raise ValueError(
            f"loops must be of integer vertex ids, got {vertices[:3].tolist()}; number the "
            "vertices, and pass their names as `labels`"
        )
    loops = Loops(vertices.astype(np.int64), lengths)
    for i in np.flatnonzero(lengths < 3)[:1]:
        raise ValueError(
            f"{name(loops, i)} has under three vertices; pass such as `edges`, or drop it"
        )
    order = np.lexsort((loops.vertices, loops.owner))
    is_repeat = (np.diff(loops.vertices[order]) == 0) & (np.diff(loops.owner) == 0)
    for entry in np.flatnonzero(is_repeat)[:1]:
        raise ValueError(
            f"{name(loops, loops.owner[entry])} repeats the vertex {loops.vertices[order[entry]]}; "
            "list each vertex once, without closing the loop, and split one that touches itself"
        )
    return loops


def canonical(loops: Loops) -> tuple[Loops, np.ndarray]:
    """Each loop from its least vertex towards the lesser neighbour; and -1 where that turns it."""
    if not len(loops.lengths):
        return loops, np.zeros(0, int)
    least = np.minimum.reduceat(loops.vertices, loops.starts)
    entry = np.flatnonzero(loops.vertices == least[loops.owner])
    direction = np.where(loops.stepped(1)[entry] < loops.stepped(-1)[entry], 1, -1)
    start = (entry - loops.starts)[loops.owner]
    return loops._replace(vertices=loops.stepped(start, direction[loops.owner])), direction


def node_polygons(cx: Complex) -> Loops:
    """The cells of order 2, triangles too, as positions in a node signal."""
    edge, cell, sign = host_sides(cx)
    if not len(edge):
        return Loops(np.zeros(0, int), np.zeros(0, int))
    head, tail = np.asarray(cx.faces[1]).T
    return Loops(np.where(sign > 0, tail[edge], head[edge]).astype(int), np.bincount(cell))


def name(loops: Loops, i: int) -> str:
    """A loop, for a message."""
    vertices = loops.take(np.array([i])).vertices.tolist()
    shown = ", ".join(map(str, vertices[:12])) + ", ..." * (len(vertices) > 12)
    return f"loop {i}, ({shown}),"


def walk_text(labels: Sequence[Hashable]) -> str:
    """A loop for a table: "A > B > C > A"."""
    return JOINT.join(map(str, (*labels, labels[0])))


def _as_loop(item: ArrayLike) -> np.ndarray:
    if isinstance(item, set | frozenset):
        raise ValueError(f"the set {item} has no order; pass each loop as a list of vertices")
    if isinstance(item, np.ma.MaskedArray):  # a table of polygons masks the ends of short rows
        item = masked_as_nan(item[: item.count()])
    loop = np.asarray(item if hasattr(item, "shape") or not np.iterable(item) else list(item))
    if loop.ndim != 1:
        raise ValueError(
            f"{item!r} is not a loop; pass sequences of vertices, such as (0, 1, 2, 3)"
        )
    return loop if loop.size else loop.astype(int)
