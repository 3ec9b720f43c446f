"""The wavelets: as a dense matrix of atoms, and at any size by Chebyshev series."""

from functools import cache, partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry, precise
from wscjax.dictionaries.kernels import RATIO, SCALES, Bank, bank_of, in_bands, top_frequencies
from wscjax.filters import chebyshev
from wscjax.operators.calculus import lower, upper
from wscjax.operators.matrices import check_dense, dense_laplacians
from wscjax.solvers.numerics import divide, eigh, epsilon
from wscjax.topology.record import ArrayLike, Complex, check_order, mask, metric, signal, size

NODES = 2**13
"""At which the kernels are interpolated. The narrowest needs under a third as many terms."""


@entry()
def wavelets(cx: Complex, k: int = 1, *, scales: int = SCALES, ratio: float = RATIO) -> Array:
    """Wavelets as rows: at each simplex, gradients and curls of several widths, and a low-pass.

    Row `band * n_k + i` is centred on simplex `i`. The first `scales` bands are gradients from fine
    to coarse, and the next `scales` are curls. The last holds the harmonic part and the lowest
    frequencies. A simplex that is no face of another has zero curl atoms.

    The rows are a tight frame in `inner`: `x = inner(cx, x, atoms, k) @ atoms`. For that product
    and its inverse on a large complex, use `wavelet_transform`. See [Sparse codes](sparse.md).

    Args:
        cx: The complex. Its weights of orders `k - 1`, `k` and `k + 1` shape the atoms.
        k: The order of the signals.
        scales: The number of bands for each of the two Laplacians.
        ratio: By which each band's frequencies are below those of the one before.

    >>> cx = wsc.from_simplices([(0, 1, 2), (2, 3)], {(0, 1): 4.0})
    >>> atoms = wsc.wavelets(cx)
    >>> print(atoms.shape, wsc.inner(cx, [1.0, 2.0, 3.0, 4.0], atoms) @ atoms)
    (28, 4) [1. 2. 3. 4.]
    """
    check_order(cx, k)
    return wavelets_in(cx, k, bank_of(scales, ratio), cx.weights[k].dtype)


@jit_quickly("k", "bank", "dtype")
@precise
def wavelets_in(cx: Complex, k: int, bank: Bank, dtype: jnp.dtype) -> Array:
    """The atoms `g(L) e_i / sqrt(w_i)`, in the given dtype."""
    n = size(cx, k)
    check_dense((2 * bank.scales + 1) * n, n, "the wavelets", "use wavelet_transform")
    identity = jnp.eye(n, dtype=dtype)

    filters = []
    pairs = zip(dense_laplacians(cx, k, dtype), top_frequencies(cx, k, dtype), strict=True)
    for laplacian, top in pairs:
        # Where the Laplacian has no entry, rounding must not leave an atom that is only noise.
        is_reached = jnp.diag(laplacian) != 0
        at_zero = bank.kernels(jnp.zeros(1, dtype))[..., None] * identity
        filtered = _matrix_kernels(laplacian / top, bank)
        filters.append(jnp.where(jnp.outer(is_reached, is_reached), filtered, at_zero))

    symmetrised = in_bands(filters[0], filters[1], identity)
    atoms = symmetrised / jnp.sqrt(metric(cx, k, dtype))
    return jnp.where(mask(cx, k), atoms, 0).reshape(-1, n)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _matrix_kernels(matrix: Array, bank: Bank) -> Array:
    """`V g(values) V'` for each kernel, of a symmetric matrix with eigenvalues from 0 to 1."""
    values, vectors = eigh(matrix)
    return (vectors * bank.kernels(values)[:, None]) @ vectors.T


@_matrix_kernels.defjvp
@precise
def _(bank: Bank, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Divided differences (Daleckii and Krein), which have limits at repeated eigenvalues."""
    values, vectors = eigh(primals[0])
    gains, slopes = jax.jvp(bank.kernels, (values,), (jnp.ones_like(values),))

    gaps = values[:, None] - values
    bend = abs(values) + bank.ratio**-bank.scales  # the distance over which a kernel changes
    is_tied = abs(gaps) < epsilon(values.dtype) ** (1 / 3) * bend
    secants = divide(gains[:, :, None] - gains[:, None], jnp.where(is_tied, 0, gaps))
    differences = jnp.where(is_tied, (slopes[:, :, None] + slopes[:, None]) / 2, secants)

    change = vectors.T @ tangents[0] @ vectors
    filters = (vectors * gains[:, None]) @ vectors.T
    return filters, vectors @ (differences * change) @ vectors.T


@entry("x")
def wavelet_transform(
    cx: Complex,
    x: ArrayLike,
    k: int = 1,
    *,
    scales: int = SCALES,
    ratio: float = RATIO,
    tolerance: float | None = None,
) -> Array:
    """The inner products of `x` with all `wavelets`, of shape `(..., bands, n_k)`, at any size.

    It forms no matrix. Each kernel is within `tolerance` of its gain, whatever the weights: by
    default 1e-10 in float64 and 1e-6 in float32. A looser one takes fewer products with the
    Laplacians. The other arguments are those of `wavelets`.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> coefficients = wsc.wavelet_transform(cx, [1.0, -1.0, 1.0])
    >>> print(coefficients.shape, np.sum(coefficients**2).round(6))
    (7, 3) 3.0
    """
    x = signal(cx, x, k)
    return _analyse(cx, x, k, _series(bank_of(scales, ratio), tolerance, x.dtype))


@entry("coefficients")
def inverse_wavelet_transform(
    cx: Complex,
    coefficients: ArrayLike,
    k: int = 1,
    *,
    ratio: float = RATIO,
    tolerance: float | None = None,
) -> Array:
    """The sum of the `wavelets` with these coefficients, which undoes `wavelet_transform`.

    Pass the same `k` and `ratio`. The number of scales follows from the shape.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> print(wsc.inverse_wavelet_transform(cx, wsc.wavelet_transform(cx, [1.0, 2.0, 4.0])))
    [1. 2. 4.]
    """
    coefficients = signal(cx, coefficients, k)
    bands = coefficients.shape[-2] if coefficients.ndim > 1 else 0
    if bands < 3 or bands % 2 == 0:
        raise ValueError(
            f"the coefficients have shape {coefficients.shape}; pass (..., 2 * scales + 1, "
            f"{coefficients.shape[-1]}), as wavelet_transform gives them"
        )
    series = _series(bank_of(bands // 2, ratio), tolerance, coefficients.dtype)
    return _synthesise(cx, coefficients, k, series)


@jit_quickly("k")
@precise
def _analyse(cx: Complex, x: Array, k: int, series: ArrayLike) -> Array:
    of_lower, of_upper = (chebyshev.each_series(a, series, x) for a in _operators(cx, k, x))
    bands = jnp.moveaxis(in_bands(of_lower, of_upper, x), 0, -2)
    return jnp.sqrt(metric(cx, k, x.dtype)) * bands


@jit_quickly("k")
@precise
def _synthesise(cx: Complex, coefficients: Array, k: int, series: ArrayLike) -> Array:
    """The adjoint of `_analyse`."""
    bands = jnp.moveaxis(coefficients / jnp.sqrt(metric(cx, k, coefficients.dtype)), -2, 0)
    gradients, curls = jnp.split(bands[:-1], 2)
    total = -bands[-1]
    for operator, own in zip(_operators(cx, k, total), (gradients, curls), strict=True):
        total += chebyshev.clenshaw(operator, series, jnp.concatenate([own, bands[-1:]]))
    return total


def _operators(cx: Complex, k: int, like: Array) -> tuple[chebyshev.Operator, ...]:
    """`L_down` and `L_up`, each with its spectrum scaled into `[0, 1]`."""
    below, above = top_frequencies(cx, k, like.dtype)
    return lambda x: 1 / below * lower(cx, x, k), lambda x: 1 / above * upper(cx, x, k)


def _series(bank: Bank, tolerance: float | None, dtype: jnp.dtype) -> np.ndarray:
    """The kernels' Chebyshev coefficients `(terms, scales + 1)`, cut where the rest is small."""
    if tolerance is None:
        tolerance = 1e-10 if dtype == np.float64 else 1e-6
    least = max(epsilon(dtype), 1e-12)
    if not (isinstance(tolerance, Real) and least <= tolerance < 1):
        raise ValueError(f"tolerance is {tolerance}; pass a Python number from {least:.0e} to 1")
    series = _whole_series(bank)
    tails = np.cumsum(abs(series)[::-1], 0)[::-1].max(1)
    return series[: max(2, np.sum(tails > tolerance))].astype(dtype)


@cache
def _whole_series(bank: Bank) -> np.ndarray:
    return chebyshev.coefficients(bank.kernels(chebyshev.nodes(NODES)).T)
