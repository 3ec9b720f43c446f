"""What people call coordinates and components, where a file has nothing else to tell them by."""

import re
from collections.abc import Iterable

_GRID, _POINT = r"(nav|geo|grid|[xuvtgc])?", r"(rho|psi|deg|dd|[uvtchqd]|\d)?"
_ROLES = {
    "longitude": rf"{_GRID}(lon|lons|long|lng|longitudes?){_POINT}",
    "latitude": rf"{_GRID}(lat|lats|latitudes?){_POINT}",
    "x": r"x(rho|[cghq])?|easting|rlon|projectionxcoordinate",
    "y": r"y(rho|[cghq])?|northing|rlat|projectionycoordinate",
}
_COUNTERPARTS = (("u", "v"), ("x", "y"), ("east", "north"), ("zonal", "meridional"))


def role(key: str) -> str | None:
    """The coordinate that a name in lower case, with no punctuation, stands for.

    >>> [role(key) for key in ("ulon", "latrho", "xc", "slant")]
    ['longitude', 'latitude', 'x', None]
    """
    return next((role for role, form in _ROLES.items() if re.fullmatch(form, key)), None)


def component_pairs(keys: Iterable[str]) -> list[tuple[str, str]]:
    """The pairs of names that differ only as two components do. A plain u and v stand alone.

    >>> component_pairs(["x", "y", "uwnd", "vwnd", "sst"]), component_pairs(["dx", "dy", "u", "v"])
    ([('uwnd', 'vwnd')], [('u', 'v')])
    """
    names = dict.fromkeys(name for name in keys if not role(name))
    if "u" in names and "v" in names:
        return [("u", "v")]
    pairs = []
    for name in names:
        for first, second in _COUNTERPARTS:
            for match in re.finditer(first, name):
                other = name[: match.start()] + second + name[match.end() :]
                if other in names:
                    pairs.append((name, other))
    return list(dict.fromkeys(pairs))
