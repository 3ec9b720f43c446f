"""Columns as numbers, so that a text is looked at once, and rows are grouped by counting."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np


class Coded(NamedTuple):
    """Cells as places among their texts, which stand in the order in which they first come."""

    texts: list
    codes: np.ndarray

    @classmethod
    def of(cls, cells: Iterable) -> "Coded":
        first: dict = {}
        places = np.fromiter(map(first.setdefault, cells, itertools.count()), np.int64)
        return cls(list(first), number(places))

    @classmethod
    def among(cls, texts: np.ndarray, places: np.ndarray) -> "Coded":
        """The cells `texts[places]`, without the texts that none of them has."""
        first, codes = in_turn(places.ravel())
        return cls(texts[places.ravel()[first]].tolist(), codes.reshape(places.shape))

    def map(self, change: Callable) -> "Coded":
        """With each text changed. Those that are then equal become one."""
        texts, codes = Coded.of(map(change, self.texts))
        return Coded(texts, codes[self.codes])

    def each(self, value: Callable, dtype: type = bool) -> np.ndarray:
        """A function of each cell."""
        return np.fromiter(map(value, self.texts), dtype, len(self.texts))[self.codes]

    def take(self, chosen: np.ndarray) -> "Coded":
        """Some of the cells, among all of the texts."""
        return Coded(self.texts, self.codes[chosen])

    def tile(self, times: int) -> "Coded":
        return Coded(self.texts, np.tile(self.codes, times))

    def at(self, i: int | np.integer) -> Any:
        return self.texts[self.codes[i]]

    def row_of(self, text: Any) -> int:
        """The first row that has this text."""
        return int(np.argwhere(self.codes == self.texts.index(text))[0, 0])


def number(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of natural numbers from 0, in their order.

    >>> number(np.array([7, 2, 7, 7]), np.array([1, 5, 0, 1])).tolist()
    [2, 0, 1, 2]
    """
    numbers = np.asarray(keys[0], np.int64)
    if len(keys) > 1:
        numbers = numbers if len(keys) == 2 else number(*keys[:-1])
        numbers = numbers * (int(keys[-1].max(initial=0)) + 1) + keys[-1]
    if (size := numbers.max(initial=0) + 1) > 4 * len(numbers):
        return np.unique_inverse(numbers)[1]
    seen = np.zeros(size, bool)
    seen[numbers] = True
    return (seen.cumsum() - 1)[numbers]


def distinct(*keys: np.ndarray) -> int:
    """How many combinations there are."""
    return int(number(*keys).max(initial=-1)) + 1


def in_turn(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each combination first comes, and its number in that order for each place."""
    numbers = number(*keys)
    first = np.full(numbers.max(initial=-1) + 1, len(numbers))
    np.minimum.at(first, numbers, np.arange(len(numbers)))
    order = np.argsort(first, kind="stable")
    return first[order], np.argsort(order, kind="stable")[numbers]


def occurrence(keys: np.ndarray) -> np.ndarray:
    """How many equal keys come before each."""
    order = np.argsort(keys, kind="stable")
    counts = np.empty(len(keys), int)
    counts[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return counts
