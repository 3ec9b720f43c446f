"""Coordinates that were rounded to a few decimals, or to float32 far from the origin."""

import numpy as np

MANY = 8
"""So many steps of one length are no accident."""
FAINT, COARSE = 1e-3, 0.02
"""Shares of a step. Less rounding than the first does no harm; more than the second is refused."""


def even_if_rounded(values: np.ndarray) -> np.ndarray:
    """An axis, with even steps where rounding explains the rest, as in 0.08, 0.17, 0.25."""
    steps = abs(np.diff(values))
    if len(steps) < 2 or np.ptp(steps) <= FAINT * steps.min():
        return values
    number = np.arange(len(values))
    even = np.polyval(np.polyfit(number, values, 1), number)
    miss = abs(even - values).max()
    if miss < 1.25 * _last_bit(values) < steps.mean():
        return even
    digit = 10 ** np.round(np.log10(np.ptp(steps)))  # rounded steps differ by one in the last digit
    is_rounded = abs(values / digit - np.round(values / digit)).max() < 0.1
    if is_rounded and len(steps) >= MANY and miss < 0.75 * digit < steps.min() / 4:
        return even
    refuse_coarse(values, float(steps.mean()))
    return values


def smooth_if_rounded(sites: np.ndarray) -> np.ndarray:
    """A curved grid `(rows, columns, 2)`, as a cubic of its indices if rounding is the rest."""
    step = np.median(np.linalg.norm(np.diff(sites, axis=1), axis=2))
    if not FAINT * step < grain(sites):
        return sites
    i, j = np.meshgrid(*(np.linspace(-1, 1, n) for n in sites.shape[:2]), indexing="ij")
    design = np.stack([(i**a * j**b).ravel() for a in range(4) for b in range(4 - a)], 1)
    middle = sites.mean((0, 1))
    smooth = design @ np.linalg.lstsq(design, (sites - middle).reshape(-1, 2))[0]
    smooth = middle + smooth.reshape(sites.shape)
    return smooth if np.std(smooth - sites) < 0.75 * _last_bit(sites) else sites


def refuse_coarse(coordinates: np.ndarray, step: float) -> None:
    """Refuse coordinates that float32 has moved by much of the `step` between them."""
    if (bit := grain(coordinates)) > COARSE * step:
        raise ValueError(
            f"the coordinates were rounded to {bit:.2g} by float32, but the points are only "
            f"{step:.2g} apart; save them in float64, or from an origin nearby"
        )


def _last_bit(values: np.ndarray) -> float:
    return float(2 ** (np.frexp(abs(values).max())[1] - 24.0))


def grain(values: np.ndarray) -> float:
    """The last bit of float32, if the values are such numbers and use it; or else zero."""
    bit = _last_bit(values)
    largest = values[abs(values) >= bit * 2**23] / bit
    return bit if (largest % 1 == 0).all() and (largest % 2).any() else 0.0
