"""First calls and a first study, each in a new process with no disk cache."""

import json
import statistics
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from processes import DATA, ROOT, cold, is_missing, python

TABLE = DATA / "electricity/flows_2024.csv"
REPEATS = 5
HEADER = """
| Work | First call | Later calls |
|---|---|---|"""
CASES = {
    "first-flow": "estimate_flow",
    "first-model": "fit_flow_model",
    "first-weights": "learn_weights",
    "first-study": "wscjax study flow",
    "first-run": "./scripts/run",
}


def first_call(name: str) -> list[float]:
    """The CPU seconds of the first call, and of a later one."""
    with TemporaryDirectory() as folder:
        return json.loads(python(folder, Path(__file__).with_name("first_call.py"), name, TABLE)[0])


def seconds_of_script(path: str) -> float:
    """By the clock, as the script fills all cores."""
    with TemporaryDirectory() as folder:
        start = time.perf_counter()
        subprocess.run([ROOT / path], cwd=folder, env=cold(folder), capture_output=True, check=True)
        return time.perf_counter() - start


def main(names: list[str]) -> None:
    print(HEADER)
    for work in (CASES[name] for name in names):
        if work.startswith("./"):
            print(f"| `{work}`, by the clock | {seconds_of_script(work):.3g} s | |")
        elif work.startswith("wscjax"):
            with TemporaryDirectory() as folder:
                print(f"| `{work}` | {python(folder, '-m', *work.split())[1]:.3g} s | |")
        elif not is_missing(TABLE, f"`{work}`"):
            runs = [first_call(work) for _ in range(REPEATS)]
            first, later = map(statistics.median, zip(*runs, strict=True))
            print(f"| `{work}` | {first:.2g} s | {later:.2g} s |", flush=True)
