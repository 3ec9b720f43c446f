"""The loss that fits `Q` to a covariance `S`, and the coordinates `theta` that it is minimised in.

    loss = (tr(Q S_shrunk) - log det Q) / 2 + (prior / M) penalty
    S_shrunk = data_share S + (1 - data_share) prior_covariance,    data_share = M / (M + prior)

The prior covariance is that of the model that keeps the given weights. With it, an edge that no
flow has crossed yet is not taken to be impassable.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.arrays import stop_gradient, xp
from wscjax.estimators.flow_model.fits.priors import Penalty, penalty_and_gradient
from wscjax.estimators.flow_model.inference.direct import log_determinant
from wscjax.estimators.flow_model.precision import (
    Pattern,
    Weights,
    pattern_of,
    precision,
    pull_back,
    terms_of,
    weights_of,
)
from wscjax.operators.calculus import diagonals
from wscjax.solvers.dense import cholesky, invert_factor
from wscjax.solvers.derivatives import with_derivatives
from wscjax.solvers.minimize import ValueAndGradient, as_minimizer, descend
from wscjax.solvers.numerics import divide, epsilon, root
from wscjax.topology.checks import check_number
from wscjax.topology.record import ArrayLike, Complex, mask

REACH = 6.0
"""A weight stays within a factor of e^6 of the given one, also on edges that no flow crosses."""
LOOSEST = 1e-3
"""A larger gradient can leave a coefficient twice too large, where the loss is flat."""

Minimizer = Callable[[ValueAndGradient, Array], tuple[Array, Array]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LBFGS:
    """The minimiser of `by_likelihood`.

    Yours may be any function `(value_and_gradient, start) -> (x, converged)`. A plain call on a CPU
    gives it NumPy arrays, so SciPy's will do there.
    """

    tolerance: ArrayLike | None = None  # the gradient at which it stops; by default, by the dtype
    max_iterations: ArrayLike = 1000

    def __call__(self, evaluate: ValueAndGradient, start: Array) -> tuple[Array, Array]:
        tolerance = self.tolerance
        if tolerance is None:
            tolerance = min(epsilon(start.dtype) ** 0.3, LOOSEST)
        x, slope, _ = descend(evaluate, start, tolerance, self.max_iterations)
        return x, slope <= tolerance


def as_argument(minimizer: Minimizer) -> Minimizer:
    """The minimiser, checked, in a form that a jitted function takes."""
    if isinstance(minimizer, LBFGS):
        check_number("tolerance", minimizer.tolerance, positive=True)
        check_number("max_iterations", minimizer.max_iterations, positive=True)
        return minimizer
    if not callable(minimizer):
        raise TypeError(f"the solver is a {type(minimizer).__name__}; pass gaps.LBFGS()")
    return jax.tree_util.Partial(minimizer)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Family:
    """The models that a prior allows. `theta` picks one: three coefficients, then the weights."""

    pattern: Pattern
    given: Weights
    is_learned: Array  # for each of the weights, in one row
    scale: Array  # of each entry of theta, at which the loss is well conditioned
    reach: Array  # of each, in units of REACH
    first_coefficients: Array  # (3,) at which each term is a third of a unit precision
    snapshots: int = field(metadata={"static": True})
    penalty: Penalty | None = field(metadata={"static": True})
    data_share: Array  # () from 0 for the given weights, to 1 for no prior
    on_penalty: Array  # () prior / M, or 0 for the given weights
    on_coefficients: Array  # () their own faint prior, for when a part of the flows is zero
    prior_covariance: Array  # (E, E)

    @property
    def real(self) -> Array:
        """False at padding."""
        return self.pattern.real


def family_of(
    cx: Complex,
    k: int,
    dtype: jnp.dtype,
    learn: tuple[int, ...],
    snapshots: int,
    penalty: Penalty | None,
) -> Family:
    """As yet it keeps the given weights. `with_prior` frees them."""
    pattern = pattern_of(cx, k, dtype)
    given = weights_of(cx, k, dtype)
    is_learned = xp.concatenate([mask(cx, j) & (j in learn) for j in (k - 1, k, k + 1)])

    edges = pattern.real.sum(dtype=dtype)
    lower, upper = diagonals(cx, k, dtype)
    mean_diagonals = xp.stack([lower.sum(), upper.sum(), edges]) / edges
    mean_weight = xp.sum(pattern.real * given.own) / edges
    first = divide(1, 3 * mean_weight * mean_diagonals)

    fixed = xp.zeros(len(is_learned), dtype)
    scale = xp.concatenate([xp.full(3, edges**-0.5), fixed])
    reach = xp.concatenate([xp.full(3, 3, dtype), fixed + 1])
    return Family(
        pattern,
        given,
        is_learned,
        scale,
        reach,
        first,
        snapshots,
        penalty,
        data_share=xp.zeros((), dtype),
        on_penalty=xp.zeros((), dtype),
        on_coefficients=1 / (snapshots * edges),
        prior_covariance=xp.zeros((len(given.own),) * 2, dtype),
    )


def with_prior(family: Family, prior: Array, snapshots: int) -> Family:
    """The family for a prior that is worth `prior` snapshots, against so many of the data."""
    data_share = 1 / (1 + prior / snapshots)
    scale = xp.concatenate([family.scale[:3], root(data_share) * family.is_learned])
    on_penalty = divide(1 - data_share, data_share)
    return replace(family, data_share=data_share, on_penalty=on_penalty, scale=scale)


def first_theta(family: Family) -> Array:
    return xp.zeros_like(family.scale)


def parameters(family: Family, theta: Array) -> tuple[Weights, Array]:
    """The weights, and `a`, `b` and `c`."""
    return _parameters(family, _logarithms(family, theta)[0])


def precision_at(family: Family, theta: Array) -> Array:
    return precision(family.pattern, terms_of(family.pattern, *parameters(family, theta)))


def loss_and_gradient(family: Family, covariance: Array, theta: Array) -> tuple[Array, Array]:
    """The negative log-posterior for each snapshot. `covariance` is `S_shrunk`."""
    logarithms, rates = _logarithms(family, theta)
    terms = terms_of(family.pattern, *_parameters(family, logarithms))
    q = precision(family.pattern, terms)
    lower = cholesky(q)
    loss = (xp.vdot(q, covariance) - log_determinant(lower)) / 2

    slope = covariance - invert_factor(lower)  # twice the gradient in Q
    in_weights, in_coefficients = pull_back(family.pattern, terms, slope)
    gradient = rates * xp.concatenate([in_coefficients, *in_weights]) / 2

    of_prior, prior_gradient = _prior_and_gradient(family, theta)
    return loss + of_prior, gradient + prior_gradient


def best_theta(
    family: Family, covariance: Array, start: Array, minimizer: Minimizer
) -> tuple[Array, Array]:
    """The minimiser of the loss for the covariance `S`, and whether it converged."""
    share = xp.where(family.data_share > 0, family.data_share, 1)
    shrunk = share * covariance + (1 - share) * family.prior_covariance
    fixed, start, minimizer = stop_gradient(((family, shrunk), start, minimizer))
    theta, converged = minimizer(partial(loss_and_gradient, *fixed), start)
    theta = xp.asarray(theta, start.dtype)
    return with_derivatives(theta, _as_minimizer, family, shrunk), xp.asarray(converged)


def _as_minimizer(theta: Array, family: Family, covariance: Array) -> Array:
    return as_minimizer(lambda theta: loss_and_gradient(family, covariance, theta)[1], theta)


def _logarithms(family: Family, theta: Array) -> tuple[Array, Array]:
    """Of the factors on the first coefficients and the given weights; and their rates in `theta`.

    `theta` is scaled, and squashed to stay within reach.
    """
    squashed = xp.tanh(family.scale * theta / REACH)
    return REACH * family.reach * squashed, family.reach * family.scale * (1 - squashed**2)


def _parameters(family: Family, logarithms: Array) -> tuple[Weights, Array]:
    factors = xp.exp(logarithms)
    pairs = zip(family.given, _by_order(family, factors[3:]), strict=True)
    weights = Weights(*(given * factor for given, factor in pairs))
    return weights, family.first_coefficients * factors[:3]


def _prior_and_gradient(family: Family, theta: Array) -> tuple[Array, Array]:
    scale = family.scale[3:]
    changes = _by_order(family, scale * theta[3:])
    pattern = family.pattern
    penalty, slopes = penalty_and_gradient(family.penalty, pattern.cx, pattern.k, changes)
    in_weights = family.on_penalty * scale * slopes

    in_coefficients = family.on_coefficients * theta[:3]
    value = in_coefficients @ theta[:3] / 2 + family.on_penalty * penalty
    return value, xp.concatenate([in_coefficients, in_weights])


def _by_order(family: Family, row: Array) -> Weights:
    nodes = len(family.given.below)
    edges = len(family.given.own)
    return Weights(row[:nodes], row[nodes : nodes + edges], row[nodes + edges :])
