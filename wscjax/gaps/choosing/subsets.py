"""Edges that need a model or error bars of their own, and the part of a complex that they span.

One choice serves a table's usual links. Their errors drown those of a small link, and a link that
is hardly measured poses another problem altogether.
"""

from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wscjax.core.arrays import stage
from wscjax.gaps.data import Data
from wscjax.gaps.model import FlowModel
from wscjax.gaps.precision import topological_precision
from wscjax.topology.builders import from_simplices
from wscjax.topology.cell_builders import fill, from_cells, with_cells_of
from wscjax.topology.labelling import cells, locate, node_rows, simplices, with_weights
from wscjax.topology.polygons import as_loops
from wscjax.topology.record import Complex, has_polygons

RARE = 1 / 4
"""An edge is rarely measured with less than this share of the usual number of values."""
SMALL = 1 / 4
"""An edge is small if it deviates by less than this share of what all edges do."""
WIDEST = 2.0
"""On a small edge, the topological model may deviate by so many times what the sample does."""


_topological_precision = stage()(topological_precision)


def rarely_measured(observed: np.ndarray) -> np.ndarray:
    """The mask `(E,)` of such edges, from that of the values."""
    counts = observed.sum(0)
    rare = counts == 0
    # Without them the usual number rises, so repeat until none of the rest is rare among the rest.
    while (more := ~rare & (counts < RARE * np.median(counts[~rare]))).any():
        rare |= more
    return rare


def needs_two_choices(observed: np.ndarray) -> bool:
    """Whether some edges are rarely measured, and the others have gaps too."""
    rare = rarely_measured(observed)
    return bool(rare.any() and not observed[:, ~rare].all())


def small_edges(y: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The mask `(E,)` of edges that vary little. One that is mostly idle or rarely measured may
    yet jump, so it is not among them."""
    counts = observed.sum(0)
    mean = np.sum(y, 0, where=observed) / np.maximum(counts, 1)
    squares = np.sum((y - mean) ** 2, 0, where=observed)
    overall = squares.sum() / counts.sum()
    is_busy = 2 * np.sum(observed & (y != 0), 0) > counts
    is_known = (counts > 1) & ~rarely_measured(observed)
    return is_busy & is_known & (squares < SMALL**2 * overall * counts)


def narrowed(model: FlowModel, small: np.ndarray) -> FlowModel:
    """A blend whose topological part is no wider on the `small` edges than their sample allows.

    The prior keeps the weights of neighbours alike, so a small edge would take on their variance.
    """
    share = 0.0 if model.share is None else float(model.share)
    if model.sample is None or not 0 < share < 1 or not small.any():
        return model
    sample = np.asarray(model.sample, float)
    topological = np.linalg.inv(np.asarray(_topological_precision(model), float))
    room = WIDEST * np.sqrt(np.diag(sample) / np.diag(topological))
    scale = np.where(small & (room > 1e-6), np.minimum(room, 1), 1)  # a constant edge has no size
    if np.all(scale == 1):
        return model
    blend = (1 - share) * np.outer(scale, scale) * topological + share * sample
    dtype = model.sample.dtype
    return model._replace(sample=jnp.asarray(blend, dtype), share=jnp.asarray(np.ones((), dtype)))


def subcomplex(cx: Complex, k: int, kept: np.ndarray, all_nodes: bool = False) -> Complex:
    """The `k`-simplices where `kept` is true, their faces, and all that they alone bound."""
    if has_polygons(cx):
        return _part_with_polygons(cx, k, kept, all_nodes)
    chosen = [simplices(cx, k)[kept]]
    for order in range(k + 1, cx.order + 1):
        kept = kept[np.asarray(cx.faces[order])].all(1)
        chosen.append(simplices(cx, order)[kept])
    chosen += [simplices(cx, 0)] * all_nodes
    part = from_simplices([rows for rows in chosen if len(rows)], labels=cx.labels)
    return _with_weights_of(cx, part)


def _part_with_polygons(cx: Complex, k: int, kept: np.ndarray, all_nodes: bool) -> Complex:
    if k == 2:
        return _with_weights_of(cx, from_cells(compress(cells(cx), kept), labels=cx.labels))
    graph = subcomplex(fill(cx, as_loops([])), k, kept, all_nodes)
    kept_edges = kept if k else kept[node_rows(cx, 1)].all(1)
    return with_cells_of(graph, cx, kept_edges)


def _with_weights_of(cx: Complex, part: Complex) -> Complex:
    for order in range(part.order + 1):
        places = locate(cx, cells(part) if has_polygons(part, order) else simplices(part, order))[0]
        part = with_weights(part, order, np.asarray(cx.weights[order])[places])
    return part


def data_on_edges(data: Data, kept: np.ndarray) -> Data:
    """The data as it would be without the other edges."""
    changes = {name: _kept(getattr(data, name), kept) for name in ("flows", "observed")}
    for name in ("features", "direction", "sign"):
        if (values := getattr(data, name)) is not None:
            changes[name] = jnp.asarray(np.asarray(values)[kept])
    if data.link is not None:
        link = np.asarray(data.link)[kept]
        changes["link"] = jnp.asarray(np.where(link < 0, -1, np.unique_inverse(link)[1]))
    part = subcomplex(data.complex, data.k, kept, all_nodes=data.supply is not None)
    return data._replace(complex=part, **changes)


def model_on_edges(model: FlowModel, kept: np.ndarray) -> FlowModel:
    """A model of independent edges, on some of them alone."""
    per_edge: dict[str, Any] = {
        name: _kept(value, kept)
        for name in ("mean", "variance", "memory", "level", "sign", "spread", "forecast_spread")
        if np.ndim(value := getattr(model, name))
    }
    return model._replace(complex=subcomplex(model.complex, model.k, kept), **per_edge)


def _kept(values: Array, kept: np.ndarray) -> Array:
    return jnp.asarray(np.asarray(values)[..., kept])
