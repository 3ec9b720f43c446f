"""The two components of a field from a NetCDF file, through xarray."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wscjax.core.optional import require
from wscjax.fields.names import COORDINATES
from wscjax.files.limits import require_few
from wscjax.files.tables.numbers import parse_number
from wscjax.files.tables.vocabulary import key
from wscjax.files.text import parsing, quote
from wscjax.files.unpacking import File
from wscjax.interop.xarray import find_components

_CLASSIC = (b"CDF\x01", b"CDF\x02")
_SIGNATURES = (*_CLASSIC, b"CDF\x05", b"\x89HDF")
_UNWRITTEN = 9.969209968386869e36  # NetCDF's own fill value, which needs no attribute
_REMEDY = "copy or download it again"


def is_netcdf(file: File) -> bool:
    return file.data.startswith(_SIGNATURES) or file.suffix in (".nc", ".nc4")


def read_netcdf(
    file: File, chosen: Mapping[str, str], missing: Sequence[str], max_bytes: int
) -> tuple[Any, Any]:
    """Two `DataArray`s in memory. Times stay as they are stored, and are written back so."""
    xr = require("xarray", "reading NetCDF")
    require("netCDF4", "reading NetCDF", "xarray")
    # SciPy notices a classic file that is cut short, where the NetCDF library reads zeros.
    engine = "scipy" if file.data.startswith(_CLASSIC) else "netcdf4"
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "field.nc")).write_bytes(file.data)
        with parsing(file.name, "NetCDF", _REMEDY):
            data = xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False)
        with data:
            u, v = _components(_with_coordinates(data), file.name, chosen)
            require_few(file.name, u.size + v.size, "values", max_bytes)
            with parsing(file.name, "NetCDF", _REMEDY):
                u, v = u.load().copy(), v.load().copy()
    for coordinate in u.coords.values():  # xarray reads two different marks, but writes only one
        if "_FillValue" in coordinate.encoding:
            coordinate.encoding.pop("missing_value", None)
    codes = [parse_number(mark) for mark in missing]
    if None in codes:
        raise ValueError(f"`missing` is {quote(*missing)}; in NetCDF it must be a number")
    codes.append(_UNWRITTEN)
    return _without(u, codes), _without(v, codes)


def _with_coordinates(data: Any) -> Any:
    """Some files keep latitude and longitude among their variables."""
    return data.set_coords([name for name in data.data_vars if key(str(name)) in COORDINATES])


def _components(data: Any, name: str, chosen: Mapping[str, str]) -> tuple[Any, Any]:
    if not chosen:
        return find_components(data, "set both `u` and `v`")
    for option in "uv":
        if chosen.get(option) not in data.data_vars:
            variables = quote(*map(str, data.data_vars))
            raise ValueError(f"set `{option}` to one of the variables of {name}: {variables}")
    if chosen["u"] == chosen["v"]:
        raise ValueError("one variable was chosen twice; set `u` and `v` to two components")
    return data[chosen["u"]], data[chosen["v"]]


def _without(array: Any, codes: list) -> Any:
    stored = np.array(codes).astype(np.result_type(array.dtype, np.float32))
    return array.where(~array.isin(stored))
