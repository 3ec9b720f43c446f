"""A folder of finished chunks, from which a sweep resumes.

The manifest of version 1 holds only the fingerprint. Version 2 adds the `Layout`. Both have the
same fingerprint and the same chunks. An untraced sweep's also lists what its trial `reads`.
"""

import hashlib
import io
import json
import math
import operator
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tokenize import TokenError
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from wscjax.core.atomic import atomic_file, remove_partial_files
from wscjax.sweeps.layout import Layout, Leaf

VERSION = 2
MANIFEST = "sweep.json"
CHUNKS = "chunk-*.npz"

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, RuntimeError, TokenError, ValueError)


def fingerprint(program: str, inputs: Any) -> str:
    """A digest of a trial's compiled text and of all that the sweep feeds it."""
    digest = hashlib.sha256(program.encode())
    for leaf in map(np.asarray, jax.tree.leaves(inputs)):
        digest.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return digest.hexdigest()


def is_sweep(folder: Path) -> bool:
    """Whether a sweep has written to `folder`."""
    return (folder / MANIFEST).exists() or any(folder.glob(CHUNKS))


def read_manifest(folder: Path) -> dict[str, Any] | None:
    """The folder's manifest, or None if it is missing or damaged."""
    with suppress(FileNotFoundError, ValueError, RecursionError):
        match json.loads((folder / MANIFEST).read_bytes()):
            case {"version": int()} as manifest:
                return manifest
    return None


def claim(folder: Path, identity: str) -> None:
    """Refuse `folder` unless it is new or belongs to the sweep with this fingerprint."""
    if not is_sweep(folder):
        return
    found = read_manifest(folder) or {}
    if found.get("version") not in (1, VERSION) or found.get("fingerprint") != identity:
        refuse(folder, "another config, seed, grid, number of draws, trial or library version")


def refuse(folder: Path, difference: str) -> NoReturn:
    raise ValueError(
        f"{folder} holds a sweep with {difference}; choose another folder, or delete this one to "
        f"start again. Its finished trials can still be read, with wscjax.load({str(folder)!r})"
    )


def write_manifest(folder: Path, identity: dict[str, Any], layout: Layout) -> None:
    """Begin a claimed folder, or bring its manifest up to date if it can be written to."""
    leaves = [
        {
            "dtype": leaf.dtype.name,
            "itemsize": leaf.dtype.itemsize,
            "shape": leaf.shape,
            "generator": leaf.generator and str(leaf.generator),
        }
        for leaf in layout.leaves
    ]
    manifest = {"version": VERSION, **identity}
    text = json.dumps(manifest | {"axes": layout.axes, "tree": layout.tree, "leaves": leaves})
    found = read_manifest(folder)
    if found is None:
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_file(folder / MANIFEST) as temporary:
            temporary.write_text(text)
    elif found != json.loads(text):
        with suppress(OSError), atomic_file(folder / MANIFEST) as temporary:
            temporary.write_text(text)


def stored_layout(manifest: dict[str, Any]) -> Layout:
    """The layout in a manifest of version 2. A dtype that is unknown here becomes raw bytes."""
    leaves = []
    for leaf in manifest["leaves"]:
        try:
            dtype = np.dtype(str(leaf["dtype"]))
        except TypeError:
            dtype = np.dtype(f"V{leaf['itemsize']}")
        leaves.append(Leaf(dtype, tuple(map(operator.index, leaf["shape"])), leaf["generator"]))
    axes = {name: operator.index(length) for name, length in manifest["axes"].items()}
    return Layout(axes, manifest["tree"], leaves)


def tidy(folder: Path) -> None:
    """Delete the chunks and manifests that killed runs had begun to write."""
    for suffix in (".npz", ".json"):
        remove_partial_files(folder, suffix)


def write_chunk(folder: Path, index: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
    """Store the results of the trials numbered `index`."""
    stored = [leaf.view(f"V{leaf.itemsize}") if is_foreign(leaf.dtype) else leaf for leaf in leaves]
    with atomic_file(folder / f"chunk-{index[0]:012d}.npz") as temporary:
        np.savez(temporary, *stored, index=index)


def is_foreign(dtype: np.dtype) -> bool:
    """Whether this is a type, such as bfloat16, for which NumPy's files have no name."""
    return dtype.isbuiltin == 2  # NumPy's mark for a type that another package defines


def read_chunks(
    folder: Path, layout: Layout | None = None
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """The trial numbers and the results of each finished chunk.

    Each chunk must fit the layout, or without one, be like the first chunk.
    """
    trials = math.prod(layout.axes.values()) if layout else math.inf
    kinds = layout.leaves if layout else None
    for path in sorted(folder.glob(CHUNKS)):
        with _open_chunk(path) as archive:
            index = _read_array(archive, "index")
            arrays = [_read_array(archive, f"arr_{i}") for i in range(len(archive.infolist()) - 1)]
            if index.dtype.kind != "i" or index.ndim != 1 or index.min() < 0:
                raise ValueError("these are not trial numbers")
            if index.max() >= trials:
                raise ValueError("the sweep has no such trials")
            if kinds is None:
                kinds = [Leaf(array.dtype, array.shape[1:]) for array in arrays]
            leaves = [_as_leaf(a, kind, len(index)) for a, kind in zip(arrays, kinds, strict=True)]
        yield index, leaves


def unpacked_size(folder: Path) -> int:
    """The bytes that reading the whole folder takes."""
    size = sum(path.stat().st_size for path in folder.glob(MANIFEST))
    for path in folder.glob(CHUNKS):
        with _open_chunk(path) as archive:
            size += sum(member.file_size for member in archive.infolist())
    return size


@contextmanager
def _open_chunk(path: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except _DAMAGE as error:
        raise ValueError(f"{path} is damaged; delete it, and its trials run again") from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        data = file.read(member.file_size)
    # Version 1 stored float8_e5m2 under a name that NumPy writes, but cannot read.
    is_e5m2 = data.startswith(b"{'descr': '<f1'", 10)
    content = io.BytesIO(data.replace(b"'<f1'", b"'|V1'", 1) if is_e5m2 else data)
    np.lib.format.read_magic(content)
    shape, _, dtype = np.lib.format.read_array_header_1_0(content)
    if math.prod(shape) * dtype.itemsize != len(data) - content.tell():
        raise ValueError("the array's shape does not match its bytes")
    content.seek(0)
    array = np.lib.format.read_array(content, allow_pickle=False)
    return array.view(jnp.float8_e5m2) if is_e5m2 else array


def _as_leaf(array: np.ndarray, kind: Leaf, trials: int) -> np.ndarray:
    """A stored array in the leaf's dtype, which later trials on the host may have widened."""
    if array.dtype.type is np.void and array.itemsize == kind.dtype.itemsize:
        array = array.view(kind.dtype)
    if not np.can_cast(array.dtype, kind.dtype) or array.shape != (trials, *kind.shape):
        raise ValueError("the array has another dtype or shape than the sweep's results")
    return array.astype(kind.dtype, copy=False)
