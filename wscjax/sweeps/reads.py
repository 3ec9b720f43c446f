"""What an untraced trial reads: the caller's own code, and the variables that this code names."""

import dis
import hashlib
import inspect
import io
import os
import pickle
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from wscjax.sweeps.layout import to_stored
from wscjax.sweeps.trials import without_ticket
from wscjax.topology.record import Complex

LIBRARIES = "<frozen", sysconfig.get_path("stdlib"), f"{Path(__file__).parents[1]}{os.sep}"
"""With the installed packages, these are known by name alone."""


def digests(trial: Any) -> dict[str, str]:
    """A digest of the trial, and by name of each variable that it reaches through own code."""
    found: dict[str, str] = {}
    pending, seen = [("trial", trial)], set()

    class Pickler(pickle.Pickler):
        def persistent_id(self, x: Any) -> Any:
            if callable(x) and not isinstance(x, type):
                x = inspect.unwrap(x, stop=_is_own)
            if _is_own(x) and x not in seen and not isinstance(x, ModuleType):
                seen.add(x)
                pending.extend(_attributes(x) if isinstance(x, type) else _variables(x))
            return _stand_in(x)

    for name, value in pending:
        pickler = Pickler(file := io.BytesIO(), 4)
        pickler.fast = True  # or else equal values would differ by which of them are one object
        with suppress(Exception):  # an open file, a lock or a cycle, of which nothing can be known
            pickler.dump(value)
            found[name] = hashlib.sha256(found.get(name, "").encode() + file.getvalue()).hexdigest()
    return found


def _stand_in(x: Any) -> Any:
    """What is pickled in place of `x`, if that has no pickle, or one that varies."""
    match x:
        case FunctionType() if _is_own(x):
            return x.__code__, x.__defaults__, x.__kwdefaults__
        case FunctionType() | type() | ModuleType():
            return x.__name__
        case CodeType():
            return x.co_code, x.co_consts, x.co_names
        case jax.Array():
            return np.asarray(to_stored(x))
        case set() | frozenset():
            return sorted(map(repr, x))
        case Complex():
            return jax.tree.leaves(without_ticket(x)), x.labels
    return None


def _variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """Those that a function closes over, its globals, and what it takes from own modules."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            yield name, cell.cell_contents
    steps = list(_instructions(function.__code__))
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    attributes = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    for name in sorted(names & function.__globals__.keys()):
        yield name, (value := function.__globals__[name])
        if isinstance(value, ModuleType) and _is_own(value):
            yield from ((a, vars(value)[a]) for a in sorted(attributes & vars(value).keys()))


def _attributes(cls: type) -> Iterator[tuple[str, Any]]:
    yield cls.__name__, cls.__bases__
    for name, value in vars(cls).items():
        if name in ("__call__", "__init__") or not name.startswith("__"):
            yield name, getattr(value, "fget", value)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        yield from _instructions(inner) if isinstance(inner, CodeType) else ()


def _is_own(x: Any) -> bool:
    """Whether this is a function, class or module of the caller's. A notebook's has no file."""
    if isinstance(x, FunctionType):
        path = x.__code__.co_filename
    elif isinstance(x, type | ModuleType):
        module = vars(inspect.getmodule(x) or os)
        path = module.get("__file__") or ("" if module["__name__"] == "__main__" else "<frozen")
    else:
        return False
    return not (path.startswith(LIBRARIES) or "-packages" in path)
