"""Datasets as models write them. Each holds a rigid turn of the globe; nothing is decomposed."""

import numpy as np
import pyproj
import pytest
import reference as ref
import xarray as xr

from wscjax.fields.meshing import east_and_north, on_sphere
from wscjax.fields.samples import NAMES, SampleParts
from wscjax.fields.units import factor
from wscjax.files.fields.cf.components import find_components
from wscjax.files.fields.cf.layout import Layout
from wscjax.files.fields.cf.results import as_dataset
from wscjax.files.fields.netcdf import read_netcdf
from wscjax.files.limits import MAX_BYTES
from wscjax.files.unpacking import open_file

SPIN = np.array([3.0, -4, 5])
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "longitude_of_central_meridian": -100.0,
    "latitude_of_projection_origin": 40.0,
    "earth_radius": 6_370_000.0,
}
FORWARD = pyproj.Proj("+proj=lcc +lat_1=30 +lat_2=60 +lon_0=-100 +lat_0=40 +R=6370000")
X, Y = 2e6 + 2e4 * np.arange(9), 2e4 * np.arange(7)  # the grid is turned by about 16 degrees


def eastward(longitude, latitude):
    sites = np.stack([np.ravel(longitude), np.ravel(latitude)], 1)
    vectors = np.cross(SPIN, on_sphere(sites))
    return [np.vecdot(vectors, axis).reshape(np.shape(longitude)) for axis in east_and_north(sites)]


def on_map(x=X, y=Y):
    """Longitudes, latitudes, and the components along the map's x and y."""
    longitude, latitude = FORWARD(*np.meshgrid(x, y), inverse=True)
    turn = np.radians(FORWARD.get_factors(longitude, latitude).meridian_convergence)
    east, north = eastward(longitude, latitude)
    along = (east + 1j * north) * np.exp(1j * turn)
    return longitude, latitude, along.real, along.imag


LON, LAT, ALONG_X, ALONG_Y = on_map()
EAST, NORTH = eastward(LON, LAT)


def curved(u=ALONG_X, v=ALONG_Y, **attrs):
    dims = ("j", "i")
    return xr.Dataset(
        {"u": (dims, u.copy(), attrs), "v": (dims, v.copy())},
        {"lon": (dims, LON), "lat": (dims, LAT)},
    )


def projected(u=ALONG_X, v=ALONG_Y, mapping=LAMBERT, **attrs):
    attrs |= {"grid_mapping": "crs", "units": "m s-1"}
    fields = {"u": (("y", "x"), u, attrs), "v": (("y", "x"), v, attrs), "crs": ((), 0, mapping)}
    return xr.Dataset(
        fields, {"x": ("x", X / 1000, {"units": "km"}), "y": ("y", Y, {"units": "m"})}
    )


def faces(names, shifts, **attrs):
    """Each of `shifts` gives a component's x or y, and `names` its dimensions and coordinates."""
    data = xr.Dataset()
    for name, (dims, lon, lat), grid in zip(
        "uv", names, ((shifts[0], Y), (X, shifts[1])), strict=True
    ):
        longitude, latitude, *along = on_map(*grid)
        data[name] = (dims, along[name == "v"], {"coordinates": f"{lon} {lat}"} | attrs)
        data[lon], data[lat] = (dims, longitude), (dims, latitude)
    return data


def roms():
    names = [((f"eta_{c}", f"xi_{c}"), f"lon_{c}", f"lat_{c}") for c in "uv"]
    centres = {"lon_rho": (("eta_rho", "xi_rho"), LON), "lat_rho": (("eta_rho", "xi_rho"), LAT)}
    return faces(names, (X[1:] - 1e4, Y[1:] - 1e4)).assign(centres)


def wrf():
    names = [(("sn", "we_stag"), "XLONG_U", "XLAT_U"), (("sn_stag", "we"), "XLONG_V", "XLAT_V")]
    data = faces(names, (np.r_[X, X[-1] + 2e4] - 1e4, np.r_[Y, Y[-1] + 2e4] - 1e4), stagger="X")
    data = data.assign(
        XLONG=(("sn", "we"), LON),
        XLAT=(("sn", "we"), LAT),
        LANDMASK=(("sn", "we"), 1.0 * (LAT > 38)),
    )
    return data.rename(u="U", v="V").expand_dims(Time=2)


def nemo():
    """Two files, with the same names for other coordinates."""
    both = faces([(("y", "x"), f"lon{c}", f"lat{c}") for c in "uv"], (X + 1e4, Y + 1e4))
    for c in "uv":
        one = both[[c, f"lon{c}", f"lat{c}"]].rename(
            {c: f"{c}o", f"lon{c}": "nav_lon", f"lat{c}": "nav_lat"}
        )
        one[f"{c}o"] = one[f"{c}o"].expand_dims({f"depth{c}": [0.5, 2]}).drop_attrs()
        yield one


def ugrid(location="node"):
    node = np.arange(LON.size).reshape(LON.shape)
    quads = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], -1).reshape(
        -1, 4
    )
    places = [a.ravel() if location == "node" else a.ravel()[quads].mean(1) for a in (LON, LAT)]
    mesh = {"cf_role": "mesh_topology", "node_coordinates": "nx ny", "face_node_connectivity": "t"}
    data = xr.Dataset(
        {"mesh": ((), 0, mesh), "t": (("face", "four"), quads + 1, {"start_index": 1})}
    )
    for name, values in zip("uv", eastward(*places), strict=True):
        data[name] = (location, values, {"mesh": "mesh", "location": location})
    data["nx"] = ("node", LON.ravel(), {"standard_name": "longitude"})
    data["ny"] = ("node", LAT.ravel(), {"standard_name": "latitude"})
    return data


def fvcom():
    node = np.arange(LON.size).reshape(LON.shape)
    a, b, c, d = (node[i : i + 6, j : j + 8].ravel() for i, j in np.ndindex(2, 2))
    nv = np.r_[np.c_[a, b, d], np.c_[a, d, c]]
    centres = [a.ravel()[nv].mean(1) for a in (LON, LAT)]
    data = xr.Dataset({"nv": (("three", "nele"), nv.T + 1), "x": ("node", 0 * node.ravel())})
    data = data.assign(y=data.x, lon=("node", LON.ravel()), lat=("node", LAT.ravel()))
    data = data.assign(lonc=("nele", centres[0]), latc=("nele", centres[1]))
    u, v = (xr.DataArray(a, dims="nele").expand_dims(time=2, siglay=3) for a in eastward(*centres))
    return data.assign(u=u, v=v)


def rotated_pole():
    """The grid's own east is along x."""
    mapping = {"grid_mapping_name": "rotated_latitude_longitude"}
    mapping |= {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    rlon, rlat = np.arange(10.0, 19), np.arange(7.0)
    z, x = on_sphere(np.array([[-170.0, 40], [10, 50]]))
    sites = np.stack(np.meshgrid(rlon, rlat), -1).reshape(-1, 2)
    vectors = np.cross(np.array([x, np.cross(z, x), z]) @ SPIN, on_sphere(sites))
    u, v = (np.vecdot(vectors, axis).reshape(7, 9) for axis in east_and_north(sites))
    attrs = {"standard_name": "grid_eastward_wind", "grid_mapping": "pole"}
    fields = {
        "U": (("rlat", "rlon"), u, attrs),
        "V": (("rlat", "rlon"), v),
        "pole": ((), 0, mapping),
    }
    return xr.Dataset(fields, {"rlon": ("rlon", rlon, {"units": "degrees"}), "rlat": rlat})


def with_both(data):
    return data.assign_coords(lon=(("y", "x"), LON), lat=(("y", "x"), LAT))


def pop():
    data = curved(long_name="Velocity in grid-x direction").rename(lon="ULONG", lat="ULAT")
    return data.assign_coords(TLONG=data.ULONG - 0.1, TLAT=data.ULAT - 0.1).rename(
        u="UVEL", v="VVEL"
    )


def layout(*sources, **chosen):
    return Layout(*find_components(sources, chosen), chosen)


def parts_of(found):
    """A Dataset as `decompose_xarray` gives it, with the first component for every result."""
    parts = []
    for samples in found.series:
        count, values = len(samples.vectors), dict.fromkeys(NAMES, samples.vectors[..., 0])
        parts.append(SampleParts(values, np.zeros((count, 3)), np.zeros(count), [], None))
    return as_dataset(found, parts, {})


MODELS = {
    "x_wind": lambda: [curved(standard_name="x_wind")],
    "eastward": lambda: [curved(EAST, NORTH, standard_name="eastward_wind")],
    "GRIB": lambda: [curved(standard_name="eastward_wind", GRIB_uvRelativeToGrid=1)],
    "POP": lambda: [pop()],
    "a map": lambda: [projected()],
    "a map, flipped": lambda: [projected().isel(y=slice(None, None, -1)).transpose()],
    "a map with degrees": lambda: [
        with_both(projected(standard_name="x_wind")).isel(y=slice(None, None, -1)).transpose()
    ],
    "eastward on a map": lambda: [projected(EAST, NORTH, standard_name="eastward_wind")],
    "a map by PROJ": lambda: [projected(mapping={"proj4": FORWARD.srs})],
    "a rotated pole": lambda: [rotated_pole()],
    "ROMS": lambda: [roms()],
    "ROMS and its grid": lambda: [
        roms()[["u", "v"]].reset_coords(drop=True),
        roms()[["lon_rho", "lat_rho"]],
    ],
    "WRF": lambda: [wrf()],
    "WRF, trimmed": lambda: [wrf()[["U", "V", "XLAT", "XLONG"]]],
    "NEMO": lambda: list(nemo())[::-1],
    "UGRID": lambda: [ugrid()],
    "UGRID faces": lambda: [ugrid("face")],
    "FVCOM": lambda: [fvcom()],
}


@pytest.mark.parametrize("model", MODELS)
def test_the_vectors_in_space_are_the_true_ones(model, tmp_path):
    files = []
    for number, data in enumerate(MODELS[model]()):
        data.to_netcdf(tmp_path / f"{number}.nc")
        files.append(open_file(tmp_path / f"{number}.nc", MAX_BYTES))
    for found in (layout(*MODELS[model]()), read_netcdf(files, {}, (), MAX_BYTES)):
        (samples,) = found.series
        assert samples.spherical and len(samples.sites) == LON.size
        vectors = np.einsum("mpc,pcd->mpd", samples.vectors, samples.frames)
        ref.close(vectors - np.cross(SPIN, on_sphere(samples.sites)), 0 * vectors, 1e-3)
        if model != "a rotated pole":
            ref.close(np.sort(samples.sites[:, 1]), np.sort(LAT.ravel()), 1e-5)
    parts_of(found).to_netcdf(tmp_path / "parts.nc")


def test_results_keep_what_describes_them():
    data = projected().expand_dims(time=[15.0]).assign(spans=(("time", "two"), [[0, 30]]))
    data.time.attrs["bounds"] = "spans"
    found = layout(data)
    parts = parts_of(found)
    assert found.series[0].radius == 6_370_000 and parts.potential.dims == data.u.dims
    assert parts.crs.identical(data.crs) and parts.spans.identical(data.spans)
    assert (parts.vorticity.grid_mapping, parts.vorticity.units) == ("crs", "s-1")
    assert parts_of(layout(roms())).potential.lon_rho.dims == ("eta_rho", "xi_rho")
    assert parts_of(layout(ugrid("face"))).t.equals(ugrid().t)


def test_the_faces_of_land_are_walls():
    data = roms()
    data.u[3, 3:5] = data.v[2:4, 4] = np.nan  # around the cell (3, 4)
    data["mask_u"] = (data.u.dims, np.ones(data.u.shape))
    data.mask_u[0, 0] = 0  # a face between two cells of water
    (samples,) = layout(data).series
    assert np.flatnonzero(samples.land).tolist() == [3 * 9 + 4]
    ref.close(samples.vectors[0, 3 * 9 + 3, 0], data.u[3, 2].item() / 2)
    assert np.isnan(samples.vectors[0, 1, 0])


def test_a_mask_of_the_centres_and_land_with_no_coordinates():
    data = roms().assign(mask_rho=(("eta_rho", "xi_rho"), 1 * (LAT < 40)))
    np.testing.assert_array_equal(layout(data).series[0].land[0], LAT.ravel() >= 40)
    files = list(nemo())
    for one, name in zip(files, ("uo", "vo"), strict=True):
        one[name] = one[name].copy()
        one[name][:, :3, :3] = np.nan
        one.nav_lon[:2, :2] = one.nav_lat[:2, :2] = -1
    assert layout(*files).series[0].sites[:, 1].min() > 30


def test_a_staggered_globe_closes():
    lon, lat = np.arange(0.0, 360, 10), np.arange(-60.0, 61, 10)
    u = xr.DataArray(eastward(*np.meshgrid(lon + 5, lat))[0], {"lat": lat, "lon_u": lon + 5})
    v = xr.DataArray(eastward(*np.meshgrid(lon, lat + 5))[1], {"lat_v": lat + 5, "lon": lon})
    parts = parts_of(layout(xr.Dataset({"u": u, "v": v})))
    assert parts.potential.dims == ("lat", "lon") and set(parts.coords) == {"lat", "lon"}
    ref.close(parts.potential, (u + u.roll(lon_u=1).values) / 2)


def test_a_grid_that_moves_repeats_or_lacks_places():
    data = curved(EAST, NORTH, long_name="Zonal wind")
    still = xr.concat([data, 2 * data], "time", coords="all")
    assert [samples.vectors.shape for samples in layout(still).series] == [(2, 63, 2)]
    moving = xr.concat([data, (2 * data).assign_coords(lon=data.lon + 1)], "time", coords="all")
    moving["u"] = moving.u.assign_attrs(data.u.attrs)
    found = layout(moving.expand_dims(level=3).transpose("j", "level", "time", "i"))
    ref.close(found.series[1].sites - found.series[0].sites, np.tile([1, 0], (63, 1)))
    ref.close(parts_of(found).potential.isel(level=1), moving.u.transpose("j", ...))

    data = data.where(data.lat > 37.5)
    data = data.assign_coords(lat=data.lat.where(data.u.notnull()))
    np.testing.assert_array_equal(parts_of(layout(data, directions="east")).potential, data.u)


BLOCK = np.zeros(LON.shape, bool)
BLOCK[2:4, 3:6] = True
QC = {"flag_values": [1, 2, 4], "flag_meanings": "good_data probably_good bad_data"}
LAND = {"flag_values": [0, 1], "flag_meanings": "sea land"}


@pytest.mark.parametrize(
    ("name", "values", "attrs", "there", "is_masked", "is_land"),
    [
        ("QCflag", 1 + 3 * BLOCK, QC, 7, True, False),
        ("mask", 1 * BLOCK, LAND, 7, True, True),
        ("tmask", 1 * ~BLOCK, {}, 7, True, True),
        ("mask", 1 * ~BLOCK, {}, 0, True, False),
        ("lsm", 1 * BLOCK, {}, 0, True, True),
        ("lsm", 1 * BLOCK, {}, 7, False, False),
        ("ice_mask", 1 * BLOCK, {}, 7, False, False),
        ("depth", 1 * BLOCK, {}, -9999, True, False),
        ("depth", 1 * BLOCK, {}, 1e20, True, False),
        ("depth", 1 * BLOCK, {}, 9.969209968386869e36, True, False),
    ],
)
def test_masks_flags_and_fills(name, values, attrs, there, is_masked, is_land):
    data = curved(*np.where(BLOCK, there, [EAST, NORTH]), long_name="eastward")
    (samples,) = layout(data.assign({name: (("j", "i"), values, attrs)})).series
    np.testing.assert_array_equal(np.isnan(samples.vectors[0, :, 0]), BLOCK.ravel() & is_masked)
    np.testing.assert_array_equal(samples.land[0], BLOCK.ravel() & is_land)


def test_the_mask_can_be_chosen_and_a_wind_blows_over_land():
    data = curved(standard_name="x_wind").assign(mask=(("j", "i"), 1 * BLOCK, LAND))
    for chosen, lost in (({}, 0), ({"mask": "mask"}, 6), ({"mask": "mask=0"}, 57)):
        assert np.isnan(layout(data, **chosen).series[0].vectors[0, :, 0]).sum() == lost


@pytest.mark.parametrize("decoded", [False, True])
@pytest.mark.parametrize(
    ("code", "attrs"),
    [(-32767, {}), (900, {"valid_max": np.int16(899)}), (900, {"valid_range": [-20.0, 9.5]})],
)
def test_packed_values(code, attrs, decoded):
    packed = np.where(BLOCK, code, (100 * (EAST - 1)).round()).astype("i2")
    data = curved(packed, NORTH, scale_factor=0.01, add_offset=1.0, long_name="eastward", **attrs)
    (samples,) = layout(xr.decode_cf(data) if decoded else data).series
    np.testing.assert_allclose(
        samples.vectors[0, :, 0], np.where(BLOCK, np.nan, EAST).ravel(), atol=0.005
    )


@pytest.mark.parametrize(
    ("unit", "speed"),
    [
        *((unit, 1) for unit in ("M/S", "ms-1", "m.s-1", "m s^{-1}", "meter second-1")),
        *((unit, 0.01) for unit in ("cm/sec", "centimeters per second")),
        *((unit, None) for unit in ("px/frame", "9**9**9**9", "kg m-1 s-1")),
        ("km h-1", 1 / 3.6),
        ("Knots", 1852 / 3600),
    ],
)
def test_spellings_of_units(unit, speed):
    assert factor(unit, "m/s") == pytest.approx(speed)


def test_float32_far_from_the_origin():
    j, i = 3.3 * np.mgrid[:20, :30]
    exact = np.stack([5e5 + 0.8 * i - 0.6 * j, 5.1e6 + 0.6 * i + 0.8 * j], -1)
    x, y = (xr.DataArray(a, dims=("j", "i")) for a in np.moveaxis(exact.astype("f"), -1, 0))
    data = xr.Dataset({"u": 0 * x + 1, "v": 0 * x}, {"x": x, "y": y})
    assert abs(layout(data).series[0].sites - exact.reshape(-1, 2)).max() < 0.04  # of 0.25
    (scattered,) = layout(data.stack(point=("j", "i"), create_index=False)).series
    with pytest.raises(ValueError, match=r"rounded to 0\.5 by float32"):
        scattered.mesh(None)


def with_units(data, u, v):
    return data.assign(u=data.u.assign_attrs(units=u), v=data.v.assign_attrs(units=v))


@pytest.mark.parametrize(
    ("make", "chosen", "message"),
    [
        (curved, {}, "turned by up to 1. degrees.*set `directions`"),
        (curved, {"directions": "up"}, "choose 'east' or 'grid'"),
        (curved, {"longitude": "a"}, "set `longitude` to one of"),
        (curved, {"u": "u", "v": "u"}, "chosen twice"),
        (projected, {"mask": "a"}, "no such array"),
        (lambda: with_units(projected(), "m/s", "Pa"), {}, "cannot be converted"),
        (lambda: projected(standard_name="eastward_wind").drop_vars("crs"), {}, "'crs' is absent"),
        (
            lambda: pop().rename(ULONG="lon1", ULAT="lat1", TLONG="lon2", TLAT="lat2"),
            {},
            "may lie at",
        ),
        (lambda: roms().isel(xi_v=slice(2, None)), {}, "not half a cell apart"),
        (lambda: ugrid().isel(node=slice(50)), {}, "not among the 50 nodes"),
    ],
)
def test_what_cannot_be_known_is_refused(make, chosen, message):
    with pytest.raises(ValueError, match=message):
        layout(make(), **chosen)
