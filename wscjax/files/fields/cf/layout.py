"""From two components of any dimensions to snapshots at sites."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from wscjax.fields.meshing import east_and_north, in_degrees
from wscjax.fields.samples import Samples
from wscjax.fields.staggering import at_centres
from wscjax.fields.units import common_factor, result_units
from wscjax.files.fields.cf.centres import are_same, centres, staggered
from wscjax.files.fields.cf.components import Component, valid_values
from wscjax.files.fields.cf.coordinates import Location, grid_mapping, locate
from wscjax.files.fields.cf.directions import embedded, find_directions
from wscjax.files.fields.cf.ugrid import Mesh, faces_to_nodes, find_mesh
from wscjax.files.fields.masks import (
    Flags,
    Masked,
    are_dead,
    find_masked,
    may_be_mask,
    without_codes,
)
from wscjax.files.tables.vocabulary import key


class Layout:
    """`series` has the `Samples` of each place of the grid; one, unless it moves in time.

    Arrays within have the axes (place of the grid, snapshot there, the grid's own...).
    """

    def __init__(
        self, u: Component, v: Component, chosen: Mapping[str, str], missing: Sequence[str] = ()
    ) -> None:
        if not (u.array.size and v.array.size):
            raise ValueError(f"the field has the shape {u.array.shape}; pass one with values")
        self.u, self.chosen, self.missing = u, chosen, missing
        self.notes: list[str] = []
        self.mesh = find_mesh(u)
        self.like = self.mesh.at_nodes if self.mesh else u  # has the dimensions of the results
        self.at = locate(self.like, chosen, self.notes)
        self.others = [dim for dim in self.like.array.dims if dim not in self.at.space]
        self.others.sort(key=lambda dim: dim not in self.at.moving)
        self.dims = list(self.like.array.dims)
        self.coords = {name: a.variable for name, a in self.like.array.coords.items()}
        self.coords |= {name: u.data.variables[name] for name in self.at.named.values()}

        units = u.stated("units") or None, v.stated("units") or None
        self.factor = common_factor(units, "components")
        self.is_staggered = False
        vectors, land, axes = self._on_mesh(v, self.mesh) if self.mesh else self._on_grid(v)
        self.units = result_units(units[0] or units[1], "m" if self.at.spherical else self.at.unit)
        self.is_site = self._with_places(vectors)
        self.series = [self._samples(g, vectors[g], land[g], axes) for g in range(len(vectors))]

        self.used = {"u": str(u.array.name or "u"), "v": str(v.array.name or "v"), **self.at.named}
        self.used["directions"] = self.directions
        if grid_mapping(u) in u.data.variables:
            self.used["projection"] = grid_mapping(u)
        if self.mesh:
            self.used["mesh"] = self.mesh.described_by[0]

    def _on_grid(self, v: Component) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        u, at_u = self.u, self.at
        v = _in_order(v, u)
        at_v = locate(v, self.chosen, [])
        _require_same_snapshots(u, v, at_u, at_v)
        if are_same(at_u, at_v):
            self.directions, axes = find_directions(u, at_u, self.chosen.get("directions"))
            return *self._collocated(v, at_u.space), axes

        faces = staggered(u, at_u, at_v)
        components = []
        for c, at, letter in ((u, at_u, "v"), (v, at_v, "u")):
            values = self._values(c, at.space)
            masked = self._masked(c, at.space, are_dead(values[..., None]), letter)
            components.append(np.where(masked.no_value, np.nan, values))
        vectors, land = at_centres(components, faces)
        self.at, own = centres([u, v], [at_u, at_v], faces)
        renamed = dict(zip(at_u.space, self.at.space, strict=True))
        self.dims = [renamed.get(dim, dim) for dim in self.dims]
        self.coords = {
            n: a for n, a in self.coords.items() if renamed.keys().isdisjoint(a.dims)
        } | own
        self.is_staggered = True
        self.notes.append("The components are staggered, so the results are at the cells' centres.")
        at = self.at._replace(named=at_u.named)
        self.directions, axes = find_directions(u, at, self.chosen.get("directions"), faces[0].axis)
        return vectors * [1, self.factor], land, axes

    def _on_mesh(
        self, v: Component, mesh: Mesh
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        u, at = self.u, self.at
        if dict(u.array.sizes) != dict(v.array.sizes):
            raise ValueError(
                "the components lie at different points; choose two that belong together"
            )
        self.directions, axes = find_directions(self.like, at, self.chosen.get("directions"))
        if mesh.face_dim not in u.array.dims:
            return *self._collocated(_in_order(v, u), at.space), axes

        vectors = self._collocated(_in_order(v, u), [mesh.face_dim])[0]
        sites = at.sites[0]
        points = embedded(sites, at.spherical)
        frames = np.broadcast_to(np.eye(2), (len(sites), 2, 2))
        if at.spherical and axes is None:  # east turns quickly near a pole
            frames = np.stack(east_and_north(sites), 1)
            middles = points[mesh.faces].mean(1)
            at_faces = np.stack(east_and_north(in_degrees(middles)), 1)
            vectors = np.einsum("gmfc,fcd->gmfd", vectors, at_faces)
        at_nodes = np.stack([faces_to_nodes(points, mesh.faces, part) for part in vectors])
        vectors = np.einsum("gmnd,ncd->gmnc", at_nodes, frames)
        self.notes.append("The components lie on the mesh's faces; the results are at its nodes.")
        return vectors, np.zeros(vectors.shape[:-1], bool), axes

    def _collocated(self, v: Component, space: list[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        v_space = [v.array.dims[self.u.array.dims.index(dim)] for dim in space]
        vectors = np.stack(
            [self._values(self.u, space), self.factor * self._values(v, v_space)], -1
        )
        masked = self._masked(self.u, space, are_dead(vectors))
        vectors[masked.no_value] = np.nan
        return vectors, masked.land

    def _order(self, c: Component, space: list[Hashable]) -> list[Hashable]:
        """A component's dimensions, in the order of `others` and then of `space`."""
        return [*(c.array.dims[self.like.array.dims.index(dim)] for dim in self.others), *space]

    def _values(self, c: Component, space: list[Hashable]) -> np.ndarray:
        values = without_codes(valid_values(c, self._order(c, space)), self.missing, self.notes)
        return values.reshape(len(self.at.sites), -1, *values.shape[len(self.others) :])

    def _masked(
        self, c: Component, space: list[Hashable], is_dead: np.ndarray, other: str | None = None
    ) -> Masked:
        """By the arrays at a component's points, less those named for the `other` component."""
        option, dims = self.chosen.get("mask"), self._order(c, space)
        ancillary = c.stated("ancillary_variables").split() if option is None else []
        shape = [c.array.sizes[dim] for dim in dims]
        arrays = {}
        for name, a in c.data.variables.items():
            is_flag = may_be_mask(name, option) or (
                name in ancillary and "flag_meanings" in a.attrs
            )
            is_others = key(str(name)).replace("wetdry", "").replace("mask", "") == other
            fits = set(space) <= set(a.dims) <= set(dims) and a.dtype.kind in "biuf"
            if is_flag and fits and not is_others and name != c.array.name:
                values = np.broadcast_to(a.set_dims(dims).transpose(*dims).values, shape)
                meanings = str(a.attrs.get("flag_meanings", "")).split()
                codes = np.ravel(a.attrs.get("flag_values", [])).tolist()
                arrays[str(name)] = Flags(
                    values.reshape(is_dead.shape), dict(zip(codes, meanings, strict=False))
                )
        return find_masked(arrays, is_dead, option, self.notes, c.is_wind)

    def _with_places(self, vectors: np.ndarray) -> np.ndarray:
        """`(G, P)`. Ocean models may give land neither values nor coordinates."""
        sites = self.at.sites.reshape(len(vectors), -1, 2)
        has_value = ~are_dead(vectors).all(1).reshape(sites.shape[:2])
        return np.isfinite(sites).all(2) | has_value | bool(self.mesh)

    def _samples(
        self, g: int, vectors: np.ndarray, land: np.ndarray, axes: np.ndarray | None
    ) -> Samples:
        kept, at = self.is_site[g], self.at
        return Samples(
            sites=at.sites[g].reshape(-1, 2)[kept],
            vectors=vectors.reshape(len(vectors), -1, 2)[:, kept],
            spherical=at.spherical,
            units=self.units,
            radius=at.radius,
            land=land.reshape(len(land), -1)[:, kept],
            axes=None if axes is None else axes[g].reshape(-1, 2, 2)[kept],
            shape=at.sites.shape[1:-1] if kept.all() else (),
            triangles=self.mesh.triangles if self.mesh else None,
            averaged=self.is_staggered,
            is_sea=self.u.is_current,
        )


def _in_order(v: Component, u: Component) -> Component:
    """`v`, in the order of `u` if it has the same dimensions."""
    if v.array.ndim != u.array.ndim:
        raise ValueError(
            f"the components lie at different points, with the sizes {dict(u.array.sizes)} and "
            f"{dict(v.array.sizes)}; choose two that belong together"
        )
    is_alike = set(u.array.dims) == set(v.array.dims)
    return v._replace(array=v.array.transpose(*u.array.dims)) if is_alike else v


def _require_same_snapshots(u: Component, v: Component, at_u: Location, at_v: Location) -> None:
    """Other dimensions go by their places, as NEMO's `depthu` and `depthv` must."""
    for first, second in zip(u.array.dims, v.array.dims, strict=True):
        if first in at_u.space and second in at_v.space:
            continue
        if (
            (first in at_u.space) != (second in at_v.space)
            or not np.array_equal(u.array[first], v.array[second])
            or u.data[first].attrs.get("units") != v.data[second].attrs.get("units")
        ):
            raise ValueError(
                f"the components lie at different points along {first} and {second}; "
                "select the same ones of each"
            )
