"""Signal processing on weighted simplicial complexes, in JAX.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that
`wscjax --help` does not wait for JAX.
"""

import sys as _sys

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# A pickle names the module of each record. Those of release 0.1.0 lead to the public names.
for _module in ("filter_fit", "flow", "gaussian", "selection"):
    _sys.modules[f"{__name__}.estimators.{_module}"] = _sys.modules[__name__]
_sys.modules[f"{__name__}.files.flows"] = _sys.modules[__name__]
