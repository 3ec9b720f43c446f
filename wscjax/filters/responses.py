"""Frequency responses, as the filters take them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.entry import as_array
from wscjax.sharding.calls import unplaced
from wscjax.topology.record import ArrayLike, is_concrete

Response = Callable[[Array], Array] | ArrayLike
"""A number, or a JAX function that maps an array of eigenvalues to gains, entry by entry."""


def gains(response: Response, frequencies: ArrayLike) -> ArrayLike:
    """A response at the given eigenvalues."""
    try:
        given = response(frequencies) if callable(response) else response
        values = unplaced(as_array(given))
        values = values if isinstance(values, Array) else np.asarray(values)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "a response was given traced eigenvalues, as it is under jit, vmap and grad; "
            "write it with jax.numpy, and with jnp.where in place of `if`"
        ) from error
    if jnp.iscomplexobj(values) or (
        values.shape and not (callable(response) and values.shape == frequencies.shape)
    ):
        raise ValueError(
            f"a response gave {values.dtype} of shape {values.shape}; pass one real number, or a "
            "function that gives one for each eigenvalue, and vmap over several"
        )
    if is_concrete(values) and not np.isfinite(values).all():
        raise ValueError(
            "a response is not finite on the spectrum; for a pole at 0, use spectral_filter and "
            "pass `harmonic` as well"
        )
    xp = jnp if isinstance(values, Array) else np  # a plain call would compile each step in JAX
    return xp.broadcast_to(values.astype(frequencies.dtype), frequencies.shape)


def gain_at_zero(response: Response, dtype: jnp.dtype) -> ArrayLike:
    return gains(response, jax.device_put(np.zeros((), dtype)))


def by_part(
    response: Response | None, *parts: Response | None
) -> tuple[Response, Response, Response]:
    """The gradient, curl and harmonic responses: each its own, else the shared one, else 1."""
    if response is None and all(part is None for part in parts):
        raise TypeError(
            "a filter with no response changes nothing; pass `response`, or `gradient`, `curl` or "
            "`harmonic`"
        )
    if response is not None and all(part is not None for part in parts):
        raise ValueError("`response` has no part left to act on; drop it, or one of the three")
    shared = 1.0 if response is None else response
    gradient, curl, harmonic = (shared if part is None else part for part in parts)
    return gradient, curl, harmonic
