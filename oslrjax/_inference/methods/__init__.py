"""The built-in tests. Each is a subclass of the public `Method`, as a user's own test is.

Every such class that a file here defines is offered under its `name`, so a new test needs no other
change. One that only stands in for another inherits that one's name, and is not listed.
"""

import importlib
import inspect
import pkgutil

from ..interface import Method


def _find_methods() -> dict[str, Method]:
    methods = {}
    for file in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{file.name}")
        for _, kind in inspect.getmembers(module, inspect.isclass):
            is_defined_here = kind.__module__ == module.__name__
            if is_defined_here and issubclass(kind, Method) and "name" in vars(kind):
                methods[kind.name] = kind()
    return dict(sorted(methods.items()))


METHODS = _find_methods()
