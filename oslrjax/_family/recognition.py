"""Finding JAX's own composite functions in a trace.

Each pattern is the installed JAX's trace of that function, and every equation and constant must
match. So a look-alike is left alone, and a JAX that rewrites the function is followed.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from .tracing import flat_trace, is_float

Function = Callable[[Any], Any]


def recognised(trace: ClosedJaxpr, functions: Iterable[Function]) -> dict[Any, tuple[Any, Any]]:
    """For each variable that is one of these functions of some atom: the function and the atom."""
    makers = _makers(trace)
    found = {}
    # Each function ends in a call or uses erf, so most traces need no pattern at all.
    if any(e.primitive.name in ("custom_jvp_call", "erf", "erfc") for e in trace.jaxpr.eqns):
        for function in functions:
            for variable in filter(lambda v: is_float(v.aval), makers):
                pattern, own = _pattern(function, variable.aval.shape, variable.aval.dtype)
                seen: dict[Any, Any] = {}
                if _matches(pattern.outvars[0], variable, own, makers, seen):
                    found[variable] = function, seen[pattern.invars[0]]
    return found


def _makers(trace: ClosedJaxpr) -> dict[Any, Any]:
    return {e.outvars[0]: e for e in trace.jaxpr.eqns if len(e.outvars) == 1}


@functools.cache
def _pattern(function: Function, shape: tuple[int, ...], dtype: Any) -> tuple[Any, dict[Any, Any]]:
    trace = flat_trace(function, jax.ShapeDtypeStruct(shape, dtype))
    return trace.jaxpr, _makers(trace)


def _matches(wanted: Any, atom: Any, own: dict, makers: dict, seen: dict[Any, Any]) -> bool:
    if isinstance(wanted, Literal):
        return _same(wanted, atom)
    if wanted in seen:
        return _same(seen[wanted], atom)
    seen[wanted] = atom
    if wanted not in own:
        return wanted.aval.shape == atom.aval.shape
    first, second = own[wanted], None if isinstance(atom, Literal) else makers.get(atom)
    return (
        second is not None
        and (first.primitive, len(first.invars)) == (second.primitive, len(second.invars))
        and all(_same_setting(value, second.params[key]) for key, value in first.params.items())
        and all(
            _matches(*pair, own, makers, seen)
            for pair in zip(first.invars, second.invars, strict=True)
        )
    )


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Literal) and isinstance(second, Literal):
        return np.array_equal(first.val, second.val)
    return first is second


def _same_setting(first: Any, second: Any) -> bool:
    if hasattr(first, "eqns"):
        return len(first.eqns) == len(second.eqns) and str(first) == str(second)
    # A derivative rule is no part of the function's value.
    return callable(first) or hasattr(first, "call_wrapped") or bool(first == second)
