"""Fields on grids and at scattered points, through xarray."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr
from matplotlib import pyplot as plt

import wscjax as wsc
from experiments import vector_fields as known

LATITUDES = np.arange(-90.0, 91, 6)
LONGITUDES = np.arange(0.0, 360, 6)


def globe(latitudes=LATITUDES, longitudes=LONGITUDES):
    return wind(
        xr.DataArray(latitudes, {"lat": latitudes}), xr.DataArray(longitudes, {"lon": longitudes})
    )


def wind(latitude, longitude):
    """On the unit sphere, the potential is `x` and the stream function `2 y + z`."""
    north, east = xr.broadcast(np.radians(latitude), np.radians(longitude))
    divergent_u = -np.sin(east)
    divergent_v = -np.sin(north) * np.cos(east)
    u = divergent_u + 2 * np.sin(north) * np.sin(east) - np.cos(north)
    v = divergent_v + 2 * np.cos(east)
    stream_function = 2 * np.cos(north) * np.sin(east) + np.sin(north)
    return xr.Dataset(
        {"u": u, "v": v, "du": divergent_u, "dv": divergent_v, "psi": stream_function}
    )


def check(parts, field, tolerance=0.01):
    ref.close(parts.divergent_u, field.du, tolerance)
    ref.close(parts.divergent_v, field.dv, tolerance)
    ref.close(parts.stream_function, field.psi, tolerance)
    assert (parts.holes == 0).all()


@pytest.mark.parametrize(
    "field",
    [
        globe(),
        globe(LATITUDES[::-1], LONGITUDES - 180).transpose(),
        globe(longitudes=np.r_[LONGITUDES, 360]),
        globe(LATITUDES[1:-1]),
        globe(LATITUDES.astype("f"), np.roll(LONGITUDES + 0.1, 7).astype("f")),
    ],
    ids=["plain", "reversed", "closed", "no poles", "rolled"],
)
def test_a_globe_however_it_is_laid_out(field):
    parts = wsc.decompose_xarray(field, radius=1)
    assert parts.potential.dims == field.u.dims and parts.coords.equals(field.coords)
    check(parts, field)


@pytest.mark.slow
def test_a_region_across_the_date_line_is_one_piece():
    latitudes, longitudes = np.arange(-40.0, 0, 4), np.arange(160.0, 220, 4)
    field = globe(latitudes, longitudes)
    expected = wsc.decompose_xarray(field)
    found = wsc.decompose_xarray(
        field.assign_coords(lon=(longitudes + 180) % 360 - 180).sortby("lon")
    )
    xr.testing.assert_allclose(found.assign_coords(lon=found.lon % 360).sortby("lon"), expected)
    assert (
        known.error(6_371_200 * found.vorticity.values, -2 * field.psi.roll(lon=-5).values, 1)
        < 0.05
    )
    axis = wsc.plot_field(found)[0]
    assert axis.get_xlim() == (160, 216)
    plt.close(axis.figure)


@pytest.mark.slow
def test_a_coast_that_moves_and_further_dimensions():
    field = globe()[["u", "v"]].rename(u="uo", v="vo")
    for component in field.values():
        component.attrs["units"] = "m/s"
    land = (abs(field.lat) > 70) | ((abs(field.lat) < 20) & (abs(field.lon - 180) > 160))
    frames = [field.where(~land), field, field.where(field.lat > 99), field.where(~land)]
    series = (
        xr.concat(frames, "time").expand_dims(depth=[5]).transpose("lon", "time", "lat", "depth")
    )
    parts = wsc.decompose_xarray(series, gaps="land")
    assert parts.harmonic_u.dims == series.uo.dims and parts.potential.units == "m2 s-1"
    assert parts.holes.values.ravel().tolist() == [2, 0, 0, 2]
    xr.testing.assert_equal(parts.harmonic_u.isnull(), series.uo.isnull())
    alone = wsc.decompose_xarray(frames[0], gaps="land")
    ref.close(parts.harmonic_u.isel(time=3, depth=0).T.fillna(0), alone.harmonic_u.fillna(0))
    assert alone.harmonic_share > 0.02 and parts.harmonic_share[1] == 0
    with pytest.raises(ValueError, match="choose one with isel"):
        wsc.plot_field(parts)
    figure = wsc.plot_field(alone)[0].figure
    labels = [bar.get_ylabel() for bar in figure.axes[4:6]]
    assert labels == ["speed in m/s", "potential in m2 s-1"]
    plt.close(figure)


@pytest.mark.slow
def test_scattered_points_on_a_globe():
    rng = np.random.default_rng(0)
    latitude = xr.DataArray(np.degrees(np.arcsin(rng.uniform(-1, 1, 3000))), dims="station")
    longitude = xr.DataArray(rng.uniform(-180, 180, 3000), dims="station")
    field = wind(latitude, longitude).assign_coords(latitude=latitude, longitude=longitude)
    check(wsc.decompose_xarray(field, radius=1), field, 0.06)


@pytest.mark.slow
def test_a_hole_among_scattered_points_is_found():
    points = np.asarray(known.annulus("jittered", 11).positions)
    truth = known.known_parts(points)
    u, v = (
        xr.DataArray(a, {"x": ("p", points[:, 0]), "y": ("p", points[:, 1])}, "p")
        for a in sum(truth).T
    )
    parts = wsc.decompose_xarray(u, v, coast=True)
    assert parts.holes == 1 and known.error(parts.harmonic_u.values, truth[2][:, 0], 1) < 0.03
    assert wsc.decompose_xarray(u, v, hole_radius=1.5).holes == 0


def test_a_wrong_pole_and_a_code_are_gaps():
    field = globe()
    u = field.u.where(field.lat < 90, 5).where((field.lat != 30) | (field.lon > 40), 1e20)
    parts = wsc.decompose_xarray(u, field.v, radius=1)
    check(parts, field)
    assert parts.filled.sum() == 60 + 7 and "Took 1e+20" in parts.comment


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.rename(u="a"), {}, "cannot tell which of the variables"),
        (lambda f: f.rename(lat="row"), {}, "set `longitude` and `latitude`, or `x` and `y`"),
        (lambda f: f.rename(lat="longitude", lon="latitude"), {}, "swap latitude and longitude"),
        (
            lambda f: f.assign(v=f.v.assign_coords(lon=f.lon + 1).rename(lon="lon_v")),
            {},
            "lie at different points",
        ),
        (lambda f: f.where(f.lat > 99), {}, "no point has both components"),
        (lambda f: f.sel(lat=[30]), {}, "on one parallel"),
        (lambda f: f.sel(lat=30), {}, "that both vary"),
        (lambda f: f.where(f.lat == 0), {}, "there is no triangle"),
        (lambda f: f.assign_coords(lon=np.r_[f.lon[:-1], 360]), {}, r"\(360, .*are one place"),
        (lambda f: f.rename(lat="y", lon="x"), {"radius": 2}, "`radius` is for latitudes"),
        (lambda f: f, {"gaps": "skip"}, "choose 'auto', 'fill' or 'land'"),
        (lambda f: f, {"components": ("u", "w")}, "set `components` to variables among"),
        (lambda f: f, {"hole_radius": 2}, "lie on a grid"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        wsc.decompose_xarray(change(globe()[["u", "v"]]), **options)


def test_a_real_wind_against_spherical_harmonics(shared):
    field, reference = (
        pd.read_csv(shared / "data/wind" / name, index_col=[0, 1]).to_xarray()
        for name in ("global.csv", "parts.csv")
    )
    parts = wsc.decompose_xarray(field)
    area = np.cos(np.radians(field.latitude.values))

    def error(found, expected):
        return known.error(
            found.to_dataarray().values.T.swapaxes(0, 1),
            expected.to_dataarray().values.T.swapaxes(0, 1),
            area,
        )

    divergent = ["divergent_u", "divergent_v"]
    assert error(parts[divergent], reference[divergent]) < 0.02
    assert error(parts[["potential"]], reference[["velocity_potential"]]) < 0.01
    assert error(parts[["stream_function"]], reference[["stream_function"]]) < 0.003
    assert abs(parts.divergent_share / 0.00277 - 1) < 0.01


@pytest.mark.slow
def test_a_real_wind_in_regions_and_with_blanks(shared):
    field, reference = known.read_wind(shared / "data/wind")
    for south, west in ((20, 230), (-15, 120), (-70, 0)):
        cut = {"latitude": slice(south, south + 30), "longitude": slice(west, west + 30)}
        own = known.divergent_share(field.sel(cut), reference.sel(cut))
        assert wsc.decompose_xarray(field.sel(cut)).divergent_share < own + 0.01
    complete = wsc.decompose_xarray(field)
    for share in (0.001, 0.05):
        blanks = wsc.decompose_xarray(
            field.where(np.random.default_rng(0).random(field.u.shape) > share)
        )
        assert blanks.harmonic_share == 0 and known.divergent_error(blanks, complete) < 0.05
