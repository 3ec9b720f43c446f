"""Writing results whole or not at all, in tables that are safe to open in a spreadsheet."""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

# Text that a spreadsheet would run as a formula, or a reader skip as a comment, is written behind
# an apostrophe. So is such text behind apostrophes of its own, which keeps the escape reversible.
_ACTIVE = re.compile(r"'*(?:[=+\-@\t\r]|[#%~]+(?:\s|$)|```)")
_SIGNED_NUMBER = re.compile(r"-[0-9]+(?:\.[0-9]+)?")
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_ROWS_AT_ONCE = 50_000


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula.

    >>> [escape(text) for text in ("=1+1", "@x", "-1", "AT")]
    ["'=1+1", "'@x", '-1', 'AT']
    """
    return "'" + text if _ACTIVE.match(text) and not _SIGNED_NUMBER.fullmatch(text) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and _ACTIVE.match(text) else text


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


def write_table(
    path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any] | np.ndarray]
) -> None:
    """Write named columns of one length as a UTF-8 CSV file, atomically.

    Floats keep every digit, NaN and None become empty cells, and text passes through `escape`.
    """
    lengths = {name: len(column) for name, column in columns.items()}
    if len(set(lengths.values())) != 1:
        raise ValueError(f"a table needs columns of one length, but got lengths {lengths}")
    with atomic_file(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.write(",".join(map(_cell, columns)) + "\n")
        for start in range(0, max(lengths.values()), _ROWS_AT_ONCE):
            block = (_cells(column[start : start + _ROWS_AT_ONCE]) for column in columns.values())
            file.write("\n".join(map(",".join, zip(*block, strict=True))) + "\n")


def _cells(column: Any) -> list[str]:
    values = column.tolist() if hasattr(column, "tolist") else column
    texts = {text: _cell(text) for text in {value for value in values if isinstance(value, str)}}
    return [texts[value] if isinstance(value, str) else _cell(value) for value in values]


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None or value != value else str(value)
    text = escape(value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
