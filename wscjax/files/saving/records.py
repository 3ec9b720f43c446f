"""The classes that a file may name."""

import dataclasses
from typing import Any

import wscjax


def record_class(name: str) -> Any:
    """The public record of that name, if there is one. A file can make nothing else."""
    cls = getattr(wscjax, name) if name in dir(wscjax) else None
    is_record = isinstance(cls, type) and (dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"))
    return cls if is_record else None
