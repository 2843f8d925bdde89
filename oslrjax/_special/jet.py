"""Jets: truncated Taylor series in a few variables (Griewank and Walther 2008, chapter 13).

One pass over jets gives each distinct partial derivative once, however many parameters lie
upstream, and a NaN in the branch that `where` drops cannot reach the result.

A jet's arithmetic is thousands of small operations. They are `jax.lax` primitives, which take a
fraction of the time to trace that `jax.numpy` and its operators do.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations, combinations_with_replacement
from math import comb
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime import compute_jointly, keep_in_loop, mark_varying_like

# The variables of a monomial in ascending order: (0, 0, 2) is x₀² x₂, and () is the constant.
Monomial: TypeAlias = tuple[int, ...]
Coefficient: TypeAlias = Array | float
Terms: TypeAlias = dict[Monomial, Coefficient]

# Gives a call of the C library its own loop, since the loop around it could not be vectorised.
in_own_loop = lax.optimization_barrier


def monomials(variables: Sequence[int], order: int) -> list[Monomial]:
    """Every monomial up to `order`, lowest degree first."""
    degrees = range(order + 1)
    return [key for degree in degrees for key in combinations_with_replacement(variables, degree)]


class Jet:
    """Taylor coefficients by monomial, up to `order`. An absent one is zero and costs nothing."""

    def __init__(self, terms: Terms, order: int) -> None:
        self.terms = terms
        self.order = order

    @property
    def value(self) -> Array:
        return self.terms[()]

    def with_value(self, value: Array) -> "Jet":
        """The same derivatives around a value that is known more accurately."""
        return Jet({**self.terms, (): value}, self.order)

    def map(self, linear: Callable[[Array], Array]) -> "Jet":
        """Apply a linear function, such as a sum or an index, to each coefficient."""
        return Jet({key: linear(self.coefficient(key)) for key in self.terms}, self.order)

    def coefficient(self, key: Monomial) -> Array:
        """One coefficient, with the shape and type of the value."""
        return _broadcast(self.terms.get(key, 0.0), self.value.shape, self.value.dtype)

    def __neg__(self) -> "Jet":
        return Jet({key: _negate(term) for key, term in self.terms.items()}, self.order)

    def __add__(self, other: "Jet | Coefficient") -> "Jet":
        terms = dict(self.terms)
        for key, term in _as_terms(other).items():
            terms[key] = _add(terms[key], term) if key in terms else term
        return Jet(terms, self.order)

    def __sub__(self, other: "Jet | Coefficient") -> "Jet":
        terms = dict(self.terms)
        for key, term in _as_terms(other).items():
            terms[key] = _subtract(terms[key], term) if key in terms else _negate(term)
        return Jet(terms, self.order)

    def __rsub__(self, other: Coefficient) -> "Jet":
        return -self + other

    def __mul__(self, other: "Jet | Coefficient") -> "Jet":
        terms: Terms = {}
        for left, first in self.terms.items():
            for right, second in _as_terms(other).items():
                key = tuple(sorted(left + right))
                if len(key) <= self.order:
                    product = _multiply(first, second)
                    terms[key] = _add(terms[key], product) if key in terms else product
        return Jet(terms, self.order)

    def __truediv__(self, other: "Jet | Coefficient") -> "Jet":
        """The quotient q, from q · other = self, degree by degree."""
        if not isinstance(other, Jet):
            return self * (1 / other)
        inverse = _reciprocal(other.value)
        terms: Terms = {(): _multiply(self.value, inverse)}
        for key in spanned(self, other)[1:]:
            known = [product for _, product in _products(key, other.terms, terms)]
            if known or key in self.terms:
                terms[key] = _multiply(_remainder(self.terms.get(key), known), inverse)
        return Jet(terms, self.order)

    def __rtruediv__(self, other: Coefficient) -> "Jet":
        return Jet({(): other}, self.order) / self

    __radd__ = __add__
    __rmul__ = __mul__


def spanned(*jets: Jet) -> list[Monomial]:
    """The monomials that a function of these jets can have."""
    variables = {variable for jet in jets for key in jet.terms for variable in key}
    return monomials(sorted(variables), jets[0].order)


def where(condition: Array, first: Jet | Coefficient, second: Jet | Coefficient) -> Jet:
    """`jnp.where` for two jets, or for a jet and a constant."""
    order = next(case.order for case in (first, second) if isinstance(case, Jet))
    if_true, if_false = _as_terms(first), _as_terms(second)
    dtype = jnp.result_type(if_true[()], if_false[()])
    terms: Terms = {}
    for key in sorted({*if_true, *if_false}):
        cases = if_true.get(key, 0.0), if_false.get(key, 0.0)
        shape = np.broadcast_shapes(condition.shape, *map(np.shape, cases))
        terms[key] = lax.select(
            _broadcast(condition, shape, condition.dtype),
            *(_broadcast(case, shape, dtype) for case in cases),
        )
    return Jet(terms, order)


def exp(x: Jet, value: Array | None = None) -> Jet:
    """The exponential y, from y' = y x'. Pass its `value` if that is already known."""
    terms: Terms = {(): keep_in_loop(lax.exp(x.value)) if value is None else value}
    for key in spanned(x)[1:]:
        parts = [_multiply(share, product) for share, product in _products(key, x.terms, terms)]
        if parts:
            terms[key] = functools.reduce(_add, parts)
    return Jet(terms, x.order)


def log(x: Jet, value: Array | None = None) -> Jet:
    """The logarithm y, from y' x = x'. Pass its `value` if that is already known."""
    inverse = _reciprocal(x.value)
    terms: Terms = {}
    for key in spanned(x)[1:]:
        known = [_multiply(share, product) for share, product in _products(key, terms, x.terms)]
        if known or key in x.terms:
            terms[key] = _multiply(_remainder(x.terms.get(key), known), inverse)
    return Jet({(): in_own_loop(lax.log(x.value)) if value is None else value, **terms}, x.order)


def expm1(x: Jet) -> Jet:
    return exp(x).with_value(in_own_loop(lax.expm1(x.value)))


def log1p(x: Jet) -> Jet:
    return log(1 + x, value=in_own_loop(lax.log1p(x.value)))


def sqrt(x: Jet) -> Jet:
    # Only the derivatives of the logarithm are used.
    return exp(0.5 * log(x, value=x.value), value=keep_in_loop(lax.sqrt(x.value)))


def compose(taylor: Sequence[Coefficient], x: Jet) -> Jet:
    """f(x), given the Taylor coefficients of f at the value of x."""
    step = Jet({key: term for key, term in x.terms.items() if key}, x.order)
    result = Jet({(): taylor[x.order]}, x.order)
    for coefficient in reversed(taylor[: x.order]):
        result = result * step + coefficient
    return result


def horner(coefficients: Sequence[float], x: Array) -> Array:
    """A polynomial of a plain array, constant term first."""
    result = lax.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _multiply(result, x)
        if coefficient:
            result = _add(result, coefficient)
    return result


def polynomial(coefficients: Sequence[float], x: Jet) -> Jet:
    """A polynomial with fixed coefficients, constant term first."""
    taylor = []
    for k in range(x.order + 1):
        derived = [comb(n, k) * coefficient for n, coefficient in enumerate(coefficients)][k:]
        taylor.append(horner(derived or [0.0], x.value))
    return compose(taylor, x)


def compute_once(*jets: Jet) -> list[Jet]:
    """The same jets, computed in one loop. XLA would otherwise copy their graph into each use."""
    stored = compute_jointly([{key: x.coefficient(key) for key in spanned(x)} for x in jets])
    return [Jet(terms, jets[0].order) for terms in stored]


def iterate(step: Callable[[Array, Jet], Jet], table: Array, start: Jet, like: Array) -> Jet:
    """Apply `step` with each row of a table, from the last.

    `start` has every monomial that can arise, and `like` is an array that `step` also uses.
    """

    def turn(terms: Terms, row: Array) -> tuple[Terms, None]:
        result = step(row, Jet(terms, start.order))
        return compute_jointly({key: result.coefficient(key) for key in terms}), None

    initial = mark_varying_like(start.terms, table, like)
    return Jet(lax.scan(turn, initial, table, reverse=True)[0], start.order)


def zeros(shape: tuple[int, ...], *like: Jet) -> Jet:
    """Zero, with a place for each monomial that a function of `like` can have."""
    zero = lax.full(shape, 0, like[0].value.dtype)
    return Jet(dict.fromkeys(spanned(*like), zero), like[0].order)


def stack(x: Jet, keys: Sequence[Monomial]) -> Array:
    return jnp.stack([x.coefficient(key) for key in keys])


def unstack(stacked: Array, keys: Sequence[Monomial], order: int) -> Jet:
    terms = {key: lax.index_in_dim(stacked, n, keepdims=False) for n, key in enumerate(keys)}
    return Jet(terms, order)


def _as_terms(x: Jet | Coefficient) -> Terms:
    return x.terms if isinstance(x, Jet) else {(): x}


def _products(key: Monomial, first: Terms, second: Terms) -> Iterator[tuple[float, Coefficient]]:
    """The terms of first × second at `key`, but for that of first's constant.

    Each comes with first's share of the degree, which is its weight in a derivative of first.
    """
    for degree in range(1, len(key) + 1):
        for left in sorted(set(combinations(key, degree))):
            right = list(key)
            for variable in left:
                right.remove(variable)
            if left in first and tuple(right) in second:
                yield degree / len(key), _multiply(first[left], second[tuple(right)])


def _remainder(total: Coefficient | None, parts: list[Coefficient]) -> Coefficient:
    """`total`, which is None for 0, less the sum of these parts."""
    if not parts:
        assert total is not None
        return total
    used = functools.reduce(_add, parts)
    return _negate(used) if total is None else _subtract(total, used)


def _is_number(x: Coefficient) -> bool:
    return isinstance(x, int | float)


def _broadcast(x: Coefficient, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if isinstance(x, int | float):
        return lax.full(shape, x, dtype)
    if x.shape == shape:
        return x
    return lax.broadcast_in_dim(x, shape, range(len(shape) - x.ndim, len(shape)))


def _apply(
    on_numbers: Callable[[float, float], float],
    primitive: Callable[[Array, Array], Array],
    first: Coefficient,
    second: Coefficient,
) -> Coefficient:
    """A binary operation, with the broadcasting of NumPy that `jax.lax` lacks."""
    if isinstance(first, int | float):
        if isinstance(second, int | float):
            return on_numbers(first, second)
        return primitive(second.dtype.type(first), second)
    if isinstance(second, int | float):
        return primitive(first, first.dtype.type(second))
    if first.ndim != second.ndim and first.ndim and second.ndim:
        rank = max(first.ndim, second.ndim)
        first, second = lax.broadcast_to_rank(first, rank), lax.broadcast_to_rank(second, rank)
    return primitive(first, second)


_add = functools.partial(_apply, operator.add, lax.add)
_subtract = functools.partial(_apply, operator.sub, lax.sub)


def _multiply(first: Coefficient, second: Coefficient) -> Coefficient:
    if _is_number(first) and first == 1:
        return second
    if _is_number(second) and second == 1:
        return first
    return _apply(operator.mul, lax.mul, first, second)


def _negate(x: Coefficient) -> Coefficient:
    return -x if _is_number(x) else lax.neg(x)


def _reciprocal(x: Array) -> Array:
    return keep_in_loop(lax.div(x.dtype.type(1), x))
