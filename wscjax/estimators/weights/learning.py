"""`learn_weights` as users call it: checks, and the choice of method."""

import inspect
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.entry import entry
from wscjax.estimators.weights.likelihood import likelihood
from wscjax.estimators.weights.variation import circulation_energy, variation
from wscjax.solvers.numerics import magnitude
from wscjax.topology.checks import check_number, complete_flows
from wscjax.topology.record import ArrayLike, Complex, check_order, mask, size


class LearnedWeights(NamedTuple):
    """Triangle weights, and what to know before trusting them."""

    weights: Array  # (T,) positive, with a sum of 1
    zero_circulation: Array  # (T,) true where no snapshot circulates, so that data sets no bound
    converged: Array  # ()
    iterations: Array  # () 0 for a closed form


@entry("flows", "prior")
def learn_weights(
    cx: Complex,
    flows: ArrayLike,
    method: Literal["likelihood", "variation"] = "likelihood",
    *,
    prior: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
) -> LearnedWeights:
    """Learn the triangle weights from flows that circulate little around heavy triangles.

    Both methods read the flows through `a`, each triangle's summed squared circulation.

    Args:
        cx: The complex. Its own weights play no part.
        flows: Snapshots of shape `(..., E)`.
        method: "variation" is Theorem 1, `w ~ 1 / a`; a zero in `a` counts as its smallest
            positive entry. "likelihood" fits `N(0, pinv(B2 W2 B2'))`, and unlike the theorem
            converges to the true weights as snapshots grow.
        prior: How many snapshots the likelihood's pull to equal weights is worth; 3 by default.
        tolerance: The likelihood's iteration stops when no weight changes by this fraction.
        max_iterations: Its limit, 500 by default.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> print(wsc.learn_weights(cx, [1.0, 0.0, 0.0, 0.0, 2.0], "variation").weights)
    [0.8 0.2]
    """
    check_order(cx, 2)
    flows = complete_flows(cx, flows)
    options = {"prior": prior, "tolerance": tolerance, "max_iterations": max_iterations}
    if method not in METHODS:
        raise ValueError(f"method is {method!r}; choose from {', '.join(map(repr, METHODS))}")
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        check_number(name, value, positive=True)
        if name not in inspect.signature(METHODS[method]).parameters:
            raise ValueError(f"the {method} method takes no `{name}`; drop it, or change `method`")
    return METHODS[method](cx, flows.reshape(-1, size(cx, 1)) / magnitude(flows), **options)


@jax.jit
def _by_variation(cx: Complex, flows: Array) -> LearnedWeights:
    a = circulation_energy(cx, flows)
    return _record(cx, a, variation(cx, a), jnp.array(True), jnp.zeros((), jnp.int32))


@jax.jit
def _by_likelihood(
    cx: Complex,
    flows: Array,
    prior: Array | None = None,
    tolerance: Array | None = None,
    max_iterations: int | None = None,
) -> LearnedWeights:
    a = circulation_energy(cx, flows)
    return _record(cx, a, *likelihood(cx, a, len(flows), prior, tolerance, max_iterations))


def _record(
    cx: Complex, a: Array, weights: Array, converged: Array, iterations: Array
) -> LearnedWeights:
    finite = jnp.isfinite(a.sum())
    return LearnedWeights(weights, mask(cx, 2) & (a == 0), converged & finite, iterations)


METHODS: dict[str, Callable[..., LearnedWeights]] = {
    "likelihood": _by_likelihood,
    "variation": _by_variation,
}
