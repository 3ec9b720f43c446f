"""Running a sweep's trials in chunks that fit in memory, on all devices."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import threadpool_limits

from wscjax.core.compiling import options_for
from wscjax.core.runtime import usable_cores
from wscjax.sweeps import checkpoints, programs
from wscjax.sweeps.layout import describe, to_stored
from wscjax.sweeps.store import Store
from wscjax.sweeps.trials import Trial, Trials, key_at

Chunk = tuple[np.ndarray, np.ndarray]
"""The numbers of a chunk's trials, and which of them are still to do."""
Finished = tuple[np.ndarray, list[np.ndarray]]
"""The numbers of some trials, and the leaves of their results."""

IN_FLIGHT = 2
"""Chunks queued at once: the devices run one while the host stores the one before."""

MOST_THREADS = 8
"""Chunks that a lone CPU device runs side by side. They share `memory`, so more would be tiny."""


def run_traced(
    trial: Trial, trials: Trials, store: Store, chunk: int, memory: int, devices: Sequence[Any]
) -> Any:
    """Fill the store, and give the structure of a trial's result."""
    example = jax.tree.map(lambda a: a[0], (trials.members, trials.grid))
    trial, traced = programs.trace(trial, trials.key, *example)
    lowered = cache(partial(programs.lower, traced))
    store.allocate(describe(store.axes, traced.out_info))
    if store.folder is not None:
        text, constants = lowered("cpu")
        identity = checkpoints.fingerprint(text, (trials.inputs, constants))
        checkpoints.claim(store.folder, identity)
        store.label(fingerprint=identity)
        store.read()
        if jax.process_count() > 1:
            message = f"the processes differ on {store.folder}; use a shared file system."
            multihost_utils.assert_equal(np.int32(store.done.sum()), message)

    store.show_progress()
    if not store.done.all():
        program = lowered(devices[0].platform)
        runner = Runner(trial, trials, devices, program, programs.identity(traced, program))
        for index, leaves in runner.run(chunk, memory, store.done.copy()):
            store.keep(index, leaves)
            store.save()
    return jax.tree.structure(traced.out_info)


class Runner:
    """Lays trials out in rows that share a complex, so that each row factors it only once."""

    def __init__(
        self,
        trial: Trial,
        trials: Trials,
        devices: Sequence[Any],
        program: programs.Program,
        name: str | None,
    ) -> None:
        """`name` tells the trial from all others, so that its compiled program can be kept."""
        self.options = options_for(program.text, devices[0].platform)
        key, self.grid, self.members, _, self.shape = trials
        self.key_data = np.asarray(jax.random.key_data(key))
        self.mesh = Mesh(np.array(devices), "rows")
        # XLA gains little from a second core on a trial's small arrays, so each core gets a chunk.
        is_lone_cpu = [device.platform for device in devices] == ["cpu"]
        self.threads = min(usable_cores(), MOST_THREADS) if is_lone_cpu else 1
        self.identity = name and (name, key.dtype, tuple(devices), jax.enable_x64.value)
        wrap = partial(jax.random.wrap_key_data, impl=jax.random.key_impl(key))
        over = _in_turn if programs.uses_rbg(key, program) else jax.vmap

        def row(key_data: Array, cx: Any, value: Any, position: Array) -> Any:
            def one(value: Any, position: Array) -> Any:
                key = key_at(wrap(key_data), position)
                return [to_stored(leaf) for leaf in jax.tree.leaves(trial(key, cx, value))]

            return _each(over, one, value, position)

        def rows(*inputs: Any) -> Any:
            return _each(over, row, *inputs)

        self.split = NamedSharding(self.mesh, PartitionSpec("rows"))
        self.function = self._on_devices(rows)

    def _on_devices(self, rows: Callable) -> Any:
        """`rows`, jitted so that each device runs its share of them."""
        if self.mesh.size == 1:  # under `shard_map`, JAX would trace the trial anew
            return jax.jit(rows, in_shardings=jax.device_put(0, self.mesh.devices[0]).sharding)
        # With check_vma, jaxopt's loops can give wrong answers and no error.
        spec = self.split.spec
        sharded = jax.shard_map(
            rows, mesh=self.mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
        # Only several processes need to gather results, for which each device awaits the slowest.
        whole = NamedSharding(self.mesh, PartitionSpec())
        out = whole if self.mesh.is_multi_process else self.split
        return jax.jit(sharded, in_shardings=self.split, out_shardings=out)

    def layout(self, trials: int) -> tuple[int, int, int]:
        """Rows in a chunk, trials in a row and rows for each complex, for `trials` a device."""
        complexes, each, devices = self.shape[0], math.prod(self.shape[1:]), self.mesh.size
        pieces = min(each, max(math.ceil(each / trials), math.ceil(devices / complexes)))
        width = math.ceil(each / pieces)
        needed = math.ceil(complexes * pieces / devices)
        chunks = math.ceil(needed / max(1, trials // width))
        return math.ceil(needed / chunks) * devices, width, pieces

    def index(self, start: int, rows: int, width: int, pieces: int) -> np.ndarray:
        """The trial numbers of a chunk, with -1 in the slots past the end."""
        member, piece = np.divmod(np.arange(start, start + rows)[:, None], pieces)
        within, each = piece * width + np.arange(width), math.prod(self.shape[1:])
        return np.where((member < self.shape[0]) & (within < each), member * each + within, -1)

    def inputs(self, index: np.ndarray) -> Any:
        # Empty slots repeat a real trial of their row.
        index = np.where(index < 0, index.max(1, keepdims=True), index).clip(0)
        position = np.stack(np.unravel_index(index, self.shape), -1).astype(np.uint32)
        arrays = (
            np.tile(self.key_data, (len(index), 1)),
            jax.tree.map(lambda a: a[position[:, 0, 0]], self.members),
            jax.tree.map(lambda a: a[position[..., 1]], self.grid),
            position,
        )
        if not self.mesh.is_multi_process:
            return arrays  # a compiled program places them far faster than `device_put`
        return jax.tree.map(
            lambda a: jax.make_array_from_callback(a.shape, self.split, a.__getitem__), arrays
        )

    def compile(self, trials: int, memory: int) -> tuple[Callable, tuple[int, int, int], int]:
        """The program, its layout of up to `trials`, and how many chunks to keep in flight.

        Together, those chunks fit in `memory`.
        """
        wanted = max(IN_FLIGHT, self.threads)
        trials = min(trials, math.ceil(math.prod(self.shape) / self.threads))
        while True:
            rows, width, pieces = layout = self.layout(trials)
            compiled = self._compiled(self.inputs(self.index(0, *layout)))
            use: Any = compiled.memory_analysis()
            needed = use.temp_size_in_bytes + use.output_size_in_bytes + use.argument_size_in_bytes
            trials = rows * width // self.mesh.size
            in_flight = min(wanted, math.ceil(self.shape[0] * pieces / rows))
            if in_flight * needed <= memory:
                return compiled, layout, in_flight
            if trials == 1 and needed <= memory:
                return compiled, layout, memory // needed
            if trials == 1:
                raise ValueError(
                    f"one trial needs {needed:,} bytes; raise `memory` from {memory:,}"
                )
            trials = max(1, int(0.9 * trials * memory / (wanted * needed)))

    def _compiled(self, inputs: Any) -> Any:
        def compile_anew() -> Any:
            return self.function.lower(*inputs).compile(self.options)

        if self.identity is None:
            return compile_anew()
        leaves, tree = jax.tree.flatten(inputs)
        kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        return programs.compile_once((self.identity, tree, kinds), compile_anew)

    def run(self, trials: int, memory: int, done: np.ndarray) -> Iterator[Finished]:
        """The results of the trials that are not `done`, chunk by chunk."""
        compiled, layout, in_flight = self.compile(trials, memory)
        indices = (self.index(i, *layout) for i in range(0, self.shape[0] * layout[2], layout[0]))
        chunks = ((index, new) for index in indices if (new := (index >= 0) & ~done[index]).any())
        schedule = _side_by_side if self.threads > 1 else _queued
        # BLAS's own threads would spin on the cores that other chunks need, at twice the time.
        is_shared = self.mesh.size > 1 or min(self.threads, in_flight) > 1
        with threadpool_limits(1 if is_shared else None, "blas"):
            yield from schedule(lambda index: compiled(*self.inputs(index)), chunks, in_flight)


def _queued(launch: Callable, chunks: Iterable[Chunk], in_flight: int) -> Iterator[Finished]:
    """Launch the chunks in order, which all processes must share."""
    queue: deque[tuple[np.ndarray, np.ndarray, Any]] = deque()
    for index, new in chunks:
        queue.append((index, new, launch(index)))
        if len(queue) == in_flight:
            yield _fetch(*queue.popleft())
    while queue:
        yield _fetch(*queue.popleft())


def _side_by_side(launch: Callable, chunks: Iterable[Chunk], in_flight: int) -> Iterator[Finished]:
    """Launch the chunks from threads, as a CPU device runs each thread's programs in turn."""
    x64 = jax.enable_x64.value

    def work(index: np.ndarray, new: np.ndarray) -> Finished:
        with jax.enable_x64(x64):  # the caller's context does not reach other threads
            return _fetch(index, new, launch(index))

    running: set[Future[Finished]] = set()
    with ThreadPoolExecutor(in_flight) as pool:
        for chunk in chunks:
            finished: set[Future[Finished]] = set()
            if len(running) == in_flight:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
            running.add(pool.submit(work, *chunk))
            yield from (future.result() for future in finished)
        yield from (future.result() for future in as_completed(running))


def _each(over: Callable, function: Callable, *inputs: Any) -> Any:
    """`over(function)(*inputs)`. One lane is faster without a batch axis, and can skip branches."""
    if len(inputs[-1]) > 1:
        return over(function)(*inputs)
    result = function(*jax.tree.map(lambda a: a[0], inputs))
    return jax.tree.map(lambda a: a[None], result)


def _in_turn(function: Callable) -> Callable:
    """Like `vmap`, but as a compiled loop."""
    return lambda *inputs: jax.lax.map(lambda one: function(*one), inputs)


def _fetch(index: np.ndarray, new: np.ndarray, out: Any) -> Finished:
    """Wait for a chunk, and copy the results of its new trials to the host."""
    return index[new], [np.asarray(leaf)[new] for leaf in jax.tree.leaves(out)]
