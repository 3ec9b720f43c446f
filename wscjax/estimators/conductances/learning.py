"""`learn_conductances` as users call it: units, the edges on no loop, and the record."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from wscjax.core.entry import entry
from wscjax.core.runtime import warn_caller
from wscjax.estimators.conductances import checks, graph, law, pipes
from wscjax.estimators.conductances.fitting import EXPONENTS, Fit, fit
from wscjax.estimators.conductances.law_error import PRIOR_STD
from wscjax.estimators.conductances.noise import independent_share, misfit
from wscjax.estimators.conductances.objective import EXPONENT_MEAN, EXPONENT_STD
from wscjax.estimators.conductances.records import LearnedConductances, Problem
from wscjax.estimators.conductances.uncertainty import errors
from wscjax.topology.labelling import node_rows, with_weights
from wscjax.topology.record import ArrayLike, Complex, check_order, is_concrete, raw_signal

MISFIT_LIMIT = 0.25
"""Beyond this, what the law leaves has over half the size of the flows around the loops."""
NO_FLOW = 1e-12
"""An edge whose flow never exceeds this share of the largest carries only rounding errors."""
OPEN = 1e-6
"""The weight of an edge that carries nothing, though current passes between its ends."""
NO_LAW = (
    "these flows do not obey Kirchhoff's voltage law with any weights that were found, so the "
    "weights mean little; if they are that noisy, pass `noise`, and for pipes set `exponent`"
)


@entry("flows", "observed", "noise")
def learn_conductances(
    cx: Complex,
    flows: ArrayLike,
    *,
    observed: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    exponent: float | Literal["fit"] | None = None,
    max_iterations: int = 200,
) -> LearnedConductances:
    """Learn the edge weights of a power grid, pipe network or circuit from snapshots of its flows.

    The weights are the conductances with which the drops `flow / weight` add up to zero around
    every loop. Flows fix them only up to a scale in each biconnected block, not at all on bridges,
    and only as a sum of resistances along a chain with no supply. It warns if no weights fit.

    This runs in SciPy on the host, in float64, so it cannot be jitted, mapped or differentiated.
    The results have the dtype of the flows.

    Args:
        cx: The network. Its weights and triangles play no part.
        flows: Snapshots of shape `(..., E)`, with NaN in the gaps. Their inflows must vary.
        observed: A mask that broadcasts to the flows, to mark the gaps in place of NaN.
        noise: The meters' standard deviation in the flows' unit: one, or one for each edge. What
            the flows show beyond it is estimated, and by default all of it is.
        exponent: `n` in the law `flow |flow|^(n - 1) = weight * drop`, or "fit". It is 1 for
            Ohm's law, and 1.852 for Hazen and Williams's. By default it is exactly 1, unless the
            flows show another.
        max_iterations: The limit on Gauss-Newton steps.

    >>> resistors = wsc.from_simplices([(0, 1), (0, 2), (1, 2)])
    >>> found = wsc.learn_conductances(resistors, [[1.0, 4, 1], [3, 2, -2], [-1, 2, 2]])
    >>> (found.weights / found.weights[0]).round(2).tolist()
    [1.0, 2.0, 1.0]
    """
    check_order(cx, 1)
    if not is_concrete(cx, flows, observed, noise, exponent, max_iterations):
        raise TypeError(
            "learn_conductances runs on the host, and cannot be traced; call it outside jit, vmap "
            "and grad, and pass its `.complex` in"
        )
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 1:
        raise ValueError(f"`max_iterations` is {max_iterations!r}; pass a whole number from 1 up")
    flows = raw_signal(cx, flows, 1)
    values = checks.snapshots(cx, flows, observed)
    levels = checks.noise_levels(cx, noise)
    given = None if exponent is None else checks.given_exponent(exponent)

    ends = node_rows(cx, 1)
    peak = np.max(np.abs(values), axis=0, where=~np.isnan(values), initial=0)
    carries = peak > NO_FLOW * peak.max()
    network = graph.loops_of(ends, cx.sizes[0], carries)

    fields = _without_loops(cx.sizes[1], 1.0 if exponent is None else given)
    part = graph.components(ends[carries], cx.sizes[0])
    is_idle = ~carries & ~np.isnan(values).all(axis=0)
    fields["weights"][np.flatnonzero(is_idle & (part[ends[:, 0]] == part[ends[:, 1]]))] = OPEN
    if len(network.edges):
        on_edges, overall = _on_loops(network, values, levels, given, max_iterations)
        if exponent is None and (
            overall["misfit"] > MISFIT_LIMIT
            or abs(overall["exponent"] - 1) < max(0.15, 3 * overall["exponent_std"])
        ):
            on_edges, overall = _on_loops(network, values, levels, 1.0, max_iterations)
        fields |= overall
        for name, column in on_edges.items():
            fields[name][network.edges] = column

    fields["fits"] = fields["misfit"] <= MISFIT_LIMIT
    if not fields["fits"]:
        warn_caller(NO_LAW)
    arrays = {name: _to_jax(value, flows.dtype) for name, value in fields.items()}
    return LearnedConductances(complex=with_weights(cx, 1, arrays["weights"]), **arrays)


def _without_loops(edges: int, exponent: float | None) -> dict[str, Any]:
    """The record's fields where the flows say nothing: the prior."""
    return {
        "weights": np.ones(edges),
        "std": np.full(edges, PRIOR_STD),
        "undetermined": np.ones(edges, bool),
        "block": np.full(edges, -1),
        "loop_flow": np.zeros(edges),
        "converged": True,
        "misfit": 0.0,
        "exponent": exponent or EXPONENT_MEAN,
        "exponent_std": 0.0 if exponent else EXPONENT_STD,
        "iterations": 0,
    }


def _on_loops(
    network: graph.Network,
    values: np.ndarray,
    levels: np.ndarray,
    exponent: float | None,
    max_iterations: int,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The record's fields for the network's edges, and those for the whole fit."""
    values = values[:, network.edges]
    values = values[~np.isnan(values).all(axis=1)]
    unit = np.median(np.nanmax(np.abs(values), axis=0))
    observed = ~np.isnan(values)
    problem = Problem(
        network=network,
        flows=np.nan_to_num(values / unit),
        observed=observed,
        known_variance=(levels[network.edges] / unit) ** 2,
        fits_exponent=exponent is None,
        independent=independent_share(graph.loop_counts(network, observed), network.loops),
    )
    found = fit(problem, exponent or EXPONENT_MEAN, max_iterations)
    state = found.state
    spread = errors(problem, found)
    loop_flow, settled = _loop_flow(network, found)
    on_edges = {
        "weights": np.exp(state.log_weights - spread.log_scale),
        "std": np.sqrt(spread.variance),
        "undetermined": spread.undetermined,
        "block": network.block,
        "loop_flow": unit * loop_flow,
    }
    at_a_bound = exponent is None and state.exponent in EXPONENTS
    overall = {
        "converged": found.converged and settled and not at_a_bound,
        "misfit": misfit(found.sums),
        "exponent": state.exponent,
        "exponent_std": spread.exponent_std,
        "iterations": found.iterations,
    }
    return on_edges, overall


def _loop_flow(network: graph.Network, found: Fit) -> tuple[np.ndarray, bool]:
    """The mean of the fitted flows less the law's for the same inflows, and if that converged."""
    state = found.state
    flows = law.power(state.fitted, 1 / state.exponent)
    lawful, converged = pipes.settle(
        network.incidence, np.exp(state.log_weights), state.exponent, flows
    )
    return np.mean(flows - lawful, axis=0), converged


def _to_jax(value: Any, dtype: np.dtype) -> Any:
    array = np.asarray(value)
    by_kind: dict[str, Any] = {"f": dtype, "i": np.int32, "b": bool}
    return jnp.asarray(array.astype(by_kind[array.dtype.kind]))
