"""Refusals that options would settle. One refusal suggests all the options that a table needs."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.options import Options, Unsettled, listed

_TRIES = 10


def settle(read: Callable[[Options], FlowTable], options: Options) -> FlowTable:
    """Read a table. If it is refused, follow the suggestions to find what else it would need."""
    try:
        return read(options)
    except Unsettled as refusal:
        causes = [refusal.cause]
        suggested = _added(options, {}, refusal.suggested)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(_TRIES if suggested else 0):
            try:
                table = read(replace(options, **suggested))
            except Unsettled as refusal:
                if (more := _added(options, suggested, refusal.suggested)) == suggested:
                    break
                causes.append(refusal.cause)
                suggested = more
            except ValueError as error:
                causes.append(str(error))
                break
            else:
                raise Unsettled(_joined(causes), suggested, table.first_gap is not None)
    raise Unsettled(_joined(causes), {})


def _added(options: Options, before: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """The suggestions so far, and new ones. A list adds to what its option already holds."""
    suggested = dict(before)
    for name, value in new.items():
        held = listed(before.get(name, getattr(options, name)))
        suggested[name] = list(dict.fromkeys(held + value)) if isinstance(value, list) else value
    return suggested


def _joined(causes: list[str]) -> str:
    """The causes on one line, without repeating the file's name or the list of its columns."""
    first, *others = causes
    name = first.partition(": ")[0]
    brief = [
        cause.removeprefix(f"{name}: ").partition(" to one of its columns")[0] for cause in others
    ]
    return ". Also, ".join([first, *brief])
