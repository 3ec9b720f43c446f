"""How points become a mesh, and tables and arrays become points. Nothing here is decomposed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt

from wscjax.fields.grids import find_grid
from wscjax.fields.meshing import mesh_sites
from wscjax.fields.samples import NAMES, SampleParts
from wscjax.files.fields.meshes import read_mesh_field
from wscjax.files.fields.netcdf import read_netcdf
from wscjax.files.fields.tables import TableOptions, read_field_table
from wscjax.files.limits import MAX_BYTES
from wscjax.files.unpacking import open_file
from wscjax.interop.xarray import Layout
from wscjax.plots.fields import plot_field, plot_sites

TWELVE = np.arange(12.0)
Y, X = np.mgrid[:4, :5].reshape(2, -1).astype(float)
TABLE = pd.DataFrame({"x": X, "y": Y, "u": X - 2, "v": Y / 2})


def grid(x, y):
    return np.stack(np.meshgrid(x, y), -1).reshape(-1, 2).astype(float)


def union(*sites):
    return np.unique(np.concatenate(sites), axis=0)


def euler(sites, spherical=False):
    """1 for a disc and 2 for a globe, less one for each hole. Each node must be in a triangle."""
    mesh = mesh_sites(sites, spherical)
    triangles = np.sort(mesh.triangles(np.ones(len(mesh.points), bool)))
    edges = union(triangles[:, :2], triangles[:, 1:], triangles[:, ::2])
    assert len(np.unique(triangles)) == len(mesh.points)
    return len(mesh.points) - len(edges) + len(triangles)


@pytest.mark.parametrize(
    "more",
    [[[7.5, 7.3]], grid([6, 6.5, 7], [6, 6.5, 7]), grid(-1 - TWELVE, np.arange(0, 11.1, 0.25))],
    ids=["a stray point", "a finer patch", "a finer block"],
)
def test_points_off_a_grid_do_not_cut_it(more):
    assert euler(union(grid(TWELVE, TWELVE), more)) == 1


@pytest.mark.parametrize(
    "more",
    [[[0, 90], [0, -90]], grid(np.arange(5, 360, 20), [-85, 85])],
    ids=["poles on no meridian of the grid", "reduced rows"],
)
def test_a_globe_stays_closed(more):
    assert euler(union(grid(np.arange(5, 360, 10), np.arange(-80, 81, 10)), more), True) == 2


def test_an_absent_point_of_an_uneven_grid_is_an_island():
    sites = grid(1.2**TWELVE, TWELVE)
    assert euler(np.delete(sites, 5 * 12 + 5, 0)) == 0


def test_a_long_step_cuts_a_grid_with_a_warning():
    (doubt,) = mesh_sites(grid(TWELVE, [0, 1, 2, 4, 5]), False).doubts
    assert "cut between y 2 and 4" in doubt
    assert not mesh_sites(grid((TWELVE - 5) % 360, TWELVE), True).doubts


@pytest.mark.parametrize("decimals", [2, 3, 4])
def test_rounded_steps_are_even_again(decimals):
    sites = grid(np.arange(-20, 20) / 12 % 360, 30 + np.arange(20) / 12)
    found = find_grid(sites.round(decimals), True)
    assert abs(found.sites[found.node] - sites).max() < 0.15 * 10.0**-decimals


def test_uneven_steps_stay():
    sites = grid(TWELVE + TWELVE**2 / 200, (1.1**TWELVE).round(2))
    np.testing.assert_array_equal(find_grid(sites, False).sites, sites)


def test_a_cap_is_filled_though_its_step_was_rounded():
    assert euler(grid(30 * TWELVE, [89.5, 89.67, 89.83]), True) == 1


def test_a_cylinder_is_a_hole_though_the_far_cells_are_larger():
    radius, angle = grid(np.geomspace(0.5, 20, 30), np.arange(48) * np.pi / 24).T
    assert euler(np.c_[radius * np.cos(angle), radius * np.sin(angle)].round(6)) == 0


def curved(**attrs):
    row, column = np.mgrid[:4, :5].astype(float)
    coords = {"lat": (("j", "i"), row + column**2 / 50), "lon": (("j", "i"), column)}
    return xr.DataArray(1 + row + column / 10, coords, ("j", "i"), "u", attrs)


def test_coordinates_that_repeat_in_time():
    u = xr.concat([curved(), 2 * curved()], "time", coords="all")
    assert u.lat.ndim == 3 and Layout(u, u).samples.vectors.shape == (2, 20, 2)


def test_land_with_no_coordinates():
    u = curved().where(curved() > 1.15)
    u = u.assign_coords(lat=u.lat.where(u.notnull()))
    layout = Layout(u, u)
    assert np.isfinite(layout.samples.sites).all()
    values = {"potential": layout.samples.vectors[..., 0]}
    found = SampleParts(values, np.zeros((1, 3)), np.zeros(1), [])
    np.testing.assert_array_equal(layout.dataset(found, None, None).potential, u)


def from_table(table, folder):
    table.to_csv(folder / "field.csv", index=False)
    file = open_file(str(folder / "field.csv"), MAX_BYTES, None)
    return read_field_table(file, {}, TableOptions(), [])


def from_netcdf(data, folder, **chosen):
    data.to_netcdf(folder / "field.nc")
    return read_netcdf(open_file(str(folder / "field.nc"), MAX_BYTES, None), chosen, (), MAX_BYTES)


def test_marks_of_missing_values(tmp_path):
    with pytest.warns(UserWarning, match="line 9: -999"):
        from_table(TABLE.assign(v=TABLE["v"].mask(TABLE.index == 7, -999)), tmp_path)
    u = curved(standard_name="eastward_wind")
    assert "999 dwarfs" in Layout(u, u.where(u > 1, -999)).doubts[0]
    assert not Layout(u.clip(1, 1), u / 100).doubts
    unwritten = u.where(u > 1, 9.969209968386869e36).astype("f")
    found, _ = from_netcdf(xr.Dataset({"u": unwritten, "v": u}), tmp_path)
    assert found.isnull().sum() == 1 and found.attrs == u.attrs


@pytest.mark.parametrize("name", [None, "x_wind", "grid_eastward_wind", "eastward_wind"])
def test_components_on_a_curved_grid_are_in_doubt(name):
    u = curved(standard_name=name)
    assert bool(Layout(u, u).doubts) == (name != "eastward_wind")
    straight = u.assign_coords(lat=np.floor(u.lat))
    assert not Layout(straight, straight).doubts


def test_components_that_are_no_pair(tmp_path):
    u = curved(units="cm/s", long_name="Eastward current")
    assert "units 'cm/s', 'm/s'" in Layout(u, curved(units="m/s")).doubts[0]
    with pytest.raises(TypeError, match="complex"):
        Layout(u + 1j, u)
    with pytest.raises(ValueError, match="chosen twice"):
        from_netcdf(u.to_dataset(), tmp_path, u="u", v="u")


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
def test_a_coordinate_with_two_marks_can_be_written_again(tmp_path):
    data = xr.Dataset({"u": curved(), "v": curved()})
    data.lat.attrs["missing_value"] = -999.0
    from_netcdf(data, tmp_path)[0].to_netcdf(tmp_path / "again.nc")


def test_measurements_do_not_split_snapshots(tmp_path):
    days = [TABLE.assign(year=2024, day=day, depth=X // 2, T=X + day * Y) for day in (1, 2)]
    assert from_table(pd.concat(days), tmp_path).snapshots == ["2024 1", "2024 2"]
    levels = [day.assign(depth=depth) for day in days for depth in (0, 5)]
    assert from_table(pd.concat(levels), tmp_path).samples.vectors.shape == (4, 20, 2)


@pytest.mark.parametrize("name", ["frame", "z"])
def test_points_that_do_not_recur_are_one_field_with_a_warning(tmp_path, name):
    with pytest.warns(UserWarning, match=f"whatever their '{name}'"):
        from_table(TABLE.assign(**{name: X % 2}), tmp_path)


def test_vectors_in_another_order_than_the_vertices(tmp_path):
    (tmp_path / "mesh.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    (tmp_path / "vectors.csv").write_text("x,y,u,v\n0,0,1,2\n0,1,1,2\n1,0,1,2\n")
    paths = (str(tmp_path / name) for name in ("mesh.obj", "vectors.csv"))
    with pytest.warns(UserWarning, match="line 3: x is not that of the vertex"):
        read_mesh_field(*paths, TableOptions(), [])


def test_pictures_of_nothing():
    values = dict.fromkeys(NAMES, np.zeros(24))
    axes = plot_sites(grid(TWELVE, [59, 61]), True, values, np.zeros(3), None)
    assert axes[1].get_title() == "divergent: none"
    assert axes[0].get_aspect() == pytest.approx(2)
    plt.close(axes[0].figure)
    with pytest.raises(ValueError, match="holds no parts"):
        plot_field(curved().to_dataset())


def test_random_points_have_no_holes():
    clouds = np.random.default_rng(0).normal(size=(30, 300, 2))
    assert [euler(cloud) for cloud in clouds] == [1] * 30
