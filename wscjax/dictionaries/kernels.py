"""The spectral kernels of the wavelets, and the frequency to which they are scaled.

With cutoffs `s_j = ratio^-j` for `j = 1 ... J`, and a frequency `v` in units of the top one:

    H_j(v) = s_j^2 / (v^2 + s_j^2)      the power that a low-pass keeps, with H_0 = 1
    g_j(v)^2 = H_(j-1)(v) - H_j(v)      band j, which is zero at v = 0

The bands and the last low-pass add up to 1 at every frequency, which makes the frame tight. Each
`g_j` is smooth, also at 0, so a short Chebyshev series gives it and no eigenvalue needs sorting.
"""

from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.static import whole_number
from wscjax.operators.calculus import lower, upper
from wscjax.solvers.numerics import magnitude
from wscjax.topology.record import Complex, mask, metric

SCALES = 3
RATIO = 6.0
LOWEST_CUTOFF = 1e-4
"""Below it float32 cannot tell a frequency from zero, and a series needs thousands of terms."""
NORM = 32
"""The power of the norm that stands in for a maximum. It has derivatives at ties."""


class Bank(NamedTuple):
    """A bank of kernels. It is static."""

    scales: int
    ratio: float

    def kernels(self, frequencies: Any) -> Any:
        """The gains `(scales + 1, n)` of the bands from fine to coarse, then of the low-pass.

        It takes and gives arrays of NumPy or of JAX.
        """
        cutoffs = (self.ratio ** -np.arange(1, self.scales + 1)).tolist()
        low_passes = [cutoff * (frequencies**2 + cutoff**2) ** -0.5 for cutoff in cutoffs]
        high_passes = [frequencies * (frequencies**2 + cutoff**2) ** -0.5 for cutoff in cutoffs]

        # H_(j-1) - H_j = (1 - ratio^-2) H_(j-1) (1 - H_j), whose square root has no cancellation
        overlap = (1 - self.ratio**-2) ** 0.5
        between = zip(low_passes[:-1], high_passes[1:], strict=True)
        gains = [high_passes[0], *(overlap * low * high for low, high in between), low_passes[-1]]
        return np.stack(gains) if isinstance(frequencies, np.ndarray) else jnp.stack(gains)


def bank_of(scales: int, ratio: float) -> Bank:
    """The checked bank."""
    scales = whole_number("scales", scales)
    if not (isinstance(ratio, Real) and ratio > 1):
        raise ValueError(f"ratio is {ratio}; pass a Python number above 1")
    if ratio**-scales < LOWEST_CUTOFF:
        raise ValueError(
            f"{scales} scales at a ratio of {ratio} reach below {LOWEST_CUTOFF} of the top "
            "frequency, where rounding blurs the bands; lower `scales` or `ratio`"
        )
    return Bank(scales, float(ratio))


def top_frequencies(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Bounds on the eigenvalues of `L_down` and `L_up`, smooth in the weights; 1 if all are zero.

    They are Gershgorin's, from the absolute row sums of `W^(1/2) L W^(-1/2)`.
    """
    half = jnp.sqrt(metric(cx, k, dtype))
    below, above = (half * part(cx, mask(cx, k) / half, k, sign=1) for part in (lower, upper))
    return _smooth_maximum(below), _smooth_maximum(above)


def _smooth_maximum(x: Array) -> Array:
    unit = magnitude(x)
    total = jnp.sum((x / unit) ** NORM)
    return unit * jnp.where(total == 0, 1, total) ** (1 / NORM)


def in_bands(of_lower: Array, of_upper: Array, unfiltered: Array) -> Array:
    """The gradient bands, the curl bands and the low-pass, from each Laplacian's `kernels`.

    `L_down L_up = 0`, so the low-pass of their sum is the sum of their low-passes, less the input.
    """
    low_pass = of_lower[-1] + of_upper[-1] - unfiltered
    return jnp.concatenate([of_lower[:-1], of_upper[:-1], low_pass[None]])
