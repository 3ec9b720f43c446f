"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial-"
"""How the name of unfinished work begins."""


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds.

    It lies beside the target and has its suffix. A file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise FileExistsError(f"{target} exists and is not a regular file; write somewhere else")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist; create it first")
    temporary = target.with_name(f"{PARTIAL}{secrets.token_hex(8)}{target.suffix}")
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def remove_partial_files(folder: Path, suffix: str) -> None:
    """Delete what `atomic_file` left in processes that were killed."""
    for path in folder.glob(f"{PARTIAL}{'[0-9a-f]' * 16}{suffix}"):
        with suppress(OSError):  # a folder that is only read
            path.unlink()
