"""Mapping a trial over complexes, a grid and draws: in chunks, on all devices, resumably."""

import dataclasses
import math
import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from tqdm import tqdm

from wscjax.sharding.calls import on_any_mesh
from wscjax.studies import checkpoints
from wscjax.studies.layout import describe, from_stored, is_key, to_stored
from wscjax.studies.running import Runner, Trial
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

    Args:
        key: A trial gets this key folded with its complex's, grid point's and draw's numbers, in
            that order. So neither chunks nor devices change its random numbers. Trials that use
            `rbg` or `unsafe_rbg` keys run in a loop instead, as `vmap` would change them.
        trial: A traceable function that returns a pytree of arrays.
        grid: An array, or a pytree of arrays, with one entry for each point on the first axis.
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
        is there only for a stack, and the second only with a grid. Random keys stay JAX keys.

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
    grid = jax.tree.map(_grid_array, grid, is_leaf=_is_list_of_values)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(grid)} or {()}
    if len(lengths) > 1 or (grid is not None and lengths & {(), (0,)}):
        raise ValueError(f"the grid's arrays have lengths {lengths}; give all one positive length")
    stacked = held[0].counts.shape[:-1] if held else ()
    points = lengths.pop()
    members = jax.tree.map(lambda a: np.asarray(a if stacked else a[None]), complexes)
    shape = (math.prod(stacked), math.prod(points), draws)
    if not is_key(key):
        key = jax.random.wrap_key_data(key)

    # The runner reuses this trace. The new `partial` keeps JAX from reusing an earlier sweep's.
    trial = jax.jit(partial(trial))
    single = trial.trace(key, *jax.tree.map(lambda a: a[0], (members, grid)))
    axes = dict(zip(("complexes", "grid", "draws"), shape, strict=True))
    if not stacked:
        del axes["complexes"]
    if not points:
        del axes["grid"]
    layout = describe(axes, single.out_info)
    results = [np.empty((math.prod(shape), *kind.shape), kind.dtype) for kind in layout.leaves]
    done = np.zeros(math.prod(shape), bool)

    def keep(index: np.ndarray, leaves: Sequence[np.ndarray]) -> None:
        for result, leaf in zip(results, leaves, strict=True):
            result[index] = leaf
        done[index] = True

    if folder is not None:
        given = _without_ticket(members if source is None else source)
        inputs = jax.random.key_data(key), grid, given, shape
        program, constants = _program(single)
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
            batched = not _uses_rbg(single.jaxpr)
            runner = Runner(key, trial, grid, members, shape, devices or jax.devices(), batched)
            for index, leaves in runner.run(chunk or LARGEST_CHUNK, memory, done.copy()):
                keep(index, leaves)
                if folder is not None and first:
                    checkpoints.write_chunk(Path(folder), index, leaves)
                bar.update(len(index))
    arrays = [
        from_stored(result.reshape(*stacked, *points, draws, *kind.shape), kind)
        for result, kind in zip(results, layout.leaves, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(single.out_info), arrays)


def _is_list_of_values(x: Any) -> bool:
    return isinstance(x, list | range) or (isinstance(x, tuple) and all(map(np.isscalar, x)))


def _grid_array(values: Any) -> np.ndarray:
    array = np.asarray(values)
    if (
        array.dtype.kind in "iu"
        and (array.astype(jax.dtypes.canonicalize_dtype(array.dtype)) != array).any()
    ):
        raise ValueError("the grid has integers past 32 bits; turn on jax_enable_x64")
    return array


def _program(traced: Any) -> tuple[str, list[Array]]:
    """A trial's compiled text, and the arrays that it closes over but the text leaves out.

    JAX 0.12 passes large ones as hidden arguments, and lists them only in a private attribute.
    """
    lowered = traced.lower(lowering_platforms=("cpu",))
    return lowered.as_text(), [to_stored(array) for array in lowered._lowering.const_args]


def _uses_rbg(jaxpr: Any) -> bool:
    """Under `vmap`, the `rbg` generators draw a whole batch from its first key alone."""
    return re.search("key<u?rbg>|rng_bit_generator", str(jaxpr)) is not None


def _is_complex(x: Any) -> bool:
    return isinstance(x, Complex)


def _without_ticket(members: Any) -> Any:
    """A kept factorisation changes no result, and has another number in each process."""
    return jax.tree.map(
        lambda x: dataclasses.replace(x, ticket=x.ticket * 0) if _is_complex(x) else x,
        members,
        is_leaf=_is_complex,
    )
