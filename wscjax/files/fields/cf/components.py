"""Which two variables are the components, which way they point, and which values are valid."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wscjax.core.optional import require
from wscjax.fields.names import component_pairs
from wscjax.files.fields.masks import Flags, may_be_mask
from wscjax.files.tables.vocabulary import key
from wscjax.files.text import quote

Dataset = Any
"""An `xarray.Dataset`. That library is an extra, and is loaded on first use."""

ANGLES = ("angle", "cosalpha")
"""A model that writes the angle of its grid has components along it."""

_STANDARD_PAIRS = (("eastward", "northward"), ("x", "y"))
_UNWRITTEN = {"i2": -(2**15) + 1, "u2": 2**16 - 1, "i4": -(2**31) + 1, "u4": 2**32 - 1}
_UNWRITTEN_FLOAT = 9.969209968386869e36  # NetCDF's own fill values need no attribute
_PACKING = ("scale_factor", "add_offset", "_FillValue", "missing_value")


class Component(NamedTuple):
    array: Any  # a DataArray
    data: Dataset  # all that came with it

    def stated(self, attribute: str) -> str:
        """An attribute's text, wherever xarray has put it."""
        return str(self.array.attrs.get(attribute) or self.array.encoding.get(attribute) or "")

    @property
    def labels(self) -> str:
        attributes = "standard_name", "long_name", "description"
        return " ".join([str(self.array.name), *map(self.stated, attributes)]).lower()

    @property
    def is_wind(self) -> bool:
        return bool(re.search(r"wind|wnd|\b[uv]10|GRIB", self.labels + str(list(self.array.attrs))))

    @property
    def is_current(self) -> bool:
        return bool(re.search(r"sea.?water|ocean|current", self.labels)) and not self.is_wind


def find_components(
    sources: Sequence[Dataset], chosen: Mapping[str, str], options: str = "both `u` and `v`"
) -> list[Component]:
    """The pair that the user names, or that is called u and v, or has standard or like names."""
    variables = [Component(data[name], data) for data in sources for name in data.data_vars]
    names = [str(variable.array.name) for variable in variables]
    if chosen.keys() & {"u", "v"}:
        if not {chosen.get("u"), chosen.get("v")} <= set(names):
            raise ValueError(f"set {options} to variables among {quote(*names)}")
        first, second = names.index(chosen["u"]), len(names) - 1 - names[::-1].index(chosen["v"])
        if first == second:
            raise ValueError(f"one variable was chosen twice; set {options} to two components")
        return _with_grid([variables[first], variables[second]], sources)

    keys = list(map(key, names))
    pairs = [(keys.index(u), keys.index(v)) for u, v in component_pairs(keys)]
    if not {"u", "v"} <= set(keys):
        pairs = _standard_pairs([c.stated("standard_name") for c in variables]) or pairs
    if len(pairs) != 1:
        likely = [names[i] for pair in pairs for i in pair] or names
        raise ValueError(
            f"cannot tell which of the variables {quote(*dict.fromkeys(likely))} are the vectors' "
            f"components; set {options}" + ", or pass the other's file too" * (not pairs)
        )
    return _with_grid([variables[i] for i in pairs[0]], sources)


def stated_directions(u: Component, is_staggered: bool) -> str | None:
    """Whether a component points "east" or along the "grid"; None if the file does not say."""
    attributes, standard = u.array.attrs, u.stated("standard_name")
    if "GRIB_uvRelativeToGrid" in attributes:  # converters call every wind eastward
        return "grid" if int(attributes["GRIB_uvRelativeToGrid"]) else "east"
    if re.search(r"(^|_)(x|grid_eastward)(_|$)", standard):
        return "grid"
    if "eastward" in standard:
        return "east"
    if is_staggered or re.search(r"\bgrid.(x|rel)|\b(x|xi|i).(dir|axis|comp|wind|vel)", u.labels):
        return "grid"
    if re.search("east|zonal|earth.r", u.labels):
        return "east"
    has_angles = any(key(str(name)) in ANGLES for name in u.data.variables)
    return "grid" if "stagger" in attributes or has_angles else None


def valid_values(u: Component, dims: Sequence[Hashable]) -> np.ndarray:
    """The values in float64, unpacked, with NaN for fills and for what is out of range."""
    array = u.array
    if array.dtype.kind not in "iuf":
        kind = "complex" if array.dtype.kind == "c" else "not numbers"
        raise TypeError(f"the components are {kind}; pass real ones")
    if array.attrs.keys() & _PACKING:
        xr = require("xarray", "decompose_xarray")
        array = xr.decode_cf(xr.Dataset({"u": array.variable}), decode_times=False)["u"]
    values = np.asarray(array.variable.transpose(*dims)).astype(float)

    packing = array.encoding
    stored = np.dtype(packing.get("dtype", array.dtype))
    packed = values
    if stored.kind in "iu":
        packed = np.round((values - packing.get("add_offset", 0)) / packing.get("scale_factor", 1))
    is_invalid = packed == _UNWRITTEN_FLOAT
    if "_FillValue" not in packing:
        is_invalid |= packed == _UNWRITTEN.get(stored.str[1:], np.nan)

    limits = [array.attrs.get(name) for name in ("valid_min", "valid_max")]
    if np.size(array.attrs.get("valid_range")) == 2:
        limits = list(array.attrs["valid_range"])
    for limit, is_beyond in zip(map(np.asarray, limits), (np.less, np.greater), strict=True):
        if limit.dtype.kind in "iuf":  # CF's are packed, but some files give them as floats
            is_invalid |= is_beyond(values if limit.dtype.kind == "f" else packed, limit)
    values[is_invalid] = np.nan
    return values


def flags_beside(
    u: Component, dims: Sequence[Hashable], space: Sequence[Hashable], option: str | None
) -> dict[str, Flags]:
    """What may be masks, along all of `space` and any other `dims`, in the order of those."""
    ancillary = u.stated("ancillary_variables").split() if option is None else []
    found = {}
    for name, a in u.data.variables.items():
        meanings = str(a.attrs.get("flag_meanings", "")).split()
        is_flag = may_be_mask(str(name), option) or (name in ancillary and meanings)
        fits = set(space) <= set(a.dims) <= set(dims) and a.dtype.kind in "biuf"
        if is_flag and fits and name != u.array.name:
            codes = np.ravel(a.attrs.get("flag_values", [])).tolist()
            values = a.set_dims(dims).transpose(*dims).values
            found[str(name)] = Flags(values, dict(zip(codes, meanings, strict=False)))
    return found


def _with_grid(pair: list[Component], sources: Sequence[Dataset]) -> list[Component]:
    """If one of two datasets has both components, the other describes their grid."""
    own = pair[0].data
    if len(sources) == 1 or own is not pair[1].data:
        return pair
    other = sources[own is sources[0]]
    new = {name: a for name, a in other.variables.items() if name not in own.variables}
    misfits = {dim for dim, size in other.sizes.items() if own.sizes.get(dim, size) != size}
    data = own.assign({name: a for name, a in new.items() if misfits.isdisjoint(a.dims)})
    return [Component(data[c.array.name], data) for c in pair]


def _standard_pairs(standard: list[str]) -> list[tuple[int, int]]:
    """The places of components by CF's names. A velocity goes before a stress or a flux."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(standard):
        if len(name.split()) == 1:  # a second word makes it an error or a flag
            places.setdefault(name.strip(), []).append(place)
    for first, second in _STANDARD_PAIRS:
        other = {name: re.sub(rf"(?<![a-z]){first}(?![a-z])", second, name) for name in places}
        found = [name for name in places if name != other[name] in places and "coord" not in name]
        found = [name for name in found if re.search("(velocity|wind)$", name)] or found
        if found:
            return [pair for n in found for pair in zip(places[n], places[other[n]], strict=False)]
    return []
