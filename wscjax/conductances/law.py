"""The law `q |q|^(n - 1) = w drop`, whose left side is called `x`. Ohm's law has `n = 1`."""

import numpy as np

from wscjax.conductances.graph import Network
from wscjax.conductances.projection import Projection

TOLERANCE = 1e-6
"""Of a step of `settle`, over the largest flow."""
MAX_STEPS = 100
CLOSED = 1e-9
"""A closed edge's conductance, over the least of any edge."""


def power(flows: np.ndarray, exponent: float) -> np.ndarray:
    """`x = q |q|^(n - 1)`."""
    return np.sign(flows) * np.abs(flows) ** exponent


def squared_slope(flows: np.ndarray, variance: np.ndarray | float, exponent: float) -> np.ndarray:
    """`(dx / dq)^2`, which carries noise from `q` to `x`. Noise keeps it off zero at `q = 0`."""
    if exponent == 1:
        return np.ones((1, flows.shape[1]))
    return exponent**2 * (flows**2 + variance) ** (exponent - 1)


def settle(
    network: Network,
    weights: np.ndarray,
    exponent: float,
    flows: np.ndarray,
    offset: np.ndarray | float = 0.0,
    closed: np.ndarray | bool = False,
) -> tuple[np.ndarray, bool]:
    """Rows of flows with the same inflows, whose `x - offset` obeys the law; and if they converged.

    It is Newton's method on the loops. No `closed` edge changes its flow.
    """
    largest = np.abs(flows).max()
    for _ in range(MAX_STEPS):
        drop = (power(flows, exponent) - offset) / weights
        # d flow / d drop
        slope = np.sqrt(squared_slope(flows, (TOLERANCE * largest) ** 2, exponent))
        tangent = weights / slope
        tangent = np.where(closed, CLOSED * tangent.min(axis=1, keepdims=True), tangent)
        around_loops = Projection(network.gradient, np.ones_like(weights), tangent).residual(drop)
        # Below an exponent of 1, a full step overshoots a flow of zero by ever more.
        change = min(exponent, 1) * tangent * around_loops
        flows = flows - change
        if exponent == 1 or np.abs(change).max() <= TOLERANCE * largest:
            return flows, True
    return flows, False
