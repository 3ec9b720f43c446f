"""Time wscjax beside its peers, in float64, and print Markdown tables."""

import argparse
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import cells
import cold
import filling
import jax
import reading
from cases import CASES, decomposition
from matplotlib import pyplot as plt
from matplotlib.ticker import NullFormatter

jax.config.update("jax_enable_x64", True)
HEADER = """| Work | Peer | Peer's time | Ours | Ratio | Compile | Peak memory | Answers apart |
|---|---|---|---|---|---|---|---|"""
SIZES = (10**4, 3 * 10**4, 10**5, 3 * 10**5, 10**6)
WITH_ARGUMENTS = {
    "batches": ("import batches; raise SystemExit(batches.main())", ()),
    "breadth": (
        "from breadth import timing; raise SystemExit(not timing.main())",
        ("*/plain/large/float64", "*/vmap/small/float64"),  # all rows take about an hour
    ),
}
"""The code that runs each, and its arguments if none are given."""
compiling: list[float] = []


def note_compilation(event: str, start: float, end: float, **_: Any) -> None:
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        compiling.append(end - start)


jax.monitoring.register_event_time_span_listener(note_compilation)


def timed(function: Callable, calls: int) -> tuple[float, Any]:
    """Seconds a call, less any that JAX spent on lowering and compiling; and the result."""
    compiling.clear()
    start = time.perf_counter()
    for _ in range(calls):
        result = function()
        # `jax.block_until_ready` would charge a NumPy peer for an exception on each array.
        for leaf in jax.tree.leaves(result):
            if isinstance(leaf, jax.Array):
                leaf.block_until_ready()
    return (time.perf_counter() - start - sum(compiling)) / calls, result


def measure(make: Callable, *args: Any) -> dict[str, Any]:
    """Medians of alternating runs: up to nine of each, or 30 s."""
    case = make(*args)
    start = time.perf_counter()
    found = jax.block_until_ready(case.ours())
    first = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # before the peer has run
    ours, peer = [], []
    while len(ours) < 9 and sum(ours) < 30:
        time.sleep(0.2)  # lets the other's worker threads go idle
        ours.append(timed(case.ours, case.calls)[0])
        if sum(peer) < 30:
            time.sleep(0.2)
            seconds, expected = timed(case.peer, case.calls)
            peer.append(seconds)
    return {
        "ours": statistics.median(ours),
        "peer": statistics.median(peer),
        "compile": max(0, first - statistics.median(ours)),
        "peak": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "apart": case.compare(found, expected),
    }


def isolated(*args: Any) -> dict[str, Any]:
    """`measure` in a new process, as a peak of memory cannot be reset."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, *args).result()


def scaling(picture: Path) -> None:
    runs = [isolated(decomposition, edges, 1) for edges in SIZES]
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True, layout="constrained")
    left.loglog(SIZES, [run["peer"] for run in runs], "s-", color="#E69F00", label="SciPy splu")
    left.loglog(SIZES, [run["ours"] for run in runs], "o-", color="#0072B2", label="wscjax")
    left.set(ylabel="seconds", title="Triangle list to decomposition")
    right.loglog(SIZES, [run["peak"] for run in runs], "o-", color="#0072B2", label="wscjax")
    right.set(ylabel="GB", title="Peak memory of the process", yticks=[0.1, 0.2, 0.5, 1, 2])
    for panel in (left, right):
        for axis in (panel.xaxis, panel.yaxis):
            axis.set(major_formatter="{x:,.7g}", minor_formatter=NullFormatter())
        panel.set_xlabel("edges")
        panel.grid(alpha=0.25)
        panel.legend(frameon=False)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=110)
    print(f"\nwrote {picture}\n", flush=True)


def apart(name: str, *arguments: str) -> int:
    """The status of a benchmark that has its own process, and there chooses its own dtypes."""
    code, defaults = WITH_ARGUMENTS[name]
    sys.stdout.flush()
    command = [sys.executable, "-c", code, *(arguments or defaults)]
    return subprocess.run(command, cwd=Path(__file__).parent, check=False).returncode


def main() -> None:
    if sys.argv[1:2] and sys.argv[1] in WITH_ARGUMENTS:
        sys.exit(apart(*sys.argv[1:]))
    names = [*CASES, *filling.CASES, *cold.CASES, "cells", "scaling", "reading", *WITH_ARGUMENTS]
    epilog = f"Named first, {' and '.join(WITH_ARGUMENTS)} take arguments of their own, as --help."
    parser = argparse.ArgumentParser(description=__doc__, epilog=epilog)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(names)}")
    chosen = parser.parse_args().names or names
    if unknown := set(chosen) - set(names):
        parser.error(f"no benchmark is called {unknown.pop()}; choose from {', '.join(names)}")
    if CASES.keys() & chosen:
        print(HEADER)
    for work, peer, make in (CASES[name] for name in chosen if name in CASES):
        run = isolated(make)
        times = f"{run['peer']:.3g} s | {run['ours']:.3g} s | **{run['peer'] / run['ours']:.3g}x**"
        costs = f"{run['compile']:.1f} s | {run['peak']:.2f} GB"
        print(f"| {work} | {peer} | {times} | {costs} | {run['apart']} |", flush=True)
    if tables := [name for name in chosen if name in filling.CASES]:
        filling.main(tables)
    if first_calls := [name for name in chosen if name in cold.CASES]:
        cold.main(first_calls)
    if "cells" in chosen:
        cells.main()
    if "scaling" in chosen:
        scaling(Path("results/scaling.png"))
    if "reading" in chosen:
        reading.main()
    sys.exit(max((apart(name) for name in WITH_ARGUMENTS if name in chosen), default=0))


if __name__ == "__main__":
    main()
