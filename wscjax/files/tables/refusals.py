"""Refusals that options would settle. One refusal suggests all the options that a table needs."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from wscjax.files.tables.flow_table import FlowTable
from wscjax.files.tables.options import Options, Unsettled

_TRIES = 10


def settle(read: Callable[[Options], FlowTable], options: Options) -> FlowTable:
    """Read a table. If it is refused, follow the suggestions to find what else it would need."""
    try:
        return read(options)
    except Unsettled as refusal:
        causes = [refusal.cause]
        suggested = dict(refusal.suggested)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(_TRIES if suggested else 0):
            try:
                table = read(replace(options, **suggested))
            except Unsettled as refusal:
                if not _is_new(refusal.suggested, suggested):
                    break
                causes.append(refusal.cause)
                suggested |= refusal.suggested
            except ValueError as error:
                causes.append(str(error))
                break
            else:
                raise Unsettled(_joined(causes), suggested, table.first_gap is not None)
    raise Unsettled(_joined(causes), {})


def _is_new(suggested: Mapping[str, Any], before: Mapping[str, Any]) -> bool:
    return any(before.get(name) != value for name, value in suggested.items())


def _joined(causes: list[str]) -> str:
    """The causes on one line, without repeating the file's name or the list of its columns."""
    first, *others = causes
    name = first.partition(": ")[0]
    brief = [
        cause.removeprefix(f"{name}: ").partition(" to one of its columns")[0] for cause in others
    ]
    return ". Also, ".join([first, *brief])
