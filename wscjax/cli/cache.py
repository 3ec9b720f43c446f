"""The folder in which the commands keep compiled programs between runs."""

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import jax

LAST_CHECK = ".checked"
"""An empty file whose time is that of the last check, so that each entry is read only once."""

ZSTANDARD_MAGIC = b"\x28\xb5\x2f\xfd"


def enable_cache() -> None:
    """Have JAX keep its programs in the user's cache folder, unless it has a folder already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    with suppress(OSError, RuntimeError):  # without a writable home, compile each time
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "wscjax")
        folder.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # a read-only cache is still of use
            remove_damaged(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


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
