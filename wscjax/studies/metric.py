"""The metric study, Figure 2 of the paper: how well flows reveal the triangle weights."""

import dataclasses
import math
from functools import partial
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.entry import precise
from wscjax.estimators.weights.likelihood import curl_projection, likelihood
from wscjax.estimators.weights.variation import variation
from wscjax.operators.calculus import up
from wscjax.operators.matrices import dense_laplacians
from wscjax.solvers.numerics import divide, root
from wscjax.studies import portable
from wscjax.studies.results import StudyResult, check_config, collect, stage, summarize
from wscjax.studies.sweeping import Derived, Running, sweep
from wscjax.topology.geometric import random_complex
from wscjax.topology.labelling import with_weights
from wscjax.topology.record import Complex, mask, metric, pivots, size
from wscjax.topology.stacking import stack

PANELS = ("smooth", "band")
CHUNK = 25
"""Trials of Theorem 1 at once. Larger chunks fall out of a CPU's cache."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class MetricStudy:
    """The settings of the metric study. The paper gives the nodes, complexes and draws."""

    nodes: int = 40
    edges: int = 137
    complexes: int = 100
    draws: int = 100  # for each complex
    snapshots: tuple[int, ...] = (5, 10, 30, 100, 1000, 10000)
    band: float = 0.5  # the fraction of the curl frequencies, lowest first, in the second panel
    likelihood_draws: int = 4  # for each complex; 0 leaves the method out

    def __post_init__(self) -> None:
        check_config(self, may_be_zero=("likelihood_draws",))
        if self.band > 1:
            raise ValueError(f"`band` is {self.band}; a fraction is at most 1")


def draw_complexes(key: Array, config: MetricStudy) -> list[Complex]:
    """Random clique complexes, with uniform triangle weights scaled to a sum of 1."""
    shapes, weights = jax.random.split(jax.random.split(key)[0])
    keys = jax.random.split(shapes, config.complexes)
    complexes = [random_complex(k, config.nodes, edges=config.edges) for k in keys]
    counts = [size(cx, 2) for cx in complexes]
    if not all(counts):
        raise ValueError("a complex of the study has no triangle; raise `edges`")
    rows = 1 - np.asarray(jax.random.uniform(weights, (len(counts), max(counts))))
    return [
        with_weights(cx, 2, portable.normalized(row[None, :n])[0])
        for cx, row, n in zip(complexes, rows, counts, strict=True)
    ]


def chi_square(key: Array, dof: Array) -> Array:
    """Marsaglia and Tsang's sampler on whole arrays; JAX's goes entry by entry on a CPU."""
    key, boost = jax.random.split(key)
    d = dof / 2 + (dof < 2) - 1 / 3

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        key, first, second = jax.random.split(state[0], 3)
        x = jax.random.normal(first, d.shape, d.dtype)
        v = (1 + x * jax.lax.rsqrt(9 * d)) ** 3
        bound = x**2 / 2 + d * (1 - v + jnp.log(jnp.where(v > 0, v, 1)))
        accept = (v > 0) & (jnp.log(jax.random.uniform(second, d.shape, d.dtype)) < bound)
        return key, jnp.where((state[1] == 0) & accept, d * v, state[1])

    gamma = jax.lax.while_loop(lambda state: (state[1] == 0).any(), attempt, (key, 0 * d))[1]
    return 2 * gamma * jnp.where(dof < 2, jax.random.uniform(boost, d.shape, d.dtype) ** 2, 1)


def with_factors(complexes: Complex) -> tuple[Complex, Array]:
    """A stack, and for each member `F` such that its circulations are `z F` for normal `z`."""
    values, vectors = portable.eigenpairs(_curl_laplacians(complexes))
    return complexes, _factors(complexes, values, vectors, int(complexes.pivots[1].rank.max()))


@jax.jit
@jax.vmap
def _curl_laplacians(cx: Complex) -> Array:
    return dense_laplacians(cx, 1, cx.weights[2].dtype)[1]


@partial(jax.jit, static_argnames="width")
def _factors(complexes: Complex, values: Array, vectors: Array, width: int) -> Array:
    def factor(cx: Complex, values: Array, vectors: Array) -> Array:
        # The lowest frequencies come first, and zeros last.
        place = jnp.arange(width) - pivots(cx, 2).rank
        scale = jnp.where(place < 0, divide(1, root(values[place])), 0)
        return up(cx, vectors[:, place].T, 1) * scale[:, None]

    return jax.vmap(factor)(complexes, values, vectors)


@precise
def draw_energies(config: MetricStudy, key: Array, cx: Complex, factor: Array) -> Array:
    """`a` for each panel and number of snapshots, without drawing the snapshots.

    `a = diag(F' Z' Z F)`, and Bartlett's decomposition gives `Z' Z = R' R` for a triangular `R`
    that is normal above its diagonal and chi-distributed on it. All numbers of snapshots share the
    normal entries. Variates are drawn in float32, which is ample and three times as fast.
    """
    dtype, width, rank = factor.dtype, len(factor), pivots(cx, 2).rank
    index = jnp.arange(width)
    first, second = jax.random.split(key)
    # One rectangle of normal numbers, folded, fills the triangle.
    half = jax.random.normal(first, (width // 2 + 1, width), jnp.float32).astype(dtype)
    normal = jnp.triu(jnp.concatenate([half, half[:0:-1, ::-1][len(half) * 2 - 1 - width :]]), 1)
    dof = jnp.array(config.snapshots, dtype)[:, None] - index[None].astype(dtype)
    chi = jnp.where(
        dof > 0, chi_square(second, jnp.maximum(dof, 1).astype(jnp.float32)).astype(dtype), 0
    )

    def energies(fraction: float) -> Array:
        n = math.ceil(fraction * width)
        f = jnp.where((index[:n] < jnp.ceil(fraction * rank))[:, None], factor[:n], 0)
        mixed, c = normal[:n, :n] @ f, chi[:, :n]
        squares = jnp.stack([jnp.sum(mixed[:m] ** 2, 0) for m in config.snapshots])
        return squares + 2 * jnp.sqrt(c) @ (mixed * f) + c @ f**2

    return jnp.stack([energies(1.0), energies(config.band)])


def _error(cx: Complex, w: Array) -> Array:
    return jnp.linalg.norm(w - cx.weights[2], axis=-1) / jnp.linalg.norm(cx.weights[2])


def theorem_trial(config: MetricStudy, key: Array, member: tuple[Complex, Array], _: None) -> Array:
    """The errors of Theorem 1, by panel and number of snapshots."""
    cx, energies = member[0], draw_energies(config, key, *member)
    return jax.vmap(jax.vmap(lambda a: _error(cx, variation(cx, a))))(energies)


@precise
def _likelihood_trial(
    config: MetricStudy, key: Array, member: tuple[Complex, Array], _: None
) -> tuple[Array, Array, Array]:
    """The likelihood's errors, their convergence, and the Cramér-Rao bound."""
    cx, width = member[0], len(member[1])

    def fit(a: Array, m: Array) -> tuple[Array, Array]:
        w, converged, _ = likelihood(cx, a, m, tolerance=1e-2, width=width)
        return _error(cx, w), converged

    energies, m = draw_energies(config, key, *member), jnp.array(config.snapshots)
    w, real = cx.weights[2], mask(cx, 2)
    # One snapshot's Fisher information in log w, and the Jacobian of scaling w to a sum of 1.
    fisher = curl_projection(cx, w.dtype, width)(metric(cx, 2)) ** 2 / 2 + jnp.diag(~real)
    jacobian = jnp.diag(w) - jnp.outer(w, w)
    variance = jnp.sum(jacobian * jnp.linalg.solve(fisher, jacobian))
    errors, converged = jax.vmap(jax.vmap(fit), (0, None))(energies, m)
    return errors, converged, jnp.sqrt(variance / m) / jnp.linalg.norm(w)


@jax.jit
@jax.vmap
def _equal_weights_error(cx: Complex) -> Array:
    return _error(cx, mask(cx, 2) / mask(cx, 2).sum())


def metric_study(
    key: Array, config: MetricStudy | None = None, **running: Unpack[Running]
) -> StudyResult:
    """The relative error of learned triangle weights against the number of snapshots.

    The "smooth" panel draws flows from `N(0, pinv(B2 W2 B2'))`; the "band" panel keeps only their
    lowest frequencies. Further arguments are those of `sweep`.
    """
    config = config or MetricStudy()
    draws, members = jax.random.split(key)[1], stack(draw_complexes(key, config))
    complexes = Derived(with_factors(members), source=members)
    theorem = sweep(
        draws,
        partial(theorem_trial, config),
        complexes=complexes,
        draws=config.draws,
        **stage({"chunk": CHUNK, **running}, "variation"),
    )
    errors: dict[str, tuple[np.ndarray, ...]] = {
        "Theorem 1": (theorem, np.ones_like(theorem, bool))
    }
    if config.likelihood_draws:
        errors["likelihood"] = sweep(
            draws,
            partial(_likelihood_trial, config),
            complexes=complexes,
            draws=config.likelihood_draws,
            **stage({"chunk": 4, **running}, "likelihood"),
        )
    equal = _equal_weights_error(members)[:, None]
    rows = []
    for p, panel in enumerate(PANELS):
        for i, m in enumerate(config.snapshots):
            summaries = {"equal weights": summarize(np.asarray(equal))}
            for name, (error, converged, *bound) in errors.items():
                summaries[name] = summarize(error[:, :, p, i], converged[:, :, p, i])
                if bound and panel == "smooth":
                    summaries["Cramér-Rao bound"] = summarize(bound[0][:, :1, i])
            for name, summary in summaries.items():
                rows.append({"panel": panel, "method": name, "snapshots": m, **summary})
    return collect(config, key, rows)
