"""A `grid_mapping` variable: the globe's radius, and the way from the map to the globe, by PROJ."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from wscjax.core.optional import require
from wscjax.fields.units import factor

_DEFINITIONS = ("crs_wkt", "spatial_ref", "proj4", "proj4_string", "proj4_params", "epsg_code")


def radius_of(mapping: Any) -> float | None:
    """In metres: that of the sphere, or the mean one of the ellipsoid, if either is stated."""
    stated = {} if mapping is None else mapping.attrs
    if "earth_radius" in stated:
        return float(stated["earth_radius"])
    if "semi_major_axis" in stated:
        major = float(stated["semi_major_axis"])
        flattening = 1 / (float(stated.get("inverse_flattening", 0)) or np.inf)
        return (2 * major + float(stated.get("semi_minor_axis", major * (1 - flattening)))) / 3
    if stated.keys() & _DEFINITIONS and (crs := _system(stated)) and crs.ellipsoid:
        return (2 * crs.ellipsoid.semi_major_metre + crs.ellipsoid.semi_minor_metre) / 3
    return None


def to_degrees(mapping: Any, unit: str | None) -> Callable[[np.ndarray], np.ndarray] | None:
    """From `(..., 2)` on the map to longitudes and latitudes; None if the map is not known."""
    if mapping is None:
        return None
    stated = dict(mapping.attrs)
    metres = factor(unit, "m") if unit else None
    for name in stated.keys() & {"false_easting", "false_northing"}:  # CF's are in the map's unit
        stated[name] = float(stated[name]) * (metres or 1)
    if not ((crs := _system(stated)) and crs.geodetic_crs):
        return None
    scale = 1.0
    if crs.is_projected and metres:
        scale = metres / crs.axis_info[0].unit_conversion_factor
    elif (unit or "").startswith("rad"):  # the angles at which a satellite scans
        scale = float(stated.get("perspective_point_height", 180 / np.pi))
    globe = crs.source_crs if crs.is_derived and not crs.is_projected else crs.geodetic_crs
    inverse = _pyproj().Transformer.from_crs(crs, globe, always_xy=True).transform

    def in_degrees(sites: np.ndarray) -> np.ndarray:
        found = np.stack(inverse(scale * sites[..., 0], scale * sites[..., 1]), -1)
        return np.where(np.isfinite(found), found, np.nan)

    return in_degrees


def _system(stated: dict[str, Any]) -> Any:
    pyproj = _pyproj()
    texts = [str(stated[name]) for name in _DEFINITIONS if name in stated]
    # Greenwich, given as a number, spares PROJ a slow search of its database.
    parameters = {"longitude_of_prime_meridian": 0.0, "prime_meridian_name": "Greenwich"} | stated
    readings = [(pyproj.CRS.from_cf, parameters), *((pyproj.CRS, text) for text in texts)]
    for read, definition in readings:
        with suppress(pyproj.exceptions.CRSError, KeyError, TypeError, ValueError):
            return read(definition)
    return None


def _pyproj() -> Any:
    return require("pyproj", "a field on a map projection", "xarray")
