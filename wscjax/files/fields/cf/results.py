"""The parts as a dataset in the components' shape, with all that described those."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from wscjax.core.optional import require
from wscjax.fields.samples import SampleParts
from wscjax.fields.snapshots import FLAGS, PARTS
from wscjax.files.fields.cf.components import Dataset
from wscjax.files.fields.cf.directions import DIRECTIONS
from wscjax.files.fields.cf.layout import Layout

_MEANINGS = {
    "potential": "potential of the divergent part",
    "stream_function": "stream function of the rotational part",
    "total_stream_function": "stream function of the rotational and harmonic parts",
    "filled": "1 where a gap was filled",
    "coast": "1 where the boundary is a wall",
}


def as_dataset(layout: Layout, found: Sequence[SampleParts], settings: Mapping) -> Dataset:
    """`found` has the parts of each of the layout's series. `settings` become attributes."""
    xr = require("xarray", "decompose_xarray")
    outer = [layout.like.array.sizes[dim] for dim in layout.others]
    variables: dict[Hashable, Any] = {}
    for name in found[0].values:
        array = _in_cells(layout, found, name).reshape(*outer, *layout.at.sites.shape[1:-1])
        variable = xr.Variable((*layout.others, *layout.at.space), array, _attributes(layout, name))
        variables[name] = variable.transpose(*layout.dims)
    shares = np.concatenate([parts.shares for parts in found])
    for part, share in zip(PARTS, shares.T, strict=True):
        variables[f"{part}_share"] = (layout.others, share.reshape(outer))
    holes = np.concatenate([parts.holes for parts in found]).astype(np.int32)
    variables["holes"] = (layout.others, holes.reshape(outer))

    data, coords = layout.u.data, dict(layout.coords)
    # The coordinates' bounds, the projection and the mesh's variables come along.
    given = [a for name, a in data.variables.items() if name in coords]
    bounds = [a.attrs.get("bounds") or a.encoding.get("bounds") for a in given]
    of_mesh = layout.mesh.described_by if layout.mesh else ()
    for other in (*bounds, layout.used.get("projection"), *of_mesh):
        if other in data.variables and other not in coords:
            (coords if other in data.coords else variables)[other] = data.variables[other]
    notes = dict.fromkeys([*layout.notes, *(note for parts in found for note in parts.notes)])
    attrs = layout.used | dict(settings) | {"comment": " ".join(notes).replace("`", "")}
    return xr.Dataset(variables, coords, {name: value for name, value in attrs.items() if value})


def _in_cells(layout: Layout, found: Sequence[SampleParts], name: str) -> np.ndarray:
    dtype = np.result_type(layout.u.array.dtype, np.float32)
    cells = np.full((len(found), len(found[0].shares), layout.is_site.shape[1]), np.nan, dtype)
    for rows, parts, is_site in zip(cells, found, layout.is_site, strict=True):
        rows[:, is_site] = parts.values[name]
    return (cells == 1).astype(np.int8) if name in FLAGS else cells


def _attributes(layout: Layout, name: str) -> dict[str, str]:
    part, _, axis = name.rpartition("_")
    direction = DIRECTIONS[layout.directions][axis == "v"]
    stated = {
        "long_name": f"{part} part, {direction}" if part in PARTS else _MEANINGS.get(name, name),
        "units": layout.units.of(name),
        "grid_mapping": layout.used.get("projection"),
    }
    if layout.mesh and "cf_role" in layout.u.data[layout.used["mesh"]].attrs:
        stated |= {"mesh": layout.used["mesh"], "location": "node"}
    return {attribute: text for attribute, text in stated.items() if text}
