"""The commands' compilation cache is private and bounded, and recovers from damaged entries."""

import os
import stat
import subprocess
import sys
import zlib
from types import SimpleNamespace

import pytest

from wscjax.cli import cache

PROGRAM = bytes(range(256)) * 40


@pytest.mark.slow
def test_a_command_replaces_a_truncated_entry_without_a_word(tmp_path):
    (tmp_path / "flows.csv").write_text("from,to,flow\na,b,3\nb,c,1\nc,a,2\n")
    command = [
        sys.executable,
        "-m",
        "wscjax",
        "learn",
        "flows.csv",
        "--method=likelihood",
        "--out",
        "out",
    ]
    env = {
        name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "TF_"))
    }
    options = {"cwd": tmp_path, "env": env | {"XDG_CACHE_HOME": str(tmp_path)}, "check": True}
    subprocess.run(command, **options)
    entry = max((tmp_path / "wscjax").glob("*-cache"), key=os.path.getsize)
    os.truncate(entry, 100)
    said = subprocess.run(command, capture_output=True, text=True, **options).stderr
    assert all(line.startswith("note: ") for line in said.splitlines())
    # JAX keeps only programs that were slow to compile, so it need not write this one again.
    assert not entry.exists() or entry.stat().st_size > 100


@pytest.mark.parametrize("library", ["zlib", "zstandard", "compression.zstd"])
def test_only_damaged_entries_are_removed(library, tmp_path):
    whole = pytest.importorskip(library).compress(PROGRAM)
    files = {"whole-cache": whole, "later-cache": whole, "notes.txt": b"not an entry"}
    files |= {f"cut{n}-cache": whole[:n] for n in (0, 2, 100, -1)}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    cache.remove_damaged(tmp_path)
    kept = {cache.LAST_CHECK, "whole-cache", "notes.txt"}
    assert set(os.listdir(tmp_path)) == kept | {"later-cache"}
    os.truncate(tmp_path / "later-cache", 100)
    cache.remove_damaged(tmp_path)
    assert set(os.listdir(tmp_path)) == kept


def test_entries_older_than_the_last_check_are_not_read_again(tmp_path):
    entry, stamp = tmp_path / "cut-cache", tmp_path / cache.LAST_CHECK
    entry.write_bytes(zlib.compress(PROGRAM)[:100])
    stamp.touch()
    os.utime(stamp, (entry.stat().st_ctime + 60,) * 2)
    cache.remove_damaged(tmp_path)
    assert entry.exists()


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What `enable_cache` tells JAX, for a user at home in `tmp_path` whose umask is 002."""
    told = {"jax_compilation_cache_dir": None}
    config = SimpleNamespace(values=told, update=told.__setitem__)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    umask = os.umask(0o002)
    yield told
    os.umask(umask)


@pytest.mark.parametrize("base", ["", "relative", "./relative"])
def test_the_folder_is_private_and_ignores_a_relative_path(settings, tmp_path, monkeypatch, base):
    monkeypatch.setenv("XDG_CACHE_HOME", base)
    cache.enable_cache()
    folder = tmp_path / ".cache" / "wscjax"
    assert settings["jax_compilation_cache_dir"] == str(folder)
    assert os.listdir(tmp_path) == [".cache"]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, folder.parent)] == [0o700] * 2


def test_a_relative_home_has_no_cache(settings, tmp_path, monkeypatch):
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setenv("HOME", "relative")
    cache.enable_cache()
    assert settings["jax_compilation_cache_dir"] is None
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(("mode", "trusted"), [(0o755, True), (0o775, False), (0o707, False)])
def test_entries_that_others_could_write_are_not_run(settings, tmp_path, mode, trusted):
    folder = tmp_path / "wscjax"
    folder.mkdir()
    folder.chmod(mode)
    (folder / "old-cache").write_bytes(zlib.compress(PROGRAM))
    cache.enable_cache()
    assert settings["jax_compilation_cache_dir"] == str(folder)
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert (folder / "old-cache").exists() == trusted


def test_the_folder_of_another_user_is_not_used(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    cache.enable_cache()
    assert settings["jax_compilation_cache_dir"] is None


def test_the_cache_keeps_the_entries_last_used(settings, tmp_path, monkeypatch):
    folder = tmp_path / "wscjax"
    folder.mkdir(0o700)
    program = zlib.compress(PROGRAM)
    for name, read_and_written in {"a": (9, 1), "b": (2, 2), "c": (3, 3), "d": (4, 4)}.items():
        (folder / f"{name}-cache").write_bytes(program)
        os.utime(folder / f"{name}-cache", read_and_written)
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 2 * len(program))
    cache.enable_cache()
    assert set(os.listdir(folder)) == {cache.LAST_CHECK, "a-cache", "d-cache"}
