"""What a release saved opens whole, and its models predict as they did."""

import io
import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from packaging.version import Version

import wscjax as wsc
from scripts.release_fixtures import fill, network, series
from wscjax.files.saving.migrations import rebuilt

FILES = {
    path.parent.name.removeprefix("release-"): path
    for path in sorted(Path(__file__).parent.glob("fixtures/release-*/results.wsc"))
}
FITS = ("default fit", "default fit with gaps", "fixed prior", "fit with features", "fit in time")
MODELS = (
    *("plain", "on polygons", "with features", "in time", "averaged", "patched", "chosen"),
    *("with supply", "with supply in time", "chosen with supply"),
)


@pytest.fixture(scope="module")
def saved():
    return {release: wsc.load(path) for release, path in FILES.items()}


def assert_holds(value, node, archive):
    """Compare what was loaded with the file itself, read without the library."""
    match node:
        case {"jax": name} | {"numpy": name}:
            np.testing.assert_array_equal(value, np.load(io.BytesIO(archive.read(name))))
        case {"record": "Complex", "fields": fields}:
            assert_holds(value.weights, fields["weights"], archive)
            assert_holds(value.counts, fields["counts"], archive)
        case {"record": "FlowModel", "fields": fields}:  # it held its other models in fields
            nested = {"overrides": (), "averaged": (), "joint": None, "meters": None}
            while not isinstance(value, wsc.FlowModel):
                nested |= value._asdict()
                value = value.base
            for field, part in fields.items():
                assert_holds((value._asdict() | nested)[field], part, archive)
        case {"record": name, "fields": fields}:
            assert type(value).__name__ == name
            for field, part in fields.items():
                assert_holds(getattr(value, field), part, archive)
        case {"dict": pairs}:
            assert_holds(list(value.items()), pairs, archive)
        case {"tuple": items} | [*items]:
            for item, part in zip(value, items, strict=True):
                assert_holds(item, part, archive)
        case {"float": text}:
            assert str(value) == text
        case _:
            assert value == node


@pytest.mark.parametrize("release", FILES)
def test_every_stored_value_comes_back(saved, release):
    with zipfile.ZipFile(FILES[release]) as archive:
        document = json.loads(archive.read("wscjax.json"))
        assert_holds(saved[release], document["value"], archive)
    assert Version(wsc.__version__) > Version(document["release"])


@pytest.mark.parametrize("release", FILES)
def test_a_stored_table_still_works(saved, release):
    table = saved[release]["table"]
    assert table.labels[:3] == ("a", "b", "c") and table.times.tolist() == [0, 1]
    assert table.observed.sum() == 5
    assert len(wsc.explain(table, np.nan_to_num(table.flows)).edges) == 6


def test_stored_polygons_are_the_same_cells(saved):
    stored = saved["f9a4f68"]
    assert [cell.tolist() for cell in wsc.cells(stored["polygons"])][-1] == [2, 3, 4, 5]
    parts = wsc.decompose(stored["polygons"], series()[:2])
    np.testing.assert_allclose(parts.curl, stored["decompose"].curl, atol=1e-12)
    assert stored["stack"].counts.tolist() == [[6, 8, 2], [6, 8, 3]]


@pytest.mark.parametrize("name", FITS + MODELS)
def test_a_stored_model_fills_gaps_as_it_did(saved, name):
    model, filled = (saved["28306fb"] | saved["f9a4f68"]["models"])[name]
    found = fill(model, name)
    np.testing.assert_allclose(found.flow, filled.flow, atol=1e-7)
    np.testing.assert_allclose(found.std, filled.std, rtol=1e-3)


def test_the_stored_models_are_of_the_kinds_that_they_name(saved):
    models = {name: model for name, (model, _) in saved["f9a4f68"]["models"].items()}
    kinds = [type(models[name]) for name in ("plain", "averaged", "patched", "with supply")]
    assert kinds == [wsc.FlowModel, wsc.gaps.Averaged, wsc.gaps.Patched, wsc.gaps.WithSupply]
    assert models["with supply in time"].joint.lags


def test_a_migrated_model_is_saved_as_it_now_is(saved, tmp_path):
    models = [model for model, _ in saved["f9a4f68"]["models"].values()]
    wsc.save(tmp_path / "models.wsc", models)
    jax.tree.map(np.testing.assert_array_equal, wsc.load(tmp_path / "models.wsc"), models)


def test_models_that_were_nested_in_all_three_ways_keep_their_order(saved):
    """The supply came first, then the average, and the overrides had the last word."""
    models = {name: model for name, (model, _) in saved["f9a4f68"]["models"].items()}
    supplied, averaged, patched = (models[n] for n in ("with supply", "averaged", "patched"))
    fields = supplied.base._asdict() | {"joint": supplied.joint, "meters": supplied.meters}
    fields |= {"averaged": averaged.averaged, "overrides": patched.overrides}
    found = fill(rebuilt(wsc.FlowModel, fields), "supply").flow
    ((share, other),), ((edges, _),) = averaged.averaged, patched.overrides
    expected = np.array((1 - share) * fill(supplied, "supply").flow + share * fill(other, "").flow)
    expected[:, edges] = fill(patched, "").flow[:, edges]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_stored_model_forecasts_as_it_did(saved):
    model, future = saved["28306fb"]["forecast"]
    np.testing.assert_allclose(wsc.forecast(model, series(), 6).flow, future.flow, atol=1e-7)
    assert model.complex.sizes == network().sizes
