"""Tracing a user's function into one flat jaxpr that owns its values, and walking a jaxpr."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, subjaxprs

T = TypeVar("T")

# Calls that only wrap a function, and the parameter that holds it. A custom_vjp has no forward
# mode, so what it wraps is differentiated instead, and the guard checks the result.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "gather", "dynamic_slice"}


def walk(
    closed: Any,
    inputs: Sequence[T],
    captured: Callable[[np.ndarray], T],
    apply: Callable[[JaxprEqn, list[T], Callable[[Any], T]], Sequence[T]],
) -> list[T]:
    """Evaluate a jaxpr on any kind of value. `apply` also gets a way to read earlier variables."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known: dict[Any, T] = dict(zip(jaxpr.invars, inputs, strict=True))
    # Copies, because the user may change an array, and JAX remembers one by its identity.
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = captured(np.array(value, variable.aval.dtype))

    def read(atom: Any) -> T:
        if isinstance(atom, Literal):
            return captured(np.array(atom.val, atom.aval.dtype))
        return known[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [read(atom) for atom in equation.invars], read)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(equation: JaxprEqn, values: Sequence[Any]) -> list[Any]:
    result = equation.primitive.bind(*values, **equation.primitive.get_bind_params(equation.params))
    return list(result) if equation.primitive.multiple_results else [result]


def is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def converts_nothing(equation: JaxprEqn) -> bool:
    before, after = (atoms[0].aval for atoms in (equation.invars, equation.outvars))
    return before.dtype == after.dtype


def trace_flat(function: Callable[..., Any], *arguments: jax.ShapeDtypeStruct) -> ClosedJaxpr:
    return flattened(jax.make_jaxpr(function)(*arguments))


def flattened(nested: ClosedJaxpr) -> ClosedJaxpr:
    """A copy of a jaxpr with calls inlined, and with `cond` as the selection that vmap makes."""

    def run(closed: Any, values: Sequence[Any]) -> list[Any]:
        return walk(closed, values, lambda array: array[()], apply)

    def apply(equation: JaxprEqn, values: list[Any], _: Any) -> list[Any]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return run(params[CALLS[name]], values)
        if name == "cond" and not params.get("branches_platforms"):
            branches = [run(branch, values[1:]) for branch in params["branches"]]
            return [jax.lax.select_n(values[0], *cases) for cases in zip(*branches, strict=True)]
        if type(params.get("_prim")).__name__ == "SearchSorted":  # one step from JAX 0.12 on
            return run(jax.make_jaxpr(params["_prim"].expand)(*values), values)
        # Its own rule for a tie would not follow the function's other cuts.
        if name == "custom_jvp_call" and _is_maximum(params["call_jaxpr"]):
            return run(params["call_jaxpr"], values)
        if name == "scan" and _is_bisection(equation):
            for _ in range(params["length"]):
                values[-len(equation.outvars) :] = run(params["jaxpr"], values)
            return values[-len(equation.outvars) :]
        if name == "convert_element_type" and converts_nothing(equation):
            return values
        return bind(equation, values)

    arguments = (jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in nested.in_avals)
    return jax.make_jaxpr(lambda *values: run(nested, values))(*arguments)


def _is_maximum(closed: Any) -> bool:
    """Whether a function is a single max, as `jax.nn.relu` is."""
    names = (step.primitive.name for step in all_equations(closed.jaxpr))
    return [name for name in names if name not in ("jit", "convert_element_type")] == ["max"]


def _is_bisection(scan: JaxprEqn) -> bool:
    """The short loop of `searchsorted` and `interp`, whose comparisons are cuts like any other."""
    body = scan.params["jaxpr"]
    shapes = [atom.aval.shape for atom in (*scan.invars, *scan.outvars)]
    only_carries = shapes == [aval.shape for aval in (*body.in_avals, *body.out_avals)]
    searches = any(step.primitive.name in ("lt_to", "le_to") for step in all_equations(body.jaxpr))
    return only_carries and searches and scan.params["length"] <= 16


def all_equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from all_equations(inner)


def advice(error: Exception) -> str:
    """What to change in a function whose tracing raised this error."""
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


def unusable(trace: ClosedJaxpr) -> str | None:
    """Why a trace cannot be a cumulative hazard, whatever its values."""
    shapes = [aval.shape for aval in trace.out_avals]
    if shapes != [()]:
        return (
            f"must return one number for one time, but returns shapes {shapes}. "
            "Return Λ(t), and sum over any vector with jnp.sum."
        )
    if not is_float(trace.out_avals[0]):
        return f"must return a real number, not {trace.out_avals[0].dtype}."
    steps = list(all_equations(trace.jaxpr))
    if any(step.primitive.name in ("pure_callback", "io_callback") for step in steps):
        return "calls back into Python. Write it with jax.numpy alone."
    if trace.in_avals[0].dtype == np.float64 and _loses_precision(trace, steps):
        return (
            "uses a float32 value, which keeps only 7 digits. A jnp constant made outside "
            "the function is float32: make it a NumPy array or a Python number instead."
        )
    return None


def _loses_precision(trace: ClosedJaxpr, steps: list[Any]) -> bool:
    """Whether float32 is computed with, or holds anything but short, exact numbers like 2.5."""

    def narrow(value: Any) -> bool:
        dtype = getattr(value, "dtype", np.dtype(float))
        return jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64

    literals = [atom.val for e in steps for atom in e.invars if isinstance(atom, Literal)]
    values = [np.asarray(value) for value in (*trace.consts, *literals) if narrow(value)]
    return any(float(f"{x:.5g}") != x for value in values for x in value.ravel().tolist()) or any(
        e.primitive.name not in {*_MOVES, *CALLS} and narrow(out.aval)
        for e in steps
        for out in e.outvars
    )
