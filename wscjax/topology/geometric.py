"""Complexes on points: Rips, Delaunay and random geometric ones."""

import math
from typing import Unpack

import jax
import numpy as np
from jax import Array
from scipy import spatial

from wscjax.topology.builders import Limits, as_points, builder, clique_complex, from_simplices
from wscjax.topology.closure import MAX_SIMPLICES, check_count
from wscjax.topology.components import parts
from wscjax.topology.coordinates import COARSE, KEEP_DIGITS, centre, rounding
from wscjax.topology.delaunay import delaunay_cells
from wscjax.topology.labelling import simplices
from wscjax.topology.record import ArrayLike, Complex

ATTEMPTS = 1000
MAX_SLACK = 1e-4
"""Allowing for rounding never lengthens a radius by more than this fraction."""


@builder
def rips_complex(
    points: ArrayLike, radius: float, order: int = 2, **limits: Unpack[Limits]
) -> Complex:
    """The clique complex of the pairs of points at most `radius` apart. Vertex `i` is point `i`.

    A distance that passes `radius` only by the rounding of the coordinates counts as equal to it,
    so a grid's spacing joins all its neighbours.

    >>> wsc.rips_complex([[0, 0], [1, 0], [0, 1], [5, 5]], 1.5).sizes
    (4, 3, 1)
    """
    given, points = points, as_points(points)
    if not radius >= 0:
        raise ValueError(f"radius is {radius}; it must be 0 or more")
    _refuse_rounded(given, radius)
    reach = float(radius) + min(2 * rounding(given), MAX_SLACK * float(radius))
    tree = spatial.KDTree(points)
    pairs = (int(tree.count_neighbors(tree, reach)) - len(points)) // 2
    check_count(pairs, limits.get("max_simplices", MAX_SIMPLICES), f"the radius {radius}")
    edges = tree.query_pairs(reach, output_type="ndarray")
    return clique_complex(edges, order, nodes=range(len(points)), positions=points, **limits)


@builder
def delaunay_complex(
    points: ArrayLike, order: int | None = None, **limits: Unpack[Limits]
) -> Complex:
    """The Delaunay triangulation, in two or more dimensions. Vertex `i` is point `i`.

    The cells meet face to face, fill the convex hull, and none is flat. Where several
    triangulations are Delaunay, as on a grid, this is one of them: that of the points under a
    shear of 1e-7, or of up to 1e-3 if their rounding needs it. A point that repeats an earlier one
    stays a lone node, which `clean_mesh` drops. Pass map coordinates in float64.

    >>> wsc.delaunay_complex([[0, 0], [1, 0], [0, 1], [2, 2]]).sizes
    (4, 5, 2)
    """
    given, points = points, as_points(points)
    cells = delaunay_cells(points, rounding(given))
    some_edges = cells[:: 1 + len(cells) // 10_000, :2]
    _refuse_rounded(given, np.median(np.ptp(points[some_edges], axis=1).max(1)))
    nodes = np.arange(len(points))[:, None]
    return from_simplices([nodes, cells], order=order, positions=points, **limits)


@builder
def random_complex(
    key: Array,
    nodes: int,
    *,
    radius: float | None = None,
    edges: int | None = None,
    triangles: int | None = None,
    **limits: Unpack[Limits],
) -> Complex:
    """A random geometric complex of order 2, on uniform points in the unit square.

    Args:
        key: A JAX random key.
        nodes: The number of points.
        radius: Joins the points at most this far apart.
        edges: Instead of `radius`, joins this many closest pairs. Points are drawn again until the
            graph is connected and has enough 3-cliques.
        triangles: Fills this many 3-cliques, chosen at random. All are filled by default.

    >>> wsc.random_complex(jax.random.key(0), 40, edges=137, triangles=96)
    Complex(40 nodes, 137 edges, 96 triangles)
    """
    if (radius is None) == (edges is None):
        raise ValueError("pass either `radius` or `edges`, to say which points are joined")
    if nodes < 1 or (triangles or 0) < 0:
        raise ValueError(f"got {nodes} nodes and {triangles} triangles; need 1 and 0, or more")
    if edges is not None and not nodes - 1 <= edges <= math.comb(nodes, 2):
        raise ValueError(
            f"a connected graph of {nodes} nodes cannot have {edges} edges; "
            f"choose `edges` from {nodes - 1} to {math.comb(nodes, 2)}"
        )
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    for _ in range(min(ATTEMPTS, 3 + 100 * ATTEMPTS // nodes)):
        points = rng.random((nodes, 2))
        if edges is None:
            cx = rips_complex(points, radius or 0.0, **limits)
        else:
            check_count(edges, limits.get("max_simplices", MAX_SIMPLICES), "the graph")
            pairs = _closest_pairs(points, edges)
            if parts(pairs, nodes).max() > 0:
                continue
            cx = clique_complex(pairs, nodes=range(nodes), positions=points, **limits)
        if triangles is None:
            return cx
        if len(cliques := simplices(cx, 2)) >= triangles:
            kept = [simplices(cx, 0), simplices(cx, 1), rng.permutation(cliques)[:triangles]]
            return from_simplices(kept, positions=points, **limits)
    raise ValueError(
        f"no draw of {nodes} points gave the graph asked for, connected if `edges` is given and "
        f"with {triangles or 0} 3-cliques or more; raise `edges`, or lower `triangles`"
    )


def _refuse_rounded(given: ArrayLike, length: float) -> None:
    """Refuse float32 points so far out that distances of this length have lost their digits."""
    points = np.asarray(given, float)
    if rounding(given) > max(COARSE * length, rounding(points)) and centre(points).any():
        raise ValueError(
            f"the points are {np.asarray(given).dtype} and far from the origin, so distances of "
            f"{length:.3g} are known only to {rounding(given):.2g}; {KEEP_DIGITS}"
        )


def _closest_pairs(points: np.ndarray, count: int) -> np.ndarray:
    tree = spatial.KDTree(points)
    radius = math.sqrt(count + 1) / len(points)
    while len(pairs := tree.query_pairs(radius, output_type="ndarray")) < count:
        radius *= 1.3
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    return pairs[np.argsort(lengths)[:count]]
