"""Small numerical guards that every layer shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from wscjax.core.arrays import stop_gradient, xp
from wscjax.core.entry import precise


@jax.custom_jvp
def qr(a: Array) -> tuple[Array, Array]:
    """QR of independent columns. JAX's own derivative rule multiplies at the default precision."""
    q, r = jnp.linalg.qr(a)
    return q, r


@qr.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    q, r = qr(primals[0])
    change = solve_triangular(r, tangents[0].T, trans=1).T
    inside = q.T @ change
    turn = jnp.tril(inside, -1) - jnp.tril(inside, -1).T  # keeps R triangular, and Q orthonormal
    return (q, r), (change + q @ (turn - inside), (inside - turn) @ r)


@jax.custom_jvp
def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenpairs of a symmetric matrix. Derivatives leave out turns within an eigenspace."""
    values, vectors = jnp.linalg.eigh(a, symmetrize_input=False)
    return values, vectors


@eigh.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    values, vectors = eigh(primals[0])
    change, gaps = vectors.T @ tangents[0] @ vectors, values[None] - values[:, None]
    tied = abs(gaps) < 100 * epsilon(values.dtype) * abs(values).max()
    turn = (change + change.T) / 2 * divide(1, jnp.where(tied, 0, gaps))
    return (values, vectors), (jnp.diag(change), vectors @ turn)


def epsilon(dtype: DTypeLike) -> float:
    """The machine precision of a dtype."""
    return float(jnp.finfo(dtype).eps)


def dot(a: Array, b: Array) -> Array:
    """Inner products along the last axis. Under `vmap` on a CPU, `a @ b` is many times slower."""
    return (a * b).sum(-1)


def transposed(a: Array) -> Array:
    """`a.T`, as the left factor of a product of matrices in a loop.

    XLA would fold a plain transpose into the product, for which a CPU has only a slow kernel.
    """
    return jax.lax.optimization_barrier(a.T)


def leading_block(matrix: Array, size: Array) -> Array:
    """The first `size` rows and columns of a square matrix, and the identity past them."""
    used = jnp.arange(len(matrix)) < size
    return jnp.where(jnp.outer(used, used), matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def divide(a: Array | float, b: Array) -> Array:
    """`a / b`, but zero with finite derivatives where `b` is zero."""
    return xp.where(b == 0, 0, a / xp.where(b == 0, 1, b))


def root(x: Array) -> Array:
    """The square root, but zero with finite derivatives where `x` is not positive."""
    return xp.where(x <= 0, 0, xp.sqrt(xp.where(x <= 0, 1, x)))


def magnitude(x: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """A constant to divide `x` by, so that its squares neither overflow nor underflow."""
    largest = xp.max(abs(stop_gradient(x)), axis, initial=0, keepdims=axis is not None)
    return xp.where(largest > 0, largest, 1)


def unit_of(y: Array, observed: Array, largest: Array) -> Array:
    """The root mean square of the observed values; or `largest`, if it is rounding beside that."""
    count = xp.broadcast_to(observed, y.shape).sum(dtype=y.dtype)
    size = root(divide(xp.sum(observed * (y / largest) ** 2), count))
    return largest * xp.where(size > 10 * epsilon(y.dtype), size, 1)


def clamp(x: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip`, but with the whole derivative of `x`, not half, where it sits on a bound."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def soft_threshold(x: Array, threshold: Array) -> Array:
    """The proximal map of the l1 norm."""
    return x - clamp(x, -threshold, threshold)


def generic(index: Any, n: int, dtype: DTypeLike) -> Any:
    """A fixed vector in general position for each index. A longer one starts with the same entries.

    These are JAX's uniform draws for `fold_in(key(0), index)`, which it takes long to compile.
    """
    key = _threefry(np.zeros((2, 1), np.uint32), np.asarray(index, np.uint32)[..., None])
    bits = np.bitwise_xor(*_threefry(key, np.arange(n, dtype=np.uint32)))
    return ((bits >> 9) / 2**22 - 1).astype(dtype)


def _threefry(key: Any, counter: np.ndarray) -> tuple:
    keys, x, y = (*key, key[0] ^ key[1] ^ 0x1BD11BDA), key[0], key[1] + counter
    for i in range(1, 6):
        for turn in (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24):
            x = x + y
            y = x ^ (y << turn | y >> 32 - turn)
        x, y = x + keys[i % 3], y + keys[(i + 1) % 3] + i
    return x, y


def limit_derivatives(x: Array, order: int, message: str) -> Array:
    """`x`, which raises `message` if it is differentiated more than `order` times."""

    @jax.custom_jvp
    def identity(x: Array) -> Array:
        return x

    @identity.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if not order:
            raise NotImplementedError(message)
        return limit_derivatives(primals[0], order - 1, message), tangents[0]

    return identity(x)
