"""The most white noise that flows can hold, whatever they are otherwise.

White noise of variance `s^2` puts the energy `s^2 chi^2(d)` into any `d` dimensions that were
chosen without looking at it, and a flow only adds to that. So wherever the flows are quiet, they
bound the noise: on small edges, at nodes that balance, from one snapshot to the next, or along
directions that they never take.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from scipy.special import gammaincinv

from wscjax.operators.calculus import down, up
from wscjax.solvers.numerics import divide, epsilon
from wscjax.topology.record import Complex, mask, size

SURPRISE = 7.0
"""A level of noise is ruled out if it gives flows so quiet a chance below `exp(-SURPRISE)`.
Over all the comparisons, the bound then falls short of the truth about once in a hundred."""
LEVELS = np.array([1e-6, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.8])
"""The quantiles of the noise's energy at which the flows are compared with it."""
COVARIANCE_EDGES = 256
"""Any set of edges gives a bound, so the covariance is that of the first few."""
MOST_VALUES = 100_000
"""More single values than this would hardly tighten the bound."""


class Energies(NamedTuple):
    """What the flows put into `n` independent subspaces."""

    values: Array  # (n,)
    real: Array  # (n,) false at padding
    dimensions: int  # of each subspace


def largest_variance(cx: Complex, y: Array) -> Array:
    """An upper confidence bound on the variance of white noise in flows `(M, E)`.

    It is infinite if the flows are too few to give one.
    """
    real = mask(cx, 1)
    sample = y[: max(1, MOST_VALUES // len(real))]
    found = [_of_values(sample, real), _of_divergences(cx, y)]
    if size(cx, 2):
        found.append(_of_circulations(cx, y))
    if len(y) > 1:
        found.append(_about_means(y, real))
        found.append(_of_differences(y, real))
        found.append(_along_principal_directions(y[:, :COVARIANCE_EDGES], real[:COVARIANCE_EDGES]))
    resolution = _resolution(sample)
    return jnp.min(jnp.stack([_bound(energies, resolution) for energies in found]))


def _of_values(y: Array, real: Array) -> Energies:
    """Noise leaves few values near zero."""
    return Energies(jnp.ravel(y**2), jnp.tile(real, len(y)), dimensions=1)


def _of_divergences(cx: Complex, y: Array) -> Energies:
    """Noise is not conserved. Two nodes share at most one edge, so they are nearly independent."""
    degree = down(cx, mask(cx, 1).astype(y.dtype), 1, sign=1)
    energy = divide(jnp.sum(down(cx, y, 1) ** 2, 0), degree)
    return Energies(energy, degree > 0, dimensions=len(y))


def _of_circulations(cx: Complex, y: Array) -> Energies:
    """Noise circulates around every triangle, and those too are nearly independent."""
    sides = up(cx, mask(cx, 1).astype(y.dtype), 1, sign=1)
    energy = divide(jnp.sum(up(cx, y, 1) ** 2, 0), sides)
    return Energies(energy, mask(cx, 2), dimensions=len(y))


def _about_means(y: Array, real: Array) -> Energies:
    """Noise makes every edge vary about its mean."""
    energy = jnp.sum((y - y.mean(0)) ** 2, 0)
    return Energies(energy, real, dimensions=len(y) - 1)


def _of_differences(y: Array, real: Array) -> Energies:
    """Noise changes from each snapshot to the next. The pairs share no snapshot."""
    pairs = len(y) // 2
    change = y[1::2] - y[::2][:pairs]
    return Energies(jnp.sum(change**2, 0) / 2, real, dimensions=pairs)


def _along_principal_directions(y: Array, real: Array) -> Energies:
    """Noise fills every direction. Half of the snapshots find them, and the rest measure them."""
    scatter = y[::2].T @ y[::2]
    # Padding gets the largest eigenvalues, and so stays at the end.
    scatter += jnp.diag(~real) * (1 + 2 * jnp.trace(scatter))
    directions = jnp.linalg.eigh(scatter)[1]
    held_out = y[1::2]
    energy = jnp.sum((held_out @ directions) ** 2, 0)
    return Energies(energy, real, dimensions=len(held_out))


def _resolution(y: Array) -> Array:
    """The step to which the values were rounded, which is the least between any two."""
    ascending = jnp.sort(abs(y).ravel())
    steps = jnp.diff(ascending, prepend=0)
    is_real = steps > 10 * epsilon(y.dtype) * ascending[-1]
    return jnp.min(steps, where=is_real, initial=jnp.inf)


def _bound(energies: Energies, resolution: Array) -> Array:
    """The variance above which too many of the energies would be too low.

    Under noise of variance `s^2`, each of the `n` is below `s^2 quantile(p)` with a chance of at
    most `p`. By Chernoff's bound, a share `q > p` is with a chance of at most `exp(-n KL(q, p))`.
    """
    rounded, real, dimensions = energies
    energy = (jnp.sqrt(rounded) + resolution / 2) ** 2  # a written zero need not be quiet
    ascending = jnp.sort(jnp.where(real, energy, jnp.inf))
    n = real.sum(dtype=energy.dtype)
    q = jnp.minimum(jnp.arange(1, len(energy) + 1, dtype=energy.dtype) / n, 1)
    p = jnp.asarray(LEVELS[:, None], energy.dtype)
    quantile = jnp.asarray(2 * gammaincinv(dimensions / 2, LEVELS[:, None]), energy.dtype)

    divergence = xlogy(q, q / p) + xlogy(1 - q, (1 - q) / (1 - p))
    unlikely = (q > p) & (n * divergence > SURPRISE)
    return jnp.min(jnp.where(unlikely, ascending / quantile, jnp.inf))
