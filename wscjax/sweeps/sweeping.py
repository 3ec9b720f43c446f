"""Mapping a trial over complexes, a grid and draws: in chunks, on all devices, resumably."""

import dataclasses
import math
import os
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any, TypedDict

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from tqdm import tqdm

from wscjax.core.compiling import options_for
from wscjax.core.entry import masked_as_nan
from wscjax.sharding.calls import on_any_mesh
from wscjax.sweeps import checkpoints, programs
from wscjax.sweeps.grids import points_of
from wscjax.sweeps.layout import describe, from_stored, is_key
from wscjax.sweeps.programs import Trial
from wscjax.sweeps.running import Runner
from wscjax.topology.record import Complex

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
    memory: int = 2**30,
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
        trial: A traceable function that returns a pytree of arrays.
        grid: A `Grid` of named axes. Or an array, or a pytree of arrays, with one entry for each
            point on the first axis.
        complexes: A `stack` of complexes, or one complex for all trials. It may sit in a tuple
            or dict beside arrays of your own with the same leading axis.
        draws: Repeats of each pair of complex and grid point.
        memory: The bytes that running chunks may use on each device, by the compiler's count.
        chunk: The most trials to run at once on each device; 1024 by default.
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
    if draws < 1 or (chunk is not None and chunk < 1):
        raise ValueError(f"draws is {draws} and chunk is {chunk}; each must be 1 or more")
    source = None
    if isinstance(complexes, Derived):
        complexes, source = complexes.value, complexes.source
    held = [x for x in jax.tree.leaves(complexes, _is_complex) if _is_complex(x)]
    if complexes is not None and (isinstance(complexes, list) or len(held) != 1):
        raise TypeError("complexes must hold one Complex; join several with stack")
    points = points_of(grid)
    stacked = held[0].counts.shape[:-1] if held else ()
    complexes = jax.tree.map(masked_as_nan, complexes)
    members = jax.tree.map(lambda a: np.asarray(a if stacked else a[None]), complexes)
    shape = (math.prod(stacked), points.total, draws)
    devices = devices or jax.devices()
    if not is_key(key):
        key = jax.random.wrap_key_data(key)

    example = jax.tree.map(lambda a: a[0], (members, points.values))
    trial, single = programs.trace(trial, key, *example)
    lowered = cache(partial(programs.lower, single))
    axes = ({"complexes": shape[0]} if stacked else {}) | points.axes | {"draws": draws}
    layout = describe(axes, single.out_info)
    results = [np.empty((math.prod(shape), *kind.shape), kind.dtype) for kind in layout.leaves]
    done = np.zeros(math.prod(shape), bool)

    def keep(index: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        for result, leaf in zip(results, leaves, strict=True):
            result[index] = leaf
        done[index] = True

    if folder is not None:
        given = _without_ticket(members if source is None else source)
        inputs = jax.random.key_data(key), points.values, given, shape
        program, constants = lowered("cpu")
        identity = checkpoints.fingerprint(program, (inputs, constants))
        checkpoints.claim(Path(folder), identity)
        checkpoints.write_manifest(Path(folder), identity, layout)
        for stored in checkpoints.read_chunks(Path(folder), layout):
            keep(*stored)
        if jax.process_count() > 1:
            message = f"the processes see different chunks in {folder}; use a shared file system."
            multihost_utils.assert_equal(np.int32(done.sum()), message)

    first = jax.process_index() == 0
    title = progress if isinstance(progress, str) else None
    hidden = not (progress and first)
    with tqdm(None, title, len(done), initial=int(done.sum()), unit="trial", disable=hidden) as bar:
        if not done.all():
            own = lowered(devices[0].platform)
            runner = Runner(
                key,
                trial,
                points.values,
                members,
                shape,
                devices,
                batched=not programs.uses_rbg(key, own),
                name=programs.identity(single, own),
                options=options_for(own.text, devices[0].platform),
            )
            for index, leaves in runner.run(chunk or LARGEST_CHUNK, memory, done.copy()):
                keep(index, leaves)
                if folder is not None and first:
                    checkpoints.write_chunk(Path(folder), index, leaves)
                bar.update(len(index))
    if folder is not None and first:
        checkpoints.tidy(Path(folder))
    arrays = [
        from_stored(result.reshape(*stacked, *points.shape, draws, *kind.shape), kind)
        for result, kind in zip(results, layout.leaves, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(single.out_info), arrays)


def _is_complex(x: Any) -> bool:
    return isinstance(x, Complex)


def _without_ticket(members: Any) -> Any:
    """A kept factorisation changes no result, and has another number in each process."""
    return jax.tree.map(
        lambda x: dataclasses.replace(x, ticket=x.ticket * 0) if _is_complex(x) else x,
        members,
        is_leaf=_is_complex,
    )
