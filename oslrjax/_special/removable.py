"""Ratios that are 0/0 at a = 0, continued smoothly through that point."""

from math import factorial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import jet
from .jet import Jet
from .lifting import floats, lift, public, with_slopes

# Each derivative of the plain ratio loses a factor |a t|, so a series takes over below this.
SERIES_BELOW = 0.1
_EXPM1_SERIES = [1 / factorial(n + 1) for n in range(13)]
LOG1P_SERIES = [(-1) ** n / (n + 1) for n in range(20)]


@public
def expm1_ratio(a: ArrayLike, t: ArrayLike) -> Any:
    """(exp(a t) − 1) / a, which is t at a = 0: the Gompertz cumulative hazard."""
    return _expm1_ratio(*floats(a, t))[0]


@public
def log1p_ratio(a: ArrayLike, t: ArrayLike) -> Any:
    """log(1 + a t) / a, which is t at a = 0: the generalised Pareto cumulative hazard."""
    return _log1p_ratio(*floats(a, t))[0]


def expm1_ratio_jet(a: Jet, t: Jet) -> Jet:
    product = _product(a, t)
    series = t * jet.polynomial(_EXPM1_SERIES, product)
    return jet.where(abs(product.value) < SERIES_BELOW, series, jet.expm1(product) / a)


def log1p_ratio_jet(a: Jet, t: Jet) -> Jet:
    product = _product(a, t)
    series = t * jet.polynomial(LOG1P_SERIES, product)
    return jet.where(abs(product.value) < SERIES_BELOW, series, jet.log1p(product) / a)


def _product(a: Jet, t: Jet) -> Jet:
    """a t, with 0 × ∞ = 0 so that the ratios are t at a = 0 for every t."""
    product = a * t
    return product.with_value(jnp.where(a.value == 0, 0, product.value))


_expm1_value = lift(lambda a, t: [expm1_ratio_jet(a, t)], 2)
_log1p_value = lift(lambda a, t: [log1p_ratio_jet(a, t)], 2)


def _expm1_with_slope(a: Array, t: Array) -> tuple[Array, ...]:
    return *_expm1_value(a, t), a * t


def _log1p_with_slope(a: Array, t: Array) -> tuple[Array, ...]:
    return *_log1p_value(a, t), -jnp.log1p(a * t)


_expm1_ratio = with_slopes(_expm1_with_slope, argument=1, signs=[1])
_log1p_ratio = with_slopes(_log1p_with_slope, argument=1, signs=[1])
