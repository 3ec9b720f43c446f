"""What a release saved or pickled still opens, and its calls still give its numbers."""

import dataclasses
import json
import pickle
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from packaging.version import Version

import wscjax as wsc
from scripts.release_fixtures import CALLS, network, series

FIXTURES = Path(__file__).parent / "fixtures"
RELEASE = FIXTURES / "release-28306fb"
FITS = [name for name in CALLS if "fit " in name or name in ("default fit", "fixed prior")]
QUICK = ("complex", "decompose", "potentials", "tikhonov", "select_triangles", "given weights")
# Eigenvectors have no fixed sign, and the choice among models may improve.
NOT_REPEATED = ("spectrum", "fourier", "choice", "table", "settings")


@pytest.fixture(scope="module")
def saved():
    return wsc.load(RELEASE / "results.wsc")


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((RELEASE / "results.pickle").read_bytes())


def leaves(record):
    if isinstance(record, wsc.FlowTable):
        record = [getattr(record, field.name) for field in dataclasses.fields(record)]
    return jax.tree.leaves(record)


def test_the_saved_file_and_the_pickle_hold_the_same(saved, pickled):
    assert saved.keys() == pickled.keys() == CALLS.keys()
    for name in saved:
        assert type(saved[name]) is type(pickled[name])
        for a, b in zip(leaves(saved[name]), leaves(pickled[name]), strict=True):
            np.testing.assert_array_equal(a, b, err_msg=name)


def test_pickles_find_every_released_class():
    classes = pickle.loads((RELEASE / "classes.pickle").read_bytes())
    assert len(classes) > 20
    assert classes == {name: getattr(wsc, name) for name in classes}


def test_a_stored_table_still_works(saved, pickled):
    for table in (saved["table"], pickled["table"]):
        assert table.labels[:3] == ("a", "b", "c") and table.times.tolist() == [0, 1]
        assert table.observed.sum() == 5
        assert len(wsc.explain(table, np.nan_to_num(table.flows)).edges) == 6


@pytest.mark.parametrize("name", FITS)
def test_a_stored_model_fills_gaps_as_it_did(saved, pickled, name):
    for model, filled in (saved[name], pickled[name]):
        found = wsc.interpolate(model, series(gaps=True))
        np.testing.assert_allclose(found.flow, filled.flow, atol=1e-7)
        np.testing.assert_allclose(found.std, filled.std, rtol=1e-3)


def test_a_stored_model_forecasts_as_it_did(saved):
    model, future = saved["forecast"]
    np.testing.assert_allclose(wsc.forecast(model, series(), 6).flow, future.flow, atol=1e-7)
    assert model.complex.sizes == network().sizes


@pytest.mark.filterwarnings("ignore:.*(smooth|no weights were found):RuntimeWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in CALLS
        if name not in NOT_REPEATED
    ],
)
def test_a_released_call_gives_the_released_numbers(saved, name):
    found = CALLS[name]()
    expected = saved[name]
    if type(expected) is tuple:  # a model and its predictions, which alone are identifiable
        found = found[1]
        expected = expected[1]
    if name == "complex":
        found = found.weights
        expected = expected.weights
    for a, b in zip(found, expected, strict=True):
        for now, then in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
            np.testing.assert_allclose(now, then, rtol=1e-3, atol=1e-3)


def test_the_version_is_past_that_of_every_release():
    for path in FIXTURES.glob("release-*/results.wsc"):
        with zipfile.ZipFile(path) as archive:
            released = json.loads(archive.read("wscjax.json"))["release"]
        assert Version(wsc.__version__) > Version(released)
