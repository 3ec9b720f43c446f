"""Land or gap? A flow goes around land, and through a gap.

A *void* is a connected place with no vectors, and its *rim* the edges of the mesh that face it.
docs/fields.md has the rules in words.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from wscjax.fields.meshing import SiteMesh
from wscjax.fields.sparse_mesh import (
    altitudes,
    areas,
    averaging,
    boundary,
    edge_keys,
    facing_sides,
    incidence,
    marked,
    pieces,
    sides,
)

Gaps = Literal["auto", "fill", "land"]

CROSSED = 0.25
"""Of the energy at a rim, the share that crosses it: 1/2 for a round gap, and 0 for a wall."""
FEW = 16
"""A flow cannot show that it goes around so few points, unless it speeds up towards them."""
CALM = 0.1
"""Zeros are a calm, not land, if the flow beside them is under this share of its usual speed."""
WITNESSES = 50
"""At most so many snapshots are consulted."""


class Domain(NamedTuple):
    triangles: np.ndarray  # (T, 3) on which the field is known, or is to be filled
    filled: np.ndarray  # (N,) the nodes of gaps
    coast: np.ndarray  # (N,) the nodes of walls


class Rim(NamedTuple):
    """The flow at the edges that face a void. It is smoothed along them, as grids have steps."""

    ends: np.ndarray  # (R, 2)
    void: np.ndarray  # (R,)
    smoothing: sparse.csr_array  # (R, R)
    outward: np.ndarray  # (R, d) as long as the edge
    vectors: np.ndarray  # (R, M, d)
    flux: np.ndarray  # (R, M)
    energy: np.ndarray  # (R,) the squared speed, summed over the snapshots
    offshore: np.ndarray  # (R,) the same within a few cells

    @property
    def full_flux(self) -> np.ndarray:
        """The squared flux, if the flow crossed at right angles and the rim did not slow it."""
        return np.vecdot(self.outward, self.outward) * np.maximum(self.energy, self.offshore)


def find_domain(
    mesh: SiteMesh, vectors: np.ndarray, land: np.ndarray, gaps: Gaps, is_sea: bool = False
) -> Domain:
    """For snapshots `(M, N, d)` with values at the same nodes. `land` is stated to be land."""
    nodes = len(mesh.points)
    has_value = np.isfinite(vectors[0]).all(1)
    triangles = mesh.triangles(has_value)
    nowhere = np.zeros(nodes, bool)
    if has_value.all() and not (mesh.is_hole.any() or mesh.is_given):
        return Domain(triangles, nowhere, nowhere)

    vectors = np.nan_to_num(vectors[:: -(-len(vectors) // WITNESSES)]).swapaxes(0, 1)
    vectors = vectors / (abs(vectors).max() or 1)
    voids = Voids(mesh, ~has_value & ~land, land)
    ends, apex = boundary(triangles)
    void = voids.facing(ends)
    is_edge_of_map = (void < 0) | mesh.are_outermost(ends)
    rim = _rim(mesh.points, triangles, vectors, *(a[~is_edge_of_map] for a in (ends, apex, void)))

    if gaps == "auto":
        is_passed = _are_passed(voids, rim, vectors, has_value, is_sea)
    else:
        is_passed = voids.is_blank & (gaps == "fill")
    is_filled = is_passed & voids.is_blank & voids.can_be_filled(triangles)
    is_wall = ~is_passed[rim.void]
    if gaps != "land":
        is_wall &= ~_crossed_stretches(rim, voids) | (rim.void == voids.land)

    filled = voids.is_missing & is_filled[voids.of_node]
    open_edges = np.r_[ends[is_edge_of_map], rim.ends[~is_wall & ~is_filled[rim.void]]]
    beside_land = marked(mesh.cells[land[mesh.cells].any(1)], nodes) & ~is_passed[voids.land]
    coast = (marked(rim.ends[is_wall], nodes) | (filled & beside_land)) & ~marked(open_edges, nodes)
    is_hole = mesh.is_hole & ~is_filled[voids.of_cell]
    return Domain(mesh._replace(is_hole=is_hole).triangles(has_value | filled), filled, coast)


def zero_patches(mesh: SiteMesh, vectors: np.ndarray) -> np.ndarray:
    """`(N,)` where one snapshot stops dead over whole cells, as models write land."""
    energy = np.vecdot(vectors, vectors)
    is_still, is_moving = energy == 0, energy > 0
    if is_still.sum() < 4 or not is_moving.any():
        return np.zeros(len(vectors), bool)
    edges = sides(mesh.cells[is_still[mesh.cells].any(1)]).reshape(-1, 2)
    patch = pieces(edges[is_still[edges].all(1)], len(vectors))
    cells = mesh.cells[is_still[mesh.cells].all(1)]
    core = pieces(sides(cells).reshape(-1, 2), len(vectors))
    is_core = np.bincount(core)[core] >= 4  # the corner of a wall with no slip has three
    is_patch = marked(patch[is_core], len(vectors))[patch]

    shore = mesh.cells[is_patch[mesh.cells].any(1) & is_moving[mesh.cells].any(1)]
    owner = np.where(is_patch[shore], patch[shore], 0).max(1)
    beside = np.bincount(owner, np.nansum(energy[shore], 1), len(vectors))
    usual = np.bincount(owner, is_moving[shore].sum(1), len(vectors)) * energy[is_moving].mean()
    return is_patch & (beside >= CALM**2 * usual)[patch]


class Voids:
    """Blank nodes and cells come first. Then all stated land, and the loops of a given mesh."""

    def __init__(self, mesh: SiteMesh, is_missing: np.ndarray, land: np.ndarray) -> None:
        self.mesh, self.is_missing = mesh, is_missing
        nodes, cells = len(mesh.points), mesh.cells
        cell, corner = np.nonzero(is_missing[cells])
        holes = np.flatnonzero(mesh.is_hole)
        links = np.c_[nodes + cell, cells[cell, corner]]
        links = np.r_[links, nodes + holes[facing_sides(cells[holes]) // cells.shape[1]]]
        piece = pieces(links, nodes + len(cells))
        is_blank = np.r_[is_missing, is_missing[cells].any(1) | mesh.is_hole]
        blanks, number = np.unique(piece[is_blank], return_inverse=True)
        self.land = len(blanks)
        piece[:] = -1
        piece[is_blank] = number
        self.of_node, self.of_cell = piece[:nodes], piece[nodes:]
        self.of_cell[(self.of_cell < 0) & land[cells].any(1)] = self.land

        whole = mesh._replace(is_hole=np.zeros_like(mesh.is_hole))
        self.frame = boundary(whole.triangles(np.ones(nodes, bool)))[0]
        loops = np.unique(pieces(self.frame, nodes)[self.frame[:, 0]], return_inverse=True)[1]
        self.of_frame = self.land + 1 + loops if mesh.is_given else np.full(len(loops), -1)
        self.count = max(self.land, self.of_frame.max(initial=0)) + 1
        self.is_blank = np.arange(self.count) < self.land

        self.size = self.total(1.0)
        has_value = ~is_missing & ~land
        is_seen = marked(cells[has_value[cells].any(1)], nodes)
        has_hole = marked(self.of_cell[holes], self.count)
        self.is_thin = self.is_blank & ~has_hole & (self.total(is_seen) >= 0.95 * self.size)
        on_frame = self.total(marked(self.frame, nodes))
        is_bay = np.isin(edge_keys(sides(cells[holes])), edge_keys(self.frame)).any(1)
        self.is_enclosed = (on_frame == 0) & ~marked(self.of_cell[holes[is_bay]], self.count)
        # A scratch may reach the frame, but a model's border of land runs along it.
        self.is_scratch = self.is_thin & ((2 * on_frame < self.size) | (self.size <= FEW))

    def total(self, values: np.ndarray | float) -> np.ndarray:
        """The sum over each void's missing nodes."""
        weights = np.broadcast_to(values, self.is_missing.shape)[self.is_missing]
        return np.bincount(self.of_node[self.is_missing], weights, self.count)

    def facing(self, ends: np.ndarray) -> np.ndarray:
        """The void beyond each edge of the boundary, or -1 if the map ends there."""
        cells = self.mesh.cells[self.of_cell >= 0]
        pairs = cells[:, np.transpose(np.triu_indices(cells.shape[1], 1))]  # diagonals too
        keys = np.r_[edge_keys(self.frame), edge_keys(pairs).ravel()]
        voids = np.r_[self.of_frame, self.of_cell[self.of_cell >= 0].repeat(pairs.shape[1])]
        distinct, first = np.unique(keys, return_index=True)
        return voids[first[np.searchsorted(distinct, edge_keys(ends))]]

    def can_be_filled(self, triangles: np.ndarray) -> np.ndarray:
        """A fill needs data all around it, and more of that than it makes up."""
        points, is_void = self.mesh.points, self.of_cell >= 0
        corners = points[self.mesh.cells[is_void]]
        area = sum(areas(corners[:, [0, j - 1, j]]) for j in range(2, corners.shape[1]))
        is_small = (
            np.bincount(self.of_cell[is_void], area, self.count) < areas(points[triangles]).sum()
        )
        return self.is_scratch | (self.is_enclosed & is_small)


def _rim(
    points: np.ndarray,
    triangles: np.ndarray,
    vectors: np.ndarray,
    ends: np.ndarray,
    apex: np.ndarray,
    void: np.ndarray,
) -> Rim:
    first, second = points[ends.T]
    inward = altitudes(points[apex], first, second)
    lengths = np.linalg.norm(second - first, axis=1) / np.linalg.norm(inward, axis=1)
    outward = -lengths[:, None] * inward
    joints = np.unique(ends * (void.max(initial=0) + 1) + void[:, None], return_inverse=True)[1]
    steps = incidence(joints.reshape(ends.shape), ends.size)
    smoothing = averaging(steps) @ averaging(steps.T)
    smoothing = smoothing @ smoothing

    energy = offshore = np.sum(vectors**2, (1, 2))
    corners = incidence(triangles, len(points))
    to_nodes = averaging(corners.T)
    for _ in range(6):
        offshore = to_nodes @ (corners @ offshore) / 3
    middle = vectors[ends].mean(1)
    flux = np.vecdot(middle, outward[:, None])
    energies = (smoothing @ at_nodes[ends].mean(1) for at_nodes in (energy, offshore))
    return Rim(ends, void, smoothing, smoothing @ outward, middle, smoothing @ flux, *energies)


def _are_passed(
    voids: Voids, rim: Rim, vectors: np.ndarray, has_value: np.ndarray, is_sea: bool
) -> np.ndarray:
    """Which voids the flow does not go around."""

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(rim.void, values, voids.count)

    full = total(rim.full_flux)
    crossing = total(np.vecdot(rim.flux, rim.flux))
    is_passed = crossing > CROSSED * full
    if not is_sea:  # where nothing leads one to expect land, half as much will do
        own = total(np.vecdot(rim.outward, rim.outward) * rim.energy)
        is_passed |= voids.is_blank & (crossing > CROSSED * np.maximum(own / 2, full / 4))

    # Little crosses a gap that lies along the flow. But the mean flow goes in at its ends.
    members = incidence(rim.void[:, None], voids.count)
    mean = averaging(members.T) @ rim.vectors.reshape(len(rim.void), vectors[0].size)
    expected = np.vecdot(mean[rim.void].reshape(rim.vectors.shape), rim.outward[:, None])
    unhindered = total(np.vecdot(expected, expected))
    goes_in = total(np.vecdot(rim.flux, expected)) > 0.7 * unhindered
    is_passed |= voids.is_blank & goes_in & (unhindered > 0.05 * full)

    speeds_up = total(rim.energy) > 1.25 * total(rim.offshore)
    is_speck = (voids.size <= FEW) & ~speeds_up
    is_passed |= voids.is_scratch & (is_speck | _are_alike_across(voids, vectors, has_value))

    for void in np.flatnonzero(voids.is_blank & voids.is_enclosed & ~is_passed):
        around = np.unique(rim.ends[rim.void == void])
        is_passed[void] = _is_eye(voids.mesh.points, vectors, has_value, around)
    return is_passed


def _are_alike_across(voids: Voids, vectors: np.ndarray, has_value: np.ndarray) -> np.ndarray:
    """Whether the vectors on both sides of a thin void are much the same."""
    is_inside = voids.is_missing & voids.is_scratch[voids.of_node]
    cells = voids.mesh.cells
    corners = incidence(cells[is_inside[cells].any(1)], len(vectors))
    beside = sparse.csr_array(corners.T @ corners)[is_inside]
    mean = averaging((beside[:, is_inside] @ beside)[:, has_value])
    values = vectors[has_value].reshape(has_value.sum(), -1)
    void = voids.of_node[is_inside]
    common = np.bincount(void, np.sum((mean @ values) ** 2, 1), voids.count)
    return common >= 0.8 * np.bincount(void, mean @ np.vecdot(values, values), voids.count)


def _is_eye(
    points: np.ndarray, vectors: np.ndarray, has_value: np.ndarray, around: np.ndarray
) -> bool:
    """Whether the field is linear around a void, as in an eddy's eye, and not at an island."""

    def is_linear(nodes: np.ndarray) -> bool:
        values = vectors[nodes].reshape(-1, vectors[0].size)
        design = np.c_[np.ones(len(values)), (points[nodes] - centre) / reach]
        misfit = values - design @ np.linalg.lstsq(design, values)[0]
        return np.sum(misfit**2) < 0.02 * np.sum(values**2)

    if not around.size:
        return False
    centre = points[around].mean(0)
    reach = 1.75 * np.linalg.norm(points[around] - centre, axis=1).max()
    return is_linear(around) and is_linear(
        has_value & (np.linalg.norm(points - centre, axis=1) < reach)
    )


def _crossed_stretches(rim: Rim, voids: Voids) -> np.ndarray:
    """`(R,)` where the flow crosses a rim that it mostly follows, as at a cloud on a coast."""
    number = np.bincount(rim.void, minlength=voids.count)
    usual = (np.bincount(rim.void, rim.full_flux, voids.count) / np.maximum(number, 1))[rim.void]
    excess = np.vecdot(rim.flux, rim.flux) - CROSSED * np.maximum(rim.full_flux, usual)
    for _ in range(4):
        excess = rim.smoothing @ excess
    return excess > 0
