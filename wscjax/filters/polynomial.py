"""Filters at any size: polynomials in the Laplacians, Chebyshev series, and heat."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from wscjax.core.compiling import jit_quickly, known_now
from wscjax.core.entry import entry, precise
from wscjax.core.static import whole_number
from wscjax.filters import chebyshev
from wscjax.filters.diffusion import diffuse
from wscjax.filters.responses import Response, by_part, gain_at_zero, gains
from wscjax.filters.spectral import spectrum_by_part
from wscjax.operators.calculus import lower, spectral_bounds, upper
from wscjax.operators.decomposition import decompose
from wscjax.operators.spectra import Spectrum
from wscjax.solvers.callbacks import refuse_if, warn_if
from wscjax.solvers.numerics import divide, epsilon, magnitude, qr
from wscjax.topology.checks import check_number, complete_flows, only_if, scalar
from wscjax.topology.record import ArrayLike, Complex, check_order, is_concrete, signal

SERIES_ACCURACY = 1e-3
"""The error that is accepted, relative to the largest gain."""
DEGREES = tuple(40 * 2**doublings for doublings in range(7))
"""`chebyshev_filter` takes the first of these that is accurate."""


class Polynomial(NamedTuple):
    """`constant I + sum_j lower[j] L_down^(j+1) + sum_j upper[j] L_up^(j+1)`.

    To mix channels, each coefficient is a matrix `(out, in)` in place of a number.
    """

    constant: ArrayLike  # () the gain of the harmonic part
    lower: ArrayLike = ()  # (p,)
    upper: ArrayLike = ()  # (q,)


@entry("x", "polynomial")
@jit_quickly("k")
def polynomial_filter(cx: Complex, x: ArrayLike, polynomial: Polynomial, k: int = 1) -> Array:
    """Apply a `Polynomial` in the lower and upper Laplacians, forming no matrix.

    With matrices for coefficients, it takes `x` of shape `(..., in, n_k)` to `(..., out, n_k)`.
    That is the convolution of a simplicial neural network.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> print(wsc.polynomial_filter(cx, [3.0, 0.0, 0.0], wsc.Polynomial(1.0, upper=[-1 / 3])))
    [ 2.  1. -1.]
    """
    x = signal(cx, x, k)
    constant, *series = (jnp.asarray(given, x.dtype) for given in polynomial)
    _check_coefficients(x, constant, series)

    def times(coefficient: Array) -> Array:
        return coefficient @ x if coefficient.ndim else coefficient * x

    def horner(apply: Callable, total: Array, coefficient: Array) -> tuple[Array, None]:
        return apply(cx, total + times(coefficient), k), None

    out = times(constant)
    for apply, coefficients in zip((lower, upper), series, strict=True):
        if len(coefficients):
            zeros = jnp.zeros_like(out)
            out += jax.lax.scan(partial(horner, apply), zeros, coefficients, reverse=True)[0]
    return out


def _check_coefficients(x: Array, constant: Array, series: list[Array]) -> None:
    """Each is a number, or a matrix from the channels of `x` to those of the result."""
    given = [constant.shape, *(a.shape for a in series)]
    if constant.ndim not in (0, 2) or any(a.ndim not in (1, 3) for a in series):
        raise ValueError(
            f"the polynomial has shapes {given}; pass one number for `constant` and one for each "
            "power, or matrices (out, in) in place of the numbers to mix channels"
        )
    kinds = {constant.shape, *(a.shape[1:] for a in series if len(a))}
    if kinds == {()}:
        return
    channels = x.shape[-2] if x.ndim > 1 else None
    matrices = {kind or (channels, channels) for kind in kinds}  # a number keeps the channels
    if len(matrices) > 1 or matrices.pop()[1] != channels:
        raise ValueError(
            f"the polynomial has shapes {given} and x {x.shape}; to mix channels, give every "
            "coefficient the shape (out, in), and x the shape (..., in, simplices)"
        )


@entry()
def design_filter(
    cx: Complex,
    degree: int,
    response: Response | None = None,
    k: int = 1,
    *,
    gradient: Response | None = None,
    curl: Response | None = None,
    harmonic: Response | None = None,
) -> Polynomial:
    """The `Polynomial` nearest to the responses, by least squares over the complex's eigenvalues.

    The responses are those of `spectral_filter`. Powers lose accuracy above a degree of about 12
    in float64 and 5 in float32, or sooner on a wide spectrum, and a degree at which they spoil the
    fit is refused. `chebyshev_filter` has no such limit, and needs no spectrum.

    >>> cx = wsc.from_simplices([(0, 1, 2), (2, 3), (3, 4), (2, 4)])
    >>> print(wsc.design_filter(cx, 1, curl=0).upper)
    [-0.33333333]
    """
    check_order(cx, k)
    degree = whole_number("degree", degree)
    dtype = cx.weights[k].dtype
    basis, ((below, _), (above, _)) = spectrum_by_part(cx, k, dtype)
    *responses, harmonic = by_part(response, gradient, curl, harmonic)
    wanted = [*map(gains, responses, (below, above)), gain_at_zero(harmonic, dtype)]
    polynomial, is_spoiled = _least_squares(basis, wanted, degree)
    message = (
        f"{dtype} cannot tell the powers up to {degree} apart on this spectrum, so the nearest fit "
        "cannot be found; lower `degree`, or use chebyshev_filter"
    )
    return Polynomial(refuse_if(is_spoiled, polynomial.constant, message), *polynomial[1:])


@jit_quickly("degree")
@precise
def _least_squares(basis: Spectrum, by_part: list[Array], degree: int) -> tuple[Polynomial, Array]:
    """The fit to the gains of each part, and whether rounding spoiled it, and so made it NaN."""
    dtype, wanted = basis.values.dtype, jnp.select(basis[2:5], by_part)
    columns, units = [(basis.gradient | basis.curl | basis.harmonic).astype(dtype)[:, None]], []
    for part in (basis.gradient, basis.curl):
        unit = magnitude(basis.values * part)
        columns.append(jnp.vander(part * basis.values / unit, degree + 1, increasing=True)[:, 1:])
        units.append(jnp.vander(unit[None], degree + 1, increasing=True)[0, 1:])
    # A trace of ridge settles the powers that too few distinct eigenvalues leave free.
    ridge = epsilon(dtype) ** 0.7 * jnp.eye(2 * degree + 1, dtype=dtype)
    powers = jnp.concatenate(columns, 1)
    q, r = qr(jnp.concatenate([powers, ridge]))
    solution = solve_triangular(r, wanted @ q[: len(wanted)])
    lost = abs(jnp.diag(r)[1:]).reshape(2, degree) < 10 * ridge[0, 0]
    distinct = jnp.stack([_distinct(basis.values * part) for part in (basis.gradient, basis.curl)])
    is_lost = jnp.any(lost & (jnp.arange(1, degree + 1) < distinct[:, None]))
    misses = powers @ solution - wanted
    is_held_back = jnp.sum((ridge @ solution) ** 2) > 0.01 * jnp.sum(misses**2)
    is_far = abs(misses).max() > SERIES_ACCURACY * magnitude(wanted)
    is_spoiled = (is_lost | is_held_back) & is_far
    solution = jnp.where(is_spoiled, jnp.nan, solution)
    by_power = solution[1:].reshape(2, degree) / jnp.stack(units)
    return Polynomial(solution[0], *by_power), is_spoiled


def _distinct(values: Array) -> Array:
    """How many of the ascending values are positive, and over 1% above those before them."""
    before = jax.lax.cummax(jnp.pad(jax.lax.stop_gradient(values), (1, 0)))[:-1]
    return jnp.sum(values > 1.01 * before)


def _points(degree: int) -> np.ndarray:
    """The series' nodes in `[0, 1]`; then points between, and ever closer to 0, to test it at."""
    between = (1 - np.cos(np.linspace(0, np.pi, degree + 2))) / 2
    return np.r_[chebyshev.nodes(degree + 1), between, between[1] * np.geomspace(1e-12, 1, 100)]


@jit_quickly("k", "terms", "degree", "dtype")
def _frequencies(
    cx: Complex, k: int, terms: tuple[Callable, ...], degree: int, dtype: jnp.dtype
) -> tuple[Array, Array]:
    """A bound on the spectrum of these terms of the Laplacian, and the `_points` up to it."""
    bounds = dict(zip((lower, upper), spectral_bounds(cx, k, dtype), strict=True))
    bound = jnp.stack([bounds[term] for term in terms]).max()
    return bound, jnp.where(bound > 0, bound, 1) * _points(degree).astype(dtype)


@jit_quickly("degree")
@precise
def _interpolant(bound: Array, wanted: Array, degree: int, goal: ArrayLike) -> tuple[Array, Array]:
    """The series for the gains at the `_points`, and whether it misses them by more than `goal`."""
    series = chebyshev.coefficients(wanted[: degree + 1])
    fixed, wanted = jax.lax.stop_gradient((series, wanted[degree + 1 :]))
    points = _points(degree)[degree + 1 :].astype(wanted.dtype)  # the first is 0
    errors = abs(chebyshev.clenshaw(lambda v: points * v, fixed, jnp.ones_like(wanted)) - wanted)
    error = jnp.where(bound > 0, errors.max(), errors[0]) / magnitude(wanted)
    return series, ~(error <= scalar("tolerance", goal, error.dtype))


@jit_quickly("k", "terms")
def _series_filter(
    cx: Complex, x: Array, k: int, terms: tuple[Callable, ...], bound: Array, series: Array
) -> Array:
    def apply(v: Array) -> Array:
        return sum(term(cx, v, k) for term in terms) * divide(1, bound)

    return chebyshev.clenshaw(apply, series, x)


@entry("x")
def chebyshev_filter(
    cx: Complex,
    x: ArrayLike,
    response: Response | None = None,
    k: int = 1,
    *,
    gradient: Response | None = None,
    curl: Response | None = None,
    harmonic: Response | None = None,
    degree: int | None = None,
    tolerance: ArrayLike | None = None,
) -> Array:
    """`spectral_filter` at any size, by Chebyshev interpolation of the responses.

    One shared `response` costs `degree` products with the Laplacian. Separate responses cost a
    `decompose` as well, as no polynomial tells parts apart at frequency zero.

    The error is that of interpolating each response on the spectrum's range, so sharp responses and
    wide spectra need a high degree. By default it is doubled from 40 until the error is within
    `tolerance` of the largest gain, or 0.1%. If 2,560 is too low, that is an error; `tolerance=1`
    accepts the ripple at a jump. With a traced complex or response the degree stays at 40, and too
    large an error gives NaN. A `degree` of your own, with no `tolerance`, only warns of it.

    >>> cx = wsc.from_simplices([(0, 1, 2)])
    >>> print(wsc.chebyshev_filter(cx, [4.0, 8.0, 2.0], lambda v: 1 / (1 + v)))
    [1.  2.  0.5]
    """
    x = signal(cx, x, k)
    degree = None if degree is None else whole_number("degree", degree)
    check_number("tolerance", tolerance)
    responses = by_part(response, gradient, curl, harmonic)
    is_shared = gradient is None and curl is None and harmonic is None
    goal = SERIES_ACCURACY if tolerance is None else tolerance
    each = [(lower, upper)] if is_shared else [(lower,), (upper,)]

    def fit(terms: tuple, response: Response, degree: int) -> tuple[Array, Array, Array]:
        bound, frequencies = _frequencies(cx, k, terms, degree, x.dtype)
        return bound, *_interpolant(bound, gains(response, frequencies), degree, goal)

    with known_now():  # to choose the degree
        for tried in DEGREES if degree is None else (degree,):
            fits = list(map(partial(fit, degree=tried), each, responses))
            is_far = reduce(operator.or_, [found[2] for found in fits])
            if not is_concrete(is_far) or not is_far:
                break

    if is_shared:
        out = _series_filter(cx, x, k, each[0], *fits[0][:2])
    else:
        parts = decompose(cx, x, k)
        out = gain_at_zero(responses[2], x.dtype) * parts.harmonic
        out += _series_filter(cx, parts.gradient, k, each[0], *fits[0][:2])
        out += _series_filter(cx, parts.curl, k, each[1], *fits[1][:2])
        out = only_if(parts.converged, out, "the decomposition")

    report = warn_if if degree is not None and tolerance is None else refuse_if
    return report(
        is_far,
        out,
        f"a polynomial of degree {tried} is far from the response on this spectrum; raise "
        "`degree`, use spectral_filter, heat or tikhonov, or accept the error with `tolerance`",
    )


@entry("x", "time")
def heat(cx: Complex, x: ArrayLike, time: ArrayLike, k: int = 1) -> Array:
    """`exp(-time L_k) x`, for any time from 0 up and at any size.

    Rounding errors grow with `time` times the largest eigenvalue.

    >>> print(wsc.heat(wsc.from_simplices([(0, 1, 2)]), [8.0, 16.0, 4.0], np.log(2) / 3))
    [4. 8. 2.]
    """
    check_number("time", time)
    converged, out = diffuse(cx, complete_flows(cx, x, k), time, k)
    return only_if(converged, out, "heat")
