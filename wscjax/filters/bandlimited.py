"""Bandlimited signals: drawing them, choosing where to sample, and reconstructing.

A band is a number or a fraction of the lowest frequencies, or a boolean mask over the lowest ones,
such as `spectrum(cx).harmonic`. It should hold whole eigenspaces, or it depends on their basis.
A traced number takes the whole spectrum. On a large complex, pass `jnp.arange(widest) < number`.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry, precise
from wscjax.filters.regularizing import Filtered
from wscjax.operators.spectra import spectrum_in
from wscjax.solvers.numerics import epsilon, generic
from wscjax.topology.checks import only_if, partial_flows
from wscjax.topology.record import ArrayLike, Complex, check_order, is_concrete, mask, metric, size


def band_size(band: ArrayLike, total: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
    """How many of `total` frequencies a band has: an integer counts them, a float is a fraction.

    A fraction is rounded up. A band that is out of range is refused, unless it is traced; the
    second result says whether it is in range.
    """
    xp = np if is_concrete(band, total) else jnp
    kind = np.dtype(jnp.result_type(band)).kind
    if np.ndim(band) or kind not in "iuf":
        raise ValueError(
            f"band is {jnp.result_type(band)} of shape {np.shape(band)}; pass an integer for a "
            "number of frequencies, or a float for a fraction of them"
        )
    band, total = (np.asarray(a) if is_concrete(a) else a for a in (band, total))
    in_range = (band > 0) & (band <= 1 if kind == "f" else True)
    if is_concrete(band) and not in_range:
        raise ValueError(
            f"band is {band}; pass a positive integer for a number of frequencies, or a float for "
            "a fraction, which is above 0 and at most 1"
        )
    # 0.1 * 30 is a little over 3, in either dtype.
    return xp.ceil(band * total * (1 - 1e-6)).astype(int) if kind == "f" else band, in_range


def band_mask(cx: Complex, band: ArrayLike, k: int) -> tuple[ArrayLike, ArrayLike]:
    """A band as a mask over the lowest frequencies of `L_k`, and whether it is in range."""
    if np.ndim(band) == 1 and band.dtype == bool:
        return band, True
    n = size(cx, k)
    number, in_range = band_size(band, cx.counts[k] if cx.padded else n)
    width = band_size(band, n)[0] if is_concrete(band) else n
    if width > n:
        raise ValueError(f"band is {band}; choose from 1 to {n}")
    return np.arange(width) < number, in_range & (number <= n)


def band_basis(cx: Complex, band: Array, k: int, dtype: jnp.dtype) -> tuple[Array, Array]:
    """Orthonormal columns for `W^(1/2) x`, zero outside the band; and whether they converged."""
    found = spectrum_in(cx, k, dtype, len(band))
    return found.vectors * jnp.outer(jnp.sqrt(metric(cx, k, dtype)), band), found.converged


@entry("band")
def bandlimited(
    key: Array, cx: Complex, band: ArrayLike, shape: int | tuple[int, ...] = (), k: int = 1
) -> Array:
    """Random signals of shape `(*shape, n_k)`, with standard normal coefficients in the band.

    `band` picks the lowest frequencies: an integer is their number, a float their fraction of all,
    rounded up, and a boolean mask marks them. Each may be traced, here and in `sampling_set`,
    `reconstruct` and `slepians`.

    >>> cx = wsc.from_simplices([(0, 1, 2), (2, 3), (3, 4), (2, 4)])
    >>> x = wsc.bandlimited(jax.random.key(0), cx, 1)  # the lowest frequency is the harmonic one
    >>> np.allclose(wsc.apply_laplacian(cx, x), 0)
    True
    """
    check_order(cx, k)
    converged, x = _draw(key, cx, *band_mask(cx, band, k), tuple(np.atleast_1d(shape).tolist()), k)
    return only_if(converged, x, "the spectrum")


@jit_quickly("shape", "k")
@precise
def _draw(
    key: Array, cx: Complex, band: Array, in_range: Array, shape: tuple, k: int
) -> tuple[Array, Array]:
    half = jnp.sqrt(metric(cx, k, cx.weights[k].dtype))
    basis, converged = band_basis(cx, band, k, half.dtype)
    white = jnp.moveaxis(jax.random.normal(key, (len(half), *shape), half.dtype), 0, -1)
    return converged & in_range, white @ basis @ basis.T / half


@entry("band")
def sampling_set(cx: Complex, band: ArrayLike, count: ArrayLike, k: int = 1) -> Array:
    """A mask of `count` simplices to observe, chosen greedily for the largest determinant.

    As many as the band has frequencies determine a bandlimited signal; more make it robust.
    `count` may be traced; out of range, it then marks nothing.

    >>> cx = wsc.from_simplices([(0, 1, 2), (2, 3), (3, 4), (2, 4)])
    >>> wsc.sampling_set(cx, 1, 1)[3:].sum().tolist()  # an edge of the hole
    1
    """
    check_order(cx, k)
    is_integer = not np.ndim(count) and jnp.issubdtype(jnp.result_type(count), jnp.integer)
    if not is_integer or (is_concrete(count) and not 1 <= count <= size(cx, k)):
        given = count if is_concrete(count) else jnp.result_type(count)
        raise ValueError(f"count is {given}; choose from 1 to {size(cx, k)}, as an integer")
    converged, chosen = _choose(cx, *band_mask(cx, band, k), count, k)
    return only_if(converged, chosen, "the spectrum")


@jit_quickly("k")
@precise
def _choose(cx: Complex, band: Array, in_range: Array, count: Array, k: int) -> tuple[Array, Array]:
    basis, converged = band_basis(jax.lax.stop_gradient(cx), band, k, cx.weights[k].dtype)
    ridge = epsilon(basis.dtype) ** 0.5
    tiebreak = 1 + ridge * generic(0, len(basis), basis.dtype)

    def pick(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # A row's squared length is the variance that the samples so far leave at that simplex.
        rows, chosen = state
        variances = jnp.sum(rows**2, 1)
        best = jnp.argmax(jnp.where(mask(cx, k) & ~chosen, variances * tiebreak, -1))
        total = variances[best] + ridge
        shrink = rows[best] / (total + jnp.sqrt(ridge * total))
        return rows - jnp.outer(rows @ rows[best], shrink), chosen.at[best].set(True)

    picks = jnp.where(count <= len(basis), count, 0)
    chosen = jax.lax.fori_loop(0, picks, pick, (basis, jnp.zeros(len(basis), bool)))[1]
    return converged & in_range, chosen & mask(cx, k)


@entry("y", "observed", "band")
def reconstruct(
    cx: Complex, y: ArrayLike, observed: ArrayLike | None, band: ArrayLike, k: int = 1
) -> Filtered:
    """The bandlimited signal nearest to the `observed` entries of `y`, in the weighted norm.

    `observed` is a boolean mask, or `None` for where `y` is not NaN. `converged` is false if the
    samples do not determine the signal; the result is then the smallest that fits.

    >>> cx = wsc.from_simplices([(0, 1), (1, 2), (0, 2)])
    >>> print(wsc.reconstruct(cx, [2.0, np.nan, np.nan], None, band=1).flow)
    [ 2. -2.  2.]
    """
    y, observed = partial_flows(cx, y, observed, k)
    return _reconstruct(cx, y, observed, *band_mask(cx, band, k), k)


@jit_quickly("k")
@precise
def _reconstruct(
    cx: Complex, y: Array, observed: Array, band: Array, in_range: Array, k: int
) -> Filtered:
    half = jnp.sqrt(metric(cx, k, y.dtype))
    basis, converged = band_basis(cx, band, k, y.dtype)
    eye, ridge = jnp.eye(len(band), dtype=y.dtype), 100 * epsilon(y.dtype)

    @partial(jnp.vectorize, signature="(n),(n)->(n),()")
    def solve(y: Array, observed: Array) -> tuple[Array, Array]:
        rows = basis * observed[:, None]
        gram = rows.T @ rows + eye * ~basis.any(0)[None]
        factor = jnp.linalg.cholesky(gram + ridge * eye), True
        coefficients = cho_solve(factor, (half * y) @ rows)
        for _ in range(2):  # refinement removes the bias of the ridge
            coefficients += cho_solve(factor, (half * y - rows @ coefficients) @ rows)
        determined = ridge * jnp.trace(cho_solve(factor, eye)) < 0.1
        return basis @ coefficients / half, determined

    x, determined = solve(y, observed)
    return Filtered(x, converged & in_range & determined.all() & jnp.isfinite(x.sum()))
