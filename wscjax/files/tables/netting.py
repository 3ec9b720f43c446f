"""From a list of values to one flow for each edge and snapshot."""

from typing import NamedTuple

import numpy as np

from wscjax.files.tables.codes import number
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

    def add(self, values: np.ndarray | None = None) -> np.ndarray:
        """The `(M, E)` sums of a number for each value; by default, the numbers of values."""
        return np.bincount(self.slot, values, self.shape[0] * self.shape[1]).reshape(self.shape)

    def on_edges(self, values: np.ndarray | None = None) -> np.ndarray:
        """The same over all snapshots."""
        return np.bincount(self.edge, values, self.shape[1])


def combine(links: Links, slots: Slots, mean: bool, separate: bool) -> np.ndarray:
    """The `(M, E)` sums or means. An empty value makes a sum NaN, and is left out of a mean.

    `separate` links and lines each run their own way, so that none is said to be subtracted.
    """
    notes = links.rows.notes
    slot = slots.slot
    if not separate and (backward := np.count_nonzero(slots.sign < 0)):
        notes.append(f"Subtracted {count(backward, 'row')} in the reverse direction of an edge.")
    way = number(slot, (slots.sign < 0) & (not mean))
    if repeated := len(way) - way.max() - 1:
        verb, word = ("Averaged", "with") if mean else ("Added", "to")
        notes.append(f"{verb} {count(repeated, 'repeated row')} {word} an earlier one.")

    values = slots.sign * links.values
    if mean:
        known = slots.add(~np.isnan(values)).ravel()[slot]
        values = np.where(known > 0, np.nan_to_num(values) / np.maximum(known, 1), np.nan)
    elif links.imports is not None:
        reports = np.sum([np.bincount(way, end) > 0 for end in (links.imports, ~links.imports)], 0)
        values = values / reports[way]
        if mirrored := np.sum(reports == 2):
            notes.append(f"Took the mean of {count(mirrored, 'flow')} that both ends report.")
    # The rounding of a sum of three values must not depend on the order of the rows.
    order = np.argsort(values) if repeated else slice(None)
    flows = np.bincount(slot[order], values[order], slots.shape[0] * slots.shape[1])
    for i in np.flatnonzero(np.isinf(flows[slot]))[:1]:
        place = links.rows.where(i)
        raise ValueError(f"{place}: the sum for this edge overflows; use a larger unit")
    return flows.reshape(slots.shape)


def edge_features(links: Links, slots: Slots) -> np.ndarray | None:
    """The `(E, F)` means over each edge's rows, with NaN where it has no value."""
    columns, varying = [], []
    for name, values in links.features.items():
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            columns.append(slots.on_edges(np.nan_to_num(values)) / slots.on_edges(known))
        varying += [name] * (not np.allclose(columns[-1][slots.edge[known]], values[known], atol=0))
    if varying:
        names = quote(*varying)
        links.rows.notes.append(f"Rows of one edge differ in {names}, so the edge has their mean.")
    return np.stack(columns, axis=1) if columns else None
