"""Topological Slepians: the signals of a band that keep closest to a region."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry, precise
from wscjax.filters.bandlimited import band_basis, band_mask
from wscjax.solvers.numerics import eigh, generic
from wscjax.topology.record import (
    ArrayLike,
    Complex,
    check_order,
    is_concrete,
    metric,
    plural,
    size,
)


class Slepians(NamedTuple):
    """A basis of a band, orthonormal in `inner`, with the most concentrated signals first."""

    atoms: Array  # (m, n_k) rows; a mask or a traced band adds a zero row for each left out
    concentration: Array  # (m,) the share of each one's energy that lies in the region
    converged: Array  # ()


@entry("region", "band")
def slepians(cx: Complex, region: ArrayLike, band: ArrayLike, k: int = 1) -> Slepians:
    """The signals of a band that have the most energy in a region, each orthogonal to those before.

    They are the eigenvectors of `P R P`, where `P` projects onto the band and `R` onto the region.
    Atoms of equal concentration, such as 0 or 1, are one basis of their span among many.

    Args:
        cx: The complex.
        region: A boolean mask `(n_k,)` of simplices.
        band: As in `bandlimited`: a number or a fraction of the lowest frequencies, or a boolean
            mask such as `spectrum(cx).curl`. A small band works on a large complex too.
        k: The order of the signals.

    >>> cx = wsc.from_simplices([(0, 1, 2), (1, 2, 3)])
    >>> found = wsc.slepians(cx, [True, True, True, False, False], wsc.spectrum(cx).curl)
    >>> print(found.concentration[:2].round(3))
    [1.   0.25]
    """
    check_order(cx, k)
    region = jnp.asarray(region)
    if region.dtype != bool or region.shape != (size(cx, k),):
        raise ValueError(
            f"region is {region.dtype} of shape {region.shape}; pass a boolean mask over the "
            f"{size(cx, k)} {plural(k, cx)}"
        )
    band, in_range = band_mask(cx, band, k)
    for name, chosen in (("region", region), ("band", band)):
        if is_concrete(chosen) and not jax.device_get(chosen).any():
            raise ValueError(f"the {name} is empty; mark at least one entry True")
    return _slepians(cx, region, band, in_range, k)


@jit_quickly("k")
@precise
def _slepians(cx: Complex, region: Array, band: Array, in_range: Array, k: int) -> Slepians:
    half = jnp.sqrt(metric(cx, k, cx.weights[k].dtype))
    basis, converged = band_basis(cx, band, k, half.dtype)

    # A frequency outside the band gets the value -1, so that it mixes with none inside.
    is_outside = ~basis.any(0)
    in_region = basis.T @ (region[:, None] * basis) - jnp.diag(is_outside).astype(half.dtype)
    values, rotation = eigh(in_region)
    values = values[::-1]
    atoms = (basis @ rotation).T[::-1]

    signs = jnp.where(atoms @ generic(0, len(half), half.dtype) < 0, -1, 1)
    atoms = jnp.where(values[:, None] > -0.5, signs[:, None] * atoms / half, 0)
    return Slepians(atoms, jnp.clip(values, 0, 1), converged & in_range)
