import os
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from functools import cache, partial, reduce
from pathlib import Path

import denoise_worker
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference as ref
import sweep_worker

import wscjax as wsc
from wscjax.sweeps import checkpoints, running

KEY = jax.random.key(3)
STACK = wsc.stack([ref.mixed(), wsc.from_simplices(ref.C4), wsc.from_simplices(ref.K4)])
GRID = {"scale": np.array([1.0, 2.0]), "shift": np.array([[0, 1], [2, 3]])}


def trial(key, cx, point):
    return point["scale"] * jax.random.normal(key) + point["shift"], wsc.betti(cx)[1]


def run(key=KEY, function=trial, **options):
    return wsc.sweep(key, function, GRID, STACK, **{"draws": 5, "progress": False} | options)


@cache
def one_by_one(impl):
    """The trials' values from plain calls, each with its own key."""
    root = jax.random.key(3, impl=impl)
    draw = jax.jit(lambda index: jax.random.normal(reduce(jax.random.fold_in, index, root)))
    normal = np.reshape([draw(np.uint32(index)) for index in np.ndindex(3, 2, 5)], (3, 2, 5, 1))
    return GRID["scale"][:, None, None] * normal + GRID["shift"][:, None]


@pytest.mark.parametrize("chunk", [1, 3, 10, 25, None])
def test_each_trial_gets_the_key_of_its_index(chunk):
    values, holes = run(chunk=chunk)
    assert values.shape == (3, 2, 5, 2) and holes[:, 0, 0].tolist() == [2, 1, 0]
    ref.close(values, one_by_one("threefry2x32"))


@pytest.mark.parametrize("chunk", [3, None])
@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_rbg_keys_give_each_trial_the_numbers_of_its_own_key(impl, chunk):
    ref.close(run(jax.random.key(3, impl=impl), chunk=chunk)[0], one_by_one(impl))


def test_a_trial_may_make_its_own_rbg_keys():
    @jax.jit
    def draw(seed):
        return jax.random.normal(jax.random.key(seed, impl="rbg"))

    found = wsc.sweep(KEY, lambda key, cx, seed: draw(seed), range(4))
    ref.close(found[:, 0], [draw(seed) for seed in range(4)])


def test_axes_exist_only_for_what_is_given(capsys):
    found = wsc.sweep(
        jax.random.PRNGKey(0), lambda key, cx, _: cx.counts, None, ref.mixed(), draws=4
    )
    assert found.tolist() == [[10, 14, 5]] * 4
    assert "4/4" in capsys.readouterr().err


def test_the_memory_budget_sets_the_chunks_whatever_the_length(tmp_path):
    def hungry(key, cx, _):
        return jnp.sort(jax.random.normal(key, (2000,)))[0]

    largest = []
    for draws in (100, 300):
        wsc.sweep(KEY, hungry, draws=draws, memory=10**6, folder=tmp_path / str(draws))
        largest.append(
            max(len(index) for index, _ in checkpoints.read_chunks(tmp_path / str(draws)))
        )
    assert all(5 < n <= 10**6 / (8 * 2000) for n in largest)
    with pytest.raises(ValueError, match="raise `memory`"):
        wsc.sweep(KEY, hungry, memory=1000)


@pytest.mark.parametrize(
    ("cores", "room", "in_flight"),
    [(1, 1.5, 1), (1, 2.5, 2), (1, 30, 2), (4, 1.5, 1), (4, 2.5, 2), (4, 30, 4)],
)
def test_the_chunks_in_flight_fit_in_memory_together(cores, room, in_flight, monkeypatch):
    """`room` is the budget in results of one trial, which outweigh all else."""
    size, held, moments, full = 80_000, [], [], threading.Event()
    compile_chunk, fetch = running.Runner.compile, running._fetch

    def watched_compile(*args):
        program, *plan = compile_chunk(*args)

        def launch(*inputs):
            out = program(*inputs)
            held.append(jax.tree.leaves(out)[0].nbytes)
            moments.append(held.copy())
            if len(held) == in_flight:
                full.set()
            return out

        return launch, *plan

    def watched_fetch(*args):
        assert full.wait(60)  # so that no thread ends before the last has begun
        held.pop(0)
        return fetch(*args)

    monkeypatch.setattr(running, "usable_cores", lambda: cores)
    monkeypatch.setattr(running.Runner, "compile", watched_compile)
    monkeypatch.setattr(running, "_fetch", watched_fetch)
    grid = np.arange(60.0)
    found = wsc.sweep(KEY, lambda key, cx, v: jnp.full(size // 8, v), grid, memory=int(room * size))
    assert (found == grid[:, None, None]).all()
    assert max(map(len, moments)) == in_flight and max(map(sum, moments)) <= room * size


@pytest.mark.parametrize("x64", [False, True])
def test_threads_change_no_result_and_keep_the_callers_precision(x64, monkeypatch):
    def trial(key, cx, scale):
        return scale * jax.random.normal(key) + cx.counts[1]

    found = {}
    with jax.enable_x64(x64):
        for cores in (1, 3):
            monkeypatch.setattr(running, "usable_cores", lambda cores=cores: cores)
            found[cores] = wsc.sweep(KEY, trial, [0.1, 2.0], STACK, draws=5, chunk=2)
    assert found[3].dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_array_equal(found[1], found[3])


def test_an_interrupted_sweep_resumes_with_other_chunks(tmp_path, monkeypatch):
    write, written = checkpoints.write_chunk, []

    def fail_at_third(folder, index, leaves):
        written.append(index)
        if len(written) == 3:
            raise KeyboardInterrupt
        write(folder, index, leaves)

    monkeypatch.setattr(checkpoints, "write_chunk", fail_at_third)
    with pytest.raises(KeyboardInterrupt):
        run(chunk=3, folder=tmp_path)
    ref.close(run(chunk=10, folder=tmp_path)[0], run()[0])
    assert sorted(np.concatenate(written[:2] + written[3:])) == list(range(30))


def test_a_folder_of_another_sweep_is_refused(tmp_path):
    run(folder=tmp_path)
    before = sorted(tmp_path.iterdir())
    changes = [{"key": jax.random.key(4)}, {"draws": 6}, {"function": lambda *a: trial(*a)[0] + 1}]
    for change in changes:
        with pytest.raises(ValueError, match="another config"):
            run(folder=tmp_path, **change)
    assert sorted(tmp_path.iterdir()) == before
    before[0].write_bytes(before[0].read_bytes()[:100])
    with pytest.raises(ValueError, match="damaged"):
        run(folder=tmp_path)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: np.full(5000, seed, float),
        lambda seed: jnp.full(5000, seed, float),
        lambda seed: jax.random.split(jax.random.key(seed), 5000),
    ],
    ids=["numpy", "jax", "keys"],
)
def test_the_arrays_that_a_trial_closes_over_belong_to_it(make, tmp_path):
    def start(table):
        pick = jax.jit(lambda i: jnp.asarray(table)[i])
        return wsc.sweep(KEY, lambda key, cx, i: pick(i), [7], folder=tmp_path)

    assert start(make(1)) == start(make(1)) == make(1)[7]
    with pytest.raises(ValueError, match="another config"):
        start(make(2))


def test_a_setting_that_a_trial_reads_may_change_between_sweeps(tmp_path):
    def reading(key, cx, value):
        return scale * value

    sweep = partial(wsc.sweep, jax.random.key(0), reading, [1.0, 2.0], progress=False)
    scale = 1.0
    sweep(folder=tmp_path)
    scale = 3.0
    ref.close(sweep()[:, 0], [3, 6])
    with pytest.raises(ValueError, match="another config"):
        sweep(folder=tmp_path)


def test_a_folder_of_format_1_opens():
    folder = Path(__file__).parent / "fixtures/sweep-v1"
    checkpoints.claim(folder, "example")
    ((index, leaves),) = checkpoints.read_chunks(folder)
    assert [a.tolist() for a in (index, *leaves)] == [[2, 3], [0.5, 1.5], [True, False]]


@pytest.mark.parametrize("dtype", ["bfloat16", "float8_e4m3fn", "float8_e5m2", "int4"])
def test_narrow_results_resume(dtype, tmp_path):
    def narrow(key, cx, value):
        return (value * jnp.arange(3)).astype(dtype)

    for _ in range(2):
        found = wsc.sweep(KEY, narrow, [1.0, 2.0, -3.0], chunk=1, folder=tmp_path)
        assert found.dtype == dtype
        assert found[:, 0].astype(float).tolist() == [[0, 1, 2], [0, 2, 4], [0, -3, -6]]
        next(tmp_path.glob("chunk-*")).unlink()


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_results_may_be_random_keys(impl, tmp_path):
    root = jax.random.key(3, impl=impl)
    last = jax.random.split(
        jax.random.fold_in(jax.random.fold_in(jax.random.fold_in(root, 2), 1), 4)
    )
    for _ in range(2):
        keys = run(root, lambda key, cx, _: jax.random.split(key), folder=tmp_path)
        assert keys.shape == (3, 2, 5, 2) and keys.dtype == root.dtype
        assert (keys[2, 1, 4] == last).all()


@pytest.fixture(scope="module")
def unsharded():
    return sweep_worker.run()


@pytest.mark.parametrize("processes", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_four_devices_agree_with_one(processes, unsharded, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    unoptimized = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}  # as in this process
    with ExitStack() as started:
        workers = []
        for i in range(processes):
            cluster = [str(port), str(i)] if processes > 1 else []
            paths = [tmp_path / f"{i}.npz", tmp_path / "chunks"]
            command = [sys.executable, sweep_worker.__file__, *paths, *cluster]
            worker = subprocess.Popen(command, env=unoptimized)
            workers.append(started.enter_context(worker))
            started.callback(worker.kill)  # a distributed process ignores SIGTERM
        assert [worker.wait(300) for worker in workers] == [0] * processes
    for i in range(processes):
        with np.load(tmp_path / f"{i}.npz") as found:
            assert found["devices"] == 4 and found["converged"].all()
            ref.close(found["y"], unsharded["y"], 1e-14)
            ref.close(found["weights"], unsharded["weights"], 1e-6)


@pytest.mark.slow
def test_batched_denoising_finishes_on_four_devices(tmp_path):
    """Some releases of jaxlib deadlock when several devices factor batches of matrices."""
    command = [sys.executable, denoise_worker.__file__, tmp_path / "found.npz"]
    subprocess.run(command, check=True, timeout=600)
    with np.load(tmp_path / "found.npz") as found:
        assert found["devices"] == 4 and found["error"].shape == (4, 1, 100)
        assert np.isfinite(found["error"]).all()
        assert (found["error"].mean(-1) < found["noise"].mean(-1)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": (np.ones(2), np.ones(3))}, "lengths"),
        ({"grid": []}, "lengths"),
        ({"draws": 0}, "1 or"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        wsc.sweep(KEY, trial, **options)
