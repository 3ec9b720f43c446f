"""First calls and a first study, beside the first release on the same JAX, with no disk cache."""

import csv
import io
import json
import os
import statistics
import subprocess
import sys
import tarfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

RELEASE = "5e988d2"
ROOT = Path(__file__).parents[2]
TABLE = Path(
    os.environ.get("WSCJAX_SHARED", ROOT.parent / "shared"), "data/electricity/flows_2024.csv"
)
HEADER = """
| Work | The release | Ours | Ratio | Later calls: release, ours | Answers: release, ours |
|---|---|---|---|---|---|"""


def python(source: Path, folder: str, *arguments: Any) -> str:
    """The output of a new process that imports wscjax from `source` and works in `folder`."""
    env = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": folder}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    run = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=env, capture_output=True, text=True
    )
    if run.returncode:
        sys.exit(run.stderr)
    return run.stdout


def first_call(name: str, source: Path, folder: str) -> dict[str, Any]:
    script = Path(__file__).with_name("first_call.py")
    return json.loads(python(source, folder, script, name, TABLE.resolve()))


def flow_study(source: Path, folder: str) -> dict[str, Any]:
    start = time.perf_counter()
    python(source, folder, "-m", "wscjax", "study", "flow")
    seconds = time.perf_counter() - start
    with Path(folder, "results/flow/flow.csv").open() as table:
        means = [
            float(row["mean"]) for row in csv.DictReader(table) if row["method"] == "learned metric"
        ]
    return {"first": seconds, "answer": statistics.mean(means)}


CASES: dict[str, tuple[str, Callable, int]] = {
    "first-flow": ("First `estimate_flow`", partial(first_call, "estimate_flow"), 5),
    "first-model": ("First `fit_flow_model`", partial(first_call, "fit_flow_model"), 5),
    "first-study": ("`wscjax study flow`", flow_study, 1),
}
"""Each case's title, how to run it once, and how often."""


def row(title: str, run: Callable, repeats: int, release: Path) -> str:
    """Medians of runs that alternate between the release and this code."""
    old, new = [], []
    for _ in range(repeats):
        for source, runs in ((release, old), (ROOT, new)):
            with TemporaryDirectory() as folder:
                runs.append(run(source, folder))

    def medians(field: str) -> list[float]:
        return [statistics.median(one[field] for one in runs) for runs in (old, new)]

    theirs, ours = medians("first")
    times = f"{theirs:.3g} s | {ours:.3g} s | **{theirs / ours:.3g}x**"
    later = "{:.2g} s, {:.2g} s".format(*medians("later")) if "later" in new[0] else ""
    answers = "{:.6g}, {:.6g}".format(*medians("answer"))
    return f"| {title} | {times} | {later} | {answers} |"


def main(names: list[str]) -> None:
    archive = subprocess.run(["git", "archive", RELEASE, "wscjax"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"first calls are timed beside commit {RELEASE}; run them in a full git clone")
    print(HEADER)
    with TemporaryDirectory() as release:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release, filter="data")
        for title, run, repeats in map(CASES.get, names):
            if run is flow_study or TABLE.exists():
                print(row(title, run, repeats, Path(release)), flush=True)
            else:
                print(f"| {title} | left out: {TABLE} is missing; set WSCJAX_SHARED |")
