"""The fit's problem and state, and what the public functions return."""

from typing import NamedTuple

import numpy as np
from jax import Array

from wscjax.conductances.graph import Network
from wscjax.conductances.projection import Projection
from wscjax.topology.record import Complex


class LearnedConductances(NamedTuple):
    """Edge conductances, and what to know before trusting them."""

    weights: Array  # (E,) the determined ones of each block have a geometric mean of 1
    std: Array  # (E,) of the log weights, on that scale; the prior's where undetermined
    undetermined: Array  # (E,) true where the flows do not fix the weight, or do not fit
    converged: Array  # ()
    fits: Array  # () false if the flows clearly do not obey the law
    misfit: Array  # () the loop flow that is left: 0 under the law, about 1 for random flows
    complex: Complex  # with these edge weights
    block: Array  # (E,) each block has an unknown scale of its own; -1 on no measured loop
    loop_flow: Array  # (E,) the mean flow less the law's for the same inflows
    exponent: Array  # ()
    exponent_std: Array  # () 0 if the exponent was given, or the network is clearly linear
    iterations: Array  # ()
    outliers: Array | None = None  # () how many values were set aside as gross errors
    edge: Array | None = None  # (L,) if the entries are a table's lines: the edge of each


class Outages(NamedTuple):
    """An entry for each edge that is opened, or for each of a table's lines."""

    bridge: np.ndarray  # opening it cuts the network
    snapshot: np.ndarray  # in which it carries most
    flow: np.ndarray  # what it carries then; NaN if it was never measured
    affected: np.ndarray  # the other entry whose flow then changes most; -1 if there is none
    change: np.ndarray  # along that one; NaN for a bridge, without a flow, or if undetermined
    undetermined: np.ndarray  # the changes depend on a weight that is
    converged: bool


class Problem(NamedTuple):
    """Flows on the edges that lie on loops, in units of a typical flow."""

    network: Network
    flows: np.ndarray  # (M, E) 0 in gaps
    observed: np.ndarray  # (M, E)
    squares: np.ndarray  # (E,) the mean square of the plausible flows
    known_variance: np.ndarray  # (E,) of the meters
    fits_exponent: bool
    independent: float  # the share of the measured loops that the mean leaves free; 1 - 1 / M


class State(NamedTuple):
    log_weights: np.ndarray  # (E,) u
    exponent: float  # n
    mean: np.ndarray  # (E,) of x over the snapshots, gaps included
    fitted: np.ndarray  # (M, E) the latest estimate of x, which stands in for the gaps
    noise: np.ndarray  # (2,) variance components of each snapshot; see noise.py
    offset: np.ndarray  # (1,) that of the offset that all snapshots share
    trust: np.ndarray  # (M, E) the factor on each value's precision; see outliers.py
    excess: np.ndarray  # (E,) the factor on each edge's variance
    shift: np.ndarray  # (E,) the variance of an edge's own offset
    prior_std: float  # of the log weights
    stiffness: float  # multiplies the prior's precision; see law_error.py


class Term(NamedTuple):
    """One sum of squares in the objective: of the deviations from the mean, or of the mean."""

    rows: np.ndarray  # (R, E) in units of x
    projection: Projection
    fitted: np.ndarray  # (R, E) the derivative of the currents by each log weight
    by_exponent: np.ndarray  # (R, E) the rows' derivative by the exponent; a row of 0 if held
    counted: np.ndarray  # (R, E) the trust in each value; 0 in gaps
    shares: np.ndarray  # (components, E) of each edge's variance
    independent: float  # as in the Problem; 1 for the mean

    @property
    def on_loops(self) -> np.ndarray:
        """The share of each value's noise that stays in the residual, as far as it counts."""
        return self.projection.on_loops * self.counted
