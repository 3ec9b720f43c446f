"""`Data`: flows with gaps, and all else that a fit may use."""

import copy
from dataclasses import dataclass, fields
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import stage, xp
from wscjax.core.entry import entry
from wscjax.core.runtime import warn_caller
from wscjax.files.tables.flow_table import FlowTable
from wscjax.gaps import tables
from wscjax.gaps.balance import balance_on, checked_supply, doubts
from wscjax.gaps.steps import Steps, checked_times, on_steps, steps_of, usual_interval
from wscjax.topology.checks import partial_flows
from wscjax.topology.record import ArrayLike, Complex, is_concrete, plural, size

STATIC = ("times", "k", "noiseless", "draws")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Data:
    """Checked flows, and what is known of their times and edges. Each fit takes what it needs.

    It takes these arguments of `choose_flow_model`, or a `FlowTable` alone. Leading axes of the
    flows are joined. It is a pytree, and may be made under `jit`, `vmap` and `grad`.

    >>> data = wsc.gaps.Data(wsc.from_simplices([(0, 1, 2)]), [[1, 2, np.nan], [3, 4, 5]])
    >>> data
    Data(2 snapshots of 3 edges, 1 gaps)
    >>> print(data.hide(np.array([True, False, False])).flows)
    [[0. 2. 0.]
     [0. 4. 5.]]
    """

    complex: Complex
    flows: Array  # (M, E) with zeros in the gaps
    observed: Array  # (M, E)
    features: Array | None  # (E, F)
    direction: Array | None  # (E,) 1 or -1 on a one-way edge, else 0
    link: Array | None  # (E,) edges with one number share a measurement, and are hidden together
    sign: Array | None  # (E,) that an estimate must have, with `nonnegative`
    supply: Array | None  # (M, N) each node's outflow less its inflow, with NaN in the gaps
    times: tuple | None  # a number or a date for each snapshot
    k: int  # the order of the signals
    incidence: Array | None = None  # (N, E) within `with_supply`, whose last N columns are supply
    noiseless: bool = False  # no measurement noise is to be fitted, as to a series' innovations
    draws: int = 1  # so many rows in turn stand for one snapshot, as draws of those innovations do

    def __init__(
        self,
        cx: Complex | FlowTable,
        flows: ArrayLike | None = None,
        *,
        observed: ArrayLike | None = None,
        times: ArrayLike | None = None,
        features: ArrayLike | None = None,
        direction: ArrayLike | None = None,
        link: ArrayLike | None = None,
        nonnegative: bool | None = None,
        supply: ArrayLike | None = None,
        k: int = 1,
    ) -> None:
        facts: dict[str, Any] = {"times": times, "supply": supply, "nonnegative": nonnegative}
        facts |= {"features": features, "direction": direction, "link": link}
        if isinstance(cx, FlowTable) == (flows is not None):
            raise TypeError("pass a complex and its flows, or a FlowTable alone")
        if isinstance(cx, FlowTable):
            facts = tables.facts_of(cx, **facts)
            flows, observed = tables.known_flows(cx, observed), None
            cx = cx.complex
        vars(self).update(_checked(cx, k, flows, observed, **facts))

    @entry("hidden")
    def hide(self, hidden: ArrayLike) -> "Data":
        """The data with further gaps, where this mask is true."""
        shape = np.shape(hidden)
        is_mask = jnp.result_type(hidden) == jnp.bool
        if not is_mask or shape not in (self.flows.shape, self.flows.shape[1:]):
            raise ValueError(
                f"cannot hide values by an array of shape {shape}; "
                f"pass a boolean mask of shape {self.flows.shape}, or one row of it"
            )
        return _without(self, hidden)

    def _replace(self, **changes: Any) -> Self:
        """A copy with other fields, which are not checked."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def __repr__(self) -> str:
        if getattr(self.flows, "ndim", 0) != 2:  # a batch, or a tree of axes
            return f"Data({self.complex})"
        parts = [f"{len(self.flows)} snapshots of {self.flows.shape[1]} {plural(self.k)}"]
        if is_concrete(self.observed):
            parts.append(f"{np.sum(~np.asarray(self.observed))} gaps")
        optional = ("times", "features", "direction", "link", "sign", "supply")
        parts += [name for name in optional if getattr(self, name) is not None]
        return f"Data({', '.join(parts)})"

    def tree_flatten(self) -> tuple[tuple, tuple]:
        arrays = tuple(getattr(self, name) for name in ARRAYS)
        return arrays, tuple(getattr(self, name) for name in STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple, arrays: tuple) -> Self:
        data = object.__new__(cls)
        vars(data).update(zip((*ARRAYS, *STATIC), (*arrays, *static), strict=True))
        return data


ARRAYS = tuple(field.name for field in fields(Data) if field.name not in STATIC)


def as_data(data: Data | FlowTable) -> Data:
    if not isinstance(data, Data | FlowTable):
        raise TypeError(f"expected gaps.Data, got {type(data).__name__}; pass gaps.Data(cx, flows)")
    return data if isinstance(data, Data) else Data(data)


def grid_of(data: Data) -> Steps:
    """The steps at which the snapshots lie. Without times, they follow each other."""
    return steps_of(data.times, len(data.flows), usual_interval(data.times))


@stage()
def on_grid(data: Data, grid: Steps) -> Data:
    """The data with a snapshot at each step, which is unobserved if the step was missing."""
    flows, observed = on_steps(grid, data.flows, data.observed)
    supply = data.supply
    if supply is not None:
        supply, metered = on_steps(grid, xp.nan_to_num(supply), ~xp.isnan(supply))
        supply = xp.where(metered, supply, xp.nan)
    return data._replace(flows=flows, observed=observed, supply=supply, times=None)


@stage()
def _without(data: Data, hidden: Array) -> Data:
    observed = data.observed & ~hidden
    return data._replace(flows=xp.where(observed, data.flows, 0), observed=observed)


@stage()
def _as_rows(flows: Array, observed: Array) -> tuple[Array, Array]:
    edges = flows.shape[-1]
    return flows.reshape(-1, edges), xp.broadcast_to(observed, flows.shape).reshape(-1, edges)


@entry("flows", "observed", "features", "direction", "link", "supply")
def _checked(
    cx: Complex,
    k: int,
    flows: ArrayLike,
    observed: ArrayLike,
    times: ArrayLike | None,
    features: ArrayLike | None,
    direction: ArrayLike | None,
    link: ArrayLike | None,
    nonnegative: bool | None,
    supply: ArrayLike | None,
) -> dict[str, Any]:
    """The fields of `Data`."""
    flows, observed = _as_rows(*partial_flows(cx, flows, observed, k, required=True))
    edges = size(cx, k)
    dtype = flows.dtype

    def checked(name: str, values: ArrayLike, rank: int, dtype: jnp.dtype | None) -> Array:
        array = jnp.asarray(values, dtype)
        array = array[:, None] if (array.ndim, rank) == (1, 2) else array
        if array.ndim != rank or len(array) != edges:
            raise ValueError(
                f"`{name}` has shape {array.shape}; give a row for each of {edges} {plural(k)}"
            )
        return array

    if features is not None:
        features = checked("features", features, 2, dtype)
    if direction is not None:
        direction = checked("direction", direction, 1, dtype)
        if is_concrete(direction) and not np.isin(direction, (-1, 0, 1)).all():
            raise ValueError("`direction` must hold only 1, -1 and 0; pass its signs")
    if link is not None:
        link = checked("link", link, 1, None)
        if link.dtype.kind not in "iu" or (is_concrete(link) and np.asarray(link).max() >= edges):
            raise ValueError(
                f"`link` must hold whole numbers below {edges}, or -1 for none; renumber it"
            )
    return {
        "complex": cx,
        "flows": flows,
        "observed": observed,
        "features": features,
        "direction": direction,
        "link": link,
        "sign": _signs(flows, direction) if nonnegative else None,
        "supply": None if supply is None else _supply(cx, flows, observed, supply, k),
        "times": None if times is None else tuple(checked_times(times, len(flows))),
        "k": k,
    }


def _supply(cx: Complex, flows: Array, observed: Array, supply: ArrayLike, k: int) -> Array:
    if k != 1:
        raise ValueError(f"`supply` balances flows on edges, but k is {k}; drop it")
    rows = (len(flows), size(cx, 0))
    is_any_shape = np.shape(supply)[-1:] == rows[1:] and np.size(supply) == rows[0] * rows[1]
    supply = jnp.reshape(supply, rows) if is_any_shape and np.shape(supply) != rows else supply
    supply = checked_supply(cx, supply, flows)
    if is_concrete(cx, flows, observed, supply):
        for doubt in doubts(balance_on(cx, flows, observed, supply), flows, supply):
            warn_caller(doubt)
    return supply


def _signs(flows: Array, direction: Array | None) -> Array:
    """The sign that each edge's flow must have."""
    sign = jnp.asarray(np.ones(flows.shape[1], flows.dtype)) if direction is None else direction
    if is_concrete(flows, sign):
        against = np.sum(np.asarray(flows) * np.asarray(sign) < 0)
        if against:
            raise ValueError(f"{against} of the observed values are negative; drop `nonnegative`")
    return sign
