"""Bayesian denoising: spike-and-slab priors, expectation propagation, and EM for the rest."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.entry import entry, precise
from wscjax.estimators.denoising.gaussian_step import Exact, Local
from wscjax.estimators.joint.dictionary import curl_of, is_small
from wscjax.operators.calculus import betti_number, up
from wscjax.operators.decomposition import decompose
from wscjax.solvers.iteration import unroll
from wscjax.solvers.numerics import divide, epsilon, magnitude, root
from wscjax.topology.checks import check_number, complete_flows, scalar
from wscjax.topology.record import ArrayLike, Complex, mask, metric, size

DAMPING = 0.6
PATIENCE = 20
"""After this many iterations the steps shrink, which calms the few snapshots that oscillate."""
SHARE = 20
"""How many coefficients the pull of each kind's density to the overall one is worth."""
POOLING = 4.0
"""How many active draws the pull of a slab's variance to its pooled value is worth."""
MAX_ENERGY = 2.0
"""The most energy that one kind of atom may have, over that of the flows. The triangles of a dense
network can cancel each other, and would otherwise drive their variances up without bound."""


class Denoised(NamedTuple):
    """The posterior of a flow, and what was learned on the way."""

    flow: Array  # (..., E) the posterior mean
    std: Array  # (..., E) the posterior standard deviation
    weights: Array  # (T,) with the same sum as the complex's own
    noise: Array  # () the noise's standard deviation, given or learned
    density: Array  # (3,) the share of node, triangle and harmonic coefficients that are not zero
    identified: Array  # () false if noise could not be told from flow; then `flow` is the input
    approximate: Array  # () true past the dense size limit
    converged: Array  # ()


class _State(NamedTuple):
    mean: Array  # (M, P) each atom's Gaussian stand-in for its prior
    variance: Array  # (M, P)
    slab: Array  # (P,)
    density: Array  # (3,)
    white: Array  # () the variance of all that the atoms leave: noise, and any unstructured flow
    removed: Array  # (M, E) the posterior mean of that
    resolved: Array  # (M, E) the share of its variance that the data removes
    gain: Array  # () the log-likelihood by which the sparse prior beats a Gaussian one
    solved: Array
    iteration: Array


@entry("flows", "noise")
def denoise(
    cx: Complex,
    flows: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    learn: bool = True,
    tolerance: ArrayLike = 0.01,
    max_iterations: int = 200,
) -> Denoised:
    """Remove white noise from flows that a few nodes, triangles and holes drive. Nothing to tune.

    The entries of `x0`, `x2` and of an edge vector whose harmonic part is `xh` are each zero or
    Gaussian. The triangle weights, the sparsity and the noise level are learned from the snapshots
    together. Above 512 edges or 2,048 nodes and triangles, variances are approximated by belief
    propagation, the harmonic part is only shrunk as a whole, and `approximate` is true.

    Args:
        cx: The complex. Its triangle weights are the prior guess.
        flows: Snapshots of shape `(..., E)`.
        noise: The noise's standard deviation, if known. Without it, only sparsity tells flow from
            noise; flows that show none come back unchanged, with `identified` false.
        learn: False keeps the triangle weights.
        tolerance: Stops when an iteration moves the flow by this fraction of the noise.
        max_iterations: The limit on iterations.

    >>> cx = wsc.clique_complex([(a, b) for a in range(8) for b in range(a)])
    >>> clean = wsc.coboundary(cx, 5 * np.eye(8), 0)
    >>> noisy = clean + 0.3 * jax.random.normal(jax.random.key(0), clean.shape)
    >>> bool(np.std(wsc.denoise(cx, noisy).flow - clean) < 0.1)
    True
    """
    flows = complete_flows(cx, flows)
    check_number("noise", noise)
    check_number("tolerance", tolerance)
    check_number("max_iterations", max_iterations, positive=True)
    return _denoise(cx, flows, noise, tolerance, learn, max_iterations)


@partial(jax.jit, static_argnames=("learn", "max_iterations"))
@precise
def _denoise(
    cx: Complex,
    flows: Array,
    noise: ArrayLike | None,
    tolerance: ArrayLike,
    learn: bool,
    max_iterations: int,
) -> Denoised:
    dtype, (nodes, edges, triangles) = flows.dtype, (size(cx, k) for k in range(3))
    real = mask(cx, 1)
    y = flows.reshape(-1, edges)
    unit = magnitude(y)
    unit *= jnp.where(y.any(), root(jnp.sum((y / unit) ** 2) / (len(y) * real.sum(dtype=dtype))), 1)
    y = y / unit
    known = None if noise is None else (scalar("noise", noise, dtype) / unit) ** 2
    given = jnp.where(mask(cx, 2), metric(cx, 2, dtype), 0)

    model: Exact | Local
    if is_small(cx):
        parts = decompose(cx, jnp.eye(edges, dtype=dtype))
        gradients = up(cx, jnp.eye(nodes, dtype=dtype), 0)
        curls = curl_of(cx, jnp.eye(triangles, dtype=dtype))
        seen = jnp.sum(parts.harmonic**2, 1, keepdims=True) > epsilon(dtype) ** 0.6
        model = Exact(jnp.concatenate([gradients, curls, seen * parts.harmonic]).T)
        harmonic = jnp.zeros_like(y)
    else:
        parts, model = decompose(cx, y), Local(cx)
        harmonic = parts.harmonic
    shape = jnp.r_[jnp.ones(nodes, dtype), given**2, jnp.ones(edges, dtype)][: len(model.norms)]
    state, settled = _infer(cx, model, y - harmonic, shape, known, learn, tolerance, max_iterations)

    atoms = len(y) * jnp.sum(model.norms > 0)
    # A dense fit with heavy tails gains a little too, and would take flow for noise.
    sparse = state.density[:2].mean() < 0.25
    identified = (known is not None) | (state.gain > 3 + jnp.where(sparse, 0.004, 0.15) * atoms)
    variance = state.white if known is None else known
    share = jnp.where(identified, variance / state.white, 0)
    flow = y - share * state.removed
    spread = variance * (1 - share * state.resolved)
    if isinstance(model, Local):  # white noise puts one variance into each harmonic dimension
        holes = betti_number(cx, 1).astype(dtype)
        lost = jnp.minimum(divide(variance * holes * len(y), jnp.sum(harmonic**2)), 1) * identified
        flow -= lost * harmonic
        spread = jnp.minimum(spread + (1 - lost) * variance * holes / real.sum(), variance)
    weights = root(state.slab[nodes : nodes + triangles]) * (given > 0)
    return Denoised(
        unit * flow.reshape(flows.shape),
        unit * jnp.where(real[None], root(spread), 0).reshape(flows.shape),
        weights * divide(given.sum(), weights.sum()),
        unit * root(variance) * y.any() if known is None else scalar("noise", noise, dtype),
        state.density,
        identified,
        jnp.array(isinstance(model, Local)),
        settled & state.solved & parts.converged & jnp.isfinite(flow.sum()),
    )


def _log_normal(x: Array, variance: Array) -> Array:
    return -(x**2 / variance + jnp.log(variance)) / 2


def _infer(
    cx: Complex,
    model: Exact | Local,
    y: Array,
    shape: Array,
    known: Array | None,
    learn: bool,
    tolerance: ArrayLike,
    max_iterations: int,
) -> tuple[_State, Array]:
    """EP and EM in one loop, for flows of unit size and slab variances proportional to `shape`."""
    dtype, m, real = y.dtype, len(y), mask(cx, 1)
    norms = model.norms.astype(dtype)
    used = norms > 0
    norms, shape = jnp.where(used, norms, 1), jnp.where(used, shape, 1)
    kind = np.repeat(np.arange(3), [size(cx, k) for k in (0, 2, 1)])[: len(norms)]
    floor = epsilon(dtype) ** 0.55
    least = floor if known is None else jnp.maximum(known, floor)

    def by_kind(values: Array) -> Array:
        return jax.ops.segment_sum(jnp.where(used, values, 0), kind, 3)

    def step(state: _State) -> tuple[_State, Array]:
        slab, density = state.slab[None], state.density[kind][None]
        seen = jax.lax.map(
            jax.checkpoint(lambda row: model.observe(row[0], row[1], row[2], state.white)),
            (y, state.mean, state.variance),
        )
        # Each atom, as if measured alone, is `shown` with noise of variance `cavity`.
        cavity = jnp.maximum(seen.cavity, state.white / norms[None])
        mean = state.mean + state.variance * seen.score
        variance = state.variance * cavity / (state.variance + cavity)
        shown = mean + cavity * seen.score
        on = jnp.log(density) + _log_normal(shown, cavity + slab)
        off = jnp.log1p(-density) + _log_normal(shown, cavity)
        active, kept = jax.nn.sigmoid(on - off), slab / (slab + cavity)
        gain = jnp.logaddexp(on, off) - _log_normal(shown, cavity + density * slab)

        # EP: move the Gaussian moments towards those under the true prior.
        exact = active * kept * cavity + active * (1 - active) * (kept * shown) ** 2
        damping = DAMPING * jnp.minimum(1, PATIENCE / (state.iteration + 1))
        goal = variance + damping * (exact - variance)
        site = goal * cavity / jnp.maximum(cavity - goal, goal * cavity / slab)
        site = jnp.maximum(site, floor * jnp.minimum(cavity, slab))
        centre = mean + damping * (active * kept * shown - mean)
        centre += site / cavity * (centre - shown)

        # EM. The true prior's second moments diverge at low noise, and the Gaussian ones lag
        # behind the counts and inflate the slabs; the smaller of the two has neither fault.
        seconds = mean**2 + variance, exact + (active * kept * shown) ** 2
        count, second = active.sum(0), jnp.minimum(*(s.sum(0) for s in seconds)) / shape
        energy = by_kind(second * shape * norms) / (m * real.sum())
        second /= jnp.maximum(1, energy / MAX_ENERGY)[kind]
        pooled = ((by_kind(second) + start) / (by_kind(count) + 1))[kind]
        own = (second + POOLING * pooled) / (count + POOLING)
        new_slab = shape * jnp.where((kind == 1) & learn, own, pooled)
        totals, slots = by_kind(count), m * by_kind(jnp.ones_like(count))
        overall = (totals.sum() + 0.5) / (slots.sum() + 2)
        resolved = state.white * seen.precision
        removed = state.white * seen.pull
        white = jnp.sum(removed**2) / jnp.sum(jnp.where(real[None], resolved, 0))
        white = jnp.sqrt(jnp.maximum(white, least) * state.white)

        moved = jnp.sum((removed - state.removed) ** 2) / (m * real.sum() * state.white)
        new = _State(
            jnp.where(used[None], centre, 0),
            site,
            new_slab,
            jnp.minimum((totals + SHARE * overall) / (slots + SHARE), 0.999),
            white,
            removed,
            resolved,
            by_kind(gain.sum(0)).sum(),
            seen.converged.all(),
            state.iteration + 1,
        )
        return new, (moved < tolerance**2) & (abs(jnp.log(white / state.white)) < tolerance / 2)

    # Start with a quarter of the energy in each kind of atom, and a quarter white.
    density = jnp.full(3, 0.25, dtype)
    start = divide(real.sum(dtype=dtype), by_kind(shape * norms))
    slab, zero = jnp.where(used, shape * start[kind], 1), jnp.zeros((), dtype)
    start = jnp.where(start > 0, start, 1)
    variance = jnp.broadcast_to(slab / 4, (m, len(slab)))
    white = jnp.maximum(least, 0.25 + zero)
    first = _State(
        0 * variance, variance, slab, density, white, 0 * y, 0 * y, zero, jnp.array(True), zero
    )
    return unroll(step, first, max_iterations)
