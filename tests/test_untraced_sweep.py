"""Sweeps whose trials run in plain Python."""

import dataclasses
import os
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
import reference as ref

import wscjax as wsc

KEY = jax.random.key(3)
STACK = wsc.stack([ref.mixed(), wsc.from_simplices(ref.C4), wsc.from_simplices(ref.K4)])
THRESHOLD = 0.5
sweep = partial(wsc.sweep, KEY, traced=False, progress=False)


def uniform(key):
    return np.random.default_rng(np.asarray(jax.random.key_data(key))).random()


def test_keys_grid_and_results_are_those_of_a_traced_sweep():
    def trial(key, member, point):
        cx, extra = member
        return {"key": key, "sum": [cx.counts * point["n"] + extra, point["x"] > 1], "cx": cx}

    given = trial, wsc.Grid(n=[1, 2], x=[0.5, 1.5]), (STACK, np.eye(3))
    found, expected = (sweep(*given, draws=2, traced=traced) for traced in (False, True))
    assert (found.pop("key") == expected.pop("key")).all()
    jax.tree.map(np.testing.assert_array_equal, found, expected)


def test_a_trial_may_build_complexes_and_infer_cells():
    def trial(key, _, sides):
        ring = [(v, (v + 1) % sides) for v in range(sides)]
        graph = wsc.from_simplices([*ring, (0, 2)])
        return len(wsc.infer_cells(graph, wsc.align(graph, ring, np.ones(sides)), 1).loops[0])

    assert sweep(trial, [4, 6]).tolist() == [[4], [6]]


def test_a_failed_sweep_keeps_its_trials_and_resumes(tmp_path):
    calls = []

    def trial(key, cx, x):
        calls.append(x)
        if len(calls) == 6:
            raise ArithmeticError
        return {"x": x * uniform(key) if x else 0, "time": 1 / len(calls)}

    with pytest.raises(ArithmeticError, match="grid point 1 and draw 1"):
        sweep(trial, [0, 1], draws=4, chunk=2, folder=tmp_path)
    assert wsc.load(tmp_path).index.tolist() == [0, 1, 2, 3, 4]
    found = sweep(trial, [0, 1], draws=4, folder=tmp_path)
    assert len(calls) == 6 + 2 + 3  # one trial is checked, and again as its time differs
    assert found["x"][1].all() and (found["x"] == sweep(trial, [0, 1], draws=4)["x"]).all()
    jax.tree.map(np.testing.assert_array_equal, wsc.load(tmp_path).assemble(), found)


def is_rare(key):
    return uniform(key) > THRESHOLD


@dataclasses.dataclass
class Rule:
    level: float

    def __call__(self, key, cx, x):
        return uniform(key) > self.level


def closing_over(value, read=lambda value: value):
    return lambda key, cx, x: uniform(key) > read(value)


@pytest.mark.parametrize(
    "make",
    [
        closing_over,
        Rule,
        lambda level: closing_over({"level": level}, lambda config: config["level"]),
        lambda level: closing_over(jax.device_put(np.full(9, level)), np.median),
        lambda level: partial(lambda key, cx, x, level: uniform(key) > level, level=level),
        lambda level: lambda key, cx, x, level=level: uniform(key) > level,
        lambda level: eval(f"lambda key, cx, x: uniform(key) > {level}"),
        lambda level: globals().update(THRESHOLD=level) or (lambda key, cx, x: is_rare(key)),
    ],
)
def test_a_change_that_one_trial_would_not_show_is_refused(make, tmp_path):
    for _ in range(2):
        sweep(make(0.5), draws=3, folder=tmp_path)
    with pytest.raises(ValueError, match=r"`\w+` has changed"):
        sweep(make(0.500001), draws=3, folder=tmp_path)


def test_other_inputs_and_hidden_changes_are_refused(tmp_path):
    def trial(key, cx, x):
        return x * float(setting.read_text())

    setting, run = tmp_path / "setting", partial(sweep, trial, folder=tmp_path / "run")
    setting.write_text("1")
    run([1, 2])
    for change in ({"grid": [1, 3]}, {"draws": 2}, {"complexes": STACK}, {"traced": True}):
        with pytest.raises(ValueError, match="another config, seed"):
            run(**{"grid": [1, 2]} | change)
    setting.write_text("2")
    with pytest.raises(ValueError, match="gave other numbers"):
        run([1, 2])


def test_what_a_trial_reads_has_the_same_digest_in_each_process():
    code = (
        "from wscjax.sweeps.reads import digests\n"
        "names = {'a', 'b', 'c', 'd'}\n"
        "print(digests(lambda key, cx, x: x in names or x in {'e', 'f', 'g'}))"
    )
    seeded = os.environ | {"PYTHONHASHSEED": "1"}
    other = subprocess.run([sys.executable, "-c", code], env=seeded, capture_output=True, text=True)
    here = []
    exec(code, {"print": here.append})
    assert other.stdout == f"{here[0]}\n" and list(here[0]) == ["trial", "names"]


@pytest.mark.parametrize(
    ("trial", "options", "message"),
    [
        (lambda key, cx, n: np.ones(n), {}, "other shapes"),
        (lambda key, cx, n: [1] * n, {}, "other shapes"),
        (lambda key, cx, n: "text", {}, "returned a str"),
        (lambda key, cx, n: n, {"memory": 1000}, "concern compiled trials"),
    ],
)
def test_bad_input(trial, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sweep(trial, [1, 2], **options)
