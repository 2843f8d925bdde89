"""A digest of a trace that is the same in another process, and differs if any number does."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

# Rules for derivatives are not part of a trace, so only those whose version is known are allowed.
_KNOWN_SOURCES = tuple(
    f" at {Path(x).parent}{os.sep}" for x in (jax.__file__, Path(__file__).parent)
)


def digest_of(closed: Any) -> str | None:
    """None if the trace holds code that it does not show, such as a user's own derivative."""
    try:
        return hashlib.sha256("\n".join(_lines(closed)).encode()).hexdigest()
    except (TypeError, AttributeError):
        return None


def _lines(closed: Any) -> Iterator[str]:
    jaxpr, names = getattr(closed, "jaxpr", closed), dict[Any, int]()

    def atoms(each: Any) -> str:
        return " ".join(
            _numbers(x.val)
            if isinstance(x, Literal)
            else f"{names.setdefault(x, len(names))}{x.aval}"
            for x in each
        )

    yield from map(_numbers, getattr(closed, "consts", ()))
    yield atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield f"{equation.primitive.name} {atoms(equation.invars)} -> {atoms(equation.outvars)}"
        params = dict(equation.params)
        if params.pop("jvp_jaxpr_fun", None):
            source = params["call_jaxpr"].jaxpr.debug_info.func_src_info
            if not any(known in source for known in _KNOWN_SOURCES):
                raise TypeError
            yield source
        for name, value in sorted(params.items()):
            for own in value if type(value) is tuple else [value]:
                if hasattr(own, "eqns"):
                    yield from (name, *_lines(own), "end")
                elif callable(own) or " at 0x" in repr(own) or "..." in repr(own):
                    raise TypeError
                else:
                    yield f"{name}={own!r}"
    yield atoms(jaxpr.outvars)


def _numbers(values: Any) -> str:
    array = np.asarray(values)
    return f"{array.dtype}{array.shape}{array.tobytes().hex()}"
