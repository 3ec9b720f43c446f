"""A model of the flows and the nodes' supply together, as the columns of one table."""

from typing import Any, NamedTuple

from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.gaps.inference.distribution import draw, log_density
from wscjax.gaps.inference.meters import weighed
from wscjax.gaps.inference.posterior import Interpolated, Question, answer
from wscjax.gaps.inference.solvers import Solver
from wscjax.gaps.model import FlowModel
from wscjax.topology.record import ArrayLike

CALMEST = 0.7
"""Usual snapshots lie well within the shrunk covariance, so surprise starts lower."""


class WithSupply(NamedTuple):
    """A model that fills gaps with the help of the nodes' supply.

    `base` is the flows' marginal. It gives forecasts, draws, likelihoods and other attributes.
    """

    base: FlowModel
    joint: FlowModel  # of the E flows and then the N supplies, as one row
    meters: FlowModel  # such a model without time, which judges the readings of the supply

    def __getattr__(self, name: str) -> Any:
        return getattr(self.base, name)


@answer.register
def _(model: WithSupply, key: Array, question: Question, solver: Solver | None) -> Interpolated:
    """By the joint model, to which each reading of the supply is as noisy as it seems."""
    y, observed, noise, times, ahead, supply, _ = question
    if ahead:
        return answer(model.base, key, question, solver)
    if supply is None:
        raise ValueError("this model rests on the nodes' supply; pass `supply`, with NaN for none")
    is_series = y.ndim > 1 and (bool(model.lags) or times is not None)
    joint, readings = _joined(model, y, observed, noise, supply, is_series)
    found = answer(joint, key, Question(*readings, times=times, calmest=CALMEST), solver)
    return _of_flows(found, y.shape[-1])


log_density.register(WithSupply, lambda model, *readings: log_density(model.base, *readings))
draw.register(WithSupply, lambda model, key, count: draw(model.base, key, count))


@stage("is_series")
def _joined(
    model: WithSupply, y: Array, observed: Array, noise: ArrayLike, supply: Array, is_series: bool
) -> tuple[FlowModel, tuple[Array, Array, Array]]:
    """The joint model with the base's signs and spread; and its rows, their mask and noise."""
    nodes = supply.shape[-1]
    metered = ~xp.isnan(supply)
    rows = xp.concatenate([y, xp.where(metered, supply, 0)], -1)
    seen = xp.concatenate([xp.broadcast_to(observed, y.shape), metered], -1)
    seen, of_meters = weighed(model.meters, rows, seen, nodes, is_series)
    noise = xp.concatenate([xp.full_like(y, noise), of_meters], -1)

    def extended(per_edge: Array | None) -> Array | None:
        return None if per_edge is None else xp.pad(per_edge * xp.ones(y.shape[-1]), (0, nodes))

    joint = model.joint._replace(
        converged=model.converged, sign=extended(model.sign), spread=extended(model.spread)
    )
    return joint, (xp.where(seen, rows, 0), seen, noise)


@stage("edges")
def _of_flows(found: Interpolated, edges: int) -> Interpolated:
    return found._replace(flow=found.flow[..., :edges], std=found.std[..., :edges])
