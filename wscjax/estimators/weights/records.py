"""What `learn_weights` returns."""

from typing import NamedTuple, Self

import jax
from jax import Array

from wscjax.core.attributes import WithAttributes


class LearnedWeights(NamedTuple):
    """Triangle weights, and what to know before trusting them."""

    weights: Array  # (T,) positive, with a sum of 1
    zero_circulation: Array  # (T,) true where no snapshot circulates, so that data sets no bound
    converged: Array  # ()
    iterations: Array  # () 0 for a closed form


@jax.tree_util.register_pytree_with_keys_class
class SpectralWeights(WithAttributes, LearnedWeights):
    """`LearnedWeights`, which unpack as usual, with the spectrum and error bars as attributes.

    The spectrum's three arrays have the length `min(E, T)`, and zeros follow the rank of `B2`.
    """

    std: Array  # (T,) the posterior standard deviation of each weight
    undetermined: Array  # (T,) true where the flows' power does not halve the prior's deviation
    fits: Array  # () false if the flows are clearly of no spectrum at these weights
    frequencies: Array  # the curl's eigenvalues at the learned weights, ascending
    power: Array  # the learned spectrum: each frequency's share of the curl's energy
    measured: Array  # the shares that the flows have

    def __new__(
        cls,
        weights: Array,
        zero_circulation: Array,
        converged: Array,
        iterations: Array,
        std: Array,
        undetermined: Array,
        fits: Array,
        frequencies: Array,
        power: Array,
        measured: Array,
    ) -> Self:
        self = tuple.__new__(cls, (weights, zero_circulation, converged, iterations))
        self.std, self.undetermined, self.fits = std, undetermined, fits
        self.frequencies, self.power, self.measured = frequencies, power, measured
        return self
