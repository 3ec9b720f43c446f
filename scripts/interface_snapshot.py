"""Print the public interface of the wscjax on the path, as JSON.

`release_fixtures.py` keeps it at each release, and `tests/test_released_interface.py` holds all
later code to it.
"""

import argparse
import dataclasses
import inspect
import json
import runpy
from collections.abc import Callable, Iterator
from typing import Any, Unpack, get_args, get_origin
from unittest import mock

import wscjax as wsc

PRIVATE_FIELDS = {"Complex": {"faces", "ids", "pivots", "ticket", "holes", "padded"}}
"""Fields that are documented as free to change. Users do not construct such a class."""


def interface() -> dict[str, dict[str, Any]]:
    """An entry for each public name, method and command. None says where its code lives."""
    found = {}
    for name, value in sorted(public_values().items()):
        if inspect.isclass(value):
            found.update(of_class(name, value))
        else:
            found[name] = {"arguments": arguments(value)} if callable(value) else {}
    return found | dict(of_command("wscjax", command_line()))


def public_values() -> dict[str, Any]:
    """By name, with those of a public module under its own."""
    found = {name: getattr(wsc, name) for name in wsc.__all__}
    for prefix, module in list(found.items()):
        if inspect.ismodule(module):
            found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found


def arguments(function: Callable) -> list[str]:
    """Each as "KIND name" or "KIND name=default". `jit` and `functools.wraps` are seen through."""
    found = []
    for p in inspect.signature(function).parameters.values():
        default = "" if p.default is p.empty else f"={shown(p.default)}"
        found.append(f"{p.kind.name} {p.name}{default}")
        if get_origin(p.annotation) is Unpack:
            keys = get_args(p.annotation)[0].__annotations__
            found += [f"KEYWORD_ONLY {key}=..." for key in keys]
    return found


def shown(default: Any) -> str:
    """A default, in words that do not depend on addresses or modules."""
    if dataclasses.is_dataclass(default) and not inspect.isclass(default):
        return f"{type(default).__name__}(...)"
    return getattr(default, "__name__", None) or repr(default)


def of_class(name: str, kind: type) -> Iterator[tuple[str, dict[str, Any]]]:
    members = {key for key in dir(kind) if not key.startswith("_")}
    entry: dict[str, Any] = {}
    if dataclasses.is_dataclass(kind):
        members |= {field.name for field in dataclasses.fields(kind)}
    if name not in PRIVATE_FIELDS:
        entry["arguments"] = arguments(kind)
    if issubclass(kind, tuple):
        members -= {"count", "index"} - set(kind._fields)
        entry["unpacks to"] = unpacked(kind)
    members -= PRIVATE_FIELDS.get(name, set())
    yield name, entry | {"attributes": sorted(members)}
    for key in sorted(members):
        if inspect.isroutine(method := getattr(kind, key, None)):
            yield f"{name}.{key}", {"arguments": arguments(method)}


def unpacked(record: Any) -> list[str]:
    """The fields that iteration gives, in order."""
    return list(tuple.__new__(record, record._fields))


def command_line() -> argparse.ArgumentParser:
    """The parser, caught as `python -m wscjax` is about to use it."""

    class Caught(Exception):
        pass

    def catch(parser: argparse.ArgumentParser, *args: Any, **kwargs: Any) -> None:
        raise Caught(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", catch):
            runpy.run_module("wscjax", run_name="__main__")
    except Caught as caught:
        return caught.args[0]
    raise RuntimeError("`python -m wscjax` parsed no arguments; tell this script of its parser")


def of_command(name: str, parser: argparse.ArgumentParser) -> Iterator[tuple[str, dict[str, Any]]]:
    """An entry for the command, and one for each of its flags, operands and subcommands."""
    operands, required = 0, []
    for action in parser._actions:
        keys = action.option_strings or [f"<{(operands := operands + 1)}>"]
        required += keys[:1] if action.required else []
        if isinstance(action, argparse._SubParsersAction):
            for word, command in action.choices.items():
                yield from of_command(f"{name} {word}", command)
            continue
        entry: dict[str, Any] = {"takes": 1 if action.nargs is None else action.nargs}
        if action.choices is not None:
            entry["choices"] = list(action.choices)
        yield from ((f"{name} {key}", entry) for key in keys)
    yield f"{name} ...", {"required": required}


def as_json() -> str:
    """The interface, with one entry to a line."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in interface().items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


if __name__ == "__main__":
    print(as_json(), end="")
