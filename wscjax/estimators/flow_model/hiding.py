"""Which known values to hide for validation, so that they resemble the table's own gaps."""

import numpy as np

SHARE = 1 / 7
"""Of the known values, the most that a fold hides."""
ENOUGH_GAPS = 1000
"""Separate gaps that tell methods apart. Folds are added until they hide as many."""
MAX_FOLDS = 5
MAX_SHIFTS = 100
LITTLE_ROOM = 200
"""If fewer gaps would fit on the edges that have them, the pattern moves to other edges too."""


def folds(observed: np.ndarray, link: np.ndarray, in_time: bool) -> list[np.ndarray]:
    """Masks `(M, E)` of known values to hide. The edges of one `link` are hidden together."""
    _, first, column = np.unique(link, return_index=True, return_inverse=True)
    known, rng = observed[:, first], np.random.default_rng(0)
    measured = known.any(0)
    gaps = ~known & measured
    whole_edges = np.sum(~measured) * len(known) > gaps.sum()
    turn = rng.permutation(len(first))
    turn = np.argsort(np.lexsort((turn, ~measured))) % round(1 / SHARE)

    found: list[np.ndarray] = []
    count = 0
    for fold in range(MAX_FOLDS):
        if whole_edges or len(known) == 1:
            hidden = known & (turn == fold)
        else:
            hidden = _shifted(gaps, known, rng) if gaps.any() else np.zeros_like(known)
            hidden = hidden if hidden.any() else known & (rng.random(known.shape) < SHARE)
        if hidden.any() and (known & ~hidden).any():
            found.append(hidden[:, column] & observed)
            count += np.sum(_starts(hidden) if in_time or whole_edges else hidden)
        if count >= ENOUGH_GAPS:
            break
    return found


def _shifted(gaps: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The gaps, moved to other snapshots: several times if they are few, and thinned if many."""
    values = known[:, gaps.any(0)].sum()
    moves_across = values / gaps.sum() * _starts(gaps).sum() < LITTLE_ROOM
    most = SHARE * (known.sum() if moves_across else values)
    hidden = np.zeros_like(known)
    for _ in range(MAX_SHIFTS):
        moved = np.roll(gaps, rng.integers(1, len(gaps)), 0)
        hidden |= known & (rng.permutation(moved, axis=1) if moves_across else moved)
        if hidden.sum() > most / 2 or _starts(hidden).sum() >= ENOUGH_GAPS:
            break
    if hidden.sum() <= most:
        return hidden
    # A gap stays or goes whole, and so does an outage of nearly all edges at once.
    outage = hidden.sum(1) >= 0.9 * known.sum(1)
    chance = np.where(outage[:, None], rng.random((len(known), 1)), rng.random(known.shape))
    began = np.maximum.accumulate(_starts(hidden) * np.arange(len(known))[:, None])
    chance = np.take_along_axis(chance, began, 0)
    return hidden & (chance <= np.quantile(chance[hidden], most / hidden.sum()))


def _starts(hidden: np.ndarray) -> np.ndarray:
    """The first value of each run of hidden ones."""
    return np.diff(hidden, axis=0, prepend=False) & hidden
