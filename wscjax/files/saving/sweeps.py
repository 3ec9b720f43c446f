"""Reading the folder of a sweep or a study, without the code that wrote it."""

import dataclasses
import math
import warnings
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wscjax.files.limits import require_json_values, require_size
from wscjax.files.saving.migrations import rebuilt
from wscjax.files.saving.records import record_class
from wscjax.sweeps import checkpoints
from wscjax.sweeps.layout import Layout, Leaf, from_stored, with_axes

_MALFORMED = (LookupError, TypeError, AttributeError, RecursionError, ValueError)


@dataclasses.dataclass(frozen=True, eq=False)
class FinishedTrials:
    """The finished trials in a sweep's folder, as `load` gives them. The others have no row.

    Trials are numbered along the sweep's axes in row-major order, so `np.unravel_index` turns
    `index` into positions. A folder of format version 1 records neither the axes nor the tree: its
    `axes` are None, and its `results` are a list in the order of `jax.tree.leaves`.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     key, trial = jax.random.key(0), lambda key, cx, x: {"square": x**2}
    ...     _ = wsc.sweep(key, trial, [2, 3], folder=folder, progress=False)
    ...     trials = wsc.load(folder)
    >>> trials
    FinishedTrials(2 of 2 trials, axes={'grid': 2, 'draws': 1})
    >>> trials.assemble()["square"].tolist()
    [[4], [9]]
    """

    results: Any  # the trial's pytree; each array has one row for each finished trial
    index: np.ndarray  # (finished,) the number of each row's trial, ascending
    axes: dict[str, int] | None  # the lengths of "complexes", the grid's axes and "draws", if used

    @property
    def complete(self) -> bool | None:
        """Whether every trial is finished, or None if the folder does not record its axes."""
        return None if self.axes is None else len(self.index) == math.prod(self.axes.values())

    def assemble(self, shape: tuple[int, ...] | None = None) -> Any:
        """The results as `sweep` returns them. Pass the leading `shape` if `axes` is None."""
        if shape is None:
            if self.axes is None:
                raise ValueError(
                    "the folder does not record its axes; pass their lengths as `shape`, "
                    "such as (complexes, grid, draws)"
                )
            shape = tuple(self.axes.values())
        trials = math.prod(shape)
        if len(self.index) > trials or (self.axes and trials != math.prod(self.axes.values())):
            raise ValueError(f"{self} does not fit `shape` {shape}; pass the sweep's own lengths")
        if not np.array_equal(self.index, np.arange(trials)):
            raise ValueError(
                f"only {np.sum(self.index < trials)} of {trials} trials are finished; "
                "resume the sweep, or use the rows of `results` with `index`"
            )
        return jax.tree.map(lambda a: with_axes(a, shape), self.results)

    def __repr__(self) -> str:
        total = "" if self.axes is None else f" of {math.prod(self.axes.values())}"
        return f"FinishedTrials({len(self.index)}{total} trials, axes={self.axes})"


def load_folder(folder: Path, max_bytes: int) -> FinishedTrials | dict[str, FinishedTrials]:
    """The trials of a sweep's folder, or those of a study's folder by stage."""
    if checkpoints.is_sweep(folder):
        sweeps = [folder]
    else:
        sweeps = sorted(filter(checkpoints.is_sweep, filter(Path.is_dir, folder.iterdir())))
    if not sweeps:
        raise ValueError(
            f"{folder} holds no sweep; pass a file that save wrote, the `folder` of a sweep or a "
            "study, or the flow-chunks or metric-chunks folder of the study command"
        )
    size = sum(map(checkpoints.unpacked_size, sweeps))
    require_size(f"{folder}, once unpacked,", size, max_bytes)
    for sweep in sweeps:
        _require_bounded(sweep, max_bytes)
    notes: list[str] = []
    found = {sweep.name: _load_sweep(sweep, notes) for sweep in sweeps}
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return found[folder.name] if sweeps == [folder] else found


def _require_bounded(folder: Path, max_bytes: int) -> None:
    """Refuse what could take far more memory than the sizes that the folder declares."""
    for path in folder.glob(checkpoints.MANIFEST):
        require_json_values(f"{path}", path.read_text("latin-1"), max_bytes)
    for path in folder.glob(checkpoints.CHUNKS):
        with zipfile.ZipFile(path) as archive:
            methods = {member.compress_type for member in archive.infolist()}
        if not methods <= {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise ValueError(f"{path} was packed anew; copy it again as the sweep wrote it")


def _load_sweep(folder: Path, notes: list[str]) -> FinishedTrials:
    layout = _read_layout(folder, notes)
    chunks = list(checkpoints.read_chunks(folder, layout))
    if not chunks:
        kinds = layout.leaves if layout else []
        chunks = [(np.zeros(0, int), [np.zeros((0, *kind.shape), kind.dtype) for kind in kinds])]
    numbers, leaves = zip(*chunks, strict=True)
    # Two runs at once can both store a trial.
    index, rows = np.unique(np.concatenate(numbers), return_index=True)
    arrays = [np.concatenate(pieces)[rows] for pieces in zip(*leaves, strict=True)]
    if layout:
        arrays = [_with_keys(*pair, notes) for pair in zip(arrays, layout.leaves, strict=True)]
    else:  # of JAX's types, bfloat16 alone was stored as two raw bytes
        arrays = [a.view(jnp.bfloat16) if a.dtype == "V2" else a for a in arrays]
    if raw := [i for i, array in enumerate(arrays) if array.dtype.type is np.void]:
        notes.append(
            f"{folder} names no known dtype for the leaves {raw} of its results, so they are raw "
            "bytes; view them as the trial's dtype, as in array.view(jnp.float8_e4m3fn)."
        )
    if layout is None:
        return FinishedTrials(arrays, index, None)
    return FinishedTrials(_build(layout.tree, arrays), index, layout.axes)


def _read_layout(folder: Path, notes: list[str]) -> Layout | None:
    """The layout that the manifest records. The chunks can be read without one."""
    manifest = checkpoints.read_manifest(folder) or {"version": 0}
    if (version := manifest["version"]) > checkpoints.VERSION:
        raise ValueError(
            f"{folder} has format version {version}, not {checkpoints.VERSION}; "
            "it was written by a newer wscjax, so upgrade to read it"
        )
    if version == 1:
        return None
    try:
        layout = checkpoints.stored_layout(manifest)
        places = list(range(len(layout.leaves)))
        if sorted(jax.tree.leaves(_build(layout.tree, places))) == places:
            return layout
    except _MALFORMED:
        pass
    notes.append(
        f"{folder / checkpoints.MANIFEST} is missing or damaged, so the results are a flat list "
        "without axes; copy that file again to get them back."
    )
    return None


def _with_keys(array: np.ndarray, leaf: Leaf, notes: list[str]) -> Any:
    try:
        return from_stored(array, leaf)
    except (TypeError, ValueError):
        notes.append(
            f"this JAX has no random generator {leaf.generator!r}, so keys of that kind are given "
            "as their words; wrap them with jax.random.wrap_key_data."
        )
        return array


def _build(node: Any, leaves: list[Any]) -> Any:
    """Undo `describe_tree`. A record that cannot be made as it was becomes a dict."""
    match node:
        case None:
            return None
        case int():
            return leaves[node]
        case {"static": value}:
            return _key(value)
        case {"list": list(items)}:
            return [_build(item, leaves) for item in items]
        case {"tuple": list(items)}:
            return tuple(_build(item, leaves) for item in items)
        case {"dict": list(pairs)}:
            children = {_key(key): _build(item, leaves) for key, item in pairs}
            if len(children) < len(pairs):  # keys of the user's own class that print alike
                return [_build(item, leaves) for _, item in pairs]
            try:  # a record may have gained fields with defaults since
                return rebuilt(record_class(node.get("record", "")), children)
            except TypeError:
                return children
    raise ValueError("unknown kind of node")


def _key(key: Any) -> Any:
    return tuple(map(_key, key)) if isinstance(key, list) else key
