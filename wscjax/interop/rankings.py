"""Tables of comparisons, whose snapshots each have their own pairs and their own weights."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csgraph

from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.text import count, quote
from wscjax.operators.decomposition import Decomposition
from wscjax.solvers.sparse import Projector
from wscjax.topology.boundaries import coboundary
from wscjax.topology.builders import from_simplices
from wscjax.topology.cell_builders import with_cells_of
from wscjax.topology.labelling import node_rows, with_weights
from wscjax.topology.record import Complex, has_polygons

_SHOWN = 3  # Groups, and members of each, that a message names.


def has_own_weights(table: FlowTable) -> bool:
    """Whether the snapshots differ in their weights, or a pair did not meet."""
    weights = table.weights
    return weights is not None and not (weights.all() and (weights == weights[0]).all())


def require_results(table: FlowTable) -> None:
    """Refuse a gap, unless it is that of a pair that did not meet."""
    if table.weights is not None:
        table = replace(table, flows=np.where(table.weights > 0, table.flows, 0))
    table.require_complete()


def rounds(table: FlowTable) -> Iterator[tuple[np.ndarray, Complex, np.ndarray]]:
    """Snapshots that have the same weights, the complex of the pairs that met, and its edges.

    The snapshots, the edges and the complex's vertex ids are places among the table's.
    """
    distinct, kind = np.unique(np.asarray(table.weights), axis=0, return_inverse=True)
    for i, weights in enumerate(distinct):
        if weights.any():
            snapshots = np.flatnonzero(kind.ravel() == i)
            yield snapshots, own_complex(table.complex, weights), np.flatnonzero(weights)


def own_complex(cx: Complex, weights: np.ndarray) -> Complex:
    """The edges of positive weight, with that weight, and the cells that have all their sides."""
    met = weights > 0
    kept = [node_rows(cx, 1)[met]]
    if cx.order > 1 and not has_polygons(cx):
        kept.append(node_rows(cx, 2)[met[np.asarray(cx.faces[2])].all(1)])
    own = from_simplices(kept, labels=cx.labels, positions=cx.positions)
    own = with_weights(own, 1, weights[met])
    return with_cells_of(own, cx, met) if has_polygons(cx) else own


def decompose_on_host(cx: Complex, flows: np.ndarray) -> Decomposition:
    """Each round has a shape of its own, for which JAX would compile anew."""
    projector = Projector(cx, 1)
    gradient = np.zeros_like(flows)
    curl = np.zeros_like(flows)
    converged = all(map(projector.split, flows, gradient, curl))
    return Decomposition._make((gradient, curl, flows - gradient - curl, converged))


def groups(cx: Complex) -> np.ndarray:
    """For each node, the number from 1 of the group that it is joined to."""
    edges = coboundary(cx, 1)
    return csgraph.connected_components(edges.T @ edges, directed=False)[1] + 1


def describe_groups(table: FlowTable, group: np.ndarray) -> str | None:
    """A sentence on the snapshots whose nodes fall apart, from their `(M, N)` groups."""
    apart = np.flatnonzero((group > 1).any(1))
    if not len(apart):
        return None
    first = group[apart[0]]
    total = int(np.nanmax(first))
    labels = np.array(table.labels[: len(first)], object)
    members = [quote(*labels[first == g][:_SHOWN]) for g in range(1, min(total, _SHOWN) + 1)]
    where = ""
    if len(group) > 1:
        where = f" in {quote(str(table.snapshots[apart[0]]))}"
        where += f", and some in {count(len(apart) - 1, 'more snapshot')}" * (len(apart) > 1)
    return (
        f"{total:,} groups never met{where}, so potentials can be compared only within a group: "
        f"one has {'; another '.join(members)}."
    )
