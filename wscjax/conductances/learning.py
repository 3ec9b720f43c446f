"""`learn_conductances` as users call it: the checks, and the way to the host and back."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.conductances.estimate import estimate, unlearned
from wscjax.conductances.fitting import EXPONENTS
from wscjax.conductances.records import LearnedConductances
from wscjax.core.entry import entry
from wscjax.core.static import whole_number
from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.one_way import OneWayLinks
from wscjax.solvers.host import call_host
from wscjax.topology.checks import check_mask, check_number, partial_flows
from wscjax.topology.labelling import node_rows, with_weights
from wscjax.topology.record import ArrayLike, Complex, check_order, floating, is_concrete


@entry("flows", "observed", "noise")
def learn_conductances(
    cx: Complex | FlowTable,
    flows: ArrayLike | None = None,
    *,
    observed: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    exponent: float | Literal["fit"] | None = None,
    max_iterations: int = 200,
) -> LearnedConductances:
    """Learn the edge weights of a power grid, pipe network or circuit from snapshots of its flows.

    The weights are the conductances with which the drops `flow / weight` add up to zero around
    every loop. Flows fix them only up to a scale in each biconnected block, not at all on bridges,
    and only as a sum of resistances along a chain with no supply. Such weights are marked
    `undetermined`, and all are if no weights fit. Gross errors in the flows are set aside.

    The fit runs in SciPy on the host, in float64, also under `jit` and `vmap`. There, values that a
    plain call refuses give equal weights that neither fit nor converge. It has no derivative.

    Args:
        cx: The network, whose weights and triangles play no part. Or a `FlowTable` with its flows;
            its lines, if it has any, take the place of the edges in the options and the result.
        flows: Snapshots of shape `(..., E)`, with NaN in the gaps. Their inflows must vary.
        observed: A mask that broadcasts to the flows, to mark the gaps in place of NaN.
        noise: The meters' standard deviation in the flows' unit: one, or one for each edge. What
            the flows show beyond it is estimated, and by default all of it is.
        exponent: `n` in the law `flow |flow|^(n - 1) = weight * drop`: 1 for Ohm's law, and 1.852
            for Hazen and Williams's. By default it is exactly 1, unless the flows clearly show
            another. With "fit" it is always fitted.
        max_iterations: The limit on the Gauss-Newton steps of one fit.

    >>> resistors = wsc.from_simplices([(0, 1), (0, 2), (1, 2)])
    >>> found = wsc.learn_conductances(resistors, [[1.0, 4, 1], [3, 2, -2], [-1, 2, 2]])
    >>> (found.weights / found.weights[0]).round(2).tolist()
    [1.0, 2.0, 1.0]
    """
    if isinstance(cx, FlowTable) == (flows is not None):
        raise TypeError("pass a complex and its flows, or a FlowTable alone")
    cx, flows = (cx.complex, cx) if isinstance(cx, FlowTable) else (cx, flows)
    lines, flows, observed = lines_and_flows(cx, flows, observed)
    size = flows.shape[-1]
    noise = 0.0 if noise is None else noise
    if np.shape(noise) not in ((), (size,)):
        raise ValueError(
            f"`noise` has shape {np.shape(noise)}; pass one standard deviation, or one for each of "
            f"the {size} {'edges' if lines is None else 'lines'}"
        )

    def on_host(cx: Complex, flows: Any, observed: Any, noise: Any, n: Any, limit: Any) -> dict:
        ends = node_rows(cx, 1) if lines is None else lines.ends
        values = np.where(observed, np.asarray(flows, float), np.nan).reshape(-1, size)
        levels = np.broadcast_to(np.asarray(noise, float), size)
        _check(levels[: len(ends)] if np.ndim(noise) else noise, n, limit)
        return estimate(ends, values, levels, np.asarray(n).item(), int(limit))

    def cast(value: Any) -> np.ndarray:
        dtypes: dict[str, Any] = {"f": flows.dtype, "i": np.int32, "b": bool}
        return np.asarray(value, dtypes[np.asarray(value).dtype.kind])

    arguments = flows, observed, noise, exponent, max_iterations
    if is_concrete(cx, arguments):
        fields = jax.device_put(jax.tree.map(cast, on_host(cx, *arguments)))
    else:
        _check(0.0 if cx.padded and np.ndim(noise) else noise, exponent, max_iterations)
        fields = _by_callback(on_host, jax.tree.map(cast, unlearned(size)), cx, arguments)
    weights = fields["weights"]
    if lines is not None:
        # Twins have one drop, so their flows add up as w^(1 / n) does.
        fields["edge"] = jnp.asarray(lines.edge)
        n = fields["exponent"]
        weights = jnp.bincount(lines.edge, weights ** (1 / n), length=cx.sizes[1]) ** n
    return LearnedConductances(complex=with_weights(cx, 1, weights), **fields)


def lines_and_flows(
    cx: Complex, flows: ArrayLike | FlowTable, observed: ArrayLike | None
) -> tuple[OneWayLinks | None, Array, Array]:
    """A table's lines if it has any, the checked flows on them or on the edges, and their mask."""
    check_order(cx, 1)
    lines = flows.links if isinstance(flows, FlowTable) else None
    if lines is None or lines.flows is None:  # one-way links have edges of their own
        flows = flows.flows if isinstance(flows, FlowTable) else flows
        return None, *partial_flows(cx, flows, observed, required=True)
    flows = floating(lines.flows, float)
    observed = jnp.asarray(True if observed is None else observed)
    check_mask(observed, flows)
    observed &= ~jnp.isnan(flows)
    if is_concrete(observed) and not observed.any():
        raise ValueError("no value is observed; pass at least one")
    return lines, flows, observed


def _check(noise: ArrayLike, exponent: Any, max_iterations: Any) -> None:
    """Refuse the options, as far as they can be read."""
    check_number("`noise`", noise)
    if is_concrete(max_iterations):
        whole_number("max_iterations", max_iterations)
    low, high = EXPONENTS
    if isinstance(exponent, str | None):
        is_valid = exponent in (None, "fit")
    else:
        is_valid = not np.ndim(exponent) and (not is_concrete(exponent) or low <= exponent <= high)
    if not is_valid:
        raise ValueError(
            f"`exponent` is {exponent!r}; pass a number from {low:g} to {high:g}, such as 1 for "
            "Ohm's law or 1.852 for Hazen and Williams's, or 'fit'"
        )


def _by_callback(on_host: Callable, blank: dict, cx: Complex, arguments: tuple) -> dict[str, Array]:
    """`on_host` for each lane. One whose values are refused keeps the `blank` fields, flagged."""
    flows, observed, noise, exponent, max_iterations = arguments
    is_found = isinstance(exponent, str | None)
    numbers = flows, observed, noise, 1.0 if is_found else exponent, max_iterations

    def one(cx: Complex, flows: Any, observed: Any, noise: Any, n: Any, limit: Any) -> dict:
        if observed.any() and np.all(np.isfinite(flows) | ~observed):
            with suppress(ValueError, ArithmeticError):
                return on_host(cx, flows, observed, noise, exponent if is_found else n, limit)
        return blank | {"converged": False, "fits": False}

    def each(cx: Complex, *arrays: np.ndarray) -> None:
        outputs = dict(zip(blank, arrays[len(numbers) :], strict=True))
        for lane in np.ndindex(outputs["fits"].shape):
            for name, value in one(cx, *(a[lane] for a in arrays[: len(numbers)])).items():
                outputs[name][lane] = value

    inputs = _without_derivative(jax.tree.map(jnp.asarray, numbers))
    cx = jax.lax.stop_gradient(cx)  # its weights play no part
    outputs = call_host(lambda cx: partial(each, cx), tuple(blank.values()), cx, *inputs)
    return dict(zip(blank, outputs, strict=True))


_without_derivative = jax.custom_jvp(lambda arrays: arrays)


@_without_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "learn_conductances has no derivative; pass its arguments through jax.lax.stop_gradient, "
        "or fit the weights yourself by differentiating `route`"
    )
