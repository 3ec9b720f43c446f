"""Any fit, with a basis of the graph's cycles in place of the data's own cells."""

import numpy as np
from jax import Array

from wscjax.gaps.data import Data, as_data
from wscjax.gaps.fits.fit import Fit, fitted
from wscjax.gaps.model import Model
from wscjax.topology.cycles import cycle_complex
from wscjax.topology.labelling import with_weights
from wscjax.topology.polygons import node_polygons
from wscjax.topology.record import Complex, is_concrete


def on_cycles(fit: Fit) -> Fit:
    """`fit` on the `cycle_complex` of the data's graph, where a cell weighs `(3 / length)^2`.

    Flows are then taken to circulate little around any cycle, and not just around triangles. The
    cycles are found on the host, so the complex may not be traced or padded.

    >>> ring = wsc.from_simplices([(0, 1), (1, 2), (2, 3), (0, 3)])
    >>> data = wsc.gaps.Data(ring, [1.0, 1.0, np.nan, 0.0])
    >>> wsc.gaps.on_cycles(wsc.gaps.by_likelihood(learn=()))(jax.random.key(0), data).complex
    Complex(4 nodes, 4 edges, 1 polygons)
    """
    latest: list[tuple[Complex, Complex]] = []  # the folds of a validation share their complex

    def on_polygons(key: Array, data: Data) -> Model:
        data = as_data(data)
        if data.k != 1 or data.complex.padded or not is_concrete(data.complex):
            raise ValueError(
                "on_cycles takes flows on the edges of one plain complex; under jit or in a stack, "
                "build the data on a cycle_complex yourself"
            )
        if not latest or latest[0][0] is not data.complex:
            latest[:] = [(data.complex, _filled(data.complex))]
        return fitted(fit, key, data._replace(complex=latest[0][1]))

    return on_polygons


def _filled(graph: Complex) -> Complex:
    cx = cycle_complex(graph)
    weights = (3 / node_polygons(cx).lengths) ** 2
    return with_weights(cx, 2, weights.astype(np.asarray(graph.weights[1]).dtype))
