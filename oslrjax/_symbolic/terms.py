"""Lazy values that remember their sign, their logarithm and their factors.

`(t / scale) ** shape` becomes `exp(shape * (log t − log scale))`, and the log of its derivative
becomes a sum, with no call to `log` at all. Each identity is used only where its signs are proven.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array
from .._special import expm1_ratio, log1p_ratio, stable

TIME = "<time>"
# A constant is a Python number, and anything else a traced array.
Thunk = Callable[[], Any]
Powers = tuple[tuple["Term", int], ...]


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
        self.depth: int = 1 + max((arg.depth for arg in self.args), default=0)
        self.positive = positive
        # A cheaper or more accurate form of log(value), if one is known.
        self.log = functools.cache(log) if log else None
        self.inputs: frozenset[str] = frozenset().union(*(arg.inputs for arg in self.args))
        # Accurate forms of 1 − value and 1 + value, if they are known.
        self.complement: Term | None = None
        self.successor: Term | None = None
        # value = coefficient · Π factor ** power; `parts` is the same product as it was written.
        self.coefficient = 1.0
        self.factors: dict[Term, int] = {self: 1}
        self.parts: Powers = ()
        # Whether the value is, to the last bit, that of the function as written.
        self.exact = False
        # Whether it only takes steps, as a comparison or an index does.
        self.discrete = False
        # For max(x, 0): a cheaper form for its square or cube, whose slope at 0 has only one value.
        self.on_either_side: Thunk | None = None

    @property
    def timed(self) -> bool:
        return TIME in self.inputs

    def equals(self, number: float) -> bool:
        return not self.factors and self.coefficient == number


def constant(number: float) -> Term:
    log = (lambda: math.log(number)) if number > 0 else None
    term = Term(lambda: number, (), "product", positive=number > 0, log=log)
    term.coefficient, term.factors, term.exact = number, {}, True
    return term


def discrete(value: Thunk, args: Iterable[Term]) -> Term:
    term = Term(value, args)
    term.discrete = term.exact = True
    return term


def settled(result: Term) -> Any:
    """Its value. A long chain is computed from its start, as recursion would run out of stack."""
    needed, waiting = {}, [result] * (result.depth > 64)
    while waiting:
        if (term := waiting.pop()) not in needed and not term.value.cache_info().currsize:
            needed[term] = term.depth
            waiting.extend(term.args)
    for term in sorted(needed, key=needed.__getitem__)[:-1]:
        term.value()
    return result.value()


def steps_in_time(result: Term) -> list[Term]:
    """The discrete terms that depend on time and lead to `result`: they tell its pieces apart."""
    seen, waiting = {}, [result]
    while waiting:
        if (term := waiting.pop()) not in seen and term.timed:
            seen[term] = term.discrete
            waiting.extend(term.args)
    return [term for term, stepped in seen.items() if stepped]


def from_log(log: Thunk, args: Iterable[Term], op: str = "") -> Term:
    log = functools.cache(log)
    return Term(lambda: jnp.exp(log()), args, op, positive=True, log=log)


def complementary(first: Term, second: Term) -> Term:
    first.complement, second.complement = second, first
    return first


def product(*parts: tuple[Term, int]) -> Term:
    """Terms, each to the power 1 or −1. Unless some cancel, they are multiplied as written."""
    coefficient = np.float64(1.0)
    factors: dict[Term, int] = {}
    for term, power in parts:
        with np.errstate(all="ignore"):
            coefficient *= np.float64(term.coefficient) ** power
        for factor, own in term.factors.items():
            factors[factor] = factors.get(factor, 0) + own * power
    kept = _remove_singularity({factor: power for factor, power in factors.items() if power})
    if not kept:
        return constant(float(coefficient))
    if coefficient == 1 and list(kept.values()) == [1]:
        return next(iter(kept))
    for term, _ in parts:
        # −(−x) is x itself, with all that x knows.
        for earlier in (term, *(part for part, _ in term.parts)):
            if (earlier.coefficient, earlier.factors) == (coefficient, kept):
                return earlier
    if kept != factors:
        # Time-free factors come first, so that they are multiplied once and not for every patient.
        ordered = sorted(kept.items(), key=lambda item: item[0].timed)
        repeated = [(f, 1 if power > 0 else -1) for f, power in ordered for _ in range(abs(power))]
        parts = ((constant(float(coefficient)), 1), *repeated)

    def value() -> Array:
        result: Any = 1.0
        for term, power in parts:
            result = result * term.value() if power > 0 else jnp.divide(result, term.value())
        return result

    logged = {factor: power for factor, power in kept.items() if _has_log(factor)}

    def log() -> Array:
        logs = sorted(logged.items(), key=lambda item: item[0].timed)
        addends = [power * logarithm(factor).value() for factor, power in logs]
        if not (rest := _without_logs(result)).equals(1):
            addends.insert(len(addends) if rest.timed else 0, logarithm(rest).value())
        return functools.reduce(operator.add, addends)

    positive = coefficient > 0 and all(factor.positive for factor in kept)
    result = Term(value, kept, "product", positive=bool(positive), log=log if logged else None)
    result.coefficient, result.factors, result.parts = float(coefficient), kept, parts
    result.exact = abs(coefficient) == 1 and [(f.exact, p) for f, p in kept.items()] == [(True, 1)]
    return result


def _has_log(factor: Term) -> bool:
    return factor.positive and factor.log is not None


def _without_logs(term: Term) -> Term:
    """The factors whose logarithm is not known, still grouped as written, lest they overflow."""
    if term.parts:
        return product(*((_without_logs(part), power) for part, power in term.parts))
    return constant(1.0) if term.factors and _has_log(term) else term


def scaled(term: Term, number: float) -> Term:
    return product((constant(number), 1), (term, 1))


def negative(term: Term) -> Term:
    return scaled(term, -1.0)


def quotient(top: Term, bottom: Term) -> Term:
    """Where it is x / (x + y), it knows its complement y / (x + y)."""
    result = product((top, 1), (bottom, -1))
    addends = {"add": bottom.args, "one_plus": (constant(1.0), *bottom.args)}.get(bottom.op, ())
    for own, other in itertools.permutations(addends, 2):
        if (own.coefficient, own.factors) == (top.coefficient, top.factors):
            return complementary(result, product((other, 1), (bottom, -1)))
    return result


def integer_power(base: Term, exponent: int) -> Term:
    if abs(exponent) <= 1:
        return product((base, exponent)) if exponent else constant(1.0)
    # One factor of its own: aⁿ / bⁿ would overflow where (a / b)ⁿ does not.
    log = (lambda: exponent * logarithm(base).value()) if _has_log(base) else None

    def value() -> Array:
        # XLA would take the power of a constant factor by itself, with the same result.
        own = jnp.asarray((base.on_either_side or base.value)())
        risky = abs(exponent * math.log10(abs(base.coefficient) or 1)) > 12
        return (jax.lax.optimization_barrier(own) if risky else own) ** exponent

    return Term(value, (base,), positive=base.positive, log=log)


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


def logarithm(term: Term) -> Term:
    if term.op == "one_plus":
        return log1p(term.args[0])
    if term.parts and term.complement:
        return _log_near_one(negative(term.complement), term)
    if term.op == "product" and (opposite := negative(term)).op == "expm1":
        return Term(lambda: stable.log1mexp(opposite.args[0].value()), (term,), "log")
    return Term(term.log or (lambda: jnp.log(term.value())), (term,), "log")


def exponential(term: Term) -> Term:
    return from_log(term.value, (term,), "exp")


def power(base: Term, exponent: Term) -> Term:
    if not exponent.factors and exponent.coefficient in range(-4, 5):
        return integer_power(base, int(exponent.coefficient))
    # 1 − exp(x) rounds to 1 long before a large power of it does. Below 0, few powers exist.
    if base.positive or (exponent.factors and negative(base).op == "expm1"):
        return exponential(product((exponent, 1), (logarithm(base), 1)))

    def value() -> Array:
        # As in max(t − c, 0) ** k before c, where JAX's derivatives would be 0 · ∞.
        nothing = (base.value() == 0) & (exponent.value() > 0)
        return jnp.where(nothing, 0.0, jnp.where(nothing, 1.0, base.value()) ** exponent.value())

    return Term(value, (base, exponent))


def add(left: Term, right: Term) -> Term:
    for number, other in ((left, right), (right, left)):
        size = number.coefficient
        if number.equals(0):
            return other
        # c + c·x is c (1 + x), as in the normal distribution function ½ + ½ erf.
        if not number.factors and (abs(size) == 1 or 0 < abs(other.coefficient) == abs(size) <= 2):
            return scaled(one_plus(product((other, 1), (number, -1))), size)
    positive = left.positive and right.positive
    result = Term(lambda: left.value() + right.value(), (left, right), "add", positive=positive)
    result.exact = left.exact and right.exact
    return result


def one_plus(term: Term) -> Term:
    opposite = negative(term)
    if known := term.successor or opposite.complement:
        return known
    if opposite.op == "exp":
        return negative(expm1(opposite.args[0]))
    result = Term(lambda: 1 + term.value(), (term,), "one_plus", positive=term.positive)
    result.log = functools.cache(lambda: log1p(term).value())
    result.complement, result.exact = opposite, term.exact
    return result


def log1p(term: Term) -> Term:
    opposite = negative(term)
    if known := term.successor or opposite.complement:
        return _log_near_one(term, known) if known.parts else logarithm(known)
    if opposite.op == "exp":
        return Term(lambda: stable.log1mexp(opposite.args[0].value()), (term,), "log1p")
    log = term.log if term.positive and term.timed else None
    value = (lambda: stable.softplus(log())) if log else (lambda: jnp.log1p(term.value()))
    return Term(value, (term,), "log1p", positive=term.positive)


def _log_near_one(excess: Term, term: Term) -> Term:
    """log(1 + excess) for a product, whose factors' logs would cancel as it nears 1."""

    def value() -> Array:
        near = jnp.abs(excess.value()) < 0.5
        far = term.log() if term.log else jnp.log(term.value())
        return jnp.where(near, jnp.log1p(jnp.where(near, excess.value(), 0.0)), far)

    return Term(value, (term, excess), "log")


def expm1(term: Term) -> Term:
    if negative(term).positive:
        # 1 − exp(−x) is a probability, which keeps its digits near 1 only through its complement.
        share = Term(
            lambda: -stable.expm1(term.value()),
            (term,),
            positive=True,
            log=lambda: stable.log1mexp(term.value()),
        )
        return negative(complementary(share, exponential(term)))
    log = (lambda: term.value() + stable.log1mexp(-term.value())) if term.positive else None
    return Term(
        lambda: stable.expm1(term.value()), (term,), "expm1", positive=term.positive, log=log
    )


def logistic(term: Term) -> Term:
    return complementary(
        from_log(lambda: -stable.softplus(-term.value()), (term,)),
        from_log(lambda: -stable.softplus(term.value()), (term,)),
    )
