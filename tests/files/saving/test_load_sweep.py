"""`load` on the folders of sweeps. The fixtures never change; release 0.1.0 wrote version 1."""

import dataclasses
import json
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref

import wscjax as wsc
from wscjax.sweeps import checkpoints

FIXTURES = Path(__file__).parents[2] / "fixtures"
KEY = jax.random.key(0)
STACK = wsc.stack([wsc.from_simplices(ref.C4), wsc.from_simplices(ref.K4)])


def trial(key, cx, scale):
    x = scale * jax.random.normal(key, (cx.sizes[1],))
    return {"fit": wsc.Filtered(x, scale > 1), "by": {(1, "a"): [cx.counts, None]}, "none": ()}


def run(folder, function=trial):
    return wsc.sweep(KEY, function, [1.0, 2.0], STACK, draws=3, chunk=3, folder=folder)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def as_version_1(folder):
    manifest = json.loads((folder / "sweep.json").read_text())
    content = {"version": 1, "fingerprint": manifest["fingerprint"]}
    (folder / "sweep.json").write_text(json.dumps(content))


def edit(folder, old, new):
    text = (folder / "sweep.json").read_text()
    assert old in text
    (folder / "sweep.json").write_text(text.replace(old, new))


@pytest.fixture
def folder(tmp_path):
    """A copy of the version 2 fixture: 4 of 6 trials, on the grid 0.5, 1.5, 3 with two draws."""
    return shutil.copytree(FIXTURES / "sweep-v2", tmp_path / "sweep")


def test_a_finished_folder_gives_what_the_sweep_returned(tmp_path):
    expected = run(tmp_path)
    jax.config.update("jax_enable_x64", False)  # arrays keep their dtype all the same
    try:
        trials = wsc.load(str(tmp_path))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert trials.complete and trials.axes == {"complexes": 2, "grid": 2, "draws": 3}
    assert_same(trials.assemble(), expected)
    wsc.save(tmp_path / "kept.wsc", trials)
    assert_same(wsc.load(tmp_path / "kept.wsc").assemble(), expected)
    with pytest.raises(ValueError, match="does not fit `shape`"):
        trials.assemble((2, 7))


def test_unfinished_trials_have_no_rows(tmp_path):
    expected = run(tmp_path)
    (tmp_path / "chunk-000000000003.npz").unlink()
    shutil.copy(tmp_path / "chunk-000000000006.npz", tmp_path / "chunk-again.npz")
    trials = wsc.load(tmp_path)
    assert trials.complete is False and trials.index.tolist() == [0, 1, 2, *range(6, 12)]
    where = np.unravel_index(trials.index, tuple(trials.axes.values()))
    assert_same(trials.results, jax.tree.map(lambda a: a[where], expected))
    with pytest.raises(ValueError, match="only 9 of 12 trials"):
        trials.assemble()
    for chunk in list(tmp_path.glob("chunk-*")):
        chunk.unlink()
    assert_same(wsc.load(tmp_path).results, jax.tree.map(lambda a: a[0, 0, :0], expected))


def test_a_refusal_to_resume_points_to_load(folder):
    with pytest.raises(ValueError, match=r"another config.*wscjax\.load\("):
        run(folder)
    assert len(wsc.load(folder).index) == 4


def test_other_nodes_become_dicts(tmp_path):
    class Filtered(NamedTuple):  # not the public record of that name
        flow: Any
        converged: Any

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Score:
        value: Any

    class Pair:
        def __init__(self, *parts):
            self.parts = parts

    jax.tree_util.register_pytree_node(Pair, lambda p: (p.parts, None), lambda _, c: Pair(*c))
    run(tmp_path, lambda key, cx, x: (Filtered(x, x > 1), Score(2 * x), Pair(x, -x), cx))
    *mine, cx = wsc.load(tmp_path).assemble()
    first = jax.tree.map(lambda a: a[0, 1, 0].item(), mine)
    assert first == [{"flow": 2, "converged": True}, {"value": 4}, {0: 2, 1: -2}]
    assert (cx["counts"][:, 0, 0] == STACK.counts).all()


def test_version_1():
    trials = wsc.load(FIXTURES / "sweep-v1")
    assert trials.axes is None and trials.complete is None and trials.index.tolist() == [2, 3]
    assert [a.tolist() for a in trials.results] == [[0.5, 1.5], [True, False]]
    with pytest.raises(ValueError, match="pass their lengths"):
        trials.assemble()
    with pytest.raises(ValueError, match="only 0 of 2 trials"):
        trials.assemble((2,))


def test_version_1_with_narrow_floats():
    a, b, c = wsc.load(FIXTURES / "sweep-v1-narrow").assemble((3, 2))
    assert [x.dtype.name for x in (a, b, c)] == ["float32", "bfloat16", "float8_e5m2"]
    for x in (a, b[..., 1], c):
        assert x.astype(float).tolist() == [[0.5, 0.5], [1.5, 1.5], [3, 3]]


def test_version_1_does_not_name_other_bytes(tmp_path):
    run(tmp_path, lambda key, cx, x: x.astype(jnp.float8_e4m3fn))
    as_version_1(tmp_path)
    with pytest.warns(UserWarning, match=r"leaves \[0\].*raw bytes"):
        (raw,) = wsc.load(tmp_path).assemble((2, 2, 3))
    assert raw.view(jnp.float8_e4m3fn)[0, :, 0].astype(float).tolist() == [1, 2]


def test_version_1_resumes_and_becomes_version_2(tmp_path):
    def narrow(key, cx, x):
        return {"x": x.astype(jnp.bfloat16)}

    expected = run(tmp_path, narrow)
    as_version_1(tmp_path)
    (tmp_path / "chunk-000000000003.npz").unlink()
    np.savez(tmp_path / "chunk-000000000000.npz", np.full(3, 9, jnp.bfloat16), index=np.arange(3))
    expected["x"][0, 0] = 9  # shows that the stored trials do not run again
    assert_same(run(tmp_path, narrow), expected)
    assert_same(wsc.load(tmp_path).assemble(), expected)


def test_the_digest_is_that_of_version_1():
    inputs = np.array([0, 7], np.uint32), {"x": np.array([0.5])}, None
    released = "0e033bd5562cb72ab3648f56ca90e3f72834e33eebc935c2e4f8956efe1891b8"
    assert checkpoints.fingerprint("text", inputs) == released


def test_version_2(folder):
    trials = wsc.load(folder)
    assert trials.axes == {"grid": 3, "draws": 2} and trials.index.tolist() == [0, 1, 4, 5]
    fit, (value, nothing, [keys]) = trials.results["fit"], trials.results["rest"]
    assert isinstance(fit, wsc.Filtered) and fit.converged.tolist() == [False, False, True, True]
    assert value.dtype == jnp.bfloat16 and value.astype(float).tolist() == [0.5, 0.5, 3, 3]
    assert nothing is None and keys.shape == (4,) and (keys == jax.random.key(5)).all()


@pytest.mark.parametrize(
    ("old", "new"), [('"Filtered"', '"Gone"'), ('"Filtered"', '"save"'), ('"converged"', '"done"')]
)
def test_a_record_that_has_changed_becomes_a_dict(folder, old, new):
    edit(folder, old, new)
    assert wsc.load(folder).results["fit"]["flow"][:, 1].tolist() == [0.5, 0.5, 3, 3]


def test_unknown_dtypes_and_generators_come_raw(folder):
    edit(folder, "bfloat16", "later16")
    edit(folder, "threefry2x32", "later")
    with pytest.warns(UserWarning, match="raw bytes"), pytest.warns(UserWarning, match="words"):
        value, _, [words] = wsc.load(folder).results["rest"]
    assert value.view(jnp.bfloat16)[-1] == 3 and words.tolist() == [[0, 5]] * 4


@pytest.mark.parametrize("damage", [None, ("}]}", ""), ("[3]", "[2]"), ('"axes"', '"other"')])
def test_chunks_outlive_their_manifest(folder, damage):
    edit(folder, *damage) if damage else (folder / "sweep.json").unlink()
    with pytest.warns(UserWarning, match="missing or damaged"):
        trials = wsc.load(folder)
    assert trials.axes is None and trials.results[0][:, 1].tolist() == [0.5, 0.5, 3, 3]


def test_a_damaged_or_foreign_chunk_is_named(folder):
    chunk = folder / "chunk-000000000004.npz"
    with np.load(chunk) as archive:
        whole, arrays = chunk.read_bytes(), dict(archive)
    changes = [
        {"index": np.array([4, 6])},
        {"index": np.array([-1, 5])},
        {"arr_0": np.zeros((2, 1), np.float32)},
        {"arr_0": np.zeros((2, 2))},
        {"arr_1": np.array([None, None])},
        {"arr_4": np.zeros(2)},
    ]
    for damage in [b"", whole[:300], whole[:190] + b"?" + whole[191:], *changes]:
        if isinstance(damage, bytes):
            chunk.write_bytes(damage)
        else:
            np.savez(chunk, **arrays | damage)
        with pytest.raises(ValueError, match=r"000004\.npz is damaged"):
            wsc.load(folder)


def test_stages_load_by_name_within_one_limit(folder, tmp_path):
    shutil.copytree(folder, tmp_path / "second")
    (tmp_path / "pictures").mkdir()
    stages = wsc.load(tmp_path)
    assert {name: len(trials.index) for name, trials in stages.items()} == {"second": 4, "sweep": 4}
    assert len(wsc.load(folder, max_bytes=3000).index) == 4
    for path, limit in [(tmp_path, 3000), (folder, 1000)]:
        with pytest.raises(ValueError, match=r"once unpacked.*`max_bytes`"):
            wsc.load(path, max_bytes=limit)


def test_empty_and_newer_folders_are_refused(folder, tmp_path):
    (tmp_path / "empty").mkdir()
    with pytest.raises(ValueError, match="holds no sweep"):
        wsc.load(tmp_path / "empty")
    edit(folder, '"version": 2', '"version": 3')
    with pytest.raises(ValueError, match=r"version 3, not 2.*upgrade"):
        wsc.load(folder)


def test_a_model_keeps_its_static_fields(tmp_path):
    def trial(key, cx, _):
        return wsc.FlowModel(None, jax.random.normal(key, 3), None, None, None, lags=(1, 24), k=0)

    wsc.sweep(jax.random.key(0), trial, draws=2, folder=tmp_path, progress=False)
    model = wsc.load(tmp_path).results
    assert (model.lags, model.k, model.interval, model.mean.shape) == ((1, 24), 0, None, (2, 3))
