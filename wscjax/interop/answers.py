"""What a decomposition says of the nodes, triangles and holes, as labelled tables."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from wscjax.files.tables.flow_table import FlowTable
from wscjax.interop.columns import edge_columns, label_columns, long_form
from wscjax.operators.decomposition import Decomposition, decompose
from wscjax.optional import require
from wscjax.solvers.sparse import coboundary, count, energy_shares, integrate
from wscjax.topology.labelling import locate, node_labels, simplices
from wscjax.topology.loops import node_loops
from wscjax.topology.record import ArrayLike, Complex, raw_signal

PARTS = ("gradient", "curl", "harmonic")
JOINT = " > "


class Explanation(NamedTuple):
    """Pandas frames, each with a first column `snapshot`."""

    edges: Any  # source, target, flow, gradient, curl, harmonic
    nodes: Any  # node, inflow, potential; flow runs towards higher potential
    triangles: Any  # a, b, c, and the circulation from a to b to c
    loops: Any  # loop, such as "A > B > C > D > A", its length, and the circulation along it
    shares: Any  # gradient, curl, harmonic: the shares of the energy


def explain(table: FlowTable | Complex, flows: ArrayLike | None = None) -> Explanation:
    """Decompose flows, and tabulate their sources, sinks, ranking and loops.

    A node's `inflow` is what arrives less what leaves, whatever the weights. Its `potential` is its
    HodgeRank score, with a mean of zero on each component. The loops are those of `hole_loops`.

    Args:
        table: From `read_flows`; or a complex.
        flows: Of shape `(..., E)`, with no gaps. By default, the table's.

    >>> found = wsc.explain(wsc.from_simplices([(0, 1, 2)], labels="xyz"), [4.0, 2.0, 1.0])
    >>> found.nodes.round(6)
       snapshot node  inflow  potential
    0         0    x    -6.0       -2.0
    1         0    y     3.0        1.0
    2         0    z     3.0        1.0
    """
    frame = require("pandas", "explain").DataFrame
    table = _as_table(table, flows)
    parts = decompose(table.complex, table.flows)
    if not parts.converged:
        raise ArithmeticError(
            "the decomposition did not converge; look for weights that span many decades, "
            "and use float64"
        )
    found = tabulate(table, parts, node_loops(table.complex))
    columns = [long_form(table.snapshots, part) for part in found[:4]]
    columns.append({"snapshot": table.snapshots} | found.shares)
    return Explanation._make(frame(part).infer_objects() for part in columns)


def tabulate(table: FlowTable, parts: Decomposition, loops: list[np.ndarray]) -> Explanation:
    """The same as dictionaries of columns: labels of shape `(n,)`, and values of shape `(M, n)`."""
    cx, real = table.complex, slice(count(table.complex, 1))
    flows = table.flows[:, real]
    split = np.array([np.asarray(getattr(parts, name), float)[:, real] for name in PARTS])
    nodes = label_columns(cx, 0) | {
        "inflow": flows @ coboundary(cx, 1),
        "potential": integrate(cx, split[0]),
    }
    if table.links is not None:  # Midpoints come last, and are not the user's nodes.
        own = len(table.labels) - (np.sum(table.links.of_edge >= 0) - len(table.links.edge))
        nodes = {name: column[..., :own] for name, column in nodes.items()}
    corners = label_columns(cx, 2) if cx.order > 1 else dict.fromkeys("abc", np.zeros(0, object))
    return Explanation(
        edges=edge_columns(table, {"flow": flows, **dict(zip(PARTS, split, strict=True))}),
        nodes=nodes,
        triangles=corners | {"circulation": flows @ coboundary(cx, 2).T},
        loops=_loop_columns(cx, loops, flows),
        shares=dict(zip(PARTS, energy_shares(cx, split[:, :, None]), strict=True)),
    )


def _loop_columns(cx: Complex, loops: list[np.ndarray], flows: np.ndarray) -> dict[str, np.ndarray]:
    labels, lengths = node_labels(cx), np.array(list(map(len, loops)), int)
    names = [JOINT.join(str(labels[v]) for v in (*loop, loop[0])) for loop in loops]
    steps = np.concatenate([np.zeros((0, 2), int), *(np.c_[v, np.roll(v, -1)] for v in loops)])
    edge, sign = locate(cx, simplices(cx, 0)[steps, 0])
    places = edge, np.arange(len(loops)).repeat(lengths)
    along = sparse.csr_array((sign, places), shape=(flows.shape[1], len(loops)))
    return {"loop": np.array(names, object), "length": lengths, "circulation": flows @ along}


def _as_table(table: FlowTable | Complex, flows: ArrayLike | None) -> FlowTable:
    if flows is None:
        if not isinstance(table, FlowTable):
            raise TypeError(
                "explain needs flows; pass a table from read_flows, or a complex and flows"
            )
        table.require_complete()
        return table
    cx = table.complex if isinstance(table, FlowTable) else table
    values = np.asarray(raw_signal(cx, flows, 1), float).reshape(-1, cx.sizes[1])
    if not np.isfinite(values[:, : count(cx, 1)]).all():
        raise ValueError("the flows hold NaN or infinity; fill the gaps with interpolate first")
    numbers: Any = tuple(range(len(values)))
    if not isinstance(table, FlowTable):
        return FlowTable(cx, values, (), numbers, ())
    same = len(values) == len(table.snapshots)
    return replace(table, flows=values, snapshots=table.snapshots if same else numbers)
