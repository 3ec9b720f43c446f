"""`imbalances`: how far each reading of a supply is from what the flows say."""

from typing import NamedTuple

from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.entry import entry
from wscjax.gaps.balance import balance_on, incidence_of
from wscjax.gaps.data import Data, as_data
from wscjax.topology.checks import complete_flows
from wscjax.topology.record import ArrayLike


class Imbalances(NamedTuple):
    """Of each node in each snapshot. A large one points to its meter, or to one on its edges."""

    imbalance: Array  # (M, N) the supply less the net outflow; NaN where it is not measured
    suspect: Array  # (M, N) the reading is far from what is usual at its node


@entry("filled")
def imbalances(data: Data, filled: ArrayLike) -> Imbalances:
    """Of data with a supply, given its flows with the gaps `filled`.

    A supply of the opposite sign, as a demand has, is negated first.
    """
    data = as_data(data)
    if data.supply is None:
        raise ValueError("the data has no supply; pass gaps.Data(..., supply=...)")
    return _imbalances(data, complete_flows(data.complex, filled).reshape(data.flows.shape))


@stage()
def _imbalances(data: Data, filled: Array) -> Imbalances:
    found = balance_on(data.complex, data.flows, data.observed, data.supply)
    inflow = filled @ incidence_of(data.complex, filled.dtype).T
    return Imbalances(found.sign * xp.asarray(data.supply) + inflow, found.is_nonsense)
