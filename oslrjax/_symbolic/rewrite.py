"""Evaluating a jaxpr on terms, which simplifies it and replaces what JAX cannot differentiate."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jax.scipy import special

from .._runtime import Array
from .._special import log_beta_tails, log_beta_tails_of_logit, log_gamma_tails, log_ndtr, stable
from . import terms
from .cuts import Cuts
from .recognition import recognised
from .terms import Term
from .tracing import bind, converts_nothing, is_float, walk

Rules = Mapping[Any, Callable[..., Term]]

_REARRANGEMENTS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "rev"}


def interpret(
    closed: ClosedJaxpr, inputs: Sequence[Term], rules: Rules, cuts: Cuts | None = None
) -> list[Term]:
    """`rules` are keyed by a primitive's name, or by a function of JAX's that is recognised."""
    known = {**rules, **(cuts.rules if cuts else {})}
    composites = recognised(closed, dict.fromkeys(filter(callable, rules), 1)) if cuts else {}
    # What was written twice becomes one term, so that a rule can see that it is the same.
    applied: dict[Any, list[Term]] = {}

    def apply(equation: JaxprEqn, args: list[Term], read: Callable[[Any], Term]) -> list[Term]:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return walk(params["jaxpr"], args, _captured, apply)
        if equation.outvars and equation.outvars[0] in composites:
            function, (atom,) = composites[equation.outvars[0]]
            return [known[function](read(atom))]
        if name == "convert_element_type" and converts_nothing(equation):
            return args
        if not all(is_float(atom.aval) for atom in equation.invars):
            return _as_written(equation, args)
        if name == "convert_element_type" and cuts and params["new_dtype"].kind in "iu":
            return [cuts.step(jnp.trunc, args[0])]
        if name not in known:
            return _as_written(equation, args)
        exponent = [params["y"]] if name == "integer_pow" else []
        pairs = zip(equation.invars, args, strict=True)
        key = (name, *exponent, *(repr(a.val) if isinstance(a, Literal) else x for a, x in pairs))
        if key not in applied:
            applied[key] = [known[name](*args, *exponent)]
        return applied[key]

    return walk(closed, inputs, _captured, apply)


def materialise(term: Term, aval: Any) -> Array:
    """A term's value with the shape and type that simplifying may have dropped."""
    return jnp.broadcast_to(jnp.asarray(terms.settled(term), aval.dtype), aval.shape)


def _captured(array: np.ndarray) -> Term:
    if is_float(array) and array.ndim == 0:
        return terms.constant(float(array))
    term = Term(lambda: jnp.asarray(array), positive=is_float(array) and bool((array > 0).all()))
    if term.positive:
        term.log = lambda: jnp.asarray(np.log(array))  # type: ignore[assignment]
    term.exact = True
    return term


def _as_written(equation: JaxprEqn, args: list[Term]) -> list[Term]:
    name, avals = equation.primitive.name, [atom.aval for atom in equation.invars]

    def results(operands: Sequence[Term]) -> list[Array]:
        return bind(equation, list(map(materialise, operands, avals)))

    own = functools.cache(lambda: results(args))
    outputs = []
    for index, variable in enumerate(equation.outvars):
        outputs.append(term := Term(functools.partial(lambda i: own()[i], index), args, name))
        term.exact = all(arg.exact for arg in args) and name in {*_REARRANGEMENTS, "select_n"}
        term.discrete = not jnp.issubdtype(variable.aval.dtype, jnp.inexact)
    if name in _REARRANGEMENTS and args[0].positive and args[0].log:
        outputs[0].log = functools.cache(lambda: results([terms.logarithm(args[0])])[0])
    if name in _REARRANGEMENTS or name == "reduce_sum":
        outputs[0].positive = args[0].positive
    return outputs


def _tails(logs: Callable[[], tuple[Array, ...]], args: Sequence[Term]) -> Term:
    """A distribution function that knows its own logarithm and that of its upper tail."""
    logs = functools.cache(logs)
    lower, upper = terms.from_log(lambda: logs()[0], args), terms.from_log(lambda: logs()[1], args)
    return terms.complementary(lower, upper)


def _arrays(*args: Term) -> list[Array]:
    return [jnp.asarray(arg.value(), float) for arg in args]


def _from_zero(x: Term, tails: Callable[[Array], tuple[Array, ...]]) -> tuple[Array, ...]:
    """The tails at x, which may rest at 0 before a delay, where their slopes would be 0 · ∞."""
    (value,) = _arrays(x)
    lower, upper = tails(jnp.where(value == 0, 0.5, value))
    return jnp.where(value == 0, -jnp.inf, lower), jnp.where(value == 0, 0.0, upper)


def _gamma_cdf(shape: Term, x: Term) -> Term:
    def tails(own: Array) -> tuple[Array, ...]:
        return log_gamma_tails(_arrays(shape)[0], jnp.log(own))

    if not x.positive:
        return _tails(lambda: _from_zero(x, tails), (shape, x))
    return _tails(lambda: log_gamma_tails(*_arrays(shape, terms.logarithm(x))), (shape, x))


def _beta_cdf(a: Term, b: Term, x: Term) -> Term:
    if x.positive and x.complement and x.complement.positive:
        logit = terms.add(terms.logarithm(x), terms.negative(terms.logarithm(x.complement)))
        return _tails(lambda: log_beta_tails_of_logit(*_arrays(a, b, logit)), (a, b, x))
    return _tails(
        lambda: _from_zero(x, functools.partial(log_beta_tails, *_arrays(a, b))), (a, b, x)
    )


def _normal_cdf(z: Term) -> Term:
    return terms.complementary(
        terms.from_log(lambda: log_ndtr(*_arrays(z)), (z,)),
        terms.from_log(lambda: log_ndtr(-_arrays(z)[0]), (z,)),
    )


def _centred(value: Callable[[Array], Array], cdf: Term, x: Term) -> Term:
    """2 · cdf − 1, as erf and tanh are: exact near 0 as written, and near ±1 through the cdf."""
    assert cdf.complement is not None
    term = Term(lambda: value(*_arrays(x)), (x,), positive=x.positive)
    term.complement, term.successor = terms.scaled(cdf.complement, 2.0), terms.scaled(cdf, 2.0)
    term.complement.complement = term
    return term


def _erf(x: Term) -> Term:
    return _centred(jax.lax.erf, _normal_cdf(terms.scaled(x, math.sqrt(2))), x)


def _upper(cdf: Term) -> Term:
    assert cdf.complement is not None
    return cdf.complement


# What JAX cannot differentiate twice. Even a function that is evaluated as written needs these.
REPLACEMENTS: dict[Any, Callable[..., Term]] = {
    "igamma": _gamma_cdf,
    "igammac": lambda shape, x: _upper(_gamma_cdf(shape, x)),
    "regularized_incomplete_beta": _beta_cdf,
    special.exp1: lambda x: Term(lambda: stable.exp1(*_arrays(x)), (x,), positive=x.positive),
}
RULES: dict[Any, Callable[..., Term]] = REPLACEMENTS | {
    "add": terms.add,
    "add_any": terms.add,
    "sub": lambda left, right: terms.add(left, terms.negative(right)),
    "neg": terms.negative,
    "mul": lambda left, right: terms.product((left, 1), (right, 1)),
    "div": terms.quotient,
    "square": lambda base: terms.integer_power(base, 2),
    "integer_pow": terms.integer_power,
    "sqrt": lambda base: terms.power(base, terms.constant(0.5)),
    "pow": terms.power,
    "exp": terms.exponential,
    "expm1": terms.expm1,
    "log": terms.logarithm,
    "log1p": terms.log1p,
    "logistic": terms.logistic,
    "tanh": lambda x: _centred(stable.tanh, terms.logistic(terms.scaled(x, 2.0)), x),
    "erf": _erf,
    "erfc": lambda x: _upper(_erf(x)),
    special.ndtr: _normal_cdf,
    special.log_ndtr: lambda z: terms.logarithm(_normal_cdf(z)),
}
