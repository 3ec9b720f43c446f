"""The folder of `--out` holds one run's results, and never loses a file of the user's."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from test_cli import TABLE, _no_cache, command  # noqa: F401

import wscjax as wsc
from wscjax.cli.folder import LEDGER, replacing, reserved
from wscjax.cli.grammar import build_parser
from wscjax.cli.outputs import expected

DECOMPOSE = ["decompose", "flows.csv", "--picture=none", "--out=out"]
INFO = ["info", "flows.csv", "--out=out"]
OUT = Path("out")

KILLED_AT_A_MOVE = """
import os, signal, sys
from pathlib import Path
from wscjax.cli.folder import replacing, reserved

moves, replace = iter(range(int(sys.argv[1]))), Path.replace

def move(source, target):
    if next(moves, None) is None:
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(source, target)

Path.replace = move
with reserved(Path("out")), replacing(Path("out"), []) as new:
    for name in "bc":
        (new / name).write_text("second")
"""


@pytest.fixture(autouse=True)
def _beside_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("flows.csv").write_text(TABLE)


@pytest.fixture
def no_work(monkeypatch):
    """Call it, and a command that gets as far as its work fails the test."""
    return lambda: monkeypatch.setattr("wscjax.cli.commands.run", lambda _: pytest.fail("it ran"))


def contents(folder=OUT):
    return {p.name: p.is_file() and p.read_text() for p in folder.iterdir() if p.name != LEDGER}


def write(text, names, inputs=()):
    with reserved(OUT), replacing(OUT, inputs) as new:
        for name in names:
            (new / name).write_text(text)


@pytest.mark.parametrize("kind", ["own", "edited", "link", "dangling link", "folder", "no ledger"])
def test_a_file_of_the_users_is_refused_before_the_work(kind, no_work, capsys):
    OUT.mkdir()
    if kind != "own":
        assert command(*DECOMPOSE) == 0
    nodes = OUT / "nodes.csv"
    if kind in ("own", "edited"):
        nodes.write_text("mine")
    elif kind == "no ledger":  # as an earlier release left it
        (OUT / LEDGER).unlink()
    else:
        nodes.rename("kept.csv")
        if kind == "folder":
            nodes.mkdir()
        else:
            nodes.symlink_to("../kept.csv" if kind == "link" else "../absent.csv")
    before = contents()
    no_work()
    assert command(*DECOMPOSE) == 1
    (line,) = capsys.readouterr().err.splitlines()[-1:]
    assert "nodes.csv" in line and "change --out" in line
    assert contents() == before and nodes.is_symlink() == ("link" in kind)


def test_a_file_that_appears_during_the_work_is_kept():
    write("first", "ab")
    with pytest.raises(FileExistsError, match="holds c,"), replacing(OUT, []) as new:
        (new / "a").write_text("second")
        (new / "c").write_text("second")
        (OUT / "c").write_text("mine")
    assert contents() == {"a": "first", "b": "first", "c": "mine"}


def test_a_run_replaces_the_last_and_nothing_else(capsys):
    for name in (".partial-notes", ".partial-drafts/a", "more/nodes.csv"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("mine")
    mine = contents(Path())
    line = [*DECOMPOSE, "--out=."]
    assert command(*line) == command(*line) == 0
    names = expected(build_parser().parse_args(line))
    assert contents(Path()).keys() == {*mine, *names}

    Path("loops.csv").write_text("edited")
    assert command(*INFO, "--out=.") == 0
    said = capsys.readouterr().err
    assert "Removed an earlier run's circulation.csv, " in said and "run's loops.csv, which" in said
    Path("info.json").unlink()
    assert contents(Path()) == mine | {"loops.csv": "edited"}
    assert Path(".partial-drafts/a").exists() and Path("more/nodes.csv").exists()


def test_results_can_be_moved_or_reached_through_a_link():
    assert command(*DECOMPOSE) == 0
    OUT.rename("moved")
    OUT.symlink_to("moved")
    assert command(*INFO) == 0
    assert OUT.is_symlink() and contents(Path("moved")).keys() == {"info.json"}


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_earlier_result_that_is_an_input_stays(link):
    write("first", "ab")
    source = OUT / "a"
    if link:
        link(source, source := Path("linked"))
    with pytest.raises(ValueError, match="is an input"):
        write("second", "ab", [source])
    write("second", "c", [source])
    assert contents() == {"a": "first", "c": "second"}
    write("third", "a")
    assert contents() == {"a": "third"}


def test_a_saved_model_outlives_the_run_that_uses_it():
    Path("flows.csv").write_text(TABLE + "2,b,$c$,\n")
    with reserved(OUT), replacing(OUT, []) as new:
        table = wsc.read_flows("flows.csv")
        wsc.save(new / "model.wsc", wsc.fit_flow_model(table.complex, table.flows, learn=()))
        (new / "validation.json").write_text("{}")
    model = (OUT / "model.wsc").read_bytes()
    assert command("interpolate", "flows.csv", "--model=out/model.wsc", "--out=out") == 0
    assert set(os.listdir(OUT)) == {LEDGER, "interpolated.csv", "model.wsc"}
    assert (OUT / "model.wsc").read_bytes() == model


def test_a_second_run_at_once_is_refused(no_work, capsys):
    no_work()
    with reserved(OUT), replacing(OUT, []) as new:
        (new / "a").write_text("first")
        assert command(*INFO) == 1
    assert "another run is writing to out" in capsys.readouterr().err
    assert contents() == {"a": "first"}


@pytest.mark.parametrize("moves", range(6))
def test_a_killed_run_mixes_nothing_and_the_next_clears_up(moves):
    write("first", "ab")
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_A_MOVE, str(moves)], check=False)
    assert killed.returncode == -signal.SIGKILL and any(OUT.glob(".partial-*"))
    assert len(set(contents().values()) - {False}) <= 1
    write("third", "d")
    assert contents() == {"d": "third"}


@pytest.mark.parametrize("failing", range(6))
def test_a_failed_move_puts_everything_back(failing, monkeypatch):
    write("first", "ab")
    ledger, moves, replace = (OUT / LEDGER).read_text(), iter(range(99)), Path.replace

    def move(source, target):
        if next(moves) == failing:
            raise KeyboardInterrupt
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", move)
    with pytest.raises(KeyboardInterrupt):
        write("second", "bc")
    assert contents() == {"a": "first", "b": "first"} and (OUT / LEDGER).read_text() == ledger


def test_a_ledger_speaks_only_for_its_own_folder():
    write("first", "a")
    Path("a").write_text("first")
    digests = json.loads((OUT / LEDGER).read_text())["sha256"]
    (OUT / LEDGER).write_text(json.dumps({"sha256": digests | {"../a": digests["a"]}}))
    write("second", "b")
    assert Path("a").exists() and contents() == {"b": "second"}
    (OUT / LEDGER).write_text("mine")
    assert command(*INFO) == 1 and (OUT / LEDGER).read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "chunks"),
    [
        ("info flows.csv", "flow-chunks/tuning"),
        ("study metric", "flow-chunks/tuning"),
        ("study metric --spectral-complexes 0", "metric-chunks/spectral"),
    ],
)
def test_the_trials_of_another_study_are_neither_deleted_nor_joined(line, chunks, no_work, capsys):
    (OUT / chunks).mkdir(parents=True)
    no_work()
    assert command(*line.split(), "--out=out") == 1
    assert "trials of another study" in capsys.readouterr().err and (OUT / chunks).exists()


def test_a_sweep_clears_up_after_a_killed_one():
    OUT.mkdir()
    for name in (".partial-0123456789abcdef.npz", ".partial-notes.npz"):
        (OUT / name).touch()
    wsc.sweep(jax.random.key(0), lambda *_: 1, folder=OUT, progress=False)
    assert [path.name for path in OUT.glob(".*")] == [".partial-notes.npz"]


@pytest.mark.parametrize(
    ("name", "function"),
    [("decompose", "wscjax.interop.answers.decompose"), ("denoise", "wscjax.denoise")],
)
def test_a_result_that_did_not_converge_is_not_written(name, function, monkeypatch, capsys):
    flows = wsc.read_flows("flows.csv").flows
    kind = {"decompose": wsc.Decomposition, "denoise": wsc.Denoised}[name]
    stopped = kind._make(flows for _ in kind._fields)._replace(converged=np.False_)
    monkeypatch.setattr(function, lambda *_, **__: stopped)
    write("first", "a")
    assert command(name, "flows.csv", "--out=out") == 1
    assert "did not converge" in capsys.readouterr().err
    assert contents() == {"a": "first"}
