"""The test methods. Every subclass of `Method` that a file here defines is offered by its name."""

import importlib
import pkgutil

from ..method import Method

METHODS: dict[str, Method] = {
    own.name: own()
    for module in pkgutil.iter_modules(__path__)
    for own in vars(importlib.import_module(f"{__name__}.{module.name}")).values()
    if isinstance(own, type)
    and issubclass(own, Method)
    and own.__module__.startswith(f"{__name__}.")
}
