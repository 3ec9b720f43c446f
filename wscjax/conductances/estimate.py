"""From checked flows to the record's fields, in NumPy: units, and the edges on no loop."""

from typing import Any

import numpy as np

from wscjax.conductances import graph, law, outliers
from wscjax.conductances.exponent import choose
from wscjax.conductances.fitting import EXPONENTS, Fit
from wscjax.conductances.law_error import PRIOR_STD
from wscjax.conductances.noise import independent_share, mean_square, misfit
from wscjax.conductances.objective import EXPONENT_MEAN, EXPONENT_STD
from wscjax.conductances.records import Problem
from wscjax.conductances.uncertainty import errors
from wscjax.topology.components import parts

MISFIT_LIMIT = 0.25
"""Beyond this, what the law leaves has over half the size of the flows around the loops."""
NO_FLOW = 1e-12
"""An edge whose flow never exceeds this share of the largest carries only rounding errors."""
OPEN = 1e-6
"""The weight of an edge that carries nothing, though current passes between its ends."""
SWITCHED = 3
"""An edge that reads exactly 0 so often is taken as switched off then, which says nothing of it."""


def estimate(
    ends: np.ndarray, values: np.ndarray, levels: np.ndarray, exponent: Any, max_iterations: int
) -> dict[str, Any]:
    """`values` have NaN in the gaps. They and the noise's `levels` may be padded beyond `ends`."""
    values = values[:, : len(ends)]
    nodes = ends.max(initial=0) + 1
    peak = np.max(np.abs(values), axis=0, where=~np.isnan(values), initial=0)
    largest = np.max(np.abs(values), where=outliers.plausible(values), initial=0)
    carries = peak > NO_FLOW * largest
    network = graph.loops_of(ends, nodes, carries)

    fields = unlearned(len(levels), exponent)
    part = parts(ends[carries], nodes)
    is_idle = ~carries & ~np.isnan(values).all(axis=0)
    fields["weights"][np.flatnonzero(is_idle & (part[ends[:, 0]] == part[ends[:, 1]]))] = OPEN
    if len(network.edges):
        problem, unit = _problem(network, values, levels)
        for name, value in _on_loops(problem, unit, exponent, max_iterations).items():
            if np.ndim(value):
                fields[name][network.edges] = value
            else:
                fields[name] = value
    return fields


def unlearned(edges: int, exponent: float | str | None = None) -> dict[str, Any]:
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
        "exponent": EXPONENT_MEAN if exponent == "fit" else float(exponent or 1),
        "exponent_std": EXPONENT_STD if exponent == "fit" else 0.0,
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


def _on_loops(problem: Problem, unit: float, exponent: Any, max_iterations: int) -> dict[str, Any]:
    """The record's fields, with an entry for each of the network's edges or one for the whole."""
    found, exponent_std, from_exponent, is_refuted = choose(problem, exponent, max_iterations)
    state = found.state
    unexplained = misfit(problem, state, found.sums)
    fits = unexplained <= MISFIT_LIMIT and not is_refuted
    flows = law.power(state.fitted, 1 / state.exponent)
    if fits:
        log_weights, std, undetermined = errors(found, from_exponent)
    else:
        log_weights = _best_without_a_law(found, np.where(state.trust < 0.5, flows, problem.flows))
        std = np.full_like(log_weights, state.prior_std)
        undetermined = np.ones(len(std), bool)
    lawful, settled = law.settle(problem.network, np.exp(log_weights), state.exponent, flows)
    at_a_bound = found.problem.fits_exponent and state.exponent in EXPONENTS
    return {
        "weights": np.exp(log_weights),
        "std": std,
        "undetermined": undetermined,
        "block": problem.network.block,
        "loop_flow": unit * np.mean(flows - lawful, axis=0),
        "converged": found.converged and settled and not at_a_bound,
        "fits": fits,
        "misfit": unexplained,
        "exponent": state.exponent,
        "exponent_std": exponent_std,
        "iterations": found.iterations,
        "outliers": np.sum(problem.observed & (state.trust < 0.5)),
    }


def _best_without_a_law(found: Fit, flows: np.ndarray) -> np.ndarray:
    """Of the log weights from the fit's to those of equal drops, the ones that route best.

    The fit takes what the law misses for noise on the meters. Where that is much, and is really
    flow around the loops, weights in proportion to each edge's spread predict better.
    """
    problem, state = found.problem, found.state
    spread = state.exponent * np.log(flows.var(axis=0) + 1e-6 * problem.squares) / 2
    spread -= problem.network.block_mean(spread)

    def error(log_weights: np.ndarray) -> float:
        lawful = law.settle(problem.network, np.exp(log_weights), state.exponent, flows)[0]
        return float(np.var(flows - lawful, axis=0).sum())

    return min(np.linspace(state.log_weights, spread, 4), key=error)
