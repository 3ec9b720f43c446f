"""Results as pandas frames."""

import inspect

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import wscjax as wsc
from wscjax import gaps
from wscjax.interop.pandas import FIELDS

# As many edges as nodes.
CX = wsc.from_simplices([(0, 1, 2), (2, 3)], labels=["NA", "007", "=1+1", ("x", 1)])
FLOWS = np.arange(8.0).reshape(2, 4) ** 2


def test_a_decomposition_with_snapshots():
    parts = wsc.decompose(CX, FLOWS)
    frame = wsc.to_frame(CX, parts, 1, snapshots=["may", "june"])
    assert list(frame) == ["snapshot", "source", "target", "gradient", "curl", "harmonic"]
    assert frame.iloc[7, :3].tolist() == ["june", "=1+1", ("x", 1)]
    assert_array_equal(frame["curl"], parts.curl.ravel())


def test_equal_sizes_are_never_guessed():
    for data in (FLOWS, wsc.decompose(CX, FLOWS)):
        with pytest.raises(ValueError, match=r"nodes and the edges.*pass k"):
            wsc.to_frame(CX, data)
    assert list(wsc.to_frame(CX, FLOWS[0], 0)) == ["node", "value"]
    assert list(wsc.to_frame(CX, [1.0])) == ["a", "b", "c", "value"]


def test_records_that_span_orders():
    found = wsc.potentials(CX, FLOWS[0])
    assert_array_equal(wsc.to_frame(CX, found).set_index("node")["lower"], found.lower)
    assert_array_equal(wsc.to_frame(CX, found, 2)["upper"], found.upper)
    estimate = wsc.estimate_flow(CX, FLOWS, 0)
    assert list(wsc.to_frame(CX, estimate))[1:] == ["source", "target", "flow", "harmonic"]
    assert wsc.to_frame(CX, estimate, 2)["weight"].tolist() == [1, 1]


def test_the_listed_fields_exist():
    for kind, orders in FIELDS.items():
        kind = "FlowModel" if kind == "WithSupply" else kind  # It has the attributes of its base.
        record = getattr(wsc, kind, None) or getattr(gaps, kind)
        known = {*inspect.signature(record).parameters, *dir(record)}
        assert {name for names in orders.values() for name in names} <= known


def test_spectra_and_weights_leave_out_padding():
    both = wsc.stack([CX, wsc.from_simplices([range(4), (3, 4)])])
    cx = jax.tree.map(lambda a: a[0], both)
    assert wsc.to_frame(cx).values.tolist() == [[0, 1, 1], [0, 2, 1], [1, 2, 1], [2, 3, 1]]
    found = wsc.fourier(cx, np.ones((3, 7)))
    assert sorted(wsc.to_frame(cx, found.spectrum)["part"]) == ["curl", *["gradient"] * 3]
    assert_array_equal(wsc.to_frame(cx, found)["coefficient"], found.coefficients[:, :4].ravel())


def test_a_table_names_its_snapshots_and_reads_its_frame_back(tmp_path):
    (tmp_path / "f.csv").write_text("month,from,to,flow\nmay,a,b,1\njune,c,b,2\n")
    table = wsc.read_flows(tmp_path / "f.csv")
    frame = wsc.to_frame(table)
    assert frame.set_index(["snapshot", "source", "target"])["flow"]["june", "b", "c"] == -2
    assert_array_equal(wsc.read_flows(frame).flows, table.flows)


def test_a_study():
    study = wsc.StudyResult(None, (0, 0), "float64", {}, {"mean": np.array([0.5])})
    assert wsc.to_frame(study).to_dict("list") == {"mean": [0.5]}
    with pytest.raises(ValueError, match=r"to_frame\(result\)"):
        wsc.to_frame(CX, study)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones(9), {}, "does not fit"),
        (FLOWS, {"k": 2}, "does not fit the triangles"),
        (FLOWS, {"k": 1, "snapshots": "abc"}, "3 names for 2"),
        ({"source": FLOWS}, {"k": 1}, "column of labels"),
        (wsc.Interpolated(FLOWS, FLOWS, True), {"k": 0}, "nothing on nodes"),
        (wsc.Polynomial(1.0), {}, "holds no signal"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        wsc.to_frame(CX, data, **options)


def test_a_masked_entry_is_empty():
    flow = np.ma.masked_array([5.0, 99.0], [False, True])
    frame = wsc.to_frame(wsc.from_simplices([(0, 1), (1, 2)]), {"flow": flow})
    assert_array_equal(frame.flow, [5, np.nan])
