"""Decomposing vectors that come with no mesh: a table's rows, or the cells of an array."""

from typing import NamedTuple

import jax
import numpy as np

from wscjax.fields.decomposition import FieldParts, decompose_field
from wscjax.fields.meshing import SiteMesh, east_and_north, mesh_sites
from wscjax.operators.calculus import betti
from wscjax.topology.builders import from_simplices
from wscjax.topology.checks import check_number
from wscjax.topology.record import Complex
from wscjax.topology.stacking import stack

EARTH = 6_371_200.0
"""The radius in metres that weather models use."""
PARTS = {"divergent": "gradient", "rotational": "curl", "harmonic": "harmonic"}
"""The parts' names in results, and in `FieldParts`."""
SCALARS = ("potential", "stream_function", "divergence", "vorticity")
NAMES = (*(f"{part}_{component}" for part in PARTS for component in "uv"), *SCALARS)
AT_ONCE = 500_000
"""Snapshots are taken in chunks of so many vectors, which bounds the memory."""
APART = 0.05
"""Vectors at one place disagree if they are this share of a typical speed from their mean."""


class Samples(NamedTuple):
    sites: np.ndarray  # (P, 2) x and y, or longitude and latitude in degrees
    vectors: np.ndarray  # (M, P, 2) along x and y, or eastward and northward; NaN if there is none
    spherical: bool


class SampleParts(NamedTuple):
    values: dict[str, np.ndarray]  # (M, P) for each of NAMES, and NaN off the mesh
    shares: np.ndarray  # (M, 3)
    holes: np.ndarray  # (M,) the dimension of the harmonic fields
    doubts: list[str]  # sentences that a user should read


def decompose_samples(
    samples: Samples, radius: float | None = None, hole_radius: float | None = None
) -> SampleParts:
    """Mesh the sites, leave out those with no value, and decompose each snapshot."""
    _check(samples, radius, hole_radius)
    mesh = mesh_sites(samples.sites, samples.spherical, hole_radius)
    if samples.spherical:
        frames = np.stack(east_and_north(samples.sites), 1)
    else:
        frames = np.broadcast_to(np.eye(2), (len(samples.sites), 2, 2))
    doubts = list(mesh.doubts)
    vectors = _at_nodes(samples, mesh, frames, doubts)
    length = (radius or EARTH) if samples.spherical else 1.0

    count = len(vectors)
    values = {name: np.full((count, len(samples.sites)), np.nan) for name in NAMES}
    found = SampleParts(values, np.full((count, 3), np.nan), np.zeros(count, int), doubts)
    coasts = _by_coast(np.isfinite(vectors).all(2))
    whole = from_simplices(mesh.triangles(np.ones(len(mesh.points), bool))) if coasts[1:] else None
    for snapshots in coasts:
        triangles = mesh.triangles(np.isfinite(vectors[snapshots[0]]).all(1))
        if len(triangles):
            _decompose_on(mesh, triangles, whole, vectors, snapshots, frames, length, found)
    _report_left_out(samples, found)
    return found


def _check(samples: Samples, radius: float | None, hole_radius: float | None) -> None:
    check_number("radius", radius, positive=True)
    check_number("hole_radius", hole_radius, positive=True)
    if radius is not None and not samples.spherical:
        raise ValueError("`radius` is for latitudes and longitudes, not for x and y; leave it out")
    if not np.isfinite(samples.sites).all():
        raise ValueError("some coordinates are not finite; give each point its place")
    if np.isinf(samples.vectors).any():
        raise ValueError("some vectors are infinite; mark them as missing")
    if np.isnan(samples.vectors).any(2).all():
        raise ValueError("no point has both components of a vector; pass a field with values")
    if samples.spherical and (extreme := abs(samples.sites[:, 1]).max()) > 90 + 1e-4:
        raise ValueError(
            f"a latitude is {extreme:g} degrees from the equator; swap latitude and longitude, or "
            "name the coordinates x and y"
        )
    if samples.spherical and not np.ptp(samples.sites, axis=0).all():
        raise ValueError(
            "the points lie on one parallel or meridian; pass a field that covers an area"
        )


def _at_nodes(
    samples: Samples, mesh: SiteMesh, frames: np.ndarray, doubts: list[str]
) -> np.ndarray:
    """`(M, N, d)` the mean vector of each node's sites, or NaN if none has a value."""
    given = np.einsum("mpc,pcd->pmd", samples.vectors, frames)
    has_value = np.isfinite(given).all(2, keepdims=True)
    total = np.zeros((len(mesh.points), *given.shape[1:]))
    number = np.zeros((*total.shape[:2], 1))
    np.add.at(total, mesh.node, np.where(has_value, given, 0))
    np.add.at(number, mesh.node, has_value)
    mean = total / np.where(number > 0, number, np.nan)
    for pole, ring in mesh.caps.items():
        mean[pole] = mean[ring].mean(0) * [1, 1, 0]

    miss = np.nan_to_num(np.linalg.norm(given - mean[mesh.node], axis=2)).max(1)
    disagree = miss > APART * np.nanmean(np.linalg.norm(given, axis=2))
    at_pole = samples.spherical & (abs(samples.sites[:, 1]) > 90 - 1e-4)
    for site in np.flatnonzero(disagree & ~at_pole)[:1]:
        twin = next(
            other for other in np.flatnonzero(mesh.node == mesh.node[site]) if other != site
        )
        raise ValueError(
            f"the points {_name(samples.sites[site])} and {_name(samples.sites[twin])} are one "
            "place, but have different vectors; keep one of them"
        )
    if (disagree & at_pole).any():
        doubts.append("The values at a pole are not those of one vector, so their mean was taken.")
    return mean.swapaxes(0, 1)


def _by_coast(has_value: np.ndarray) -> list[list[int]]:
    """The snapshots, in groups that have values at the same nodes."""
    groups: dict[bytes, list[int]] = {}
    for snapshot, pattern in enumerate(np.packbits(has_value, 1)):
        groups.setdefault(pattern.tobytes(), []).append(snapshot)
    return list(groups.values())


def _decompose_on(
    mesh: SiteMesh,
    triangles: np.ndarray,
    whole: Complex | None,
    vectors: np.ndarray,
    snapshots: list[int],
    frames: np.ndarray,
    length: float,
    found: SampleParts,
) -> None:
    """Write the parts of these snapshots into `found`."""
    cx = from_simplices(triangles)
    nodes = np.unique(triangles)
    row = np.full(len(mesh.points), -1)
    row[nodes] = np.arange(len(nodes))
    sites = np.flatnonzero(row[mesh.node] >= 0)
    rows = row[mesh.node[sites]]
    if whole is not None:  # padded to one shape, a coast that moves needs no new compiling
        cx = jax.tree.map(lambda leaf: leaf[0], stack([cx, whole]))
        nodes = np.pad(nodes, (0, cx.sizes[0] - len(nodes)), "edge")
    found.holes[snapshots] = betti(cx)[1]
    points = mesh.points[nodes]
    normals = points if points.shape[1] == 3 else None

    step = max(1, AT_ONCE // len(nodes))
    for start in range(0, len(snapshots), step):
        chunk = np.array(snapshots[start : start + step])
        parts = decompose_field(cx, vectors[np.ix_(chunk, nodes)], points, normals=normals)
        if not parts.converged:
            raise ArithmeticError(
                "the decomposition did not converge; look for points that nearly coincide"
            )
        found.shares[chunk] = parts.shares
        for name, value in _at_sites(parts, rows, frames[sites], length).items():
            found.values[name][np.ix_(chunk, sites)] = value


def _at_sites(
    parts: FieldParts, rows: np.ndarray, frames: np.ndarray, length: float
) -> dict[str, np.ndarray]:
    values = {}
    for name, part in PARTS.items():
        vectors = np.asarray(getattr(parts, part))[:, rows]
        values[f"{name}_u"], values[f"{name}_v"] = np.einsum("mpd,pcd->cmp", vectors, frames)
    for name, factor in zip(SCALARS, (length, length, 1 / length, 1 / length), strict=True):
        values[name] = factor * np.asarray(getattr(parts, name), float)[:, rows]
    return values


def _report_left_out(samples: Samples, found: SampleParts) -> None:
    has_parts = np.isfinite(found.values["potential"])
    if not has_parts.any():
        raise ValueError(
            "no three neighbouring points have values, so there is no triangle; pass a field that "
            "covers an area, or raise `hole_radius` if it is set"
        )
    left_out = (np.isfinite(samples.vectors).all(2) & ~has_parts).any(0)
    if left_out.any():
        found.doubts.append(
            f"{left_out.sum():,} of the points with a value, such as "
            f"{_name(samples.sites[left_out.argmax()])}, are in no triangle, and have no parts."
        )


def _name(site: np.ndarray) -> str:
    return f"({site[0]:.10g}, {site[1]:.10g})"
