"""Writing files and folders whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds.

    It lies beside the target and has its suffix. A file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    _require_replaceable(target)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist; create it first")
    temporary = target.with_name(f".partial-{secrets.token_hex(8)}{target.suffix}")
    try:
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def output_folder(
    out: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]] = ()
) -> Iterator[Path]:
    """Yield a staging folder whose files move into `out` if the block succeeds.

    `out` is created if need be, and its other files stay. After a failure it is as it was before.
    A result that would replace one of `inputs`, under any name or link, is a ValueError.
    """
    folder = Path(out)
    sources = [Path(source) for source in inputs if os.path.exists(source)]
    with ExitStack() as undo:
        _make_folder(folder, undo)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            staging = Path(scratch, "new")
            staging.mkdir()
            yield staging
            _move_all(staging, folder, sources)
        undo.pop_all()


def require_writable(out: str | os.PathLike[str]) -> None:
    """Refuse a folder that `output_folder` could not write to, and leave no trace."""
    with ExitStack() as undo:
        try:
            _make_folder(Path(out), undo)
            os.rmdir(tempfile.mkdtemp(prefix=".partial-", dir=out))
        except OSError as error:
            if error.strerror is None:
                raise
            raise type(error)(f"cannot write to {out} ({error.strerror}); change `out`") from None


def _move_all(staging: Path, folder: Path, sources: Sequence[Path]) -> None:
    """Move every staged file into `folder`, or put everything back."""
    with ExitStack() as undo:
        for number, file in enumerate(sorted(filter(Path.is_file, staging.rglob("*")))):
            target = folder / file.relative_to(staging)
            _require_replaceable(target)
            if target.exists() and any(s.exists() and target.samefile(s) for s in sources):
                raise ValueError(f"{target} is an input and would be overwritten; change `out`")
            _make_folder(target.parent, undo)
            if os.path.lexists(target):
                previous = target.replace(staging.with_name(f"previous-{number}"))
                undo.callback(previous.replace, target)
            undo.callback(file.replace(target).unlink)
        undo.pop_all()


def _make_folder(folder: Path, undo: ExitStack) -> None:
    """Create `folder` and its parents, and have `undo` remove those that are new and empty."""

    def remove(path: Path) -> None:
        with suppress(OSError):
            path.rmdir()

    for path in (*reversed(folder.parents), folder):
        if not path.exists():
            path.mkdir(exist_ok=True)
            undo.callback(remove, path)
        elif not path.is_dir():
            raise NotADirectoryError(f"{path} is a file; set `out` to a folder")


def _require_replaceable(target: Path) -> None:
    if target.exists() and not target.is_file():
        raise FileExistsError(f"{target} exists and is not a regular file; write somewhere else")
