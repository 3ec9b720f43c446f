"""Chains with no supply: edges in series with one flow, which shows only their total resistance."""

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from wscjax.estimators.conductances.graph import Network
from wscjax.estimators.conductances.records import State, Term

LEVEL = 1e-4
"""The chance that noise alone makes two edges of a chain look different."""


def tie_chains(network: Network, state: State, sums: list[Term]) -> State:
    """The state in which the edges of each chain share its resistance equally, and stay so."""
    chains = find_chains(network, sums)
    chain = _labels(chains)
    resistance = np.bincount(chain, np.exp(-state.log_weights)) / np.bincount(chain)
    return state._replace(chains=chains, log_weights=-np.log(resistance[chain]))


def find_chains(network: Network, sums: list[Term]) -> sparse.csr_array:
    """A row `u[a] - u[b]` for each link of a chain, by a chi-squared test of `x[a] = x[b]`."""
    size = np.abs(network.series)
    along = np.sign(network.series)
    x = np.vstack([term.rows for term in sums]) * along
    counted = np.vstack([term.counted for term in sums])
    variance = np.vstack([np.broadcast_to(1 / t.projection.precision, t.rows.shape) for t in sums])

    pairs = []
    order = np.argsort(size, kind="stable")
    for in_series in np.split(order, np.flatnonzero(np.diff(size[order])) + 1):
        while len(in_series) > 1:
            first = in_series[:1]
            others = in_series[1:]
            both = counted[:, first] & counted[:, others]
            squares = (x[:, first] - x[:, others]) ** 2 / (variance[:, first] + variance[:, others])
            freedom = np.maximum(both.sum(axis=0) - 1, 1)
            alike = np.sum(squares, axis=0, where=both) < special.chdtri(freedom, LEVEL)
            pairs += [(first[0], other) for other in others[alike]]
            in_series = others[~alike]

    rows = np.repeat(np.arange(len(pairs)), 2)
    signs = np.tile([1.0, -1.0], len(pairs))
    return sparse.csr_array((signs, (rows, np.array(pairs, int).ravel())), (len(pairs), len(size)))


def chain_lengths(chains: sparse.csr_array) -> np.ndarray:
    """For each edge, the number of edges in its chain: 1 if it is in none."""
    chain = _labels(chains)
    return np.bincount(chain)[chain]


def _labels(chains: sparse.csr_array) -> np.ndarray:
    return csgraph.connected_components(chains.T @ chains)[1]
