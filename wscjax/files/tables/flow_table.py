"""What `read_flows` returns."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from wscjax.files.tables.one_way import OneWayLinks
from wscjax.files.text import count, quote
from wscjax.topology.labelling import describe
from wscjax.topology.record import Complex


@dataclass(frozen=True, eq=False)
class FlowTable:
    """The flows of a table, on the complex that its rows span."""

    complex: Complex
    flows: np.ndarray = field(repr=False)  # (M, E) float64, NaN where unobserved.
    labels: tuple[str, ...] = field(repr=False)  # labels[v] names vertex v.
    snapshots: tuple[str, ...] = field(repr=False)  # snapshots[m] names flows[m].
    notes: tuple[str, ...]  # What was guessed, merged or left out.
    first_gap: str | None = field(default=None, repr=False)  # Where the first empty value is.
    times: np.ndarray | None = field(default=None, repr=False)  # (M,) in steps, if known.
    direction: np.ndarray | None = field(default=None, repr=False)  # (E,) of its rows; 0 if both.
    features: np.ndarray | None = field(default=None, repr=False)  # (E, F), NaN where unknown.
    feature_names: tuple[str, ...] = field(default=(), repr=False)
    links: OneWayLinks | None = field(default=None, repr=False)  # With line ids or `directed`.
    # (M, E) each snapshot's own edge weights, for means and rankings; 0 where a pair did not meet.
    weights: np.ndarray | None = field(default=None, repr=False)
    supply: np.ndarray | None = field(default=None, repr=False)  # (M, N) NaN where unknown.
    currents: bool = field(default=False, repr=False)  # The edge weights are their conductances.

    @property
    def observed(self) -> np.ndarray:
        """The (M, E) mask of the flows that have a value."""
        return ~np.isnan(self.flows)

    def require_complete(self) -> None:
        """Raise a ValueError that names the first gap, if there is one."""
        gaps = ~self.observed
        if (missing := int(gaps.sum())) and self.first_gap is None:
            m, edge = np.unravel_index(gaps.argmax(), gaps.shape)
            raise ValueError(
                f"the edge {describe(self.complex, 1, int(edge))} has no value in the snapshot "
                f"{quote(str(self.snapshots[m]))} ({count(missing, 'unobserved flow')} in all); "
                "set `absent` to zero for no flow, or estimate the gaps with interpolate"
            )
        if missing:
            raise ValueError(
                f"{self.first_gap}: the value is empty ({count(missing, 'unobserved flow')} in "
                "all); write 0 for no flow or set `empty` to zero, or estimate the gaps with "
                "interpolate"
            )

    def without_absent_steps(self) -> "FlowTable":
        """The table without the snapshots that only stand for the steps that its times skip."""
        kept = np.asarray(self.observed.any(1))
        if self.first_gap is not None or self.times is None or kept.all() or not kept.any():
            return self
        arrays = {name: getattr(self, name) for name in ("flows", "times", "weights", "supply")}
        arrays = {name: array[kept] for name, array in arrays.items() if array is not None}
        if self.links is not None and self.links.flows is not None:
            arrays["links"] = self.links._replace(flows=self.links.flows[kept])
        return replace(self, snapshots=tuple(compress(self.snapshots, kept)), **arrays)
