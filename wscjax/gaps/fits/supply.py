"""Fits that use each node's measured supply, as further columns beside the flows.

`by_balance` shrinks the covariance of those columns towards two diagonals. One is in the
coordinates (flow, imbalance), so that shrinking keeps the balance. The other is in the columns
themselves, and allows each meter a little noise of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from wscjax.core.arrays import stage, stop_gradient, xp
from wscjax.core.loops import for_each, scan
from wscjax.gaps.balance import (
    Balance,
    balance_of,
    balance_on,
    in_spells,
    incidence_of,
    median,
)
from wscjax.gaps.data import Data
from wscjax.gaps.fits import em
from wscjax.gaps.fits.cross_validation import (
    BLOCKS,
    TURNS,
    Known,
    hold_out,
    squared_errors,
)
from wscjax.gaps.fits.fit import (
    Fit,
    as_fit,
    fitted,
    has_mean,
    standardize,
    typical_where_unknown,
)
from wscjax.gaps.fits.shrinkage import SCORED
from wscjax.gaps.hiding import turns_of_snapshots
from wscjax.gaps.model import FlowModel, in_dtype, with_covariance
from wscjax.gaps.precision import innovation_precision
from wscjax.solvers.dense import invert
from wscjax.solvers.numerics import divide
from wscjax.topology.builders import from_simplices
from wscjax.topology.record import Complex, size

SHRINKAGES = np.array(
    [(balance, own) for balance in (0.03, 0.1, 0.3, 0.6, 0.9) for own in (0.001, 0.003, 0.01, 0.03)]
)
"""Candidates for the shares of the two diagonals."""
ROUNDS = 6
"""Of EM."""
TIGHTEST = 1e-4
"""The least variance of an imbalance or a flow, as a part of the flows' average."""
UNTESTED = 1e-2
"""That of an imbalance, where no node has all of its flows observed."""


class Coordinates(NamedTuple):
    there: Array  # from (flow, supply) to (flow, imbalance)
    back: Array


def with_supply(fit: Fit) -> Fit:
    """The fit that gives `fit` the flows and the supply together, as the columns of one table.

    That table has no topology, but `by_balance` finds the balance in it, so with time the fit is
    `with_supply(in_time(by_balance))`. Pass `interpolate` the `supply` too. Readings that are far
    from the balance count for little, in fitting and in filling.
    """
    return partial(_with_supply, of_columns=fit)


@as_fit
def by_balance(key: Array, data: Data) -> FlowModel:
    """The fit of flows and supply by their covariance, shrunk so that the nodes still balance.

    Cross-validation chooses how far. With under four snapshots, it rests on the balance alone.

    >>> path = wsc.from_simplices([(0, 1), (1, 2)])
    >>> data = wsc.gaps.Data(path, [2.0, np.nan], supply=[2.0, 3.0, -5.0])
    >>> print(wsc.gaps.fill(wsc.gaps.by_balance(jax.random.key(0), data), data).round())
    [[2. 5.]]
    """
    if data.incidence is None:
        return _with_supply(key, data, of_columns=by_balance)
    rows, columns = data.flows.shape
    return _by_balance(data, turns_of_snapshots(key, np.arange(columns), TURNS, rows))


@as_fit
def _with_supply(key: Array, data: Data, of_columns: Fit) -> FlowModel:
    if data.supply is None:
        raise ValueError(
            "the data has no supply; pass gaps.Data(..., supply=...), and put with_supply outside "
            "in_time"
        )
    columns = data.flows.shape[1] + data.supply.shape[1]
    table = _as_columns(data, _star(columns))
    meters = by_balance(key, table)
    joint = meters if of_columns is by_balance else fitted(of_columns, key, table)
    return _of_flows_alone(data.complex, joint)._replace(joint=joint, meters=meters)


def _star(edges: int) -> Complex:
    """A complex that only counts the columns."""
    with jax.ensure_compile_time_eval():
        return from_simplices(np.c_[np.zeros(edges, int), 1 + np.arange(edges)])


@stage()
def _as_columns(data: Data, star: Complex) -> Data:
    """With the readings that are nonsense as gaps."""
    assert data.supply is not None
    found = balance_on(data.complex, data.flows, data.observed, data.supply)
    is_nonsense = found.is_nonsense if data.times is None else in_spells(found)
    metered = ~xp.isnan(data.supply) & ~is_nonsense
    return data._replace(
        complex=star,
        flows=xp.concatenate([data.flows, xp.where(metered, data.supply, 0)], 1),
        observed=xp.concatenate([data.observed, metered], 1),
        incidence=incidence_of(data.complex, data.flows.dtype),
        **dict.fromkeys(("supply", "features", "direction", "link", "sign")),
    )


@stage()
def _of_flows_alone(cx: Complex, joint: FlowModel) -> FlowModel:
    """The marginal, which serves for forecasts and samples."""
    edges = size(cx, 1)
    arrays = in_dtype(joint, joint.coefficients.dtype)
    covariance = invert(innovation_precision(arrays))[:edges, :edges]
    model = with_covariance(cx, 1, arrays.mean[:edges], covariance)
    if arrays.memory is not None and arrays.level is not None:
        model = model._replace(memory=arrays.memory[:, :edges], level=arrays.level[:edges])
    return model._replace(converged=joint.converged, lags=joint.lags, interval=joint.interval)


@stage()
def _by_balance(data: Data, turns: Array) -> FlowModel:
    assert data.incidence is not None
    edges = data.incidence.shape[1]
    observed = data.observed
    snapshots = len(observed) // data.draws
    y, mean, unit = standardize(data.flows, observed)
    flows, supply = xp.split(y, [edges], 1)
    seen, metered = xp.split(observed, [edges], 1)
    found = balance_of(data.incidence, flows, seen, supply, metered)
    coordinates = _coordinates(data.incidence, found.sign)

    mean, variances = _first_moments(flows, seen, mean[:edges], found)
    mean = coordinates.back @ mean
    covariance = _balanced(coordinates, variances, edges)
    if snapshots >= BLOCKS:
        shrink = partial(_shrunk, coordinates, edges)
        meanwhile = xp.array([edges / (edges + snapshots), 0], y.dtype)
        completed = _completed(y, observed, mean, covariance, partial(shrink, meanwhile))
        is_flow = xp.arange(len(mean)) < edges
        known = Known(observed, xp.where(is_flow, turns, -1))  # a supply is never hidden
        shares = _best_shares(stop_gradient(completed), known, shrink)
        mean, covariance = em.moments(completed, observed)
        covariance = shrink(shares, covariance)

    model = with_covariance(data.complex, 1, unit * mean, unit**2 * covariance)
    return model._replace(converged=xp.isfinite(covariance).all())


def _shrunk(coordinates: Coordinates, edges: int, shares: Array, covariance: Array) -> Array:
    """`(1 - s0 - s1) S + s0 T diag(inv(T) S inv(T)') T' + s1 diag(S)`, where `T` is `back`."""
    variances = xp.sum(coordinates.there @ covariance * coordinates.there, 1)
    balanced = _balanced(coordinates, variances, edges)
    own = xp.diag(covariance.diagonal())
    return (1 - shares.sum()) * covariance + shares[0] * balanced + shares[1] * own


def _balanced(coordinates: Coordinates, variances: Array, edges: int) -> Array:
    """The covariance of flows and supply, if flows and imbalances are independent."""
    average = variances[:edges].mean()
    floor = TIGHTEST * xp.where(average > 0, average, 1)
    return coordinates.back * (variances + floor) @ coordinates.back.T


def _completed(
    y: Array, observed: Array, mean: Array, covariance: Array, shrink: Callable[[Array], Array]
) -> em.Completed:
    """EM, from this mean and covariance."""
    real = xp.ones(len(mean), bool)

    def refill(completed: em.Completed, _: Array) -> tuple[em.Completed, None]:
        mean, covariance = em.moments(completed, observed)
        return em.expect(invert(shrink(covariance)), mean, y, observed, real), None

    first = em.expect(invert(covariance), mean, y, observed, real)
    return scan(refill, first, xp.arange(ROUNDS))[0]


def _best_shares(
    completed: em.Completed, known: Known, shrink: Callable[[Array, Array], Array]
) -> Array:
    """The row of `SHRINKAGES` that best predicts hidden flows of held-out snapshots."""
    candidates = xp.asarray(SHRINKAGES, completed.flows.dtype)
    real = xp.ones(known.observed.shape[1], bool)

    def errors_on(block: Array) -> Array:
        held = hold_out(completed, known, real, block, SCORED)

        def error(shares: Array) -> Array:
            return squared_errors(
                stop_gradient(invert(shrink(shares, held.covariance))), held
            ).sum()

        return for_each(error, candidates)

    errors = for_each(errors_on, xp.arange(BLOCKS)).sum(0)
    return candidates[xp.argmin(xp.nan_to_num(errors, nan=xp.inf))]


def _coordinates(incidence: Array, sign: Array) -> Coordinates:
    nodes, edges = incidence.shape
    keep_flows = xp.eye(edges, edges + nodes, dtype=incidence.dtype)
    signs = sign * xp.eye(nodes, dtype=incidence.dtype)
    imbalance = xp.concatenate([incidence, signs], 1)  # sign supply + B flow
    supply = xp.concatenate([-sign * incidence, signs], 1)  # sign (imbalance - B flow)
    return Coordinates(
        xp.concatenate([keep_flows, imbalance]), xp.concatenate([keep_flows, supply])
    )


def _first_moments(
    flows: Array, observed: Array, mean: Array, found: Balance
) -> tuple[Array, Array]:
    """Means and variances of the flows and imbalances, from the observed values alone.

    A node with a gap in every snapshot is taken to balance as well as the median node does. So an
    edge that is never measured gets what its ends' supplies leave over.
    """
    counts = observed.sum(0, dtype=flows.dtype)
    of_flows = divide(xp.sum(observed * (flows - mean) ** 2, 0), counts)
    of_flows = typical_where_unknown(of_flows, has_mean(counts) & (counts > 1))

    exact = found.is_exact.sum(0, dtype=flows.dtype)
    offset = divide(xp.sum(found.is_exact * found.imbalance, 0), exact) * (exact >= BLOCKS)
    of_nodes = divide(xp.sum(found.is_exact * (found.imbalance - offset) ** 2, 0), exact)
    typical = xp.where(exact.any(), median(of_nodes[:, None], exact[:, None] > 0)[0], UNTESTED)
    of_nodes = xp.where(exact >= BLOCKS, of_nodes, xp.maximum(of_nodes, typical))
    return xp.concatenate([mean, offset]), xp.concatenate([of_flows, of_nodes])
