"""A `FlowTable` as the arguments of a fit, and placed on the edges of a model from elsewhere."""

from typing import Any, NamedTuple

import numpy as np

from wscjax.core.arrays import stage, xp
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.parallel import has_twins, with_twins_filled
from wscjax.files.text import quote
from wscjax.gaps.inference.posterior import Interpolated
from wscjax.topology.checks import check_mask
from wscjax.topology.labelling import node_labels, node_rows
from wscjax.topology.record import ArrayLike, Complex


def known_flows(table: FlowTable, observed: ArrayLike | None) -> np.ndarray:
    """With NaN in the gaps, but for those that follow from the flow of a parallel line."""
    flows: Any = table.flows
    if table.links is not None and has_twins(table.links):
        flows = with_twins_filled(table.links, flows)
    if observed is not None:
        check_mask(xp.asarray(observed), flows)
        flows = np.where(observed, flows, np.nan)
    return flows


def facts_of(table: FlowTable, **given: Any) -> dict[str, Any]:
    """What the table says of its times and edges, as arguments of `Data`, unless they are given."""
    is_one_way = table.links is not None and table.links.flows is None
    if given.get("nonnegative") and given.get("direction") is None and not np.any(table.direction):
        raise ValueError("every edge has rows both ways, which are netted; add `directed`")
    facts = {
        # Where the table does not tell, the order of its snapshots is all there is to try.
        "times": np.arange(len(table.flows)) if table.times is None else table.times,
        "features": table.features,
        "supply": table.supply,
        "direction": table.direction,
        "link": table.links.of_edge if table.links is not None and is_one_way else None,
        "nonnegative": is_one_way and not np.any(table.flows * table.direction < 0),
    }
    return facts | {name: value for name, value in given.items() if value is not None}


class Placing(NamedTuple):
    """Where a table's edges and nodes lie in a complex, which may have more, in another order."""

    edge: np.ndarray  # (E,) of the complex, for each of the table's
    sign: np.ndarray  # (E,) -1 where the two run against each other
    node: np.ndarray  # (N,) likewise, or -1 if the complex lacks it
    nodes: int  # of the complex
    edges: int

    def on_edges(self, values: ArrayLike, elsewhere: float) -> np.ndarray:
        return _placed(values, self.edge, self.edges, elsewhere)

    def on_nodes(self, supply: ArrayLike) -> np.ndarray:
        return _placed(supply, self.node, self.nodes + 1, np.nan)[..., :-1]

    @stage()
    def back(self, found: Interpolated) -> Interpolated:
        flow = xp.asarray(self.sign, found.flow.dtype) * found.flow[..., self.edge]
        return Interpolated(flow, found.std[..., self.edge], found.converged)


def placing(table: FlowTable, cx: Complex) -> Placing:
    """By the labels of the nodes."""
    known: dict[tuple[str, ...], tuple[int, int]] = {}
    for edge, ends in enumerate(_ends(cx)):
        known[ends] = edge, 1
        known[ends[::-1]] = edge, -1
    own = _ends(table.complex)
    if new := [" - ".join(ends) for ends in own if ends not in known]:
        raise ValueError(
            f"the model does not know the edges {quote(*new)}; read the table with the options "
            "that the model was made with, or fit a new one"
        )
    edges, signs = np.array([known[ends] for ends in own]).T
    number = {str(label): node for node, label in enumerate(node_labels(cx))}
    nodes = np.array([number.get(str(label), -1) for label in node_labels(table.complex)])
    return Placing(edges, signs, nodes, *cx.sizes[:2])


def _placed(values: ArrayLike, places: np.ndarray, size: int, elsewhere: float) -> np.ndarray:
    placed = np.full((*np.shape(values)[:-1], size), elsewhere)
    placed[..., places] = values
    return placed


def _ends(cx: Complex) -> list[tuple[str, ...]]:
    labels = list(map(str, node_labels(cx)))
    return [(labels[tail], labels[head]) for tail, head in node_rows(cx, 1).tolist()]
