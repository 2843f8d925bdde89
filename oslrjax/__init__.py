"""One-sample log-rank tests against an estimated reference curve, for any survival family."""

import importlib as _importlib
import typing as _typing

from ._version import __version__ as __version__

_MODULES = ("core", "families", "plot", "special", "weights")

if _typing.TYPE_CHECKING:
    from . import plot as plot
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> _typing.Any:
        """Names load on first use, so that `oslrjax --help` does not wait for JAX."""
        if name in _MODULES:
            return _importlib.import_module(f".{name}", __name__)
        if name == "__all__" or not name.startswith("_"):
            public = _importlib.import_module("._public", __name__)
            globals().update({each: getattr(public, each) for each in public.__all__})
            globals()["__all__"] = sorted([*public.__all__, "plot"])
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
