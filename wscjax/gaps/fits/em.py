"""Flows with their gaps filled in, and their moments: the two halves of a round of EM."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from wscjax.core.arrays import xp
from wscjax.core.loops import scan
from wscjax.gaps.fits.fit import has_mean
from wscjax.gaps.inference.direct import condition
from wscjax.solvers.dense import invert
from wscjax.solvers.numerics import divide

ROUNDS = 6


class Completed(NamedTuple):
    """The flows with their gaps filled in."""

    flows: Array  # (M, E) with the conditional means in the gaps
    gap_covariance: Array  # (E, E) the conditional covariance of the gaps, averaged over flows


def refill(
    completed: Completed,
    observed: Array,
    real: Array,
    shrink: Callable[[Array, Array], Array],
    rounds: int = ROUNDS,
) -> Completed:
    """Rounds of EM for the covariance `shrink(S, deviations)`, given the flows less their mean."""

    def advance(completed: Completed, _: Array) -> tuple[Completed, None]:
        mean, covariance = moments(completed, observed)
        q = invert(shrink(covariance, completed.flows - mean))
        return expect(q, mean, completed.flows, observed, real), None

    return scan(advance, completed, xp.arange(rounds))[0] if rounds else completed


def expect(q: Array, mean: Array, flows: Array, observed: Array, real: Array) -> Completed:
    """The E-step: condition each flow's gaps on the rest of it, under the precision `q`."""
    known = observed | ~real
    found = condition(q, (flows - mean)[:, None], known[:, None])
    filled = xp.where(known, flows, mean + found.mean[:, 0])
    # Rounding leaves it unsymmetric, by more than the least variance of a nearly exact law.
    return Completed(filled, (found.covariance + found.covariance.T) / (2 * len(flows)))


def moments(
    completed: Completed, observed: Array, chosen: Array | None = None
) -> tuple[Array, Array]:
    """The mean and the expected covariance `S` of all flows, or of the `chosen` ones."""
    dtype = completed.flows.dtype
    chosen = xp.ones(len(observed), dtype) if chosen is None else chosen.astype(dtype)
    counts = chosen @ observed.astype(dtype)
    mean = chosen @ completed.flows / chosen.sum() * has_mean(counts)
    centred = (completed.flows - mean) * chosen[:, None]
    # Each edge's mean uses up one of its values.
    spent = divide(xp.sum(counts > 0, dtype=dtype), counts.sum()) * has_mean(counts)
    return mean, centred.T @ centred / (chosen.sum() * (1 - spent)) + completed.gap_covariance
