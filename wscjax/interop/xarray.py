"""Vector fields in xarray's objects, and their parts in the same shape."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from wscjax.core.optional import require
from wscjax.core.runtime import warn_caller
from wscjax.fields import names
from wscjax.fields.samples import PARTS, SampleParts, Samples, decompose_samples
from wscjax.files.tables.vocabulary import key
from wscjax.files.text import quote

Dataset = Any
"""An `xarray.Dataset`. That library is an extra, and is loaded on first use."""

_EAST = frozenset({"degreeseast", "degreeeast", "degreese", "degreee"})
_NORTH = frozenset({"degreesnorth", "degreenorth", "degreesn", "degreen"})
_METRES_A_SECOND = frozenset({"ms", "ms1", "meterssecond", "metersecond1", "msec"})
_SMALLEST_MARK = 99
_DWARFS = 10  # as -999 does the strongest wind
_UNITS = {
    "potential": "m2 s-1",
    "stream_function": "m2 s-1",
    "divergence": "s-1",
    "vorticity": "s-1",
}


def decompose_xarray(
    u: Any, v: Any = None, *, radius: float | None = None, hole_radius: float | None = None
) -> Dataset:
    """The parts of a field on a grid or at scattered points, as an `xarray.Dataset` of its shape.

    The coordinates are latitude and longitude in degrees, or `x` and `y`. Each place along other
    dimensions, such as time or height, is a field of its own. Cells with no value become coasts and
    islands, and stay NaN. [The guide](fields.md#what-comes-out) lists the variables.

    Args:
        u: A `DataArray` of eastward components, or those along `x`. Or a `Dataset` with one pair of
            variables whose names show them to be components, such as `u10` and `v10`.
        v: The northward components, or those along `y`, unless `u` is a `Dataset`.
        radius: Of the globe; by default the Earth's, in metres.
        hole_radius: Among scattered points, a larger empty circle is a hole or a bay. It is in the
            coordinates' unit, and by default follows the points' spacing.

    >>> import xarray as xr
    >>> x, y = (xr.DataArray(np.arange(5.0), {name: np.arange(5.0)}) for name in "xy")
    >>> float(wsc.decompose_xarray(0 * x - y, x + 0 * y).vorticity.mean().round(6))
    2.0
    """
    xr = require("xarray", "decompose_xarray")
    if isinstance(u, xr.Dataset) and v is None:
        u, v = find_components(u)
    if not (isinstance(u, xr.DataArray) and isinstance(v, xr.DataArray)):
        raise TypeError(
            f"got {type(u).__name__} and {type(v).__name__}; pass a Dataset, or two DataArrays. "
            "decompose_field takes plain arrays"
        )
    layout = Layout(u, v)
    found = decompose_samples(layout.samples, radius, hole_radius)
    for doubt in (*layout.doubts, *found.doubts):
        warn_caller(doubt)
    return layout.dataset(found, radius, hole_radius)


def find_components(data: Dataset, remedy: str = "pass the two DataArrays") -> tuple[Any, Any]:
    """The one pair of variables that are components, by their names or their standard names."""
    for attribute in (None, "standard_name"):
        known = {key(str(a.attrs.get(attribute, name))): name for name, a in data.data_vars.items()}
        pairs = names.component_pairs(known)
        if len(pairs) == 1:
            return data[known[pairs[0][0]]], data[known[pairs[0][1]]]
    raise ValueError(
        f"cannot tell which of the variables {quote(*map(str, data.data_vars))} are the vectors' "
        f"components; {remedy}"
    )


class Layout:
    """Between two arrays of any dimensions, and snapshots by sites."""

    def __init__(self, u: Any, v: Any) -> None:
        xr = require("xarray", "decompose_xarray")
        _require_same_points(u, v)
        if np.iscomplexobj(u) or np.iscomplexobj(v):
            raise TypeError("the components are complex; pass real ones, such as .real and .imag")
        first, second, spherical = _find_coordinates(u)
        first, second = _without_repeats(*xr.broadcast(u[first], u[second]))
        self.u = u
        self.space = [dim for dim in u.dims if dim in first.dims]
        self.others = [dim for dim in u.dims if dim not in first.dims]
        sites = np.stack([np.ravel(a.transpose(*self.space)) for a in (first, second)], 1)
        vectors = np.stack([a.transpose(*self.others, *self.space) for a in (u, v)], -1)
        if not vectors.size:
            raise ValueError(f"the field has the shape {u.shape}; pass one with values")
        vectors = vectors.astype(float).reshape(-1, len(sites), 2)
        sites = sites.astype(float)
        # Ocean models may give land neither values nor coordinates.
        self.is_site = np.isfinite(sites).all(1) | np.isfinite(vectors).all(2).any(0)
        self.samples = Samples(sites[self.is_site], vectors[:, self.is_site], spherical)
        self.doubts = [*_doubt_codes(vectors), *_doubt_units(u, v)]
        is_curved = spherical and sum(_varies(second, dim) for dim in self.space) > 1
        if is_curved and not _is_eastward(u):
            self.doubts.append(
                "The components were taken to point east and north; if they run along this curved "
                "grid, as those of most models do, rotate them first."
            )

    def dataset(
        self, found: SampleParts, radius: float | None, hole_radius: float | None
    ) -> Dataset:
        xr = require("xarray", "decompose_xarray")
        u = self.u
        dims = (*self.others, *self.space)
        dtype = np.result_type(u.dtype, np.float32)
        units = dict.fromkeys(found.values.keys() - _UNITS.keys(), u.attrs.get("units"))
        if (
            self.samples.spherical
            and radius is None
            and key(str(u.attrs.get("units"))) in _METRES_A_SECOND
        ):
            units |= _UNITS

        variables: dict[Hashable, Any] = {}
        for name, values in found.values.items():
            cells = np.full((len(values), len(self.is_site)), np.nan, dtype)
            cells[:, self.is_site] = values
            array = cells.reshape([u.sizes[dim] for dim in dims])
            attrs = {"units": units[name]} if units.get(name) else {}
            variables[name] = xr.Variable(dims, array, attrs).transpose(*u.dims)
        shape = [u.sizes[dim] for dim in self.others]
        for part, share in zip(PARTS, found.shares.T, strict=True):
            variables[f"{part}_share"] = (self.others, share.reshape(shape))
        variables["holes"] = (self.others, found.holes.astype(np.int32).reshape(shape))
        settings = {"radius": radius, "hole_radius": hole_radius}
        return xr.Dataset(variables, u.coords, {name: a for name, a in settings.items() if a})


def _require_same_points(u: Any, v: Any) -> None:
    shared = [name for name in u.coords if name in v.coords and u[name].ndim]
    is_same = dict(u.sizes) == dict(v.sizes)
    if not (is_same and all(u[n].variable.broadcast_equals(v[n].variable) for n in shared)):
        raise ValueError(
            f"the components lie at different points, with the sizes {dict(u.sizes)} and "
            f"{dict(v.sizes)}; bring them to the same ones, as with xarray's interp"
        )


def _doubt_codes(vectors: np.ndarray) -> list[str]:
    """A fill value such as 1e20 may cover most of a map, so compare with the lower sizes."""
    sizes = abs(vectors[np.isfinite(vectors) & (vectors != 0)])
    if sizes.max(initial=0) < _SMALLEST_MARK:
        return []
    others = sizes[sizes < sizes.max()]
    if others.size < 10 or sizes.max() < _DWARFS * others.max():
        return []
    return [f"A component of size {sizes.max():g} dwarfs all others; it may mark a missing value."]


def _doubt_units(u: Any, v: Any) -> list[str]:
    units = [str(a.attrs["units"]) for a in (u, v) if "units" in a.attrs]
    keys = set(map(key, units))
    if len(keys) < 2 or keys <= _METRES_A_SECOND:
        return []
    return [f"The components have the units {quote(*units)}, but were taken to have the same."]


def _without_repeats(first: Any, second: Any) -> tuple[Any, Any]:
    """The coordinates, less the dimensions along which both stay the same, as WRF's do in time."""
    for dim in first.dims:
        if first.sizes[dim] > 1 and not (_varies(first, dim) or _varies(second, dim)):
            first, second = first.isel({dim: 0}), second.isel({dim: 0})
    return first, second


def _varies(coordinate: Any, dim: Hashable) -> bool:
    return bool((abs(coordinate.variable - coordinate.variable.isel({dim: 0})) > 0).any())


def _is_eastward(u: Any) -> bool:
    """Whether its labels say so. The standard name has the last word."""
    label = str(u.attrs.get("standard_name") or (u.name, u.attrs.get("long_name"))).lower()
    return "east" in label and "grid_east" not in label


def _find_coordinates(u: Any) -> tuple[Hashable, Hashable, bool]:
    """The two coordinates of the plane or the globe, and whether it is the globe."""

    def find(known: frozenset[str]) -> Hashable | None:
        for name, values in u.coords.items():
            labels = name, values.attrs.get("standard_name"), values.attrs.get("units")
            if values.ndim and any(key(str(label)) in known for label in labels):
                return name
        return None

    for first, second, spherical in (
        (find(names.LONGITUDES | _EAST), find(names.LATITUDES | _NORTH), True),
        (find(names.XS), find(names.YS), False),
    ):
        if first is None or second is None:
            continue
        if spherical and key(str(u[second].attrs.get("units"))).startswith("rad"):
            raise ValueError(f"{second} is in radians; convert the coordinates to degrees")
        return first, second, spherical
    raise ValueError(
        f"{u.name or 'the field'} has the coordinates {quote(*map(str, u.coords)) or 'none'}; "
        "give it coordinates named latitude and longitude, or x and y, that both vary"
    )
