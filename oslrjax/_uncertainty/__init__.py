"""A reference's sources of error. Each `Source` that a file here defines is known by its key."""

import importlib
import pkgutil

from .._family.uncertainty import Source

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

SOURCES = Source.kinds
