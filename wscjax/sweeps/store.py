"""A sweep's results while it runs: in memory, in its folder, and on its progress bar."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np
from tqdm import tqdm

from wscjax.sweeps import checkpoints
from wscjax.sweeps.layout import Layout, from_stored, with_axes


class Store:
    """On leaving a `with` block, even by an error, all that was kept is saved."""

    def __init__(self, axes: dict[str, int], folder: Path | None, progress: bool | str) -> None:
        self.axes = axes
        self.folder = folder
        self.done = np.zeros(math.prod(axes.values()), bool)
        self.unsaved: list[int] = []
        self.identity: dict[str, Any] = {}
        self.is_first = jax.process_index() == 0
        self.writes_to = folder if self.is_first else None
        self.progress = progress
        self.bar = tqdm(disable=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        self.bar.close()
        self.save()
        if self.writes_to is not None and error is None:
            checkpoints.tidy(self.writes_to)

    def allocate(self, layout: Layout) -> None:
        self.layout = layout
        self.rows = [np.zeros((len(self.done), *kind.shape), kind.dtype) for kind in layout.leaves]

    def label(self, **identity: Any) -> None:
        """Write in the folder which sweep it belongs to."""
        self.identity |= identity
        if self.folder is not None:
            checkpoints.write_manifest(self.folder, self.identity, self.layout)

    def read(self) -> None:
        """Take in the folder's finished trials."""
        assert self.folder is not None
        for index, leaves in checkpoints.read_chunks(self.folder, self.layout):
            self._put(index, leaves)

    def show_progress(self) -> None:
        title = self.progress if isinstance(self.progress, str) else None
        if self.progress and self.is_first:
            self.bar = tqdm(None, title, len(self.done), initial=int(self.done.sum()), unit="trial")

    def keep(self, index: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        """Take in new results. On the host, one trial may give 0 and the next 0.5."""
        wider = [np.promote_types(a.dtype, b.dtype) for a, b in zip(self.rows, leaves, strict=True)]
        if wider != [rows.dtype for rows in self.rows]:
            self.rows = list(map(np.asarray, self.rows, wider))
            kinds = zip(self.layout.leaves, wider, strict=True)
            self.layout = self.layout._replace(leaves=[k._replace(dtype=d) for k, d in kinds])
            self.label()
        self._put(index, leaves)
        self.unsaved += index.tolist()
        self.bar.update(len(index))

    def save(self) -> None:
        index, self.unsaved = np.array(self.unsaved), []
        if self.writes_to is not None and len(index):
            checkpoints.write_chunk(self.writes_to, index, [rows[index] for rows in self.rows])

    def arrays(self, shape: tuple[int, ...]) -> list[Any]:
        """The leaves of the results, with these leading axes."""
        return [with_axes(a, shape) for a in map(from_stored, self.rows, self.layout.leaves)]

    def _put(self, index: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        for rows, leaf in zip(self.rows, leaves, strict=True):
            rows[index] = leaf
        self.done[index] = True
