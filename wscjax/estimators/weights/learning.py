"""Triangle weights from the circulations of smooth flows."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from wscjax.entry import entry, precise
from wscjax.operators.calculus import up
from wscjax.operators.decomposition import padded_harmonic_basis
from wscjax.operators.matrices import check_dense, rows_of
from wscjax.operators.projection import SMALL
from wscjax.solvers.iteration import fixed_point
from wscjax.solvers.numerics import divide, epsilon, magnitude
from wscjax.topology.checks import check_number, complete_flows, scalar
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import ArrayLike, Complex, check_order, mask, pivots, size

PRIOR = 3.0
MAX_ITERATIONS = 500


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
    if method not in ("likelihood", "variation"):
        raise ValueError(f"method is {method!r}; choose 'likelihood' or 'variation'")
    for name, value in options.items():
        check_number(name, value, positive=True)
        if value is not None and method == "variation":
            raise ValueError(f"`{name}` belongs to the likelihood; drop it, or change `method`")
    return _learn(cx, flows, method, **options)


@partial(jax.jit, static_argnames="method")
def _learn(cx: Complex, flows: Array, method: str, **options: ArrayLike) -> LearnedWeights:
    a = circulation_energy(cx, flows / magnitude(flows))
    if method == "variation":
        weights, converged, iterations = variation(cx, a), jnp.array(True), jnp.zeros((), jnp.int32)
    else:
        weights, converged, iterations = likelihood(cx, a, flows.size // size(cx, 1), **options)
    return LearnedWeights(
        weights, mask(cx, 2) & (a == 0), converged & jnp.isfinite(a.sum()), iterations
    )


def circulation_energy(cx: Complex, flows: Array) -> Array:
    """`a`, with exact zeros where the circulation is only rounding."""
    flows = flows.reshape(-1, size(cx, 1))
    a = jnp.sum(up(cx, flows, 1) ** 2, 0)
    rounding = (8 * epsilon(a.dtype)) ** 2 * up(cx, jnp.sum(flows**2, 0), 1, sign=1)
    return jnp.where(a <= rounding, 0, a)


def variation(cx: Complex, a: Array) -> Array:
    """Theorem 1."""
    least = jnp.min(jnp.where(a > 0, a, magnitude(a)))
    w = jnp.where(mask(cx, 2), least / jnp.where(a > 0, a, least), 0)
    return divide(w, w.sum())


@precise
def projection(rows: Array, used: Array, w: Array) -> Array:
    """The projector onto the span of the `used` columns of `sqrt(w) * rows`."""
    scaled = jnp.where(used[None], rows * jnp.sqrt(w)[:, None], 0)
    lower = jnp.linalg.cholesky(scaled.T @ scaled + jnp.diag(~used).astype(w.dtype))
    basis = solve_triangular(lower, scaled.T, lower=True)
    return basis.T @ basis


def curl_projection(cx: Complex, dtype: jnp.dtype, width: int | None = None) -> Callable:
    """`w -> W^(1/2) B2' pinv(B2 W B2') B2 W^(1/2)`. `width` may bound the rank of `B2`."""
    rows, _, rank = pivots(cx, 2)
    rows = rows[:width]
    return partial(projection, rows_of(cx, 2, rows, dtype), jnp.arange(len(rows)) < rank)


@precise
def likelihood(
    cx: Complex,
    a: Array,
    snapshots: ArrayLike,
    prior: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    width: int | None = None,
) -> tuple[Array, Array, Array]:
    """Maximise the concave `M log pdet(B2 W B2') + sum(nu log w - (a + nu / w0) w)`."""
    dtype, real, triangles = a.dtype, mask(cx, 2), size(cx, 2)
    m, nu = jnp.asarray(snapshots, dtype), scalar("prior", PRIOR if prior is None else prior, dtype)
    rank = pivots(cx, 2).rank.astype(dtype)
    # In units where w0 = 1. With no circulation at all, the triangles count alike.
    a = jnp.where(a.any(), a, real)
    rate, converged = divide(a, a.sum()) * m * rank + nu, jnp.array(True)

    if triangles > SMALL and cx.order == 2 and 4 * cx.holes[2] <= triangles:
        # Few dependencies among the triangles: work in the small kernel of B2.
        flat = with_weights(cx, 2, jnp.ones(triangles, dtype))
        check_dense(triangles, cx.holes[2], "the likelihood", "pass method='variation'")
        kernel, converged = padded_harmonic_basis(flat, 2, cx.holes[2], dtype)
        unused = jnp.diag(~kernel.any(0)).astype(dtype)

        def step(log_w: Array) -> Array:
            scaled = kernel * jnp.exp(-log_w / 2)[:, None]
            lower = jnp.linalg.cholesky(scaled.T @ scaled + unused)
            leverage = real - jnp.sum(solve_triangular(lower, scaled.T, lower=True) ** 2, 0)
            # The fixed point M w r + nu = rate w, solved for each weight with the others held.
            rest = jnp.maximum(1 - leverage, 0) * jnp.exp(log_w) / jnp.maximum(leverage, 1e-6)
            middle = (m * real + nu) / rate - rest
            root = jnp.sqrt(middle**2 + 4 * nu * rest / rate)
            best = jnp.where(
                middle > 0, (middle + root) / 2, divide(2 * nu * rest / rate, root - middle)
            )
            return jnp.where(real, (log_w + jnp.log(best)) / 2, 0)

    else:
        check_dense(triangles, triangles, "the likelihood", "pass method='variation'")
        project = curl_projection(cx, dtype, width)

        def step(log_w: Array) -> Array:
            # Newton's step in the relative change, damped where a weight is far too large.
            p, pull = project(jnp.exp(log_w)), rate * jnp.exp(log_w)
            push = m * jnp.diag(p)
            hessian = m * p**2 + jnp.diag(jnp.maximum(nu, pull - push))
            change = cho_solve((jnp.linalg.cholesky(hessian), True), push + nu - pull)
            return log_w + jnp.log1p(jnp.maximum(change, -0.9))

    start = jnp.log((m * real * divide(rank, real.sum(dtype=dtype)) + nu) / rate)
    log_w, settled, iterations = fixed_point(
        step,
        start,
        epsilon(dtype) ** 0.4 if tolerance is None else tolerance,
        MAX_ITERATIONS if max_iterations is None else max_iterations,
    )
    w = jnp.where(real, jnp.exp(log_w), 0)
    return divide(w, w.sum()), converged & settled, iterations
