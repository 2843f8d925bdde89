"""Finding JAX's own composite functions in a trace.

Each pattern is the installed JAX's trace of that function, and every equation and constant must
match. So a look-alike is left alone, and a JAX that rewrites the function is followed.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from .tracing import is_float, trace_flat


def recognised(
    trace: ClosedJaxpr, functions: Mapping[Any, int]
) -> dict[Any, tuple[Any, list[Any]]]:
    """For each variable that is one of these functions: the function, and its arguments' atoms.

    `functions` gives their numbers of arguments.
    """
    makers, found = _makers(trace), {}
    # Each ends in a call or uses one of these, so most traces need no pattern at all.
    if any(
        e.primitive.name in ("custom_jvp_call", "erf", "erfc", "lgamma") for e in trace.jaxpr.eqns
    ):
        for function, count in functions.items():
            for variable in filter(lambda v: is_float(v.aval), makers):
                pattern, own = _pattern(function, count, variable.aval.shape, variable.aval.dtype)
                seen: dict[Any, Any] = {}
                if _matches(pattern.outvars[0], variable, own, makers, seen):
                    found[variable] = function, [seen[atom] for atom in pattern.invars]
    return found


def _makers(trace: ClosedJaxpr) -> dict[Any, Any]:
    return {variable: e for e in trace.jaxpr.eqns for variable in e.outvars}


@functools.cache
def _pattern(function: Any, count: int, shape: tuple[int, ...], dtype: Any) -> tuple[Any, dict]:
    trace = trace_flat(function, *[jax.ShapeDtypeStruct(shape, dtype)] * count)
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
        and first.outvars.index(wanted) == second.outvars.index(atom)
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
