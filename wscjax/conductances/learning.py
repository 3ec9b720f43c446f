"""`learn_conductances` as users call it: units, the edges on no loop, and the record."""

from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from wscjax.conductances import checks, graph, law, outliers, pipes
from wscjax.conductances.exponent import choose
from wscjax.conductances.fitting import EXPONENTS, Fit
from wscjax.conductances.law_error import PRIOR_STD
from wscjax.conductances.noise import independent_share, mean_square, misfit
from wscjax.conductances.objective import EXPONENT_MEAN, EXPONENT_STD
from wscjax.conductances.records import LearnedConductances, Problem
from wscjax.conductances.uncertainty import errors
from wscjax.core.entry import entry
from wscjax.topology.labelling import node_rows, with_weights
from wscjax.topology.record import ArrayLike, Complex, check_order, is_concrete, raw_signal

MISFIT_LIMIT = 0.25
"""Beyond this, what the law leaves has over half the size of the flows around the loops."""
NO_FLOW = 1e-12
"""An edge whose flow never exceeds this share of the largest carries only rounding errors."""
OPEN = 1e-6
"""The weight of an edge that carries nothing, though current passes between its ends."""
SWITCHED = 3
"""An edge that reads exactly 0 so often is taken as switched off then, which says nothing of it."""
NO_LAW = (
    "these flows do not obey Kirchhoff's voltage law with any weights that were found, so no "
    "weight is determined; if they are that noisy, pass `noise`, and leave `exponent` to be found"
)
"""What to tell a user when `fits` is false."""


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
    and only as a sum of resistances along a chain with no supply. Such weights are marked
    `undetermined`, and all are if no weights fit. Gross errors in the flows are set aside.

    This runs in SciPy on the host, in float64, so it cannot be jitted, mapped or differentiated.
    The results have the dtype of the flows.

    Args:
        cx: The network. Its weights and triangles play no part.
        flows: Snapshots of shape `(..., E)`, with NaN in the gaps. Their inflows must vary.
        observed: A mask that broadcasts to the flows, to mark the gaps in place of NaN.
        noise: The meters' standard deviation in the flows' unit: one, or one for each edge. What
            the flows show beyond it is estimated, and by default all of it is.
        exponent: `n` in the law `flow |flow|^(n - 1) = weight * drop`: 1 for Ohm's law, and 1.852
            for Hazen and Williams's. By default it is exactly 1, unless the flows clearly show
            another. With "fit" it is always fitted.
        max_iterations: The limit on the Gauss-Newton steps of one fit.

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
    given = checks.given_exponent(exponent)

    ends = node_rows(cx, 1)
    peak = np.max(np.abs(values), axis=0, where=~np.isnan(values), initial=0)
    largest = np.max(np.abs(values), where=outliers.plausible(values), initial=0)
    carries = peak > NO_FLOW * largest
    network = graph.loops_of(ends, cx.sizes[0], carries)

    fields = _without_loops(cx.sizes[1], 1.0 if exponent is None else given)
    part = graph.components(ends[carries], cx.sizes[0])
    is_idle = ~carries & ~np.isnan(values).all(axis=0)
    fields["weights"][np.flatnonzero(is_idle & (part[ends[:, 0]] == part[ends[:, 1]]))] = OPEN
    if len(network.edges):
        problem, unit = _problem(network, values, levels)
        law_choice = exponent if given is None else given
        on_edges, overall = _on_loops(problem, unit, law_choice, max_iterations)
        fields |= overall
        for name, column in on_edges.items():
            fields[name][network.edges] = column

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
        "fits": True,
        "misfit": 0.0,
        "exponent": exponent or EXPONENT_MEAN,
        "exponent_std": 0.0 if exponent else EXPONENT_STD,
        "iterations": 0,
        "outliers": 0,
    }


def _problem(
    network: graph.Network, values: np.ndarray, levels: np.ndarray
) -> tuple[Problem, float]:
    """The flows on the network's edges in units of a typical flow, and that unit."""
    values = values[:, network.edges]
    is_off = (values == 0) & (np.sum(values == 0, axis=0) >= SWITCHED)
    values = np.where(is_off, np.nan, values)
    values = np.asfortranarray(values[~np.isnan(values).all(axis=1)])
    plausible = outliers.plausible(values)
    unit = np.median(np.max(np.abs(values), axis=0, where=plausible, initial=0))
    flows = np.nan_to_num(values / unit)
    observed = ~np.isnan(values)
    problem = Problem(
        network=network,
        flows=flows,
        observed=observed,
        squares=mean_square(flows, plausible),
        known_variance=(levels[network.edges] / unit) ** 2,
        fits_exponent=False,
        independent=independent_share(graph.loop_counts(network, observed), network.loops),
    )
    return problem, unit


def _on_loops(
    problem: Problem, unit: float, exponent: float | str | None, max_iterations: int
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The record's fields for the network's edges, and those for the whole."""
    found, exponent_std, from_exponent, is_refuted = choose(problem, exponent, max_iterations)
    state = found.state
    unexplained = misfit(problem, state, found.sums)
    fits = unexplained <= MISFIT_LIMIT and not is_refuted
    if fits:
        log_weights, std, undetermined = errors(found, from_exponent)
    else:
        log_weights = _best_without_a_law(found)
        std = np.full_like(log_weights, state.prior_std)
        undetermined = np.ones(len(std), bool)
    flows = law.power(state.fitted, 1 / state.exponent)
    lawful, settled = pipes.settle(
        problem.network.gradient, np.exp(log_weights), state.exponent, flows
    )
    on_edges = {
        "weights": np.exp(log_weights),
        "std": std,
        "undetermined": undetermined,
        "block": problem.network.block,
        "loop_flow": unit * np.mean(flows - lawful, axis=0),
    }
    at_a_bound = found.problem.fits_exponent and state.exponent in EXPONENTS
    overall = {
        "converged": found.converged and settled and not at_a_bound,
        "fits": fits,
        "misfit": unexplained,
        "exponent": state.exponent,
        "exponent_std": exponent_std,
        "iterations": found.iterations,
        "outliers": np.sum(problem.observed & (state.trust < 0.5)),
    }
    return on_edges, overall


def _best_without_a_law(found: Fit) -> np.ndarray:
    """Of the log weights from the fit's to those of equal drops, the ones that route best.

    The fit takes what the law misses for noise on the meters. Where that is much, and is really
    flow around the loops, weights in proportion to each edge's spread predict better.
    """
    problem, state = found.problem, found.state
    flows = np.where(state.trust < 0.5, law.power(state.fitted, 1 / state.exponent), problem.flows)
    spread = state.exponent * np.log(flows.var(axis=0) + 1e-6 * problem.squares) / 2
    spread -= problem.network.block_mean(spread)

    def error(log_weights: np.ndarray) -> float:
        weights = np.exp(log_weights)
        lawful = pipes.settle(problem.network.gradient, weights, state.exponent, flows)[0]
        return float(np.var(flows - lawful, axis=0).sum())

    return min(np.linspace(state.log_weights, spread, 4), key=error)


def _to_jax(value: Any, dtype: np.dtype) -> Any:
    array = np.asarray(value)
    by_kind: dict[str, Any] = {"f": dtype, "i": np.int32, "b": bool}
    return jnp.asarray(array.astype(by_kind[array.dtype.kind]))
