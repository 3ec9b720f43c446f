"""From two components of any dimensions to snapshots at sites."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wscjax.fields.samples import Samples
from wscjax.fields.staggering import at_centres
from wscjax.fields.units import common_factor, result_units
from wscjax.files.fields.cf.centres import are_same, centres, staggered, with_face_coordinates
from wscjax.files.fields.cf.components import Component, flags_beside, valid_values
from wscjax.files.fields.cf.coordinates import Location, grid_mapping, locate
from wscjax.files.fields.cf.directions import find_directions
from wscjax.files.fields.cf.ugrid import Mesh, find_mesh, to_nodes
from wscjax.files.fields.masks import apply_masks, are_dead, require_mask, without_codes
from wscjax.files.tables.vocabulary import key


class Read(NamedTuple):
    """The vectors at the sites, for each of G places of the grid and M snapshots there."""

    vectors: np.ndarray  # (G, M, ..., 2)
    land: np.ndarray  # (G, M, ...)
    directions: str
    axes: np.ndarray | None  # (G, ..., 2, 2)
    averaged: bool = False  # from other points


class Layout:
    """`series` has the `Samples` of each place of the grid: one, unless it moves in time."""

    def __init__(self, u: Component, v: Component, chosen: Mapping, missing: Sequence = ()) -> None:
        if not (u.array.size and v.array.size):
            raise ValueError(f"the field has the shape {u.array.shape}; pass one with values")
        self.mesh = find_mesh(u)
        if self.mesh is None:
            u, v = with_face_coordinates(u), with_face_coordinates(v)
        self.u, self.chosen, self.missing = u, chosen, missing
        self.notes: list[str] = []
        self.masks: set[str] = set()  # the names of those that were looked at

        self.like = self.mesh.at_nodes if self.mesh else u  # has the dimensions of the results
        self.at = locate(self.like, chosen, self.notes)
        self.dims = list(self.like.array.dims)
        self.others = [dim for dim in self.dims if dim not in self.at.space]
        self.others.sort(key=lambda dim: dim not in self.at.moving)
        self.coords = {name: a.variable for name, a in self.like.array.coords.items()}
        self.coords |= {name: u.data.variables[name] for name in self.at.named.values()}

        units = u.stated("units") or None, v.stated("units") or None
        self.factor = common_factor(units, "components")
        read = self._on_mesh(v, self.mesh) if self.mesh else self._on_grid(v)
        require_mask(chosen.get("mask"), self.masks)
        self.directions = read.directions
        self.units = result_units(units[0] or units[1], "m" if self.at.spherical else self.at.unit)

        # Ocean models may give land neither values nor coordinates.
        self.is_site = np.isfinite(self.at.sites).all(-1).reshape(len(read.vectors), -1)
        if not read.averaged:
            self.is_site |= ~are_dead(read.vectors).all(1).reshape(self.is_site.shape)
        self.is_site |= bool(self.mesh)
        self.series = [self._samples(read, place) for place in range(len(read.vectors))]

        self.used = {"u": str(u.array.name or "u"), "v": str(v.array.name or "v"), **self.at.named}
        self.used["directions"] = self.directions
        if grid_mapping(u) in u.data.variables:
            self.used["projection"] = grid_mapping(u)
        if self.mesh:
            self.used["mesh"] = self.mesh.described_by[0]

    def _on_grid(self, v: Component) -> Read:
        u, at_u = self.u, self.at
        v = _in_order(v, u)
        at_v = locate(v, self.chosen, [])
        _require_same_snapshots(u, v, at_u, at_v)
        if not are_same(at_u, at_v):
            return self._on_faces(v, at_v)
        directions = find_directions(u, at_u, self.chosen.get("directions"))
        return Read(*self._collocated(v, at_u.space), *directions)

    def _on_faces(self, v: Component, at_v: Location) -> Read:
        u, at_u = self.u, self.at
        faces = staggered(u, at_u, at_v)
        self.at, own = centres(u, v, at_u, at_v, faces)
        renamed = dict(zip(at_u.space, self.at.space, strict=True))
        self.dims = [renamed.get(dim, dim) for dim in self.dims]
        self.coords = {n: a for n, a in self.coords.items() if not renamed.keys() & set(a.dims)}
        self.coords |= own

        components = []
        for c, space, other in ((u, at_u.space, "v"), (v, at_v.space, "u")):
            components.append(self._values(c, space))
            self._mask(c, space, components[-1][..., None], other)
        vectors, land = at_centres([components[0], self.factor * components[1]], faces)
        if self.at.space != at_u.space:  # else the faces had the centres' masks already
            land |= self._mask(u, self.at.space, vectors)
        self.notes.append("The components are staggered, so the results are at the cells' centres.")
        at = self.at._replace(named=at_u.named)
        directions = find_directions(u, at, self.chosen.get("directions"), faces[0].axis)
        return Read(vectors, land, *directions, averaged=True)

    def _on_mesh(self, v: Component, mesh: Mesh) -> Read:
        u, at = self.u, self.at
        if dict(u.array.sizes) != dict(v.array.sizes):
            raise ValueError("the components lie at different points; choose two that are a pair")
        v = _in_order(v, u)
        directions, axes = find_directions(self.like, at, self.chosen.get("directions"))
        if mesh.face_dim not in u.array.dims:
            return Read(*self._collocated(v, at.space), directions, axes)
        on_faces = self._collocated(v, [mesh.face_dim])[0][0]
        vectors = to_nodes(at.sites[0], at.spherical and axes is None, mesh.faces, on_faces)[None]
        self.notes.append("The components lie on the mesh's faces; the results are at its nodes.")
        return Read(vectors, np.zeros(vectors.shape[:-1], bool), directions, axes, averaged=True)

    def _collocated(self, v: Component, space: list[Hashable]) -> tuple[np.ndarray, np.ndarray]:
        v_space = [v.array.dims[self.u.array.dims.index(dim)] for dim in space]
        components = self._values(self.u, space), self.factor * self._values(v, v_space)
        vectors = np.stack(components, -1)
        return vectors, self._mask(self.u, space, vectors)

    def _order(self, c: Component, space: list[Hashable]) -> list[Hashable]:
        """A component's dimensions, in the order of `others` and then of `space`."""
        return [*(c.array.dims[self.like.array.dims.index(dim)] for dim in self.others), *space]

    def _values(self, c: Component, space: list[Hashable]) -> np.ndarray:
        values = without_codes(valid_values(c, self._order(c, space)), self.missing, self.notes)
        return values.reshape(len(self.at.sites), -1, *values.shape[len(self.others) :])

    def _mask(self, c: Component, space: list, vectors: Any, other: Any = None) -> np.ndarray:
        """`apply_masks` by the arrays along `space`, less those named for the `other` component."""
        dims = self._order(c, space)
        sizes = [*(c.array.sizes[dim] for dim in dims[: -len(space)]), *vectors.shape[2:-1]]
        arrays = {}
        for name, flags in flags_beside(c, dims, space, self.chosen.get("mask")).items():
            if re.sub("wetdry|mask", "", key(name)) != other:
                values = np.broadcast_to(flags.values, sizes).reshape(vectors.shape[:-1])
                arrays[name] = flags._replace(values=values)
        self.masks |= arrays.keys()
        return apply_masks(vectors, arrays, self.chosen.get("mask"), self.notes, c.is_wind)

    def _samples(self, read: Read, place: int) -> Samples:
        kept, at = self.is_site[place], self.at
        count = read.vectors.shape[1]
        return Samples(
            sites=at.sites[place].reshape(-1, 2)[kept],
            vectors=read.vectors[place].reshape(count, -1, 2)[:, kept],
            spherical=at.spherical,
            units=self.units,
            radius=at.radius,
            land=read.land[place].reshape(count, -1)[:, kept],
            axes=None if read.axes is None else read.axes[place].reshape(-1, 2, 2)[kept],
            shape=at.sites.shape[1:-1] if kept.all() else (),
            triangles=self.mesh.triangles if self.mesh else None,
            averaged=read.averaged or read.axes is not None,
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
        is_same = np.array_equal(u.array[first], v.array[second])
        is_same &= u.array[first].attrs.get("units") == v.array[second].attrs.get("units")
        if first in at_u.space or second in at_v.space or not is_same:
            raise ValueError(
                f"the components lie at different points along {first} and {second}; "
                "select the same ones of each"
            )
