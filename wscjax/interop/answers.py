"""What a decomposition says of the nodes, triangles and holes, as labelled tables."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from wscjax.core.optional import require
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.parallel import has_twins, signs
from wscjax.interop import rankings
from wscjax.interop.columns import PARTS, between_twins, edge_columns, label_columns, long_form
from wscjax.operators.decomposition import Decomposition, decompose
from wscjax.solvers.sparse import as_drops, energy_shares, integrate
from wscjax.topology.boundaries import coboundary, count
from wscjax.topology.labelling import locate, node_labels, simplices
from wscjax.topology.loops import node_loops
from wscjax.topology.polygons import walk_text
from wscjax.topology.record import ArrayLike, Complex, raw_signal

_OF_NODES = ("inflow", "potential", "group")
FindLoops = Callable[[Complex], list[np.ndarray]]


class Explanation(NamedTuple):
    """Pandas frames, each with a first column `snapshot`."""

    edges: Any  # line, if there are ids; source, target, flow, gradient, curl, harmonic
    nodes: Any  # node, inflow, potential, towards which flow runs; in a split ranking, group
    triangles: Any  # a, b, c, and the circulation from a to b to c; for polygons, loop
    loops: Any  # loop, such as "A > B > C > D > A", its length, and the circulation along it
    shares: Any  # gradient, curl, harmonic: the shares of the energy


def explain(
    table: FlowTable | Complex, flows: ArrayLike | None = None, *, currents: bool | None = None
) -> Explanation:
    """Decompose flows, and tabulate their sources, sinks, ranking and loops.

    A node's `inflow` is what arrives less what leaves, whatever the weights. Its `potential` is its
    HodgeRank score, with a mean of zero on each component. The loops are those of `hole_loops`.

    Each snapshot of a ranking is its own least squares, weighted by its own numbers of matches, and
    has rows only for the nodes and pairs that met in it. If groups of them never met, there is a
    warning, and `nodes` has a column `group`.

    Args:
        table: From `read_flows`; or a complex.
        flows: Of shape `(..., E)`, with no gaps. By default, the table's.
        currents: As in `decompose`. Potentials, circulations and shares are then the drops'. By
            default, as the table says: true for parallel lines, and beside conductances.

    >>> found = wsc.explain(wsc.from_simplices([(0, 1, 2)], labels="xyz"), [4.0, 2.0, 1.0])
    >>> found.nodes.round(6)
       snapshot node  inflow  potential
    0         0    x    -6.0       -2.0
    1         0    y     3.0        1.0
    2         0    z     3.0        1.0
    """
    frame = require("pandas", "explain").DataFrame
    table = as_table(table, flows)
    found, _ = tabulate(table, table.currents if currents is None else currents, node_loops)
    if "group" in found.nodes:
        warnings.warn(str(rankings.describe_groups(table, found.nodes["group"])), stacklevel=2)
    return Explanation._make(frame(part).infer_objects() for part in in_rows(table, found))


def tabulate(
    table: FlowTable, currents: bool, find_loops: FindLoops
) -> tuple[Explanation, Decomposition | None]:
    """The same as dictionaries of columns: labels of shape `(n,)`, and values of shape `(M, n)`.

    The parts come too, if the snapshots share a complex.
    """
    if currents and table.weights is not None:
        raise ValueError(
            "the table holds means or match results, whose weights count rows and are no "
            "conductances; drop `currents`"
        )
    if rankings.has_own_weights(table):
        return _tabulate_rounds(table, find_loops), None
    parts = _converged(decompose(table.complex, table.flows, currents=currents))
    cx = table.complex
    real = slice(count(cx, 1))
    flows = table.flows[:, real]
    split = np.array([np.asarray(getattr(parts, name), float)[:, real] for name in PARTS])
    drops = as_drops(cx, flows, currents)
    split_drops = as_drops(cx, split, currents)
    nodes = _node_columns(cx, flows, split_drops[0])
    loops = _loop_columns(cx, find_loops(cx), drops)
    shares = shares_of(table, split, currents, pooled=False)
    return _labelled(table, flows, drops, split, nodes, loops, shares), parts


def shares_of(table: FlowTable, split: np.ndarray, currents: bool, pooled: bool) -> np.ndarray:
    """The shares of the `(3, M, E)` parts in the energy: of each snapshot, or of all together."""
    cx = table.complex
    drops = as_drops(cx, split, currents)
    shares = energy_shares(cx, drops if pooled else drops[:, :, None])
    if not (currents and table.links and has_twins(table.links)):
        return shares
    # The current that circles between twins dissipates too.
    unit = np.abs(np.asarray(table.links.flows)).max() or 1
    weights = np.asarray(cx.weights[1])
    own = table.links.share * weights[table.links.edge]
    axis = None if pooled else 1
    energy = shares * np.sum((table.flows / unit) ** 2 / weights, axis)
    energy[1] += np.sum((between_twins(table, table.links) / unit) ** 2 / own, axis)
    return energy / np.where(energy.any(0), energy.sum(0), 1)


def _converged(parts: Decomposition) -> Decomposition:
    if not parts.converged:
        raise ArithmeticError(
            "the decomposition did not converge; look for values or weights that span many "
            "decades, and keep to float64"
        )
    return parts


def _tabulate_rounds(table: FlowTable, find_loops: FindLoops) -> Explanation:
    """For snapshots with their own weights.

    What a snapshot does not have is NaN: a node that did not play, or another snapshot's loop.
    """
    snapshots = len(table.flows)
    split = np.full((len(PARTS), *table.flows.shape), np.nan)
    shares = np.zeros((len(PARTS), snapshots))
    nodes = {name: np.full((snapshots, count(table.complex, 0)), np.nan) for name in _OF_NODES}
    loops: dict[tuple[str, ...], np.ndarray] = defaultdict(lambda: np.full(snapshots, np.nan))
    for rows, cx, edges in rankings.rounds(table):
        flows = table.flows[np.ix_(rows, edges)]
        own = np.array(_converged(rankings.decompose_on_host(cx, flows))[:3])
        split[:, rows[:, None], edges] = own
        shares[:, rows] = energy_shares(cx, own[:, :, None])
        for name, values in _node_columns(cx, flows, own[0]).items():
            nodes[name][np.ix_(rows, simplices(cx, 0)[:, 0])] = values
        holes = _loop_columns(cx, find_loops(cx), flows)
        for stops, circulation in zip(holes["stops"], holes["circulation"].T, strict=True):
            loops[stops][rows] = circulation
    holes = _named_loops(list(loops), np.reshape(list(loops.values()), (len(loops), snapshots)).T)
    return _labelled(table, table.flows, table.flows, split, nodes, holes, shares)


def in_rows(table: FlowTable, found: Explanation) -> Explanation:
    """Columns with a row for each snapshot and each item that it has."""
    shares = {"snapshot": table.snapshots} | found.shares
    return Explanation._make([*(_as_rows(table, columns) for columns in found[:4]), shares])


def _as_rows(table: FlowTable, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    columns = {name: column for name, column in columns.items() if name != "stops"}
    values = next(column for column in columns.values() if column.ndim == 2)
    if table.weights is None:
        return long_form(table.snapshots, columns)
    snapshot, item = np.nonzero(~np.isnan(values))
    rows = {"snapshot": np.fromiter(table.snapshots, object)[snapshot]}
    for name, column in columns.items():
        rows[name] = np.broadcast_to(column, values.shape)[snapshot, item]
    if "group" in rows:
        rows["group"] = rows["group"].astype(int)
    return rows


def _node_columns(cx: Complex, flows: np.ndarray, gradient: np.ndarray) -> dict[str, np.ndarray]:
    inflow = flows @ coboundary(cx, 1)
    group = np.broadcast_to(rankings.groups(cx), inflow.shape)
    return dict(zip(_OF_NODES, (inflow, integrate(cx, gradient), group), strict=True))


def _labelled(
    table: FlowTable,
    flows: np.ndarray,
    drops: np.ndarray,
    split: np.ndarray,
    nodes: dict[str, np.ndarray],
    loops: dict[str, np.ndarray],
    shares: np.ndarray,
) -> Explanation:
    """The values beside the labels of the table's simplices."""
    cx = table.complex
    nodes = label_columns(cx, 0) | nodes
    if table.weights is None or not (nodes["group"] > 1).any():
        del nodes["group"]
    if table.links is not None and table.links.flows is None:  # Midpoints come last.
        own = len(table.labels) - (np.sum(table.links.of_edge >= 0) - len(table.links.edge))
        nodes = {name: column[..., :own] for name, column in nodes.items()}
    corners = label_columns(cx, 2) if cx.order > 1 else dict.fromkeys("abc", np.zeros(0, object))
    return Explanation(
        edges=edge_columns(table, {"flow": flows, **dict(zip(PARTS, split, strict=True))}),
        nodes=nodes,
        triangles=corners | {"circulation": drops @ coboundary(cx, 2).T},
        loops=loops,
        shares=dict(zip(PARTS, shares, strict=True)),
    )


def _loop_columns(cx: Complex, loops: list[np.ndarray], flows: np.ndarray) -> dict[str, np.ndarray]:
    labels, lengths = node_labels(cx), np.array(list(map(len, loops)), int)
    stops = [tuple(str(labels[v]) for v in loop) for loop in loops]
    steps = np.concatenate([np.zeros((0, 2), int), *(np.c_[v, np.roll(v, -1)] for v in loops)])
    edge, sign = locate(cx, simplices(cx, 0)[steps, 0])
    places = edge, np.arange(len(loops)).repeat(lengths)
    along = sparse.csr_array((sign, places), shape=(flows.shape[1], len(loops)))
    return _named_loops(stops, flows @ along)


def _named_loops(stops: list[tuple[str, ...]], circulation: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of loops. `stops`, their nodes' labels, is for printing and gets no column."""
    return {
        "stops": np.fromiter(stops, object, len(stops)),
        "loop": np.array([walk_text(loop) for loop in stops], object),
        "length": np.array(list(map(len, stops)), int),
        "circulation": circulation,
    }


def as_table(table: FlowTable | Complex, flows: ArrayLike | None) -> FlowTable:
    if flows is None:
        if not isinstance(table, FlowTable):
            raise TypeError(
                "explain needs flows; pass a table from read_flows, or a complex and flows"
            )
        table = table.without_absent_steps()
        rankings.require_results(table)
        return table
    cx = table.complex if isinstance(table, FlowTable) else table
    values = np.asarray(raw_signal(cx, flows, 1), float).reshape(-1, cx.sizes[1])
    known = np.isfinite(values[:, : count(cx, 1)])
    numbers: Any = tuple(range(len(values)))
    if not isinstance(table, FlowTable):
        table = FlowTable(cx, values, (), numbers, ())
    same = len(values) == len(table.snapshots)
    # The snapshots' own weights hold for flows of the same pairs.
    weights = table.weights if same else None
    if weights is not None and not np.array_equal(known, weights > 0):
        weights = None
    if weights is None and not known.all():
        raise ValueError("the flows hold NaN or infinity; fill the gaps with interpolate first")
    lines = table.links
    if lines and lines.flows is not None and not np.array_equal(values, table.flows):
        own = values[:, lines.edge] * lines.share * signs(lines)
        table = replace(table, links=lines._replace(flows=own))
    return replace(
        table, flows=values, snapshots=table.snapshots if same else numbers, weights=weights
    )
