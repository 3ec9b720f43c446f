"""Conditioning the flow model by conjugate gradients, for large complexes and for time.

The model's energy is `|whiten(z)|^2 / 2`, so its precision `H` is `whiten' whiten`. The posterior
mean minimises that plus the misfit at the observed values. A draw about the mean solves the same
system for white noise in place of those values (Papandreou and Yuille, 2010).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.entry import precise
from wscjax.estimators.flow_model.conditioning import Posterior
from wscjax.estimators.flow_model.model import FlowModel, dense_precision, is_faithful
from wscjax.operators.calculus import diagonals, down, up
from wscjax.solvers.conjugate_gradient import default_tolerance, solve_definite
from wscjax.solvers.numerics import divide, root
from wscjax.topology.record import mask, metric

DRAWS = 24
"""Draws behind an error bar. Its relative error is at most 1 / sqrt(2 DRAWS), or 14%."""
ROUGH = 1e-4
"""The tolerance of a solve whose result is random anyway."""


class Energy(NamedTuple):
    whiten: Callable[[Array], list[Array]]  # linear; it turns the model's flows into white noise
    diagonal: Array  # of H


class System(NamedTuple):
    """`(scale H scale + diag(fixed)) u = b`, for a change `scale u` to the readings.

    It stays regular as the noise goes to zero. With time, `history` unobserved steps go first.
    """

    energy: Energy
    scale: Array  # the noise's deviation where observed, zero at padding, and 1 elsewhere
    fixed: Array  # observed, or padding
    history: int


def posterior(model: FlowModel, y: Array, observed: Array, noise: Array) -> Posterior:
    """The posterior of centred flows `y`. With time, they have the shape `(..., M, E)`."""
    sensor = 0 if model.sensor is None else model.sensor
    system = build(model, y, observed, noise)
    mean, solved = conditional_mean(system, y)
    variance, drawn = variances(system)
    faithful = is_faithful(_present(system, system.energy.diagonal), variance)
    # So far this is the part that edges share. Each edge's own part takes some of its misfit.
    gain = jnp.where(observed, divide(sensor, noise**2 + sensor), 0)
    variance = (1 - gain) ** 2 * variance + jnp.where(observed, gain * noise**2, sensor)
    return Posterior(mean + gain * (y - mean), variance, solved & drawn & faithful)


@jax.jit
@precise
def fill(model: FlowModel, y: Array, observed: Array) -> tuple[Array, Array]:
    """Flows with conditional means in their gaps, and whether that converged; no error bars."""
    system = build(model, y, observed)
    z, solved = conditional_mean(system, y - model.mean)
    return jnp.where(observed, y, model.mean + z), solved


def build(model: FlowModel, y: Array, observed: Array, noise: Array | float = 0) -> System:
    noise_variance = noise**2 + (0 if model.sensor is None else model.sensor)
    history = max(model.lags, default=0)
    real, observed = mask(model.complex, model.k), jnp.broadcast_to(observed, y.shape)
    observed = _with_history(observed, history)
    scale = jnp.where(observed, root(jnp.asarray(noise_variance, y.dtype)), 1) * real
    energy = energy_in_time(model, y.shape[-2]) if history else energy_of_a_step(model)
    return System(energy, scale, observed | ~real, history)


def conditional_mean(
    system: System, y: Array, force: Array | float = 0.0, tolerance: float | None = None
) -> tuple[Array, Array]:
    """The `z` that minimises the energy, less `force' z`, plus the misfit to `y`."""
    start = _start(system, y)
    b = system.scale * (force - _precision_times(system, start))
    u, solved = _solve(system, b, tolerance)
    return _present(system, start + system.scale * u), solved


def draw(key: Array, system: System, y: Array) -> tuple[Array, Array]:
    """A draw from the posterior, with its history if it has one, and whether it converged."""
    start = _start(system, y)
    b = _white_force(key, system) - system.scale * _precision_times(system, start)
    u, solved = _solve(system, b, ROUGH)
    return start + system.scale * u, solved


def variances(system: System) -> tuple[Array, Array]:
    """Each entry's variance given all others, which is exact, plus that of its mean given them."""
    diagonal = _diagonal(system)

    @jax.checkpoint
    def add(total: Array, key: Array) -> tuple[Array, Array]:
        b = _white_force(key, system)
        u, solved = _solve(system, b, ROUGH)
        return total + (u - b / diagonal) ** 2 / DRAWS, solved

    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), DRAWS)
    total, solved = jax.lax.scan(add, 1 / diagonal, keys)
    return _present(system, system.scale**2 * total), solved.all()


def energy_of_a_step(model: FlowModel) -> Energy:
    """That of `e_t`, along the last axis. Without a sample covariance, no matrix is formed."""
    if model.sample is not None:
        matrix = dense_precision(model)
        lower = jnp.linalg.cholesky(matrix)
        return Energy(lambda e: [e @ lower], jnp.diag(matrix))
    cx, k, (a, b, c), dtype = model.complex, model.k, model.coefficients, model.coefficients.dtype
    below, w, above = (metric(cx, j, dtype) for j in (k - 1, k, k + 1))
    c = c if model.variance is None else c / model.variance
    factors = root(a / below), root(b * above), root(c * w)

    def whiten(e: Array) -> list[Array]:
        return [factors[0] * down(cx, w * e, k), factors[1] * up(cx, e, k), factors[2] * e]

    lower, upper = diagonals(cx, k, dtype)
    return Energy(whiten, w * (a * lower + b * upper + c))


def energy_in_time(model: FlowModel, steps: int) -> Energy:
    """That of `steps` innovations and of the history before them, along the last two axes."""
    assert model.memory is not None and model.level is not None
    step, history, memory, level = (
        energy_of_a_step(model),
        max(model.lags),
        model.memory,
        model.level,
    )
    pull = None if model.pull is None else jnp.linalg.cholesky(model.pull)

    def whiten(z: Array) -> list[Array]:
        parts = [*step.whiten(innovations(model.lags, memory, z)), z[..., :history, :] / level]
        return parts if pull is None else [*parts, z @ pull]

    diagonal = jnp.zeros((history + steps, len(level)), level.dtype).at[:history].set(level**-2)
    for lag, coefficient in zip((0, *model.lags), (1, *memory), strict=True):
        rows = slice(history - lag, history - lag + steps)
        diagonal = diagonal.at[rows].add(coefficient**2 * step.diagonal)
    return Energy(whiten, diagonal if model.pull is None else diagonal + jnp.diag(model.pull))


def innovations(lags: tuple[int, ...], memory: Array, z: Array) -> Array:
    """`e_t`, for all steps of `z` but the first `max(lags)`."""
    past = lagged(lags, z)
    return z[..., max(lags) :, :] - sum(m * old for m, old in zip(memory, past, strict=True))


def lagged(lags: tuple[int, ...], z: Array) -> list[Array]:
    """`z_(t-l)` at each lag, for those same steps."""
    return [z[..., max(lags) - lag : -lag, :] for lag in lags]


def _solve(system: System, b: Array, tolerance: float | None) -> tuple[Array, Array]:
    shape = b.shape
    flat = (*shape[:-2], -1) if system.history else shape  # steps in time make one system

    def matvec(u: Array) -> Array:
        u = u.reshape(shape)
        image = system.scale * _precision_times(system, system.scale * u) + system.fixed * u
        return image.reshape(flat)

    tolerance = tolerance or max(default_tolerance(b.dtype), 1e-10)
    u, solved = solve_definite(matvec, b.reshape(flat), _diagonal(system).reshape(flat), tolerance)
    return u.reshape(shape), solved


def _precision_times(system: System, z: Array) -> Array:
    return jax.linear_transpose(system.energy.whiten, z)(system.energy.whiten(z))[0]


def _white_force(key: Array, system: System) -> Array:
    """A right-hand side whose covariance is the matrix of the system."""
    like, whiten = system.scale, system.energy.whiten
    shapes = [like, *jax.eval_shape(whiten, like)]
    keys = jax.random.split(key, len(shapes))
    own, *shared = (
        jax.random.normal(key, a.shape, jnp.float32).astype(a.dtype)
        for key, a in zip(keys, shapes, strict=True)
    )
    return system.scale * jax.linear_transpose(whiten, like)(shared)[0] + system.fixed * own


def _start(system: System, y: Array) -> Array:
    return jnp.where(system.fixed, _with_history(y, system.history), 0)


def _diagonal(system: System) -> Array:
    return system.scale**2 * system.energy.diagonal + system.fixed


def _with_history(x: Array, history: int) -> Array:
    return jnp.pad(x, [*[(0, 0)] * (x.ndim - 2), (history, 0), (0, 0)]) if history else x


def _present(system: System, x: Array) -> Array:
    return x[..., system.history :, :] if system.history else x
