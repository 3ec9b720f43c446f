"""`save` and `load`. The fixtures were saved in version 1 of the format, and never change."""

import dataclasses
import inspect
import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wscjax as wsc
from wscjax.files.saving.records import RECORDS, record_class
from wscjax.gaps.model import STATIC

FIXTURES = Path(__file__).parents[2] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "record"


@pytest.fixture
def again(path):
    def again(record):
        wsc.save(path, record)
        return wsc.load(path)

    return again


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(a) is type(b)
        np.testing.assert_array_equal(a, b, strict=True)


def edit(path, old, new, name="wscjax.json"):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    assert old in members[name]
    members[name] = members[name].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for member, data in members.items():
            archive.writestr(member, data)


def test_version_1_complex():
    cx = wsc.load(FIXTURES / "complex-v1.wsc")
    assert wsc.simplices(cx, 1).tolist() == [[0, 1], [0, 2], [1, 2], [2, 4]]
    assert [w.tolist() for w in cx.weights] == [[1, 1, 1, 0.5], [1, 0.1, 1, 1], [3]]
    assert cx.labels == ("a", 7, (1, ("b", 2.5)), "unused", 0.25)
    assert cx.positions.tolist() == [[0, 0], [1, 0], [0, 1], [0, 2]]


def test_version_1_stack():
    both = wsc.load(FIXTURES / "stack-v1.wsc")
    assert jax.vmap(wsc.betti)(both).tolist() == [[1, 0, 0], [2, 0, 0]]
    assert both.weights[1].tolist() == [[1, 1, 1], [4, 1, 1]]
    assert wsc.simplices(jax.tree.map(lambda x: x[1], both), 1).tolist() == [[-1, 5], [6, 2**40]]


def test_version_1_model():
    model = wsc.load(FIXTURES / "model-v1.wsc")
    assert isinstance(model, wsc.FlowModel) and model.complex.weights[2].tolist() == [2]
    assert (model.mean.tolist(), model.coefficients.tolist()) == ([0.1, -2, 3], [1, 0.5, 0.25])
    assert model.prior == np.inf and model.converged
    y = [1, np.nan, 2]  # with what release 0.1.0 gave for it
    found = wsc.interpolate(model, y).std[1], wsc.log_likelihood(model, y)
    np.testing.assert_allclose(found, [0.554700196225228, -3.600472070067707], 1e-12)


def test_version_1_model_with_attributes():
    model = wsc.load(FIXTURES / "model-v1-attributes.wsc")
    assert (model.lags, model.k, model.share, model.spread) == ((1, 24), 1, 0.25, 1.5)
    assert model.variance.tolist() == [1, 2, 3] and model.parameters["slope"].tolist() == [2]
    assert wsc.interpolate(model, [[1.0, np.nan, -1.0]] * 2).converged


def test_version_1_study():
    result = wsc.load(FIXTURES / "study-v1.wsc")
    assert isinstance(result.config, wsc.MetricStudy)
    assert (result.config.complexes, result.config.snapshots) == (2, (5, 10))
    assert (result.key, result.dtype, result.versions) == ((0, 42), "float64", {"wscjax": "0.1.0"})
    assert result.table["method"].tolist() == ["variation", "variation"]
    np.testing.assert_array_equal(result.table["low"], [np.nan, 0.625])


def test_stacks_their_members_and_their_batches(again):
    shapes = [[(0, 1, 2)], [(0, 1), (2, 3)], [(1,)], [(0, 1, 2, 3)]]
    members = [wsc.from_simplices(s, labels="abcd", positions=np.eye(4)) for s in shapes]
    every = wsc.stack(members)
    assert_same(again(members), members)
    assert_same(again(every), every)
    square = jax.tree.map(lambda x: x.reshape(2, 2, *x.shape[1:]), every)
    assert_same(again(square), square)
    padded = jax.tree.map(lambda x: x[1], every)
    assert_same(jax.tree.leaves(back := again(padded)), jax.tree.leaves(padded))
    assert back.padded and back.labels == tuple("abcd")


def test_a_factorised_complex_comes_back_plain(again):
    cx = wsc.from_simplices([(0, 1, 2), (2, 3)])
    assert_same(again(wsc.factorize(cx)), cx)


def test_every_public_result(again):
    classes = [getattr(wsc, name) for name in wsc.__all__]
    records = [
        c(
            **{
                name: jnp.ones(i)
                for i, name in enumerate(inspect.signature(c).parameters)
                if c is not wsc.FlowModel or name not in STATIC
            }
        )
        for c in classes
        if hasattr(c, "_fields")
    ]
    assert len(records) > 10
    assert_same(again(records), records)


def test_arrays_and_containers(again):
    arrays = [
        np.eye(3, 2).T,
        jnp.ones(2, "float32"),
        np.array(["é"]),
        np.zeros((0, 3)),
        np.array(1),
    ]
    record = {"arrays": arrays, "tuple": (None, True, 2**60, -np.inf, "x"), "by": {(1, "a"): 0.1}}
    assert_same(again(record), record)
    assert again(np.array([1, 2], ">i4")).tolist() == [1, 2]


def test_flow_table(again, tmp_path):
    (tmp_path / "flows.csv").write_text("from,to,flow\na,b,0.1\nb,c,\n")
    table = wsc.read_flows(tmp_path / "flows.csv")
    back = again(table)
    assert isinstance(back, wsc.FlowTable)
    assert_same(vars(back), vars(table))


def test_a_config_may_gain_fields(again, path):
    config = wsc.FlowStudy(nodes=12, noise=(0.5,))
    assert again(config) == config
    edit(path, b'"nodes": 12, ', b"")
    assert wsc.load(path) == dataclasses.replace(config, nodes=wsc.FlowStudy.nodes)


def test_float64_in_32_bit_mode(path):
    wsc.save(path, (np.array([0.1]), jnp.array([0.5, np.nan]), jnp.arange(2)))
    with jax.enable_x64(False):
        assert [x.dtype for x in wsc.load(path)] == [np.float64, np.float32, np.int32]
        with pytest.warns(UserWarning, match="rounded to float32.*jax_enable_x64"):
            assert wsc.load(FIXTURES / "model-v1.wsc").mean.dtype == np.float32
    for large in (1e300, 2**40):
        wsc.save(path, jnp.array(large))
        with jax.enable_x64(False), pytest.raises(ValueError, match="too large for"):
            wsc.load(path)


def test_a_refusal_leaves_the_old_file(path):
    wsc.save(path, 1)
    narrow = [jnp.ones(1, dtype) for dtype in (jnp.bfloat16, jnp.float8_e5m2)]
    for record in ({1}, np.array([None]), np.ma.ones(1), jax.random.key(0), wsc.FlowStudy, *narrow):
        with pytest.raises(TypeError, match="cannot save"):
            wsc.save(path, record)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: wsc.save(path, x))(1.0)
    assert list(path.parent.iterdir()) == [path] and wsc.load(path) == 1


def test_truncated_and_foreign_files(path):
    data = (FIXTURES / "model-v1.wsc").read_bytes()
    for damaged in [*(data[:n] for n in range(0, len(data), 97)), data[:60] + b"?" + data[61:]]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            wsc.load(path)
    np.savez(path.with_name("other.npz"), x=1)
    for foreign in (path.with_name("other.npz"), __file__):
        with pytest.raises(ValueError, match="not written by wscjax"):
            wsc.load(foreign)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'"version": 1', b'"version": 3', "version 3, not 2.*upgrade"),
        (b'"FlowModel"', b'"save"', "unknown record, 'save'"),
        (b'"prior"', b'"later"', "unknown field 'later'.*upgrade"),
        (b'"jax"', b'"torch"', "unknown kind of value"),
        (b'"0.npy"', b'"absent"', "not laid out"),
        (b'"value": ', b'"value": ' + b"[" * 100_000, "not laid out"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_newer_and_altered_files(path, old, new, message):
    path.write_bytes((FIXTURES / "model-v1.wsc").read_bytes())
    edit(path, old, new)
    with pytest.raises(ValueError, match=message):
        wsc.load(path)


@pytest.mark.parametrize(
    ("fixture", "old", "new", "message"),
    [
        ("complex", b', {"numpy": "2.npy"}]', b"]", "not laid out"),
        ("complex", b'"a", 7, ', b"", "labels has 3 entries"),
        ("study", b"[5, 10]", b"[5, []]", "its MetricStudy is not valid"),
    ],
)
def test_inconsistent_records(path, fixture, old, new, message):
    path.write_bytes((FIXTURES / f"{fixture}-v1.wsc").read_bytes())
    edit(path, old, new)
    with pytest.raises(ValueError, match=message):
        wsc.load(path)


def test_limits(path):
    wsc.save(path, np.zeros(100_000))
    with pytest.raises(ValueError, match=r"once unpacked.*`max_bytes`"):
        wsc.load(path, max_bytes=100_000)
    edit(path, b"(100000,), }       ", b"(1000000000000,), }", "0.npy")
    with pytest.raises(ValueError, match="not laid out"):
        wsc.load(path)
    with pytest.raises(ValueError, match="`max_simplices`"):
        wsc.load(FIXTURES / "complex-v1.wsc", max_simplices=5)


def test_the_file_opens_without_wscjax(path):
    wsc.save(path, np.arange(3))
    with np.load(path) as archive:
        name = json.loads(archive["wscjax.json"])["value"]["numpy"]
        assert archive[name].tolist() == [0, 1, 2]


def test_every_public_record_can_be_saved():
    for name in wsc.__all__:
        value = getattr(wsc, name)
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            assert record_class(name) is value
    assert {"Averaged", "Patched", "WithSupply", "Backtest", "Imbalances"} <= RECORDS.keys()
    assert all(record_class(name).__name__ == name for name in RECORDS)
