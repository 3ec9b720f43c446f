"""The folder in which the commands keep compiled programs between runs."""

import os
import stat
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import jax

LAST_CHECK = ".checked"
"""An empty file whose time is that of the last check, so that each entry is read only once."""

MAX_CACHE_BYTES = 200_000_000
"""What a command cuts the cache down to before it starts."""

ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"

_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH


def enable_cache() -> None:
    """Have JAX keep its programs in the user's cache folder, unless it has a folder already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError, RuntimeError):  # without a writable home, compile each time
        if (folder := private_folder()) is None:
            return
        with suppress(OSError):  # a read-only cache is still of use
            remove_oldest(folder, MAX_CACHE_BYTES)
            remove_damaged(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def private_folder() -> Path | None:
    """The cache's folder, which only this user can enter, or None if there can be no such folder.

    Entries are machine code that the commands run, so whoever can write one can act as the user.
    """
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    if not base.is_absolute():  # it would follow the working directory
        base = Path.home() / ".cache"
    if not base.is_absolute():
        return None
    base.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
    folder = (base / "wscjax").resolve()
    folder.mkdir(stat.S_IRWXU, exist_ok=True)
    if os.name != "posix":  # there are no owners and modes to read
        return folder
    status = folder.stat()
    if status.st_uid != os.geteuid():
        return None
    if status.st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        folder.chmod(stat.S_IRWXU)
    if status.st_mode & _OTHERS_WRITE:  # so anyone may have written the entries
        for entry in folder.glob("*-cache"):
            entry.unlink(missing_ok=True)
    # Some file systems accept a new mode and keep the old one.
    return None if folder.stat().st_mode & _OTHERS_WRITE else folder


def remove_oldest(folder: Path, max_bytes: int) -> None:
    """Delete the entries that were used longest ago, until the rest fit in `max_bytes`.

    JAX's own limit needs another package, and fails on entries that were written without it.
    """
    entries = []
    for entry in folder.glob("*-cache"):
        with suppress(FileNotFoundError):
            status = entry.stat()
            last_use = max(status.st_atime_ns, status.st_mtime_ns)
            entries.append((last_use, status.st_size, entry))
    total = 0
    for _, size, entry in sorted(entries, reverse=True):
        total += size
        if total > max_bytes:
            entry.unlink(missing_ok=True)


def remove_damaged(folder: Path) -> None:
    """Delete the entries that have changed since the last check and do not decompress.

    JAX writes an entry in place, so a kill or a full disk cuts it short. It never replaces such an
    entry, and warns of it in every later run.
    """
    stamp, started = folder / LAST_CHECK, folder / f"{LAST_CHECK}-{os.getpid()}"
    since = stamp.stat().st_mtime_ns if stamp.exists() else 0
    started.touch()  # by the file system's clock, and before any entry is read
    try:
        for entry in folder.glob("*-cache"):
            with suppress(FileNotFoundError):  # another command is checking too
                status = entry.stat()
                changed = max(status.st_mtime_ns, status.st_ctime_ns) >= since
                if changed and _is_damaged(entry.read_bytes()):
                    entry.unlink()
        started.replace(stamp)
    finally:
        started.unlink(missing_ok=True)


def _is_damaged(entry: bytes) -> bool:
    decompress = _zstandard() if entry.startswith(ZSTANDARD_MAGIC) else zlib.decompress
    if decompress is None:  # another Python wrote it, and this one cannot tell
        return False
    try:
        decompress(entry)
    except Exception:  # each library has an error class of its own
        return True
    return False


def _zstandard() -> Callable[[bytes], bytes] | None:
    """JAX prefers Zstandard to zlib if one of these modules is there."""
    for name in ("compression.zstd", "zstandard"):
        with suppress(ImportError):
            return import_module(name).decompress
    return None
