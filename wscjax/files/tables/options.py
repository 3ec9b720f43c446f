"""What the user says about the layout and the meaning of a table."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

Column = str | int
Columns = Column | Sequence[Column]

NONE = "none"
# The options that only some shapes of table have a use for.
OF_EDGES = "source target value snapshot link line count minus outcome direction features"
_LAYOUT = f"{OF_EDGES} node route step rows"


class Options(SimpleNamespace):
    """The arguments of `read_flows`, by their names. `links` has been read, and is a `Table`."""

    def but(self, **changes: Any) -> "Options":
        return Options(**vars(self) | changes)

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


def listed(given: Any) -> list:
    """The values of an option that takes one or several. A mapping gives texts KEY=VALUE."""
    if isinstance(given, Mapping):
        return [f"{name}={value}" for name in given for value in listed(given[name])]
    if given is None:
        return []
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)
