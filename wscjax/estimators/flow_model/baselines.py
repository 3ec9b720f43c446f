"""The plain ways to fill gaps, each as a flow model, so that any of them can be chosen."""

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.entry import precise
from wscjax.estimators.flow_model import em
from wscjax.estimators.flow_model.autoregression import independent, typical_where_unknown
from wscjax.estimators.flow_model.model import FlowModel, invert
from wscjax.estimators.flow_model.snapshots import standardize
from wscjax.solvers.numerics import divide, epsilon, root
from wscjax.topology.record import Complex, metric

VAGUE = 30.0
"""A random walk starts this many of the flows' deviations wide, so that its mean has no say."""


def per_edge_mean(cx: Complex, k: int, y: Array, observed: Array) -> FlowModel:
    """Each edge's average, or zero if it has no value."""
    counts = observed.sum(0, dtype=y.dtype)
    mean = divide(y.sum(0), counts)
    variance = divide(jnp.sum(observed * (y - mean) ** 2, 0), counts - 1)
    variance = jnp.where(counts > 1, variance, divide(jnp.sum(y**2), counts.sum()))
    return independent(cx, k, mean, typical_where_unknown(variance, jnp.ones(len(mean), bool)))


def linear_in_time(cx: Complex, k: int, y: Array, observed: Array) -> FlowModel:
    """Independent random walks, whose conditional means are straight lines."""
    plain, pairs = per_edge_mean(cx, k, y, observed), observed[1:] & observed[:-1]
    counts = pairs.sum(0, dtype=y.dtype)
    variance = divide(jnp.sum(pairs * jnp.diff(y, axis=0) ** 2, 0), counts)
    variance = typical_where_unknown(variance, counts > 0)
    assert plain.variance is not None
    level = root(jnp.maximum(plain.variance / metric(cx, k, y.dtype), variance))
    return independent(cx, k, plain.mean, variance)._replace(
        lags=(1,),
        memory=observed.any(0)[None].astype(y.dtype),
        level=jnp.where(observed.any(0), VAGUE * level, level),
    )


def least_divergence(cx: Complex, k: int, y: Array, observed: Array, ridge: float) -> FlowModel:
    """Minimises `|divergence|^2 + ridge^2 |x|^2`, after Jia and others (2019).

    On nodes, the gradient takes the place of the divergence, and the average that of zero.
    """
    count = observed.sum(dtype=y.dtype)
    mean = jnp.full(y.shape[1], 0 if k else y.sum() / count, y.dtype)
    square = jnp.sum(observed * (y - mean) ** 2) / count
    coefficients = jnp.array([k > 0, k == 0, ridge**2], y.dtype) / jnp.where(square > 0, square, 1)
    return FlowModel(cx, mean, coefficients, jnp.array(jnp.inf, y.dtype), jnp.array(True), k=k)


def ledoit_wolf(cx: Complex, k: int, y: Array, observed: Array, rounds: int) -> FlowModel:
    """The sample covariance, shrunk as Ledoit and Wolf (2004) do, with `rounds` of EM for gaps."""
    mean, covariance = _shrunk_moments(y, observed, rounds)
    model = independent(cx, k, mean, jnp.diag(covariance))
    return model._replace(sample=covariance, share=jnp.ones((), y.dtype))


@jax.jit
@precise
def _shrunk_moments(y: Array, observed: Array, rounds: int) -> tuple[Array, Array]:
    y, mean, unit = standardize(y, observed)
    (m, edges), every_flow = y.shape, jnp.ones(len(y), y.dtype)

    def moments(completed: em.Completed) -> tuple[Array, Array]:
        mean, scatter = em.moments(completed, observed, every_flow)
        x, target = (
            completed.flows - mean,
            jnp.trace(scatter) / edges * jnp.eye(edges, dtype=y.dtype),
        )
        error = (jnp.mean(jnp.sum(x**2, 1) ** 2) - jnp.sum((x.T @ x / m) ** 2)) / m
        share = jnp.clip(divide(error, jnp.sum((scatter - target) ** 2)), 0, 1)
        floor = epsilon(y.dtype) ** 0.5 * jnp.eye(edges, dtype=y.dtype)
        return mean, scatter + share * (target - scatter) + floor

    def refill(_: Array, completed: em.Completed) -> em.Completed:
        mean, covariance = moments(completed)
        return em.expect(invert(covariance), mean, completed, observed, jnp.ones(edges, bool))

    spread = divide(jnp.sum(observed * (y - mean) ** 2, 0), observed.sum(0, dtype=y.dtype))
    gaps = jnp.diag(spread * (~observed).mean(0, dtype=y.dtype))
    start = em.Completed(jnp.where(observed, y, mean), gaps)
    mean, covariance = moments(jax.lax.fori_loop(0, rounds, refill, start))
    return unit * mean, unit**2 * covariance
