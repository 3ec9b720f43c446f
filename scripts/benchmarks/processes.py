"""Running Python in a new process, with no disk cache, and timing it."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("WSCJAX_SHARED", ROOT.parent / "shared"), "data").resolve()


def cold(folder: str) -> dict[str, str]:
    """The environment, with its cache in this empty folder."""
    env = os.environ | {"XDG_CACHE_HOME": folder, "OPENBLAS_NUM_THREADS": "1"}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    return env


def python(folder: str, *arguments: Any) -> tuple[str, float]:
    """The output of a process that works in `folder`, and the CPU seconds that it took."""
    before = os.times()
    run = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=cold(folder), capture_output=True, text=True
    )
    after = os.times()
    if run.returncode:
        sys.exit(run.stderr)
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return run.stdout, user + system


def is_missing(table: Path, title: str) -> bool:
    if not table.exists():
        print(f"| {title} | left out: {table} is missing; set WSCJAX_SHARED |")
    return not table.exists()
