"""From values on edges to values on their parallel lines."""

from collections.abc import Mapping

import numpy as np

from wscjax.files.tables import parallel
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.one_way import OneWayLinks

PARTS = ("gradient", "curl", "harmonic")


def on_lines(
    table: FlowTable, lines: OneWayLinks, arrays: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Arrays of shape `(..., E)` as `(..., L)`, still in the direction of the edges.

    The parts of a decomposition divide as the conductances do, and other values as the measured
    flows do. Where an array holds the table's own flows, the lines keep their readings.
    """
    divided = parallel.division(lines)
    readings = parallel.along_edges(lines)
    seen = ~np.isnan(readings)
    # Twins with a gap divide among themselves what the others leave of their edge's flow.
    known = parallel.on_edges(lines, np.nan_to_num(readings))[:, lines.edge]
    size = abs(divided.share) + 1e-12
    unseen = parallel.on_edges(lines, ~seen * size)[:, lines.edge]
    portion = np.divide(size, unseen, out=np.zeros(seen.shape), where=~seen)

    found = {}
    for name, array in arrays.items():
        on_edge = array[..., lines.edge]
        if array.dtype.kind not in "iuf" or name == "sensor":
            found[name] = seen if np.array_equal(array, table.observed) else on_edge
        elif name == "weight":
            is_given = np.allclose(array, table.complex.weights[1], atol=0)
            found[name] = on_edge * (lines.share if is_given else abs(divided.share))
        elif name == "variance":
            found[name] = on_edge * divided.share**2 + divided.scatter**2
        elif name == "std":
            found[name] = np.hypot(on_edge * divided.share, divided.scatter)
            if _are_own(table, arrays.get("flow")):
                beside = np.where(on_edge > 0, 1, np.maximum(1 - unseen, 1e-12))
                in_gaps = np.hypot(on_edge * portion, divided.scatter / beside)
                as_read = np.where(unseen > 0, 0, on_edge * abs(divided.share))
                found[name] = np.where(seen, as_read, in_gaps)
        elif _are_own(table, array):
            found[name] = np.where(seen, readings, portion * (on_edge - known))
        else:
            found[name] = on_edge * divided.share
    if arrays.keys() >= set(PARTS):
        found |= {name: arrays[name][..., lines.edge] * lines.share for name in PARTS}
        if _are_own(table, np.sum([arrays[name] for name in PARTS], 0)):
            found["curl"] = found["curl"] + between_twins(table, lines)
    return found


def between_twins(table: FlowTable, lines: OneWayLinks) -> np.ndarray:
    """The `(M, L)` flows that go out by one twin and back by another, which are curl."""
    return parallel.along_edges(lines) - lines.share * table.flows[:, lines.edge]


def _are_own(table: FlowTable, array: np.ndarray | None) -> bool:
    """Whether an array has the table's flows wherever those are known, but for rounding."""
    if array is None or array.shape != table.flows.shape:
        return False
    flows = table.flows[table.observed]
    rounding = 1e-5 * abs(flows).max(initial=0)
    return bool(np.all(abs(array[table.observed] - flows) <= rounding))
