"""Denoising all orders at once, after Calmon, Schaub and Bianconi.

Each part `s` of the Dirac decomposition is drawn towards the eigenvectors of one signed frequency,
its mass `m`:

    y(m) = (I + strength (D - m)^2)^-1 s        m = <y, D y> / <y, y>, if the mass is learned
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.entry import entry
from wscjax.operators.calculus import diagonals
from wscjax.operators.dirac import dirac_decompose, joint_metric, joint_signal, times_dirac
from wscjax.solvers.conjugate_gradient import solve_definite
from wscjax.solvers.derivatives import implicit
from wscjax.solvers.numerics import divide, dot, epsilon, magnitude
from wscjax.topology.checks import check_number, scalar
from wscjax.topology.record import ArrayLike, Complex, check_order, is_concrete

MAX_ITERATIONS = 100
LONGEST_STEP = 8
"""As a multiple of the plain step, so that the mass does not leap over its peak."""


class DiracFiltered(NamedTuple):
    """What `dirac_filter` gives."""

    signal: Array  # (..., n)
    mass: Array  # (..., order) the frequency that was kept in each part
    converged: Array  # ()


class _Search(NamedTuple):
    mass: Array
    low: Array  # the point of rest lies above this
    high: Array
    settled: Array
    steps: Array


@entry("y", "strength", "mass")
def dirac_filter(
    cx: Complex, y: ArrayLike, strength: ArrayLike, mass: ArrayLike | None = None
) -> DiracFiltered:
    """Denoise signals on nodes, edges and cells jointly, matrix-free.

    Each part of `dirac_decompose` becomes `(I + strength (D - mass)^2)^-1` of itself, and the
    harmonic part stays. A mass of zero is `tikhonov` on each order alone. Any other couples them.
    See [its guide](estimators.md#the-dirac-operator).

    Args:
        cx: The complex.
        y: The signals of all orders, concatenated on the last axis.
        strength: How narrow the band around the mass is.
        mass: The signed frequency to keep: one number, or one for each part. By default it is
            learned for each part of each snapshot, as the mean frequency of the result.

    >>> edge = wsc.from_simplices([(0, 1)], {(0, 1): 2.0})
    >>> wsc.dirac_filter(edge, [-1.0, 1.0, 0.0], 1e9, mass=2.0).signal.round(6).tolist()
    [-0.5, 0.5, 0.5]
    """
    check_order(cx, 1)
    check_number("strength", strength)
    if mass is not None and jnp.shape(mass) not in ((), (cx.order,)):
        raise ValueError(f"mass has shape {jnp.shape(mass)}; pass one number, or {cx.order}")
    if mass is not None and is_concrete(mass):
        check_number("the size of mass", abs(mass))
    return _filter(cx, y, strength, mass)


@jax.jit
def _filter(
    cx: Complex, y: ArrayLike, strength: ArrayLike, mass: ArrayLike | None
) -> DiracFiltered:
    y = joint_signal(cx, y)
    found = dirac_decompose(cx, y)
    parts = jnp.stack(found.parts, -2)
    w = joint_metric(cx, y.dtype)
    squared_frequencies = jnp.concatenate(
        [jnp.add(*diagonals(cx, k, y.dtype)) for k in range(cx.order + 1)]
    )
    strength = scalar("strength", strength, y.dtype)
    band = partial(_band, cx, w, squared_frequencies, strength)

    if mass is None:
        # Masses are found in units of the band's width, or of the spectrum's if that is less.
        unit = jax.lax.rsqrt(jax.lax.stop_gradient(strength) + 1 / magnitude(squared_frequencies))
        scaled = parts / magnitude(parts, -1)

        def mean_frequency(x: Array) -> Array:
            return divide(dot(w * x, times_dirac(cx, x)), dot(w * x, x)) / unit

        def proposal(relative: Array) -> Array:
            return mean_frequency(band(scaled, unit * relative)[0])

        relative, settled = _rest_point(proposal, mean_frequency(scaled))
        masses = unit * relative
    else:
        masses = jnp.broadcast_to(jnp.asarray(mass, y.dtype), parts.shape[:-1])
        settled = jnp.array(True)
    filtered, solved = band(parts, masses)
    signal = filtered.sum(-2) + found.harmonic
    return DiracFiltered(
        signal, masses, found.converged & settled & solved & jnp.isfinite(signal).all()
    )


def _rest_point(proposal: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """For each entry, the `m = proposal(m)` that repetition leads to; and whether all were found.

    Repetition itself crawls on a flat peak. So this is Newton's method, kept within a bracket.
    """

    def newton(m: Array) -> Array:
        proposed, slope = jax.jvp(proposal, (m,), (jnp.ones_like(m),))
        stretch = 1 / jnp.maximum(1 - jax.lax.stop_gradient(slope), 1 / LONGEST_STEP)
        return m + stretch * (proposed - m)

    def step(search: _Search) -> _Search:
        new = jax.lax.stop_gradient(newton(search.mass))
        low = jnp.where(new > search.mass, search.mass, search.low)
        high = jnp.where(new < search.mass, search.mass, search.high)
        tolerance = epsilon(start.dtype) ** 0.5 * (1 + abs(search.mass))
        is_still = abs(new - search.mass) <= tolerance
        new = jnp.where(is_still | ((low < new) & (new < high)), new, (low + high) / 2)
        settled = jnp.all(abs(new - search.mass) <= tolerance)
        return _Search(new, low, high, settled, search.steps + 1)

    start = jax.lax.stop_gradient(start)
    far = jnp.full_like(start, jnp.inf)
    search = jax.lax.while_loop(
        lambda search: ~search.settled & (search.steps < MAX_ITERATIONS),
        step,
        _Search(start, -far, far, jnp.array(False), jnp.zeros((), jnp.int32)),
    )
    return implicit(newton, search.mass), search.settled


def _band(
    cx: Complex, w: Array, squared_frequencies: Array, strength: Array, parts: Array, masses: Array
) -> tuple[Array, Array]:
    """`y(m)` for each part. `squared_frequencies` is the diagonal of `D^2`."""
    m = masses[..., None]

    def shifted(x: Array) -> Array:
        return times_dirac(cx, x) - m * x

    def matvec(x: Array) -> Array:
        return w * (x + strength * shifted(shifted(x)))

    return solve_definite(matvec, w * parts, w * (1 + strength * (squared_frequencies + m**2)))
