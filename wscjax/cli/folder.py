"""The folder of `--out`: it holds one run's results, and never loses a file of the user's.

A ledger in the folder has the digest of each result. A file is a command's own only while it has
that digest, so one that the user has edited, or put there, is the user's.
"""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from wscjax.core.atomic import PARTIAL

LEDGER = ".wscjax.json"
NEW, OLD = "new", "old"
"""A run's scratch folder holds these two: its results, and those that they replace."""

Ledger = dict[str, list[str]]
"""The digests that each file may have: two while one run's results replace another's."""


@contextmanager
def reserved(out: Path) -> Iterator[None]:
    """Keep other runs out of the folder. A new one is removed again if nothing is written."""
    with ExitStack() as lock, ExitStack() as undo:
        try:
            _make_folder(out, undo)
            _lock(out, lock)
            os.rmdir(tempfile.mkdtemp(prefix=PARTIAL, dir=out))
        except BlockingIOError:
            undo.pop_all()  # the folder is the other run's now
            raise BlockingIOError(
                f"another run is writing to {out}; wait for it, or change `out`"
            ) from None
        except OSError as error:
            if error.strerror is None:
                raise
            raise type(error)(f"cannot write to {out} ({error.strerror}); change `out`") from None
        _remove_scratch(out)
        yield


def check_names(out: Path, names: Collection[str], inputs: Collection[Path]) -> Ledger:
    """Refuse to write over an input or a file of the user's. Gives the commands' own files."""
    own = _own_files(out)
    taken = sorted(name for name in names if os.path.lexists(out / name))
    for name in taken:
        if _is_input(out / name, inputs):
            raise ValueError(f"{out / name} is an input and would be overwritten; change `out`")
    if others := [name for name in taken if name not in own]:
        raise FileExistsError(
            f"{out} holds {', '.join(others)}, and a command replaces only the unedited results "
            f"that {LEDGER} lists there; change `out`, or move or delete those files"
        )
    return own


def edited_results(out: Path) -> list[str]:
    """The files that a command wrote, and that have changed since."""
    changed = _read_ledger(out).keys() - _own_files(out).keys()
    return sorted(name for name in os.listdir(out) if name in changed)


@contextmanager
def replacing(out: Path, inputs: Collection[Path]) -> Iterator[Path]:
    """Yield an empty folder, whose files take the place of the last run's if the block succeeds.

    Of the last run's files, those that are `inputs` stay. After a failure all is as it was.
    """
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=out) as scratch:
        new, old = Path(scratch, NEW), Path(scratch, OLD)
        new.mkdir()
        old.mkdir()
        yield new

        written = {name: [_digest(new / name)] for name in sorted(os.listdir(new))}
        earlier = check_names(out, written, inputs)
        kept = {name: earlier[name] for name in earlier if _is_input(out / name, inputs)}
        either = {name: earlier.get(name, []) + written.get(name, []) for name in earlier | written}

        # Wherever a kill lands, the ledger covers what is there, and two runs are never mixed.
        with ExitStack() as undo:
            undo.callback(_write_ledger, out, _read_ledger(out), old)
            _write_ledger(out, either, old)
            for name in earlier.keys() - kept.keys():
                _move(out / name, old / name, undo)
            for name in written:
                _move(new / name, out / name, undo)
            _write_ledger(out, kept | written, old)
            undo.pop_all()


def _move(source: Path, target: Path, undo: ExitStack) -> None:
    source.replace(target)
    undo.callback(target.replace, source)


def _own_files(out: Path) -> Ledger:
    ledger = _read_ledger(out)
    listed = (out / name for name in os.listdir(out) if name in ledger)
    digests = {p.name: _digest(p) for p in listed if p.is_file() and not p.is_symlink()}
    return {name: [digest] for name, digest in digests.items() if digest in ledger[name]}


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_input(path: Path, inputs: Collection[Path]) -> bool:
    return path.exists() and any(source.exists() and path.samefile(source) for source in inputs)


def _read_ledger(out: Path) -> Ledger:
    path = out / LEDGER
    if not os.path.lexists(path):
        return {}
    if path.is_file() and not path.is_symlink():
        with suppress(ValueError):
            match json.loads(path.read_bytes()):
                case {"sha256": dict(files)} if all(type(d) is list for d in files.values()):
                    return files
    raise FileExistsError(f"{path} is not a command's list of results; move it, or change `out`")


def _write_ledger(out: Path, ledger: Ledger, scratch: Path) -> None:
    if ledger:
        (scratch / LEDGER).write_text(json.dumps({"sha256": ledger}, indent=2) + "\n")
        (scratch / LEDGER).replace(out / LEDGER)
    else:
        (out / LEDGER).unlink(missing_ok=True)


def _lock(folder: Path, held: ExitStack) -> None:
    """A lock that the system lifts when its process dies, and that leaves no file."""
    if os.name != "posix":
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    held.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # some clusters' file systems have no locks
        return


def _remove_scratch(out: Path) -> None:
    """Delete what killed runs have left."""
    for path in out.glob(f"{PARTIAL}*"):
        with suppress(OSError):  # a file, a link, or another user's
            if set(os.listdir(path)) <= {NEW, OLD}:
                shutil.rmtree(path)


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
