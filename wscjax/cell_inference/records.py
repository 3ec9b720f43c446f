"""The search's problem, and what `infer_cells` returns."""

from typing import NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from wscjax.cell_inference.graph import Graph
from wscjax.topology.record import Complex


class InferredCells(NamedTuple):
    """Polygons that explain flows. Shares are of the flows' energy once the gradient is removed."""

    complex: Complex  # the graph with these polygons alone, each of weight 1
    loops: list[np.ndarray]  # vertex ids in the order chosen; `cells` lists them in signal order
    gains: Array  # (count,) the share that each explains beyond those before it
    residual: Array  # () the norm that is left over the norm at first: its square is 1 - sum(gains)
    held_out: Array  # that ratio on held-out snapshots for 0, 1, ... cells; empty if given a count


class Noise(NamedTuple):
    """The mean energy in so many dimensions: that of white noise, or more."""

    variance: float
    dimensions: int


class Problem(NamedTuple):
    """What every step of the search reads."""

    graph: Graph
    scale: np.ndarray  # (E,) w^(-1/2), so that the cell `c` is the vector a = scale * c
    flows: np.ndarray  # (E, M) X = W^(1/2) (flows less their gradient)
    snapshots: int  # how many the M columns stand for, as only X X' matters
    negligible: float  # an energy that rounding errors stay below
    max_length: int
    short_cycles: sparse.csr_array  # (C, E) candidates at every step, as boundaries
    short_basis: sparse.csr_array  # (D, E) a start for filling all cycles; or fewer rows
    side_cost: float  # what a side must explain, in variances of the noise
    of_gradient: Noise  # what the flows' gradient has room for
    noise: float = 0.0  # its variance in the circulation, which depends on the number of cells
