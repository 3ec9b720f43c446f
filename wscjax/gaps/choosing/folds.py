"""Folds: which known values to hide from a fit. Any function from a key and data may list them."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from wscjax.core.static import whole_number
from wscjax.gaps.choosing.subsets import RARE, rarely_measured, small_edges
from wscjax.gaps.data import Data, as_data, grid_of
from wscjax.gaps.hiding import turns_of_snapshots
from wscjax.sharding.placement import is_transforming
from wscjax.solvers.randomness import check_key
from wscjax.topology.record import ArrayLike, is_concrete

TURNS = 7
"""A fold hides at most one in so many of the known values."""
ENOUGH_GAPS = 1000
"""Separate gaps that tell methods apart. Folds are added until they hide as many."""
MAX_FOLDS = 5
MAX_SHIFTS = 100
LITTLE_ROOM = 200
"""If fewer gaps would fit on the edges that have them, the pattern moves to other edges too."""
ENOUGH_ON_AN_EDGE = 12
"""Gaps from which a small edge gets error bars of its own."""


class Fold(NamedTuple):
    """Values that a fit does not see, and on which its model is scored. A bare mask will do too.

    With `ahead`, the fit sees only the snapshots before the first hidden value. Its model then
    forecasts so many steps from each of up to 20 later origins, given the steps before each.
    """

    hidden: ArrayLike  # (M, E) a boolean mask
    ahead: int = 0


Folds = Callable[[Array, Data], Iterable[Fold | ArrayLike]]


def last_steps(ahead: int) -> Folds:
    """The folds of a backtest: the series' last fifth is forecast, `ahead` steps at a time."""
    return partial(_last_steps, ahead=whole_number("ahead", ahead))


def like_gaps(key: Array, data: Data) -> list[Fold]:
    """Up to five folds that resemble the data's own gaps. The edges of a link are hidden together.

    The gaps move to other snapshots, and each small edge gets enough to be judged alone. If some
    edges are rarely measured, others are hidden in turn, but for as few values. Data without gaps
    has values hidden at random.
    """
    data = as_data(data)
    y, observed = known_values(key, data)
    edge_of_link, link = _links(data)
    known = observed[:, edge_of_link]
    rare = rarely_measured(observed)[edge_of_link]
    gaps = ~known & ~rare
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    turn_of_link = _turns_of_links(rare, rng)
    by_whole_links = len(known) == 1 or (rare.any() and np.sum(~rare) > 1)

    def hidden_in(fold: int) -> np.ndarray:
        if by_whole_links:
            return _like_rare_links(known, rare) & (turn_of_link == fold)
        moved = _shifted(gaps, known, rng) if gaps.any() else gaps
        if moved.any():
            return moved
        turns = turns_of_snapshots(key, known.shape, TURNS)
        return known & (np.asarray(turns) == fold)

    folds: list[np.ndarray] = []
    hidden_gaps = 0
    for hidden in map(hidden_in, range(MAX_FOLDS)):
        if hidden.any() and (known & ~hidden).any():
            folds.append(hidden)
            hidden_gaps += len(np.unique(gap_numbers(hidden, known, data.times is not None)))
        if hidden_gaps >= ENOUGH_GAPS:
            break
    if folds and not by_whole_links:
        for small in np.flatnonzero(small_edges(y, observed)[edge_of_link] & gaps.any(0)):
            _top_up([hidden[:, small] for hidden in folds], gaps[:, small], rng)
    return [Fold(hidden[:, link] & observed) for hidden in folds]


def first_tested_step(steps: int, ahead: int) -> int:
    """Where `last_steps` cuts a series of so many steps."""
    return min(steps * 4 // 5, steps - ahead)


def checked_folds(key: Array, data: Data, folds: Folds) -> list[Fold]:
    """The folds for this data, each of which hides some known values and leaves others."""
    observed = known_values(key, data)[1]
    if not callable(folds):
        raise TypeError("`folds` is a function of a key and data; pass lambda key, data: masks")
    found = []
    for fold in folds(key, data):
        hidden, ahead = fold if isinstance(fold, Fold) else Fold(fold)
        hidden = np.asarray(hidden)
        if hidden.dtype != bool or hidden.shape != observed.shape:
            raise ValueError(
                f"a fold is {hidden.dtype} of shape {hidden.shape}; "
                f"give a list of boolean masks of shape {observed.shape}, like the data passed to "
                "`folds`, which may lack the edges that are hardly measured"
            )
        if not np.any(observed & hidden) or not np.any(observed & ~hidden):
            raise ValueError("a fold hides no known value, or all of them; leave that fold out")
        found.append(Fold(observed & hidden, ahead))
    if not found:
        raise ValueError("there are too few values to hide any; pass at least two")
    if len({bool(fold.ahead) for fold in found}) > 1:
        raise ValueError("some folds test forecasts, and others gaps; test each kind on its own")
    return found


def known_values(key: Array, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The flows and their mask in NumPy, for code whose shapes depend on their values."""
    check_key(key)
    data = as_data(data)
    cx = data.complex
    if (
        is_transforming()
        or not is_concrete(key, data)
        or np.asarray(cx.counts)[data.k] < cx.sizes[data.k]
    ):
        raise TypeError(
            "validation takes one unpadded complex, outside jit and vmap; "
            "under those, use fit_flow_model or another fit alone"
        )
    return np.asarray(data.flows), np.asarray(data.observed)


def gap_numbers(hidden: np.ndarray, observed: np.ndarray, in_time: bool) -> np.ndarray:
    """A number for each hidden value, which those that err together share.

    They are the values of one run in time, or of an edge that has few others left.
    """
    steps, edges = hidden.shape
    begins = starts(hidden) if in_time else hidden
    is_whole = np.sum(observed & ~hidden, 0) < RARE * observed.sum(0)
    within_edge = np.where(is_whole, 0, np.cumsum(begins, 0))
    return (np.arange(edges) * (steps + 1) + within_edge)[hidden]


def starts(hidden: np.ndarray) -> np.ndarray:
    """The first value of each run of hidden ones."""
    return np.diff(hidden, axis=0, prepend=False) & hidden


def _last_steps(key: Array, data: Data, ahead: int) -> list[Fold]:
    observed = known_values(key, data)[1]
    steps = grid_of(data).steps
    is_tested = steps >= first_tested_step(steps[-1] + 1, ahead)
    if not observed[~is_tested].any() or not observed[is_tested].any():
        raise ValueError(
            f"a series of {steps[-1] + 1} steps with these gaps cannot test a forecast of {ahead}; "
            "pass a longer series, or fewer steps ahead"
        )
    return [Fold(observed & is_tested[:, None], ahead)]


def _links(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The first edge of each link, and each edge's link, numbered from 0."""
    alone = -1 - np.arange(data.flows.shape[1])
    link: Any = alone if data.link is None else np.asarray(data.link)
    return np.unique(np.where(link < 0, alone, link), return_index=True, return_inverse=True)[1:]


def _turns_of_links(rare: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Turns that are dealt out evenly, first to the links that are not rare."""
    order = np.lexsort((rng.permutation(len(rare)), rare))
    return np.argsort(order) % TURNS


def _like_rare_links(known: np.ndarray, rare: np.ndarray) -> np.ndarray:
    """The values of the other links, but for those at which a rare one is measured."""
    if not rare.any():
        return known
    partner = np.resize(np.flatnonzero(rare), len(rare))
    return known & ~rare & ~known[:, partner]


def _top_up(hidden: list[np.ndarray], gaps: np.ndarray, rng: np.random.Generator) -> None:
    """Hide more of one edge's values in its folds `(M,)`, in runs as long as its usual gap."""
    length = round(gaps.sum() / starts(gaps).sum())
    most = np.sum(~gaps) / TURNS
    for attempt in range(MAX_SHIFTS):
        if sum(starts(fold).sum() for fold in hidden) >= ENOUGH_ON_AN_EDGE:
            break
        fold = hidden[attempt % len(hidden)]
        if fold.sum() + length <= most:
            begin = rng.integers(len(gaps) - length + 1)
            fold[begin : begin + length] |= ~gaps[begin : begin + length]


def _shifted(gaps: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The gaps, moved to other snapshots: several times if they are few, and thinned if many."""
    values = known[:, gaps.any(0)].sum()
    moves_across = values / gaps.sum() * starts(gaps).sum() < LITTLE_ROOM
    most = (known.sum() if moves_across else values) / TURNS
    hidden = np.zeros_like(known)
    for _ in range(MAX_SHIFTS):
        moved = np.roll(gaps, rng.integers(1, len(gaps)), 0)
        hidden |= known & (rng.permutation(moved, axis=1) if moves_across else moved)
        if hidden.sum() > most / 2 or starts(hidden).sum() >= ENOUGH_GAPS:
            break
    if hidden.sum() <= most:
        return hidden
    # A gap stays or goes whole, and so does an outage of nearly all edges at once.
    outage = hidden.sum(1) >= 0.9 * known.sum(1)
    chance = np.where(outage[:, None], rng.random((len(known), 1)), rng.random(known.shape))
    began = np.maximum.accumulate(starts(hidden) * np.arange(len(known))[:, None])
    chance = np.take_along_axis(chance, began, 0)
    return hidden & (chance <= np.quantile(chance[hidden], most / hidden.sum()))
