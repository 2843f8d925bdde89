"""Evaluating a jaxpr on terms, which simplifies it and replaces what JAX cannot differentiate."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .._arrays import Array
from ..special._beta import log_beta_tails
from ..special._gamma import log_gamma_tails
from ..special._normal import log_ndtr
from . import terms
from .terms import Term

_REARRANGEMENTS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "rev"}


def interpret(closed: ClosedJaxpr, inputs: Sequence[Term]) -> list[Term]:
    jaxpr = closed.jaxpr
    known: dict[Any, Term] = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        known[variable] = _captured(value, variable.aval)

    def read(atom: Any) -> Term:
        return _captured(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def materialise(term: Term, aval: Any) -> Array:
    """A term's value with the shape and type that simplifying may have dropped."""
    return jnp.broadcast_to(jnp.asarray(term.value(), aval.dtype), aval.shape)


def _is_float(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.floating)


def _captured(value: Any, aval: Any) -> Term:
    # A copy, because JAX remembers a NumPy array by identity together with one precision.
    array = np.array(value, aval.dtype)
    if _is_float(aval) and array.ndim == 0:
        return terms.constant(float(array))
    return Term(lambda: jnp.asarray(array), positive=_is_float(aval) and bool((array > 0).all()))


def _apply(equation: JaxprEqn, args: list[Term]) -> list[Term]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return interpret(params["jaxpr"], args)
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name == "convert_element_type" and avals[0].dtype == avals[1].dtype:
        return args
    if name in _RULES and all(map(_is_float, avals)):
        return [_RULES[name](*args)]
    if name == "integer_pow" and _is_float(avals[0]):
        return [terms.product((args[0], params["y"]))]
    if name == "custom_jvp_call" and _is_jax_log_ndtr(params["call_jaxpr"]):
        return [terms.logarithm(_normal_cdf(args[0]))]
    if name == "select_n" and (argument := _ndtr_argument(args)):
        return [terms.product((terms.constant(2.0), 1), (_normal_cdf(argument), 1))]

    def bind(operands: Sequence[Term]) -> list[Array]:
        values = map(materialise, operands, avals)
        result = equation.primitive.bind(*values, **equation.primitive.get_bind_params(params))
        return result if equation.primitive.multiple_results else [result]

    results = functools.cache(lambda: bind(args))
    outputs = [
        Term(functools.partial(lambda i: results()[i], index), args, name)
        for index in range(len(equation.outvars))
    ]
    if name in _REARRANGEMENTS and args[0].positive and args[0].log:
        outputs[0].log = functools.cache(lambda: bind([terms.logarithm(args[0])])[0])
    if name in _REARRANGEMENTS or name == "reduce_sum":
        outputs[0].positive = args[0].positive
    return outputs


def _extreme(larger: bool, left: Term, right: Term) -> Term:
    """min or max, with a tie given wholly to one side.

    JAX splits a tie's derivative in half, which makes `betaln` wrong at a = b and averages the
    two hazards at a cut point. Here a tie takes the hazard from the left, as in (a, b] intervals.
    """
    if right.timed and not left.timed:
        left, right = right, left

    def value() -> Array:
        first, second = left.value(), right.value()
        chosen = jnp.where((first <= second) != larger, first, second)
        return jnp.where(jnp.isnan(first) | jnp.isnan(second), jnp.nan, chosen)

    signs = (left.positive, right.positive)
    return Term(value, (left, right), positive=any(signs) if larger else all(signs))


def _tails(logs: Callable[[], tuple[Array, ...]], args: Sequence[Term]) -> Term:
    """A distribution function that knows its own logarithm and that of its upper tail."""
    logs = functools.cache(logs)
    lower, upper = terms.from_log(lambda: logs()[0], args), terms.from_log(lambda: logs()[1], args)
    return terms.complementary(lower, upper)


def _arrays(*args: Term) -> list[Array]:
    return [jnp.asarray(arg.value(), float) for arg in args]


def _gamma_cdf(shape: Term, x: Term) -> Term:
    return _tails(lambda: log_gamma_tails(*_arrays(shape, terms.logarithm(x))), (shape, x))


def _beta_cdf(a: Term, b: Term, x: Term) -> Term:
    return _tails(lambda: log_beta_tails(*_arrays(a, b, x)), (a, b, x))


def _normal_cdf(z: Term) -> Term:
    return terms.complementary(
        terms.from_log(lambda: log_ndtr(*_arrays(z)), (z,)),
        terms.from_log(lambda: log_ndtr(-_arrays(z)[0]), (z,)),
    )


def _is_jax_log_ndtr(called: ClosedJaxpr) -> bool:
    source = (called.jaxpr.debug_info.func_src_info or "").replace("\\", "/")
    return source.startswith("log_ndtr at ") and "jax/_src/scipy" in source


def _ndtr_argument(args: list[Term]) -> Term | None:
    """z, if this selects between 1 + erf(z/√2) and its two erfc forms, as JAX's `ndtr` does."""
    if len(args) != 3 or args[1].op != "select_n" or args[2].op != "one_plus":
        return None
    erf, erfc = args[2].args[0], args[1].args[1]
    if erf.op != "erf" or erfc.op != "erfc":
        return None
    scaled, absolute = erf.args[0], erfc.args[0]
    if absolute.op != "abs" or absolute.args[0] is not scaled:
        return None
    return terms.product((terms.constant(math.sqrt(2)), 1), (scaled, 1))


_RULES: dict[str, Callable[..., Term]] = {
    "add": terms.add,
    "add_any": terms.add,
    "sub": lambda left, right: terms.add(left, terms.negative(right)),
    "neg": terms.negative,
    "mul": lambda left, right: terms.product((left, 1), (right, 1)),
    "div": lambda left, right: terms.product((left, 1), (right, -1)),
    "square": lambda base: terms.product((base, 2)),
    "sqrt": lambda base: terms.power(base, terms.constant(0.5)),
    "pow": terms.power,
    "exp": terms.exponential,
    "expm1": terms.expm1,
    "log": terms.logarithm,
    "log1p": terms.log1p,
    "logistic": terms.logistic,
    "min": functools.partial(_extreme, False),
    "max": functools.partial(_extreme, True),
    "igamma": _gamma_cdf,
    "igammac": lambda shape, x: terms.one_plus(terms.negative(_gamma_cdf(shape, x))),
    "regularized_incomplete_beta": _beta_cdf,
}
