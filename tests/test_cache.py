"""The commands' compilation cache recovers from entries that were cut short."""

import os
import subprocess
import sys
import zlib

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
