"""What people call coordinates and the components of vectors, in tables, arrays and meshes."""

import re
from collections.abc import Iterable

LONGITUDES = frozenset({"longitude", "lon", "long", "lng", "navlon", "xlong", "lonrho"})
LATITUDES = frozenset({"latitude", "lat", "navlat", "xlat", "latrho"})
XS = frozenset({"x", "easting", "xc", "projectionxcoordinate"})
YS = frozenset({"y", "northing", "yc", "projectionycoordinate"})
COORDINATES = LONGITUDES | LATITUDES | XS | YS

_COUNTERPARTS = (("u", "v"), ("x", "y"), ("east", "north"), ("zonal", "meridional"))


def component_pairs(keys: Iterable[str]) -> list[tuple[str, str]]:
    """The pairs of names that differ only as two components do. A plain u and v stand alone.

    >>> component_pairs(["x", "y", "uwnd", "vwnd", "sst"]), component_pairs(["dx", "dy", "u", "v"])
    ([('uwnd', 'vwnd')], [('u', 'v')])
    """
    names = [name for name in keys if name not in COORDINATES]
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
