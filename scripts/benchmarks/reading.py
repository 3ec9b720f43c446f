"""Time and memory to write and read a flow table."""

import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import wscjax as wsc
from wscjax.files.writing import write_table


def write(path: Path, rows: int) -> float:
    """Write random flows on a strip of triangles, in 100 snapshots. Return the seconds taken."""
    snapshot, edge = np.divmod(np.arange(rows), max(rows // 100, 1))
    columns = {
        "snapshot": snapshot,
        "source": [f"n{v}" for v in edge // 2],
        "target": [f"n{v}" for v in edge // 2 + 1 + edge % 2],
        "flow": np.random.default_rng(0).normal(size=rows),
    }
    start = time.perf_counter()
    write_table(path, columns)
    return time.perf_counter() - start


def read(path: Path) -> tuple[float, float]:
    """Return the seconds taken, and the megabytes by which the peak memory rose."""
    read_flows = wsc.read_flows
    wsc.from_simplices([(0, 1)])  # Start JAX before measuring.
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    read_flows(path)
    seconds = time.perf_counter() - start
    rise = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return seconds, rise * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    print("| Rows | File | Write | Read | Memory to read |\n|---|---|---|---|---|")
    # Each step has a process of its own, because a peak cannot be reset.
    pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flows.csv")
        for rows in (100_000, 1_000_000):
            writing = pool.apply(write, (path, rows))
            reading, memory = pool.apply(read, (path,))
            times = f"{writing:.2f} s | {reading:.2f} s"
            print(f"| {rows:,} | {path.stat().st_size / 1e6:.0f} MB | {times} | {memory:.0f} MB |")
