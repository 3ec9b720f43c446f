"""Guards against the ways in which JAX's CPU runtime can fail without a word."""

import inspect
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import jaxlib

FAULTS = {
    # Constant folding scrambles a gather: openxla/xla#34260.
    ((0, 0, 0), (0, 8, 1)): "can give wrong numbers when jit closes over a complex and its signals",
    # Batched factorisations wait on XLA's thread pool from inside it.
    ((0, 10, 0), (0, 11, 0)): "can hang for ever in batched linear algebra on a CPU",
}
"""The first and the last release of jaxlib that has each fault."""
SOUND = ">=0.8.2,!=0.10.*,!=0.11.0"
MAPPINGS, MAPPING_LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
RESERVE = 0.1
"""The share of the memory mappings to keep free. One call can take a hundredth of them."""
PER_PROGRAM = 1000
"""More mappings than one program holds. Counting them is slow, so it waits until it may matter."""

kept_programs: dict[Any, Any] = {}
"""Compiled programs that the library holds itself, and releases together with JAX's."""


def warn_caller(message: str) -> None:
    """Warn at the line that called into this package, so that each such line warns once."""
    frame, level, package = inspect.currentframe(), 1, str(Path(__file__).parents[1]) + os.sep
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def usable_cores() -> int:
    """The cores that this process may run on, which a cluster's scheduler can limit."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def check_jaxlib(version: str) -> None:
    """Warn of a jaxlib that the package's requirements exclude, but that is installed anyway."""
    release = tuple(map(int, re.findall(r"\d+", version)[:3]))
    for (first, last), fault in FAULTS.items():
        if first <= release <= last:
            warn_caller(f"jaxlib {version} {fault}; run pip install 'jax{SOUND}' 'jaxlib{SOUND}'")


class _Mappings:
    """Each compiled program holds memory mappings, and Linux kills a process that has too many."""

    def __init__(self) -> None:
        self.compiled = True  # since the last look
        self.most_used = float("inf")  # the last count, plus the most that later programs hold
        self.freed = float("inf")  # how many were free after the last clearing

    def note(self, event: str, *_: Any, **__: Any) -> None:
        if event.endswith("backend_compile_duration"):
            self.compiled = True
            self.most_used += PER_PROGRAM

    def keep_room(self) -> None:
        """Release JAX's compiled programs, with a warning, if the mappings are running out."""
        if not self.compiled:
            return
        self.compiled = False
        try:
            limit = int(MAPPING_LIMIT.read_text())
            if self.most_used < (1 - RESERVE) * limit:
                return
            self.most_used = MAPPINGS.read_bytes().count(b"\n")
        except (OSError, ValueError):  # other systems have no such limit
            return
        free = limit - self.most_used
        # If something else holds most of them, clearing at every call would gain nothing.
        if free < min(RESERVE * limit, self.freed / 2):
            jax.clear_caches()
            kept_programs.clear()
            self.freed = limit - MAPPINGS.read_bytes().count(b"\n")
            warn_caller(
                "compiled programs were about to use up this process's memory mappings, so "
                "jax.clear_caches() was called. Each size of complex compiles anew; pad them to "
                "one size with wscjax.stack, and map over that"
            )


_mappings = _Mappings()
keep_room_for_programs = _mappings.keep_room
jax.monitoring.register_event_duration_secs_listener(_mappings.note)
check_jaxlib(jaxlib.__version__)
