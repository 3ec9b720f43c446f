"""What `learn_weights` returns."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from wscjax.topology.record import Complex

NAMES = ("likelihood", "spectral", "variation", "equal")
"""Of the methods, by a record's `choice`. Saved files hold these positions, so only append."""


class LearnedWeights(NamedTuple):
    """Triangle weights, and what to know before trusting them.

    `method` is the name of the method that gave them, or an array of names for a batch.
    """

    weights: Array  # (T,) positive, with a sum of 1
    zero_circulation: Array  # (T,) true where no counted flow circulates, so data sets no bound
    converged: Array  # ()
    iterations: Array  # () 0 for a closed form
    fits: Array | None = None  # () false if the flows are clearly not smooth; None if unchecked
    choice: Array | None = None  # () `method` as a number, which can be traced
    complex: Complex | None = None  # with these weights; None in a file saved before 0.3.0

    @property
    def method(self) -> Any:
        return _name(self.choice)


class SpectralWeights(NamedTuple):
    """The fields of `LearnedWeights` and its `method`, with error bars and the flows' spectrum.

    The spectrum's three arrays have the length `min(E, T)`, and zeros follow the rank of `B2`.
    """

    weights: Array  # (T,) positive, with a sum of 1
    zero_circulation: Array  # (T,) true where no counted flow circulates
    converged: Array  # ()
    iterations: Array  # ()
    std: Array  # (T,) the posterior standard deviation of each weight
    undetermined: Array  # (T,) true where the flows do not halve the prior's deviation
    fits: Array  # () false if the snapshots are clearly not independent draws of the model
    frequencies: Array  # the curl's eigenvalues at the learned weights, ascending
    power: Array  # the learned spectrum: each frequency's share of the curl's energy
    measured: Array  # the shares that the flows have
    choice: Array | int = NAMES.index("spectral")  # () `method` as a number, which can be traced
    complex: Complex | None = None  # with these weights; None in a file saved before 0.3.0

    @property
    def method(self) -> Any:
        return _name(self.choice)


def _name(choice: Array | int | None) -> Any:
    if choice is None:
        return None
    names = np.array(NAMES)[np.asarray(choice)]
    return names if names.ndim else str(names)
