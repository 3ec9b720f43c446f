"""What a study returns, and the parts that both studies share."""

import dataclasses
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from wscjax import __version__
from wscjax.core.entry import masked_as_nan
from wscjax.core.static import whole_number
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
    generator: str | None = None  # the key's; None in a file saved before 0.3.0


def collect(config: Any, key: Array, rows: list[dict[str, Any]]) -> StudyResult:
    """The result of a study, from the rows of its table."""
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "jaxopt", "numpy")}
    versions |= {"wscjax": __version__, "python": platform.python_version()}
    words = tuple(jax.random.key_data(key).tolist())
    table = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    dtype = np.dtype(jax.numpy.result_type(float)).name
    return StudyResult(config, words, dtype, versions, table, str(jax.random.key_impl(key)))


def statistics(scores: np.ndarray, converged: np.ndarray | bool = True) -> dict[str, Any]:
    """A row's columns, for scores of shape `(complexes, draws)`."""
    return interval(scores) | {"converged": float(np.mean(converged))}


def for_stage(running: Running, name: str, chunk: int = 1, batch: int = 1) -> Running:
    """The options for one of a study's sweeps: a folder and a progress bar of its own.

    A long search, or steps in float32, end elsewhere if a batch rounds otherwise. So with a `chunk`
    of 1, a CPU runs trials singly whatever the caller allows. An accelerator takes `batch` at once.
    """
    options: Running = {"chunk": max(chunk, batch), **running}
    if chunk == 1 and (options.get("devices") or jax.devices())[0].platform == "cpu":
        options["chunk"] = 1
    if (folder := options.get("folder")) is not None:
        options["folder"] = Path(folder, name)
    options["progress"] = bool(options.get("progress", True)) and name
    return options


def check_config(config: Any, may_be_zero: tuple[str, ...] = ()) -> None:
    """Make a config's entries plain, and refuse those that are empty or not positive."""
    for field in dataclasses.fields(config):
        given = getattr(config, field.name)
        value = np.asarray(masked_as_nan(given))
        plain = tuple(value.ravel().tolist()) if isinstance(field.default, tuple) else value.item()
        object.__setattr__(config, field.name, plain)
        if field.type in (int, tuple[int, ...]):
            for number in value.ravel().tolist():
                whole_number(field.name, number, 0 if field.name in may_be_zero else 1)
        if field.type is bool or field.name in may_be_zero:
            continue
        if not (value.size and np.all(np.isfinite(value) & (value > 0))):
            raise ValueError(f"`{field.name}` is {given}; it must be positive and finite")
