"""Time and memory to write and read a flow table, and to read complexes."""

import csv
import itertools
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import wscjax as wsc


def write(path: Path, rows: int) -> None:
    """Write random flows on a strip of triangles, in 100 snapshots."""
    snapshot, edge = np.divmod(np.arange(rows), max(rows // 100, 1))
    columns = {
        "snapshot": snapshot,
        "source": [f"n{v}" for v in edge // 2],
        "target": [f"n{v}" for v in edge // 2 + 1 + edge % 2],
        "flow": np.random.default_rng(0).normal(size=rows),
    }
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])


def write_matrix(path: Path, values: int) -> None:
    """Write a matrix of that many cells, in which each zone sends to the next few."""
    n = int(values**0.5)
    with path.open("w", newline="") as file:
        rows = ([f"z{i}", *row] for i, row in enumerate(np.tri(n, k=3) - np.tri(n)))
        csv.writer(file).writerows([["", *(f"z{i}" for i in range(n))], *rows])


def write_wide(path: Path, values: int) -> None:
    """Write hourly flows with a column for each of 100 links."""
    hours = np.datetime64("2024-01-01T00:00") + np.arange(values // 100).astype("timedelta64[h]")
    flows = np.random.default_rng(0).normal(size=(len(hours), 100)).round(3)
    with path.open("w", newline="") as file:
        rows = ([hour, *row] for hour, row in zip(hours, flows.tolist(), strict=True))
        csv.writer(file).writerows([["time", *(f"n{i}>n{i + 1}" for i in range(100))], *rows])


def write_paths(path: Path, values: int) -> None:
    """Write 100 random walks on a line, with a row for each step."""
    walks = np.random.default_rng(0).choice([-1, 1], (100, values // 100)).cumsum(1)
    with path.open("w", newline="") as file:
        rows = ((i, step, f"n{v}") for (i, step), v in np.ndenumerate(walks))
        csv.writer(file).writerows([("id", "step", "node"), *rows])


SHAPES = {"edges": write, "matrix": write_matrix, "links": write_wide, "paths": write_paths}


def write_strip(path: Path, rows: int) -> None:
    """Write a strip of triangles as an OBJ mesh or a simplex list of that many rows."""
    is_mesh = path.suffix == ".obj"
    triangles = np.arange(rows // 2 - 1 if is_mesh else rows)[:, None] + [1, 2, 3]
    with path.open("w") as file:
        if is_mesh:
            np.savetxt(file, np.random.default_rng(0).random((triangles.max(), 3)), "v %f %f %f")
        np.savetxt(file, triangles, "f %d %d %d" if is_mesh else "%d")


def read(reader: str, path: Path) -> tuple[float, float]:
    """Return the CPU seconds taken, and the megabytes by which the peak memory rose."""
    function = getattr(wsc, reader)
    wsc.from_simplices([(0, 1)])  # Start JAX before measuring.
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    function(path)
    seconds = time.process_time() - start
    rise = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    return seconds, rise * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    print("| Shape | Values | File | Read | Memory to read |\n|---|---|---|---|---|")
    # Each step has a process of its own, because a peak cannot be reset.
    pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "flows.csv")
        for shape, rows in itertools.product(SHAPES, (100_000, 1_000_000)):
            pool.apply(SHAPES[shape], (path, rows))
            reading, memory = pool.apply(read, ("read_flows", path))
            size = f"{path.stat().st_size / 1e6:.0f} MB"
            print(f"| `{shape}` | {rows:,} | {size} | {reading:.2f} s | {memory:.0f} MB |")
        print("\n| Complex | Rows | File | Read | Memory to read |\n|---|---|---|---|---|")
        for kind, name in {"OBJ mesh": "strip.obj", "Simplex list": "strip.txt"}.items():
            for rows in (100_000, 1_000_000):
                pool.apply(write_strip, (path := Path(folder, name), rows))
                reading, memory = pool.apply(read, ("read_complex", path))
                size = f"{path.stat().st_size / 1e6:.0f} MB"
                print(f"| {kind} | {rows:,} | {size} | {reading:.2f} s | {memory:.0f} MB |")
