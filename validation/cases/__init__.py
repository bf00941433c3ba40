"""The parity cases. Each module here has ``cases()``, ``DIVERGENCES`` or both."""

import importlib
import pkgutil

_MODULES = [importlib.import_module(f"{__name__}.{m.name}") for m in pkgutil.iter_modules(__path__)]

CASES = [case for module in _MODULES for case in getattr(module, "cases", list)()]
DIVERGENCES = [item for module in _MODULES for item in getattr(module, "DIVERGENCES", ())]
