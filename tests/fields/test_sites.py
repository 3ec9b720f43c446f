"""How points become a mesh, and tables and arrays become points. Nothing here is decomposed."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from wscjax.fields.grids import find_grid
from wscjax.fields.meshing import mesh_sites
from wscjax.fields.samples import Scene
from wscjax.fields.snapshots import FLAGS, PARTS
from wscjax.files.fields.columns import TableOptions
from wscjax.files.fields.meshes import read_mesh_field
from wscjax.files.fields.tables import read_field_table
from wscjax.files.limits import MAX_BYTES
from wscjax.files.unpacking import open_file
from wscjax.plots.charts import chart
from wscjax.plots.fields import plot_field, plot_scene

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


def test_absent_points_and_lines_are_nodes_with_no_value():
    sites = grid(1.2**TWELVE, TWELVE)
    np.testing.assert_array_equal(mesh_sites(np.delete(sites, 5 * 12 + 5, 0), False).points, sites)
    np.testing.assert_array_equal(mesh_sites(sites[sites[:, 1] != 3], False).points, sites)
    assert len(mesh_sites(grid((TWELVE - 5) % 360, TWELVE), True).points) == 144
    assert euler(grid(np.arange(10, 360, 10), np.arange(-80, 81, 10)), True) == 2


def test_a_curved_grid_keeps_its_own_cells():
    radius, angle = grid(1 + TWELVE / 12, np.arange(24) * np.pi / 12).T
    ring = np.c_[radius * np.cos(angle), radius * np.sin(angle)]
    assert mesh_sites(ring, False, shape=(24, 12)).cells.shape == (24 * 11, 4)
    assert mesh_sites(ring[:144], False, shape=(12, 12)).cells.shape == (11 * 11, 4)


def test_a_bay_is_left_out_whole():
    sites = grid(range(30), range(30))
    sites = sites[(abs(sites[:, 0] - 15) > 3) | (sites[:, 1] < 12)]
    for seed in range(5):
        assert euler(sites + np.random.default_rng(seed).uniform(-0.3, 0.3, sites.shape)) == 1


def test_steps_that_float32_rounded_are_even_again():
    sites = grid(5e5 + 3.3 * TWELVE, 5.1e6 + 3.3 * np.arange(40))
    assert abs(find_grid(sites.astype("f").astype(float), False).sites - sites).max() < 0.04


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


def from_text(folder, *texts, **chosen):
    paths = [folder / f"{number}.csv" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text if isinstance(text, str) else text.to_csv(index=False))
    return read_field_table(
        [open_file(path, MAX_BYTES) for path in paths], chosen, TableOptions(), []
    )


def rows(table, **options):
    return table.to_csv(index=False, header=False, **options)


@pytest.mark.parametrize(
    ("texts", "scale"),
    [
        ([TABLE[["x", "y", "u"]], TABLE[["y", "x", "v"]][::-1]], (1, 1)),
        ([TABLE.assign(v=100 * TABLE.v).set_axis(["x", "y", "u m/s", "v cm/s"], axis=1)], (1, 1)),
        (
            [TABLE.assign(y=Y / 10).set_axis(["x_mm", "y_cm", "u (kt)", "v (kt)"], axis=1)],
            (1852 / 3600, 1e-3),
        ),
        (["x,y,u,v\nkm,km,cm/s,cm/s\n" + rows(TABLE)], (0.01, 1000)),
        (
            [
                'TITLE = "a, b"\nVARIABLES = "x"\n"y"\n"u"\n"v"\nZONE I=5, J=4\n'
                + rows(TABLE, sep=" ")
            ],
            (1, 1),
        ),
        (
            [
                '#DaVis 8.1 2D-vector 8 5 4 "position" "mm" "position" "mm" "velocity" "m/s"\n'
                + rows(TABLE, sep="\t", decimal=",")
            ],
            (1, 1e-3),
        ),
        (
            [
                "%CTF: 1.00\n%TableColumnTypes: LOND LATD VELU VELV\n%% deg deg\n"
                + rows(TABLE, sep=" ")
                + "%TableEnd:\n1 2"
            ],
            (0.01, 1),
        ),
    ],
    ids=["two files", "two units", "knots", "a row of units", "Tecplot", "DaVis", "CODAR"],
)
def test_tables_as_instruments_write_them(tmp_path, texts, scale):
    ((samples, _, _),) = from_text(tmp_path, *texts).blocks
    assert samples.units[:2] == pytest.approx(scale)
    found = np.c_[samples.sites, samples.vectors[0]]
    np.testing.assert_allclose(found, TABLE.sort_values(["x", "y"]))


@pytest.mark.parametrize(
    "marked",
    [{"v": TABLE.v.mask(X == 1, -999)}, {"flags": 1 * (X == 1)}, {"CHC": 1 - 2 * (X == 1)},
     {"isValid": X != 1}, {"mask": 1 * (X != 1)}],
)  # fmt: skip
def test_marks_of_missing_values(tmp_path, marked):
    samples = from_text(tmp_path, TABLE.assign(**marked)).blocks[0].samples
    np.testing.assert_array_equal(np.isnan(samples.vectors[0, :, 1]), samples.sites[:, 0] == 1)


def test_measurements_do_not_split_snapshots(tmp_path):
    days = [TABLE.assign(year=2024, day=day, depth=X // 2, T=X + day * Y) for day in (1, 2)]
    assert from_text(tmp_path, pd.concat(days)).snapshots == ["2024 1", "2024 2"]
    levels = [day.assign(depth=depth) for day in days for depth in (0, 5)]
    assert from_text(tmp_path, pd.concat(levels)).blocks[0].samples.vectors.shape == (4, 20, 2)
    assert from_text(tmp_path, TABLE.assign(z=X % 2, time=range(20))).snapshots == [""]


@pytest.mark.parametrize("name", ["frame", "z"])
@pytest.mark.parametrize("shift", [0.5, 1])
def test_points_that_move_have_a_mesh_each(tmp_path, name, shift):
    table = pd.concat([TABLE.assign(**{name: i, "x": X + i * shift}) for i in range(2)])
    first, second = from_text(tmp_path, table).blocks
    np.testing.assert_array_equal(second.samples.sites, first.samples.sites + np.array([shift, 0]))


@pytest.mark.parametrize(
    ("label", "times", "kept"), [("Total", 3, 2), ("Total", 4, 3), ("3", 3, 3)]
)
def test_only_a_named_sum_is_left_out(tmp_path, label, times, kept):
    steps = (("1", 1), ("2", 2), (label, times))
    table = pd.concat([TABLE.assign(time=t, u=k * TABLE.u, v=k * TABLE.v) for t, k in steps])
    assert len(from_text(tmp_path, table).blocks[0].snapshots) == kept


def test_degrees_beside_a_plane(tmp_path):
    assert from_text(tmp_path, TABLE.assign(lon=X, lat=Y)).blocks[0].samples.spherical
    with pytest.raises(ValueError, match="an x that does not point east"):
        from_text(tmp_path, TABLE.assign(lon=X - Y, lat=X + Y))


def test_vectors_in_another_order_than_the_vertices(tmp_path):
    (tmp_path / "mesh.obj").write_text("v 0 0 0\nv 1 0 0\nv 0 1 0\nf 1 2 3\n")
    paths = [str(tmp_path / name) for name in ("mesh.obj", "vectors.csv")]
    (tmp_path / "vectors.csv").write_text("x,y,u,v\n0,0,1,2\n0,1,3,2\n1,0,2,2\n")
    assert read_mesh_field(*paths, None, TableOptions(), []).vectors[:, 0].tolist() == [1, 2, 3]
    (tmp_path / "vectors.csv").write_text("x,y,u,v\n0,0,1,2\n0,0.5,3,2\n1,0,2,2\n")
    with pytest.raises(ValueError, match=r"line 3: the point \(0.0, 0.5\) is not that of one"):
        read_mesh_field(*paths, None, TableOptions(), [])


def calm(sites, has_value=lambda points: points[:, 0] < 9):
    mesh = mesh_sites(sites, True)
    values = dict.fromkeys(PARTS, 0 * mesh.points) | dict.fromkeys(FLAGS, np.ones(len(mesh.points)))
    return Scene(mesh.points, mesh.triangles(has_value(mesh.points)), values, np.zeros(3), True)


def test_a_map_has_its_values_and_its_land_in_their_places():
    scene = calm(grid(np.arange(5, 360, 10), np.arange(-80, 81, 10)), lambda p: p[:, 0] < 0.8)
    pixels = chart(scene)
    longitude, latitude = np.radians(np.meshgrid(pixels.x, pixels.y))
    x = np.cos(longitude) * np.cos(latitude)
    assert (
        pixels.box == (0, 360, -90, 90) and abs(pixels.sample(scene.points[:, 0]) - x).max() < 0.02
    )
    assert pixels.land[x > 0.82].all() and not pixels.land[x < 0.68].any()


def test_pictures_of_nothing():
    axes = plot_scene(calm(grid(TWELVE, [59, 61])))
    assert axes[1].get_title() == "divergent: none"
    assert axes[0].get_aspect() == pytest.approx(2)
    plt.close(axes[0].figure)
    with pytest.raises(ValueError, match="holds no parts"):
        plot_field(TABLE.to_xarray())


def test_random_points_have_no_holes():
    clouds = np.random.default_rng(0).normal(size=(30, 300, 2))
    assert [euler(cloud) for cloud in clouds] == [1] * 30


def test_rows_that_are_no_points(tmp_path):
    text = TABLE.assign(site="a").to_csv(index=False) + ",,,,b\n40,30,0,15,Total\n"
    assert len(from_text(tmp_path, text).blocks[0].samples.sites) == 20
