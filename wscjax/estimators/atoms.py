"""The curl of a triangle's coefficient, which Algorithm 1 and `denoise` both build flows from."""

from jax import Array

from wscjax.operators.calculus import down, up
from wscjax.operators.projection import SMALL
from wscjax.topology.record import Complex, metric, size


def curl_of(cx: Complex, s: Array) -> Array:
    """`G1 B2 s`."""
    return down(cx, s, 2) / metric(cx, 1, s.dtype)


def curl_transpose(cx: Complex, r: Array) -> Array:
    """`B2' G1 r`."""
    return up(cx, r / metric(cx, 1, r.dtype), 1)


def is_small(cx: Complex) -> bool:
    """Whether dense products with all atoms beat sparse ones."""
    return size(cx, 1) <= SMALL and size(cx, 0) + size(cx, 2) <= 4 * SMALL
