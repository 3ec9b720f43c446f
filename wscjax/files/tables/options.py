"""What the user says about the layout and the meaning of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wscjax.files.tables.cells import Table

Column = str | int
Columns = Column | Sequence[Column]

NONE = "none"
# The options that only some shapes of table have a use for.
_LAYOUT = (
    "source target value snapshot link line count minus outcome direction features node route step "
    "rows"
)


@dataclass(frozen=True)
class Options:
    """These are arguments of `read_flows`."""

    source: Column | None = None
    target: Column | None = None
    value: Column | None = None
    snapshot: Columns | None = None
    link: Column | None = None
    line: Column | None = None
    links: Table | None = None  # The ends of each line, as read.
    count: bool = False
    minus: Column | None = None
    outcome: Column | None = None
    direction: Column | None = None
    features: Columns | None = None
    node: Column | None = None
    route: Column | None = None
    step: Column | None = None
    rows: str | None = None
    shape: str | None = None
    decimal: str | None = None
    missing: Any = None
    log: bool = False
    repeats: str | None = None
    empty: str = "unobserved"
    absent: str | None = None
    dates: str | None = None
    merge: Any = None
    drop: Any = None
    where: Any = None
    directed: bool = False

    def given(self) -> set[str]:
        """The options that concern the layout and are set."""
        values = {name: getattr(self, name) for name in _LAYOUT.split()}
        values["line"] = None if self.line == NONE else self.line
        return {name for name, value in values.items() if value is not None and value is not False}

    def allow(self, allowed: str, shape: str) -> None:
        """Refuse an option that this shape of table has no use for."""
        if unused := self.given() - set(allowed.split()):
            raise ValueError(f"`{min(unused)}` does not apply to {shape}; drop it, or set `shape`")


class Unsettled(ValueError):
    """A refusal, with values of options under which the reading would go on."""

    def __init__(self, cause: str, suggested: Mapping[str, Any], gaps: bool = False) -> None:
        super().__init__(cause, suggested, gaps)
        self.cause = cause
        self.suggested = suggested
        self.gaps = gaps  # Whether the table has unobserved flows under those options.

    def __str__(self) -> str:
        example = ", ".join(f"{name}={value!r}" for name, value in self.suggested.items())
        return f"{self.cause}. For example: {example}" if example else self.cause


def check_choice(option: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"`{option}` is {value!r}; choose from {', '.join(choices)}")


def listed(given: Any) -> list:
    """The values of an option that takes one or several. A mapping gives texts KEY=VALUE."""
    if isinstance(given, Mapping):
        return [f"{name}={value}" for name in given for value in listed(given[name])]
    if given is None:
        return []
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)
