"""Fitting a polynomial filter, and the weights with it, to pairs of signals."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from wscjax.core.entry import entry, precise
from wscjax.core.static import whole_number
from wscjax.filters.polynomial import Polynomial, polynomial_filter
from wscjax.operators.calculus import diagonals, lower, upper
from wscjax.solvers.minimize import minimize
from wscjax.solvers.numerics import divide, epsilon, magnitude, qr
from wscjax.topology.checks import check_number, complete_flows, learned_orders, scalar
from wscjax.topology.labelling import rescale_weights
from wscjax.topology.record import ArrayLike, Complex, has_valid_weights, mask, size

CLOSE = 0.05
"""How far a log-weight on which the outputs hardly depend may end from its best value."""


class FittedFilter(NamedTuple):
    """`polynomial_filter(complex, inputs, polynomial)` comes close to the outputs."""

    complex: Complex
    polynomial: Polynomial
    error: Array  # () the squared error over the outputs' energy
    converged: Array  # ()


@entry("inputs", "outputs", "prior")
def fit_filter(
    cx: Complex,
    inputs: ArrayLike,
    outputs: ArrayLike,
    degree: int = 2,
    k: int = 1,
    *,
    learn: Sequence[int] | None = None,
    prior: ArrayLike = 1e-4,
    tolerance: ArrayLike | None = None,
    max_iterations: int = 2000,
) -> FittedFilter:
    """Fit a polynomial filter and weights to pairs of signals, by L-BFGS.

    The problem is not convex in the weights, so this finds a minimum near those of `cx`.

    Args:
        cx: The complex, with the weights to start from.
        inputs: Signals of shape `(..., n_k)`.
        outputs: What the filter should make of them.
        degree: The highest power of each Laplacian.
        k: The order of the signals.
        learn: The orders whose weights are fitted; by default `k - 1` and `k + 1`.
        prior: Weighs the mean squared change of the log-weights against the relative error. It
            also fixes their scale, which the coefficients could take over.
        tolerance: The gradient at which the optimiser stops. By default it follows the `prior`.
        max_iterations: Its limit.

    >>> cx, x = wsc.from_simplices([(0, 1, 2), (2, 3)]), np.eye(4)
    >>> y = x + 2 * wsc.apply_laplacian(cx, x, part="upper")
    >>> print(wsc.fit_filter(cx, x, y, degree=1).polynomial.upper.round(4))
    [2.]
    """
    inputs, outputs = complete_flows(cx, inputs, k), complete_flows(cx, outputs, k)
    if inputs.shape != outputs.shape:
        raise ValueError(f"inputs have shape {inputs.shape} and outputs {outputs.shape}; pair them")
    learn = [j for j in (k - 1, k + 1) if size(cx, j)] if learn is None else learn
    learn = learned_orders(learn, range(max(0, k - 1), k + 2))
    degree = whole_number("degree", degree)
    numbers = {"prior": prior, "tolerance": tolerance, "max_iterations": max_iterations}
    for name, value in numbers.items():
        check_number(name, value, positive=True)
    return _fit(cx, inputs, outputs, degree, k, learn, prior, tolerance, max_iterations)


@partial(jax.jit, static_argnames=("degree", "k", "learn"))
@precise
def _fit(
    cx: Complex,
    x: Array,
    y: Array,
    degree: int,
    k: int,
    learn: tuple[int, ...],
    prior: ArrayLike,
    tolerance: ArrayLike | None,
    max_iterations: int,
) -> FittedFilter:
    dtype, ratio = x.dtype, (magnitude(y) / magnitude(x)).astype(x.dtype)
    x, y = x / magnitude(x), (y / magnitude(y)).astype(dtype)
    y_norm = jnp.sqrt(jnp.maximum(jnp.sum(y**2), 0.5))
    units = [2 * magnitude(d) for d in diagonals(cx, k, dtype)]
    count = jnp.maximum(1, sum(mask(cx, j).sum(dtype=dtype) for j in learn)).astype(dtype)

    def weighted(theta: Array) -> Complex:
        return rescale_weights(cx, learn, jnp.exp(theta))

    def best(cx: Complex) -> tuple[Polynomial, Array]:
        """For given weights, the coefficients are a small least-squares problem."""
        columns = [x]
        for apply, unit in zip((lower, upper), units, strict=True):
            for power in range(degree):
                columns.append(apply(cx, columns[-1] if power else x, k) / unit)
        ridge = epsilon(dtype) ** 0.6 * jnp.eye(len(columns), dtype=dtype)
        q, r = qr(jnp.concatenate([jnp.stack([c.ravel() for c in columns], 1), ridge]))
        solution = solve_triangular(r, y.ravel() @ q[: y.size])
        powers = jnp.arange(1, degree + 1, dtype=dtype)[None]
        scaled = divide(solution[1:].reshape(2, degree), jnp.stack(units)[:, None] ** powers)
        polynomial = Polynomial(solution[0], *scaled)
        return polynomial, jnp.sum(((polynomial_filter(cx, x, polynomial, k) - y) / y_norm) ** 2)

    def loss(theta: Array) -> Array:
        return count * best(weighted(theta))[1] + scalar("prior", prior, dtype) * jnp.sum(theta**2)

    theta, converged = jnp.zeros(sum(size(cx, j) for j in learn), dtype), jnp.array(True)
    if len(theta):
        if tolerance is None:  # where the prior alone curves the loss, g = 2 prior (theta - best)
            eps = epsilon(dtype)
            tolerance = jnp.clip(2 * CLOSE * scalar("prior", prior, dtype), eps**0.75, eps**0.4)
        theta, converged = minimize(loss, theta, tolerance, max_iterations)
    polynomial, error = best(weighted(theta))
    polynomial = jax.tree.map(lambda a: ratio * a, polynomial)
    converged &= jnp.isfinite(error) & has_valid_weights(cx, k)
    return FittedFilter(weighted(theta), polynomial, error, converged)
