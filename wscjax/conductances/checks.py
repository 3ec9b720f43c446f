"""The arguments of `learn_conductances`, checked and as float64 on the host."""

import numpy as np

from wscjax.conductances.fitting import EXPONENTS
from wscjax.topology.checks import partial_flows
from wscjax.topology.record import ArrayLike, Complex


def snapshots(cx: Complex, flows: ArrayLike, observed: ArrayLike | None) -> np.ndarray:
    """Rows of flows without padding, with NaN in the gaps."""
    flows, observed = partial_flows(cx, flows, observed, required=True)
    values = np.where(observed, np.asarray(flows, float), np.nan)
    return values.reshape(-1, cx.sizes[1])[:, : int(np.asarray(cx.counts)[1])]


def noise_levels(cx: Complex, noise: ArrayLike | None) -> np.ndarray:
    """The known standard deviation on each edge."""
    levels = np.asarray(0.0 if noise is None else noise, float)
    if levels.shape not in ((), (cx.sizes[1],)):
        raise ValueError(
            f"`noise` has shape {levels.shape}; pass one standard deviation, or one for each of "
            f"the {cx.sizes[1]} edges"
        )
    levels = np.broadcast_to(levels, cx.sizes[1])[: int(np.asarray(cx.counts)[1])]
    if (wrong := levels[~(np.isfinite(levels) & (levels >= 0))]).size:
        raise ValueError(f"`noise` is {wrong[0]}; pass finite standard deviations of 0 or more")
    return levels


def given_exponent(exponent: float | str | None) -> float | None:
    """The exponent as a number, or None if it is to be found."""
    if exponent is None or (isinstance(exponent, str) and exponent == "fit"):
        return None
    number = np.asarray(exponent)
    if not number.ndim and number.dtype.kind in "iuf" and EXPONENTS[0] <= number <= EXPONENTS[1]:
        return float(number)
    raise ValueError(
        f"`exponent` is {exponent!r}; pass a number from {EXPONENTS[0]:g} to {EXPONENTS[1]:g}, "
        "such as 1 for Ohm's law or 1.852 for Hazen and Williams's, or 'fit'"
    )
