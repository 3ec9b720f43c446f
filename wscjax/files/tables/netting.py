"""From a list of values to one flow for each edge and snapshot."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wscjax.files.tables.links import Links
from wscjax.files.text import count, quote


class Slots(NamedTuple):
    """Where each value of a `Links` goes in the array of flows."""

    snapshot: np.ndarray  # (R,)
    edge: np.ndarray  # (R,)
    sign: np.ndarray  # (R,) -1 where the value runs against its edge.
    shape: tuple[int, int]

    @property
    def slot(self) -> np.ndarray:
        return self.snapshot * self.shape[1] + self.edge


def logarithms(links: Links) -> Links:
    for i in np.flatnonzero(links.values <= 0)[:1]:
        raise ValueError(
            f"{links.rows.where(i)}: {links.values[i]:g} has no logarithm; give a positive rate, "
            "leave the cell empty, or drop `log`"
        )
    return replace(links, values=np.log(links.values))


def combine(links: Links, slots: Slots, mean: bool, notes: list[str]) -> np.ndarray:
    """The `(M, E)` sums or means. An empty value makes a sum NaN, and is left out of a mean."""
    slot, size = slots.slot, slots.shape[0] * slots.shape[1]
    values = slots.sign * links.values
    if links.imports is not None and not mean:
        values = values / _reports(links.imports, 2 * slot + (slots.sign < 0), notes)
    if mean:
        known = np.bincount(slot, ~np.isnan(values), size)[slot]
        values = np.where(known > 0, np.nan_to_num(values) / np.maximum(known, 1), np.nan)
    order = np.argsort(values)  # So that rounding does not depend on the order of the rows.
    flows = np.bincount(slot[order], values[order], size)
    for i in np.flatnonzero(np.isinf(flows[slot]))[:1]:
        raise ValueError(
            f"{links.rows.where(i)}: the sum for this edge overflows; use a larger unit"
        )
    return flows.reshape(slots.shape)


def note_repeats(slots: Slots, mean: bool, directed: bool, notes: list[str]) -> None:
    if not directed and (backward := int((slots.sign < 0).sum())):
        notes.append(f"Subtracted {count(backward, 'row')} in the reverse direction of an edge.")
    kinds = slots.slot if mean else 2 * slots.slot + (slots.sign < 0)
    if repeated := len(kinds) - len(np.unique(kinds)):
        verb, word = ("Averaged", "with") if mean else ("Added", "to")
        notes.append(f"{verb} {count(repeated, 'repeated row')} {word} an earlier one.")


def row_counts(links: Links, slots: Slots) -> np.ndarray:
    """The `(M, E)` numbers of rows that have a value."""
    size = slots.shape[0] * slots.shape[1]
    return np.bincount(slots.slot, ~np.isnan(links.values), size).reshape(slots.shape)


def directions(slots: Slots) -> np.ndarray:
    """For each edge, 1 if all its rows run along it, -1 if all run against it, and else 0."""
    along, against = (np.bincount(slots.edge, slots.sign == s, slots.shape[1]) > 0 for s in (1, -1))
    return along.astype(float) - against


def edge_features(links: Links, slots: Slots, notes: list[str]) -> np.ndarray | None:
    """The `(E, F)` means over each edge's rows, with NaN where it has no value."""
    if not links.features:
        return None
    columns, varying = [], []
    for name, values in links.features.items():
        known = ~np.isnan(values)
        edge, values = slots.edge[known], values[known]
        with np.errstate(invalid="ignore"):
            means = np.bincount(edge, values, slots.shape[1]) / np.bincount(
                edge, None, slots.shape[1]
            )
        columns.append(means)
        varying += [name] * (not np.allclose(means[edge], values, atol=0))
    if varying:
        notes.append(f"Rows of one edge differ in {quote(*varying)}, so the edge has their mean.")
    return np.stack(columns, axis=1)


def _reports(imports: np.ndarray, kinds: np.ndarray, notes: list[str]) -> np.ndarray:
    """How many of its two ends report each row's flow."""
    group = np.unique(kinds, return_inverse=True)[1]
    reports = sum((np.bincount(group, side) > 0).astype(int) for side in (imports, ~imports))
    if mirrored := int(np.sum(reports == 2)):
        notes.append(f"Took the mean of {count(mirrored, 'flow')} that both ends report.")
    return np.asarray(reports)[group]
