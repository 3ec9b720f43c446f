"""What the user says about the layout of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

Column = str | int
Columns = Column | Sequence[Column]

NONE = "none"


@dataclass(frozen=True)
class Options:
    """These are arguments of `read_flows`."""

    source: Column | None = None
    target: Column | None = None
    value: Column | None = None
    snapshot: Columns | None = None
    link: Column | None = None
    count: bool = False
    minus: Column | None = None
    direction: Column | None = None
    features: Columns | None = None
    node: Column | None = None
    route: Column | None = None
    step: Column | None = None
    decimal: str | None = None

    def given(self) -> set[str]:
        """The options that concern columns and are set."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {k for k, v in values.items() if v is not None and v is not False} - {"decimal"}

    def allow(self, allowed: str, shape: str) -> None:
        """Refuse an option that this shape of table has no use for."""
        if unused := self.given() - set(allowed.split()):
            raise ValueError(f"`{min(unused)}` does not apply to {shape}; drop it, or set `shape`")


def check_choice(option: str, value: str | None, choices: Sequence[str]) -> None:
    if value is not None and value not in choices:
        raise ValueError(f"`{option}` is {value!r}; choose from {', '.join(choices)}")
