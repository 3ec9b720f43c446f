"""`infer_cells` as users call it: checks, units and the record."""

import jax
import numpy as np

from wscjax.cell_inference.counting import THOROUGH, choose_count, noise_in
from wscjax.cell_inference.graph import Graph, boundaries, graph_of, loop_of
from wscjax.cell_inference.records import InferredCells, Problem
from wscjax.cell_inference.selection import select
from wscjax.cell_inference.short import horton_cycles
from wscjax.cell_inference.span import span_of
from wscjax.core.entry import as_array, entry
from wscjax.core.runtime import warn_caller
from wscjax.core.static import whole_number
from wscjax.solvers.sparse import lower_system, weights
from wscjax.topology.cell_builders import fill
from wscjax.topology.checks import check_number
from wscjax.topology.ears import ear_cycles
from wscjax.topology.labelling import describe, node_rows, simplices
from wscjax.topology.polygons import as_loops, canonical
from wscjax.topology.record import ArrayLike, Complex, check_order, is_concrete

ROUNDING = {"float32": 1e-6, "float64": 1e-8}
"""A circulation below this share of the flows' norm is taken for rounding errors."""


@entry("flows")
def infer_cells(
    cx: Complex,
    flows: ArrayLike,
    count: int | None = None,
    *,
    max_length: int | None = None,
    max_count: int | None = None,
    side_cost: float = 3.0,
) -> InferredCells:
    """Find the polygons that carry the flows' circulation ([guide](polygons.md#finding-cells)).

    It seeks the cells whose curl flows `W1^-1 B2 y` leave the least of the flows less their
    gradient, in the norm of the edge weights `W1`. The search is deterministic, and may miss the
    best set. It warns if the circulation runs out before the cells do.

    This runs in SciPy on the host, in float64, so it cannot be jitted, mapped or differentiated.
    The results have the dtype of the flows.

    Args:
        cx: The graph and its weights. Its own cells play no part, and are not kept.
        flows: Snapshots of shape `(..., E)`, with no gaps.
        count: The number of cells. By default it is chosen on held-out snapshots.
        max_length: The most sides that a cell may have.
        max_count: The most cells that may be chosen, if there is no `count`. By default, any.
        side_cost: What each side of a cell must explain, in variances of the flows' white noise,
            which keeps cells from wandering after noise. With 0, only the residual counts.

    >>> graph = wsc.from_simplices([(0, 1), (1, 2), (2, 3), (0, 3), (0, 2)])
    >>> eddy = wsc.align(graph, [(0, 1), (1, 2), (2, 3), (3, 0)], [1.0, 1, 1, 1])
    >>> found = wsc.infer_cells(graph, eddy, 1)
    >>> found.loops[0].tolist(), found.gains.round(3).tolist()
    ([0, 1, 2, 3], [1.0])
    """
    check_order(cx, 1)
    if not is_concrete(cx, flows, count, max_length, max_count, side_cost):
        raise TypeError(
            "infer_cells runs on the host, and cannot be traced; call it outside jit, vmap and "
            "grad, and pass its `.complex` in"
        )
    snapshots, dtype = _snapshots(cx, flows)
    graph = graph_of(node_rows(cx, 1), len(simplices(cx, 0)))
    if max_count is not None:
        whole_number("max_count", max_count, 0)
    if max_length is not None:
        whole_number("max_length", max_length, 3)
    check_number("side_cost", side_cost)
    _check_count(count, graph, len(snapshots))
    problem = _problem(cx, graph, snapshots, ROUNDING[dtype.name], max_length, side_cost)

    held_out = np.zeros(0)
    if count is None:
        count, held_out = choose_count(problem, max_count)
        if 0 < count == max_count and count < graph.cycle_rank:
            warn_caller(
                f"held-out snapshots may support more than {count} cells; raise `max_count`"
            )
    cells = select(problem, count).cells
    if len(cells) < count:
        raise ValueError(_too_few(len(cells), count, max_length))

    span = span_of(problem, cells)
    gains = np.sum((span.basis.T @ problem.flows) ** 2, axis=1)
    if idle := np.sum(gains <= problem.negligible):
        warn_caller(
            f"the flows have no circulation left for {idle} of the {count} cells, which are "
            "arbitrary; pass a lower `count`"
        )
    total = np.sum(problem.flows**2) or 1.0
    ids = simplices(cx, 0)[:, 0]
    loops = canonical(as_loops([ids[loop_of(graph, cell)] for cell in cells]))[0]
    return InferredCells(
        complex=fill(cx, loops),
        loops=loops.listed(),
        gains=_to_jax(gains / total, dtype),
        residual=_to_jax(np.sqrt(np.sum(span.residual**2) / total), dtype),
        held_out=_to_jax(np.sqrt(held_out / total), dtype),
    )


def _problem(
    cx: Complex,
    graph: Graph,
    snapshots: np.ndarray,
    rounding: float,
    max_length: int | None,
    side_cost: float,
) -> Problem:
    """The flows less their gradient, in units that make the largest flow and weight 1."""
    snapshots = snapshots / (abs(snapshots).max() or 1.0)
    w = weights(cx, 1)
    scale = np.sqrt(w.max() / w)
    system = lower_system(cx, 1)
    gradients, converged = zip(*map(system.project, snapshots), strict=True)
    if not all(converged):
        raise ValueError(
            "the solve for the flows' gradient did not converge; narrow the range of the edge "
            f"weights, which is {w.min():.3g} to {w.max():.3g}"
        )
    flows = np.ascontiguousarray(((snapshots - gradients) / scale).T)
    negligible = rounding**2 * (np.sum((snapshots / scale) ** 2) or 1.0)
    if np.sum(flows**2) <= negligible:
        flows = np.zeros_like(flows)

    longest, is_small = max_length or len(w), graph.cycle_rank <= THOROUGH
    ears = ear_cycles(cx) if is_small or max_length else []
    basis = [cycle for cycle in ears if len(cycle) <= longest]
    short = basis + horton_cycles(graph, np.sum(flows**2, axis=1), longest) if max_length else []
    return Problem(
        graph=graph,
        scale=scale,
        flows=flows,
        snapshots=len(snapshots),
        negligible=negligible,
        max_length=longest,
        short_cycles=boundaries(graph, short),
        short_basis=boundaries(graph, basis if is_small else []),
        side_cost=side_cost,
        of_gradient=noise_in((np.array(gradients) / scale).T, len(w) - graph.cycle_rank),
    )


def _snapshots(cx: Complex, flows: ArrayLike) -> tuple[np.ndarray, np.dtype]:
    """Checked flows `(M, E)` in float64 and without padding, and the dtype of the results."""
    values = np.asarray(as_array(flows))
    dtype = cx.weights[1].dtype if values.dtype.kind in "biu" else values.dtype
    if dtype.name not in ROUNDING:
        raise TypeError(f"{dtype} is not supported; convert to float32 or float64")
    if values.shape[-1:] != (cx.sizes[1],) or not values.size:
        raise ValueError(
            f"the flows have shape {values.shape} but the complex has {cx.sizes[1]} edges; pass "
            "at least one snapshot, with the edges on the last axis"
        )
    values = values.reshape(-1, cx.sizes[1])[:, : len(weights(cx, 1))].astype(float)
    for snapshot, edge in np.argwhere(~np.isfinite(values))[:1]:
        raise ValueError(
            f"the flow on {describe(cx, 1, edge)} is {values[snapshot, edge]}; pass finite values, "
            "or fill the gaps with interpolate first"
        )
    return values, np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def _check_count(count: int | None, graph: Graph, snapshots: int) -> None:
    if count is None:
        if snapshots < 2:
            raise ValueError("one snapshot leaves none to hold out; pass `count`, or more flows")
        return
    whole_number("count", count, 0)
    if count > graph.cycle_rank:
        raise ValueError(
            f"`count` is {count}, but the graph has only {graph.cycle_rank} independent cycles; "
            f"pass at most {graph.cycle_rank}"
        )


def _too_few(found: int, count: int, max_length: int | None) -> str:
    if max_length is None:
        return (
            f"only {found} of {count} cells could be told apart in these edge weights; pass a "
            "lower `count`, or narrow the range of the weights"
        )
    return (
        f"`count` is {count}, but only {found} independent cycles of at most {max_length} edges "
        "were found; pass a lower `count`, or raise `max_length`"
    )


def _to_jax(values: np.ndarray, dtype: np.dtype) -> jax.Array:
    return jax.device_put(np.asarray(values, dtype))
