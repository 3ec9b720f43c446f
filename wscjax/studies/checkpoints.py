"""A folder of finished chunks, from which a sweep resumes."""

import hashlib
import json
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from wscjax.atomic import atomic_file

VERSION = 1
MANIFEST = "sweep.json"


def fingerprint(program: str, inputs: Any) -> str:
    """A digest of a trial's compiled text and of all that the sweep feeds it."""
    digest = hashlib.sha256(program.encode())
    for leaf in map(np.asarray, jax.tree.leaves(inputs)):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


def claim(folder: Path, identity: str) -> None:
    """Make `folder` this sweep's, or refuse it if it is another's."""
    manifest, expected = folder / MANIFEST, {"version": VERSION, "fingerprint": identity}
    if manifest.exists():
        try:
            found = json.loads(manifest.read_bytes())
        except ValueError:
            found = None
    elif any(folder.glob("chunk-*.npz")):
        found = None
    else:
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_file(manifest) as temporary:
            temporary.write_text(json.dumps(expected))
        return
    if found != expected:
        raise ValueError(
            f"{folder} holds a sweep with another config, seed, trial or library version; "
            "choose another folder, or delete this one to start again"
        )


def read_chunks(folder: Path) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """The trial numbers and the results of each finished chunk."""
    for path in sorted(folder.glob("chunk-*.npz")):
        try:
            with path.open("rb") as file, np.load(file) as data:
                chunk = data["index"], [data[f"arr_{i}"] for i in range(len(data.files) - 1)]
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError):
            raise ValueError(f"{path} is damaged; delete it, and its trials run again") from None
        yield chunk


def write_chunk(folder: Path, index: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
    """Store the results of the trials numbered `index`."""
    with atomic_file(folder / f"chunk-{index[0]:012d}.npz") as temporary:
        np.savez(temporary, *leaves, index=index)
