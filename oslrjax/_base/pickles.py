"""A pickle names our private modules and fields, so it serves one release and says so in others."""

import sys
from typing import Any

from .errors import InputError

_MESSAGE = (
    "If this is a pickle, it is from another release of oslrjax, and this one cannot load it. "
    "In that release, write a fit or a design with its save method, whose files every later "
    "release opens. Declare a family again, and compute a result again."
)


class _GoneModule(InputError, ModuleNotFoundError):
    pass


def gone(name: str) -> Any:
    """The `__getattr__` of a module that has lost a class which was pickled."""
    # pickle replaces an AttributeError's message, and whatever else looks in a module expects one.
    if name[0].isupper() or name == "_statistic_at":
        raise InputError(f"There is no {name} in this release. {_MESSAGE}")
    raise AttributeError(name)


def require_fields(state: dict[str, Any], *names: str) -> dict[str, Any]:
    """For a `__setstate__`: the state, if it has the fields that this release needs."""
    for name in names:
        if name not in state:
            raise InputError(f"This object has no {name}. {_MESSAGE}")
    return state


class _LastFinder:
    """Python asks it only for a module that no other finder has."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name.startswith("oslrjax._"):
            raise _GoneModule(f"There is no module {name}. {_MESSAGE}")


def explain_missing_modules() -> None:
    if _LastFinder not in sys.meta_path:
        sys.meta_path.append(_LastFinder)
