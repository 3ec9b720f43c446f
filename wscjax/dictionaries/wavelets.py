"""The wavelets as a dense matrix of atoms."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry, precise
from wscjax.dictionaries.kernels import RATIO, SCALES, Bank, bank_of, in_bands, top_frequencies
from wscjax.operators.matrices import check_dense, dense_laplacians
from wscjax.solvers.numerics import divide, eigh, epsilon
from wscjax.topology.record import Complex, check_order, mask, metric, size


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
