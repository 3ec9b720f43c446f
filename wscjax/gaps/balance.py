"""A node's supply should equal its outflow less its inflow. What is left is its imbalance:

imbalance = supply + B1 flow
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.gaps.model import MAX_EDGES
from wscjax.gaps.steps import nearby_sums
from wscjax.operators.matrices import rows_of
from wscjax.solvers.numerics import divide
from wscjax.topology.labelling import describe
from wscjax.topology.record import ArrayLike, Complex, is_concrete, size

FAR = 6.0
"""An imbalance is nonsense at so many robust deviations from its node's median."""
FLOOR = 0.1
"""It must also be this part of the supply's own deviation, as some nodes balance exactly."""
SPELL = 12
"""Snapshots to each side, in which a third of nonsense makes a spell."""
UNRELATED = 0.75
"""With imbalances of this share of the net flows, the supply is in doubt as a whole."""
MEDIAN_DEVIATION = 0.6745
"""The median of a standard normal's absolute value."""


class Balance(NamedTuple):
    """What the readings say of each node's balance, before any model."""

    sign: Array  # () -1 if the supply seems to be inflow less outflow, and else 1
    imbalance: Array  # (M, N) after that sign, and with each edge's mean in its gaps
    is_exact: Array  # (M, N) the supply and all of the node's flows are observed
    is_nonsense: Array  # (M, N) the supply is observed, and far from what the flows allow


@stage()
def balance_of(
    incidence: Array, flows: Array, observed: Array, supply: Array, metered: Array
) -> Balance:
    """From flows `(M, E)` and supply `(M, N)`, each with its mask and with zeros in its gaps."""
    counts = observed.sum(0, dtype=flows.dtype)
    mean = divide(flows.sum(0), counts)
    variance = divide(xp.sum(observed * (flows - mean) ** 2, 0), counts)
    inflow = xp.where(observed, flows, mean) @ incidence.T

    agreement = xp.sum(xp.sign(supply) * xp.sign(-inflow))
    sign = xp.where(agreement < 0, -1, 1).astype(flows.dtype)
    imbalance = metered * (sign * supply + inflow)

    touches = abs(incidence).T
    is_exact = metered & ((~observed).astype(flows.dtype) @ touches == 0)
    of_gaps = xp.sqrt((~observed * variance) @ touches)
    centre, deviation = _median_and_deviation(imbalance, is_exact)
    room = FAR * (deviation + of_gaps) + FLOOR * _median_and_deviation(supply, metered)[1]
    is_judged = metered & (is_exact.sum(0) >= 8) & (room > 0)
    return Balance(sign, imbalance, is_exact, is_judged & (abs(imbalance - centre) > room))


@stage()
def balance_on(cx: Complex, flows: ArrayLike, observed: ArrayLike, supply: ArrayLike) -> Balance:
    """`balance_of`, for supply with NaN in its gaps."""
    metered = ~xp.isnan(supply)
    incidence = incidence_of(cx, flows.dtype)
    return balance_of(incidence, flows, observed, xp.where(metered, supply, 0), metered)


def in_spells(found: Balance) -> Array:
    """The nonsense of a series, with the readings between, which gaps or chance let pass."""
    nonsense = nearby_sums(found.is_nonsense.astype(xp.float32), SPELL)
    judged = nearby_sums((found.is_exact | found.is_nonsense).astype(xp.float32), SPELL)
    return found.is_nonsense | (3 * nonsense > judged).all(0)


def incidence_of(cx: Complex, dtype: jnp.dtype) -> Array:
    return rows_of(cx, 1, xp.arange(size(cx, 0)), dtype).T


def checked_supply(cx: Complex, supply: ArrayLike, flows: Array) -> Array:
    """The supply for these flows, in their dtype."""
    supply = jnp.asarray(supply, flows.dtype)
    shape = (*flows.shape[:-1], size(cx, 0))
    if supply.shape != shape:
        raise ValueError(
            f"the supply has shape {supply.shape}; pass {shape}, a number for each node of each "
            "snapshot, with NaN where it is unknown"
        )
    if (columns := shape[-1] + flows.shape[-1]) > MAX_EDGES:
        raise ValueError(
            f"supply needs dense matrices, and takes up to {MAX_EDGES:,} edges and nodes together, "
            f"not {columns:,}; drop it, or use route"
        )
    if is_concrete(supply) and (infinite := np.argwhere(np.isinf(supply))).size:
        node = describe(cx, 0, infinite[0, -1])
        raise ValueError(f"the supply at {node} is infinite; pass NaN where it is unknown")
    return supply


def doubts(found: Balance, flows: ArrayLike, supply: ArrayLike) -> list[str]:
    """Sentences on a supply that does not mean what it should."""
    if np.isnan(supply).all():
        raise ValueError("the supply has no value; pass at least one, or drop it")
    found = jax.device_get(found)
    judged = found.is_exact & ~found.is_nonsense
    imbalance = np.sum(abs(found.imbalance), where=judged)
    inflow = np.sum(abs(found.imbalance - found.sign * np.asarray(supply)), where=judged)
    is_rounding = imbalance <= 1e-4 * np.sum(np.abs(flows))  # as where no node supplies anything
    if imbalance > UNRELATED * inflow and not is_rounding:
        return [
            f"the supply misses the flows' balance by {imbalance / (inflow or imbalance):.0%} of "
            "its size, so it will help little; check its unit, its times and its nodes"
        ]
    if found.sign < 0 and inflow > imbalance:
        return [
            "the supply has the opposite sign, as a demand has, and was taken so; "
            "negate it to give each node's outflow less its inflow"
        ]
    return []


def _median_and_deviation(x: Array, known: Array) -> tuple[Array, Array]:
    """Of each column's known entries. Neither heeds outliers, up to half of them."""
    centre = median(x, known)
    return centre, median(abs(x - centre), known) / MEDIAN_DEVIATION


def median(x: Array, known: Array) -> Array:
    """Of each column's known entries, or zero if it has none."""
    ascending = xp.sort(xp.where(known, x, xp.inf), 0)
    middle = xp.take_along_axis(ascending, known.sum(0, keepdims=True) // 2, 0)[0]
    return xp.where(known.any(0), middle, 0)
