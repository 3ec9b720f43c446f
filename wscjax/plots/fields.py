"""A vector field and its three parts, as streamlines or arrows over each one's potential."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot as plt
from matplotlib import ticker, tri
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize

from wscjax.fields.decomposition import FieldParts
from wscjax.fields.meshing import mesh_sites
from wscjax.fields.samples import PARTS
from wscjax.interop.xarray import Layout
from wscjax.plots.canvas import axes_row
from wscjax.plots.surfaces import barycentric_coordinates, draw_surface
from wscjax.topology.labelling import node_rows
from wscjax.topology.positions import node_positions
from wscjax.topology.record import ArrayLike, Complex

PIXELS = 400
"""Along the longer side of the raster on which streamlines are traced."""
NOTHING = 1e-12
"""A part with a smaller share of the energy is rounding, and gets no lines."""
LAND = "#D9D4C7"
INK = "#1A1A1A"


class Panel(NamedTuple):
    title: str
    vectors: np.ndarray | None  # (N, d), or None if the part is nothing
    shading: np.ndarray  # (N,)
    label: str
    unit: str | None = None

    @property
    def colours(self) -> ScalarMappable:
        """Pale enough for dark lines. Potentials have a sign, and speeds have none."""
        largest = abs(self.shading).max() or 1
        if self.label == "speed":
            return ScalarMappable(Normalize(0, largest), _paler("YlOrRd", 0, 0.75))
        return ScalarMappable(Normalize(-largest, largest), _paler("RdBu_r", 0.12, 0.88))


def plot_field(
    parts: Any,
    cx: Complex | None = None,
    positions: ArrayLike | None = None,
    *,
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Four panels: one field, and each of its parts over its potential or its speed.

    A plane or a map gets streamlines, and a surface in space arrows.

    Args:
        parts: What `decompose_field` or `decompose_xarray` gave, for one snapshot.
        cx: The mesh of `decompose_field`.
        positions: As in `decompose_field`.
        ax: Four axes to draw on, with `projection="3d"` for a surface in space.
    """
    if hasattr(parts, "data_vars") and cx is None and positions is None:
        return _plot_dataset(parts, ax)
    if not isinstance(parts, FieldParts) or cx is None:
        raise TypeError("pass what decompose_field gave and its mesh, or a Dataset of parts alone")
    if parts.shares.ndim != 1:
        raise ValueError(
            f"the parts have the shape {parts.curl.shape}; decompose one snapshot, and draw that"
        )
    given = cx.positions if positions is None else positions
    if node_positions(cx, positions).shape != parts.curl.shape:
        raise ValueError(f"the parts have the shape {parts.curl.shape}; pass their own mesh")
    triangles = node_rows(cx, 2)
    nodes = slice(int(cx.counts[0]))
    points = np.asarray(given, float)[nodes]
    stream_function = None if parts.stream_function is None else parts.stream_function[nodes]
    panels = _panels(
        np.array(parts[:3])[:, nodes], parts.potential[nodes], stream_function, parts.shares
    )
    if points.shape[1] == 2:
        return _draw_plane(points, triangles, panels, False, ax)

    if ax is None:
        ax = plt.subplots(
            2, 2, figsize=(11, 9), layout="constrained", subplot_kw={"projection": "3d"}
        )[1]
    axes = axes_row(ax, 4, (0, 0))
    for axis, panel in zip(axes, panels, strict=True):
        draw_surface(
            axis,
            points,
            triangles,
            panel.colours.to_rgba(panel.shading[triangles].mean(1)),
            panel.vectors,
        )
        _finish(axis, panel, shrink=0.6)
    return axes


def plot_sites(
    sites: np.ndarray,
    spherical: bool,
    values: Mapping[str, np.ndarray],
    shares: np.ndarray,
    hole_radius: float | None,
    ax: Sequence[Axes] | None = None,
    units: Mapping[str, str | None] | None = None,
) -> list[Axes]:
    """The same for the parts of one snapshot of `Samples`. A globe is drawn as a map.

    `units` are those of the colour bars, by their labels.
    """
    sites = np.c_[_unwrapped(sites[:, 0]), sites[:, 1]] if spherical else sites
    mesh = mesh_sites(sites, False, hole_radius)
    site = np.zeros(len(mesh.points), int)
    site[mesh.node] = np.arange(len(sites))
    triangles = mesh.triangles(np.isfinite(values["potential"][site]))
    if not len(triangles):
        raise ValueError("this snapshot has no parts to draw; choose another")
    at_nodes = {name: np.nan_to_num(array[site]) for name, array in values.items()}
    vectors = np.array([np.c_[at_nodes[f"{name}_u"], at_nodes[f"{name}_v"]] for name in PARTS])
    panels = _panels(vectors, at_nodes["potential"], at_nodes["stream_function"], shares)
    panels = [panel._replace(unit=(units or {}).get(panel.label)) for panel in panels]
    return _draw_plane(mesh.points, triangles, panels, spherical, ax)


def _plot_dataset(parts: Any, ax: Sequence[Axes] | None) -> list[Axes]:
    if "potential" not in parts:
        raise ValueError("the Dataset holds no parts; pass what decompose_xarray gives for it")
    layout = Layout(parts["potential"], parts["stream_function"])
    if len(layout.samples.vectors) > 1:
        raise ValueError(f"the parts have snapshots along {layout.others}; choose one with isel")
    names = [name for name, array in parts.data_vars.items() if array.dims == layout.u.dims]
    values = {name: np.ravel(parts[name])[layout.is_site] for name in names}
    shares = np.array([parts[f"{name}_share"].item() for name in PARTS])
    shown = {"speed": "divergent_u", "potential": "potential", "stream function": "stream_function"}
    return plot_sites(
        layout.samples.sites,
        layout.samples.spherical,
        values,
        shares,
        parts.attrs.get("hole_radius"),
        ax,
        {label: parts[name].attrs.get("units") for label, name in shown.items()},
    )


def _panels(vectors: np.ndarray, potential: Any, stream_function: Any, shares: Any) -> list[Panel]:
    field = vectors.sum(0)
    speed = np.linalg.norm(field, axis=1)
    panels = [Panel("field", field if speed.any() else None, speed, "speed")]
    shadings = (potential, "potential"), (stream_function, "stream function"), (None, "speed")
    for name, part, share, (shading, label) in zip(PARTS, vectors, shares, shadings, strict=True):
        if shading is None:
            shading, label = np.linalg.norm(part, axis=1), "speed"
        if share > NOTHING:
            title = f"{name}: {100 * share:.3g}% of the energy"
            panels.append(Panel(title, part, np.asarray(shading), label))
        else:
            panels.append(Panel(f"{name}: none", None, np.zeros(len(part)), label))
    return panels


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Longitudes that ascend through the date line, from the far side of their widest gap."""
    distinct = np.unique(longitudes)
    gaps = np.diff(distinct)
    if not len(gaps) or gaps.max() <= 1.5 * max(distinct[0] + 360 - distinct[-1], np.median(gaps)):
        return longitudes
    return np.where(longitudes <= distinct[gaps.argmax()], longitudes + 360, longitudes)


def _draw_plane(
    points: np.ndarray,
    triangles: np.ndarray,
    panels: list[Panel],
    is_map: bool,
    ax: Sequence[Axes] | None,
) -> list[Axes]:
    low = points.min(0)
    extent = np.ptp(points, axis=0)
    counts = np.maximum(PIXELS * extent / extent.max(), 20).astype(int)
    x, y = (low[j] + extent[j] * (np.arange(counts[j]) + 0.5) / counts[j] for j in range(2))
    sample = _sampler(points, triangles, *np.meshgrid(x, y))
    aspect = 1 / np.cos(np.radians(y.mean())) if is_map else 1  # true to shape at the middle
    if ax is None:
        shape = np.clip(aspect * extent[1] / extent[0], 0.3, 1.2)
        width = 13 if shape < 0.7 else 11
        size = (width, 0.78 * width * shape + 1.1)
        ax = plt.subplots(2, 2, figsize=size, sharex=True, sharey=True, layout="constrained")[1]
    axes = axes_row(ax, 4, (0, 0))

    for axis, panel in zip(axes, panels, strict=True):
        axis.set_facecolor(LAND)
        colours: Any = panel.colours
        box = (low[0], low[0] + extent[0], low[1], low[1] + extent[1])
        axis.imshow(sample(panel.shading), colours.cmap, colours.norm, origin="lower", extent=box)
        if panel.vectors is not None:
            u, v = map(sample, panel.vectors.T)
            speed = np.hypot(u, v).filled(0)
            widths = 0.3 + 1.1 * np.minimum(speed / (np.quantile(speed[speed > 0], 0.95)), 1)
            if is_map:  # a degree of longitude shrinks towards the poles
                u = u / np.cos(np.radians(y))[:, None]
            density = 1.5 * np.maximum(extent / extent.max(), 0.3) ** 0.5
            axis.streamplot(x, y, u, v, tuple(density), widths, INK, arrowsize=0.7)
        axis.set(xlim=box[:2], ylim=box[2:], aspect=aspect)
        if is_map:
            _label_degrees(axis)
        _finish(axis, panel, shrink=0.8)
    return axes


def _sampler(points: np.ndarray, triangles: np.ndarray, x: np.ndarray, y: np.ndarray) -> Any:
    """A function from values at the nodes to their linear interpolation, masked off the mesh."""
    found: Any = tri.Triangulation(points[:, 0], points[:, 1], triangles).get_trifinder()(x, y)
    corners = triangles[found]
    barycentric = barycentric_coordinates(points[corners], np.stack([x, y], -1))
    return lambda values: np.ma.masked_array(np.sum(barycentric * values[corners], -1), found < 0)


def _label_degrees(axis: Axes) -> None:
    def name(degrees: float, sides: str) -> str:
        side = sides[int(degrees > 0)] if degrees % 180 else ""
        return f"{abs(degrees):.8g}\N{DEGREE SIGN}{side}"

    axis.xaxis.set_major_formatter(lambda x, _: name((x + 180) % 360 - 180, "WE"))
    axis.yaxis.set_major_formatter(lambda y, _: name(y, "SN"))
    for direction in (axis.xaxis, axis.yaxis):
        direction.set_major_locator(ticker.MaxNLocator(6, steps=[1, 1.5, 2, 3, 6, 10]))


def _finish(axis: Axes, panel: Panel, shrink: float) -> None:
    axis.set_title(panel.title)
    if panel.vectors is not None:
        label = f"{panel.label} in {panel.unit}" if panel.unit else panel.label
        axis.figure.colorbar(panel.colours, ax=axis, label=label, shrink=shrink, pad=0.02)


def _paler(name: str, start: float, stop: float) -> Any:
    return ListedColormap(plt.get_cmap(name)(np.linspace(start, stop, 256)))
