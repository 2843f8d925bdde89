"""The algebra of the simplifier: lazy values that remember their sign, logarithm and factors.

`(t / scale) ** shape` becomes `exp(shape * (log t − log scale))`, and the log of its derivative
becomes a sum, with no call to `log` at all. A probability remembers its complement, so that
`−log(1 − F)` keeps its digits where F rounds to 1. Each identity is used only where its signs are
proven, and a form that nobody asks for is never computed.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._special import (
    expm1_ratio,
    log1mexp,
    log1p_ratio,
    log_inverse_cloglog,
    log_minus_log,
    softplus,
    stable_divide,
    stable_expm1,
    stable_log,
)

# The name of time among a term's inputs. No parameter can have it.
TIME = "<time>"
# Computes a value when it is needed: a Python number for a constant, and otherwise a traced array.
Thunk: TypeAlias = Callable[[], jax.Array]
Powers: TypeAlias = tuple[tuple["Term", int], ...]

# A chain of more terms than this is not evaluated by recursion, which would run out of stack.
_DEEPEST_RECURSION = 64
# Up to this size, a constant whole exponent is applied by multiplying.
_LARGEST_SMALL_EXPONENT = 4


class Term:
    """One value of a traced function. Nothing is computed until `value()` asks for it.

    Attributes:
        args: The terms that it is computed from.
        op: The operation that made it, where a rule needs to know that.
        inputs: The names of the parameters that it depends on, and `TIME`.
        positive: Whether it is proven to be above 0.
        log: A cheaper or more accurate form of log(value), if one is known.
        complement: An accurate form of 1 − value, if one is known.
        successor: An accurate form of 1 + value, if one is known.
        coefficient, factors: The value is coefficient · Π factor ** power.
        parts: For a product, its operands as they were written.
        exact: Whether the value is, to the last bit, that of the function as written.
        discrete: Whether it only takes steps, as a comparison or an index does.
        explosive: Whether it can grow exponentially in time, and so overflow among the patients.
        ignoring_tie: For max(x, 0), a cheaper form that serves for its square or cube, whose slope
            at 0 is the same on both sides.
    """

    def __init__(
        self,
        value: Thunk,
        args: Iterable["Term"] = (),
        op: str = "",
        *,
        positive: bool = False,
        log: Thunk | None = None,
        exact: bool = False,
    ) -> None:
        self.value = functools.cache(value)
        self.args = tuple(args)
        self.op = op
        self.depth: int = 1 + max((arg.depth for arg in self.args), default=0)
        self.inputs: frozenset[str] = frozenset().union(*(arg.inputs for arg in self.args))
        self.positive = positive
        self.log: Thunk | None = functools.cache(log) if log else None
        self.complement: Term | None = None
        self.successor: Term | None = None
        self.coefficient = 1.0
        self.factors: dict[Term, int] = {self: 1}
        self.parts: Powers = ()
        self.exact = exact
        self.discrete = False
        self.explosive = False
        self.ignoring_tie: Thunk | None = None

    @property
    def depends_on_time(self) -> bool:
        return TIME in self.inputs

    @property
    def is_constant(self) -> bool:
        return not self.factors

    def equals(self, number: float) -> bool:
        return self.is_constant and self.coefficient == number

    def is_same_product(self, other: "Term") -> bool:
        return (self.coefficient, self.factors) == (other.coefficient, other.factors)

    def materialise(self, aval: jax.core.ShapedArray) -> jax.Array:
        """The value, with the shape and type that simplifying may have dropped."""
        if self.depth > _DEEPEST_RECURSION:
            self._evaluate_arguments_in_order()
        return jnp.broadcast_to(jnp.asarray(self.value(), aval.dtype), aval.shape)

    def materialise_log(self, aval: jax.core.ShapedArray) -> jax.Array:
        return logarithm(self).materialise(aval)

    def steps_in_time(self) -> list["Term"]:
        """The discrete terms that depend on time and lead to this: they tell its pieces apart."""
        seen: dict[Term, None] = {}
        waiting = [self]
        while waiting:
            term = waiting.pop()
            if term not in seen and term.depends_on_time:
                seen[term] = None
                waiting.extend(term.args)
        return [term for term in seen if term.discrete]

    def _evaluate_arguments_in_order(self) -> None:
        """Compute a long chain from its start, so that each term finds its arguments ready."""
        pending: dict[Term, None] = {}
        waiting = [self]
        while waiting:
            term = waiting.pop()
            if term not in pending and not term.value.cache_info().currsize:
                pending[term] = None
                waiting.extend(term.args)
        for term in sorted(pending, key=lambda term: term.depth)[:-1]:
            term.value()


def constant(number: float) -> Term:
    log = (lambda: math.log(number)) if number > 0 else None
    term = Term(lambda: number, (), "product", positive=number > 0, log=log, exact=True)
    term.coefficient, term.factors = number, {}
    return term


def input_term(name: str, value: jax.Array) -> Term:
    """An argument of the function, of which nothing is known."""
    term = Term(lambda: value)
    term.inputs = frozenset([name])
    return term


def time_term(time: jax.Array, log_time: jax.Array) -> Term:
    """A positive time, whose logarithm has been taken already."""
    source = input_term(TIME, time)
    return Term(lambda: time, [source], positive=True, log=lambda: log_time, exact=True)


def bounded(working: Term, low: float, high: float) -> Term:
    """low + exp(working) if `high` is infinite, and else low + (high − low) logistic(working)."""
    if high == math.inf:
        return add(constant(low), exponential(working))
    return add(constant(low), scale(logistic(working), high - low))


def discrete(value: Thunk, args: Iterable[Term]) -> Term:
    term = Term(value, args, exact=True)
    term.discrete = True
    return term


def from_log(log: Thunk, args: Iterable[Term], op: str = "") -> Term:
    log = functools.cache(log)
    return Term(lambda: jnp.exp(log()), args, op, positive=True, log=log)


def with_complement(term: Term, complement: Term) -> Term:
    """Tell two terms that they sum to 1, and return the first."""
    term.complement, complement.complement = complement, term
    return term


def product(*parts: tuple[Term, int]) -> Term:
    """Terms, each to the power 1 or −1. Unless some cancel, they are multiplied as written."""
    coefficient, all_factors = _collect_factors(parts)
    factors = _remove_singularity({term: power for term, power in all_factors.items() if power})
    if not factors:
        return constant(coefficient)
    if coefficient == 1 and list(factors.values()) == [1]:
        return next(iter(factors))
    for term, _ in parts:
        # −(−x) is x itself, with all that x knows.
        for earlier in (term, *(part for part, _ in term.parts)):
            if (earlier.coefficient, earlier.factors) == (coefficient, factors):
                return earlier
    if factors != all_factors:
        parts = _regroup(coefficient, factors)
    divides_by_explosive = any(term.explosive and power < 0 for term, power in factors.items())

    def value() -> jax.Array:
        if result.positive and result.log and divides_by_explosive:
            return jnp.exp(result.log())
        total: jax.Array = 1.0
        for term, power in parts:
            total = total * term.value() if power > 0 else _divide_values(total, term)
        return total

    with_logs = {factor: power for factor, power in factors.items() if _has_log(factor)}

    def log() -> jax.Array:
        addends = [power * logarithm(factor).value() for factor, power in _time_last(with_logs)]
        rest = _without_logs(result)
        if not rest.equals(1):
            addends.insert(len(addends) if rest.depends_on_time else 0, logarithm(rest).value())
        return functools.reduce(operator.add, addends)

    only_sign_changes = abs(coefficient) == 1 and list(factors.values()) == [1]
    result = Term(
        value,
        factors,
        "product",
        positive=coefficient > 0 and all(factor.positive for factor in factors),
        log=log if with_logs else None,
        exact=only_sign_changes and all(factor.exact for factor in factors),
    )
    result.coefficient, result.factors, result.parts = coefficient, factors, parts
    result.explosive = any(term.explosive and power > 0 for term, power in factors.items())
    return result


def _may_be_huge(term: Term) -> bool:
    """Whether it depends on time, and is more than a multiple of time itself."""
    return any(factor.depends_on_time and not factor.exact for factor in term.factors)


def _divide_values(top: jax.Array, bottom: Term) -> jax.Array:
    if not _may_be_huge(bottom):
        return jnp.divide(top, bottom.value())
    return stable_divide(jnp.asarray(top, float), jnp.asarray(bottom.value(), float))


def _log_of_value(term: Term) -> jax.Array:
    if not _may_be_huge(term):
        return jnp.log(term.value())
    return stable_log(jnp.asarray(term.value(), float))


def _collect_factors(parts: Powers) -> tuple[float, dict[Term, int]]:
    """The coefficient of a product and each factor's power, which is 0 for one that cancels."""
    coefficient = np.float64(1.0)
    factors: dict[Term, int] = {}
    for term, power in parts:
        with np.errstate(all="ignore"):
            coefficient *= np.float64(term.coefficient) ** power
        for factor, inner_power in term.factors.items():
            factors[factor] = factors.get(factor, 0) + inner_power * power
    return float(coefficient), factors


def _time_last(factors: dict[Term, int]) -> list[tuple[Term, int]]:
    """Factors without time come first, so that they are combined once and not for every patient."""
    return sorted(factors.items(), key=lambda item: item[0].depends_on_time)


def _regroup(coefficient: float, factors: dict[Term, int]) -> Powers:
    parts = [(constant(coefficient), 1)]
    for factor, power in _time_last(factors):
        parts += [(factor, 1 if power > 0 else -1)] * abs(power)
    return tuple(parts)


def _has_log(factor: Term) -> bool:
    return factor.positive and factor.log is not None


def _without_logs(term: Term) -> Term:
    """The factors whose logarithm is not known, still grouped as written, lest they overflow."""
    if term.parts:
        return product(*((_without_logs(part), power) for part, power in term.parts))
    return constant(1.0) if not term.is_constant and _has_log(term) else term


def _remove_singularity(factors: dict[Term, int]) -> dict[Term, int]:
    """Join expm1(a·x) / a or log1p(a·x) / a, whose derivatives are noise near a = 0 as written."""
    for term, power in factors.items():
        if power != 1 or term.op not in ("expm1", "log1p"):
            continue
        for divisor, inner_power in term.args[0].factors.items():
            if inner_power == 1 and factors.get(divisor) == -1 and not divisor.depends_on_time:
                rest = {other: factors[other] for other in factors if other not in (term, divisor)}
                ratio = _expm1_ratio if term.op == "expm1" else _log1p_ratio
                return {**rest, ratio(divisor, divide(term.args[0], divisor)): 1}
    return factors


def _expm1_ratio(rate: Term, span: Term) -> Term:
    """expm1(rate · span) / rate, which overflows long before its log does."""

    def log() -> jax.Array:
        # For a positive rate it is exp(rate · span) times the bounded ratio at minus that rate.
        a, x = jnp.asarray(rate.value()), jnp.asarray(span.value())
        return jnp.where(a > 0, a * x, 0.0) + stable_log(expm1_ratio(jnp.where(a > 0, -a, a), x))

    result = Term(
        lambda: expm1_ratio(jnp.asarray(rate.value()), jnp.asarray(span.value())),
        (rate, span),
        positive=span.positive,
        log=log if span.positive else None,
    )
    result.explosive = span.depends_on_time
    return result


def _log1p_ratio(rate: Term, span: Term) -> Term:
    """log1p(rate · span) / rate, as in a gamma frailty, where an explosive span may overflow."""

    def value() -> jax.Array:
        a = jnp.asarray(rate.value())
        if not (span.explosive and _has_log(span)):
            return log1p_ratio(a, jnp.asarray(span.value()))
        positive_a, log_span = jnp.where(a > 0, a, 1.0), logarithm(span).value()
        log_product = jnp.log(positive_a) + log_span
        is_large = (a > 0) & (log_product > 0)
        if_small = log1p_ratio(a, jnp.exp(jnp.where(is_large, 0.0, log_span)))
        return jnp.where(is_large, softplus(log_product) / positive_a, if_small)

    return Term(value, (rate, span), positive=span.positive)


def multiply(left: Term, right: Term) -> Term:
    return product((left, 1), (right, 1))


def divide(top: Term, bottom: Term) -> Term:
    return product((top, 1), (bottom, -1))


def scale(term: Term, number: float) -> Term:
    return multiply(constant(number), term)


def negate(term: Term) -> Term:
    return scale(term, -1.0)


def quotient(top: Term, bottom: Term) -> Term:
    """`divide`, except that x / (x + y) knows its complement y / (x + y)."""
    result = divide(top, bottom)
    addends = {"add": bottom.args, "one_plus": (constant(1.0), *bottom.args)}.get(bottom.op, ())
    for addend, other in itertools.permutations(addends, 2):
        if addend.is_same_product(top):
            return with_complement(result, divide(other, bottom))
    return result


def integer_power(base: Term, exponent: int) -> Term:
    """A power that stays one factor, since aⁿ / bⁿ would overflow where (a / b)ⁿ does not."""
    if abs(exponent) <= 1:
        return product((base, exponent)) if exponent else constant(1.0)

    def value() -> jax.Array:
        operand = jnp.asarray((base.ignoring_tie or base.value)())
        # XLA would take the power of a constant factor by itself, which could overflow too.
        if abs(exponent * math.log10(abs(base.coefficient) or 1)) > 12:
            operand = jax.lax.optimization_barrier(operand)
        return operand**exponent

    log = (lambda: exponent * logarithm(base).value()) if _has_log(base) else None
    result = Term(value, (base,), positive=base.positive, log=log)
    result.explosive = base.explosive and exponent > 0
    return result


def power(base: Term, exponent: Term) -> Term:
    small_exponents = range(-_LARGEST_SMALL_EXPONENT, _LARGEST_SMALL_EXPONENT + 1)
    if exponent.is_constant and exponent.coefficient in small_exponents:
        return integer_power(base, int(exponent.coefficient))
    # 1 − exp(x) rounds to 1 long before a large power of it does, and an explosive base overflows
    # before a small power does. Neither need be proven positive, as few powers exist below 0.
    needs_log = base.explosive or negate(base).op == "expm1"
    if base.positive or (needs_log and not exponent.is_constant):
        return exponential(multiply(exponent, logarithm(base)))

    def value() -> jax.Array:
        # As in max(t − c, 0) ** k before c, where JAX's derivatives would be 0 · ∞.
        vanishes = (base.value() == 0) & (exponent.value() > 0)
        return jnp.where(vanishes, 0.0, jnp.where(vanishes, 1.0, base.value()) ** exponent.value())

    return Term(value, (base, exponent))


def add(left: Term, right: Term) -> Term:
    for number, other in ((left, right), (right, left)):
        if number.equals(0):
            return other
        # c + c·x is c (1 + x), as in the normal distribution function ½ + ½ erf.
        size = abs(number.coefficient)
        if number.is_constant and (size == 1 or 0 < abs(other.coefficient) == size <= 2):
            return scale(one_plus(divide(other, number)), number.coefficient)
    result = Term(
        lambda: left.value() + right.value(),
        (left, right),
        "add",
        positive=left.positive and right.positive,
        exact=left.exact and right.exact,
    )
    result.explosive = left.explosive or right.explosive
    if result.explosive:
        result.log = functools.cache(lambda: _log_of_sum(left, right))
    return result


def _log_of_sum(*addends: Term) -> jax.Array:
    """The log of a sum whose explosive addends may overflow, which are scaled down first."""
    logs = {term: logarithm(term).value() for term in addends if term.explosive and _has_log(term)}
    log_scale = jax.lax.stop_gradient(functools.reduce(jnp.maximum, logs.values(), 0.0))
    scaled = [
        jnp.exp(logs[term] - log_scale) if term in logs else term.value() * jnp.exp(-log_scale)
        for term in addends
    ]
    return log_scale + stable_log(functools.reduce(operator.add, scaled))


def subtract(left: Term, right: Term) -> Term:
    return add(left, negate(right))


def one_plus(term: Term) -> Term:
    opposite = negate(term)
    if known := term.successor or opposite.complement:
        return known
    if opposite.op == "exp":
        less_one = expm1(opposite.args[0])
        if less_one.op == "expm1":
            less_one.successor = opposite
        return negate(less_one)
    if complement := _complement_of_shares(opposite):
        return complement
    result = Term(
        lambda: 1 + term.value(),
        (term,),
        "one_plus",
        positive=term.positive,
        log=lambda: log1p(term).value(),
        exact=term.exact,
    )
    result.complement, result.explosive = opposite, term.explosive
    return result


def _complement_of_shares(term: Term) -> Term | None:
    """For a product of two probabilities, 1 − x y as (1 − x) + x (1 − y), which does not cancel.

    x is the one that depends on time, as S does in the 1 − (1 − α) S of Marshall and Olkin (1997).
    """
    if list(term.factors.values()) != [1, 1]:
        return None
    _, (first, _) = _time_last(term.factors)
    second = divide(term, first)
    second_rest = second.complement or negate(second).successor
    first_rest = one_plus(negate(first)) if first.op == "exp" else first.complement
    if not (first_rest and second_rest and first.positive and first_rest.positive):
        return None
    return with_complement(add(first_rest, multiply(first, second_rest)), term)


def exponential(term: Term) -> Term:
    return from_log(term.value, (term,), "exp")


def written_exponential(term: Term) -> Term:
    """An exponential in the user's own formula, unlike one that stands for a power of time."""
    result = exponential(term)
    result.explosive = term.depends_on_time and not negate(term).positive
    return result


def _is_distribution_function(term: Term) -> bool:
    """Whether it is a probability in time whose two tails have logs, and no plain exponential."""
    has_tails = term.complement is not None and _has_log(term) and _has_log(term.complement)
    return has_tails and term.depends_on_time and term.op != "exp"


def _minus_log(probability: Term) -> Term:
    """−log F. In the far tail it underflows, but its own log does not."""
    assert probability.complement is not None
    log_p, log_complement = logarithm(probability), logarithm(probability.complement)
    return Term(
        lambda: -log_p.value(),
        (probability,),
        "minus_log",
        positive=True,
        log=lambda: log_minus_log(log_p.value(), log_complement.value()),
    )


def _negate_exponent(term: Term) -> Term:
    """−x. For the x = a log F of a power Fᵃ it is a (−log F), which keeps the tail of 1 − Fᵃ."""
    for factor, power in term.factors.items():
        if power == 1 and factor.op == "log" and _is_distribution_function(factor.args[0]):
            return multiply(divide(term, factor), _minus_log(factor.args[0]))
    return negate(term)


def _log_one_minus_exp(size: Term) -> jax.Array:
    """log(1 − exp(−x)). A high power of time underflows among the patients, but not its log."""
    if _may_be_huge(size) and size.log:
        return log_inverse_cloglog(logarithm(size).value())
    return log1mexp(-size.value())


def expm1(term: Term) -> Term:
    if (size := _negate_exponent(term)).positive:
        # 1 − exp(−x) is a probability, which keeps its digits near 1 only through its complement.
        probability = Term(
            lambda: -stable_expm1(term.value()),
            (term,),
            positive=True,
            log=lambda: _log_one_minus_exp(size),
        )
        return negate(with_complement(probability, exponential(term)))
    log = (lambda: term.value() + _log_one_minus_exp(term)) if term.positive else None
    result = Term(
        lambda: stable_expm1(term.value()), (term,), "expm1", positive=term.positive, log=log
    )
    result.explosive = term.depends_on_time
    return result


def logistic(term: Term) -> Term:
    return with_complement(
        from_log(lambda: -softplus(-term.value()), (term,)),
        from_log(lambda: -softplus(term.value()), (term,)),
    )


def logarithm(term: Term) -> Term:
    if term.op == "one_plus":
        return log1p(term.args[0])
    if term.parts and term.complement:
        return _log_near_one(term, excess=negate(term.complement))
    if term.op == "product" and (opposite := negate(term)).op == "expm1":
        return Term(lambda: log1mexp(opposite.args[0].value()), (term,), "log")
    return Term(term.log or (lambda: _log_of_value(term)), (term,), "log")


def log1p(term: Term) -> Term:
    opposite = negate(term)
    if total := term.successor or opposite.complement:
        return _log_near_one(total, excess=term) if total.parts else logarithm(total)
    if opposite.op == "exp":
        if _negate_exponent(opposite.args[0]).positive:
            return logarithm(one_plus(term))
        return Term(lambda: log1mexp(opposite.args[0].value()), (term,), "log1p")
    if term.positive and term.depends_on_time and (log := term.log):
        return Term(lambda: softplus(log()), (term,), "log1p", positive=True)
    return Term(lambda: jnp.log1p(term.value()), (term,), "log1p", positive=term.positive)


def _log_near_one(term: Term, excess: Term) -> Term:
    """The log of a product that is 1 + excess, whose factors' logs would cancel as it nears 1."""

    def value() -> jax.Array:
        is_near = jnp.abs(excess.value()) < 0.5
        far = term.log() if term.log else _log_of_value(term)
        return jnp.where(is_near, jnp.log1p(jnp.where(is_near, excess.value(), 0.0)), far)

    return Term(value, (term, excess), "log")
