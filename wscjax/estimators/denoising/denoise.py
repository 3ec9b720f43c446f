"""`denoise` as users call it: checks, units, the choice of atoms, and the result."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wscjax.compiling import jit_quickly
from wscjax.entry import entry
from wscjax.estimators.atoms import harmonic_span, is_small
from wscjax.estimators.denoising import propagation
from wscjax.estimators.denoising.gaussian_step import Exact, Local
from wscjax.estimators.denoising.propagation import Problem, State
from wscjax.operators.calculus import betti_number, up
from wscjax.operators.decomposition import decompose
from wscjax.solvers.iteration import unroll
from wscjax.solvers.numerics import divide, epsilon, magnitude, root
from wscjax.topology.checks import check_number, complete_flows, scalar
from wscjax.topology.record import ArrayLike, Complex, mask, metric, size

SPARSE = 0.25
"""Below this density of nodes and triangles, a fit counts as sparse."""
LEAST_GAIN, GAIN_IF_SPARSE, GAIN_IF_DENSE = 3, 0.004, 0.15
"""By how much the sparse prior must beat a Gaussian one to tell noise from flow: in all, and then
for each coefficient. A dense fit with heavy tails gains a little too, and takes flow for noise."""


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


@entry("flows", "noise")
def denoise(
    cx: Complex,
    flows: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    learn: bool | Array = True,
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
        learn: False keeps the triangle weights. It may be traced.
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


@jit_quickly("max_iterations")
def _denoise(
    cx: Complex,
    flows: Array,
    noise: ArrayLike | None,
    tolerance: Array,
    learn: bool | Array,
    max_iterations: int,
) -> Denoised:
    dtype, unit = flows.dtype, _root_mean_square(cx, flows)
    y = flows.reshape(-1, size(cx, 1)) / unit
    known = None if noise is None else (scalar("noise", noise, dtype) / unit) ** 2
    given = jnp.where(mask(cx, 2), metric(cx, 2, dtype), 0)
    atoms, aside, decomposed = _choose_atoms(cx, y)
    problem = propagation.set_up(cx, y - aside, atoms, given, known, learn)

    def advance(state: State) -> tuple[State, Array]:
        new = propagation.step(problem, state)
        return new, propagation.has_settled(problem, state, new, tolerance)

    state, settled = unroll(advance, propagation.init(problem), max_iterations)

    # Of the white part, remove the share that is noise.
    identified = (known is not None) | _shows_sparsity(problem, state)
    variance = state.prior.white if known is None else known
    share = jnp.where(identified, variance / state.prior.white, 0)
    flow, spread = y - share * state.e.mean, variance * (1 - share * state.e.resolved)
    if isinstance(atoms, Local):  # white noise puts one variance into each harmonic dimension
        holes = betti_number(cx, 1).astype(dtype)
        lost = jnp.minimum(divide(variance * holes * len(y), jnp.sum(aside**2)), 1) * identified
        flow -= lost * aside
        spread = jnp.minimum(spread + (1 - lost) * variance * holes / mask(cx, 1).sum(), variance)
    weights = root(state.prior.slab[problem.kind == 1]) * (given > 0)
    return Denoised(
        flow=unit * flow.reshape(flows.shape),
        std=unit * jnp.where(mask(cx, 1)[None], root(spread), 0).reshape(flows.shape),
        weights=weights * divide(given.sum(), weights.sum()),
        noise=unit * root(variance) * y.any() if known is None else scalar("noise", noise, dtype),
        density=state.prior.density,
        identified=identified,
        approximate=jnp.array(isinstance(atoms, Local)),
        converged=settled & state.solved & decomposed & jnp.isfinite(flow.sum()),
    )


def _root_mean_square(cx: Complex, flows: Array) -> Array:
    """Of the flows on real edges, or 1 if they are zero."""
    largest = magnitude(flows)
    count = flows.size // size(cx, 1) * mask(cx, 1).sum(dtype=flows.dtype)
    return largest * jnp.where(flows.any(), root(jnp.sum((flows / largest) ** 2) / count), 1)


def _choose_atoms(cx: Complex, y: Array) -> tuple[Exact | Local, Array, Array]:
    """The atoms, the part of the flows that they cannot make, and whether that solve converged."""
    if not is_small(cx):
        parts = decompose(cx, y)
        return Local(cx), parts.harmonic, parts.converged
    nodes, edges = (jnp.eye(size(cx, k), dtype=y.dtype) for k in range(2))
    parts, (basis, spanned) = decompose(cx, edges), harmonic_span(cx, y.dtype)
    on_a_hole = jnp.sum(parts.harmonic**2, 1, keepdims=True) > epsilon(y.dtype) ** 0.6
    atoms = Exact(cx, up(cx, nodes, 0), basis.T, on_a_hole * parts.harmonic @ basis)
    return atoms, jnp.zeros_like(y), parts.converged & spanned


def _shows_sparsity(problem: Problem, state: State) -> Array:
    """Whether the flows are sparse enough in the atoms to be told from white noise."""
    each = jnp.where(state.prior.density[:2].mean() < SPARSE, GAIN_IF_SPARSE, GAIN_IF_DENSE)
    return state.log_gain > LEAST_GAIN + each * len(problem.y) * problem.used.sum()
