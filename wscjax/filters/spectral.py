"""The Fourier transform and exact spectral filters, for complexes of dense size."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wscjax.core.compiling import jit_quickly
from wscjax.core.entry import entry, precise
from wscjax.filters.responses import Response, by_part, gain_at_zero, gains
from wscjax.operators.matrices import check_dense
from wscjax.operators.spectra import ACCURACY, Spectrum, spectrum_in, symmetrised, uncertainty
from wscjax.solvers.derivatives import with_derivatives
from wscjax.solvers.numerics import divide, epsilon, limit_derivatives
from wscjax.topology.checks import only_if
from wscjax.topology.record import ArrayLike, Complex, floating, is_concrete, metric, signal, size


class Fourier(NamedTuple):
    """A signal's coordinates in an eigenbasis of the Laplacian."""

    coefficients: Array  # (..., m)
    spectrum: Spectrum  # each frequency's value, vector and part


@entry("x")
@jit_quickly("k", "count")
def fourier(cx: Complex, x: ArrayLike, k: int = 1, count: int | None = None) -> Fourier:
    """The Fourier transform `V' W_k x`, over all frequencies or the lowest `count`.

    >>> found = wsc.fourier(wsc.from_simplices([(0, 1, 2)]), [1.0, -1.0, 1.0])
    >>> print(found.coefficients[found.spectrum.curl] ** 2)
    [3.]
    """
    x = signal(cx, x, k)
    basis = spectrum_in(cx, k, x.dtype, count)
    return Fourier((metric(cx, k, x.dtype) * x) @ basis.vectors, basis)


@entry("coefficients")
@jit_quickly()
def inverse_fourier(coefficients: ArrayLike, spectrum: Spectrum) -> Array:
    """The signal `V c`. It takes the spectrum, as the basis of a repeated eigenvalue is a choice.

    >>> print(wsc.inverse_fourier(*wsc.fourier(wsc.from_simplices([(0, 1, 2)]), [1.0, 2.0, 4.0])))
    [1. 2. 4.]
    """
    coefficients = floating(coefficients, spectrum.vectors.dtype)
    if coefficients.shape[-1:] != spectrum.values.shape:
        raise ValueError(
            f"the coefficients have shape {coefficients.shape}; "
            f"put one for each of the {len(spectrum.values)} frequencies on the last axis"
        )
    return coefficients @ spectrum.vectors.T.astype(coefficients.dtype)


@entry("x")
def spectral_filter(
    cx: Complex,
    x: ArrayLike,
    response: Response | None = None,
    k: int = 1,
    *,
    gradient: Response | None = None,
    curl: Response | None = None,
    harmonic: Response | None = None,
) -> Array:
    """Multiply each frequency of `x` by a response: `V f(values) V' W_k x`.

    A response is a number or a JAX function of the eigenvalues. `gradient`, `curl` and `harmonic`
    replace the shared `response` on their part. First and second derivatives are right at repeated
    eigenvalues too, also in parameters that a response closes over.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> print(wsc.spectral_filter(cx, [3.0, 0.0, 0.0], gradient=0, curl=lambda v: 1 / (1 + v)))
    [ 0.25 -0.25  0.25]
    """
    x = signal(cx, x, k)
    check_dense(size(cx, k), size(cx, k), "spectral_filter", "use chebyshev_filter")
    resolved, out = filter_exactly(cx, x, k, *by_part(response, gradient, curl, harmonic))
    return only_if(resolved, out, "the spectrum")


def filter_exactly(
    cx: Complex, x: Array, k: int, gradient: Response, curl: Response, harmonic: Response
) -> tuple[Array, Array]:
    """Whether the eigenvalues are accurate enough for these responses, and the filtered signal."""
    basis, frequencies = spectrum_by_part(jax.lax.stop_gradient(cx), k, x.dtype)
    curves, doubts = [], []
    for response, (values, doubtful) in zip((gradient, curl), frequencies, strict=True):
        curves.append(_with_slopes(response, values, not is_concrete(cx)))
        doubts.append(gains(response, doubtful))
    constant = gain_at_zero(harmonic, x.dtype)
    return _apply(cx, x, k, basis, constant, curves, doubts)


def _frequencies(values: Array, part: Array) -> tuple[Array, Array]:
    """Where to evaluate a part's response; and the same, with unresolved values at their most."""
    error = uncertainty(values, part)
    # Outside its part, a response sees a frequency at which it is defined.
    values = jnp.where(part, values, jnp.max(values * part) + ~part.any())
    return values, jnp.where(error > ACCURACY * values, values + error, values)


def _is_resolved(basis: Spectrum, harmonic: Array, curves: list, doubts: list) -> Array:
    """Whether no gain depends on the digits that an eigenvalue has lost."""
    own, parts = jnp.stack([curve[0] for curve in curves]), jnp.stack([basis.gradient, basis.curl])
    peak = jnp.maximum(jnp.max(abs(own) * parts), abs(harmonic) * basis.harmonic.any())
    close = abs(jnp.stack(doubts) - own) <= ACCURACY * peak
    return jnp.all(close | ~parts) & jnp.isfinite(basis.values.max())


@jit_quickly("k", "dtype")
def spectrum_by_part(cx: Complex, k: int, dtype: jnp.dtype) -> tuple[Spectrum, list]:
    """The spectrum, and the `_frequencies` of its gradients and of its curls."""
    basis = spectrum_in(cx, k, dtype)
    return basis, [_frequencies(basis.values, part) for part in (basis.gradient, basis.curl)]


def _with_slopes(response: Response, values: Array, needed: bool) -> list[Array]:
    """The response, and its first two derivatives if derivatives in the weights may need them."""

    def slope(function: Response) -> Response:
        return lambda v: jax.jvp(function, (v,), (jnp.ones_like(v),))[1]

    curve = partial(gains, response)
    slopes = [slope(curve)(values), slope(slope(curve))(values)] if needed else []
    return [curve(values), *(jnp.where(jnp.isfinite(a), a, 0) for a in slopes)]


@jit_quickly("k")
@precise
def _apply(
    cx: Complex, x: Array, k: int, basis: Spectrum, harmonic: Array, curves: list, doubts: list
) -> tuple[Array, Array]:
    parts = [basis.gradient, basis.curl, basis.harmonic]
    factors = jnp.select(parts, [curves[0][0], curves[1][0], harmonic])
    out = (metric(cx, k, x.dtype) * x) @ basis.vectors * factors @ basis.vectors.T
    if len(curves[0]) > 1:
        out = with_derivatives(out, partial(_as_series, k=k), cx, x, basis, harmonic, curves)
    return _is_resolved(basis, harmonic, curves, doubts), out


def _as_series(
    _: Array, cx: Complex, x: Array, basis: Spectrum, harmonic: Array, curves: list, k: int
) -> Array:
    """The filter, with the eigenvectors held fixed and the weights entering by a Taylor series.

    In the fixed basis the Laplacian is `diag(values) + change`, where the change is zero but has
    derivatives. A matrix function's terms in it are divided differences of the response (Daleckii
    and Krein), which have limits at repeated eigenvalues where eigenvectors have none.
    """
    half = jnp.sqrt(metric(cx, k, x.dtype))
    vectors = basis.vectors * jax.lax.stop_gradient(half)[:, None]
    total = jnp.diag(jnp.where(basis.harmonic, harmonic, 0))
    # Products with the Laplacian's factors keep the digits that its own entries would lose.
    pieces = symmetrised(cx, vectors.T, k), (basis.gradient, basis.curl), curves
    for images, part, (value, slope, bend) in zip(*pieces, strict=True):
        images = limit_derivatives(
            images, 2, "spectral filters have two derivatives in the weights"
        )
        change = ((images - jax.lax.stop_gradient(images)) @ vectors).T
        own, slope, bend = (jnp.where(part, a, 0) for a in (basis.values, slope, bend))
        total += jnp.diag(jnp.where(part, value, 0))
        value = jnp.where(part, value, harmonic)  # this Laplacian is zero on all other parts
        gap, eps = own[:, None] - own[None], epsilon(x.dtype)
        resolution = eps ** (1 / 3) * own + 10 * uncertainty(own, part)
        tied = jnp.outer(part, part) & (abs(gap) <= resolution[None])
        tied |= gap == 0
        inverse = divide(1, jnp.where(tied, 0, gap))
        first = jnp.where(
            tied, (slope[:, None] + slope[None]) / 2, (value[:, None] - value[None]) * inverse
        )
        second = jnp.where(tied, bend[:, None] / 2, (slope[:, None] - first) * inverse)
        linear = first * change
        apart = (linear @ change - change @ linear) * inverse
        total += linear + jnp.where(tied, (second * change) @ change, apart)
    return (half * x) @ vectors @ total @ vectors.T / half
