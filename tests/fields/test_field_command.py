"""`wscjax field`, on tables, NetCDF and meshes. All but a few fields here share one small grid."""

import json

import jax
import meshio
import numpy as np
import pandas as pd
import pytest
import reference as ref
import xarray as xr

import wscjax as wsc
from wscjax.cli.main import main

Y, X = np.mgrid[:4, :5].reshape(2, -1).astype(float)
TABLE = pd.DataFrame({"x": X, "y": Y, "u": 2 * X + 0.5, "v": -Y})
POTENTIAL = X**2 + X / 2 - Y**2 / 2
POINTS = np.c_[X, Y, X / 2]
TRIANGLES = wsc.simplices(wsc.delaunay_complex(np.c_[X, Y]), 2)
SLOPE = np.tile([2.0, 1, 1], (20, 1))


@pytest.fixture(autouse=True)
def _in_a_folder_with_no_cache(tmp_path, monkeypatch):
    jax.config.update("jax_compilation_cache_dir", "")
    monkeypatch.chdir(tmp_path)


def run(file, *flags, picture="none"):
    return main(["field", file, "--out", "out", "--picture", picture, *flags])


def check(parts):
    ref.close(parts["divergence"], np.ones(len(parts)))
    ref.close(parts["vorticity"], np.zeros(len(parts)))
    total = parts["divergent_u"] + parts["rotational_u"] + parts["harmonic_u"]
    ref.close(total, 2 * parts["x"] + 0.5)


def test_a_table_comes_back_in_its_own_order_with_a_picture(tmp_path, capsys):
    table = TABLE.assign(site=[f"s{i}" for i in range(20)]).sample(frac=1, random_state=0)
    table.to_csv("field.csv", index=False)
    assert run("field.csv", "--coast", "all", picture="png") == 0
    parts = pd.read_csv("out/parts.csv")
    assert parts["site"].tolist() == table["site"].tolist()
    check(parts)
    assert np.ptp(parts["potential"] - POTENTIAL[table.index]) < 0.05 * np.ptp(POTENTIAL)
    assert json.loads((tmp_path / "out/summary.json").read_text())["shares"]["divergent"] > 0.99
    assert (tmp_path / "out/parts.png").stat().st_size > 50_000 and not capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        (TABLE.to_csv(index=False, sep=";", decimal=","), []),
        (TABLE.to_csv(index=False, header=False, sep=" "), ["--x", "0", "--y", "1"]),
        (TABLE.set_axis(["x", "y", "Vx (m/s)", "Vy (m/s)"], axis=1).to_csv(), []),
        (TABLE.to_csv(index=False).replace("\n", "\nm,m,m/s,m/s\n", 1), []),
        (TABLE.set_axis(list("xyab"), axis=1).to_csv(index=False), ["--u", "a", "--v", "3"]),
    ],
)
def test_tables_as_people_write_them(tmp_path, text, flags):
    (tmp_path / "field.txt").write_text(text)
    assert run("field.txt", *flags) == 0
    check(pd.read_csv("out/parts.csv"))


@pytest.mark.slow
def test_time_and_a_gap_however_it_is_marked(capsys):
    island = (X == 2) & (Y == 1)
    rows = [
        TABLE.assign(time="noon"),
        TABLE[~island].assign(time="one"),
        TABLE.assign(time="two", u=TABLE["u"].mask(island, -999)),
    ]
    pd.concat(rows).to_csv("field.csv", index=False)
    assert run("field.csv") == 0 and "Took -999" in capsys.readouterr().err
    parts = pd.read_csv("out/parts.csv")
    assert np.flatnonzero(parts["filled"]).tolist() == [46]
    check(parts)
    assert run("field.csv", "--missing=-999", "--gaps", "land") == 0
    parts = pd.read_csv("out/parts.csv")
    assert np.flatnonzero(parts["potential"].isna()).tolist() == [46]
    check(parts.dropna())
    assert pd.read_csv("out/shares.csv")["snapshot"].tolist() == ["noon", "one", "two"]


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_comes_back_as_netcdf(tmp_path, capsys, format):
    field = TABLE.set_index(["y", "x"]).to_xarray().rename(u="u10", v="v10")
    field = field.expand_dims(time=pd.date_range("2024-01-01", periods=3))
    field.to_netcdf("field.nc", format=format)
    assert run("field.nc") == 0
    with xr.open_dataset("out/parts.nc") as parts:
        assert parts.coords.equals(field.coords) and parts.potential.dims == field.u10.dims
        check(parts.to_dataframe().reset_index())
    (tmp_path / "cut.nc").write_bytes((tmp_path / "field.nc").read_bytes()[:-200])
    assert run("cut.nc") == 1 and "cut.nc is damaged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "data", "flags"),
    [
        ("mesh.vtu", {"point_data": {"velocity": SLOPE, "Normals": SLOPE, "p": X}}, []),
        ("mesh.vtk", {"point_data": {"a": -SLOPE, "b": SLOPE}}, ["--vectors", "b"]),
        ("mesh.vtu", {"cell_data": {"U": [np.tile(SLOPE[0], (len(TRIANGLES), 1))]}}, []),
        (
            "mesh.ply",
            {"point_data": dict(zip(["vx", "vy", "vz"], SLOPE.T.copy(), strict=True))},
            [],
        ),
        ("mesh.obj", {}, ["--vectors", "vectors.txt"]),
    ],
)
def test_a_mesh_comes_back_as_a_mesh(name, data, flags):
    meshio.Mesh(POINTS, [("triangle", TRIANGLES.astype("i"))], **data).write(name)
    np.savetxt("vectors.txt", SLOPE)
    assert run(name, *flags, picture="png" if name == "mesh.obj" else "none") == 0
    if "vt" in name:
        found = meshio.read("out/parts.vtu").point_data["harmonic"]
    else:
        parts = (
            meshio.read("out/parts.ply").point_data
            if "ply" in name
            else pd.read_csv("out/parts.csv")
        )
        found = np.column_stack([parts[f"harmonic_{component}"] for component in "uvw"])
    ref.close(found, SLOPE)


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (
            pd.concat([TABLE, TABLE[3:4]]),
            [],
            "line 22: the point (3.0, 0.0) repeats that of line 5",
        ),
        (TABLE.rename(columns={"v": "speed"}), [], "set both --u and --v"),
        (TABLE.rename(columns={"x": "a"}), [], "set --x and --y, or --longitude and --latitude"),
        (TABLE.assign(x=TABLE["x"].mask(X == 2)), [], "line 4: a coordinate is missing"),
        (TABLE.assign(y=0.0, x=np.arange(20)), [], "they must span two"),
        (TABLE.set_axis([""] * 4, axis=1), [], "no header to tell a plane from degrees"),
        (TABLE.assign(time=Y), [], "set --time to that column if each is a snapshot, or to none"),
        (TABLE, ["--u", "x", "--v", "v"], "chosen twice"),
        (TABLE, ["--time", "when"], "--time is 'when'"),
        (TABLE, ["--vectors", "U"], "--vectors does not apply"),
        (TABLE, ["--radius", "-1"], "--radius is -1.0"),
    ],
)
def test_bad_input_is_one_line(tmp_path, capsys, table, flags, message):
    table.to_csv("field.csv", index=False)
    assert run("field.csv", *flags) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (tmp_path / "out").exists()


def test_a_calm_counts_for_nothing_in_the_shares(tmp_path):
    calm = TABLE.assign(u=0, v=0, time=2)
    pd.concat([TABLE.assign(time=1), calm, calm.assign(time=3)]).to_csv("field.csv", index=False)
    assert run("field.csv") == 0
    shares = json.loads((tmp_path / "out/summary.json").read_text())["shares"]
    assert sum(shares.values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "holes", "part", "vorticity"),
    [
        *((name, 1, "harmonic", None) for name in ("valid-range.nc", "default-short-fill.nc")),
        *((name, 1, "harmonic", None) for name in ("zero-land.nc", "masked-body.csv")),
        ("point-mask.vtp", 1, "harmonic", None),
        ("ugrid-island.nc", 1, "harmonic", None),
        ("boundary-lines.vtu", 0, "harmonic", None),
        ("uniform.csv", 0, "harmonic", 0),
        *((name, 0, "rotational", None) for name in ("accuracies.nc", "texture.ply")),
        *(
            (name, 0, "rotational", None)
            for name in ("eastward-on-a-map.nc", "staggered-same-shape.nc")
        ),
        *((f"{name}.csv", 0, None, 2) for name in ("mark", "one-gap", "millimetres", "two-units")),
        *((f"{name}.nc", 0, None, 2e-5) for name in ("grid-relative-60", "staggered", "ulon-ulat")),
        ("dummy-axes.nc", 0, "rotational", None),
        ("moving-nest.nc", 0, None, 1.8e-4),
        ("own-radius.nc", 0, "rotational", 1.2e-4),
    ],
)
@pytest.mark.slow
def test_files_of_many_kinds(shared, tmp_path, name, holes, part, vorticity):
    assert run(str(shared / "faults/fields" / name)) == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["holes"] == holes and (part is None or summary["shares"][part] > 0.96)
    if vorticity is not None:
        parts = pd.read_csv("out/parts.csv") if "csv" in name else xr.load_dataset("out/parts.nc")
        assert float(parts["vorticity"].max()) == pytest.approx(vorticity, 0.01)
        assert abs(parts["divergence"]).max() <= 0.011 * vorticity
