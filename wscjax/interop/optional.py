"""Libraries that a plain install does not have."""

import importlib
from types import ModuleType


def require(name: str) -> ModuleType:
    """The library `name`, which the extra of the same name installs."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this conversion needs {name} ({error}); install the extra: "
            f"pip install 'wscjax[{name}]'",
            name=error.name,
        ) from error
