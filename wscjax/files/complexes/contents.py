"""What each reader of complexes is given, and what it finds."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wscjax.files.limits import require_few, require_lines, require_short_lines, require_words
from wscjax.files.text import decode, lines
from wscjax.files.unpacking import open_file
from wscjax.topology.closure import MAX_SIMPLICES
from wscjax.topology.reduction import MAX_CORE


@dataclass(frozen=True)
class Source:
    """A file, and the options for reading it."""

    name: str
    max_bytes: int
    encoding: str | None = None
    delimiter: str | None = None
    max_simplices: int = MAX_SIMPLICES
    order: int | None = None
    max_core: int = MAX_CORE
    data: bytes | None = None  # Unpacked, if the file has been read.
    wants_node_data: bool = False
    polygons: bool = False  # Whether they are kept whole.
    weights: bool = True  # Whether those of the file are used.

    def read(self) -> bytes:
        return open_file(self.name, self.max_bytes).data if self.data is None else self.data

    def text(self, data: bytes) -> str:
        """The text of a format that has no labels, so that its comments may hold any bytes."""
        require_lines(self.name, data, self.max_bytes)
        text = decode(data, self.name, self.encoding, "replace")
        require_short_lines(self.name, text, self.max_bytes)
        require_words(self.name, text, self.max_bytes)
        return text

    def require_numbers(self, count: int) -> None:
        """Refuse more binary numbers than the same file could hold as text."""
        require_few(self.name, count, "numbers", self.max_bytes)

    def at(self, line: int) -> str:
        return f"{self.name}, line {line}"

    def place(self, lines: Mapping[str, Sequence[int]], kind: str, i: int) -> str:
        """That of a "vertex" or a "face" of a mesh: its line, or in a binary file its number."""
        return self.at(lines[kind][i]) if lines else f"{self.name}, {kind} {i}"

    def require_count(self, count: int, what: str) -> None:
        """Refuse a count that is past the limit, before anything of that size is made."""
        if count > self.max_simplices:
            raise ValueError(
                f"{self.name} lists {count:,} {what}, past the limit of {self.max_simplices:,}; "
                "raise `max_simplices` if that count is right"
            )


class Contents(NamedTuple):
    """The parts of a complex, mostly as `from_simplices` takes them."""

    simplices: list[np.ndarray]
    labels: Sequence[Hashable] | None = None
    positions: np.ndarray | None = None  # A row for each node, in the order of their ids.
    weights: Mapping[tuple[int, ...], float] = {}
    faces: list[np.ndarray] | None = None  # Of a mesh, by size, before they were split.
    node_data: Mapping[str, np.ndarray] = {}  # Arrays by name, with a row for each node.
    unsplit: str | None = None  # Why its polygons cannot become triangles, if they cannot.


def worded_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the words of each line that has any before a `#`."""
    for number, line in enumerate(lines(text), 1):
        if words := line.partition("#")[0].split():
            yield number, words


def by_size(vertices: np.ndarray, sizes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cut `vertices` into runs of `sizes`. For each size, yield their rows and their numbers."""
    starts, order = sizes.cumsum() - sizes, np.argsort(sizes, kind="stable")
    for numbers in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        if len(numbers) and (size := sizes[numbers[0]]):
            yield vertices[starts[numbers, None] + np.arange(size)], numbers


def distinct_by_size(vertices: np.ndarray, sizes: np.ndarray, where: Callable) -> list[np.ndarray]:
    """The rows of `by_size`, none of which may repeat a vertex. `where` tells the place of one."""
    groups = []
    for rows, numbers in by_size(vertices, sizes):
        for i in numbers[(np.diff(np.sort(rows)) == 0).any(1)][:1]:
            raise ValueError(f"{where(i)}: a vertex is repeated; list each one once")
        groups.append(rows)
    return groups
