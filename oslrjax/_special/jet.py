"""Truncated Taylor series in a few variables.

One pass over jets gives each distinct partial derivative once, however many parameters lie
upstream, and a NaN in the branch that `where` drops cannot reach the result.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, combinations_with_replacement
from math import comb
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._runtime import compute_jointly, keep_in_loop, mark_varying_like

# A call of the C library would keep the loop around it from being vectorised.
apart = lax.optimization_barrier
# The variables of a monomial in ascending order: (0, 0, 2) is x0² x2, and () is the constant.
Monomial = tuple[int, ...]


def monomials(variables: Sequence[int], order: int) -> list[Monomial]:
    """Every monomial up to `order`, lowest degree first."""
    degrees = range(order + 1)
    return [key for degree in degrees for key in combinations_with_replacement(variables, degree)]


class Jet:
    """Taylor coefficients by monomial. An absent one is zero and costs nothing."""

    def __init__(self, terms: dict[Monomial, Any], order: int) -> None:
        self.terms, self.order = terms, order

    @property
    def value(self) -> Array:
        return self.terms[()]

    def with_value(self, value: Any) -> "Jet":
        """The same derivatives around a value that is known more accurately."""
        return Jet({**self.terms, (): value}, self.order)

    def map(self, linear: Callable[[Array], Array]) -> "Jet":
        """Apply a linear function, such as a sum or an index, to each coefficient."""
        terms = {key: linear(self.full(key)) for key in self.terms}
        return Jet(terms, self.order)

    def full(self, key: Monomial) -> Array:
        """One coefficient, with the shape and type of the value."""
        return jnp.broadcast_to(
            jnp.asarray(self.terms.get(key, 0.0), self.value.dtype), self.value.shape
        )

    def __neg__(self) -> "Jet":
        return Jet({key: -term for key, term in self.terms.items()}, self.order)

    def __add__(self, other: Any) -> "Jet":
        terms = dict(self.terms)
        for key, term in _terms(other).items():
            terms[key] = terms[key] + term if key in terms else term
        return Jet(terms, self.order)

    def __sub__(self, other: Any) -> "Jet":
        return self + -other

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __mul__(self, other: Any) -> "Jet":
        terms: dict[Monomial, Any] = {}
        for left, first in self.terms.items():
            for right, second in _terms(other).items():
                if len(key := tuple(sorted(left + right))) <= self.order:
                    product = _times(first, second)
                    terms[key] = terms[key] + product if key in terms else product
        return Jet(terms, self.order)

    def __truediv__(self, other: Any) -> "Jet":
        if not isinstance(other, Jet):
            return self * (1 / other)
        inverse = keep_in_loop(1 / other.value)
        terms: dict[Monomial, Any] = {(): self.value * inverse}
        for key in spanned(self, other)[1:]:
            parts = [-product for _, product in _products(key, other.terms, terms)]
            parts += [self.terms[key]] if key in self.terms else []
            if parts:
                terms[key] = _times(_total(parts), inverse)
        return Jet(terms, self.order)

    def __rtruediv__(self, other: Any) -> "Jet":
        return Jet({(): other}, self.order) / self

    __radd__ = __add__
    __rmul__ = __mul__


def spanned(*jets: Jet) -> list[Monomial]:
    """The monomials that a function of these jets can have."""
    variables = {variable for jet in jets for key in jet.terms for variable in key}
    return monomials(sorted(variables), jets[0].order)


def where(condition: Any, first: Any, second: Any) -> Jet:
    order = (first if isinstance(first, Jet) else second).order
    left, right = _terms(first), _terms(second)
    keys = sorted({*left, *right})
    return Jet({k: jnp.where(condition, left.get(k, 0.0), right.get(k, 0.0)) for k in keys}, order)


def exp(x: Jet, value: Array | None = None) -> Jet:
    """The exponential; pass its `value` if that is already known."""
    terms: dict[Monomial, Any] = {(): keep_in_loop(jnp.exp(x.value)) if value is None else value}
    for key in spanned(x)[1:]:
        if parts := [_times(share, term) for share, term in _products(key, x.terms, terms)]:
            terms[key] = _total(parts)
    return Jet(terms, x.order)


def log(x: Jet) -> Jet:
    inverse = keep_in_loop(1 / x.value)
    terms: dict[Monomial, Any] = {}
    for key in spanned(x)[1:]:
        parts = [-share * term for share, term in _products(key, terms, x.terms)]
        parts += [x.terms[key]] if key in x.terms else []
        if parts:
            terms[key] = _times(_total(parts), inverse)
    return Jet({(): apart(jnp.log(x.value)), **terms}, x.order)


def expm1(x: Jet) -> Jet:
    return exp(x).with_value(apart(jnp.expm1(x.value)))


def log1p(x: Jet) -> Jet:
    return log(1 + x).with_value(apart(jnp.log1p(x.value)))


def sqrt(x: Jet) -> Jet:
    return exp(0.5 * log(x), keep_in_loop(jnp.sqrt(x.value)))


def compose(taylor: Sequence[Array], x: Jet) -> Jet:
    """f(x), given the Taylor coefficients of f at the value of x."""
    step = Jet({key: term for key, term in x.terms.items() if key}, x.order)
    result = Jet({(): taylor[x.order]}, x.order)
    for coefficient in reversed(taylor[: x.order]):
        result = result * step + coefficient
    return result


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial of a plain array, constant term first."""
    result = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def polynomial(coefficients: Sequence[float], x: Jet) -> Jet:
    """A polynomial with fixed coefficients, constant term first."""
    taylor = [
        horner([comb(n, k) * c for n, c in enumerate(coefficients)][k:] or [0.0], x.value)
        for k in range(x.order + 1)
    ]
    return compose(taylor, x)


def settled(*jets: Jet) -> list[Jet]:
    """The same jets, computed once. XLA would otherwise copy their graph into each consumer."""
    found = compute_jointly([{key: x.full(key) for key in spanned(x)} for x in jets])
    return [Jet(terms, jets[0].order) for terms in found]


def iterate(step: Callable[[Array, Jet], Jet], table: Array, start: Jet, *like: Any) -> Jet:
    """Apply `step` with each row, from the last. The start has every monomial that can arise."""

    def turn(terms: dict[Monomial, Array], row: Array) -> tuple[dict[Monomial, Array], None]:
        result = step(row, Jet(terms, start.order))
        return compute_jointly({key: result.full(key) for key in terms}), None

    initial = mark_varying_like(start.terms, table, like)
    return Jet(lax.scan(turn, initial, table, reverse=True)[0], start.order)


def zeros(shape: tuple[int, ...], *like: Jet) -> Jet:
    """Zero, with a place for each monomial that a function of `like` can have."""
    return Jet(dict.fromkeys(spanned(*like), jnp.zeros(shape, like[0].value.dtype)), like[0].order)


def stack(x: Jet, keys: Sequence[Monomial]) -> Array:
    return jnp.stack([x.full(key) for key in keys])


def unstack(stacked: Array, keys: Sequence[Monomial], order: int) -> Jet:
    terms = {key: lax.index_in_dim(stacked, n, keepdims=False) for n, key in enumerate(keys)}
    return Jet(terms, order)


def _terms(x: Any) -> dict[Monomial, Any]:
    return x.terms if isinstance(x, Jet) else {(): x}


def _times(first: Any, second: Any) -> Any:
    if isinstance(first, float) and first == 1:
        return second
    return first if isinstance(second, float) and second == 1 else first * second


def _total(parts: list[Any]) -> Any:
    return sum(parts[1:], parts[0])


def _products(
    key: Monomial, first: dict[Monomial, Any], second: dict[Monomial, Any]
) -> Iterator[tuple[float, Any]]:
    """The terms of first × second at `key`, bar first's constant, with first's share of degree."""
    for degree in range(1, len(key) + 1):
        for left in sorted(set(combinations(key, degree))):
            right = list(key)
            for variable in left:
                right.remove(variable)
            if left in first and tuple(right) in second:
                yield degree / len(key), _times(first[left], second[tuple(right)])
