"""The simplifier: a trace evaluated on terms, with a rule for each primitive.

The rules make a function faster and more accurate in its tails, however it was spelled, and replace
what JAX cannot differentiate twice. A primitive with no rule is applied as it was written.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.scipy import special

from .._runtime import Array
from .._special import (
    log_beta_tails,
    log_beta_tails_of_logit,
    log_gamma_tails,
    log_ndtr,
    stable_divide,
    stable_exp1,
    stable_log,
    stable_tanh,
)
from . import terms
from .breakpoints import BreakpointRules
from .inspection import find_composites
from .late_starts import LateStarts
from .terms import Term
from .tracing import Atom, Equation, Trace, bind, converts_nothing, is_float, walk

# Keyed by a primitive's name, or by a composite function of JAX's with one argument.
Rules: TypeAlias = Mapping[str | Callable, Callable[..., Term]]
# The logs of a distribution's lower and upper tails.
LogTails: TypeAlias = tuple[Array, ...]
Result = TypeVar("Result")

_REARRANGEMENTS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "rev"}


def simplify(trace: Trace, inputs: Sequence[Term], log_time: Array, as_written: bool) -> Term:
    """The result of a flat trace whose first input is a time.

    `as_written` leaves out every rule but those without which there are no right derivatives.
    """
    rules = REPLACEMENTS if as_written else RULES
    breakpoints = BreakpointRules(log_time)
    (result,) = _interpret(trace, inputs, rules, breakpoints)
    if second_pass := breakpoints.for_second_pass():
        (result,) = _interpret(trace, inputs, rules, second_pass)
    return result


class ValueAndSlope(NamedTuple):
    value: Term
    # The derivative in time.
    slope: Term


def differentiate_in_log_time(
    function: Callable[[Array, Array], Result], time: Array, log_time: Array
) -> tuple[Result, Result]:
    """A function of (t, log t), and its derivative in log t."""
    return jax.jvp(function, (time, log_time), (time, jnp.ones_like(time)))


def simplify_slope(
    function: Callable[[Array, Array, Mapping[str, Array]], Array],
    time: Array,
    log_time: Array,
    parameters: Mapping[str, Array],
) -> ValueAndSlope:
    """Differentiate a function of (t, log t, parameters) in time, and simplify the result.

    The slope is then a product whose logarithm is taken factor by factor, so that a log hazard
    needs no call of `log` and does not underflow.
    """

    def with_slope(time: Array, log_time: Array, parameters: Mapping[str, Array]) -> object:
        return differentiate_in_log_time(
            lambda time, log_time: function(time, log_time, parameters), time, log_time
        )

    trace = jax.make_jaxpr(with_slope)(time, log_time, parameters)
    positive_time = terms.time_term(time, log_time)
    inputs = [positive_time, terms.input_term(terms.TIME, log_time)]
    # JAX flattens a dict in the order of its keys.
    inputs += [terms.input_term(name, parameters[name]) for name in sorted(parameters)]
    value, slope_in_log_time = _interpret(trace, inputs, RULES | {"exp": terms.exponential})
    return ValueAndSlope(value=value, slope=terms.divide(slope_in_log_time, positive_time))


def _interpret(
    trace: Trace, inputs: Sequence[Term], rules: Rules, breakpoints: BreakpointRules | None = None
) -> list[Term]:
    """Evaluate a trace on terms. Without `breakpoints` it is one that was simplified before."""
    composites = {}
    if breakpoints:
        composites = find_composites(trace, {key: 1 for key in rules if callable(key)})
        rules = {**rules, **breakpoints.by_primitive}
    # What was written twice becomes one term, so that a rule can see that it is the same.
    applied: dict[tuple, Term] = {}
    late_starts = LateStarts()

    def apply(equation: Equation, args: list[Term], read: Callable[[Atom], Term]) -> list[Term]:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return walk(params["jaxpr"], args, _from_constant, apply)
        if name == "custom_jvp_call" and not breakpoints and _is_division_or_log(equation):
            return walk(params["call_jaxpr"], args, _from_constant, apply)
        if converts_nothing(equation):
            return args
        if equation.outvars and (composite := composites.get(equation.outvars[0])):
            name, args = composite.function.__name__, list(map(read, composite.arguments))
            results = [rules[composite.function](*args)]
        else:
            results = apply_primitive(equation, args)
        if not breakpoints:
            return results
        exponent = params["y"] if name == "integer_pow" else 1
        return [late_starts.protect(name, args, result, exponent) for result in results]

    def apply_primitive(equation: Equation, args: list[Term]) -> list[Term]:
        name, params = equation.primitive.name, equation.params
        if not all(is_float(atom.aval) for atom in equation.invars):
            return _apply_as_written(equation, args)
        if name == "convert_element_type" and breakpoints and params["new_dtype"].kind in "iu":
            return [breakpoints.step(jnp.trunc, args[0])]
        if name not in rules:
            return _apply_as_written(equation, args)
        exponent = [params["y"]] if name == "integer_pow" else []
        operands = [
            repr(atom.val) if isinstance(atom, Literal) else term
            for atom, term in zip(equation.invars, args, strict=True)
        ]
        key = name, *exponent, *operands
        if key not in applied:
            applied[key] = rules[name](*args, *exponent)
        return [applied[key]]

    return walk(trace, inputs, _from_constant, apply)


def _is_division_or_log(call: Equation) -> bool:
    """Whether it is a call that the first pass made, in place of a primitive that has a rule."""
    name = call.params["call_jaxpr"].jaxpr.debug_info.func_name
    return name in (stable_divide.__name__, stable_log.__name__)


def _from_constant(array: np.ndarray) -> Term:
    if is_float(array) and array.ndim == 0:
        return terms.constant(float(array))
    positive = is_float(array) and bool((array > 0).all())
    log = (lambda: jnp.asarray(np.log(array))) if positive else None
    return Term(lambda: jnp.asarray(array), positive=positive, log=log, exact=True)


def _apply_as_written(equation: Equation, args: list[Term]) -> list[Term]:
    """An operation with no rule. One that only moves numbers keeps their sign and logarithm."""
    name = equation.primitive.name

    def evaluate(operands: Sequence[Term]) -> list[Array]:
        pairs = zip(operands, equation.invars, strict=True)
        return bind(equation, [term.materialise(atom.aval) for term, atom in pairs])

    values = functools.cache(lambda: evaluate(args))
    exact = name in {*_REARRANGEMENTS, "select_n"} and all(arg.exact for arg in args)
    outputs = []
    for index, variable in enumerate(equation.outvars):
        term = Term(functools.partial(lambda i: values()[i], index), args, name, exact=exact)
        term.discrete = not jnp.issubdtype(variable.aval.dtype, jnp.inexact)
        outputs.append(term)
    if name in _REARRANGEMENTS and args[0].positive and args[0].log:
        outputs[0].log = functools.cache(lambda: evaluate([terms.logarithm(args[0])])[0])
    if name in _REARRANGEMENTS or name == "reduce_sum":
        outputs[0].positive = args[0].positive
    return outputs


def _array(term: Term) -> Array:
    return jnp.asarray(term.value(), float)


def _cdf(log_tails: Callable[[], LogTails], args: Sequence[Term]) -> Term:
    """A distribution function that knows its own logarithm and that of its upper tail."""
    log_tails = functools.cache(log_tails)
    lower = terms.from_log(lambda: log_tails()[0], args)
    upper = terms.from_log(lambda: log_tails()[1], args)
    return terms.with_complement(lower, upper)


def _upper_tail(cdf: Term) -> Term:
    assert cdf.complement is not None
    return cdf.complement


def _allow_zero(log_tails: Callable[[Array], LogTails], position: Array) -> LogTails:
    """The tails at a position that may rest at 0 before a delay, where slopes would be 0 · ∞."""
    at_zero = position == 0
    lower, upper = log_tails(jnp.where(at_zero, 0.5, position))
    return jnp.where(at_zero, -jnp.inf, lower), jnp.where(at_zero, 0.0, upper)


def _gamma_cdf(shape: Term, position: Term) -> Term:
    def log_tails() -> LogTails:
        if position.positive:
            return log_gamma_tails(_array(shape), _array(terms.logarithm(position)))
        return _allow_zero(lambda at: log_gamma_tails(_array(shape), jnp.log(at)), _array(position))

    return _cdf(log_tails, (shape, position))


def _beta_cdf(a: Term, b: Term, position: Term) -> Term:
    def log_tails() -> LogTails:
        rest = position.complement
        if position.positive and rest and rest.positive:
            logit = terms.subtract(terms.logarithm(position), terms.logarithm(rest))
            return log_beta_tails_of_logit(_array(a), _array(b), _array(logit))
        if position.parts and rest:
            # As in Student's t, df / (df + z²), which rounds to 1 as df grows.
            odds = _array(terms.divide(position, rest))
            of_logit = functools.partial(log_beta_tails_of_logit, _array(a), _array(b))
            is_at_end = (odds == 0) | (odds == jnp.inf)
            at_end = jnp.where(odds == 0, -jnp.inf, jnp.inf)
            logit = jnp.where(is_at_end, at_end, jnp.log(jnp.where(is_at_end, 1.0, odds)))
            return of_logit(logit)
        of_position = functools.partial(log_beta_tails, _array(a), _array(b))
        return _allow_zero(of_position, _array(position))

    return _cdf(log_tails, (a, b, position))


def _normal_cdf(z: Term) -> Term:
    return terms.with_complement(
        terms.from_log(lambda: log_ndtr(_array(z)), (z,)),
        terms.from_log(lambda: log_ndtr(-_array(z)), (z,)),
    )


def _centred_cdf(function: Callable[[Array], Array], cdf: Term, operand: Term) -> Term:
    """2 · cdf − 1, as erf and tanh are: exact near 0 as written, and near ±1 through the cdf."""
    term = Term(lambda: function(_array(operand)), (operand,), positive=operand.positive)
    term.successor = terms.scale(cdf, 2.0)
    return terms.with_complement(term, terms.scale(_upper_tail(cdf), 2.0))


def _erf(operand: Term) -> Term:
    return _centred_cdf(jax.lax.erf, _normal_cdf(terms.scale(operand, math.sqrt(2))), operand)


def _tanh(operand: Term) -> Term:
    return _centred_cdf(stable_tanh, terms.logistic(terms.scale(operand, 2.0)), operand)


def _cosine(operand: Term) -> Term:
    """1 − cos x is 2 sin²(x / 2), which keeps its digits at early times."""
    cosine = Term(lambda: jnp.cos(_array(operand)), (operand,))
    rest = Term(lambda: 2 * jnp.sin(_array(operand) / 2) ** 2, (operand,))
    return terms.with_complement(cosine, rest)


def _exponential_integral(operand: Term) -> Term:
    return Term(lambda: stable_exp1(_array(operand)), (operand,), positive=operand.positive)


# What JAX cannot differentiate twice. Even a function that is evaluated as written needs these.
REPLACEMENTS: dict[str | Callable, Callable[..., Term]] = {
    "igamma": _gamma_cdf,
    "igammac": lambda shape, position: _upper_tail(_gamma_cdf(shape, position)),
    "regularized_incomplete_beta": _beta_cdf,
    special.exp1: _exponential_integral,
}
RULES: dict[str | Callable, Callable[..., Term]] = REPLACEMENTS | {
    "add": terms.add,
    "add_any": terms.add,
    "sub": terms.subtract,
    "neg": terms.negate,
    "mul": terms.multiply,
    "div": terms.quotient,
    "square": lambda base: terms.integer_power(base, 2),
    "integer_pow": terms.integer_power,
    "sqrt": lambda base: terms.power(base, terms.constant(0.5)),
    "pow": terms.power,
    "exp": terms.written_exponential,
    "expm1": terms.expm1,
    "log": terms.logarithm,
    "log1p": terms.log1p,
    "logistic": terms.logistic,
    "tanh": _tanh,
    "cos": _cosine,
    "erf": _erf,
    "erfc": lambda operand: _upper_tail(_erf(operand)),
    special.ndtr: _normal_cdf,
    special.log_ndtr: lambda z: terms.logarithm(_normal_cdf(z)),
}
