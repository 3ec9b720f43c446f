"""`learn_weights` as users call it: checks, and the choice of method."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.entry import entry
from wscjax.estimators.weights.likelihood import likelihood, misfits
from wscjax.estimators.weights.records import LearnedWeights, SpectralWeights
from wscjax.estimators.weights.snapshots import counted_flows
from wscjax.estimators.weights.spectral.estimate import check_size, estimate
from wscjax.estimators.weights.spectral.fitting import condense
from wscjax.estimators.weights.spectral.posterior import Estimate
from wscjax.estimators.weights.variation import circulation_energy, variation
from wscjax.operators.calculus import up
from wscjax.solvers.callbacks import warn_if
from wscjax.solvers.numerics import magnitude
from wscjax.topology.checks import check_number
from wscjax.topology.record import ArrayLike, Complex, check_order, is_concrete, mask, pivots, size

MISFIT = (
    "these flows do not have the spectrum that the likelihood assumes, and may be bandlimited, so "
    "its weights can be worse than equal ones; set `method` to 'spectral'"
)
NO_SPECTRUM = (
    "no weights were found whose Laplacian explains the correlations in these flows; treat the "
    "weights as rough, and their error bars as too narrow"
)


@entry("flows", "prior", "used")
def learn_weights(
    cx: Complex,
    flows: ArrayLike,
    method: Literal["likelihood", "variation", "spectral"] = "likelihood",
    *,
    prior: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    used: ArrayLike | None = None,
) -> LearnedWeights:
    """Learn the triangle weights from snapshots of flows.

    - "spectral" learns the flows' spectrum together with the weights. It suits bandlimited flows
      and any others whose covariance is a function of the Laplacian, on up to 1,200 triangles. It
      uses the edge weights of `cx`, and gives `SpectralWeights`, which add error bars. On a
      noiseless band it is exact, but for the few directions that the band leaves free.
    - "likelihood" fits smooth flows, `N(0, pinv(B2 W2 B2'))`. It is far quicker, and warns if the
      flows are of another kind.
    - "variation" is Theorem 1: `w ~ 1 / a`, where `a` is each triangle's summed squared
      circulation. A zero in `a` counts as its smallest positive entry.

    Args:
        cx: The complex. Its triangle weights play no part.
        flows: Snapshots of shape `(..., E)`. Their gradient and harmonic parts are ignored.
        method: One of the above.
        prior: How many snapshots the pull to equal weights is worth; 3 by default.
        tolerance: The likelihood stops when no weight changes by this fraction. The spectral
            method stops within this many standard errors of its optimum, 0.5 by default.
        max_iterations: The limit: 500 for the likelihood, and 1,000 for the spectral method.
        used: A boolean mask of shape `(...)`. Only those snapshots count, and the others may hold
            anything. It may be traced, so one program serves any number of snapshots.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> print(wsc.learn_weights(cx, [1.0, 0.0, 0.0, 0.0, 2.0], "variation").weights)
    [0.8 0.2]
    """
    check_order(cx, 2)
    flows, snapshots = counted_flows(cx, flows, used)
    options = {"prior": prior, "tolerance": tolerance, "max_iterations": max_iterations}
    if method not in METHODS:
        raise ValueError(f"method is {method!r}; choose from {', '.join(map(repr, METHODS))}")
    options = {name: value for name, value in options.items() if value is not None}
    for name, value in options.items():
        check_number(name, value, positive=True)
        if name not in inspect.signature(METHODS[method]).parameters:
            raise ValueError(f"the {method} method takes no `{name}`; drop it, or change `method`")
    return METHODS[method](cx, flows / magnitude(flows), snapshots, **options)


@jax.jit
def _by_variation(cx: Complex, flows: Array, m: Array) -> LearnedWeights:
    a = circulation_energy(cx, flows)
    return _record(cx, a, m, variation(cx, a), jnp.array(True), jnp.zeros((), jnp.int32))


def _by_likelihood(
    cx: Complex,
    flows: Array,
    m: Array,
    prior: Array | None = None,
    tolerance: Array | None = None,
    max_iterations: int | None = None,
) -> LearnedWeights:
    found, misfit = _fit_likelihood(cx, flows, m, prior, tolerance, max_iterations)
    return found._replace(weights=warn_if(misfit, found.weights, MISFIT))


def _by_spectrum(
    cx: Complex,
    flows: Array,
    m: Array,
    prior: Array | None = None,
    tolerance: Array | None = None,
    max_iterations: int | None = None,
) -> SpectralWeights:
    check_size(cx)
    rank, width = pivots(cx, 2).rank, min(size(cx, 1), size(cx, 2))
    if is_concrete(rank):  # smaller matrices, in steps so that like complexes share a program
        width = min(width, 16 * math.ceil(max(1, int(np.asarray(rank))) / 16))
    # Condensed apart, so that the long program serves any number of snapshots.
    a, rows = _condense(cx, flows, width)
    fit = estimate(cx, rows, m, width, prior, tolerance, max_iterations)
    found, misfit = _spectral_record(cx, a, m, fit)
    return found._replace(weights=warn_if(misfit, found.weights, NO_SPECTRUM))


@jax.jit
def _fit_likelihood(
    cx: Complex, flows: Array, m: Array, prior: Array | None, *stopping: Any
) -> tuple[LearnedWeights, Array]:
    a = circulation_energy(cx, flows)
    found = _record(cx, a, m, *likelihood(cx, a, m, prior, *stopping))
    return found, found.converged & a.any() & misfits(cx, flows, m, found.weights, prior)


@partial(jax.jit, static_argnums=2)
def _condense(cx: Complex, flows: Array, width: int) -> tuple[Array, Array]:
    a = circulation_energy(cx, flows)
    return a, condense(cx, up(cx, flows, 1) * a.any(), width)


@jax.jit
def _spectral_record(
    cx: Complex, a: Array, m: Array, fit: Estimate
) -> tuple[SpectralWeights, Array]:
    usual = _record(cx, a, m, fit.weights, fit.converged, fit.iterations)
    return SpectralWeights(**fit._asdict() | usual._asdict()), usual.converged & ~fit.fits


def _record(
    cx: Complex, a: Array, m: Array, weights: Array, converged: Array, iterations: Array
) -> LearnedWeights:
    has_data = jnp.isfinite(a.sum()) & (m > 0)
    return LearnedWeights(weights, mask(cx, 2) & (a == 0), converged & has_data, iterations)


METHODS: dict[str, Callable[..., LearnedWeights]] = {
    "likelihood": _by_likelihood,
    "variation": _by_variation,
    "spectral": _by_spectrum,
}
