"""Questions about a trace that are answered without evaluating it.

What does it use? Can it be a family's function at all? Is it the same as one that another process
traced? Which of its parts are composite functions of JAX's, such as `ndtr`?
"""

import functools
import hashlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from .._special import SPECIAL_FUNCTION, Kernel
from .tracing import CALLS, Atom, Equation, Trace, all_equations, is_float, trace_flat

# Primitives that only pick out or rearrange numbers, and so round nothing.
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "gather", "dynamic_slice"}
# Rules for derivatives are not part of a trace, so a digest allows only those whose version is
# known: JAX's and this library's.
_KNOWN_SOURCES = tuple(
    f" at {folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1])
)
# Every composite function that is looked for has one of these, so most traces need no search.
_SIGNS_OF_COMPOSITES = {SPECIAL_FUNCTION, "custom_jvp_call", "erf", "erfc", "lgamma"}


def primitive_names(trace: Trace) -> frozenset[str]:
    return frozenset(equation.primitive.name for equation in all_equations(trace.jaxpr))


def is_loop(equation: Equation) -> bool:
    """Whether it is a loop, or one of our special functions that has loops inside."""
    if equation.primitive.name == SPECIAL_FUNCTION:
        return equation.params["kernel"].has_loops
    return equation.primitive.name in ("while", "scan")


def constants_in(trace: Trace) -> list[np.ndarray]:
    """Every number and array that the function holds."""
    literals = [atom.val for atom in _atoms(trace) if isinstance(atom, Literal)]
    return [np.asarray(constant) for constant in (*trace.consts, *literals)]


def largest_size(trace: Trace) -> int:
    """The number of elements in the largest array that the function computes with."""
    return max(math.prod(getattr(atom.aval, "shape", ())) for atom in _atoms(trace))


def used_arguments(trace: Trace) -> list[bool]:
    """For each argument, whether the result depends on it."""
    needed = {atom for atom in trace.jaxpr.outvars if isinstance(atom, Var)}
    for equation in reversed(trace.jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
    return [variable in needed for variable in trace.jaxpr.invars]


def _atoms(trace: Trace) -> Iterator[Atom]:
    yield from trace.jaxpr.outvars
    for equation in all_equations(trace.jaxpr):
        yield from equation.invars


def explain_tracing_error(error: Exception) -> str:
    """What to change in a function whose tracing raised this error, as the end of a sentence."""
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "uses Python's if, and, or, min or max on a traced value. Use "
            "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead."
        )
    if isinstance(
        error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError
    ):
        return (
            "passes a traced value to NumPy, SciPy, math or float(). Use jax.numpy (jnp.log, not "
            "np.log or math.log), jax.scipy.special or oslrjax.special instead."
        )
    return f"failed for a single time t: {type(error).__name__}: {error}"


def explain_unusable(trace: Trace) -> str | None:
    """Why a trace cannot be a cumulative hazard whatever its values, as the end of a sentence."""
    shapes = [aval.shape for aval in trace.out_avals]
    if shapes != [()]:
        return (
            f"must return one number for one time, but returns shapes {shapes}. "
            "Return Λ(t), and sum over any vector with jnp.sum."
        )
    if not is_float(trace.out_avals[0]):
        return f"must return a real number, not {trace.out_avals[0].dtype}."
    if not primitive_names(trace).isdisjoint({"pure_callback", "io_callback"}):
        return "calls back into Python. Write it with jax.numpy alone."
    if trace.in_avals[0].dtype == np.float64 and _loses_precision(trace):
        return (
            "uses a float32 value, which keeps only 7 digits. A jnp constant made outside "
            "the function is float32: make it a NumPy array or a Python number instead."
        )
    return None


def _loses_precision(trace: Trace) -> bool:
    """Whether float32 is computed with, or holds anything but short, exact numbers like 2.5."""

    def is_narrow(value: object) -> bool:
        dtype = getattr(value, "dtype", np.dtype(float))
        return jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64

    for constant in filter(is_narrow, constants_in(trace)):
        if any(float(f"{number:.5g}") != number for number in constant.ravel().tolist()):
            return True
    for equation in all_equations(trace.jaxpr):
        rounds = equation.primitive.name not in {*_MOVES, *CALLS}
        if rounds and any(is_narrow(variable.aval) for variable in equation.outvars):
            return True
    return False


class _HiddenCode(Exception):
    """A trace holds code that it does not show."""


def digest_trace(trace: Trace) -> str | None:
    """A digest that is the same in another process, and differs if any operation or number does.

    It is None if the trace holds code that it does not show, such as a user's own derivative.
    """
    try:
        return hashlib.sha256("\n".join(_describe(trace)).encode()).hexdigest()
    except (_HiddenCode, TypeError, AttributeError):
        return None


def _describe(trace: Trace | Jaxpr) -> Iterator[str]:
    """Lines that determine a trace, with its variables numbered in the order of their first use."""
    jaxpr = getattr(trace, "jaxpr", trace)
    numbering: dict[Var, int] = {}

    def describe_atoms(atoms: Iterable[Atom]) -> str:
        words = []
        for atom in atoms:
            if isinstance(atom, Literal):
                words.append(_describe_array(atom.val))
            else:
                words.append(f"{numbering.setdefault(atom, len(numbering))}{atom.aval}")
        return " ".join(words)

    yield from map(_describe_array, getattr(trace, "consts", ()))
    yield describe_atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        arguments, outputs = describe_atoms(equation.invars), describe_atoms(equation.outvars)
        yield f"{equation.primitive.name} {arguments} -> {outputs}"
        yield from _describe_params(equation)
    yield describe_atoms(jaxpr.outvars)


def _describe_params(equation: Equation) -> Iterator[str]:
    params = dict(equation.params)
    if params.pop("jvp_jaxpr_fun", None):
        source = params["call_jaxpr"].jaxpr.debug_info.func_src_info
        if not any(known in source for known in _KNOWN_SOURCES):
            raise _HiddenCode
        yield source
    if equation.primitive.name == SPECIAL_FUNCTION:
        yield repr(params.pop("kernel"))
    for name, param in sorted(params.items()):
        for part in param if type(param) is tuple else [param]:
            if hasattr(part, "eqns"):
                yield from (name, *_describe(part), "end")
            elif _is_code(part) or " at 0x" in repr(part) or "..." in repr(part):
                raise _HiddenCode
            else:
                yield f"{name}={part!r}"


def _is_code(param: object) -> bool:
    # A mesh of devices can be called too, as a decorator.
    return callable(param) and not isinstance(param, jax.sharding.Mesh)


def _describe_array(values: np.ndarray) -> str:
    array = np.asarray(values)
    return f"{array.dtype}{array.shape}{array.tobytes().hex()}"


class Composite(NamedTuple):
    """A call of a function that tracing has broken up into its primitives."""

    function: Callable
    arguments: list[Atom]


def find_composites(trace: Trace, argument_counts: Mapping[Callable, int]) -> dict[Var, Composite]:
    """The variables of a flat trace that are the result of one of these functions.

    Each pattern is the installed JAX's trace of the function, and every equation and constant must
    match. So a look-alike is left alone, and a JAX that rewrites the function is followed.
    """
    if _SIGNS_OF_COMPOSITES.isdisjoint(equation.primitive.name for equation in trace.jaxpr.eqns):
        return {}
    sources, composites = _sources(trace), {}
    variables = [variable for variable in sources if is_float(variable.aval)]
    for function, count in argument_counts.items():
        for variable in variables:
            pattern = _trace_pattern(function, count, variable.aval.shape, variable.aval.dtype)
            matched: dict[Var, Atom] = {}
            if _matches(pattern.jaxpr.outvars[0], variable, pattern.sources, sources, matched):
                arguments = [matched[argument] for argument in pattern.jaxpr.invars]
                composites[variable] = Composite(function, arguments)
    return composites


class _Pattern(NamedTuple):
    jaxpr: Jaxpr
    sources: dict[Var, Equation]


def _sources(trace: Trace) -> dict[Var, Equation]:
    """The equation that computes each variable."""
    return {variable: equation for equation in trace.jaxpr.eqns for variable in equation.outvars}


@functools.cache
def _trace_pattern(
    function: Callable, argument_count: int, shape: tuple[int, ...], dtype: np.dtype
) -> _Pattern:
    trace = trace_flat(function, *[jax.ShapeDtypeStruct(shape, dtype)] * argument_count)
    return _Pattern(trace.jaxpr, _sources(trace))


def _matches(
    wanted: Atom,
    atom: Atom,
    pattern_sources: Mapping[Var, Equation],
    sources: Mapping[Var, Equation],
    matched: dict[Var, Atom],
) -> bool:
    """Whether `atom` is computed as `wanted` is in the pattern. It fills in `matched`."""
    if isinstance(wanted, Literal):
        return _is_same_atom(wanted, atom)
    if wanted in matched:
        return _is_same_atom(matched[wanted], atom)
    matched[wanted] = atom
    if wanted not in pattern_sources:  # an argument of the pattern
        return wanted.aval.shape == atom.aval.shape
    if isinstance(atom, Literal) or atom not in sources:
        return False
    expected, actual = pattern_sources[wanted], sources[atom]
    return (
        expected.primitive == actual.primitive
        and len(expected.invars) == len(actual.invars)
        and expected.outvars.index(wanted) == actual.outvars.index(atom)
        and all(_is_same_param(param, actual.params[key]) for key, param in expected.params.items())
        and all(
            _matches(wanted_argument, argument, pattern_sources, sources, matched)
            for wanted_argument, argument in zip(expected.invars, actual.invars, strict=True)
        )
    )


def _is_same_atom(first: Atom, second: Atom) -> bool:
    if isinstance(first, Literal) and isinstance(second, Literal):
        return np.array_equal(first.val, second.val)
    return first is second


def _is_same_param(first: object, second: object) -> bool:
    if hasattr(first, "eqns") and hasattr(second, "eqns"):
        return len(first.eqns) == len(second.eqns) and str(first) == str(second)
    if isinstance(first, Kernel):
        return first is second
    # A derivative rule is no part of the function's value.
    return callable(first) or hasattr(first, "call_wrapped") or bool(first == second)
