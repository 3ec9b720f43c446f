"""The method of `decompose_field` in NumPy and SciPy, for a plane mesh without holes.

It gives the two parts alone: no stream function, derivatives or checks.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

TUNED = {"diag_pivot_thresh": 0, "relax": 1, "panel_size": 4, "options": {"SymmetricMode": True}}
NEXT, PREVIOUS = [1, 2, 0], [2, 0, 1]


def decompose_points(points: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and vectors are complex numbers inside, which is NumPy's quickest way."""
    mesh = Delaunay(points)
    corners = mesh.simplices
    z = (points @ [1, 1j])[corners]
    sides = z[:, PREVIOUS] - z[:, NEXT]
    area = (sides[:, 0].conj() * sides[:, 1]).imag[:, None] / 2
    slopes = 1j * sides / (2 * area)
    obtuseness = (sides[:, NEXT].conj() * sides[:, PREVIOUS]).real.max(1, keepdims=True) / (
        2 * area
    )
    on_boundary = np.zeros(len(points), bool)
    on_boundary[mesh.convex_hull] = True
    at_boundary = on_boundary[corners].any(1, keepdims=True)
    weight = area * np.where(at_boundary, np.maximum(1, obtuseness / 3) ** -3, 1)
    trust = np.maximum(1, obtuseness) ** -2
    whitney = (slopes[:, PREVIOUS] - slopes[:, NEXT]) / 3

    def by_triangle(values: np.ndarray) -> sparse.csr_array:
        starts = np.arange(0, corners.size + 1, 3)
        return sparse.csr_array((values.ravel(), corners.ravel(), starts))

    gradient = by_triangle(slopes)
    adjoint = by_triangle(weight * slopes.conj()).T.tocsr()
    lengths = abs(sides) ** 2
    mean = by_triangle(area / (lengths[:, NEXT] * lengths[:, PREVIOUS])).T
    total = mean.sum(1)
    stiffness = (adjoint @ gradient).real

    def factored(free: np.ndarray) -> tuple:
        return free, splu(stiffness[free][:, free].tocsc(), "MMD_AT_PLUS_A", **TUNED)

    # The potential is zero on the boundary. Any gradient at all is divergent or harmonic.
    systems = factored(np.flatnonzero(~on_boundary)), factored(np.arange(1, len(points)))

    def project(field: np.ndarray) -> np.ndarray:
        v = field[corners]
        along = ((v[:, NEXT] + v[:, PREVIOUS]).conj() * sides).real / 2
        load = (adjoint @ np.sum(trust * v / 3 + (1 - trust) * along * whitney, 1)).real
        potentials = np.zeros((2, len(points)))
        for potential, (free, factors) in zip(potentials, systems, strict=True):
            potential[free] = factors.solve(load[free])
        return np.stack([mean @ (gradient @ potential) / total for potential in potentials])

    once = project(vectors @ [1, 1j])
    divergent, closed = (2 * once - project(once[1]))[..., None].view(float)
    return divergent, vectors - closed
