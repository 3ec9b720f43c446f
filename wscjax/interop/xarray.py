"""Vector fields in xarray's objects, and their parts in the same shape."""

from typing import Any, Literal

from wscjax.core.optional import require
from wscjax.fields.samples import decompose_samples
from wscjax.fields.snapshots import Rules
from wscjax.files.fields.cf.components import Component, Dataset, find_components
from wscjax.files.fields.cf.layout import Layout
from wscjax.files.fields.cf.results import as_dataset
from wscjax.files.tables.options import NONE, listed


def decompose_xarray(
    u: Any,
    v: Any = None,
    *,
    radius: float | None = None,
    hole_radius: float | None = None,
    coast: bool | None = None,
    gaps: Literal["auto", "fill", "land"] = "auto",
    mask: str | None = None,
    missing: Any = None,
    directions: Literal["east", "grid"] | None = None,
    components: tuple[str, str] | None = None,
    longitude: str | None = None,
    latitude: str | None = None,
    x: str | None = None,
    y: str | None = None,
) -> Dataset:
    """The parts of a field on a grid, a mesh or scattered points, as an `xarray.Dataset`.

    It reads what the CF and UGRID conventions state: coordinates, projections, units, staggering
    and masks. Each place along other dimensions, such as time or height, is a field of its own.
    Gaps are filled, and land stays NaN. The result's attributes name the variables that were used.
    [The guide](fields.md#what-comes-out) lists the results.

    Args:
        u: A `Dataset`, or a `DataArray` of first components. Only a `Dataset` brings its
            projection, its masks and its mesh along.
        v: The `Dataset` or `DataArray` of the second components, if `u` does not hold them.
        radius: Of the globe, in metres; by default the stated one, or else the Earth's.
        hole_radius: Among scattered points, a larger empty circle is a hole or a bay. It is in the
            coordinates' unit, and by default follows the points' spacing.
        coast: Whether all of the boundary is a wall, or none. By default land is.
        gaps: Whether places with no value are filled or are land. By default the flow tells.
        mask: The variable that is not zero where there is no value; or "NAME=0" for one that has
            that value there; or "none" to ignore masks, flags and patches of zeros.
        missing: A number or several that mark a missing value, or "none" if -9999 is real.
        directions: Whether the components point east and north, or along the grid.
        components: The names of both in a `Dataset`.
        longitude: The name of that coordinate, if it is not found.
        latitude: Likewise.
        x: Likewise, on a plane or a map.
        y: Likewise.

    >>> import xarray as xr
    >>> x, y = (xr.DataArray(np.arange(5.0), {name: np.arange(5.0)}) for name in "xy")
    >>> float(wsc.decompose_xarray(0 * x - y, x + 0 * y).vorticity.mean().round(6))
    2.0
    """
    named = {"longitude": longitude, "latitude": latitude, "x": x, "y": y}
    named |= {"mask": mask, "directions": directions}
    chosen = {option: name for option, name in named.items() if name is not None}
    first, second = _components(u, v, components)
    layout = Layout(first, second, chosen, [str(mark) for mark in listed(missing)])
    rules = Rules(gaps, coast, zeros=mask != NONE)
    found = decompose_samples(layout.series, rules, radius, hole_radius)
    return as_dataset(layout, found, {"radius": radius, "hole_radius": hole_radius})


def _components(u: Any, v: Any, names: tuple[str, str] | None) -> list[Component]:
    xr = require("xarray", "decompose_xarray")
    sources = [u] if v is None else [u, v]
    if all(isinstance(source, xr.Dataset) for source in sources):
        if names is not None and (isinstance(names, str) or len(names) != 2):
            raise ValueError(f"`components` is {names!r}; pass two names")
        chosen = dict(zip("uv", names or (), strict=False))
        return find_components(sources, chosen, "`components`")
    if not (isinstance(u, xr.DataArray) and isinstance(v, xr.DataArray)):
        raise TypeError(
            f"got {type(u).__name__} and {type(v).__name__}; pass one or two Datasets, or two "
            "DataArrays. decompose_field takes plain arrays"
        )
    if names is not None:
        raise ValueError("the two DataArrays are the components; leave `components` out")
    return [Component(array, array.coords.to_dataset()) for array in (u, v)]
