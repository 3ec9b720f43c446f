"""What a study returns, and the parts that both studies share."""

import dataclasses
import platform
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from wscjax import __version__
from wscjax.core.entry import masked_as_nan
from wscjax.sweeps.summaries import interval
from wscjax.sweeps.sweeping import Running


@dataclasses.dataclass(frozen=True, eq=False)
class StudyResult:
    """The numbers of a study, and what it takes to get them again.

    `table` has a row for each panel, method and grid point. Its columns are `panel`, `method`, the
    grid (`noise` or `snapshots`), the `mean` score and its 95% confidence band `low` to `high`, the
    number of `trials`, and the fraction of them that `converged`.
    """

    config: Any  # a FlowStudy or a MetricStudy
    key: tuple[int, ...]  # the random key's words
    dtype: str
    versions: dict[str, str]
    table: dict[str, np.ndarray] = dataclasses.field(repr=False)


def collect(config: Any, key: Array, rows: Iterable[dict[str, Any]]) -> StudyResult:
    """The result of a study, from the rows of its table."""
    rows = list(rows)
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "jaxopt", "numpy")}
    versions |= {"wscjax": __version__, "python": platform.python_version()}
    words = tuple(jax.random.key_data(key).tolist())
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return StudyResult(config, words, np.dtype(jax.numpy.result_type(float)).name, versions, table)


def statistics(scores: np.ndarray, converged: np.ndarray | bool = True) -> dict[str, Any]:
    """A row's columns, for scores of shape `(complexes, draws)`."""
    return interval(scores) | {"converged": float(np.mean(converged))}


def stage(running: Running, name: str) -> Running:
    """The options for one of a study's sweeps: a folder and a progress bar of its own."""
    options = running.copy()
    if (folder := options.get("folder")) is not None:
        options["folder"] = Path(folder, name)
    options["progress"] = bool(options.get("progress", True)) and name
    return options


def check_config(config: Any, may_be_zero: tuple[str, ...] = ()) -> None:
    """Freeze a config's sequences, and refuse entries that are empty or not positive."""
    for field in dataclasses.fields(config):
        value = masked_as_nan(getattr(config, field.name))
        if isinstance(field.default, tuple):
            object.__setattr__(config, field.name, tuple(np.ravel(value).tolist()))
        if field.type in (int, tuple[int, ...]) and np.asarray(value).dtype.kind != "i":
            raise ValueError(f"`{field.name}` is {value}; it takes integers")
        if field.name in may_be_zero and value == 0:
            continue
        if not (np.size(value) and np.all(np.isfinite(value) & (np.asarray(value) > 0))):
            raise ValueError(f"`{field.name}` is {value}; it must be positive and finite")
