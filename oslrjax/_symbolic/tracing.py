"""Tracing a function into one flat jaxpr that owns its constants, and evaluating a jaxpr.

A jaxpr is JAX's record of a function: a list of equations, each of which applies one primitive,
such as `add` or `exp`, to variables and literals. Every interpreter in this package is `walk` with
its own kind of value and its own way to apply an equation.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    get_opaque_trace_state,
    jaxpr_as_fun,
    subjaxprs,
)

from .._runtime import Array

Trace: TypeAlias = ClosedJaxpr
Equation: TypeAlias = JaxprEqn
# An argument of an equation.
Atom: TypeAlias = Var | Literal
Value = TypeVar("Value")

# Calls that only wrap a function, and the parameter that holds it. A custom_vjp has no forward
# mode, so what it wraps is differentiated instead, and the guard checks the result.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
COMPARISONS = frozenset({"lt", "le", "gt", "ge", "lt_to", "le_to"})
# A binary search of up to this many steps, so in a table of up to 65,536 entries, is unrolled.
_LONGEST_SEARCH = 16


def walk(
    trace: Trace | Jaxpr,
    inputs: Sequence[Value],
    from_constant: Callable[[np.ndarray], Value],
    apply: Callable[[Equation, list[Value], Callable[[Atom], Value]], Sequence[Value]],
) -> list[Value]:
    """Evaluate a jaxpr on any kind of value, and return its outputs.

    Args:
        from_constant: Makes a value from a constant of the jaxpr.
        apply: Gives an equation's outputs from its arguments. Its third argument reads the value
            of any earlier variable.
    """
    jaxpr = getattr(trace, "jaxpr", trace)
    values: dict[Var, Value] = dict(zip(jaxpr.invars, inputs, strict=True))
    # Copies, because the user may change an array, and JAX remembers one by its identity.
    for variable, constant in zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=True):
        values[variable] = from_constant(np.array(constant, variable.aval.dtype))

    def read(atom: Atom) -> Value:
        if isinstance(atom, Literal):
            return from_constant(np.array(atom.val, atom.aval.dtype))
        return values[atom]

    for equation in jaxpr.eqns:
        outputs = apply(equation, [read(atom) for atom in equation.invars], read)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def bind(equation: Equation, arguments: Sequence[Array]) -> list[Array]:
    """Apply an equation's primitive as JAX itself would."""
    primitive = equation.primitive
    outputs = primitive.bind(*arguments, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def call_trace(trace: Trace, *arguments: Array) -> Array:
    """The value of a traced function that has one output."""
    (output,) = jaxpr_as_fun(trace)(*arguments)
    return output


def all_equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """A jaxpr's equations, with those of its loops and calls."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from all_equations(inner)


def current_trace_state() -> object:
    """A token that differs inside any further `jit`, `grad`, `vmap` or loop."""
    return get_opaque_trace_state()


def is_float(value: Array | jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def converts_nothing(equation: Equation) -> bool:
    """Whether it is a conversion to the type that its argument already has."""
    if equation.primitive.name != "convert_element_type":
        return False
    return equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype


def input_shapes(trace: Trace) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in trace.in_avals]


def trace_flat(function: Callable[..., object], *arguments: jax.ShapeDtypeStruct) -> Trace:
    """Trace a function for arguments of these shapes, and `flatten_trace` the result."""
    return flatten_trace(jax.make_jaxpr(function)(*arguments))


def flatten_trace(nested: Trace) -> Trace:
    """A copy of a trace with its calls inlined, so that one pass sees every operation.

    A `cond` becomes the selection that `vmap` would make of it, and a binary search is unrolled.
    """

    def inline(trace: Trace | Jaxpr, arguments: Sequence[Array]) -> list[Array]:
        return walk(trace, arguments, lambda constant: constant[()], apply)

    def apply(equation: Equation, arguments: list[Array], _: object) -> list[Array]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return inline(params[CALLS[name]], arguments)
        if name == "cond" and not params.get("branches_platforms"):
            which, *operands = arguments
            branches = [inline(branch, operands) for branch in params["branches"]]
            return [jax.lax.select_n(which, *cases) for cases in zip(*branches, strict=True)]
        if type(params.get("_prim")).__name__ == "SearchSorted":  # one equation from JAX 0.12 on
            return inline(jax.make_jaxpr(params["_prim"].expand)(*arguments), arguments)
        # Its own rule for a tie would not follow the function's other breakpoints.
        if name == "custom_jvp_call" and _is_maximum(params["call_jaxpr"]):
            return inline(params["call_jaxpr"], arguments)
        if name == "scan" and _is_binary_search(equation):
            carried_count = len(equation.outvars)
            fixed, carried = arguments[:-carried_count], arguments[-carried_count:]
            for _step in range(params["length"]):
                carried = inline(params["jaxpr"], [*fixed, *carried])
            return carried
        if converts_nothing(equation):
            return arguments
        return bind(equation, arguments)

    return jax.make_jaxpr(lambda *arguments: inline(nested, arguments))(*input_shapes(nested))


def _is_maximum(trace: Trace) -> bool:
    """Whether a function is a single max, as `jax.nn.relu` is."""
    names = [equation.primitive.name for equation in all_equations(trace.jaxpr)]
    return [name for name in names if name not in ("jit", "convert_element_type")] == ["max"]


def _is_binary_search(scan: Equation) -> bool:
    """Whether it is the loop of `searchsorted` or `interp`, whose comparisons are breakpoints."""
    body = scan.params["jaxpr"]
    outer_shapes = [atom.aval.shape for atom in (*scan.invars, *scan.outvars)]
    only_carries = outer_shapes == [aval.shape for aval in (*body.in_avals, *body.out_avals)]
    names = {equation.primitive.name for equation in all_equations(body.jaxpr)}
    searches = not names.isdisjoint({"lt_to", "le_to"})
    return only_carries and searches and scan.params["length"] <= _LONGEST_SEARCH
