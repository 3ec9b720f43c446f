"""The law `q |q|^(n - 1) = w drop`, whose left side is called `x`. Ohm's law has `n = 1`."""

import numpy as np


def power(flows: np.ndarray, exponent: float) -> np.ndarray:
    """`x = q |q|^(n - 1)`."""
    return np.sign(flows) * np.abs(flows) ** exponent


def squared_slope(flows: np.ndarray, variance: np.ndarray | float, exponent: float) -> np.ndarray:
    """`(dx / dq)^2`, which carries noise from `q` to `x`. Noise keeps it off zero at `q = 0`."""
    if exponent == 1:
        return np.ones((1, flows.shape[1]))
    return exponent**2 * (flows**2 + variance) ** (exponent - 1)


def exponent_derivative(x: np.ndarray, exponent: float) -> np.ndarray:
    """`dx / dn = x log |q|`."""
    return x * np.log(np.where(x == 0, 1, np.abs(x))) / exponent
