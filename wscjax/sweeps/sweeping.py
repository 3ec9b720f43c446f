"""Mapping a trial over complexes, a grid and draws: in chunks, on all devices, resumably."""

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict

import jax
import numpy as np
from jax import Array

from wscjax.core.entry import masked_as_nan
from wscjax.core.static import whole_number
from wscjax.sharding.calls import on_any_mesh
from wscjax.sweeps.grids import points_of
from wscjax.sweeps.layout import is_key
from wscjax.sweeps.running import run_traced
from wscjax.sweeps.store import Store
from wscjax.sweeps.trials import Trial, Trials, is_complex, stack_shape
from wscjax.sweeps.untraced import run_untraced

MEMORY = 2**30
LARGEST_CHUNK = 1024
"""Trials for each device by default. More would gain no speed, and save progress less often."""


class Running(TypedDict, total=False):
    """The options of `sweep` that change how it runs, but not its result."""

    memory: int
    chunk: int | None
    folder: str | os.PathLike[str] | None
    devices: Sequence[Any] | None
    progress: bool | str


@dataclasses.dataclass(frozen=True)
class Derived:
    """A study's `complexes` for `sweep`, when their last bits depend on the CPU.

    The trials get `value`. A folder's digest holds `source`, which must determine it to rounding.
    """

    value: Any
    source: Any


@on_any_mesh
def sweep(
    key: Array,
    trial: Trial,
    grid: Any = None,
    complexes: Any = None,
    *,
    draws: int = 1,
    traced: bool = True,
    memory: int = MEMORY,
    chunk: int | None = None,
    folder: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | str = True,
) -> Any:
    """Run `trial(key, cx, value)` for each complex, grid point and draw, batched with `vmap`.

    Each call traces the trial, and compiles it only if it differs from those of recent calls.

    Args:
        key: A trial gets this key folded with its complex's, grid point's and draw's numbers, in
            that order. So neither chunks nor devices change its random numbers. Trials that use
            `rbg` or `unsafe_rbg` keys run in a loop instead, as `vmap` would change them.
        trial: A function that returns a pytree of numbers or arrays, of the same shapes each time.
        grid: A `Grid` of named axes. Or an array, or a pytree of arrays, with one entry for each
            point on the first axis.
        complexes: A `stack` of complexes, or one complex for all trials. It may sit in a tuple
            or dict beside arrays of your own with the same leading axis.
        draws: Repeats of each pair of complex and grid point.
        traced: False calls the trial in plain Python, one at a time, so that it may use builders,
            `infer_cells` or any other library. A grid's numbers then come as Python's own.
        memory: The bytes that running chunks may use on each device, by the compiler's count.
        chunk: The most trials to run at once on each device, or between two saves; 1024 by default.
        folder: Keeps finished chunks. The same call resumes from them; any other is refused.
            `load` reads them without the call.
        devices: All devices of all processes by default.
        progress: Shows a progress bar, with this title if it is text.

    Returns:
        The trial's pytree as NumPy arrays, with leading axes `(complexes, grid, draws)`. The first
        is there only for a stack, and the second only with a grid; a `Grid` has one for each
        of its own. Random keys stay JAX keys. `summarize` gives means and intervals.

    >>> def trial(key, cx, scale):
    ...     return scale * wsc.betti(cx)[0]
    >>> both = wsc.stack([wsc.from_simplices([(0, 1)]), wsc.from_simplices([(0,), (1,)])])
    >>> wsc.sweep(jax.random.key(0), trial, [1, 10], both, progress=False)[..., 0].tolist()
    [[1, 10], [2, 20]]
    """
    draws = whole_number("draws", draws)
    chunk = LARGEST_CHUNK if chunk is None else whole_number("chunk", chunk)
    if not traced and (memory != MEMORY or devices is not None):
        raise ValueError("`memory` and `devices` concern compiled trials; drop them, or `traced`")
    source = None
    if isinstance(complexes, Derived):
        complexes, source = complexes.value, complexes.source
    held = sum(map(is_complex, jax.tree.leaves(complexes, is_complex)))
    if complexes is not None and (isinstance(complexes, list) or held != 1):
        raise TypeError("complexes must hold one Complex; join several with stack")

    points = points_of(grid)
    stacked = stack_shape(complexes)
    complexes = jax.tree.map(masked_as_nan, complexes)
    members = jax.tree.map(lambda a: np.asarray(a) if stacked else np.asarray(a)[None], complexes)
    trials = Trials(
        key=key if is_key(key) else jax.random.wrap_key_data(key),
        grid=points.values,
        members=members,
        source=members if source is None else source,
        shape=(math.prod(stacked), points.total, draws),
    )
    axes = ({"complexes": math.prod(stacked)} if stacked else {}) | points.axes | {"draws": draws}
    with Store(axes, None if folder is None else Path(folder), progress) as store:
        if traced:
            tree = run_traced(trial, trials, store, chunk, memory, devices or jax.devices())
        else:
            tree = run_untraced(trial, trials, store, chunk)
    return jax.tree.unflatten(tree, store.arrays((*stacked, *points.shape, draws)))
