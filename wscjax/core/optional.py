"""Libraries that a plain install does not have."""

import importlib
from types import ModuleType


def require(name: str, purpose: str = "this conversion", extra: str | None = None) -> ModuleType:
    """The module `name`, which the extra of that name installs unless `extra` is another."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{purpose} needs {name} ({error}); install the extra: "
            f"pip install 'wscjax[{extra or name}]'",
            name=error.name,
        ) from error
