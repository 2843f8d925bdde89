"""Lazy values that remember their sign, their logarithm and their factors.

`(t / scale) ** shape` becomes `exp(shape * (log t − log scale))`, and the log of its derivative
becomes a sum, with no call to `log` at all. Each identity is used only where its signs are proven.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp

from .._arrays import Array
from ..special._logarithm import log1p_of_share
from ..special._removable import expm1_ratio, log1p_ratio

TIME = "<time>"
Thunk = Callable[[], Array]


class Term:
    """One value of a traced function. Nothing is computed until `value()` asks for it."""

    def __init__(
        self,
        value: Thunk,
        args: Iterable["Term"] = (),
        op: str = "",
        *,
        positive: bool = False,
        log: Thunk | None = None,
    ) -> None:
        self.value = functools.cache(value)
        self.args = tuple(args)
        self.op = op
        self.positive = positive
        # A cheaper or more accurate form of log(value), if one is known.
        self.log = functools.cache(log) if log else None
        self.inputs: frozenset[str] = frozenset().union(*(arg.inputs for arg in self.args))
        # An accurate form of 1 − value, if one is known.
        self.complement: Term | None = None
        # value = coefficient · Π factor ** power
        self.coefficient = 1.0
        self.factors: dict[Term, int] = {self: 1}

    @property
    def timed(self) -> bool:
        return TIME in self.inputs

    def equals(self, number: float) -> bool:
        return not self.factors and self.coefficient == number


def constant(number: float) -> Term:
    return _monomial(number, {})


def from_log(log: Thunk, args: Iterable[Term], op: str = "") -> Term:
    log = functools.cache(log)
    return Term(lambda: jnp.exp(log()), args, op, positive=True, log=log)


def complementary(first: Term, second: Term) -> Term:
    first.complement, second.complement = second, first
    return first


def product(*powers: tuple[Term, int]) -> Term:
    coefficient = 1.0
    factors: dict[Term, int] = {}
    for term, power in powers:
        coefficient *= term.coefficient**power if term.coefficient or power >= 0 else math.inf
        for factor, own in term.factors.items():
            factors[factor] = factors.get(factor, 0) + own * power
    factors = {factor: power for factor, power in factors.items() if power}
    return _monomial(coefficient, _remove_singularity(factors))


def negative(term: Term) -> Term:
    return product((constant(-1.0), 1), (term, 1))


def _remove_singularity(factors: dict[Term, int]) -> dict[Term, int]:
    """expm1(a·x) / a and log1p(a·x) / a, whose derivatives are noise near a = 0 as written."""
    for term, power in factors.items():
        if power != 1 or term.op not in ("expm1", "log1p"):
            continue
        for divisor, inner in term.args[0].factors.items():
            if inner == 1 and factors.get(divisor) == -1 and not divisor.timed:
                rest = {f: p for f, p in factors.items() if f not in (term, divisor)}
                return {**rest, _ratio(term, divisor): 1}
    return factors


def _ratio(term: Term, divisor: Term) -> Term:
    other = product((term.args[0], 1), (divisor, -1))
    function = expm1_ratio if term.op == "expm1" else log1p_ratio
    return Term(
        lambda: function(jnp.asarray(divisor.value()), jnp.asarray(other.value())),
        (divisor, other),
        positive=other.positive,
    )


def _monomial(coefficient: float, factors: dict[Term, int]) -> Term:
    if coefficient == 1 and list(factors.values()) == [1]:
        return next(iter(factors))
    # Time-free factors come first, so that they are multiplied once and not for every patient.
    factors = dict(sorted(factors.items(), key=lambda item: item[0].timed))

    def value() -> Array:
        result: Array = coefficient
        for factor, power in factors.items():
            if power > 0 or factor.timed:
                base = factor.value() ** abs(power)
                result = result * base if power > 0 else result / base
            else:
                result = result * factor.value() ** power
        return result

    logged = {f: p for f, p in factors.items() if f.positive and f.log}

    def log() -> Array:
        rest = _monomial(coefficient, {f: p for f, p in factors.items() if f not in logged})
        parts = [power * logarithm(factor).value() for factor, power in logged.items()]
        if not rest.equals(1):
            parts.insert(len(parts) if rest.timed else 0, logarithm(rest).value())
        return functools.reduce(operator.add, parts)

    positive = coefficient > 0 and all(factor.positive for factor in factors)
    term = Term(value, factors, "product", positive=positive, log=log if logged else None)
    term.coefficient, term.factors = coefficient, factors
    if positive and not factors:
        term.log = functools.cache(lambda: math.log(coefficient))
    return term


def logarithm(term: Term) -> Term:
    if term.op == "one_plus":
        return log1p(term.args[0])
    if term.op == "product" and (opposite := negative(term)).op == "expm1":
        return Term(lambda: _log1mexp(opposite.args[0].value()), (term,), "log")
    return Term(term.log or (lambda: jnp.log(term.value())), (term,), "log")


def exponential(term: Term) -> Term:
    return from_log(term.value, (term,), "exp")


def power(base: Term, exponent: Term) -> Term:
    if not exponent.factors and exponent.coefficient in range(-4, 5):
        return product((base, int(exponent.coefficient)))
    if base.positive:
        return exponential(product((exponent, 1), (logarithm(base), 1)))
    return Term(lambda: base.value() ** exponent.value(), (base, exponent))


def add(left: Term, right: Term) -> Term:
    for number, other in ((left, right), (right, left)):
        if number.equals(0):
            return other
        if number.equals(1):
            return one_plus(other)
        if number.equals(-1):
            return negative(one_plus(negative(other)))
    positive = left.positive and right.positive
    return Term(lambda: left.value() + right.value(), (left, right), "add", positive=positive)


def one_plus(term: Term) -> Term:
    opposite = negative(term)
    if opposite.complement:
        return opposite.complement
    if opposite.op == "exp":
        return negative(expm1(opposite.args[0]))
    result = Term(lambda: 1 + term.value(), (term,), "one_plus", positive=term.positive)
    result.log = functools.cache(lambda: log1p(term).value())
    result.complement = opposite
    return result


def log1p(term: Term) -> Term:
    if complement := negative(term).complement:
        return logarithm(complement)
    if (opposite := negative(term)).op == "exp":
        return Term(lambda: _log1mexp(opposite.args[0].value()), (term,), "log1p")
    log = term.log if term.positive and term.timed else None
    value = (lambda: softplus(log())) if log else (lambda: jnp.log1p(term.value()))
    return Term(value, (term,), "log1p", positive=term.positive)


def expm1(term: Term) -> Term:
    if negative(term).positive:
        # 1 − exp(−x) is a probability, which keeps its digits near 1 only through its complement.
        share = Term(
            lambda: -_expm1(term.value()),
            (term,),
            positive=True,
            log=lambda: _log1mexp(term.value()),
        )
        return negative(complementary(share, exponential(term)))
    return Term(lambda: _expm1(term.value()), (term,), "expm1", positive=term.positive)


def logistic(term: Term) -> Term:
    return complementary(
        from_log(lambda: -softplus(-term.value()), (term,)),
        from_log(lambda: -softplus(term.value()), (term,)),
    )


@jax.custom_jvp
def softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + log1p_of_share(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # As an exponential, the slope has a logarithm that is free and does not underflow.
    value = softplus(*primals)
    return value, tangents[0] * jnp.exp(primals[0] - value)


@jax.custom_jvp
def _expm1(x: Array) -> Array:
    return jnp.expm1(x)


@_expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule, expm1(x) + 1, is 0 from x = −37 on.
    return _expm1(*primals), tangents[0] * jnp.exp(primals[0])


@jax.custom_jvp
def _log1mexp(x: Array) -> Array:
    """log(1 − exp(x)), accurate at both ends."""
    return jnp.where(x > -0.7, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


@_log1mexp.defjvp
def _log1mexp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = _log1mexp(*primals)
    return value, -tangents[0] * jnp.exp(primals[0] - value)
